"""The time grid: which steps are taken, and which times are saved."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmag.core.messages import quote
from jaxmag.core.settings import copy_with
from jaxmag.loop.averages import Reference, Window, later_half, weigh_segments
from jaxmag.model.fields.hooks import independent_blocks, is_fading
from jaxmag.model.model import Model
from jaxmag.model.settings.sections import Run

from .rates import Rates, loop_rates
from .schedule import ProbeSchedule, probe_schedule
from .segments import (
    RATIO_ROUNDING,
    STEPS_IN_A_SEGMENT,
    continuous_segments,
    count_whole_samples,
    count_whole_steps,
    sampled_segments,
)
from .stages import Segment, count_stages

SEGMENTS_IN_A_CALL = 256  # to XLA, so that one compilation serves any grid
# Beyond these, a setting is refused rather than left to exhaust the time or the memory.
MOST_STEPS = 10**9
MOST_CYCLES = 10**5
MOST_DELAYED_SAMPLES = 10**4

_FEWEST_STEPS = 24  # with fewer, the time average of a steep curve is off by 1 %
_STEEPEST_START = 1e20  # a step over the first transient: each factor of 2 in it takes a segment
_GRADING = 0.35  # after pumping, a step is at most this fraction of the time since
_AUTOMATIC_PERIOD = 0.2  # in default steps; sampling this fast adds under 0.5 % to the error
_LOGARITHMIC_RANGE = 1e4  # by default, logarithmic times start at the duration over this


class Grid(eqx.Module):
    """A run's steps, from `time_grid`.

    Steps are shorter just after a pumping. Unless `run.dt` is set, they grow as the spin decays.
    Only the two attributes below are public.

    Attributes:
        times: The saved times (s).
        dt: The step (s) where the loop is at its fastest.

    Examples:
        >>> print(jm.time_grid(jm.preset("ou").replace({"run.points": 4})).times)
        [0.0025 0.005  0.0075 0.01  ]
    """

    times: Float[Array, " time"]
    dt: float
    segments: Segment
    saved: Bool[Array, " segments"]
    saved_rows: Int[Array, " time"]
    period: float | None = eqx.field(static=True)
    bounds: tuple[int, int] = eqx.field(static=True)
    timing: tuple[float | str | None, ...] = eqx.field(static=True)  # the settings that shaped it

    @property
    def rows(self) -> tuple[Segment, Bool[Array, " segments"]]:
        """What a scan runs over: the segments, and whether each one's end is saved."""
        return self.segments, self.saved


def _timing(model: Model) -> dict[str, float | str | None]:
    """The settings that a grid has built in, apart from the sample period."""
    return {
        "sensor.repump_period": model.truth.sensor.repump_period,
        "sensor.dead_time": model.truth.sensor.dead_time,
        "run.duration": model.run.duration,
        "run.points": model.run.points,
        "run.spacing": model.run.spacing,
        "run.first_time": model.run.first_time,
        "run.dt": model.run.dt,
    }


def _needs_samples(model: Model) -> bool:
    return model.readout.latency > 0 or model.run.record


def sample_period_of(model: Model) -> float | None:
    """The readout's period. A latency or a record needs samples, so they get fast ones."""
    readout = model.readout
    period = readout.sample_period
    if period is None and _needs_samples(model):
        period = _round_down(_AUTOMATIC_PERIOD * loop_rates(model).dt)
    if period is not None and readout.latency > MOST_DELAYED_SAMPLES * period:
        raise ValueError(
            f"readout.latency = {readout.latency:g} is not allowed: it must be at most "
            f"{MOST_DELAYED_SAMPLES:,} sample periods of {period:g} s."
        )
    return period


def _round_down(period: float) -> float:
    """To 1, 2, 2.5 or 5 times a power of ten. A value a hair below one of those counts as it."""
    decade = 10.0 ** math.floor(math.log10(period))
    mantissa = max(n for n in (1, 2, 2.5, 5) if n * decade <= period * 1.001)
    return float(f"{mantissa * decade:g}")


def with_sample_period(model: Model) -> Model:
    """The model with the period that a latency or a record brings written in."""
    readout = copy_with(model.readout, {"sample_period": sample_period_of(model)})
    return model.with_truth(readout=readout)


def last_time(model: Model) -> float:
    """The end of the run, which for a sampled readout is that of its last whole sample."""
    period = sample_period_of(model)
    if period is None:
        return model.run.duration
    return max(count_whole_samples(model.run.duration, period), 1) * period


