"""The loop's own estimator, run on a recorded photocurrent instead of on simulated atoms."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmag.core.numerics.algebra import Batched, Index, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.tracing import is_traced
from jaxmag.model.electronics.coil import Driver
from jaxmag.model.estimators.filter import Filter
from jaxmag.model.estimators.smoother import SmootherInput
from jaxmag.model.estimators.template import build_template_filter
from jaxmag.model.parts.base import digest_code
from jaxmag.model.sensors.light import Clock
from jaxmag.model.settings.beliefs import list_parts
from jaxmag.model.settings.sections import Sections

from .closed_loop import (
    Sampling,
    believe_sampling,
    build_filter,
    convert_to_arrays,
    make_sampling,
    set_up_filter,
)
from .latency import enqueue, list_holds
from .timing.stages import Segment, Stage, light_stage, run_stages


class RecordFilter(eqx.Module):
    """A record is gain·y + offset. `code` stands for the users' parts in the filter."""

    filter: Filter
    coil: Driver
    sampling: Sampling
    gain: Scalar
    offset: Scalar
    phase: Scalar
    steps: Index
    controlled: bool = eqx.field(static=True)
    code: str = eqx.field(static=True)
    # For the usual record, with one step a sample and no pumping, the stages can be written out.
    # That runs faster but compiles slower, so a fit does without it.
    unrolled: bool = eqx.field(static=True, default=False)


class Samples(NamedTuple):
    """Arrays over a block of samples. Those that are not `real` only pad it."""

    start: Batched
    value: Batched
    command: Batched
    pump: Batched
    probing: Batched
    real: Batched
    phasor: tuple[Batched, Batched] | None = None  # for the filter of a fitted decay
    pump_time: Batched | None = None  # `start` less whole Larmor periods, where that keeps digits


class FilterState(NamedTuple):
    estimate: PyTree
    coil: Vector
    queue: Float[Array, " slots"]


class FilterOutput(NamedTuple):
    """After each sample; None for what the estimator does not give.

    The innovation is normalised, and `log_spread` is the logarithm of its standard deviation in
    the record's unit. Both are 0 for a missing sample.
    """

    omega: Batched
    variance: Batched
    innovation: Batched
    log_spread: Batched
    smoother: SmootherInput | None
    locked: Batched | None = None  # 1 or 0


def follows_template(experiment: Sections) -> bool:
    return (
        experiment.readout.fitted_model is not None
        and experiment.filter._takes_templates
        and not experiment.control._drives_coil
    )


def _starts_between_pulses(experiment: Sections) -> bool:
    phase = experiment.readout.phase
    return experiment.sensor.pump_duty is not None and (is_traced(phase) or bool(phase))


def make_record_filter(
    experiment: Sections, period: float, steps: int, *, second_order: bool = True
) -> RecordFilter:
    readout, setup = experiment.readout, set_up_filter(experiment, sampled=True)
    setup = setup._replace(second_order=setup.second_order and second_order)
    if readout.phase is not None:
        setup = setup._replace(phase=readout.phase)
    elif setup.turning:  # the spin may start anywhere on the circle
        setup = setup._replace(phase=0.0, spin_spread=(1.0, 1.0))
    if _starts_between_pulses(experiment):  # so the pump was running, for a time that is unknown
        setup = setup._replace(spin_spread=(1.0, 1.0))
    believing = [part for name, part in list_parts(experiment).items() if name.startswith("filter")]
    running, coil = build_filter(experiment, setup)
    gain, offset = (
        1.0 if readout.gain is None else readout.gain,
        0.0 if readout.offset is None else readout.offset,
    )
    if follows_template(experiment):
        running = build_template_filter(setup, period, steps, phase_known=readout.phase is not None)
        gain, offset = period, 0.0
    record_filter = RecordFilter(
        running,
        coil,
        believe_sampling(running, make_sampling(experiment, period)),
        gain,
        offset,
        0.0 if readout.phase is None else readout.phase,
        jnp.asarray(steps, int),
        experiment.control._drives_coil,
        digest_code(*believing),
    )
    return convert_to_arrays(record_filter, float)


def start_filter(record_filter: RecordFilter) -> FilterState:
    coil, queue = record_filter.coil.start(jnp.zeros(())), jnp.zeros(record_filter.sampling.slots)
    return FilterState(record_filter.filter.init(), coil, queue)


