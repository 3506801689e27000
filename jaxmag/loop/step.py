"""The closed loop's moves: the start, a pumping, a stage, and the end of a sample.

A move gives the new state and a `Report`. `counter` numbers the stages of a run, and picks each
one's random numbers.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched, Flag, Index, Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import Components, added, scaled, subtracted
from jaxmag.model.cell import Cell, backactions_in
from jaxmag.model.controllers.hooks import is_memoryless
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.fields.base import noise_densities, start_field
from jaxmag.model.fields.hooks import advance_field, field_tilts, signal_part
from jaxmag.model.sensors.base import with_atoms
from jaxmag.model.sensors.hooks import lock_margin
from jaxmag.model.sensors.light import Clock
from jaxmag.model.sensors.models import Probe
from jaxmag.model.sensors.vector import has_three_axes

from .averages import Averages
from .closed_loop import Loop
from .latency import Holds, drive_coils, empty_queues, enqueue, holds_in_stage, predict_arrival
from .noise import Noise, SpinNoise, Stream, white_source
from .report import Report, report_step_end
from .state import Electronics, Sampler, Trajectory, measure_errors, true_quadratures, true_sensor
from .steering import (
    aims_now,
    known_in_stage,
    move_working_points,
    start_controllers,
    start_working_points,
    steer,
)
from .timing.stages import FIRST_POINT, LONGEST_STAGE, Segment, Stage, light_stage


class _Control(NamedTuple):
    """The controller's next states, and the commands at the true and at the believed coils."""

    controllers: tuple[Vector, ...]
    holds: Holds
    believed_holds: Holds


class _StageNoise(NamedTuple):
    """A standard normal number for each measurement, what drives the field, and random turns.

    `kicks` has two for each of the field's states. `white` is the white noise's integral, and
    `backaction` is by the name of the probe.
    """

    shots: Vector
    kicks: Vector
    white: Components
    backaction: Components


class _Measurement(NamedTuple):
    """An integral is ∫y dt of a detector's output, and a reading is that over √exposure."""

    atoms: tuple[PyTree, ...]
    detectors: tuple[Vector, ...]
    integrals: Vector
    readings: Vector


def start(loop: Loop, noise: Noise) -> Trajectory:
    """A trajectory at t = 0: the field drawn from its prior, and the atoms freshly pumped."""
    zero = jnp.zeros((), loop.dtype)
    means, stds = start_field(loop.field, loop.dtype)
    normals = noise.draw(0, Stream.FIELD_START, ["field"] * len(means))
    field = tuple(
        mean + std * normal for mean, std, normal in zip(means, stds, normals, strict=True)
    )
    n_atoms, atoms = _pump_atoms(loop, noise, counter=0)

    no_readings = (zero,) * len(loop.axes.channels)
    sampler = None
    if loop.sampling:
        sampler = Sampler(no_readings, empty_queues(loop.axes, loop.sampling, loop.dtype))
    needs_photocurrent = loop.sampling is not None or not is_memoryless(loop.control)

    state = Trajectory(
        noise=noise,
        n_atoms=n_atoms,
        atoms=atoms,
        field=field,
        estimate=loop.filter.init(),
        controllers=start_controllers(loop, zero),
        working_points=start_working_points(loop.filter),
        photocurrents=no_readings if needs_photocurrent else None,
        sampler=sampler,
        electronics=_start_electronics(loop, noise, zero),
        white_phase=dict.fromkeys(loop.white_noise, zero),
        lost=jnp.array(False),
        averages=Averages(zero, None),
    )
    # Which averages there are depends on the estimator, and shows in the errors themselves.
    errors = measure_errors(loop, state, zero)
    return state._replace(averages=jax.tree.map(lambda x: jnp.zeros(x.shape, float), errors))


def pump(loop: Loop, counter: Index, state: Trajectory) -> tuple[Trajectory, Report]:
    """New atoms, in a new number. The filter keeps what it knows of the field."""
    n_atoms, atoms = _pump_atoms(loop, state.noise, counter)
    pumped = state._replace(
        n_atoms=n_atoms,
        atoms=atoms,
        estimate=loop.filter.pump(state.estimate),
        working_points=start_working_points(loop.filter),
    )
    return pumped, Report()


