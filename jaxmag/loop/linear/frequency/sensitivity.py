"""A loop in its periodic state, on steps that are checked, with its response and noise budget."""

import dataclasses
import functools
import math

import jax
import numpy as np

from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.core.numerics.arrays import array_module
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.fixed_point import LONGEST_HORIZON
from jaxmag.loop.linear.observability import explain_unseen, unseen_components
from jaxmag.loop.noise import white_source
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.clocks import NoSteadyState
from jaxmag.loop.timing.grid import Grid, count_steps
from jaxmag.loop.timing.refinement import Discrepancy, refine_step
from jaxmag.model.axes import GRADIENTS
from jaxmag.model.fields.hooks import white_noises
from jaxmag.model.model import Model

from . import known, margins, settling
from .jacobians import sources_of
from .steady import (
    MOST_STEPS_IN_A_PERIOD,
    Cycle,
    check_periodic,
    check_steady,
    close_quiet_loop,
    plan_cycle,
    settling_time,
    without_signal,
)
from .transfer import LEAST_TURN, PeriodicLoop, Transfer

# How far a spectrum may move when the step is halved. Even a first-order error is then under 1 %.
RESOLVED = 4e-3
_MOST_HALVINGS = 5
_PER_DECADE = 50  # frequencies by default
_PROBES = 64  # frequencies at which two steps are compared
_NULL = 1e-9  # of the largest response; below it, a comparison is left to rounding
_FLAT = 0.01  # of the response: how near the survey's lowest frequency comes to that at 0
_ROUNDING = 1e-9  # relative: frequencies this close are the same
_NARROW = 8  # a pole's frequency over its half-width, from which on it gets more frequencies
_LINE_OFFSETS = np.sinh(np.arange(-48, 49) / 4)  # in half-widths: even near the line, then wider
# A spectrum is shown up to so many times its bandwidth, and from about this share of that.
_SHOWN_BANDWIDTHS = 30
_SHOWN_RANGE = 3e-6


def noise_budget(quiet: Model, transfer: Transfer) -> dict[str, Batched]:
    """Each source's one-sided density (T²/Hz for a field), as the input that looks the same."""
    truth = quiet.truth
    noise = dict(zip(sources_of(quiet.axes), transfer.noise, strict=True))
    ports = {port: noise.pop(white_source(port)) for port in quiet.axes.ports}
    for axis, density in white_noises(truth.field).items():
        noise["field"] = noise["field"] + density * ports[axis]
    noise["coil"] = truth.coil.noise * sum(ports[axis] for axis in quiet.all_coils)
    per_unit = array_module((quiet, transfer)).array(list(quiet.rate_per_unit.values()))
    gain = abs(per_unit[:, None] * transfer.response) ** 2
    return {name: 2 * density / gain for name, density in noise.items()}


def field_sensitivity(quiet: Model, transfer: Transfer) -> Batched:
    """In T/√Hz."""
    return sum(noise_budget(quiet, transfer).values()) ** 0.5


def rejection(quiet: Model, transfer: Transfer) -> Batched:
    """The uniform field over the difference across the cells that moves an estimate as much.

    It is NaN for a component that is no gradient.
    """
    xp = array_module((quiet, transfer))
    axes = quiet.axes
    rows = []
    for name, response, crosstalk in zip(axes.components, *transfer[:2], strict=True):
        if name not in GRADIENTS:
            rows.append(xp.full(response.shape, np.nan))
            continue
        field, place = GRADIENTS[name]
        baseline = xp.ptp(xp.array([cell.position.get(place, 0.0) for cell in quiet.truth.cells]))
        rows.append(abs(response) / (baseline * abs(crosstalk[axes.ports.index(field)])))
    return xp.stack(rows)