def filter_step(
    record_filter: RecordFilter, state: FilterState, sample: Samples
) -> tuple[FilterState, FilterOutput]:
    estimator, sampling, (estimate, coil, queue) = (
        record_filter.filter,
        record_filter.sampling,
        state,
    )
    segment = Segment(sample.start, sampling.period / record_filter.steps, 1)
    if not record_filter.unrolled:
        estimate = jax.lax.cond(sample.pump, lambda e: estimator.pump(e), lambda e: e, estimate)
        segment = segment._replace(steps=record_filter.steps, probing=sample.probing)
    if sample.phasor is not None:
        estimate = estimator.aim(estimate, sample.phasor, sample.start + sampling.period / 2)
    pump_time = sample.start if sample.pump_time is None else sample.pump_time

    def run_stage(stage: Stage, carry: tuple[PyTree, Vector]) -> tuple[PyTree, Vector]:
        (estimate, coil), angle = carry, 0.0
        if record_filter.controlled:
            coil, angle = record_filter.coil.drive(coil, *list_holds(sampling, queue, stage))
        clock = Clock(estimator.field.larmor, record_filter.phase)
        lit = stage._replace(t=pump_time + stage.offset)
        interval = light_stage(estimator.sensor, estimator.field, clock, lit)._replace(t=stage.t)
        estimate = estimator.precess(estimate, interval, angle)
        blank = record_filter.unrolled and stage.number == 2
        return estimate if blank else estimator.integrate(estimate, stage.probe), coil

    estimate, coil = run_stages(segment, sample.start, run_stage, (estimate, coil))
    present, to_integral = (
        sample.probing & jnp.isfinite(sample.value),
        sampling.period / record_filter.gain,
    )
    integral = (jnp.where(present, sample.value, 0.0) - record_filter.offset) * to_integral
    locked = None
    if estimator.detects_lock:
        verdict = estimator.is_locked(estimate, sampling.period, integral)
        locked = (verdict | ~present).astype(float)
    estimate, innovation = fusion_barrier(
        estimator.read_sample(
            estimate, sample.start + sampling.period, sampling.period, integral, present
        )
    )
    output = FilterOutput(
        estimator.omega(estimate),
        estimator.omega_variance(estimate),
        None,
        None,
        estimator.export_smoother(estimate),
        locked,
    )
    if innovation is not None:
        spread = jnp.sqrt(jnp.where(present, innovation.variance, 1.0))
        log_spread = jnp.where(present, jnp.log(spread / to_integral), 0.0)
        output = output._replace(innovation=innovation.value / spread, log_spread=log_spread)
    if record_filter.controlled:
        queue = enqueue(queue, sample.command)
    return FilterState(estimator.restart_smoother(estimate), coil, queue), output


def make_blank(record_filter: RecordFilter, state: FilterState) -> FilterOutput:
    """An output that the smoother and the likelihood pass over."""
    estimator, zero = record_filter.filter, 0.0
    variance = None if estimator.omega_variance(state.estimate) is None else zero
    scored = zero if estimator.gives_innovations else None
    smoother = estimator.export_smoother(state.estimate)
    return FilterOutput(
        zero, variance, scored, scored, smoother, 1.0 if estimator.detects_lock else None
    )


def filter_block(
    record_filter: RecordFilter, state: FilterState, samples: Samples
) -> tuple[FilterState, FilterOutput]:
    def take(index: Index, state: FilterState) -> tuple[FilterState, FilterOutput]:
        return filter_step(
            record_filter, state, jax.tree.map(lambda column: column[index], samples)
        )

    def store(
        index: Index, carry: tuple[FilterState, FilterOutput]
    ) -> tuple[FilterState, FilterOutput]:
        state, output = take(index, carry[0])
        return state, jax.tree.map(
            lambda all_, one: jax.lax.dynamic_update_index_in_dim(all_, one, index, 0),
            carry[1],
            output,
        )

    blank = make_blank(record_filter, state)  # the padding costs no time
    padded = jax.tree.map(
        lambda leaf: jnp.full((*samples.real.shape, *jnp.shape(leaf)), leaf, float), blank
    )
    return jax.lax.fori_loop(0, jnp.sum(samples.real), store, (state, padded))
