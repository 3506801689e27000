"""A loop run until it settles, on steps that are checked, with its response and noise budget."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.refinement import Discrepancy, refine_step
from jaxmag.model.model import Model

from . import jacobians, margins, settling
from .jacobians import SOURCES
from .steady import (
    MOST_STEPS_IN_A_PERIOD,
    Cycle,
    NoSteadyState,
    check_periodic,
    check_steady,
    close_quiet_loop,
    count_steps,
    plan_cycle,
    without_signal,
)
from .transfer import PeriodicLoop, Transfer

# How far the spectrum may move when the loop runs twice as long: without a warning, and at all.
SETTLED = 1e-3
_NEARLY_SETTLED = 0.05
# How far it may move when the step is halved. Even a first-order error is then under 1 %.
RESOLVED = 4e-3
_MOST_HALVINGS = 5
_PATIENT_STEPS = 2**21  # after these, a loop gets more only while it is plainly settling
_AFFORDABLE_STEPS = 2**27  # in one run from the start; a minute or two
_ADAPTING_STEPS = 1024  # on the fine steps, before they are linearised
_PER_DECADE = 50  # frequencies by default
_PROBES = 64  # frequencies at which two steps are compared
_SETTLING_PROBES = 16  # and those at which two lengths of run are
_ROUNDING = 1e-9  # relative: frequencies this close are the same
_NARROW = 8  # a pole's frequency over its half-width, from which on it gets more frequencies
_LINE_OFFSETS = np.sinh(np.arange(-48, 49) / 4)  # in half-widths: even near the line, then wider
# A spectrum is shown up to so many times its bandwidth, and from about this share of that.
_SHOWN_BANDWIDTHS = 30
_SHOWN_RANGE = 3e-6


class Plan(NamedTuple):
    """The loop has settled after so many `repeats` of the cycle, up to the relative `drift`.

    `step_error` is the spectrum's relative change in the last halving of the step, if the steps
    could not be made short enough.
    """

    cycle: Cycle
    repeats: int
    drift: float
    step_error: float = 0.0


@dataclasses.dataclass(frozen=True)
class SteadyLoop:
    """A model without its signal, linearised in its steady or periodic state."""

    quiet: Model
    loop: Loop
    plan: Plan
    linear: PeriodicLoop

    @property
    def highest(self) -> float:
        return self.plan.cycle.highest

    def solve(self, hertz: np.ndarray) -> Transfer:
        return self.linear.solve(2 * math.pi * hertz)

    @np.errstate(all="ignore")
    def noise_budget(self, transfer: Transfer) -> dict[str, np.ndarray]:
        """Each source's one-sided density (T²/Hz), as the field that would look the same."""
        noise = dict(zip(SOURCES, transfer.noise, strict=True))
        port = noise.pop("white")
        noise["field"] = noise["field"] + float(self.quiet.truth.field.white_noise) * port
        noise["coil"] = float(self.quiet.truth.coil.noise) * port
        gain = np.abs(float(self.quiet.truth.sensor.gyromagnetic_ratio) * transfer.response) ** 2
        return {name: 2 * density / gain for name, density in noise.items() if np.any(density)}

    def sensitivity(self, transfer: Transfer) -> np.ndarray:
        """In T/√Hz."""
        return np.sqrt(sum(self.noise_budget(transfer).values()))

    def frequencies(self, low: float, high: float) -> np.ndarray:
        """Evenly spaced in the logarithm, with more around each narrow resonance (Hz)."""
        first = math.ceil(_PER_DECADE * math.log10(low) - _ROUNDING)
        last = math.floor(_PER_DECADE * math.log10(high) + _ROUNDING)
        parts = [10 ** (np.arange(first, last + 1) / _PER_DECADE)]
        for pole in self.linear.poles() / (2 * math.pi):
            half_width = -pole.real
            if pole.imag > _NARROW * half_width > 0:
                offsets = half_width * _LINE_OFFSETS
                parts.append(pole.imag + offsets[np.abs(offsets) < pole.imag / 4])
        hertz = np.sort(np.concatenate(parts))
        hertz = hertz[np.diff(hertz, prepend=0) > _ROUNDING * hertz]
        return hertz[(hertz >= low * (1 - _ROUNDING)) & (hertz <= high * (1 + _ROUNDING))]

    @functools.cached_property
    def survey(self) -> tuple[np.ndarray, Transfer]:
        """From far below the loop's slowest motion to a little beyond what is resolved."""
        top = self.highest * (3 if self.plan.cycle.sample_period is None else 1.9)
        settling_time = self.plan.repeats * self.plan.cycle.coarse.end[-1]
        hertz = self.frequencies(min(top * 1e-7, 0.1, 0.1 / settling_time), top)
        return hertz, self.solve(hertz)

    @property
    def bandwidth(self) -> float:
        hertz, transfer = self.survey
        return margins.three_db_bandwidth(hertz, transfer.response)

    @property
    def shown(self) -> np.ndarray:
        """Which of the survey's frequencies a spectrum has by default."""
        hertz, transfer = self.survey
        peak = hertz[np.argmax(np.abs(transfer.response))]
        knee = max(np.nan_to_num(self.bandwidth, nan=self.highest), peak)
        edge = min(_SHOWN_BANDWIDTHS * knee, self.highest)
        lowest = 10.0 ** math.floor(math.log10(edge * _SHOWN_RANGE))
        return (hertz >= lowest * (1 - _ROUNDING)) & (hertz <= edge)