def relative_change(quiet: Model, old: Transfer, new: Transfer) -> Scalar:
    """The largest in the response and in the sensitivity."""
    xp = array_module((old, new))
    sensitivities = field_sensitivity(quiet, old) / field_sensitivity(quiet, new)
    changes = xp.maximum(abs(old.response / new.response - 1), abs(sensitivities - 1))
    is_null = abs(new.response) < _NULL * abs(new.response).max()
    return xp.where(is_null, 0.0, xp.nan_to_num(changes, nan=np.inf)).max()


@dataclasses.dataclass(frozen=True)
class SteadyLoop:
    """A model without its signal, linearised in its steady or periodic state.

    `step_error` is the spectrum's relative change in the last halving of the step, if the steps
    could not be made short enough.
    """

    quiet: Model
    loop: Loop
    cycle: Cycle
    state: Trajectory
    linear: PeriodicLoop
    step_error: float = 0.0

    @property
    def highest(self) -> float:
        return self.cycle.highest

    def solve(self, hertz: np.ndarray) -> Transfer:
        return self.linear.solve(2 * math.pi * hertz)

    @np.errstate(all="ignore")
    def noise_budget(self, transfer: Transfer) -> dict[str, np.ndarray]:
        """Of the sources that this loop has."""
        budget = noise_budget(self.quiet, transfer)
        return {
            name: self._unless_unseen(density)
            for name, density in budget.items()
            if np.any(density[self.is_seen] > 0)
        }

    @np.errstate(all="ignore")
    def sensitivity(self, transfer: Transfer) -> np.ndarray:
        return self._unless_unseen(field_sensitivity(self.quiet, transfer))

    @functools.cached_property
    def is_seen(self) -> np.ndarray:
        return ~np.isin(self.loop.axes.components, unseen_components(self.quiet))

    def _unless_unseen(self, noise: np.ndarray) -> np.ndarray:
        """Without a response, a noise over the response is rounding over rounding."""
        return np.where(self.is_seen[:, None], noise, np.inf)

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
        top = self.highest * (3 if self.cycle.sample_period is None else 1.9)
        hertz = self.frequencies(self._lowest_surveyed(top), top)
        return hertz, self.solve(hertz)

    def _lowest_surveyed(self, top: float) -> float:
        """Well below the atoms' line, and decades lower still if the filter is slower than they."""
        usual = min(top * 1e-7, 0.1, 0.05 / settling_time(self.quiet, self.cycle))
        decades = math.floor(math.log10(usual * self.cycle.span / LEAST_TURN))
        hertz = usual * 0.1 ** np.arange(max(decades, 1))
        response = self.solve(hertz).response
        is_flat = np.abs(response - response[:, -1:]) <= _FLAT * max(np.abs(response).max(), 1)
        return hertz[np.argmax(is_flat.all(axis=0))]

    @property
    def bandwidths(self) -> np.ndarray:
        hertz, transfer = self.survey
        widths = [margins.three_db_bandwidth(hertz, response) for response in transfer.response]
        return np.where(self.is_seen, widths, np.nan)

    @property
    def shown(self) -> np.ndarray:
        """Which of the survey's frequencies a spectrum has by default."""
        hertz, transfer = self.survey
        peaks = hertz[np.argmax(np.abs(transfer.response), axis=1)]
        knee = np.maximum(np.nan_to_num(self.bandwidths, nan=self.highest), peaks)[
            self.is_seen
        ].max()
        edge = min(_SHOWN_BANDWIDTHS * knee, self.highest)
        lowest = 10.0 ** math.floor(math.log10(edge * _SHOWN_RANGE))
        return (hertz >= lowest * (1 - _ROUNDING)) & (hertz <= edge)


def _any_unseen(quiet: Model) -> str:
    return "".join(f" {note}" for note in explain_unseen(quiet))


