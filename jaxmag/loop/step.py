"""The closed loop's moves: the start, a pumping, a stage, and the end of a sample.

Each gives the new state, and a `Report` for the time averages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Index, Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.fields.base import advance_field, list_noise_densities, start_field
from jaxmag.model.sensors.light import Clock
from jaxmag.model.sensors.models import Draw, Probe, Quadratures

from .averages import Averages
from .closed_loop import Loop
from .latency import Holds, enqueue, list_holds, predict_arrival
from .noise import Noise, Stream
from .state import Electronics, Sampler, Trajectory, find_true_quadratures, measure_errors, steer
from .timing.stages import FIRST_POINT, LONGEST_STAGE, Segment, Stage, light_stage


class Report(NamedTuple):
    """`errors` hold at `time`, and count by `share`; `spread` is what they miss of the variance.

    In the `span` seconds from `start` the coil turned the atoms by `turn`, and a continuous
    estimate was off by `mean_error`.
    """

    errors: Averages | None = None
    time: Scalar = 0.0
    share: Scalar = 0.0
    spread: Scalar = 0.0
    turn: Scalar = 0.0
    start: Scalar = 0.0
    span: Scalar = 0.0
    mean_error: Scalar = 0.0


def start(loop: Loop, noise: Noise) -> tuple[Trajectory, Report]:
    zero, (mean, std), detector = (
        jnp.zeros((), loop.dtype),
        start_field(loop.field, loop.dtype),
        loop.detector,
    )
    draws = noise.draw(0, Stream.FIELD_START, ["field"] * len(mean))
    n_atoms, atoms = _pump_atoms(loop, noise, 0)
    charges = noise.draw(0, Stream.DETECTOR_START, detector.list_sources() if detector else ())
    state = Trajectory(
        noise=noise,
        n_atoms=n_atoms,
        atoms=atoms,
        field=tuple(m + s * n for m, s, n in zip(mean, std, draws, strict=True)),
        estimate=loop.filter.init(),
        controller=loop.control._state_for_loop(zero),
        photocurrent=None if loop.sampling is None and loop.control._is_memoryless else zero,
        sampler=loop.sampling and Sampler(zero, jnp.zeros(loop.sampling.slots, loop.dtype)),
        electronics=Electronics(
            detector.start(charges, noise.normalise) if detector else (),
            loop.coil.start(zero),
            loop.believed_coil.start(zero),
            zero if loop.has_limit else None,
        ),
        white_phase=zero,
        lost=jnp.array(False),
        averages=Averages(zero, None),
    )
    averages = jax.tree.map(lambda _: jnp.zeros((), float), measure_errors(loop, state, zero))
    return state._replace(averages=averages), Report()


def _draw_for_spin(noise: Noise, counter: Index, stream: Stream) -> Draw:
    return lambda size: noise.draw(counter, stream, ["spin"] * size)


def _pump_atoms(loop: Loop, noise: Noise, counter: Index) -> tuple[Scalar, PyTree]:
    (draw,) = noise.draw(counter, Stream.ATOM_NUMBER, ["atom_number"])
    n_atoms = loop.sensor.n_atoms + loop.sensor.n_atoms_std * draw
    sensor = loop.sensor._with_atoms(n_atoms)
    return n_atoms, loop.atoms.pump(sensor, _draw_for_spin(noise, counter, Stream.PUMPING))


def pump(loop: Loop, counter: Index, state: Trajectory) -> tuple[Trajectory, Report]:
    n_atoms, atoms = _pump_atoms(loop, state.noise, counter)
    estimate = loop.filter.pump(state.estimate)
    return state._replace(n_atoms=n_atoms, atoms=atoms, estimate=estimate), Report()


def _draw_noise(loop: Loop, noise: Noise, counter: Index, span: Scalar) -> tuple[Scalar, Vector]:
    """A stage's standard normal number for the measurement, and its noise for the field."""
    *spreads, white = (safe_sqrt(algebra.times(q, span)) for q in list_noise_densities(loop.field))
    sources = ("shot", *("field",) * len(spreads))
    shot, *kicks = noise.draw_scaled(counter, Stream.STAGE, (1.0, *spreads), sources)
    (draw,) = noise.draw(counter, Stream.WHITE, ["white"]) if loop.has_white_noise else (0.0,)
    return shot, (*kicks, algebra.times(white, draw))


