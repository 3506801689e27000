"""A model's steady or periodic state: what it is made of, and one period of its steps."""

import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics.algebra import Flag, Scalar
from jaxmag.core.ownership import is_built_in
from jaxmag.core.settings import copy_with, unless
from jaxmag.core.tracing import is_traced
from jaxmag.loop.closed_loop import Loop, close_loop, convert_to_arrays
from jaxmag.loop.timing.clocks import MOST_COMMON_CYCLES, NoSteadyState, common_period, fixed_clocks
from jaxmag.loop.timing.grid import Grid, build_grid, count_steps, sample_period_of
from jaxmag.loop.timing.rates import Rates, loop_rates
from jaxmag.loop.timing.segments import count_whole_steps
from jaxmag.loop.timing.stages import Segment
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.estimators.hooks import is_kalman_filter
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import (
    as_belief,
    background_terms,
    has_equations,
    independent_blocks,
    is_vector_field,
    static_field,
    terms_of,
    white_noises,
    with_terms,
)
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.fields.sum import Sum
from jaxmag.model.fields.vector import IndependentComponents
from jaxmag.model.inspection.periods import has_period
from jaxmag.model.model import Model
from jaxmag.model.parts.base import Part
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import known_scales, running_sensor

_MISFIT = 2e-3  # how far a clock may be moved to fit that period, relative
_USUAL_STEPS = 128  # in a period
MOST_STEPS_IN_A_PERIOD = 2**17  # each keeps its Jacobians
# How much finer the linearised period is than a run's steps, which trades accuracy against time.
_LEAST_REFINEMENT = 4
_MOST_REFINEMENT = 32
# The atoms forget their start within so many re-pumpings, or so many relaxation times.
_SETTLING_PERIODS = 4
_SETTLING_RELAXATIONS = 8
_LONGEST_WAIT = 100  # in times to settle: how far ahead a part's dependence on the time is tried
_NARROWEST_HUM = 1e-5  # of the mains frequency
_LONGEST_TURN = 0.5  # of the highest frequency in a step, in rad


class Cycle(NamedTuple):
    """`fine` is one period of `span` seconds. The periodic state is first sought on `coarse`.

    `sample_period` and `repump_period` may have been moved a little, so that a period holds a whole
    number of each.
    """

    span: float
    sample_period: float | None
    repump_period: float | None
    fine: Segment
    coarse: Segment
    highest: float  # the frequency (Hz) up to which its steps, or its samples, tell the spectrum

    def refine(self, factor: int) -> "Cycle":
        """The same with each fine step cut into `factor`."""
        fine = self.fine
        return self._replace(fine=fine._replace(dt=fine.dt / factor, steps=factor * fine.steps))


def _is_pumped(model: Model) -> Flag:
    is_repumped = model.truth.sensor.repump_period is not None
    return is_repumped or math.prod(cell.sensor.pump_rate for cell in model.truth.cells) != 0


def _keeps_its_gain(model: Model) -> Flag:
    estimator = model.estimator
    fields = terms_of(estimator.field).values() if is_vector_field(estimator.field) else ()
    noises = [field.noise() for field in fields if field.noise()] or [estimator.field.noise()]
    return not is_kalman_filter(estimator) or math.prod(map(sum, noises)) != 0


def _is_known_false(flag: Flag) -> bool:
    return not is_traced(flag) and not flag


def check_steady(model: Model) -> None:
    """Refuse a model whose known numbers rule a steady state out."""
    if _is_known_false(_is_pumped(model)):
        raise NoSteadyState(
            "This sensor is pumped once and then decays, so it has no steady state and no "
            "spectrum. Set sensor.pump_rate for a steady pump, or sensor.repump_period for a "
            "repeated one."
        )
    if model.run.atoms != "gaussian":
        raise NoSteadyState('A spectrum comes from the linear model. Set run.atoms = "gaussian".')
    if _is_known_false(_keeps_its_gain(model)):
        raise NoSteadyState(
            "The filter believes in a field without noise, so its gain falls for ever and it has "
            "no steady state. Set filter.field.q above 0."
        )


def _is_clocked(quiet: Model, cycle: Cycle) -> bool:
    return bool(fixed_clocks(quiet) or cycle.repump_period or cycle.sample_period)


