"""The closed loop's step: field, atoms, estimator and controller, stage by stage."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ..base import algebra
from ..base.algebra import Flag, Index, Scalar, Vector
from ..base.elementary import safe_sqrt
from ..base.fusion import fusion_barrier
from ..base.random import Key, draw_normals, draw_words
from ..base.sharding import vary_like
from ..electronics.block import StateSpace
from ..fields.base import advance_field, list_noise_densities, start_field
from ..sensors.light import Clock
from ..sensors.models import Draw, Probe, Quadratures
from .averages import Averages, accumulate
from .closed_loop import Loop
from .latency import Holds, enqueue, list_holds, predict_arrival
from .stages import (
    FIRST_POINT,
    LONGEST_STAGE,
    Segment,
    Stage,
    count_stages,
    light_stage,
    repeat,
    run_stages,
)
from .state import Electronics, Sampler, Trajectory, find_true_quadratures, measure_errors, steer

# Streams of random numbers.
_ATOM_NUMBER, _FIELD_START, _WHITE_NOISE, _PUMPING, _SPIN_NOISE = 1, 2, 3, 4, 5
_DETECTOR_START, _DETECTOR_NOISE = 6, 7


def begin(loop: Loop, key: PRNGKeyArray) -> Trajectory:
    """A trajectory at t = 0. The key decides all of its noise."""
    own, zero = vary_like(draw_words(key), loop), jnp.zeros((), loop.dtype)
    mean, std = start_field(loop.field, loop.dtype)
    draws = draw_normals(own, 0, len(mean), loop.dtype, _FIELD_START)
    n_atoms, atoms = _pump_atoms(loop, own, 0)
    state = Trajectory(
        key=own,
        n_atoms=n_atoms,
        atoms=atoms,
        field=tuple(m + s * n for m, s, n in zip(mean, std, draws, strict=True)),
        estimate=loop.filter.init(),
        controller=loop.control._start_state(zero),
        photocurrent=None if loop.sampling is None and loop.control._is_memoryless else zero,
        sampler=loop.sampling and Sampler(zero, jnp.zeros(loop.sampling.slots, loop.dtype)),
        electronics=_start_electronics(loop, own, zero),
        white_phase=zero,
        lost=jnp.array(False),
        averages=Averages(zero, None),
    )
    averages = jax.tree.map(lambda _: jnp.zeros((), float), measure_errors(loop, state, zero))
    return vary_like(state._replace(averages=averages), own)


def _start_electronics(loop: Loop, key: Key, zero: Scalar) -> Electronics:
    detector = loop.detector
    return Electronics(
        detector.start(_make_draw(loop, key, 0, _DETECTOR_START)(detector.size))
        if detector
        else (),
        loop.coil.start(zero),
        loop.believed_coil.start(zero),
        zero if loop.has_limit else None,
    )


def _make_draw(loop: Loop, key: Key, counter: Index, stream: int) -> Draw:
    return lambda size: draw_normals(key, counter, size, loop.dtype, stream)


def _pump_atoms(loop: Loop, key: Key, counter: Index) -> tuple[Scalar, PyTree]:
    (draw,) = draw_normals(key, counter, 1, loop.dtype, _ATOM_NUMBER)
    n_atoms = loop.sensor.n_atoms + loop.sensor.n_atoms_std * draw
    sensor = loop.sensor._with_atoms(n_atoms)
    return n_atoms, loop.atoms.pump(sensor, _make_draw(loop, key, counter, _PUMPING))


def advance(
    loop: Loop, state: Trajectory, segment: Segment, bounds: tuple[int, int] | None = None
) -> Trajectory:
    """Run one segment. `bounds` on its steps and samples allow reverse-mode differentiation."""
    most_steps, most_samples = bounds or (None, None)

    def pump(state: Trajectory) -> Trajectory:
        n_atoms, atoms = _pump_atoms(loop, state.key, segment.counter)
        pumped = state._replace(
            n_atoms=n_atoms, atoms=atoms, estimate=loop.filter.pump(state.estimate)
        )
        return vary_like(pumped, state)

    def run_sample(sample: Index, state: Trajectory) -> Trajectory:
        elapsed, first = (
            sample * segment.steps * segment.dt,
            segment.counter + sample * count_stages(segment.steps),
        )
        t = jnp.asarray(segment.start + elapsed, loop.dtype)
        state = run_stages(
            segment, t, functools.partial(_run_stage, loop, segment, first), state, most_steps
        )
        if loop.sampling is None:
            return state
        end = t + loop.sampling.period
        state = _close_sample(loop, state, end, segment.probing)
        share = segment.weight.of_sample(elapsed, loop.sampling.period)
        return state._replace(
            averages=accumulate(state.averages, measure_errors(loop, state, end), share)
        )

    if loop.repumped:
        state = jax.lax.cond(segment.pump, pump, lambda same: same, state)
    # Each segment sums from zero, or single precision would lose small terms in a long run.
    earlier = state.averages
    state = state._replace(averages=jax.tree.map(lambda x: jnp.zeros_like(x, loop.dtype), earlier))
    if loop.sampling is None:
        state = run_sample(0, state)
    else:
        state = repeat(segment.samples, most_samples, run_sample, state)
    return state._replace(averages=jax.tree.map(jnp.add, earlier, state.averages))


def _draw_scaled(draw: Draw, spreads: Vector) -> Vector:
    """Normal numbers of these spreads. None is drawn for a spread that is 0 by construction."""
    first, *rest = draw(sum(not algebra.is_zero(spread) for spread in spreads)) or (0.0,)
    draws = [*rest, first]
    return tuple(0.0 if algebra.is_zero(s) else algebra.times(s, draws.pop()) for s in spreads)


def _draw_noise(loop: Loop, key: Key, counter: Index, span: Scalar) -> tuple[Scalar, Vector]:
    """A stage's standard normal number for the measurement, and its noise for the field."""
    *spreads, white = (safe_sqrt(algebra.times(q, span)) for q in list_noise_densities(loop.field))
    shot, *noise = _draw_scaled(_make_draw(loop, key, counter, 0), (1.0, *spreads))
    draw = jax.lax.cond(  # random numbers are a fifth of the cost, and most fields need no more
        white > 0,
        lambda: draw_normals(key, counter, 1, loop.dtype, _WHITE_NOISE)[0],
        lambda: jnp.zeros_like(shot),
    )
    return shot, (*noise, white * draw)