def run_stage(
    loop: Loop, segment: Segment, first: Index, stage: Stage, state: Trajectory
) -> tuple[Trajectory, Report]:
    """`first` numbers the first stage of this sample, for the noise."""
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

    shot, noise = _draw_noise(loop, state.noise, counter, span)
    field, field_angle = fusion_barrier(advance_field(loop.field, state.field, t, span, noise))
    angle, draw = (
        field_angle + control_angle + loop.carrier * span,
        _draw_for_spin(state.noise, counter, Stream.SPIN),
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
        detector, integral = _detect(loop.detector, state, counter, probe, integral)
        new = new._replace(electronics=electronics._replace(detector=detector))
        reading = integral * jax.lax.rsqrt(jnp.where(probe.exposure > 0, probe.exposure, 1))
        integral = jnp.where(probe.exposure > 0, integral, 0)
    report = Report(turn=control_angle, start=t, span=span)
    if state.sampler:
        sampler = state.sampler._replace(integral=state.sampler.integral + integral)
        return new._replace(
            atoms=atoms, estimate=estimator.integrate(new.estimate, probe), sampler=sampler
        ), report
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
    ), _report_errors(loop, segment, stage, (state, new), mean_error, report)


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
    detector: StateSpace, state: Trajectory, counter: Index, probe: Probe, integral: Scalar
) -> tuple[Vector, Scalar]:
    """The detector's state after a measurement of this ∫y dt, and the integral of its output."""
    white = 0.0 if detector.white is None else detector.white * probe.share
    spreads = tuple(map(safe_sqrt, (white, *detector.list_variances(probe.share, probe.exposure))))
    sources = ("electronic", *detector.list_sources())
    noise = state.noise.draw_scaled(counter, Stream.DETECTOR, spreads, sources)
    new, output = detector.respond(state.electronics.detector, probe.share, integral, noise[1:])
    return fusion_barrier((new, algebra.total((output * probe.share, noise[0]))))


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


def _report_errors(
    loop: Loop,
    segment: Segment,
    stage: Stage,
    ends: tuple[Trajectory, Trajectory],
    mean_error: Scalar,
    report: Report,
) -> Report:
    """The errors at the end of a step, if one falls in this stage's precession.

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
        algebra.diagonal(field.noise()), field._gradient_of_omega(ends[1].field)
    )
    return report._replace(
        errors=values._replace(amse=error),
        time=stage.t + late * stage.span,
        share=share,
        spread=algebra.times(diffusion, inner * stage.span / 16),
        mean_error=mean_error,
    )


def close_sample(
    loop: Loop, t: Scalar, probing: Flag, share: Scalar, state: Trajectory
) -> tuple[Trajectory, Report]:
    """Hand the detector's integral to the filter, and send the next control on its way."""
    assert loop.sampling and state.sampler
    (integral, queue), period = state.sampler, loop.sampling.period
    estimate, _ = loop.filter.read_sample(state.estimate, t, period, integral, probing)
    state = state._replace(
        estimate=estimate, photocurrent=jnp.where(probing, integral / period, jnp.nan)
    )
    expected = predict_arrival(loop, estimate, state.electronics.believed_coil, queue, t, t)
    controller, command = steer(loop, state, t, period, *expected)
    state = state._replace(
        controller=controller, sampler=Sampler(jnp.zeros_like(integral), enqueue(queue, command))
    )
    return state, Report(measure_errors(loop, state, t), t, share)
