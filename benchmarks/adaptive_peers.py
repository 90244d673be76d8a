"""Published ways to adapt intervals. Each gives (lower, upper), and sees a label once it is due."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from adaptive_streams import Stream

from icp_transforms import Calibrator

ALPHA = 0.1
Bounds = tuple[np.ndarray, np.ndarray]


def schedule(stream: Stream) -> Iterator[tuple[slice, slice]]:
    """For each period, the events whose labels have just become known, and its own events."""
    periods, starts = np.unique(stream.times // stream.period, return_index=True)
    known = np.searchsorted(stream.times + stream.delay, periods * stream.period)
    for period in range(len(periods)):
        end = starts[period + 1] if period + 1 < len(periods) else len(stream.times)
        yield slice(known[period - 1] if period else 0, known[period]), slice(starts[period], end)


def trackers(stream: Stream, stepwise: bool = False) -> Iterator[Bounds]:
    """Conformal PID's quantile tracker in ten settings, of which the caller keeps the best.

    It counts the misses of the intervals that it served. `stepwise`, it goes through a period's
    labels as if it had been updated after each, which is narrower and covers less.
    """
    past, residuals = stream.calibration_residuals, stream.labels - stream.predictions

    def track(past: np.ndarray, scores: np.ndarray, alpha: float, rate: float) -> np.ndarray:
        """`q += rate * span * (miss - alpha)`, with the span of the last 300 scores."""
        last = pd.Series(np.append(past, scores)).rolling(300, min_periods=1)
        steps = rate * (last.max() - last.min()).to_numpy()[len(past) :]
        quantile, served = float(np.quantile(past, 1 - alpha)), np.empty(len(scores))
        for known, current in schedule(stream):
            for score, step, bound in zip(
                *(a[known].tolist() for a in (scores, steps, served)), strict=True
            ):
                quantile += step * ((score > (quantile if stepwise else bound)) - alpha)
            served[current] = quantile
        return served

    for rate in (0.001, 0.003, 0.01, 0.03, 0.1):
        radius = np.maximum(track(np.abs(past), np.abs(residuals), ALPHA, rate), 0)
        yield stream.predictions - radius, stream.predictions + radius
        below, above = (track(sign * past, sign * residuals, ALPHA / 2, rate) for sign in (-1, 1))
        yield stream.predictions - below, stream.predictions + np.maximum(above, -below)


def acis(stream: Stream) -> Iterator[Bounds]:
    """Gibbs and Candès's ACI on the last 1,000 scores, at three step sizes.

    Where it asks for an infinite interval it gets the largest score, which is in its favour.
    """
    past = np.abs(stream.calibration_residuals)
    scores = np.abs(stream.labels - stream.predictions)
    every = np.append(past, scores)
    for step in (0.001, 0.005, 0.02):
        alpha, served = ALPHA, np.empty(len(scores))
        for known, current in schedule(stream):
            alpha += step * (ALPHA - (scores[known] > served[known])).sum()
            recent = every[: len(past) + known.stop][-1000:]
            served[current] = np.quantile(recent, np.clip(1 - alpha, 0, 1))
        yield stream.predictions - served, stream.predictions + served


def saocp(stream: Stream) -> Iterator[Bounds]:
    """Bhatnagar, Wang, Xiong and Bai's method, as their `online-conformal` package runs it."""
    from online_conformal.saocp import SAOCP

    past, residuals = stream.calibration_residuals, stream.labels - stream.predictions
    peer = SAOCP(None, None, coverage=1 - ALPHA, max_scale=np.abs(past).max() * np.sqrt(3))
    peer.update(pd.Series(past), pd.Series(0 * past), horizon=1)
    served = np.empty(len(residuals))
    for known, current in schedule(stream):
        peer.update(pd.Series(residuals[known]), pd.Series(0 * residuals[known]), horizon=1)
        served[current] = peer.predict(horizon=1)[1]
    yield stream.predictions - served, stream.predictions + served


def mapie(stream: Stream) -> Iterator[Bounds]:
    """MAPIE's own `TimeSeriesRegressor` on the last 1,000 scores: as EnbPI, and as ACI twice.

    Where it gives an infinite bound it gets the furthest residual, which is in its favour.
    """
    from mapie.regression import TimeSeriesRegressor
    from sklearn.base import BaseEstimator, RegressorMixin

    class OwnPrediction(RegressorMixin, BaseEstimator):
        def fit(self, X: np.ndarray, y: np.ndarray) -> "OwnPrediction":
            self.fitted_ = True
            return self

        def predict(self, X: np.ndarray) -> np.ndarray:
            return X[:, 0]

    past = stream.calibration_predictions[-1000:, None], stream.calibration_labels[-1000:]
    features = stream.predictions[:, None]
    for method, gamma in (("enbpi", 0), ("aci", 0.001), ("aci", 0.005)):
        peer = TimeSeriesRegressor(OwnPrediction().fit(*past), method=method, cv="prefit")
        peer.fit(*past)
        lower, upper = np.empty((2, len(features)))
        for known, current in schedule(stream):
            if known.stop > known.start:
                news = features[known][-len(past[1]) :], stream.labels[known][-len(past[1]) :]
                if method == "aci":
                    peer.adapt_conformal_inference(*news, gamma, confidence_level=1 - ALPHA)
                with warnings.catch_warnings(action="ignore"):  # Each call announces a change.
                    peer.update(*news)
            centers, bounds = peer.predict(
                features[current], confidence_level=1 - ALPHA, allow_infinite_bounds=True
            )
            lower[current] = np.maximum(bounds[:, 0, 0], centers + peer.conformity_scores_.min())
            upper[current] = np.minimum(bounds[:, 1, 0], centers + peer.conformity_scores_.max())
        yield lower, upper


def rolling_refit(stream: Stream, days: int = 28) -> Iterator[Bounds]:
    """A smooth calibrator, fitted again each period on the latest labels."""
    times = np.append(stream.calibration_times, stream.times)
    predictions = np.append(stream.calibration_predictions, stream.predictions)
    labels = np.append(stream.calibration_labels, stream.labels)
    lower, upper = np.empty((2, len(stream.times)))
    for known, current in schedule(stream):
        end = len(stream.calibration_times) + known.stop
        # After a gap in the series, the days are made up to 200 rows.
        start = min(np.searchsorted(times, times[end - 1] - days * 86_400e6), max(end - 200, 0))
        fitted = Calibrator.fit(predictions[start:end], labels[start:end], center="smooth")
        intervals = fitted.predict(stream.predictions[current])
        lower[current], upper[current] = intervals.lower, intervals.upper
    yield lower, upper
