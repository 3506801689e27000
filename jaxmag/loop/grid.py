"""The time grid: which steps are taken, and which times are saved."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import take_current_trace
from jaxtyping import Array, Bool, Float, Int

from ..base.messages import shown
from ..base.settings import is_traced, modified
from ..physics.sensor import Sensor
from .averages import Reference, Window, later_half, weigh_stretches
from .closed_loop import close_loop
from .parts import Run
from .rates import Rates, rates
from .step import Stretch, stage_count

if TYPE_CHECKING:
    from .experiment import Experiment

MOST_STEPS = 10**9
MOST_CYCLES = 10**5
MOST_DELAYED_SAMPLES = 10**4
_STEPS_IN_A_STRETCH = 512
_STEEPEST_START = 1e20
_GRADING = 0.35  # after pumping, a step is at most this fraction of the time since
_TIMING = (
    "sensor.repump_period",
    "sensor.dead_time",
    "run.duration",
    "run.points",
    "run.spacing",
    "run.first_time",
    "run.dt",
)
_AUTOMATIC_PERIOD = 0.2  # in default steps; sampling this fast adds under 0.5 % to the error


class Grid(eqx.Module):
    """A run's steps, from `time_grid`. `times` are the saved times; `dt` is the step.

    Steps are shorter just after pumping. Unless `run.dt` is set, they grow as the spin decays.
    """

    times: Float[Array, " time"]
    dt: float
    stretches: Stretch
    saved: Bool[Array, " stretches"]
    saved_rows: Int[Array, " time"]
    period: float | None = eqx.field(static=True)
    bounds: tuple[int, int] = eqx.field(static=True)
    timing: tuple[float | str | None, ...] = eqx.field(static=True)  # the settings that shaped it


@contextlib.contextmanager
def known_numbers(experiment: "Experiment") -> Iterator["Experiment"]:
    """The experiment's numbers, and a context that computes at once inside a transformation."""
    if is_traced(experiment):  # under `grad` alone the values are still there
        experiment = jax.tree.map(
            lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, experiment
        )
    if is_traced(experiment):
        raise ValueError(
            "The step is chosen from the experiment's numbers, which are traced here. Call "
            "time_grid(experiment) outside jit and vmap, and pass its result as `grid`."
        )
    with take_current_trace():
        yield experiment


def gaussian_twin(experiment: "Experiment") -> "Experiment":
    """The experiment without the exact model, whose tables may take hundreds of megabytes."""
    return modified(experiment, {"run": modified(experiment.run, {"atoms": "gaussian"})})


def loop_rates(experiment: "Experiment") -> Rates:
    """The rates of an experiment whose numbers are known, even inside a JAX transformation."""
    with known_numbers(experiment) as known:
        run = modified(known.run, {"precision": "double", "atoms": "gaussian"})
        loop = close_loop(modified(known, {"run": run}), known.readout.sample_period)
        return rates(loop, run.duration, known.run.atoms == "exact")


def _needs_samples(experiment: "Experiment") -> bool:
    return experiment.readout.latency > 0 or experiment.run.record


def sample_period(experiment: "Experiment") -> float | None:
    """The readout's period. A latency or a record needs samples, so they get fast ones."""
    readout = experiment.readout
    period = readout.sample_period
    if period is None and _needs_samples(experiment):
        fast = _AUTOMATIC_PERIOD * loop_rates(experiment).dt
        decade = 10.0 ** math.floor(math.log10(fast))
        period = float(f"{max(n for n in (1, 2, 2.5, 5) if n * decade <= fast * 1.001) * decade:g}")
    if period is not None and readout.latency > MOST_DELAYED_SAMPLES * period:
        raise ValueError(
            f"readout.latency = {readout.latency:g} is not allowed: it must be at most "
            f"{MOST_DELAYED_SAMPLES:,} sample periods of {period:g} s."
        )
    return period


def last_time(experiment: "Experiment") -> float:
    """The end of the run, which for a sampled readout is that of its last whole sample."""
    duration, period = experiment.run.duration, sample_period(experiment)
    return duration if period is None else max(_whole_samples(duration, period), 1) * period


def _whole_samples(duration: float, period: float) -> int:
    return math.floor(duration / period * (1 + 1e-9))


def saved_times(run: Run) -> np.ndarray:
    if run.spacing == "linear" or run.points == 1:
        return np.linspace(0, run.duration, run.points + 1)[1:]
    return np.geomspace(run.first_time or run.duration / 1e4, run.duration, run.points)


def whole_steps(span: np.ndarray | float, dt: np.ndarray | float) -> np.ndarray:
    """The fewest steps of at most `dt`; rounding in the ratio must not add one."""
    return np.maximum(np.ceil(np.divide(span, dt) * (1 - 1e-9)), 1).astype(np.int64)