def run_stage(
    loop: Loop, segment: Segment, first_counter: Index, stage: Stage, before: Trajectory
) -> tuple[Trajectory, Report]:
    """Steer, let the field and the atoms move, measure, and tell the filter."""
    counter = first_counter + stage.number
    estimator = loop.filter
    expected_omega = scaled(
        estimator.field_angle(before.estimate, stage.t, stage.span), 1 / stage.span
    )
    control = _choose_control(loop, before, stage, expected_omega)
    electronics, control_angles, believed_angles = _drive_coils(loop, before.electronics, control)

    noise = _draw_stage_noise(loop, before.noise, counter, stage.span)
    field, field_angles = fusion_barrier(
        advance_field(loop.field, before.field, stage.t, stage.span, noise.kicks)
    )
    angles = added(field_angles, noise.white, control_angles)
    known = known_in_stage(estimator, stage)
    precessed = before._replace(
        atoms=_precess_atoms(loop, before, stage, counter, field, angles, noise.backaction),
        field=field,
        estimate=estimator.precess(before.estimate, known, believed_angles),
        controllers=control.controllers,
        working_points=move_working_points(estimator, before.working_points, known),
        electronics=electronics,
        white_phase=added(before.white_phase, noise.white),
        lost=before.lost | _has_lost_lock(loop, before, stage.t),
    )

    measurement = _measure(loop, precessed, stage.probe, counter, noise.shots)
    after = precessed._replace(
        atoms=measurement.atoms, electronics=electronics._replace(detectors=measurement.detectors)
    )
    if before.sampler:  # the filter waits for the end of the sample
        integrals = algebra.vector_sum(before.sampler.integrals, measurement.integrals)
        after = after._replace(
            estimate=estimator.integrate(after.estimate, stage.probe),
            sampler=before.sampler._replace(integrals=integrals),
        )
        report = Report()
    else:
        readings = fusion_barrier(measurement.readings)
        after = after._replace(
            estimate=estimator.observe(after.estimate, stage.probe, readings),
            photocurrents=_hold_photocurrents(before.photocurrents, stage, measurement.integrals),
        )
        mean_error = _mean_error(loop, before, stage, noise.kicks, field_angles, expected_omega)
        report = report_step_end(loop, segment, stage, before, precessed, mean_error)
    return after, report._replace(turns=control_angles, start=stage.t, span=stage.span)


def close_sample(
    loop: Loop, t: Scalar, probing: Flag, share: Scalar, state: Trajectory
) -> tuple[Trajectory, Report]:
    """Hand the detectors' integrals to the filter, and send the next controls on their way."""
    assert loop.sampling and state.sampler
    integrals, queues = state.sampler
    period = loop.sampling.period
    present = (probing,) * len(integrals)
    estimate, _ = loop.filter.read_sample(state.estimate, t, period, integrals, present)
    photocurrents = tuple(jnp.where(probing, integral / period, jnp.nan) for integral in integrals)
    state = state._replace(estimate=estimate, photocurrents=photocurrents)

    # A command acts only after the latency, so it is made for the state that is expected then.
    coils = state.electronics.believed_coils
    pump_times = (t,) * len(loop.cells)
    expected = predict_arrival(loop, estimate, state.working_points, coils, queues, t, pump_times)
    controllers, commands = steer(loop, state, t, period, *expected)
    sampler = Sampler(tuple(map(jnp.zeros_like, integrals)), enqueue(queues, commands))
    state = state._replace(controllers=controllers, sampler=sampler)
    return state, Report(errors=measure_errors(loop, state, t), time=t, share=share)


def _start_electronics(loop: Loop, noise: Noise, zero: Scalar) -> Electronics:
    channels = len(loop.axes.channels)
    detectors = ((),) * channels
    if loop.detector is not None:
        normals = noise.draw(0, Stream.DETECTOR_START, loop.detector.noise_sources() * channels)
        each = zip(_each_detector(loop), _dealt(normals, channels), strict=True)
        detectors = tuple(detector.start(own, noise.normalise) for detector, own in each)
    return Electronics(
        detectors=detectors,
        coils=dict.fromkeys(loop.axes.coils, loop.coil.start(zero)),
        believed_coils=dict.fromkeys(loop.axes.coils, loop.believed_coil.start(zero)),
        saturated=zero if loop.has_limit else None,
    )


def _each_detector(loop: Loop) -> list[StateSpace]:
    """That of each channel, if there are any."""
    return [cell.detector for cell in loop.cells if cell.detector is not None for _ in cell.probes]


def _dealt(numbers: Vector, channels: int) -> list[Vector]:
    """An equal run of the numbers for each channel."""
    each = len(numbers) // channels
    return [numbers[number * each : (number + 1) * each] for number in range(channels)]


