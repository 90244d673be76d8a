"""Compares the fits that a user can choose among, and recommends one."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from icp_transforms.evaluation.compare import Summary, Trial, fit_methods, summarise
from icp_transforms.evaluation.metrics import Answers, measure, point_errors
from icp_transforms.options.fit import FitOptions

_WORTHWHILE = 0.005  # the least relative gain for which a less simple fit is recommended
_MORE_INFINITE = 0.01  # A fit whose share of infinite intervals is this far above the least is out.


class FitChoice(NamedTuple):
    """One choice that a user can make."""

    center: str | None  # None for the raw predictions
    hint: str | None  # "scale" or "band"
    method: str

    def __str__(self) -> str:
        name = self.center or "raw"
        if self.hint:
            name += f" + {self.hint}"
        return f"{name}, {self.method}"


RAW = FitChoice(center=None, hint=None, method="marginal")


def compare_fits(
    trials: Iterable[Trial], options: FitOptions, binary: bool
) -> dict[FitChoice, Summary]:
    """The figures of the raw predictions, then of each fit, the simplest first."""
    figures_by_fit = defaultdict(list)
    for number, trial in enumerate(trials):
        seeded = options.model_copy(update={"seed": number})
        fitted, raw_answers = fit_methods(trial.with_hint(None), [RAW.method], seeded)
        levels = fitted.level_of(trial.predictions)  # the same for every fit, so that they compare
        answers_by_fit = {RAW: raw_answers[RAW.method]} | _answers_by_fit(trial, seeded, binary)
        for fit, answers in answers_by_fit.items():
            figures = measure(answers, trial.labels, levels, options.alpha)
            figures |= point_errors(answers.calibrated, trial.labels, binary)
            figures_by_fit[fit].append(figures)
    return {fit: summarise(splits) for fit, splits in figures_by_fit.items()}


def recommend(figures: dict[FitChoice, Summary], binary: bool) -> tuple[FitChoice, str]:
    """The simplest fit whose score is about the best, and the reason in words."""
    criterion = "brier_score" if binary else "interval_score"
    scores = {}
    for fit, summary in figures.items():
        mean = summary[criterion]
        scores[fit] = np.inf if mean is None else mean

    fits = [fit for fit in figures if fit != RAW]
    default = fits[0]
    if not binary:  # Infinite intervals are no part of the interval score, so they count here.
        infinite_shares = {fit: figures[fit]["infinite_share"] or 0 for fit in fits}
        most_allowed = min(infinite_shares.values()) + _MORE_INFINITE
        fits = [fit for fit in fits if infinite_shares[fit] <= most_allowed]
    best_score = min(scores[fit] for fit in fits)
    if best_score == np.inf:
        return default, "Every interval was infinite. Use more rows or a larger `alpha`."
    chosen = next(fit for fit in fits if scores[fit] <= best_score * (1 + _WORTHWHILE))

    name = "Brier score" if binary else "interval score"
    if default not in fits:
        why = "The default fit gives more infinite intervals."
    elif chosen != default:
        why = f"Its {name} is {_comparison(scores[chosen], scores[default])} the default fit's."
    else:
        why = f"No other fit has a clearly lower {name} than the default."
    raw = "the raw predictions'" if binary else "plain split conformal's, which has no levels"
    return chosen, f"{why} It is {_comparison(scores[chosen], scores[RAW])} {raw}."


def _answers_by_fit(trial: Trial, options: FitOptions, binary: bool) -> dict[FitChoice, Answers]:
    """Every fit that the trial's hints allow, in the order in which they win a tie."""
    methods = ["sicp"]
    if binary:
        methods.append("ticp")  # Its mean can be the better probability.
    answers_by_fit = {}
    for hint in [None, *trial.hints]:
        centers = ["step", "smooth"]
        if hint:
            centers.reverse()  # icp fit suggests a smooth centre for a scale or band.
        for center in centers:
            centered = options.model_copy(update={"center": center})
            _, answers_by_method = fit_methods(trial.with_hint(hint), methods, centered)
            for method, answers in answers_by_method.items():
                answers_by_fit[FitChoice(center, hint, method)] = answers
    return answers_by_fit


def _comparison(score: float, other: float) -> str:
    """Words such as "3.1% below", which the name of the `other` score follows."""
    if not 0 < other < np.inf:
        return f"{score:.3g}, against {other:.3g} for"
    direction = "below" if score <= other else "above"
    return f"{abs(score / other - 1):.1%} {direction}"
