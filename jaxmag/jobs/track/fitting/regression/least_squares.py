"""Generalised least squares: terms fitted to a record whose noise is known."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from . import splines
from .noise import Noise
from .terms import Modulation, Term

_Term = TypeVar("_Term", bound=Term)
_BLOCK = 2048  # samples at a time, so that memory does not grow with the parameters
_MOST_ITERATIONS = 40

# Tolerances in χ², where a fall of 1 is a step of one standard error.
ROUGH = 3.0  # while the model still grows
NORMAL = 0.3
FINE = 0.01  # for the results

_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e6


class Parameters:
    """The places of several terms' parameters in one vector."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        arrays = {
            (i, name): getattr(term, name) for i, term in enumerate(terms) for name in term.fitted
        }
        self.values = np.concatenate(list(arrays.values()))
        size = len(self.values)
        ends = np.cumsum([len(array) for array in arrays.values()])
        self.places = dict(zip(arrays, np.split(np.arange(size), ends[:-1]), strict=True))

        self.free = np.ones(size, bool)
        self.prior = np.zeros((size, size))  # an inverse covariance
        for i, term in enumerate(terms):
            for name, pinned in term.pinned().items():
                self.free[self.places[i, name][pinned]] = False
            for name, precision in term.priors().items():
                places = self.places[i, name]
                self.prior[np.ix_(places, places)] = precision

    def derivatives(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the parameters that matter at these samples, and a row for each."""
        places = []
        rows = []
        for i, term in enumerate(self.terms):
            for name, (start, slopes) in term.differentiate(k).items():
                places.append(self.places[i, name][start : start + len(slopes)])
                rows.append(slopes)
        return np.concatenate(places), np.concatenate(rows)

    def terms_at(self, values: np.ndarray) -> list[Term]:
        return [
            term.replace(**{name: values[self.places[i, name]] for name in term.fitted})
            for i, term in enumerate(self.terms)
        ]


def parameter_count(terms: Sequence[Term]) -> int:
    return int(Parameters(terms).free.sum()) if terms else 0


def solve(matrix: np.ndarray, vectors: np.ndarray, damping: float = _LEAST_DAMPING) -> np.ndarray:
    """With a positive matrix, whose diagonal is raised by this share."""
    # The parameters' units differ by many decades, so the diagonal is scaled to 1.
    unit = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    scaled = matrix * unit[:, None] * unit + damping * np.eye(len(unit))
    factors = linalg.lu_factor(scaled, check_finite=False)
    solution = linalg.lu_solve(factors, (vectors.T * unit).T, check_finite=False)
    return (unit * solution.T).T


class Trial(NamedTuple):
    """The fall in χ² that a spline for each carrier would bring, less its penalty."""

    gain: float
    span: float
    coefficients: list[np.ndarray]


class Regression:
    """`values` is NaN where samples are missing or left out."""

    def __init__(self, values: np.ndarray, noise: Noise) -> None:
        self.values = values
        self.noise = noise
        self.k = np.arange(len(values))
        self.present = np.isfinite(values)
        self.history = noise.history_lengths(self.present)
        self.penalty = math.log(self.present.sum()) + 1  # of a parameter, in χ²: Schwarz's, plus 1
        self.clear_gain = 3 * self.penalty  # a fall in χ² that is worth a change of model

    def subtract(self, terms: Sequence[Term]) -> np.ndarray:
        return self.values - sum(term.value(self.k) for term in terms)

    def without(self, terms: Sequence[Term]) -> "Regression":
        return Regression(self.subtract(terms), self.noise)

    def louder(self, factor: float) -> "Regression":
        """With the noise's variance multiplied by this."""
        noise = Noise(self.noise.reflections, self.noise.scale * math.sqrt(factor))
        return self if factor == 1 else Regression(self.values, noise)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self.noise.whiten(np.where(self.present, x, 0), self.history)

    def energy(self, x: np.ndarray) -> float:
        """The sum of squares, after whitening."""
        return float(np.sum(self.whiten(x) ** 2))

    def misfit(self, terms: Sequence[Term]) -> float:
        """χ²."""
        return self.energy(self.subtract(terms))

    def cost(self, terms: Sequence[Term]) -> float:
        """χ², with a penalty for each parameter."""
        return self.misfit(terms) + self.penalty * parameter_count(terms)

    def linearise(
        self, parameters: Parameters, white: np.ndarray, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀr, for the whitened Jacobian J and the whitened residual r, without priors.

        `weights` multiply J, sample by sample.
        """
        size = len(parameters.values)
        curvature = np.zeros((size, size))
        slope = np.zeros(size)
        for first in range(0, len(self.k), _BLOCK):
            end = first + _BLOCK
            if not self.present[first:end].any():
                continue
            lead = min(first, self.noise.order)  # the earlier samples that the whitening needs
            k = self.k[first - lead : end]
            places, derivatives = parameters.derivatives(k)
            columns = self.noise.whiten(derivatives, self.history[k])[:, lead:]
            if weights is not None:
                columns *= weights[first:end]
            curvature[np.ix_(places, places)] += columns @ columns.T
            slope[places] += columns @ white[first:end]
        return curvature, slope

    @np.errstate(all="ignore")
    def optimise(self, terms: Sequence[_Term], tolerance: float = NORMAL) -> list[_Term]:
        """Levenberg and Marquardt's method, until a step gains less than this in χ²."""
        parameters = Parameters(terms)
        free = parameters.free
        prior = parameters.prior

        def measure(point: np.ndarray) -> tuple[np.ndarray, float]:
            white = self.whiten(self.subtract(parameters.terms_at(point)))
            return white, float(white @ white + point @ prior @ point)

        point = parameters.values
        white, cost = measure(point)
        damping = 1e-9  # nearly none, since the guesses are usually close
        for _ in range(_MOST_ITERATIONS):
            curvature, slope = self.linearise(Parameters(parameters.terms_at(point)), white)
            curvature = (curvature + prior)[np.ix_(free, free)]
            slope = (slope - prior @ point)[free]
            cost_before = cost
            while damping < _MOST_DAMPING:
                trial = point.copy()
                trial[free] += solve(curvature, slope, damping)
                trial_white, trial_cost = measure(trial)
                if trial_cost <= cost:
                    point = trial
                    white = trial_white
                    cost = trial_cost
                    damping = max(damping / 100, _LEAST_DAMPING)
                    break
                damping = max(30 * damping, 1e-5)
            # Far from the noise level, the model has yet to grow, and precision is wasted.
            unexplained = max(cost - 2 * len(self.k), 0)
            if cost_before - cost < tolerance + 1e-3 * unexplained:
                break
        return parameters.terms_at(point)  # pyright: ignore[reportReturnType]

    def try_splines(
        self,
        x: np.ndarray,
        carriers: Sequence[np.ndarray],
        span: float,
        most: float,
        *,
        finest: bool = False,
    ) -> Trial:
        """The best splines in x to fit the values with, of up to `most` intervals, or constants."""
        size = 3 + 2 ** int(math.log2(max(most, 1)))
        count = len(carriers)
        terms = [Modulation(x, carrier, span, np.zeros(size)) for carrier in carriers]
        curvature, slope = self.linearise(Parameters(terms), self.whiten(self.values))
        trials = []
        while True:
            best = solve(curvature, slope)
            gain = float(slope @ best - self.penalty * len(best))
            if most >= 1 or size == 1:
                trials.append(Trial(gain, span, np.split(best, count)))
            if size == 1 or finest:
                return max(trials, key=lambda trial: trial.gain)
            step = np.ones((4, 1)) if size == 4 else splines.subdivision(size)
            size = step.shape[1]
            # A coarser spline is a case of the finer one, so it needs no pass over the data.
            step = np.kron(np.eye(count), step)
            curvature = step.T @ curvature @ step
            slope = step.T @ slope
