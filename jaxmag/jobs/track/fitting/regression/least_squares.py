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


class Parameters:
    """The places of several terms' parameters in one vector."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        arrays = {(i, name): getattr(t, name) for i, t in enumerate(terms) for name in t.fitted}
        self.values = np.concatenate(list(arrays.values()))
        ends = np.cumsum([len(array) for array in arrays.values()])
        self.places = dict(zip(arrays, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.free = np.ones(len(self.values), bool)
        self.prior = np.zeros((len(self.values),) * 2)
        for i, term in enumerate(terms):
            for name, pinned in term.list_pinned().items():
                self.free[self.places[i, name][pinned]] = False
            for name, precision in term.list_priors().items():
                self.prior[np.ix_(*[self.places[i, name]] * 2)] = precision

    def make_terms(self, values: np.ndarray) -> list[Term]:
        return [
            term.replace(**{name: values[self.places[i, name]] for name in term.fitted})
            for i, term in enumerate(self.terms)
        ]


def count_free(terms: Sequence[Term]) -> int:
    return int(Parameters(terms).free.sum()) if terms else 0


def solve(matrix: np.ndarray, vectors: np.ndarray, damping: float = 1e-12) -> np.ndarray:
    """With a positive matrix, whose diagonal is raised by this share."""
    unit = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    scaled = matrix * unit[:, None] * unit + damping * np.eye(len(unit))
    return (
        unit
        * linalg.lu_solve(
            linalg.lu_factor(scaled, check_finite=False), (vectors.T * unit).T, check_finite=False
        ).T
    ).T


class Trial(NamedTuple):
    """The fall in χ² that a spline for each carrier would bring, less its penalty."""

    gain: float
    span: float
    coefficients: list[np.ndarray]


class Regression:
    """`values` is NaN where samples are missing or left out."""

    def __init__(self, values: np.ndarray, noise: Noise) -> None:
        self.values, self.noise, self.k = values, noise, np.arange(len(values))
        self.present = np.isfinite(values)
        self.history = noise.count_history(self.present)
        self.penalty = math.log(self.present.sum()) + 1  # of a parameter, in χ²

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

    def find_energy(self, x: np.ndarray) -> float:
        return float(np.sum(self.whiten(x) ** 2))

    def find_cost(self, terms: Sequence[Term]) -> float:
        """χ², with a penalty for each parameter."""
        return self.find_energy(self.subtract(terms)) + self.penalty * count_free(terms)

    def linearise(
        self, parameters: Parameters, white: np.ndarray, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀr, for the whitened Jacobian J and the whitened residual r, without priors.

        `weights` multiply J, sample by sample.
        """
        size = len(parameters.values)
        curvature, slope = np.zeros((size, size)), np.zeros(size)
        for first in range(0, len(self.k), _BLOCK):
            lead, end = min(first, self.noise.order), first + _BLOCK
            if not self.present[first:end].any():
                continue
            places, rows, k = [], [], self.k[first - lead : end]
            for i, term in enumerate(parameters.terms):
                for name, (start, slopes) in term.differentiate(k).items():
                    places.append(parameters.places[i, name][start : start + len(slopes)])
                    rows.append(slopes)
            places = np.concatenate(places)
            columns = self.noise.whiten(np.concatenate(rows), self.history[k])[:, lead:]
            if weights is not None:
                columns *= weights[first:end]
            curvature[np.ix_(places, places)] += columns @ columns.T
            slope[places] += columns @ white[first:end]
        return curvature, slope

    @np.errstate(all="ignore")
    def optimise(self, terms: Sequence[_Term], tolerance: float = 0.3) -> list[_Term]:
        """Levenberg and Marquardt's method, until a step would gain less than this in χ²."""
        parameters, damping = Parameters(terms), 1e-9
        free, prior, point = parameters.free, parameters.prior, parameters.values

        def measure(point: np.ndarray) -> tuple[np.ndarray, float]:
            white = self.whiten(self.subtract(parameters.make_terms(point)))
            return white, float(white @ white + point @ prior @ point)

        white, cost = measure(point)
        for _ in range(_MOST_ITERATIONS):
            curvature, slope = self.linearise(Parameters(parameters.make_terms(point)), white)
            curvature, slope = (
                (curvature + prior)[np.ix_(free, free)],
                (slope - prior @ point)[free],
            )
            before = cost
            while damping < 1e6:
                trial = point.copy()
                trial[free] += solve(curvature, slope, damping)
                if (reached := measure(trial))[1] <= cost:
                    point, (white, cost), damping = trial, reached, max(damping / 100, 1e-12)
                    break
                damping = max(30 * damping, 1e-5)
            # Far from the noise level, the model has yet to grow, and precision is wasted.
            if before - cost < tolerance + 1e-3 * max(cost - 2 * len(self.k), 0):
                break
        return parameters.make_terms(point)  # pyright: ignore[reportReturnType]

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
        size, count = 3 + 2 ** int(math.log2(max(most, 1))), len(carriers)
        terms = [Modulation(x, carrier, span, np.zeros(size)) for carrier in carriers]
        curvature, slope = self.linearise(Parameters(terms), self.whiten(self.values))
        trials = []
        while True:
            best = solve(curvature, slope)
            gain = float(slope @ best - self.penalty * len(best))
            trials += [Trial(gain, span, np.split(best, count))] * bool(most >= 1 or size == 1)
            if size == 1 or finest:
                return max(trials, key=lambda trial: trial.gain)
            step = np.ones((4, 1)) if size == 4 else splines.coarsen(size)
            size, step = step.shape[1], np.kron(np.eye(count), step)
            curvature, slope = step.T @ curvature @ step, step.T @ slope
