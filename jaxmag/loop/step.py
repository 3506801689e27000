"""The closed loop's moves: the start, a pumping, a stage, and the end of a sample.

A move gives the new state and a `Report`. `counter` numbers the stages of a run, and picks each
one's random numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Index, Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.controllers.hooks import is_memoryless, start_controller
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.fields.base import noise_densities, start_field
from jaxmag.model.fields.hooks import advance_field, signal_part
from jaxmag.model.sensors.base import with_atoms
from jaxmag.model.sensors.hooks import lock_margin
from jaxmag.model.sensors.light import Clock
from jaxmag.model.sensors.models import Draw, Probe, Quadratures

from .averages import Averages
from .closed_loop import Loop
from .latency import Holds, enqueue, holds_in_stage, predict_arrival
from .noise import Noise, Stream
from .report import Report, report_step_end
from .state import Electronics, Sampler, Trajectory, measure_errors, steer, true_quadratures
from .timing.stages import FIRST_POINT, LONGEST_STAGE, Segment, Stage, light_stage


class _Control(NamedTuple):
    """The controller's next state, and the commands at the true and at the believed coil."""

    controller: Vector
    holds: Holds
    believed_holds: Holds


class _StageNoise(NamedTuple):
    """A standard normal number for the measurement, and what drives the field.

    `kicks` has two for each of the field's states; `white_angle` is the white noise's integral.
    """

    shot: Scalar
    kicks: Vector
    white_angle: Scalar


class _Measurement(NamedTuple):
    """`integral` is ∫y dt of the detector's output, and `reading` is that over √exposure."""

    atoms: PyTree
    detector: Vector
    integral: Scalar
    reading: Scalar


def start(loop: Loop, noise: Noise) -> Trajectory:
    """A trajectory at t = 0: the field drawn from its prior, and the atoms freshly pumped."""
    zero = jnp.zeros((), loop.dtype)
    means, stds = start_field(loop.field, loop.dtype)
    normals = noise.draw(0, Stream.FIELD_START, ["field"] * len(means))
    field = tuple(
        mean + std * normal for mean, std, normal in zip(means, stds, normals, strict=True)
    )
    n_atoms, atoms = _pump_atoms(loop, noise, counter=0)
    sampler = None
    if loop.sampling:
        sampler = Sampler(integral=zero, queue=jnp.zeros(loop.sampling.slots, loop.dtype))
    needs_photocurrent = loop.sampling is not None or not is_memoryless(loop.control)
    state = Trajectory(
        noise=noise,
        n_atoms=n_atoms,
        atoms=atoms,
        field=field,
        estimate=loop.filter.init(),
        controller=start_controller(loop.control, zero),
        photocurrent=zero if needs_photocurrent else None,
        sampler=sampler,
        electronics=_start_electronics(loop, noise, zero),
        white_phase=zero,
        lost=jnp.array(False),
        averages=Averages(zero, None),
    )
    # Which averages there are depends on the estimator, and shows in the errors themselves.
    errors = measure_errors(loop, state, zero)
    return state._replace(averages=jax.tree.map(lambda _: jnp.zeros((), float), errors))


def pump(loop: Loop, counter: Index, state: Trajectory) -> tuple[Trajectory, Report]:
    """New atoms, in a new number. The filter keeps what it knows of the field."""
    n_atoms, atoms = _pump_atoms(loop, state.noise, counter)
    estimate = loop.filter.pump(state.estimate)
    return state._replace(n_atoms=n_atoms, atoms=atoms, estimate=estimate), Report()


def run_stage(
    loop: Loop, segment: Segment, first_counter: Index, stage: Stage, before: Trajectory
) -> tuple[Trajectory, Report]:
    """Steer, let the field and the atoms move, measure, and tell the filter."""
    counter = first_counter + stage.number
    estimator = loop.filter
    estimated_spin = estimator.quadratures(before.estimate, stage.t)
    expected_omega = estimator.field_angle(before.estimate, stage.t, stage.span) * (1 / stage.span)

    control = _choose_control(loop, before, stage, estimated_spin, expected_omega)
    electronics, control_angle, believed_angle = _drive_coils(loop, before.electronics, control)

    noise = _draw_stage_noise(loop, before.noise, counter, stage.span)
    forcing = (*noise.kicks, noise.white_angle)
    field, field_angle = fusion_barrier(
        advance_field(loop.field, before.field, stage.t, stage.span, forcing)
    )

    true_angle = field_angle + control_angle + loop.carrier * stage.span
    precessed = before._replace(
        atoms=_precess_atoms(loop, before, stage, counter, true_angle),
        field=field,
        estimate=_precess_estimate(loop, before, stage, believed_angle),
        controller=control.controller,
        electronics=electronics,
        white_phase=before.white_phase + noise.white_angle,
        lost=before.lost | _has_lost_lock(loop, before, estimated_spin, stage.t),
    )

    measurement = _measure(loop, precessed, stage.probe, counter, noise.shot)
    after = precessed._replace(
        atoms=measurement.atoms, electronics=electronics._replace(detector=measurement.detector)
    )

    if before.sampler:  # the filter waits for the end of the sample
        integral = before.sampler.integral + measurement.integral
        after = after._replace(
            estimate=estimator.integrate(after.estimate, stage.probe),
            sampler=before.sampler._replace(integral=integral),
        )
        report = Report()
    else:
        reading = fusion_barrier(measurement.reading)
        after = after._replace(
            estimate=estimator.observe(after.estimate, stage.probe, reading),
            photocurrent=_hold_photocurrent(before.photocurrent, stage, measurement.integral),
        )
        mean_error = _mean_error(loop, before, stage, noise, field_angle, expected_omega)
        report = report_step_end(loop, segment, stage, before, precessed, mean_error)
    return after, report._replace(turn=control_angle, start=stage.t, span=stage.span)