def _linearise(quiet: Model, loop: Loop, cycle: Cycle, settled: settling.Settled) -> SteadyLoop:
    moves = known.linearise_period(loop, settled.state, cycle)
    if settled.state.lost or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(moves)):
        raise NoSteadyState(
            "Even without noise or signal this loop does not hold lock, so it has no steady state. "
            "See what `jaxmag run` reports."
        )
    if not settled.converged:
        raise NoSteadyState(
            "This loop has not settled, so it has no spectrum. Even without noise or signal, it "
            "keeps drifting or oscillating. See what `jaxmag run` reports." + _any_unseen(quiet)
        )
    return SteadyLoop(quiet, loop, cycle, settled.state, PeriodicLoop(moves, cycle.span, loop.axes))


def steady_loop_on(quiet: Model, cycle: Cycle) -> SteadyLoop:
    """On given steps, such as those of a neighbouring loop, so that it varies smoothly."""
    loop = close_quiet_loop(quiet, cycle)
    return _linearise(quiet, loop, cycle, known.settle_from_start(loop, cycle))


@np.errstate(all="ignore")
def find_steady_loop(
    model: Model, hertz: np.ndarray | None = None, grid: Grid | None = None
) -> SteadyLoop:
    """The settled loop, on steps that resolve it at these frequencies or at the default ones."""
    check_steady(model)
    quiet = without_signal(model)
    cycle = plan_cycle(quiet, 0.0 if hertz is None else 2 * math.pi * hertz.max(), grid)
    check_periodic(quiet, cycle)
    _check_precision(quiet, cycle)
    steady = steady_loop_on(quiet, cycle)
    if not steady.linear.is_stable():  # no step would give it a spectrum
        return steady
    _check_responds(quiet, steady.survey[1].response[steady.is_seen])
    probes = _thin(steady.survey[0][steady.shown])
    return _refine(steady, probes if hertz is None else np.union1d(probes, _thin(hertz)))


def _thin(hertz: np.ndarray) -> np.ndarray:
    return np.unique(np.quantile(hertz, np.linspace(0, 1, _PROBES), method="nearest"))


def _check_precision(quiet: Model, cycle: Cycle) -> None:
    time = settling_time(quiet, cycle)
    if time > LONGEST_HORIZON * cycle.span:
        raise NoSteadyState(
            f"This loop settles in about {time:.3g} s, but its period is {cycle.span:.3g} s. That "
            "is too long for double precision, in which one period would hardly change it. Raise "
            "sensor.pump_rate, or lower the fastest rate: the Larmor frequency, the filter's "
            "bandwidth or the sample rate."
        )


def _check_responds(quiet: Model, response: np.ndarray) -> None:
    if not response.any():
        raise NoSteadyState(
            "The estimate of this loop does not respond to the field, so it has no sensitivity."
            + _any_unseen(quiet)
        )


def _refine(steady: SteadyLoop, probes: np.ndarray) -> SteadyLoop:
    """Halve the steps until that no longer moves the spectrum, or costs too much."""

    @functools.cache
    def solve(factor: int) -> SteadyLoop:
        if factor == 1:
            return steady
        cycle = steady.cycle.refine(factor)
        settled = known.settle_nearby(steady.loop, solve(factor // 2).state, cycle)
        return _linearise(steady.quiet, steady.loop, cycle, settled)

    def compare(coarse: SteadyLoop, fine: SteadyLoop) -> Discrepancy | None:
        change = float(relative_change(steady.quiet, coarse.solve(probes), fine.solve(probes)))
        return None if change < RESOLVED else Discrepancy("the spectrum", change)

    factor, discrepancy = refine_step(_affordable_factors(steady.cycle), solve, compare)
    if discrepancy is None:
        return solve(factor)
    return dataclasses.replace(solve(2 * factor), step_error=discrepancy.size)


def _affordable_factors(cycle: Cycle) -> list[int]:
    """Each is held against twice itself."""
    most = MOST_STEPS_IN_A_PERIOD / count_steps(cycle.fine)[-1]
    return [2**halvings for halvings in range(_MOST_HALVINGS) if 2**halvings <= max(most, 1)]
