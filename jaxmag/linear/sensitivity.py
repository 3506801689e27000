"""A loop run until it settles, with its response and its noise budget."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..config.sections import Sections
from ..loop.closed_loop import Loop
from ..loop.state import Trajectory
from . import jacobians
from .jacobians import SOURCES
from .steady import (
    LONGEST_TURN,
    Cycle,
    NoSteadyState,
    check_steady,
    close_quiet_loop,
    plan_cycle,
    quieten,
)
from .transfer import PeriodicLoop, Transfer

_SETTLED, _NEARLY_SETTLED, _MOST_SETTLING_STEPS = 1e-3, 0.05, 2**21
_PER_DECADE = 50


class Plan(NamedTuple):
    """The loop has settled after so many `repeats` of the cycle, up to the relative `drift`."""

    cycle: Cycle
    repeats: int
    drift: float


class SteadyLoop(NamedTuple):
    """An experiment without its signal, linearised in its steady or periodic state."""

    quiet: Sections
    plan: Plan
    linear: PeriodicLoop

    @property
    def highest(self) -> float:
        """The frequency (Hz) up to which its steps, or its samples, tell the spectrum."""
        cycle = self.plan.cycle
        resolved = LONGEST_TURN / (2 * math.pi * cycle.fine.dt.max())
        return resolved if cycle.sample_period is None else 0.5 / cycle.sample_period

    def solve(self, hertz: np.ndarray) -> Transfer:
        return self.linear.solve(2 * math.pi * hertz)

    @np.errstate(all="ignore")
    def find_budget(self, transfer: Transfer) -> dict[str, np.ndarray]:
        """Each source's one-sided density (T²/Hz), as the field that would look the same."""
        noise = dict(zip(SOURCES, transfer.noise, strict=True))
        port = noise.pop("white")
        noise["field"] = noise["field"] + float(self.quiet.field.white_noise) * port
        noise["coil"] = float(self.quiet.coil.noise) * port
        gain = np.abs(float(self.quiet.sensor.gyromagnetic_ratio) * transfer.response) ** 2
        return {name: 2 * density / gain for name, density in noise.items() if np.any(density)}

    def list_frequencies(self, low: float, high: float) -> np.ndarray:
        """Evenly spaced in the logarithm, with more around each narrow resonance (Hz)."""
        first, last = (_PER_DECADE * math.log10(end) for end in (low, high))
        parts = [
            10 ** (np.arange(math.ceil(first - 1e-9), math.floor(last + 1e-9) + 1) / _PER_DECADE)
        ]
        for pole in self.linear.list_poles() / (2 * math.pi):
            if pole.imag > -8 * pole.real > 0:
                offsets = -pole.real * np.sinh(np.arange(-48, 49) / 4)
                parts.append(pole.imag + offsets[np.abs(offsets) < pole.imag / 4])
        hertz = np.sort(np.concatenate(parts))
        hertz = hertz[np.diff(hertz, prepend=0) > 1e-9 * hertz]
        return hertz[(hertz >= low * (1 - 1e-9)) & (hertz <= high * (1 + 1e-9))]

    def survey(self) -> tuple[np.ndarray, Transfer]:
        """From far below the loop's slowest motion to a little beyond what is resolved."""
        top = self.highest * (3 if self.plan.cycle.sample_period is None else 1.9)
        hertz = self.list_frequencies(min(top * 1e-7, 0.1), top)
        return hertz, self.solve(hertz)


def _linearise(loop: Loop, state: Trajectory, cycle: Cycle) -> PeriodicLoop:
    # The filter's gains differ a little between the two steps, so it gets time to adapt.
    steps = int(np.sum(cycle.fine.steps * cycle.fine.samples))
    state = jacobians.settle(loop, state, cycle.fine, max(1024 // steps, 1))
    moves = jacobians.record_period(loop, state, cycle)
    if state.lost or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(moves)):
        raise NoSteadyState(
            "Even without noise or signal this loop does not hold lock, so it has no steady state. "
            "See what `jaxmag run` reports."
        )
    return PeriodicLoop(moves, cycle.span)


def follow_plan(experiment: Sections, plan: Plan) -> SteadyLoop:
    """The steady loop on the steps of a neighbouring one, so that it varies smoothly."""
    loop = close_quiet_loop(quiet := quieten(experiment), plan.cycle)
    state = jacobians.settle(loop, jacobians.begin(loop), plan.cycle.coarse, plan.repeats)
    return SteadyLoop(quiet, plan, _linearise(loop, state, plan.cycle))


@np.errstate(all="ignore")
def find_steady_loop(experiment: Sections, highest: float = 0.0) -> SteadyLoop:
    """It runs twice as long again until its spectrum stays put. `highest` (Hz) must be resolved."""
    check_steady(experiment)
    cycle = plan_cycle(quiet := quieten(experiment), 2 * math.pi * highest)
    loop, coarse = close_quiet_loop(quiet, cycle), cycle.coarse
    state, done, last = jacobians.begin(loop), 0, None
    repeats = math.ceil(cycle.memory / coarse.end[-1])
    while True:
        state, done = jacobians.settle(loop, state, coarse, repeats - done), repeats
        steady = SteadyLoop(quiet, Plan(cycle, done, math.inf), _linearise(loop, state, cycle))
        transfer = steady.solve(steady.highest * np.geomspace(1e-5, 0.3, 16))
        now = np.array([np.abs(transfer.response), np.sqrt(transfer.noise[:-1].sum(axis=0))])
        drift = math.inf if last is None else float(np.max(np.abs(now - last).T / now.max(axis=1)))
        spent = 2 * done * np.sum(coarse.steps * coarse.samples) > _MOST_SETTLING_STEPS
        if drift < _SETTLED or (spent and drift < _NEARLY_SETTLED):
            return steady._replace(plan=Plan(cycle, done, drift))
        if spent and last is not None:
            raise NoSteadyState(
                f"This loop has not settled after {done * coarse.end[-1]:.3g} s, so it has no "
                "spectrum. A filter whose beliefs have too little noise keeps narrowing, and an "
                "unstable loop keeps oscillating."
            )
        last, repeats = now, 2 * done


def list_warnings(steady: SteadyLoop) -> list[str]:
    notes = []
    if not steady.linear.is_stable():
        notes.append(
            "The loop is unstable: a disturbance grows at "
            f"{np.real(steady.linear.list_poles()).max():.3g} /s, so it never shows this spectrum. "
            "Lower its bandwidth, its gain or its delays."
        )
    if steady.plan.drift >= _SETTLED:
        notes.append(
            f"The loop had not quite settled: its spectrum still changed by "
            f"{100 * steady.plan.drift:.2g} % when it ran twice as long."
        )
    return notes