def _run_stage(
    loop: Loop, segment: Segment, first: Index, stage: Stage, state: Trajectory
) -> Trajectory:
    sensor, estimator = loop.sensor._with_atoms(state.n_atoms), loop.filter
    t, span, probe, counter = stage.t, stage.span, stage.probe, first + stage.number
    seen = estimator.find_quadratures(state.estimate, t)
    expected = estimator.field_angle(state.estimate, t, span) * (1 / span)
    if loop.sampling and loop.believed_sampling and state.sampler:
        controller, (holds, believed_holds) = (
            state.controller,
            (
                list_holds(sampling, state.sampler.queue, stage)
                for sampling in (loop.sampling, loop.believed_sampling)
            ),
        )
    else:  # the controller acts at once, on the mean ω that the filter expects
        estimates = (*loop.demodulate(seen, t), expected)
        controller, command = steer(
            loop, state, t, span, estimates, state.electronics.believed_coil
        )
        holds = believed_holds = ((command, span),)
    electronics, control_angle, believed_angle = _drive_coils(
        loop, state.electronics, holds, believed_holds
    )

    shot, noise = _draw_noise(loop, state.key, counter, span)
    field, field_angle = fusion_barrier(advance_field(loop.field, state.field, t, span, noise))
    angle, draw = (
        field_angle + control_angle + loop.carrier * span,
        _make_draw(loop, state.key, counter, _SPIN_NOISE),
    )
    clock = Clock(estimator.field.larmor)
    true, believed = (
        light_stage(part.sensor, part.field, clock, stage) for part in (loop, estimator)
    )
    new = state._replace(
        atoms=fusion_barrier(loop.atoms.precess(sensor, state.atoms, angle, true, draw)),
        field=field,
        estimate=estimator.precess(state.estimate, believed, believed_angle),
        controller=controller,
        electronics=electronics,
        white_phase=state.white_phase + noise[-1],
        lost=state.lost | _has_lost_lock(loop, state, seen, t),
    )

    atoms, reading = loop.atoms.measure(sensor, new.atoms, probe, shot)
    integral = jnp.sqrt(probe.exposure) * reading
    if loop.detector is not None:
        draw = _make_draw(loop, state.key, counter, _DETECTOR_NOISE)
        detector, integral = _detect(loop.detector, electronics.detector, probe, integral, draw)
        new = new._replace(electronics=electronics._replace(detector=detector))
        reading = integral * jax.lax.rsqrt(jnp.where(probe.exposure > 0, probe.exposure, 1))
        integral = jnp.where(probe.exposure > 0, integral, 0)
    if state.sampler:
        sampler = state.sampler._replace(integral=state.sampler.integral + integral)
        return new._replace(
            atoms=atoms, estimate=estimator.integrate(new.estimate, probe), sampler=sampler
        )
    field_angle -= noise[-1]
    if (signal := loop.field._for_signal()) is not loop.field:
        field_angle = advance_field(signal, state.field, t, span, (*noise[:-1], 0.0))[1]
    if estimator.field._for_signal() is not estimator.field:
        expected = estimator.signal_angle(state.estimate, t, span) * (1 / span)
    mean_error = expected + loop.larmor_error - field_angle * (1 / span)
    return new._replace(
        atoms=atoms,
        estimate=estimator.observe(new.estimate, probe, fusion_barrier(reading)),
        photocurrent=_hold_photocurrent(state.photocurrent, stage, integral),
        averages=_accumulate_stage(loop, segment, stage, (state, new), mean_error),
    )