def close_sample(
    loop: Loop, t: Scalar, probing: Flag, share: Scalar, state: Trajectory
) -> tuple[Trajectory, Report]:
    """Hand the detector's integral to the filter, and send the next control on its way."""
    assert loop.sampling and state.sampler
    integral, queue = state.sampler
    period = loop.sampling.period
    estimate, _ = loop.filter.read_sample(state.estimate, t, period, integral, probing)
    photocurrent = jnp.where(probing, integral / period, jnp.nan)
    state = state._replace(estimate=estimate, photocurrent=photocurrent)

    # The command acts only after the latency, so it is made for the state that is expected then.
    estimates, coil = predict_arrival(loop, estimate, state.electronics.believed_coil, queue, t, t)
    controller, command = steer(loop, state, t, period, estimates, coil)
    sampler = Sampler(integral=jnp.zeros_like(integral), queue=enqueue(queue, command))
    state = state._replace(controller=controller, sampler=sampler)
    return state, Report(errors=measure_errors(loop, state, t), time=t, share=share)


def _start_electronics(loop: Loop, noise: Noise, zero: Scalar) -> Electronics:
    detector = ()
    if loop.detector is not None:
        normals = noise.draw(0, Stream.DETECTOR_START, loop.detector.noise_sources())
        detector = loop.detector.start(normals, noise.normalise)
    return Electronics(
        detector=detector,
        coil=loop.coil.start(zero),
        believed_coil=loop.believed_coil.start(zero),
        saturated=zero if loop.has_limit else None,
    )


def _spin_noise(noise: Noise, counter: Index, stream: Stream) -> Draw:
    return lambda size: noise.draw(counter, stream, ["spin"] * size)


def _pump_atoms(loop: Loop, noise: Noise, counter: Index) -> tuple[Scalar, PyTree]:
    (normal,) = noise.draw(counter, Stream.ATOM_NUMBER, ["atom_number"])
    n_atoms = loop.sensor.n_atoms + loop.sensor.n_atoms_std * normal
    sensor = with_atoms(loop.sensor, n_atoms)
    return n_atoms, loop.atoms.pump(sensor, _spin_noise(noise, counter, Stream.PUMPING))


def _choose_control(
    loop: Loop, state: Trajectory, stage: Stage, spin: Quadratures, omega: Scalar
) -> _Control:
    """`spin` is the estimated one, and `omega` the mean that the filter expects in the stage."""
    if state.sampler:  # the commands were sent earlier, and now reach the coil
        assert loop.sampling and loop.believed_sampling
        holds = holds_in_stage(loop.sampling, state.sampler.queue, stage)
        believed_holds = holds_in_stage(loop.believed_sampling, state.sampler.queue, stage)
        return _Control(state.controller, holds, believed_holds)
    estimates = (*loop.demodulate(spin, stage.t), omega)
    coil = state.electronics.believed_coil
    controller, command = steer(loop, state, stage.t, stage.span, estimates, coil)
    holds = ((command, stage.span),)
    return _Control(controller, holds, holds)


def _drive_coils(
    loop: Loop, state: Electronics, control: _Control
) -> tuple[Electronics, Scalar, Scalar]:
    """The electronics after a precession, and its ∫u dt in truth and in the filter's belief."""
    coil, angle = fusion_barrier(loop.coil.drive(state.coil, *control.holds))
    believed_coil, believed_angle = fusion_barrier(
        loop.believed_coil.drive(state.believed_coil, *control.believed_holds)
    )
    saturated = state.saturated
    if saturated is not None:
        saturated += algebra.total(
            span * (loop.coil.saturates(command) | loop.believed_coil.saturates(command))
            for command, span in control.holds
        )
    return Electronics(state.detector, coil, believed_coil, saturated), angle, believed_angle


def _draw_stage_noise(loop: Loop, noise: Noise, counter: Index, span: Scalar) -> _StageNoise:
    densities = noise_densities(loop.field)
    *spreads, white_spread = (safe_sqrt(algebra.times(density, span)) for density in densities)
    sources = ["shot"] + ["field"] * len(spreads)
    shot, *kicks = noise.draw_scaled(counter, Stream.STAGE, (1.0, *spreads), sources)
    white_angle = 0.0
    if loop.has_white_noise:
        (normal,) = noise.draw(counter, Stream.WHITE, ["white"])
        white_angle = algebra.times(white_spread, normal)
    return _StageNoise(shot, tuple(kicks), white_angle)