def build_grid(experiment: "Experiment", scales: Rates, window: Window | None = None) -> Grid:
    """The steps that these rates call for.

    The time averages are over `window`, whose ends the steps respect, or else the later half.
    """
    run, period = experiment.run, sample_period(experiment)
    dt = run.dt or scales.dt
    if not run.duration <= MOST_STEPS * min(dt, period or dt):
        raise ValueError(
            f"run.duration = {run.duration:g} s at a step of {min(dt, period or dt):.3g} s is over "
            f"the limit of {MOST_STEPS:.0e} steps a trajectory. Shorten it, or lower the rates."
        )
    if not scales.initial * dt < _STEEPEST_START:
        raise ValueError(
            f"The loop's first transient is over the limit of {_STEEPEST_START:.0e} times faster "
            "than its step. Lower field.initial_std or sensor.measurement_strength."
        )
    times = saved_times(run)
    pumps, darks = _all_cycles(experiment)
    if period is None:
        fineness = _GRADING * min(1.0, dt / scales.dt)
        if run.dt is not None:
            scales = scales._replace(steps=np.full_like(scales.steps, dt))
        # A window may cut through a step that is short beside it.
        coarse = scales.steps.max() > run.duration / _STEPS_IN_A_STRETCH
        marks = window or (later_half(run.duration) if coarse else ())
        stretches, saved = _continuous(times, pumps, darks, scales, fineness, marks)
    else:
        if run.duration < period * (1 - 1e-9):
            raise ValueError(
                f"readout.sample_period = {period:g} is not allowed: it must be at most "
                f"run.duration = {run.duration:g}."
            )
        times, stretches, saved = _sampled(times, pumps, darks, dt, period)
    dt, timing = min(float(stretches.dt.max()), dt), tuple(experiment[name] for name in _TIMING)
    grid = Grid(times, dt, stretches, saved, np.flatnonzero(saved), period, (0, 0), timing)  # pyright: ignore[reportArgumentType]
    return weigh_grid(refine_grid(grid, 1), window or later_half(float(times[-1])))


def refine_grid(grid: Grid, factor: int) -> Grid:
    """Each step cut into `factor` equal ones, and the stages numbered."""
    old = grid.stretches
    stages = old.samples * stage_count(old.steps * factor)
    new = old._replace(
        dt=old.dt / factor, steps=old.steps * factor, counter=np.cumsum(stages) - stages
    )
    bounds = (int(new.steps.max()), int(new.samples.max()))
    return modified(grid, {"dt": grid.dt / factor, "stretches": new, "bounds": bounds})


def weigh_grid(grid: Grid, window: Window, reference: Reference | None = None) -> Grid:
    """The grid whose time averages are over this window, relative to `reference`."""
    old = grid.stretches
    weight = weigh_stretches(
        old.start, old.start + old.samples * old.steps * old.dt, window, reference
    )
    return modified(grid, {"stretches": old._replace(weight=weight)})


def count_steps(grid: Grid) -> np.ndarray:
    """The steps from the start to the end of each stretch."""
    return np.cumsum(grid.stretches.steps * grid.stretches.samples)


def check_grid_fits(grid: Grid, experiment: "Experiment") -> None:
    """Refuse a grid that would silently put its own timing in place of the experiment's."""
    if not isinstance(grid, Grid):
        raise ValueError(f"grid = {shown(grid)} is not allowed: it must come from time_grid.")
    pairs = {name: (experiment[name], old) for name, old in zip(_TIMING, grid.timing, strict=True)}
    if experiment.run.dt is None:  # any step serves
        del pairs["run.dt"]
    period = experiment.readout.sample_period
    if period is not None or not _needs_samples(experiment):
        pairs["readout.sample_period"] = (period, grid.period)
    elif grid.period is None:
        raise ValueError(
            "readout.latency and run.record need samples, but the grid was made for a continuous "
            "readout. Call time_grid on this experiment."
        )
    for name, (new, old) in pairs.items():
        if new != old:
            raise ValueError(
                f"{name} = {shown(new)}, but the grid was made for {shown(old)}. Call time_grid "
                "on this experiment."
            )


def every_sample(grid: Grid) -> Grid:
    """The same steps of a sampled readout, with every sample saved."""
    assert grid.period is not None
    samples, stages = grid.stretches.samples, stage_count(grid.stretches.steps[0])
    each, index = (
        jax.tree.map(lambda column: np.repeat(column, samples), grid.stretches),
        np.arange(samples.sum()),
    )
    opens = np.isin(index, np.cumsum(samples) - samples)
    stretches = each._replace(
        start=index * grid.period,
        samples=np.ones_like(index),
        counter=index * stages,
        pump=each.pump & opens,
    )
    times, bounds = (index + 1) * grid.period, (grid.bounds[0], 1)
    changes = {"times": times, "stretches": stretches, "saved": index >= 0, "saved_rows": index}
    return modified(grid, changes | {"bounds": bounds})


