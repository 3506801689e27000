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
from .stages import Segment, count_stages

SEGMENTS_IN_A_CALL = 256  # to XLA, so that one compilation serves any grid
MOST_STEPS = 10**9
MOST_CYCLES = 10**5
MOST_DELAYED_SAMPLES = 10**4
_STEPS_IN_A_SEGMENT = 512
_FEWEST_STEPS = 24  # with fewer, the time average of a steep curve is off by 1 %
_STEEPEST_START = 1e20
_GRADING = 0.35  # after pumping, a step is at most this fraction of the time since
_AUTOMATIC_PERIOD = 0.2  # in default steps; sampling this fast adds under 0.5 % to the error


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
        fast = _AUTOMATIC_PERIOD * loop_rates(model).dt
        decade = 10.0 ** math.floor(math.log10(fast))
        period = float(f"{max(n for n in (1, 2, 2.5, 5) if n * decade <= fast * 1.001) * decade:g}")
    if period is not None and readout.latency > MOST_DELAYED_SAMPLES * period:
        raise ValueError(
            f"readout.latency = {readout.latency:g} is not allowed: it must be at most "
            f"{MOST_DELAYED_SAMPLES:,} sample periods of {period:g} s."
        )
    return period


def with_sample_period(model: Model) -> Model:
    """The model with the period that a latency or a record brings written in."""
    readout = copy_with(model.readout, {"sample_period": sample_period_of(model)})
    return model.with_truth(readout=readout)


def last_time(model: Model) -> float:
    """The end of the run, which for a sampled readout is that of its last whole sample."""
    duration, period = model.run.duration, sample_period_of(model)
    return duration if period is None else max(_whole_samples(duration, period), 1) * period


def _whole_samples(duration: float, period: float) -> int:
    return math.floor(duration / period * (1 + 1e-9))


def saved_times(run: Run) -> np.ndarray:
    if run.spacing == "linear" or run.points == 1:
        return np.linspace(0, run.duration, run.points + 1)[1:]
    return np.geomspace(run.first_time or run.duration / 1e4, run.duration, run.points)


def count_whole_steps(span: np.ndarray | float, dt: np.ndarray | float) -> np.ndarray:
    """The fewest steps of at most `dt`; rounding in the ratio must not add one."""
    return np.maximum(np.ceil(np.divide(span, dt) * (1 - 1e-9)), 1).astype(np.int64)