def _drive_coils(
    loop: Loop, state: Electronics, holds: Holds, believed_holds: Holds
) -> tuple[Electronics, Scalar, Scalar]:
    """The electronics after a precession, and its ∫u dt in truth and in the filter's belief."""
    coil, angle = fusion_barrier(loop.coil.drive(state.coil, *holds))
    believed_coil, believed_angle = fusion_barrier(
        loop.believed_coil.drive(state.believed_coil, *believed_holds)
    )
    saturated = state.saturated
    if saturated is not None:
        saturated += algebra.total(
            span * (loop.coil.saturates(command) | loop.believed_coil.saturates(command))
            for command, span in holds
        )
    return Electronics(state.detector, coil, believed_coil, saturated), angle, believed_angle


def _detect(
    detector: StateSpace, state: Vector, probe: Probe, integral: Scalar, draw: Draw
) -> tuple[Vector, Scalar]:
    """The detector's state after a measurement of this ∫y dt, and the integral of its output."""
    white = 0.0 if detector.white is None else detector.white * probe.share
    variances = (white, *detector.list_variances(probe.share, probe.exposure))
    noise = _draw_scaled(draw, tuple(map(safe_sqrt, variances)))
    state, output = detector.respond(state, probe.share, integral, noise[1:])
    return fusion_barrier((state, algebra.total((output * probe.share, noise[0]))))


def _has_lost_lock(loop: Loop, state: Trajectory, seen: Quadratures, t: Scalar) -> Flag:
    """Whether the true spin is more than a quarter turn from the estimated one."""
    if not loop.filter.follows_spin:
        return False
    true, pumped = (
        find_true_quadratures(loop, state, t),
        loop.filter.find_quadratures(loop.filter.init(), t),
    )
    return true.x * seen.x + true.y * seen.y < -loop.sensor._lock_margin(pumped.x)


def _hold_photocurrent(old: Scalar | None, stage: Stage, integral: Scalar) -> Scalar | None:
    """A reading, spread over the time until the next, so that a controller can integrate it."""
    if old is None:
        return None
    gap = stage.probe.dt * jnp.where(stage.number % 2, 2 * FIRST_POINT, LONGEST_STAGE).astype(
        jnp.result_type(old)
    )
    return jnp.where(stage.probe.share > 0, integral / gap, old)


def _accumulate_stage(
    loop: Loop,
    segment: Segment,
    stage: Stage,
    ends: tuple[Trajectory, Trajectory],
    mean_error: Scalar,
) -> Averages:
    """Add the errors at the end of a step, if one falls in this stage's precession.

    Only there are they of fourth order. Within a segment that is halfway through a precession,
    so they are interpolated: the error by Simpson's rule, which leaves out some of its diffusion.
    """
    index, field = stage.number, loop.field._for_signal()
    first, last = index == 0, index == 2 * segment.steps
    share = jnp.where(
        index % 2, 0, segment.weight.of_step_end(index // 2, segment.steps, segment.dt)
    )
    late = jnp.where(first, 0, jnp.where(last, 1, 0.5))
    late, inner = fusion_barrier(
        tuple(jnp.asarray(x, loop.dtype) for x in (late, jnp.logical_not(first | last)))
    )
    before, after = (
        measure_errors(loop, ends[0], stage.t),
        measure_errors(loop, ends[1], stage.probe.t),
    )
    values = jax.tree.map(lambda a, b: a + late * (b - a), before, after)
    error = fusion_barrier(values.amse + 1.5 * inner * (mean_error - values.amse))
    diffusion = algebra.quadratic_form(
        algebra.diagonal(field.noise()), field._omega_gradient(ends[1].field)
    )
    return accumulate(
        ends[0].averages,
        values._replace(amse=error),
        share,
        algebra.times(diffusion, inner * stage.span / 16),
    )


def _close_sample(loop: Loop, state: Trajectory, t: Scalar, probing: Flag) -> Trajectory:
    """Hand the detector's integral to the filter, and send the next control on its way."""
    assert loop.sampling and state.sampler
    (integral, queue), period = state.sampler, loop.sampling.period
    estimate, _ = loop.filter.read_sample(state.estimate, t, period, integral, probing)
    state = state._replace(
        estimate=estimate, photocurrent=jnp.where(probing, integral / period, jnp.nan)
    )
    expected = predict_arrival(loop, estimate, state.electronics.believed_coil, queue, t)
    controller, command = steer(loop, state, t, period, *expected)
    return state._replace(
        controller=controller, sampler=Sampler(jnp.zeros_like(integral), enqueue(queue, command))
    )
