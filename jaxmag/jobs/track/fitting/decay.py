"""The state of a fit in progress. `background`, `lines` and `walks` have the steps that grow it."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np

from .refinements.excess import broad_excess
from .refinements.saturation import Rails
from .refinements.wander import Walk
from .regression.least_squares import NORMAL, Regression, parameter_count
from .regression.noise import ORDER_PENALTY, Noise, fit_noise, guess_noise
from .regression.terms import Baseline, Comb, Line, Term

FEWEST_SAMPLES = 32
NEVER = 2**53  # the end of a record that is not cut

# A steady tone is more often interference than signal, so a line that decays is preferred to it.
_DECAYED_POWER = 0.7  # of the initial power; a line decays if it is below this at mid-record
_DECAY_PREFERENCE = 10  # in energy


@dataclasses.dataclass
class Decay:
    """A record and its model so far. Time counts samples, and an angle is in radians a sample."""

    record: np.ndarray
    nominals: Sequence[float]  # the angles that the mains may have
    wanted: float | None  # the angle of the user's choice of line
    baseline: Baseline
    noise: Noise
    floor: float  # the least noise that is believed, which keeps a noise-free record finite
    spikes: np.ndarray
    skipped: np.ndarray  # samples before the start, in a transient, or on a rail
    lines: list[Line] = dataclasses.field(default_factory=list)  # the first one is followed
    comb: Comb | None = None
    walk: Walk | None = None
    rivals: list[Line] = dataclasses.field(default_factory=list)  # as good as the first line
    rails: Rails = Rails()
    shots_left_out: bool = False
    end: int = NEVER  # where the record was cut, if its last shots are left out

    @property
    def k(self) -> np.ndarray:
        """The numbers of the samples."""
        return np.arange(len(self.record))

    @property
    def terms(self) -> list[Term]:
        terms: list[Term] = [*self.lines, self.baseline]
        if self.comb:
            terms.append(self.comb)
        return terms

    @property
    def model(self) -> np.ndarray:
        return np.sum([term.value(self.k) for term in self.terms], axis=0)

    @property
    def left_out(self) -> np.ndarray:
        return self.spikes | self.skipped

    @property
    def clipped(self) -> np.ndarray:
        """The samples that are left out because of a rail."""
        return self.rails.spoiled(self.record, self.model, self.noise.level)

    @property
    def regression(self) -> Regression:
        return Regression(np.where(self.left_out, np.nan, self.record), self.noise)

    @property
    def residual(self) -> Regression:
        return self.regression.without(self.terms)

    def isolate(self, *kept: Term) -> Regression:
        """The partial residual: the record with all other terms taken out."""
        return self.regression.without([term for term in self.terms if term not in kept])

    @property
    def excess(self) -> float:
        """How much louder the noise is under the signal, where it would pass for more structure."""
        return broad_excess(self.residual, self.lines[0])

    @property
    def walk_discount(self) -> float:
        """A walk's knots are not free: they cost what the likelihood says, not a penalty each."""
        if not (self.walk and self.lines and self.lines[0].q):
            return 0.0
        line = self.lines[0]
        prior_cost = float(line.wander @ line.priors()["wander"] @ line.wander)
        intervals = len(line.wander) - 3
        return self.regression.penalty * intervals - prior_cost - self.walk.occam

    @property
    def score(self) -> float:
        """−2·log-likelihood with the penalties, by which fits with different noise compare."""
        regression = self.regression
        inverse_scales = self.noise.taps[regression.history[regression.present], 0]
        log_determinant = -2 * np.log(inverse_scales).sum()  # of the noise's covariance
        cost = regression.cost(self.terms) + log_determinant + ORDER_PENALTY * self.noise.order
        return cost - self.walk_discount

    def adopt(self, terms: Sequence[Term]) -> None:
        """Take new values for the terms, which are in the order of `self.terms`."""
        count = len(self.lines)
        self.lines = cast(list[Line], list(terms[:count]))
        self.baseline = cast(Baseline, terms[count])
        if self.comb:
            self.comb = cast(Comb, terms[count + 1])

    def optimise(self, tolerance: float = NORMAL) -> None:
        self.adopt(self.regression.optimise(self.terms, tolerance))

    def guess_noise(self) -> None:
        """Robustly, while the residual may still hold some signal."""
        self.noise = guess_noise(self.residual.values, self.floor)

    def fit_noise(self) -> None:
        """Efficiently, once the residual is only noise."""
        # A walk's prior ties its knots together, so they count for less than one parameter each.
        knots = sum(max(len(line.wander) - 2, 0) for line in self.lines)
        walk_freedom = self.walk.freedom if self.walk else 0
        fitted = parameter_count(self.terms) - knots + walk_freedom
        self.noise = fit_noise(self.residual.values, fitted, self.floor)

    def ranked(self, lines: list[Line]) -> list[Line]:
        """The wanted line first, or else the strongest. One that walks keeps its first place."""
        if lines[0].q:
            return lines
        wanted = self.wanted
        if wanted is not None:
            return sorted(lines, key=lambda line: abs(line.angle.mean() - wanted))
        return sorted(lines, key=self._prominence, reverse=True)

    def _prominence(self, line: Line) -> float:
        energy = np.sum(line.value(self.k)[self.regression.present] ** 2)
        initial_power = line.envelope(np.array(0.0)) ** 2
        midway_power = line.envelope(np.array(len(self.record) / 2)) ** 2
        decays = midway_power < _DECAYED_POWER * initial_power
        return _DECAY_PREFERENCE * energy if decays else energy