def saved_times(run: Run) -> np.ndarray:
    if run.spacing == "linear" or run.points == 1:
        return np.linspace(0, run.duration, run.points + 1)[1:]
    first = run.first_time or run.duration / _LOGARITHMIC_RANGE
    return np.geomspace(first, run.duration, run.points)


def build_grid(model: Model, scales: Rates, window: Window | None = None) -> Grid:
    """The steps that these rates call for.

    The time averages are over `window`, whose ends the steps respect, or else the later half.
    """
    run = model.run
    period = sample_period_of(model)
    dt = run.dt or scales.dt
    _check_step(run.duration, dt, period, scales)
    times = saved_times(run)
    schedule = probe_schedule(model.truth.sensor, period)
    pumps, darks = _cycle_edges(schedule, run.duration)
    if period is None:
        grading = _GRADING * min(1.0, dt / scales.dt)
        rates = scales._replace(steps=_allowed_steps(run, scales))
        marks = window or _default_marks(model, rates.steps.max())
        segments, saved = continuous_segments(times, pumps, darks, rates, grading, marks)
    elif run.duration < period * (1 - RATIO_ROUNDING):
        raise ValueError(
            f"readout.sample_period = {period:g} is not allowed: it must be at most "
            f"run.duration = {run.duration:g}."
        )
    else:
        times, segments, saved = sampled_segments(times, pumps, darks, dt, period)
    middles = segments.start + segments.samples * segments.steps * segments.dt / 2
    pump, probing = schedule.mark(middles, middles[0])
    grid = Grid(
        times=times,  # pyright: ignore[reportArgumentType]
        dt=min(float(segments.dt.max()), dt),
        segments=segments._replace(pump=pump, probing=probing),
        saved=saved,  # pyright: ignore[reportArgumentType]
        saved_rows=np.flatnonzero(saved),  # pyright: ignore[reportArgumentType]
        period=period,
        bounds=(0, 0),
        timing=tuple(_timing(model).values()),
    )
    numbered = refine_grid(grid, 1)  # which also sets the bounds
    return weigh_grid(numbered, window or later_half(float(times[-1])))


def _check_step(duration: float, dt: float, period: float | None, rates: Rates) -> None:
    shortest = min(dt, period or dt)
    if not duration <= MOST_STEPS * shortest:
        raise ValueError(
            f"run.duration = {duration:g} s at a step of {shortest:.3g} s is over "
            f"the limit of {MOST_STEPS:.0e} steps a trajectory. Shorten it, or lower the rates."
        )
    if not rates.initial * dt < _STEEPEST_START:
        raise ValueError(
            f"The loop's first transient is over the limit of {_STEEPEST_START:.0e} times faster "
            "than its step. Lower field.initial_std or sensor.measurement_strength."
        )


def _allowed_steps(run: Run, rates: Rates) -> np.ndarray:
    """The longest step of a continuous readout, at each of the rates' ages."""
    if run.dt is not None:
        return np.full_like(rates.steps, run.dt)
    return np.minimum(rates.steps, run.duration / _FEWEST_STEPS)


def _default_marks(model: Model, longest_step: float) -> Sequence[float]:
    """The ends of the default window, if the steps must respect them.

    A window may cut through a step that is short beside it, unless the error is fading.
    """
    duration = model.run.duration
    terms = (*independent_blocks(model.truth.field), *independent_blocks(model.belief.field))
    is_coarse = longest_step > duration / STEPS_IN_A_SEGMENT
    if is_coarse or any(is_fading(term, duration / 2, longest_step) for term in terms):
        return later_half(duration)
    return ()


def refine_grid(grid: Grid, factor: int) -> Grid:
    """Each step cut into `factor` equal ones, and the stages numbered."""
    old = grid.segments
    stages = old.samples * count_stages(old.steps * factor)
    new = old._replace(
        dt=old.dt / factor, steps=old.steps * factor, counter=np.cumsum(stages) - stages
    )
    bounds = (int(new.steps.max()), int(new.samples.max()))
    return copy_with(grid, {"dt": grid.dt / factor, "segments": new, "bounds": bounds})