def _linearise(loop: Loop, state: Trajectory, cycle: Cycle) -> PeriodicLoop:
    # The filter's gains differ a little between the two steps, so it gets time to adapt.
    repeats = max(_ADAPTING_STEPS // count_steps(cycle.fine), 1)
    state = settling.settle(loop, state, cycle.fine, repeats)
    moves = jacobians.linearise_period(loop, state, cycle)
    if state.lost or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(moves)):
        raise NoSteadyState(
            "Even without noise or signal this loop does not hold lock, so it has no steady state. "
            "See what `jaxmag run` reports."
        )
    return PeriodicLoop(moves, cycle.span)


def _run_plan(quiet: Model, plan: Plan) -> SteadyLoop:
    loop = close_quiet_loop(quiet, plan.cycle)
    state = settling.settle(loop, settling.start_silent(loop), plan.cycle.coarse, plan.repeats)
    return SteadyLoop(quiet, loop, plan, _linearise(loop, state, plan.cycle))


def follow_plan(model: Model, plan: Plan) -> SteadyLoop:
    """The steady loop on the steps of a neighbouring one, so that it varies smoothly."""
    return _run_plan(without_signal(model), plan)


@np.errstate(all="ignore")
def find_steady_loop(model: Model, hertz: np.ndarray | None = None) -> SteadyLoop:
    """The settled loop, on steps that resolve it at these frequencies or at the default ones."""
    check_steady(model)
    quiet = without_signal(model)
    cycle = plan_cycle(quiet, 0.0 if hertz is None else 2 * math.pi * hertz.max())
    check_periodic(quiet, cycle)
    steady = _settle(quiet, cycle)
    if not steady.linear.is_stable():  # no step would give it a spectrum
        return steady
    probes = _thin(steady.survey[0][steady.shown])
    return _refine(steady, probes if hertz is None else np.union1d(probes, _thin(hertz)))


def _thin(hertz: np.ndarray) -> np.ndarray:
    return np.unique(np.quantile(hertz, np.linspace(0, 1, _PROBES), method="nearest"))