def _pump_atoms(loop: Loop, noise: Noise, counter: Index) -> tuple[Vector, tuple[PyTree, ...]]:
    def pumped(cell: int) -> tuple[Scalar, PyTree]:
        sensor = loop.cells[cell].sensor
        (normal,) = noise.draw(counter, Stream.ATOM_NUMBER.of_cell(cell), ["atom_number"])
        n_atoms = sensor.n_atoms + sensor.n_atoms_std * normal
        draw = SpinNoise(noise, counter, Stream.PUMPING.of_cell(cell))
        return n_atoms, loop.atoms[cell].pump(with_atoms(sensor, n_atoms), draw)

    numbers, atoms = zip(*map(pumped, loop.cell_numbers), strict=True)
    return numbers, atoms


def _choose_control(loop: Loop, state: Trajectory, stage: Stage, omega: Components) -> _Control:
    """`omega` is the mean that the filter expects in the stage."""
    if state.sampler:  # the commands were sent earlier, and now reach the coils
        assert loop.sampling and loop.believed_sampling
        holds = holds_in_stage(loop.sampling, state.sampler.queues, stage)
        believed_holds = holds_in_stage(loop.believed_sampling, state.sampler.queues, stage)
        return _Control(state.controllers, holds, believed_holds)
    aims = aims_now(loop, state.estimate, state.working_points, stage.t, omega)
    coils = state.electronics.believed_coils
    controllers, commands = steer(loop, state, stage.t, stage.span, aims, coils)
    holds = ((commands, stage.span),)
    return _Control(controllers, holds, holds)


def _drive_coils(
    loop: Loop, state: Electronics, control: _Control
) -> tuple[Electronics, Components, Components]:
    """The electronics after a precession, and its ∫u dt in truth and in the filter's belief."""
    coils, angles = fusion_barrier(drive_coils(loop.coil, state.coils, control.holds))
    believed_coils, believed_angles = fusion_barrier(
        drive_coils(loop.believed_coil, state.believed_coils, control.believed_holds)
    )

    def any_saturates(commands: Components) -> Flag:
        drivers = (loop.coil, loop.believed_coil)
        flags = (driver.saturates(command) for command in commands.values() for driver in drivers)
        return functools.reduce(operator.or_, flags)

    saturated = state.saturated
    if saturated is not None:
        saturated += algebra.total(span * any_saturates(each) for each, span in control.holds)
    return Electronics(state.detectors, coils, believed_coils, saturated), angles, believed_angles


def _draw_stage_noise(loop: Loop, noise: Noise, counter: Index, span: Scalar) -> _StageNoise:
    def spreads_of(densities: Iterable[Scalar]) -> Vector:
        return tuple(safe_sqrt(algebra.times(density, span)) for density in densities)

    def random_turn(densities: Components, stream: Stream, sources: list[str]) -> Components:
        angles = noise.draw_scaled(counter, stream, spreads_of(densities.values()), sources)
        return dict(zip(densities, angles, strict=True))

    channels = len(loop.axes.channels)
    spreads = spreads_of(noise_densities(loop.field))
    sources = ["shot"] * channels + ["field"] * len(spreads)
    drawn = noise.draw_scaled(counter, Stream.STAGE, (1.0,) * channels + spreads, sources)
    backaction = backactions_in(loop.cells)
    return _StageNoise(
        shots=drawn[:channels],
        kicks=drawn[channels:],
        white=random_turn(
            loop.white_noise, Stream.WHITE, list(map(white_source, loop.white_noise))
        ),
        backaction=random_turn(backaction, Stream.BACKACTION, ["backaction"] * len(backaction)),
    )


def _precess_atoms(
    loop: Loop,
    state: Trajectory,
    stage: Stage,
    counter: Index,
    field: Vector,
    angles: Components,
    backaction: Components,
) -> tuple[PyTree, ...]:
    """`field` is the field's state at the end. The `angles` lack only those of the known fields."""
    tones = loop.filter.tones
    tilts = {}
    if has_three_axes(loop.sensor):
        tilts = field_tilts(loop.field, state.field, field, stage.span)

    def precessed(number: int, cell: Cell) -> PyTree:
        drive = cell.drive(loop.carrier(number), tones, dict.fromkeys(tones, stage.t), stage.span)
        turn = cell.turn(angles, tilts, backaction, drive)
        interval = light_stage(cell, loop.field, Clock(loop.filter.larmor(number)), stage)
        draw = SpinNoise(state.noise, counter, Stream.SPIN.of_cell(number))
        sensor = true_sensor(loop, state, number)
        return loop.atoms[number].precess(sensor, state.atoms[number], turn, interval, draw)

    return fusion_barrier(tuple(itertools.starmap(precessed, enumerate(loop.cells))))


