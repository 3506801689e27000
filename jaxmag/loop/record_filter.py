"""The loop's own estimator, run on a recorded photocurrent instead of on simulated atoms."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Batched, Index, Scalar
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.settings import unless
from jaxmag.core.tracing import is_traced
from jaxmag.model.electronics.coil import Driver
from jaxmag.model.estimators.filter import Filter, Setup
from jaxmag.model.estimators.hooks import is_kalman_filter, running_filter
from jaxmag.model.estimators.smoother import SmootherInput
from jaxmag.model.estimators.template import build_template_filter
from jaxmag.model.model import Model
from jaxmag.model.sensors.vector import has_three_axes

from .closed_loop import (
    Sampling,
    believe_sampling,
    believed_driver,
    convert_to_arrays,
    filter_setup,
    sampling_of,
)
from .latency import drive_coils, empty_queues, enqueue, holds_in_stage
from .order import Moves, Nested, run_in_order
from .state import CoilStates, Queues
from .steering import WorkingPoints, known_in_stage, move_working_points, start_working_points
from .timing.stages import Segment, Stage, count_stages


class RecordFilter(eqx.Module):
    """A record is gain·y + offset. `code` stands for the users' parts in the filter."""

    filter: Filter
    coil: Driver
    sampling: Sampling
    gain: Scalar
    offset: Scalar
    phase: Scalar
    steps: Index
    code: str = eqx.field(static=True)
    repumped: bool = eqx.field(static=True)  # a kernel would otherwise work out a pumping each time
    # For the usual record, with one step a sample and no pumping, the stages can be written out.
    # That runs faster but compiles slower, so a fit does without it.
    unrolled: bool = eqx.field(static=True, default=False)


class Samples(NamedTuple):
    """Arrays over a block of samples. Those that are not `real` only pad it."""

    start: Batched
    values: tuple[Batched, ...]  # of each channel
    commands: dict[str, Batched]
    pump: Batched
    probing: Batched
    real: Batched
    phasor: tuple[Batched, Batched] | None = None  # for the filter of a fitted decay
    pump_times: Batched | None = None  # `start` less each cell's whole periods, to keep digits
    tone_times: dict[str, Batched] | None = None  # likewise for each tone of the modulation


class FilterState(NamedTuple):
    estimate: PyTree
    coils: CoilStates
    queues: Queues
    working_points: WorkingPoints = ()  # for firmware, which steers to them


class FilterOutput(NamedTuple):
    """After each sample; None for what the estimator does not give.

    The innovation is normalised, and `log_spread` is the logarithm of its standard deviation in
    the record's unit. Both are 0 for a missing sample. Components and channels lie along the last
    axis, if the results have one.
    """

    omega: Batched
    variance: Batched
    innovation: Batched
    log_spread: Batched
    smoother: SmootherInput | None
    locked: Batched | None = None  # 1 or 0


def follows_template(model: Model) -> bool:
    return (
        model.readout.fitted_model is not None
        and is_kalman_filter(model.estimator)
        and not model.coils
    )


def _starts_between_pulses(model: Model) -> bool:
    phase = model.readout.phase
    return model.truth.sensor.pump_duty is not None and (is_traced(phase) or bool(phase))


def make_record_filter(
    model: Model, period: float, steps: int, *, second_order: bool = True
) -> RecordFilter:
    readout = model.readout
    setup = _record_setup(model)
    setup = setup._replace(second_order=setup.second_order and second_order)
    if follows_template(model):
        phase_known = readout.phase is not None
        estimator = build_template_filter(setup, period, steps, phase_known=phase_known)
        gain = period  # its samples come whitened, as integrals
        offset = 0.0
    else:
        estimator = running_filter(model.estimator, setup)
        gain = 1.0 if readout.gain is None else readout.gain
        offset = 0.0 if readout.offset is None else readout.offset
    record_filter = RecordFilter(
        filter=estimator,
        coil=believed_driver(model, estimator),
        sampling=believe_sampling(estimator, sampling_of(model, period)),
        gain=gain,
        offset=offset,
        phase=0.0 if readout.phase is None else readout.phase,
        steps=jnp.asarray(steps, int),
        code=model.code,
        repumped=model.truth.sensor.repump_period is not None or follows_template(model),
    )
    return convert_to_arrays(record_filter, float)


def _record_setup(model: Model) -> Setup:
    """A record, unlike a simulation, need not start with the pump."""
    setup = filter_setup(model, sampled=True)
    # A spin's doubt, along and across it, is its whole length.
    anywhere = ((1.0, 1.0),) * len(setup.cells)
    if _starts_between_pulses(model):  # so the pump was running, for a time that is unknown
        setup = setup._replace(spin_spreads=anywhere)
    if model.readout.phase is not None:
        return setup._replace(phase=model.readout.phase)
    sensor = setup.sensor
    is_pumped = any(unless(cell.sensor.pump_rate, 0) is not None for cell in setup.cells)
    runs_on = is_pumped and sensor.repump_period is None
    if setup.turning or (has_three_axes(sensor) and (runs_on or not model.coils)):
        return setup._replace(phase=0.0, spin_spreads=anywhere)
    return setup


def start_filter(record_filter: RecordFilter) -> FilterState:
    axes = record_filter.filter.axes
    coils = dict.fromkeys(axes.coils, record_filter.coil.start(jnp.zeros(())))
    queues = empty_queues(axes, record_filter.sampling, float)
    return FilterState(record_filter.filter.init(), coils, queues)