def _settle(quiet: Model, cycle: Cycle) -> SteadyLoop:
    """Run the loop twice as long again, until its spectrum stays put."""
    loop = close_quiet_loop(quiet, cycle)
    coarse = cycle.coarse
    repeats = math.ceil(cycle.memory / coarse.end[-1])
    _check_affordable(cycle, repeats)
    lowest = min(1e-5 * cycle.highest, 1 / cycle.memory)
    probes = np.geomspace(lowest, 0.3 * cycle.highest, _SETTLING_PROBES)
    state = settling.start_silent(loop)
    done = 0
    last = None
    drift = math.inf
    while True:
        state = settling.settle(loop, state, coarse, repeats - done)
        done = repeats
        linear = _linearise(loop, state, cycle)
        transfer = linear.solve(2 * math.pi * probes)
        now = np.array([np.abs(transfer.response), np.sqrt(transfer.noise[:-1].sum(axis=0))])
        _check_responds(now[0])
        earlier_drift = drift
        if last is not None:
            drift = float(np.max(np.abs(now - last).T / now.max(axis=1)))
        goes_on = drift < earlier_drift / 2 and _is_affordable(cycle, 4 * done)
        spent = 2 * done * count_steps(coarse) > _PATIENT_STEPS and not goes_on
        if drift < SETTLED or (spent and drift < _NEARLY_SETTLED):
            return SteadyLoop(quiet, loop, Plan(cycle, done, drift), linear)
        if spent and last is not None:
            raise NoSteadyState(
                f"This loop has not settled after {done * coarse.end[-1]:.3g} s, so it has no "
                "spectrum. A filter whose beliefs have too little noise keeps narrowing, and an "
                "unstable loop keeps oscillating."
            )
        last = now
        repeats = 2 * done


def _is_affordable(cycle: Cycle, repeats: int) -> bool:
    return repeats * count_steps(cycle.coarse) <= _AFFORDABLE_STEPS


def _check_affordable(cycle: Cycle, repeats: int) -> None:
    # It runs twice as long to show that it has settled, and then on steps of half the length.
    if not _is_affordable(cycle, 4 * repeats):
        raise NoSteadyState(
            f"This loop settles in about {cycle.memory:.3g} s, but needs steps of "
            f"{cycle.coarse.dt.max():.3g} s. A checked spectrum would take "
            f"{4 * repeats * count_steps(cycle.coarse):.2g} of them, which is too long. Raise "
            "sensor.pump_rate, or lower the fastest rate: the Larmor frequency, the filter's "
            "bandwidth or the sample rate."
        )


def _check_responds(gain: np.ndarray) -> None:
    if not gain.any():
        raise NoSteadyState(
            "The estimate of this loop does not respond to the field, so it has no sensitivity."
        )


def _refine(steady: SteadyLoop, probes: np.ndarray) -> SteadyLoop:
    """Halve the steps until that no longer moves the spectrum, or costs too much."""

    @functools.cache
    def solve(factor: int) -> SteadyLoop:
        if factor == 1:
            return steady
        return _run_plan(steady.quiet, steady.plan._replace(cycle=steady.plan.cycle.refine(factor)))

    def compare(coarse: SteadyLoop, fine: SteadyLoop) -> Discrepancy | None:
        change = _relative_change(coarse, fine, probes)
        return None if change < RESOLVED else Discrepancy("the spectrum", change)

    factor, discrepancy = refine_step(_affordable_factors(steady.plan), solve, compare)
    if discrepancy is None:
        return solve(factor)
    finest = solve(2 * factor)
    return dataclasses.replace(finest, plan=finest.plan._replace(step_error=discrepancy.size))


def _affordable_factors(plan: Plan) -> list[int]:
    """Each is held against twice itself."""
    factors = [1]
    while len(factors) < _MOST_HALVINGS:
        cycle = plan.cycle.refine(2 * factors[-1])
        too_long = not _is_affordable(cycle, 2 * plan.repeats)
        if too_long or count_steps(cycle.fine) > MOST_STEPS_IN_A_PERIOD:
            break
        factors.append(2 * factors[-1])
    return factors


def _relative_change(old: SteadyLoop, new: SteadyLoop, hertz: np.ndarray) -> float:
    """The largest in the response and in the sensitivity."""
    before, after = (loop.solve(hertz) for loop in (old, new))
    ratios = (before.response / after.response, old.sensitivity(before) / new.sensitivity(after))
    # At a null of the response both are left to rounding.
    responds = np.abs(after.response) > 1e-9 * np.abs(after.response).max()
    return float(np.nan_to_num(np.abs(np.array(ratios) - 1), nan=np.inf)[:, responds].max())