def _repeats(part: Part, quiet: Model, cycle: Cycle, horizon: float) -> Flag:
    period = cycle.span if _is_clocked(quiet, cycle) else None
    return is_built_in(part) or has_period(part, period, horizon)


def is_steady(quiet: Model, cycle: Cycle) -> Flag:
    """What `check_steady` and `check_periodic` ask for, of a model whose numbers may be traced."""
    horizon = _LONGEST_WAIT * quiet.run.duration
    repeats = [_repeats(part, quiet, cycle, horizon) for part in quiet.parts.values()]
    return jnp.array([_is_pumped(quiet), _keeps_its_gain(quiet), *repeats]).all()


def check_periodic(quiet: Model, cycle: Cycle) -> None:
    """One period stands for all of them, so no part may tell one period from the next."""
    horizon = max(quiet.run.duration, _LONGEST_WAIT * settling_time(quiet, cycle))
    for section, part in quiet.parts.items():
        if _repeats(part, quiet, cycle, horizon):
            continue
        how = ""
        if _is_clocked(quiet, cycle):
            how = f", and do not repeat every {cycle.span:.6g} s as the loop does"
        raise NoSteadyState(
            f"The equations of {type(part).__name__}, under {section}, depend on the time{how}. So "
            "the loop has no steady state, and no spectrum. If they repeat, state their period() "
            "as a closed form. Or simulate it with run.record, and take the spectrum of the result."
        )


def without_signal(model: Model) -> Model:
    """The model in a still field. The beliefs stay, and so does any noisy background."""
    field = model.truth.field
    components = terms_of(field) if is_vector_field(field) else {"z": field}
    white_noise = white_noises(field)
    stills = {}
    for axis, larmor in static_field(field).items():
        whole = {"larmor": larmor, "white_noise": white_noise.get(axis, 0.0), "signal": "signal"}
        own = components.get(axis)
        background = [] if own is None else background_terms(own)
        if own is not None and axis not in model.axes.components:  # all of it is background
            background = independent_blocks(as_belief(own)) if has_equations(own) else []
        stills[axis] = with_terms(copy_with(Sum, whole), _still_terms(background))
    quiet = with_terms(IndependentComponents(), stills) if is_vector_field(field) else stills["z"]
    model = model.with_truth(field=quiet)
    return _broaden_hum(model).with_run(precision="double", smooth=False, record=False)


def _still_terms(background: list[Field]) -> dict[str, Field]:
    still = copy_with(OrnsteinUhlenbeck, {"q": 0.0, "initial_std": 0.0})
    noisy = filter(_may_be_noisy, background)
    return {"signal": still} | {str(place): term for place, term in enumerate(noisy)}


def _may_be_noisy(field: Field) -> bool:
    return any(unless(density, 0) is not None for density in field.noise())


def _broaden_hum(model: Model) -> Model:
    """A line of no width has no density, and a filter that believes in one never settles."""

    def broaden(detector: Detector, width: Scalar) -> Detector:
        given = detector.hum_linewidth
        return copy_with(detector, {"hum_linewidth": given + (given == 0) * width})

    true = broaden(model.readout, _NARROWEST_HUM * model.readout.mains)
    believed = broaden(model.belief.readout, 1 / model.run.duration)
    return model.with_truth(readout=true).with_belief(readout=believed)


def close_quiet_loop(quiet: Model, cycle: Cycle) -> Loop:
    """White noise of unit density in the field is the port through which each axis is probed."""
    loop = close_loop(quiet, cycle.sample_period, classical=True)
    ports = dict.fromkeys(sorted({*quiet.field_components, *quiet.all_coils}), 1.0)
    return copy_with(loop, {"white_noise": convert_to_arrays(ports, float)})


def _fit_clock(span: float, clock: float, what: str) -> tuple[int, int]:
    """So many spans are as long as so many of the clock's periods, within the misfit."""
    for most in (1, 2, 4, 8, 16, 64, MOST_COMMON_CYCLES):
        ratio = Fraction(span / clock).limit_denominator(most)
        if abs(ratio * clock / span - 1) <= _MISFIT:
            return ratio.denominator, ratio.numerator
    raise NoSteadyState(f"{what} have no common period of up to {MOST_COMMON_CYCLES} cycles.")