def filter_step(
    record_filter: RecordFilter, state: FilterState, sample: Samples
) -> tuple[FilterState, FilterOutput]:
    """Take in one sample, by the moves of a simulation's filter."""
    estimator = record_filter.filter
    dt = record_filter.sampling.period / record_filter.steps
    if record_filter.unrolled:
        segment = Segment(sample.start, dt, steps=1)
    else:
        segment = Segment(
            sample.start, dt, record_filter.steps, pump=sample.pump, probing=sample.probing
        )
    outputs: list[FilterOutput] = []

    def pump(state: FilterState) -> FilterState:
        estimate = _aim(record_filter, estimator.pump(state.estimate), sample)
        points = state.working_points and start_working_points(estimator)
        return state._replace(estimate=estimate, working_points=points)

    def close_sample(_: Index, state: FilterState) -> FilterState:
        state, output = _read_sample(record_filter, state, sample)
        outputs.append(output)  # a lone sample is in no loop, so this is traced once
        return state

    moves = Moves(
        start_time=lambda _: sample.start,
        pump=pump if record_filter.repumped else None,
        run_stage=lambda _, stage, state: _run_stage(record_filter, sample, stage, state),
        close_sample=close_sample,
    )
    state = state._replace(estimate=_aim(record_filter, state.estimate, sample))
    state = run_in_order(moves, segment, state, Nested())
    return state, outputs[0]


def _aim(record_filter: RecordFilter, estimate: PyTree, sample: Samples) -> PyTree:
    """Tell the filter of a fitted decay what to expect of this sample. A pumping clears that."""
    if sample.phasor is None:
        return estimate
    middle = sample.start + record_filter.sampling.period / 2
    return record_filter.filter.aim(estimate, sample.phasor, middle)


def _run_stage(
    record_filter: RecordFilter, sample: Samples, stage: Stage, state: FilterState
) -> FilterState:
    estimator = record_filter.filter
    holds = holds_in_stage(record_filter.sampling, state.queues, stage)
    coils, control_angles = drive_coils(record_filter.coil, state.coils, holds)

    times = (sample.pump_times, sample.tone_times)
    pump_times, tone_times = jax.tree.map(lambda start: start + stage.offset, times)
    known = known_in_stage(estimator, stage, record_filter.phase, pump_times, tone_times)
    estimate = estimator.precess(state.estimate, known, control_angles)
    points = move_working_points(estimator, state.working_points, known)
    # A sample's last stage measures nothing. Where the stages are written out, that can be spared.
    is_blank = record_filter.unrolled and stage.number == count_stages(1) - 1
    if not is_blank:
        estimate = estimator.integrate(estimate, stage.probe)
    return FilterState(estimate, coils, state.queues, points)


def _read_sample(
    record_filter: RecordFilter, state: FilterState, sample: Samples
) -> tuple[FilterState, FilterOutput]:
    estimator = record_filter.filter
    period = record_filter.sampling.period
    present = tuple(sample.probing & jnp.isfinite(value) for value in sample.values)
    to_integral = period / record_filter.gain
    integrals = tuple(
        (jnp.where(is_there, value, 0.0) - record_filter.offset) * to_integral
        for value, is_there in zip(sample.values, present, strict=True)
    )

    locked = None
    if estimator.detects_lock:
        verdict = estimator.is_locked(state.estimate, period, integrals, present)
        locked = jnp.asarray(verdict, float)
    estimate, innovations = fusion_barrier(
        estimator.read_sample(state.estimate, sample.start + period, period, integrals, present)
    )

    output = _estimates(estimator, estimate)._replace(locked=locked)
    if innovations is not None:
        normalised = []
        log_spreads = []
        for innovation, is_there in zip(innovations, present, strict=True):
            spread = jnp.sqrt(jnp.where(is_there, innovation.variance, 1.0))
            normalised.append(innovation.value / spread)
            log_spreads.append(jnp.where(is_there, jnp.log(spread / to_integral), 0.0))
        output = output._replace(
            innovation=estimator.axes.over_channels(tuple(normalised)),
            log_spread=estimator.axes.over_channels(tuple(log_spreads)),
        )
    queues = enqueue(state.queues, sample.commands)
    return state._replace(estimate=estimator.restart_smoother(estimate), queues=queues), output


def _estimates(estimator: Filter, estimate: PyTree) -> FilterOutput:
    over_components = partial(estimator.axes.over_components, like=estimator.sensor.n_atoms)
    variance = estimator.omega_variance(estimate)
    return FilterOutput(
        omega=over_components(estimator.omega(estimate)),
        variance=None if variance is None else over_components(variance),
        innovation=None,
        log_spread=None,
        smoother=estimator.export_smoother(estimate),
    )


def blank_output(record_filter: RecordFilter, state: FilterState) -> FilterOutput:
    """An output that the smoother and the likelihood pass over."""
    estimator = record_filter.filter
    zeros = estimator.axes.over_channels((0.0,) * len(estimator.axes.channels))
    scored = zeros if estimator.gives_innovations else None
    return _estimates(estimator, state.estimate)._replace(
        innovation=scored, log_spread=scored, locked=1.0 if estimator.detects_lock else None
    )


def filter_block(
    record_filter: RecordFilter, state: FilterState, samples: Samples
) -> tuple[FilterState, FilterOutput]:
    def take_sample(
        index: Index, carry: tuple[FilterState, FilterOutput]
    ) -> tuple[FilterState, FilterOutput]:
        state, outputs = carry
        sample = jax.tree.map(lambda column: column[index], samples)
        state, output = filter_step(record_filter, state, sample)
        return state, jax.tree.map(
            lambda all_, one: jax.lax.dynamic_update_index_in_dim(all_, one, index, 0),
            outputs,
            output,
        )

    blank = blank_output(record_filter, state)  # the padding costs no time
    padded = jax.tree.map(
        lambda leaf: jnp.full((*samples.real.shape, *jnp.shape(leaf)), leaf, float), blank
    )
    return jax.lax.fori_loop(0, jnp.sum(samples.real), take_sample, (state, padded))