def _has_lost_lock(loop: Loop, state: Trajectory, t: Scalar) -> Flag:
    """Whether any true spin is more than a quarter turn from the estimated one."""
    if not loop.filter.follows_spin:
        return False

    def is_lost(cell: int) -> Flag:
        estimated = loop.filter.quadratures(state.estimate, t, cell)
        overlap = true_quadratures(loop, state, t, cell).overlap(estimated)
        # It is negative beyond a quarter turn. The margin allows for spins that are mostly noise.
        response = loop.filter.pumped_quadratures(t, cell).x
        return overlap < -lock_margin(loop.cells[cell].sensor, response)

    return functools.reduce(operator.or_, map(is_lost, loop.cell_numbers))


def _measure(
    loop: Loop, state: Trajectory, probe: Probe, counter: Index, shots: Vector
) -> _Measurement:
    """Probe the atoms, and pass each photocurrent through its detector."""
    atoms = ()
    readings = ()
    for cell, own in enumerate(state.atoms):
        sensor = true_sensor(loop, state, cell)
        for axis in loop.cells[cell].probes:
            own, reading = loop.atoms[cell].measure(sensor, own, probe, shots[len(readings)], axis)
            readings += (reading,)
        atoms += (own,)
    integrals = algebra.multiple(readings, jnp.sqrt(probe.exposure))
    if loop.detector is None:
        return _Measurement(atoms, state.electronics.detectors, integrals, readings)
    detectors, integrals = _detect(_each_detector(loop), state, counter, probe, integrals)
    is_lit = probe.exposure > 0
    readings = algebra.multiple(integrals, jax.lax.rsqrt(jnp.where(is_lit, probe.exposure, 1)))
    integrals = tuple(jnp.where(is_lit, integral, 0) for integral in integrals)
    return _Measurement(atoms, detectors, integrals, readings)


def _detect(
    detectors: list[StateSpace], state: Trajectory, counter: Index, probe: Probe, integrals: Vector
) -> tuple[tuple[Vector, ...], Vector]:
    """The detectors' states after a measurement of these ∫y dt, and their outputs' integrals."""
    channels = len(integrals)
    variances = (detector.all_variances(probe.share, probe.exposure) for detector in detectors)
    spreads = tuple(map(safe_sqrt, itertools.chain(*variances)))
    sources = ("electronic", *detectors[0].noise_sources()) * channels
    noises = _dealt(state.noise.draw_scaled(counter, Stream.DETECTOR, spreads, sources), channels)

    def respond(
        detector: StateSpace, old: Vector, integral: Scalar, noise: Vector
    ) -> tuple[Vector, Scalar]:
        new, output = detector.respond(old, probe.share, integral, noise[1:])
        return fusion_barrier((new, algebra.total((output * probe.share, noise[0]))))

    responses = map(respond, detectors, state.electronics.detectors, integrals, noises)
    new, outputs = zip(*responses, strict=True)
    return new, outputs


def _hold_photocurrents(old: Vector | None, stage: Stage, integrals: Vector) -> Vector | None:
    """A reading, spread over the time until the next, so that a controller can integrate it."""
    if old is None:
        return None
    is_second_point = stage.number % 2  # of the two at which a step measures
    # A step's second Gauss point is 2·FIRST_POINT from the next step's first; see `stages.py`.
    steps_to_next = jnp.where(is_second_point, 2 * FIRST_POINT, LONGEST_STAGE)
    gap = stage.probe.dt * steps_to_next.astype(jnp.result_type(old[0]))
    return tuple(
        jnp.where(stage.probe.share > 0, integral / gap, last)
        for integral, last in zip(integrals, old, strict=True)
    )


def _mean_error(
    loop: Loop,
    state: Trajectory,
    stage: Stage,
    kicks: Vector,
    field_angles: Components,
    expected_omega: Components,
) -> Batched:
    """The estimate's error over a stage, on the mean, against the signal alone.

    `field_angles` and `expected_omega` are of the whole field, which serves if it is all signal.
    """
    per_second = 1 / stage.span
    signal = signal_part(loop.field)
    if signal is not loop.field:
        _, field_angles = advance_field(signal, state.field, stage.t, stage.span, kicks)
    estimator = loop.filter
    if signal_part(estimator.field) is not estimator.field:
        expected_angles = estimator.signal_angle(state.estimate, stage.t, stage.span)
        expected_omega = scaled(expected_angles, per_second)
    estimate = added(expected_omega, loop.larmor_error)
    return loop.over_components(subtracted(estimate, scaled(field_angles, per_second)))
