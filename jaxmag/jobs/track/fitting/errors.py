"""What a fit has found, each value with its standard error from the full covariance."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .decay import Decay
from .refinements import wander
from .refinements.excess import measure_excess
from .regression import splines
from .regression.least_squares import Parameters, solve
from .regression.terms import Baseline, Comb, Line, Term, find_decay_rate


class Estimate(NamedTuple):
    value: float
    stderr: float

    def times(self, factor: float) -> "Estimate":
        return Estimate(float(self.value * factor), float(self.stderr * factor))


def find_amplitude(line: Line, shot: int = 0) -> float:
    return abs(float(line.envelope(np.array(0.0)))) * math.hypot(line.sine[shot], line.cosine[shot])


def find_phase(line: Line) -> float:
    """Of the first shot's first sample, as a sine's."""
    return math.atan2(*line.find_phasor(np.array(line.starts[0]))[::-1])


class Errors:
    """The covariance of all of a fit's parameters, and the errors of functions of them."""

    def __init__(self, fit: Decay) -> None:
        self.fit, self.regression, self.parameters = fit, fit.regression, Parameters(fit.terms)
        self.white = self.regression.whiten(self.regression.subtract(fit.terms))
        free = self.parameters.free
        self.curvature = (
            self.regression.linearise(self.parameters, self.white)[0] + self.parameters.prior
        )
        self.covariance = np.zeros_like(self.curvature)
        self.covariance[np.ix_(free, free)] = solve(
            self.curvature[np.ix_(free, free)], np.eye(free.sum())
        )
        self.excess = measure_excess(fit.isolate(), fit.lines[0])
        self.robust_covariance = self._sandwich() if max(self.excess) > 1 else self.covariance

    def _sandwich(self) -> np.ndarray:
        """White's covariance, which takes each sample's variance from its own residual."""
        scatter = self.regression.linearise(self.parameters, self.white, weights=self.white)[0]
        return self.covariance @ (scatter + self.parameters.prior) @ self.covariance

    def _weigh(self, slopes: np.ndarray, value: float) -> Estimate:
        variances = [
            slopes @ matrix @ slopes for matrix in (self.covariance, self.robust_covariance)
        ]
        return Estimate(value, math.sqrt(max(*variances, 0)))

    def estimate(
        self, function: Callable[[Sequence[Any]], float], index: int, *names: str
    ) -> Estimate:
        """Of a function of these parameters of term number `index`."""
        return self._weigh(self._slopes(function, index, *names), function(self.parameters.terms))

    def _slopes(
        self, function: Callable[[Sequence[Any]], float], index: int, *names: str
    ) -> np.ndarray:
        parameters = self.parameters
        slopes = np.zeros(len(self.covariance))
        value = function(parameters.terms)
        places = [parameters.places[index, name] for name in names]
        for place in np.concatenate(places):
            if (
                step := 1e-3
                / math.sqrt(self.curvature[place, place] or math.inf)
                * parameters.free[place]
            ):
                moved = parameters.values.copy()
                moved[place] += step
                slopes[place] = (function(parameters.make_terms(moved)) - value) / step
        return slopes

    def _slope_of_angle(self, index: int, shot: int | None) -> np.ndarray:
        """For one shot, or for their mean with weights inverse to their variances."""
        places, slopes = self.parameters.places, np.zeros(len(self.covariance))
        own = places[index, "angle"]
        weights = np.diag(self.curvature)[own] if shot is None else np.arange(len(own)) == shot
        slopes[own] = weights / weights.sum()
        slopes[places[index, "wander"]] = wander.weigh_knots(self.fit.lines[index])
        return slopes

    def estimate_angle(self, index: int = 0, shot: int | None = None) -> Estimate:
        slopes = self._slope_of_angle(index, shot)
        value = float(slopes @ self.parameters.values)
        if self.fit.lines[index].q:  # the envelope weighs the mean, and has an error of its own
            slopes += self._slopes(
                lambda terms: wander.find_mean_shift(terms[index]), index, "decay", "shape"
            )
        return self._weigh(slopes, value)

    def find_unseen_error(self) -> float:
        """The part of the angle's error that a filter misses, which takes the rest as known."""
        places, slopes = self.parameters.places, self._slope_of_angle(0, 0)
        own = np.concatenate([places[0, name] for name in ("sine", "cosine", "angle", "wander")])
        own = own[self.parameters.free[own]]
        seen = slopes[own] @ solve(self.curvature[np.ix_(own, own)], slopes[own])
        return math.sqrt(max(self._weigh(slopes, 0.0).stderr ** 2 - seen, 0))

    def estimate_amplitude(self, index: int = 0) -> Estimate:
        return self.estimate(
            lambda terms: find_amplitude(terms[index]), index, "sine", "cosine", "shape"
        )

    def estimate_decay_rate(self, index: int = 0) -> Estimate:
        return self.estimate(lambda terms: find_decay_rate(terms[index]), index, "decay", "shape")

    def estimate_offset(self) -> Estimate:
        """The mean of the baseline, without its relaxation."""
        index, k = (
            len(self.fit.lines),
            np.linspace(self.fit.baseline.starts[0], len(self.white), 256),
        )

        def find_mean(terms: Sequence[Term]) -> float:
            baseline = terms[index]
            assert isinstance(baseline, Baseline)
            return float(baseline.replace(rate=np.zeros(0)).value(k).mean())

        return self.estimate(find_mean, index, "level")

    def estimate_mains(self) -> Estimate:
        """The mean over the record."""

        def find_mean(terms: Sequence[Term]) -> float:
            comb = terms[-1]
            assert isinstance(comb, Comb)
            ends = splines.evaluate(comb.drift, comb.span, np.array([0, comb.span]))
            return float(comb.angle[0] + (ends[1] - ends[0]) / comb.span)

        return self.estimate(find_mean, len(self.fit.terms) - 1, "angle", "drift")

    def estimate_noise_level(self) -> Estimate:
        noise = self.fit.noise
        power = noise.find_power(np.linspace(0, np.pi, 4096))
        spread = math.sqrt(np.mean(power**2) / (2 * self.regression.present.sum())) / power.mean()
        return Estimate(noise.level, noise.level * spread)