def cut_grid(grid: Grid, steps: int, pieces: int) -> Grid:
    """About the first `steps` steps, in `pieces` saved segments or more. The first is short."""
    old = grid.segments
    steps_done = count_steps(grid)
    rows = np.arange(min(np.searchsorted(steps_done, steps) + 1, len(steps_done)))

    # A sampled segment is cut between samples, and a continuous one between steps.
    is_sampled = grid.period is not None
    units = old.samples if is_sampled else old.steps
    steps_in_a_unit = old.steps[0] if is_sampled else 1
    length = max(min(steps, steps_done[-1]) // (pieces * steps_in_a_unit), 1)
    cuts = [np.arange(0, units[row], length) for row in rows]
    if units[0] > 1:
        cuts[0] = np.union1d(cuts[0], [1])
    firsts = np.concatenate(cuts)
    sizes = np.concatenate([np.diff(cuts[row], append=units[row]) for row in rows])
    parents = np.repeat(rows, [len(cut) for cut in cuts])

    new = jax.tree.map(lambda column: column[parents], old)
    new = new._replace(
        start=new.start + firsts * steps_in_a_unit * new.dt, pump=new.pump & (firsts == 0)
    )
    new = new._replace(samples=sizes) if is_sampled else new._replace(steps=sizes)
    return refine_grid(_with_all_saved(grid, new, new.end), 1)


def _with_all_saved(grid: Grid, segments: Segment, ends: np.ndarray) -> Grid:
    changes = {
        "segments": segments,
        "times": ends,
        "saved": np.ones(len(ends), bool),
        "saved_rows": np.arange(len(ends)),
    }
    return copy_with(grid, changes)


def weigh_grid(grid: Grid, window: Window, reference: Reference | None = None) -> Grid:
    """The grid whose time averages are over this window, relative to `reference`."""
    old = grid.segments
    weight = weigh_segments(old.start, old.end, window, reference)
    return copy_with(grid, {"segments": old._replace(weight=weight)})


def count_steps(grid: Grid | Segment) -> np.ndarray:
    """The steps from the start to the end of each segment."""
    segments = grid.segments if isinstance(grid, Grid) else grid
    return np.cumsum(segments.steps * segments.samples)


def check_grid_fits(grid: Grid, model: Model) -> None:
    """Refuse a grid that would silently put its own timing in place of the model's."""
    if not isinstance(grid, Grid):
        raise ValueError(f"grid = {quote(grid)} is not allowed: it must come from time_grid.")
    timing = _timing(model).items()
    pairs = {name: (new, old) for (name, new), old in zip(timing, grid.timing, strict=True)}
    if model.run.dt is None:  # any step serves
        del pairs["run.dt"]
    period = model.readout.sample_period
    if period is not None or not _needs_samples(model):
        pairs["readout.sample_period"] = (period, grid.period)
    elif grid.period is None:
        raise ValueError(
            "readout.latency and run.record need samples, but the grid was made for a continuous "
            "readout. Call time_grid on this experiment."
        )
    for name, (new, old) in pairs.items():
        if new != old:
            raise ValueError(
                f"{name} = {quote(new)}, but the grid was made for {quote(old)}. Call time_grid "
                "on this experiment."
            )


def save_every_sample(grid: Grid) -> Grid:
    """The same steps of a sampled readout, with every sample saved."""
    assert grid.period is not None
    samples = grid.segments.samples
    index = np.arange(samples.sum())
    repeated = jax.tree.map(lambda column: np.repeat(column, samples), grid.segments)
    opens_segment = np.isin(index, np.cumsum(samples) - samples)
    segments = repeated._replace(
        start=index * grid.period,
        samples=np.ones_like(index),
        counter=index * count_stages(grid.segments.steps[0]),
        pump=repeated.pump & opens_segment,
    )
    most_steps, _ = grid.bounds
    ends = (index + 1) * grid.period
    return copy_with(_with_all_saved(grid, segments, ends), {"bounds": (most_steps, 1)})


def _cycle_edges(schedule: ProbeSchedule, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """When each cycle of a run is pumped, and when its probe goes off."""
    if schedule.period is None:
        return np.zeros(1), np.full(1, np.inf)
    if duration > MOST_CYCLES * schedule.period:
        raise ValueError(
            f"sensor.repump_period = {schedule.period:g} is not allowed: run.duration = "
            f"{duration:g} s may hold at most {MOST_CYCLES:,} cycles."
        )
    return schedule.cycle_edges(np.arange(int(count_whole_steps(duration, schedule.period))))