def _pump_clock(loop: Loop) -> Clock:
    """The instrument times its pulses by the Larmor frequency that it believes in."""
    return Clock(loop.filter.field.larmor)


def _precess_atoms(
    loop: Loop, state: Trajectory, stage: Stage, counter: Index, angle: Scalar
) -> PyTree:
    sensor = with_atoms(loop.sensor, state.n_atoms)
    interval = light_stage(loop.sensor, loop.field, _pump_clock(loop), stage)
    draw = _spin_noise(state.noise, counter, Stream.SPIN)
    return fusion_barrier(loop.atoms.precess(sensor, state.atoms, angle, interval, draw))


def _precess_estimate(loop: Loop, state: Trajectory, stage: Stage, control_angle: Scalar) -> PyTree:
    estimator = loop.filter
    interval = light_stage(estimator.sensor, estimator.field, _pump_clock(loop), stage)
    return estimator.precess(state.estimate, interval, control_angle)


def _has_lost_lock(loop: Loop, state: Trajectory, estimated: Quadratures, t: Scalar) -> Flag:
    """Whether the true spin is more than a quarter turn from the estimated one."""
    if not loop.filter.follows_spin:
        return False
    true = true_quadratures(loop, state, t)
    pumped = loop.filter.pumped_quadratures(t)
    overlap = true.x * estimated.x + true.y * estimated.y
    # It is negative beyond a quarter turn. The margin allows for spins that are mostly noise.
    return overlap < -lock_margin(loop.sensor, pumped.x)


def _measure(
    loop: Loop, state: Trajectory, probe: Probe, counter: Index, shot: Scalar
) -> _Measurement:
    """Probe the atoms, and pass the photocurrent through the detector."""
    sensor = with_atoms(loop.sensor, state.n_atoms)
    atoms, reading = loop.atoms.measure(sensor, state.atoms, probe, shot)
    integral = jnp.sqrt(probe.exposure) * reading
    if loop.detector is None:
        return _Measurement(atoms, (), integral, reading)
    detector, integral = _detect(loop.detector, state, counter, probe, integral)
    is_lit = probe.exposure > 0
    reading = integral * jax.lax.rsqrt(jnp.where(is_lit, probe.exposure, 1))
    return _Measurement(atoms, detector, jnp.where(is_lit, integral, 0), reading)


def _detect(
    detector: StateSpace, state: Trajectory, counter: Index, probe: Probe, integral: Scalar
) -> tuple[Vector, Scalar]:
    """The detector's state after a measurement of this ∫y dt, and the integral of its output."""
    white_variance = 0.0 if detector.white is None else detector.white * probe.share
    variances = (white_variance, *detector.noise_variances(probe.share, probe.exposure))
    spreads = tuple(map(safe_sqrt, variances))
    sources = ("electronic", *detector.noise_sources())
    white, *kicks = state.noise.draw_scaled(counter, Stream.DETECTOR, spreads, sources)
    new, output = detector.respond(state.electronics.detector, probe.share, integral, tuple(kicks))
    return fusion_barrier((new, algebra.total((output * probe.share, white))))


def _hold_photocurrent(old: Scalar | None, stage: Stage, integral: Scalar) -> Scalar | None:
    """A reading, spread over the time until the next, so that a controller can integrate it."""
    if old is None:
        return None
    is_second_point = stage.number % 2  # of the two at which a step measures
    # A step's second Gauss point is 2·FIRST_POINT from the next step's first; see `stages.py`.
    steps_to_next = jnp.where(is_second_point, 2 * FIRST_POINT, LONGEST_STAGE)
    gap = stage.probe.dt * steps_to_next.astype(jnp.result_type(old))
    return jnp.where(stage.probe.share > 0, integral / gap, old)


def _mean_error(
    loop: Loop,
    state: Trajectory,
    stage: Stage,
    noise: _StageNoise,
    field_angle: Scalar,
    expected_omega: Scalar,
) -> Scalar:
    """The estimate's error over a stage, on the mean, against the signal alone.

    `field_angle` and `expected_omega` are of the whole field, which serves if it is all signal.
    """
    signal = signal_part(loop.field)
    if signal is loop.field:
        true_angle = field_angle - noise.white_angle
    else:
        forcing = (*noise.kicks, 0.0)
        _, true_angle = advance_field(signal, state.field, stage.t, stage.span, forcing)
    estimator = loop.filter
    if signal_part(estimator.field) is not estimator.field:
        expected_angle = estimator.signal_angle(state.estimate, stage.t, stage.span)
        expected_omega = expected_angle * (1 / stage.span)
    return expected_omega + loop.larmor_error - true_angle * (1 / stage.span)
