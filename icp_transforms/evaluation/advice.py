"""Compares the fits that a user can choose among, and recommends one."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from icp_transforms.evaluation.compare import (
    Summary,
    fit_methods,
    levels_of_test_rows,
    summarise,
)
from icp_transforms.evaluation.metrics import (
    Answers,
    coverage_by_class,
    interval_score,
    measure,
    point_errors,
)
from icp_transforms.evaluation.trials import Trial
from icp_transforms.options.fit import FitOptions

_WORTHWHILE = 0.005  # the least relative gain for which a less simple fit is recommended
_MORE_INFINITE = 0.01  # A fit whose share of infinite intervals is this far above the least is out.
SCALED_SCORE = "scaled_interval_score"  # With series it judges, so that each counts alike.
# In the order in which they win a tie. A scale or band gains least with steps.
_CENTERS = ("step", "smooth", "model", "auto")
_CENTERS_WITH_A_HINT = ("smooth", "model", "auto", "step")
# Random splits would flatter the others, which cannot follow a series beyond its past range.
_CENTERS_WITH_SERIES = ("model", "auto")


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
        plain = trial.with_hint(None)
        calibrator, raw_answers = fit_methods(plain, [RAW.method], seeded)
        levels = levels_of_test_rows(calibrator, plain)  # the same for every fit, so they compare
        answers_by_fit = {RAW: raw_answers[RAW.method]} | _answers_by_fit(trial, seeded, binary)
        for fit, answers in answers_by_fit.items():
            figures = measure(answers, trial.labels, levels, options.alpha)
            figures |= point_errors(answers.calibrated, trial.labels, binary)
            if binary:
                figures |= coverage_by_class(answers, trial.labels)
            if trial.units is not None:
                figures[SCALED_SCORE] = interval_score(
                    answers, trial.labels, options.alpha, trial.units
                )
            figures_by_fit[fit].append(figures)
    return {fit: summarise(splits) for fit, splits in figures_by_fit.items()}


class Advice(NamedTuple):
    fit: FitChoice  # the simplest whose score is about the best
    why: str
    is_needed: bool = True  # False where the raw probabilities are as good


def recommend(figures: dict[FitChoice, Summary], binary: bool) -> Advice:
    criterion = "interval_score"
    if binary:
        criterion = "brier_score"
    elif SCALED_SCORE in figures[RAW]:
        criterion = SCALED_SCORE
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
        return Advice(default, "Every interval was infinite. Use more rows or a larger `alpha`.")
    chosen = next(fit for fit in fits if scores[fit] <= best_score * (1 + _WORTHWHILE))

    gains_nothing = best_score >= scores[RAW] * (1 - _WORTHWHILE)
    if binary and gains_nothing:
        why = (
            "The model is calibrated already: no fit has a clearly lower Brier score. The best is "
            f"{_comparison(best_score, scores[RAW])} the raw predictions'."
        )
        return Advice(chosen, why, is_needed=False)

    name = "Brier score" if binary else criterion.replace("_", " ")
    usual = "default" if default.center == "step" else "simplest"
    if default not in fits:
        why = f"The {usual} fit gives more infinite intervals."
    elif chosen != default:
        why = f"Its {name} is {_comparison(scores[chosen], scores[default])} the {usual} fit's."
    else:
        why = f"No other fit has a clearly lower {name} than the {usual}."
    raw = "the raw predictions'" if binary else "plain split conformal's, which has no levels"
    why += f" It is {_comparison(scores[chosen], scores[RAW])} {raw}."
    if gains_nothing and not _lowers_squared_error(figures):
        why += " The model is calibrated already, so a fit adds only the coverage of each level."
    return Advice(chosen, why)


def _lowers_squared_error(figures: dict[FitChoice, Summary]) -> bool:
    """Whether any fit clearly does."""
    errors = {fit: summary["mean_squared_error"] or 0 for fit, summary in figures.items()}
    return min(errors.values()) < errors[RAW] * (1 - _WORTHWHILE)


def _answers_by_fit(trial: Trial, options: FitOptions, binary: bool) -> dict[FitChoice, Answers]:
    """Every fit that the trial's hints allow, in the order in which they win a tie."""
    methods = ["sicp"]
    if binary:
        methods.append("ticp")  # Its mean can be the better probability.
    answers_by_fit = {}
    for hint in [None, *trial.hints]:
        centers: tuple[str, ...] = _CENTERS_WITH_A_HINT if hint else _CENTERS
        if "series" in trial.keys:
            centers = _CENTERS_WITH_SERIES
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