def sample_events(
    sensor: Sensor, period: float, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether these samples start with a pumping, and whether the probe is on in them."""
    if sensor.repump_period is None:
        return np.zeros(index.shape, bool), np.ones(index.shape, bool)
    first, last = (int(i * period / sensor.repump_period) for i in (index[0], index[-1] + 1))
    pumps, darks = _on_samples(*_cycles(sensor, max(first - 1, 0), last + 2), period)
    probing = index < darks[np.searchsorted(pumps, index, side="right") - 1]
    return np.isin(index, pumps) & (index > 0), probing


def _on_samples(
    pumps: np.ndarray, darks: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    pumps, darks = np.rint(pumps / period), np.rint(darks / period)
    if np.any(darks <= pumps):
        raise ValueError(
            f"readout.sample_period = {period:g} is not allowed: it must be shorter than the "
            "probed part of a cycle, sensor.repump_period − sensor.dead_time."
        )
    return pumps, darks


def _cycles(sensor: Sensor, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """When each of these cycles is pumped, and when its probe goes off."""
    edges = np.arange(first, stop + 1) * np.asarray(sensor.repump_period)
    return edges[:-1], edges[1:] - float(sensor.dead_time)


def _all_cycles(experiment: "Experiment") -> tuple[np.ndarray, np.ndarray]:
    period, duration = experiment.sensor.repump_period, experiment.run.duration
    if period is None:
        return np.zeros(1), np.full(1, np.inf)
    if duration > MOST_CYCLES * period:
        raise ValueError(
            f"sensor.repump_period = {period:g} is not allowed: run.duration = {duration:g} s "
            f"may hold at most {MOST_CYCLES:,} cycles."
        )
    return _cycles(experiment.sensor, 0, int(whole_steps(duration, period)))


def _snapped(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Values that differ from a target by rounding alone become that target."""
    nearest = targets[np.minimum(np.searchsorted(targets, values * (1 - 1e-12)), len(targets) - 1)]
    return np.where(np.isclose(nearest, values, rtol=1e-12, atol=0), nearest, values)


def _edges(end: float, longest: float, *events: np.ndarray) -> np.ndarray:
    """The events up to the end, with long gaps cut up so that a run can report and be stopped."""
    edges = np.unique(np.concatenate([[0], *events]))
    edges = edges[edges <= end]
    parts = np.concatenate([[0], np.cumsum(whole_steps(np.diff(edges), longest))])
    return np.interp(np.arange(parts[-1] + 1), parts, edges)


def _continuous(
    times: np.ndarray,
    pumps: np.ndarray,
    darks: np.ndarray,
    scales: Rates,
    fineness: float,
    marks: Sequence[float],
) -> tuple[Stretch, np.ndarray]:
    dt, first = scales.dt, 1 / scales.initial
    pumps, darks = _snapped(pumps, times), _snapped(darks, times)
    ages = first * 2.0 ** np.arange(max(0, math.ceil(math.log2(2 * dt / (fineness * first)))))
    graded = (pumps[:, None] + ages[ages < darks[0]]).ravel()
    marked = _snapped(np.asarray(marks, float), times)
    edges = _edges(times[-1], _STEPS_IN_A_STRETCH * dt, times, pumps, darks, graded, marked)
    start, span = edges[:-1], np.diff(edges)
    cycle = np.searchsorted(pumps, start, side="right") - 1
    age = start - pumps[cycle]
    longest = np.minimum(scales.between(age, age + span), fineness * np.maximum(age, first))
    steps = whole_steps(span, longest)
    pump, probing = np.isin(start, pumps[1:]), start < darks[cycle]
    stretches = Stretch(start, span / steps, steps, np.ones_like(steps), None, pump, probing)
    return stretches, np.isin(edges[1:], times)


def _sampled(
    times: np.ndarray, pumps: np.ndarray, darks: np.ndarray, dt: float, period: float
) -> tuple[np.ndarray, Stretch, np.ndarray]:
    """Every event moves to the nearest sample time, and the run ends at its last whole sample."""
    last = _whole_samples(times[-1], period)
    saves = np.unique(np.clip(np.rint(times / period), 1, last))
    pumps, darks = _on_samples(pumps, darks, period)
    steps = int(whole_steps(period, dt))
    edges = np.rint(_edges(last, max(_STEPS_IN_A_STRETCH // steps, 1), saves, pumps, darks))
    start, samples = edges[:-1], np.diff(edges).astype(np.int64)
    probing = start < darks[np.searchsorted(pumps, start, side="right") - 1]
    each = np.ones_like(samples)
    pump = np.isin(start, pumps[1:])
    stretches = Stretch(
        start * period, each * period / steps, each * steps, samples, None, pump, probing
    )
    return saves * period, stretches, np.isin(edges[1:], saves)
