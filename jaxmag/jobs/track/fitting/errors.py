"""What a fit has found, each value with its standard error from the full covariance."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .decay import Decay
from .refinements import wander
from .refinements.excess import residual_excess
from .regression import splines
from .regression.least_squares import Parameters, solve
from .regression.terms import Baseline, Comb, Line, Term, decay_rate

_STEP = 1e-3  # of a finite difference, in units of the error that a parameter has on its own


class Estimate(NamedTuple):
    value: float
    stderr: float

    def times(self, factor: float) -> "Estimate":
        return Estimate(float(self.value * factor), float(self.stderr * factor))


def initial_amplitude(line: Line, shot: int = 0) -> float:
    envelope = abs(float(line.envelope(np.array(0.0))))
    return envelope * math.hypot(line.sine[shot], line.cosine[shot])


def initial_phase(line: Line) -> float:
    """Of the first shot's first sample, as a sine's."""
    real, imaginary = line.phasor_at(np.array(line.starts[0]))
    return math.atan2(imaginary, real)


class Errors:
    """The covariance of all of a fit's parameters, and the errors of functions of them."""

    def __init__(self, fit: Decay) -> None:
        self.fit = fit
        self.regression = fit.regression
        self.parameters = Parameters(fit.terms)
        self.white = self.regression.whiten(self.regression.subtract(fit.terms))

        information, _ = self.regression.linearise(self.parameters, self.white)
        self.curvature = information + self.parameters.prior
        free = self.parameters.free
        block = np.ix_(free, free)
        self.covariance = np.zeros_like(self.curvature)
        self.covariance[block] = solve(self.curvature[block], np.eye(free.sum()))

        self.excess = residual_excess(fit.residual, fit.lines[0])
        self.robust_covariance = self._sandwich() if max(self.excess) > 1 else self.covariance

    def _sandwich(self) -> np.ndarray:
        """White's covariance, which takes each sample's variance from its own residual."""
        scatter = self.regression.linearise(self.parameters, self.white, weights=self.white)[0]
        return self.covariance @ (scatter + self.parameters.prior) @ self.covariance

    def _propagate(self, slopes: np.ndarray, value: float) -> Estimate:
        """The value with the larger of the errors that the two covariances give it."""
        variance = slopes @ self.covariance @ slopes
        robust_variance = slopes @ self.robust_covariance @ slopes
        return Estimate(value, math.sqrt(max(variance, robust_variance, 0)))

    def estimate(
        self, function: Callable[[Sequence[Any]], float], index: int, *names: str
    ) -> Estimate:
        """Of a function of these parameters of term number `index`."""
        slopes = self._slopes(function, index, *names)
        return self._propagate(slopes, function(self.parameters.terms))

    def _slopes(
        self, function: Callable[[Sequence[Any]], float], index: int, *names: str
    ) -> np.ndarray:
        parameters = self.parameters
        slopes = np.zeros(len(self.covariance))
        value = function(parameters.terms)
        places = [parameters.places[index, name] for name in names]
        for place in np.concatenate(places):
            step = _STEP / math.sqrt(self.curvature[place, place] or math.inf)
            if step and parameters.free[place]:
                moved = parameters.values.copy()
                moved[place] += step
                slopes[place] = (function(parameters.terms_at(moved)) - value) / step
        return slopes

    def _slope_of_angle(self, index: int, shot: int | None) -> np.ndarray:
        """For one shot, or for their mean with weights inverse to their variances."""
        places = self.parameters.places
        slopes = np.zeros(len(self.covariance))
        own = places[index, "angle"]
        weights = np.diag(self.curvature)[own] if shot is None else np.arange(len(own)) == shot
        slopes[own] = weights / weights.sum()
        slopes[places[index, "wander"]] = wander.knot_weights(self.fit.lines[index])
        return slopes

    def estimate_angle(self, index: int = 0, shot: int | None = None) -> Estimate:
        slopes = self._slope_of_angle(index, shot)
        value = float(slopes @ self.parameters.values)
        if self.fit.lines[index].q:  # the envelope weighs the mean, and has an error of its own
            slopes += self._slopes(
                lambda terms: wander.mean_shift(terms[index]), index, "decay", "shape"
            )
        return self._propagate(slopes, value)

    def unseen_error(self) -> float:
        """The part of the angle's error that a filter misses, which takes the rest as known."""
        places = self.parameters.places
        slopes = self._slope_of_angle(0, shot=0)
        own = np.concatenate([places[0, name] for name in ("sine", "cosine", "angle", "wander")])
        own = own[self.parameters.free[own]]
        seen = slopes[own] @ solve(self.curvature[np.ix_(own, own)], slopes[own])
        return math.sqrt(max(self._propagate(slopes, 0.0).stderr ** 2 - seen, 0))

    def estimate_amplitude(self, index: int = 0) -> Estimate:
        return self.estimate(
            lambda terms: initial_amplitude(terms[index]), index, "sine", "cosine", "shape"
        )

    def estimate_decay_rate(self, index: int = 0) -> Estimate:
        return self.estimate(lambda terms: decay_rate(terms[index]), index, "decay", "shape")

    def estimate_offset(self) -> Estimate:
        """The mean of the baseline, without its relaxation."""
        index = len(self.fit.lines)
        k = np.linspace(self.fit.baseline.starts[0], len(self.white), 256)

        def mean(terms: Sequence[Term]) -> float:
            baseline = terms[index]
            assert isinstance(baseline, Baseline)
            return float(baseline.replace(rate=np.zeros(0)).value(k).mean())

        return self.estimate(mean, index, "level")

    def estimate_mains(self) -> Estimate:
        """The mean over the record."""

        def mean(terms: Sequence[Term]) -> float:
            comb = terms[-1]
            assert isinstance(comb, Comb)
            ends = splines.evaluate(comb.drift, comb.span, np.array([0, comb.span]))
            return float(comb.angle[0] + (ends[1] - ends[0]) / comb.span)

        return self.estimate(mean, len(self.fit.terms) - 1, "angle", "drift")

    def estimate_noise_level(self) -> Estimate:
        noise = self.fit.noise
        power = noise.power_at(np.linspace(0, np.pi, 4096))
        count = self.regression.present.sum()
        # This is 1/√(2n) for white noise, and more if the samples are correlated.
        relative_error = math.sqrt(np.mean(power**2) / (2 * count)) / power.mean()
        return Estimate(noise.level, noise.level * relative_error)