def build_grid(model: Model, scales: Rates, window: Window | None = None) -> Grid:
    """The steps that these rates call for.

    The time averages are over `window`, whose ends the steps respect, or else the later half.
    """
    run, period = model.run, sample_period_of(model)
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
    schedule = probe_schedule(model.truth.sensor, period)
    pumps, darks = _list_cycles(schedule, run.duration)
    if period is None:
        fineness = _GRADING * min(1.0, dt / scales.dt)
        if run.dt is not None:
            scales = scales._replace(steps=np.full_like(scales.steps, dt))
        else:
            scales = scales._replace(steps=np.minimum(scales.steps, run.duration / _FEWEST_STEPS))
        # A window may cut through a step that is short beside it, unless the error is fading.
        terms = (*independent_blocks(model.truth.field), *independent_blocks(model.belief.field))
        coarse = scales.steps.max() > run.duration / _STEPS_IN_A_SEGMENT or any(
            is_fading(term, run.duration / 2, scales.steps.max()) for term in terms
        )
        marks = window or (later_half(run.duration) if coarse else ())
        segments, saved = _cut_continuous(times, pumps, darks, scales, fineness, marks)
    else:
        if run.duration < period * (1 - 1e-9):
            raise ValueError(
                f"readout.sample_period = {period:g} is not allowed: it must be at most "
                f"run.duration = {run.duration:g}."
            )
        times, segments, saved = _cut_sampled(times, pumps, darks, dt, period)
    middles = segments.start + segments.samples * segments.steps * segments.dt / 2
    pump, probing = schedule.mark(middles, middles[0])
    segments = segments._replace(pump=pump, probing=probing)
    dt, timing = (
        min(float(segments.dt.max()), dt),
        tuple(_timing(model).values()),
    )
    grid = Grid(times, dt, segments, saved, np.flatnonzero(saved), period, (0, 0), timing)  # pyright: ignore[reportArgumentType]
    return weigh_grid(refine_grid(grid, 1), window or later_half(float(times[-1])))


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
    old, done = grid.segments, count_steps(grid)
    rows = np.arange(min(np.searchsorted(done, steps) + 1, len(done)))
    # A sampled segment is cut between samples, and a continuous one between steps.
    counts, unit = (old.steps, 1) if grid.period is None else (old.samples, old.steps[0])
    length = max(min(steps, done[-1]) // (pieces * unit), 1)
    cuts = [np.union1d(np.arange(0, counts[row], length), [1] if row == 0 else []) for row in rows]
    cuts = [cut[cut < counts[row]].astype(int) for row, cut in zip(rows, cuts, strict=True)]
    owner, firsts = np.repeat(rows, list(map(len, cuts))), np.concatenate(cuts)
    sizes = np.concatenate(
        [np.diff(cut, append=counts[row]) for row, cut in zip(rows, cuts, strict=True)]
    )
    new = jax.tree.map(lambda column: column[owner], old)
    new = new._replace(start=new.start + firsts * unit * new.dt, pump=new.pump & (firsts == 0))
    new = new._replace(steps=sizes) if grid.period is None else new._replace(samples=sizes)
    ends, index = new.end, np.arange(len(owner))
    changes = {"segments": new, "times": ends, "saved": index >= 0, "saved_rows": index}
    return refine_grid(copy_with(grid, changes), 1)


def weigh_grid(grid: Grid, window: Window, reference: Reference | None = None) -> Grid:
    """The grid whose time averages are over this window, relative to `reference`."""
    old = grid.segments
    weight = weigh_segments(old.start, old.end, window, reference)
    return copy_with(grid, {"segments": old._replace(weight=weight)})


def count_steps(grid: Grid) -> np.ndarray:
    """The steps from the start to the end of each segment."""
    return np.cumsum(grid.segments.steps * grid.segments.samples)


def check_grid_fits(grid: Grid, model: Model) -> None:
    """Refuse a grid that would silently put its own timing in place of the experiment's."""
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
    samples, stages = grid.segments.samples, count_stages(grid.segments.steps[0])
    each, index = (
        jax.tree.map(lambda column: np.repeat(column, samples), grid.segments),
        np.arange(samples.sum()),
    )
    opens = np.isin(index, np.cumsum(samples) - samples)
    segments = each._replace(
        start=index * grid.period,
        samples=np.ones_like(index),
        counter=index * stages,
        pump=each.pump & opens,
    )
    times, bounds = (index + 1) * grid.period, (grid.bounds[0], 1)
    changes = {"times": times, "segments": segments, "saved": index >= 0, "saved_rows": index}
    return copy_with(grid, changes | {"bounds": bounds})


def _list_cycles(schedule: ProbeSchedule, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """When each cycle of a run is pumped, and when its probe goes off."""
    if schedule.period is None:
        return np.zeros(1), np.full(1, np.inf)
    if duration > MOST_CYCLES * schedule.period:
        raise ValueError(
            f"sensor.repump_period = {schedule.period:g} is not allowed: run.duration = "
            f"{duration:g} s may hold at most {MOST_CYCLES:,} cycles."
        )
    return schedule.cycle_edges(np.arange(int(count_whole_steps(duration, schedule.period))))


def _snap(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Values that differ from a target by rounding alone become that target."""
    nearest = targets[np.minimum(np.searchsorted(targets, values * (1 - 1e-12)), len(targets) - 1)]
    return np.where(np.isclose(nearest, values, rtol=1e-12, atol=0), nearest, values)


def _list_edges(end: float, longest: float, *events: np.ndarray) -> np.ndarray:
    """The events up to the end, with long gaps cut up so that a run can report and be stopped."""
    edges = np.unique(np.concatenate([[0], *events]))
    edges = edges[edges <= end]
    parts = np.concatenate([[0], np.cumsum(count_whole_steps(np.diff(edges), longest))])
    return np.interp(np.arange(parts[-1] + 1), parts, edges)


def _cut_continuous(
    times: np.ndarray,
    pumps: np.ndarray,
    darks: np.ndarray,
    scales: Rates,
    fineness: float,
    marks: Sequence[float],
) -> tuple[Segment, np.ndarray]:
    dt, first = scales.dt, 1 / scales.initial
    pumps, darks = _snap(pumps, times), _snap(darks, times)
    ages = first * 2.0 ** np.arange(max(0, math.ceil(math.log2(2 * dt / (fineness * first)))))
    graded = (pumps[:, None] + ages[ages < darks[0]]).ravel()
    marked = _snap(np.asarray(marks, float), times)
    edges = _list_edges(times[-1], _STEPS_IN_A_SEGMENT * dt, times, pumps, darks, graded, marked)
    start, span = edges[:-1], np.diff(edges)
    age = start - pumps[np.searchsorted(pumps, start, side="right") - 1]
    longest = np.minimum(scales.between(age, age + span), fineness * np.maximum(age, first))
    steps = count_whole_steps(span, longest)
    return Segment(start, span / steps, steps, np.ones_like(steps)), np.isin(edges[1:], times)


def _cut_sampled(
    times: np.ndarray, pumps: np.ndarray, darks: np.ndarray, dt: float, period: float
) -> tuple[np.ndarray, Segment, np.ndarray]:
    """Every event moves to the nearest sample time, and the run ends at its last whole sample."""
    last = _whole_samples(times[-1], period)
    saves = np.unique(np.clip(np.rint(times / period), 1, last))
    pumps, darks = np.rint(pumps / period), np.rint(darks / period)
    steps = int(count_whole_steps(period, dt))
    edges = np.rint(_list_edges(last, max(_STEPS_IN_A_SEGMENT // steps, 1), saves, pumps, darks))
    start, samples = edges[:-1], np.diff(edges).astype(np.int64)
    each = np.ones_like(samples)
    segments = Segment(start * period, each * period / steps, each * steps, samples)
    return saves * period, segments, np.isin(edges[1:], saves)
