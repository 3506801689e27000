"""A fit in progress, and the steps by which its model grows."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from . import growth, mains, splines, wander
from .excess import broad_excess
from .noise import Noise, fit_noise, guess_noise
from .regression import Parameters, Regression, Trial
from .terms import Baseline, Comb, Line, Term

FEWEST_SAMPLES = 32
NEVER = 2**53  # the end of a record that is not cut
_MOST_LINES = 4


@dataclasses.dataclass
class Decay:
    """A fit in progress. The first line is the one that is followed.

    `nominals` are the mains' possible angles a sample, and `wanted` is the user's choice of line.
    """

    record: np.ndarray
    nominals: Sequence[float]
    wanted: float | None
    baseline: Baseline
    noise: Noise
    floor: float  # the least noise that is believed, which keeps a noise-free record finite
    spikes: np.ndarray
    skipped: np.ndarray
    lines: list[Line] = dataclasses.field(default_factory=list)
    comb: Comb | None = None
    walk: wander.Walk | None = None
    shots_left_out: bool = False
    end: int = NEVER  # where the record was cut, if its last shots are left out

    @property
    def terms(self) -> list[Term]:
        return [*self.lines, self.baseline, *([self.comb] if self.comb else [])]

    @property
    def regression(self) -> Regression:
        return Regression(np.where(self.spikes | self.skipped, np.nan, self.record), self.noise)

    @property
    def excess(self) -> float:
        """How much louder the noise is under the signal, where it would pass for more structure."""
        return broad_excess(self.isolate(), self.lines[0])

    def isolate(self, *kept: Term | None) -> Regression:
        """With all other terms taken out."""
        return self.regression.without([t for t in self.terms if not any(t is k for k in kept)])

    def adopt(self, terms: Sequence[Term]) -> None:
        count = len(self.lines)
        self.lines, (self.baseline, *combs) = list(terms[:count]), terms[count:]  # pyright: ignore[reportAttributeAccessIssue]
        self.comb = combs[0] if combs else None  # pyright: ignore[reportAttributeAccessIssue]

    def optimise(self, tolerance: float = 0.3) -> None:
        self.adopt(self.regression.optimise(self.terms, tolerance))

    def guess_noise(self) -> None:
        self.noise = guess_noise(self.isolate().values, self.floor)

    def fit_noise(self) -> None:
        knots = sum(max(len(line.wander) - 2, 0) for line in self.lines)
        spent = Parameters(self.terms).free.sum() - knots + (self.walk.freedom if self.walk else 0)
        self.noise = fit_noise(self.isolate().values, spent, self.floor)

    def grow_comb(self) -> bool:
        residual, comb = self.isolate().values, self.comb
        if comb is None:
            if (angle := mains.find_mains(residual, self.nominals)) is None:
                return False
            comb = mains.start_comb(residual, angle)
        teeth, spacing = mains.list_teeth(residual, comb.angle[0]), comb.angle[0]
        if self.wanted is not None and not self.lines:
            teeth = teeth[np.abs(teeth * spacing - self.wanted) > 2 * np.pi / comb.span]
        for line in self.lines:
            teeth = teeth[[not mains.is_like_a_tooth(comb, line, h) for h in teeth]]
        if self.comb and self.lines:
            teeth = np.union1d(teeth, mains.list_neighbours(comb, self.lines[0]))
        if grown := bool(np.setdiff1d(teeth, comb.harmonics).size):
            self.comb = mains.add_teeth(comb, teeth, residual)
            self.optimise(3.0)
        while (
            self.comb and (free := mains.follow_drift(self.isolate(), self.comb)) is not self.comb
        ):
            self.comb, grown = free, True
            self.optimise(3.0)
        return grown

    def grow_baseline(self) -> bool:
        old, slowest = (
            self.baseline,
            min((abs(line.angle.mean()) for line in self.lines), default=0.1),
        )
        self.baseline = growth.try_baseline(self.isolate(old), old, slowest)
        return (len(old.level), len(old.rate)) != (
            len(self.baseline.level),
            len(self.baseline.rate),
        )

    def grow_lines(self) -> bool:
        """Take the best of: other envelopes, a phase that wanders, and one more line."""
        excess = self.excess
        alone, old = self.isolate(*self.lines).louder(excess), self.lines
        now, shaped = alone.find_cost(old), list(old)
        for i, line in enumerate(old):
            shaped[i] = growth.try_envelope(alone.without(shaped[:i] + shaped[i + 1 :]), line)[0]
        options = {"shaped": alone.find_cost(shaped)}
        rest = alone.without(shaped[1:])
        bare, trial, cost = growth.try_free_amplitude(rest, old[0])
        if len(trial.coefficients[0]) > 1:
            others = alone.penalty * Parameters(shaped[1:]).free.sum() if old[1:] else 0
            options["free"] = cost + others + alone.penalty
        more = old
        if len(old) < _MOST_LINES:
            more, cost = growth.try_another_line(
                self.isolate(*old, self.baseline).louder(excess), old, self.baseline
            )
            apart = abs(more[-1].angle.mean() - more[0].angle.mean())
            if not old[0].q or apart * more[0].knot_spacing > 2 * np.pi:  # or it is the walk's
                options["more"] = cost
        choice = min(options, key=lambda name: options[name])
        if options[choice] > now - alone.penalty:
            self.lines = shaped
            if not (old[0].q and growth.has_burst(alone.without(old))):
                return False
            size = 3 + 2 ** max(int(math.log2(len(old[0].wander) - 3)) - 1, 0)
            choice, trial = "free", Trial(0.0, 0.7 * old[0].wander_span, [np.zeros(size)])
        if choice == "free":
            (line,) = rest.optimise([growth.follow_phase(rest, bare, trial)])
            (line,), _ = wander.fit_walk(rest, [line])
            assert isinstance(line, Line)
            walking = [growth.try_envelope(rest, line)[0], *shaped[1:]]
            misfits = [alone.find_energy(alone.subtract(lines)) for lines in (walking, shaped)]
            self.lines = walking if misfits[0] < misfits[1] else shaped
            return min(misfits) < alone.find_energy(alone.subtract(old)) - 3 * alone.penalty
        self.lines = self._order(more) if choice == "more" else shaped
        return True

    def refine_envelope(self) -> "Decay | None":
        """A copy with more knots in the first line's envelope, if that has only a few.

        The fewest that χ² allows still bias the amplitude and the decay time by several errors.
        """
        line, shape = self.lines[0], self.lines[0].shape
        most = min(wander.count_most_intervals(line, line.shape_span), 16)
        for _ in range(2):
            if 0 < 2 * (len(shape) - 3) <= most:
                shape = splines.coarsen(2 * len(shape) - 3) @ shape
        if shape is line.shape:
            return None
        finer = dataclasses.replace(self, lines=[line.replace(shape=shape), *self.lines[1:]])
        finer.optimise(0.01)
        return finer

    def drop_faint_lines(self) -> None:
        """Those that only stood in for what has since been fitted."""
        regression = self.regression
        energies = [regression.find_energy(line.value(regression.k)) for line in self.lines]
        kept = [
            line
            for line, energy in zip(self.lines[1:], energies[1:], strict=True)
            if energy > 4 * regression.penalty
        ]
        if len(kept) < len(self.lines) - 1:
            self.lines[1:] = kept
            self.optimise(0.01)

    def _order(self, lines: list[Line]) -> list[Line]:
        """The wanted line first, or else the strongest. A steady tone counts for less."""
        if lines[0].q:
            return lines
        regression, size = self.regression, len(self.record)

        def rank(line: Line) -> float:
            if self.wanted is not None:
                return abs(line.angle.mean() - self.wanted)
            decays = (
                line.envelope(np.array(size / 2)) ** 2 < 0.7 * line.envelope(np.array(0.0)) ** 2
            )
            return -np.sum(line.value(regression.k)[regression.present] ** 2) * (
                10 if decays else 1
            )

        return sorted(lines, key=rank)

    def leave_out(self) -> bool:
        """Spikes and transients are judged anew, since a better model may explain them."""
        old, early = (
            self.spikes | self.skipped,
            np.arange(len(self.record)) < self.lines[0].starts[0],
        )
        late = np.isnan(self.record)
        rest = Regression(np.where(early, np.nan, self.record), self.noise).without(self.terms)
        transients = growth.find_transients(rest, self.lines[0])
        self.spikes = growth.find_spikes(
            Regression(np.where(transients, np.nan, rest.values), self.noise),
            jitter=self.excess > 1,
        )
        self.skipped = (early | transients) & ~late
        return bool(np.any(old != (self.spikes | self.skipped)))