def _periods(quiet: Model, sample: float | None) -> tuple[float | None, float | None, float | None]:
    """The period of all the clocks together, if any; and those of re-pumping and of the samples."""
    span = repump = quiet.truth.sensor.repump_period
    fixed = common_period(quiet)
    what = " and ".join(fixed_clocks(quiet)).capitalize() or "The pump"
    if fixed is not None:
        span = fixed = float(fixed)
        if repump is not None:
            cycles, repeats = _fit_clock(repump, fixed, f"{what} and sensor.repump_period")
            span = repeats * fixed
            repump = span / cycles
    if span is not None and sample is not None:
        spans, samples = _fit_clock(span, sample, f"{what} and readout.sample_period")
        span = spans * span
        sample = span / samples
    return span, repump, sample


def settling_time(quiet: Model, cycle: Cycle) -> float:
    """A time (s) in which the atoms surely forget their start."""
    if cycle.repump_period:
        return _SETTLING_PERIODS * cycle.span
    return _SETTLING_RELAXATIONS / min(_relaxation(cell.sensor) for cell in quiet.truth.cells)


def _relaxation(sensor: Sensor) -> float:
    known = known_scales(running_sensor(sensor), 0.0)
    return max(float(sensor.pump_rate), known.decay if known else 0.0)


def _rates_of(grid: Grid) -> Rates:
    """Rates that call for this grid's steps. Its first segment spans the first transient."""
    return Rates(
        bandwidth=math.nan,
        initial=1 / float(grid.segments.end[0]),
        ages=np.zeros(1),
        steps=np.array([grid.dt]),
        unresolved=(),
    )


def plan_cycle(quiet: Model, highest: float = 0.0, grid: Grid | None = None) -> Cycle:
    """A period whose steps resolve the loop, and frequencies up to `highest` (rad/s).

    With a `grid`, only the numbers that time the clocks need be known.
    """
    span, repump, sample = _periods(quiet, grid.period if grid else sample_period_of(quiet))
    cells = tuple(
        cell.with_sensor(copy_with(cell.sensor, {"repump_period": repump}))
        for cell in quiet.truth.cells
    )
    readout = copy_with(quiet.readout, {"sample_period": sample})
    quiet = quiet.with_truth(cells=cells, readout=readout)
    if grid is None:
        rates = loop_rates(quiet.with_run(duration=span if repump else quiet.run.duration))
    else:
        rates = _rates_of(grid)
    dt = min(rates.dt, quiet.run.dt or math.inf)
    if repump is None:  # a steady pump has no first transient
        length = sample or span or dt
        samples = round((span or length) / length)
        fewest_steps = _LEAST_REFINEMENT if span and not sample else 1
        steps = int(max(count_whole_steps(length, dt), fewest_steps))
        coarse = Segment(start=0.0, dt=length / steps, steps=steps, samples=samples)
        coarse = jax.tree.map(np.atleast_1d, coarse)
    else:
        run = quiet.with_run(duration=span, points=1, spacing="linear", dt=dt)
        coarse = build_grid(run, rates, (0.0, run.run.duration)).segments
        coarse = coarse._replace(pump=coarse.pump | (coarse.start == 0))
    total = int(count_steps(coarse)[-1])
    factor = int(np.clip(_USUAL_STEPS // total, _LEAST_REFINEMENT, _MOST_REFINEMENT))
    factor = max(factor, math.ceil(highest * coarse.dt.max() / _LONGEST_TURN))
    if span is None and sample is None:  # any step is a period
        fine = coarse._replace(dt=coarse.dt / factor)
    elif total * factor > MOST_STEPS_IN_A_PERIOD:
        raise NoSteadyState(
            f"One period of this loop takes {total * factor:,} steps, over a spectrum's limit of "
            f"{MOST_STEPS_IN_A_PERIOD:,}. Shorten the period, or lower the highest frequency."
        )
    else:
        fine = coarse._replace(dt=coarse.dt / factor, steps=coarse.steps * factor)
    resolved = 0.5 / sample if sample else _LONGEST_TURN / (2 * math.pi * fine.dt.max())
    return Cycle(
        span=float(fine.end[-1]),
        sample_period=sample,
        repump_period=repump,
        fine=fine,
        coarse=coarse,
        highest=resolved,
    )
