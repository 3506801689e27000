"""A fit in progress, and the steps by which its model grows."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .refinements import growth, mains, multiplets, shots, slips, wander
from .refinements.excess import broad_excess
from .refinements.growth import Option
from .refinements.saturation import Rails, rails_of
from .regression import splines
from .regression.least_squares import Regression, count_free
from .regression.noise import ORDER_PENALTY, Noise, fit_noise, guess_noise
from .regression.terms import Baseline, Comb, Line, Term

FEWEST_SAMPLES = 32
NEVER = 2**53  # the end of a record that is not cut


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
    rivals: list[Line] = dataclasses.field(default_factory=list)  # as good as the first line
    rails: Rails = Rails()
    shots_left_out: bool = False
    end: int = NEVER  # where the record was cut, if its last shots are left out

    @property
    def terms(self) -> list[Term]:
        return [*self.lines, self.baseline, *([self.comb] if self.comb else [])]

    @property
    def regression(self) -> Regression:
        return Regression(np.where(self.spikes | self.skipped, np.nan, self.record), self.noise)

    @property
    def model(self) -> np.ndarray:
        k = np.arange(len(self.record))
        return np.sum([term.value(k) for term in self.terms], axis=0)

    @property
    def clipped(self) -> np.ndarray:
        """The samples that are left out because of a rail."""
        return self.rails.spoiled(self.record, self.model, self.noise.level)

    @property
    def excess(self) -> float:
        """How much louder the noise is under the signal, where it would pass for more structure."""
        return broad_excess(self.isolate(), self.lines[0])

    @property
    def _discount_on_walk(self) -> float:
        """A walk's knots are not free: they cost what the likelihood says, not a penalty each."""
        line = self.lines[0]
        if not (self.walk and line.q):
            return 0.0
        bending = float(line.wander @ line.list_priors()["wander"] @ line.wander)
        return self.regression.penalty * (len(line.wander) - 3) - bending - self.walk.occam

    @property
    def score(self) -> float:
        """−2·log-likelihood with the penalties, by which fits with different noise compare."""
        regression = self.regression
        lengths = -2 * np.log(self.noise.taps[regression.history[regression.present], 0]).sum()
        cost = regression.find_cost(self.terms) + lengths + ORDER_PENALTY * self.noise.order
        return cost - self._discount_on_walk if self.lines else cost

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
        spent = count_free(self.terms) - knots + (self.walk.freedom if self.walk else 0)
        self.noise = fit_noise(self.isolate().values, spent, self.floor)

    def avoid_rails(self) -> None:
        """Before the model grows, since it would take the clipped peaks for its envelope."""
        self.rails = rails_of(self.regression.values, self.model)
        if self.rails != Rails():
            self.skipped = self.skipped | self.rails.spoiled(self.record, self.record, 0.0)
            self.optimise()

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
        """Take the best of: other envelopes, more shots, more lines, and a phase that wanders."""
        excess = self.excess
        alone = self.isolate(*self.lines).louder(excess)
        old = self.lines
        to_beat = alone.find_cost(old) - alone.penalty
        shaped = growth.try_envelopes(alone, old)
        options = [Option(shaped, alone.find_cost(shaped)), *shots.try_more(alone, old)]
        rest = alone.without(shaped[1:])
        bare, trial, free_cost = growth.try_free_amplitude(rest, old[0])
        free_cost += alone.penalty * (1 + count_free(shaped[1:]))
        if len(trial.coefficients[0]) == 1:
            free_cost = math.inf
        # Several lines can only win while they have fewer parameters than what else beats.
        freest = max(count_free(shaped), count_free(old) + 2 * len(trial.coefficients[0]) - 2)
        beats = multiplets.has_beats(trial)
        goal = min(free_cost, *(option.cost for option in options))
        may_walk = free_cost < to_beat
        for more in self._try_more_lines(excess, goal, freest if beats and not old[0].q else 0):
            suspect = len(more.lines) > len(old) + 1 or (may_walk and not beats)
            if not (suspect and multiplets.is_modulation(alone, more.lines)):
                options.append(more)
        best = min(options, key=lambda option: option.cost)
        if min(best.cost, free_cost) > to_beat:
            self.lines = shaped
            return False
        if best.cost <= free_cost:
            self.lines = best.lines
            self.baseline = self.baseline.replace(starts=best.lines[0].starts)
            return True
        walking = [growth.fit_phase(rest, growth.follow_phase(rest, bare, trial)), *shaped[1:]]
        misfits = [alone.find_energy(alone.subtract(lines)) for lines in (walking, shaped)]
        self.lines = walking if misfits[0] < misfits[1] else shaped
        return min(misfits) < alone.find_energy(alone.subtract(old)) - 3 * alone.penalty

    def _try_more_lines(self, excess: float, goal: float, most_parameters: int) -> list[Option]:
        """One more line, and then others until they have so many parameters."""
        old = self.lines
        with_baseline = self.isolate(*old, self.baseline).louder(excess)
        options = []
        for more in multiplets.add_lines(with_baseline, old, self.baseline, goal=goal):
            if multiplets.are_distinct(more.lines, len(old), len(self.record)):
                options.append(more._replace(lines=self.order(more.lines)))
            if count_free(more.lines) >= most_parameters:
                break
        return options

    def _relocked_terms(self) -> list[Term]:
        line = slips.relock(self.isolate(self.lines[0]), self.lines[0])
        # The hum moves too, since its teeth have taken up some of the signal that was lost.
        line, *others = self.regression.optimise([line, *self.terms[1:]], 3.0)
        assert isinstance(line, Line)
        return [growth.fit_phase(self.regression.without(others), line), *others]

    def as_one_walk(self) -> "Decay | None":
        """A fresh start from one walking line in white noise, if this fit may be a walk in pieces.

        A wide walk can pass for a band of noise, or for several lines.
        """
        line = self.lines[0]
        in_pieces = multiplets.blended(self.lines, len(self.record))
        if len(line.starts) > 2 or not (in_pieces or slips.is_in_noise(self.isolate(), line)):
            return None
        starts = line.starts[:1]
        q = slips.widest_walk(len(self.record))
        one = Line(starts, line.angle[:1], np.ones(1), np.zeros(1), wander=np.zeros(4), q=q)
        fresh = dataclasses.replace(
            self,
            lines=[one],
            baseline=self.baseline.replace(starts=starts),
            noise=Noise(np.zeros(0), math.sqrt(self.noise.median_power)),
            walk=None,
            rivals=[],
        )
        fresh.adopt(fresh._relocked_terms())
        return fresh

    def mend_slip(self) -> bool:
        """Follow a walk anew if it has left a burst in the residual."""
        line = self.lines[0]
        if not line.q or slips.place_of_slip(self.isolate(), line) is None:
            return False
        regression = self.regression
        terms = self._relocked_terms()
        before, after = (
            regression.find_energy(regression.subtract(t)) for t in (self.terms, terms)
        )
        if after > before - 3 * regression.penalty:
            return False
        self.adopt(terms)
        return True

    def mend_start(self) -> bool:
        """Follow a single walking shot back in time, as far as the record holds it."""
        line, *others = self.lines
        early = np.arange(len(self.record)) < line.starts[0]
        if not line.q or len(line.starts) > 1 or not np.isfinite(self.record[early]).any():
            return False
        values = self.record - self.model + line.value(np.arange(len(self.record)))
        moved = slips.start_earlier(Regression(values, self.noise), line)
        if moved is None:
            return False
        self.lines = [moved, *(other.replace(starts=moved.starts) for other in others)]
        self.baseline = self.baseline.replace(
            starts=moved.starts, span=len(self.record) - moved.starts[0]
        )
        self.skipped = np.arange(len(self.record)) < moved.starts[0]
        return True

    def split_line(self) -> bool:
        """Take overlapping lines for the first, if they explain its walk or its nodes better.

        If they do so only about as well, they are kept as `rivals`.
        """
        line, *others = self.lines
        # Lines that beat, however slowly, bend the envelope as well as the phase.
        if len(line.shape) == 1 or not (line.q or multiplets.count_revivals(line)):
            return False
        excess = self.excess
        alone = self.isolate(*self.lines).louder(excess)
        cost = alone.find_cost(self.lines) - self._discount_on_walk
        parameters = count_free(self.lines)
        plain = alone.without(others).optimise([growth.as_exponential(wander.as_steady(line))])
        with_baseline = self.isolate(*self.lines, self.baseline).louder(excess)
        options = []
        for more in multiplets.add_lines(
            with_baseline, [*plain, *others], self.baseline, goal=cost, bend=False
        ):
            if multiplets.are_credible(more.lines, len(self.record)):
                options.append(more)
            if count_free(more.lines) >= parameters:
                break
        best = min(options, key=lambda option: option.cost, default=None)
        if best is None or best.cost > cost + alone.penalty:
            return False
        if multiplets.is_modulation(alone, best.lines):
            return False
        if best.cost > cost - alone.penalty:
            self.rivals = best.lines
            return False
        self.lines = self.order(best.lines)
        self.walk = None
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

    def order(self, lines: list[Line]) -> list[Line]:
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
        unused = early | self.clipped
        rest = Regression(np.where(unused, np.nan, self.record), self.noise).without(self.terms)
        transients = growth.find_transients(rest, self.lines[0])
        self.spikes = growth.find_spikes(
            Regression(np.where(transients, np.nan, rest.values), self.noise),
            jitter=self.excess > 1,
        )
        self.skipped = (unused | transients) & ~late
        return bool(np.any(old != (self.spikes | self.skipped)))
