"""The working point, the estimated spin's distance from it, and the commands that follow.

With one axis the working point is a signal of 0. With three it is the path that the believed atoms
would take in the known fields alone, which the loop carries along.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import AXES, Components, as_turn, from_triple
from jaxmag.model.controllers.base import Signals, VectorController
from jaxmag.model.controllers.hooks import start_controller, update_control
from jaxmag.model.estimators.filter import Filter, Known
from jaxmag.model.sensors.atoms.diffusion import precession_generator, pump_mean, transition_of
from jaxmag.model.sensors.hooks import weighted_state
from jaxmag.model.sensors.light import Clock
from jaxmag.model.sensors.vector import has_three_axes

from .closed_loop import Loop
from .timing.stages import Stage, light_stage

WorkingPoints: TypeAlias = tuple[Vector, ...]  # for each cell


class Aim(NamedTuple):
    """What one cell's controller acts on: the estimates of ⟨X⟩, and of ⟨Y⟩ and ω for each axis.

    `y` is `x` times the angle about that axis by which the spin is off its working point.
    """

    x: Scalar
    y: Components
    omega: Components


class Steering(Protocol):
    """What a controller needs of a trajectory, and all that firmware has of one."""

    @property
    def controllers(self) -> tuple[Vector, ...]: ...

    @property
    def photocurrents(self) -> Vector | None: ...


def known_in_stage(
    estimator: Filter,
    stage: Stage,
    phase: Scalar = 0.0,
    pump_times: Vector | None = None,
    tone_times: Components | None = None,
) -> list[Known]:
    """The light and the fields that the instrument itself makes, as it believes each cell has them.

    It times a pulsed pump by the Larmor frequency that it believes in, from `phase` at t = 0. The
    times are the stage's start less whole periods of each cell's pump and of each tone.
    """
    tones = estimator.tones
    tone_times = tone_times or dict.fromkeys(tones, stage.t)
    known = []
    for number, cell in enumerate(estimator.cells):
        clock = Clock(estimator.larmor(number), phase)
        on_pump_clock = stage._replace(t=pump_times[number]) if pump_times else stage
        interval = light_stage(cell, estimator.field, clock, on_pump_clock)._replace(t=stage.t)
        drive = cell.drive(estimator.carrier(number), tones, tone_times, stage.span)
        known.append(Known(interval, drive))
    return known


def start_working_points(estimator: Filter) -> WorkingPoints:
    """There are none where nothing steers to them, and where they are a signal of 0."""
    if not (estimator.axes.coils and has_three_axes(estimator.sensor)):
        return ()
    return tuple(pump_mean(cell.sensor) for cell in estimator.cells)


def move_working_points(
    estimator: Filter, points: WorkingPoints, known: Sequence[Known]
) -> WorkingPoints:
    return tuple(
        fusion_barrier(transition_of(cell.sensor, point, as_turn(*drive), interval).mean)
        for cell, point, (interval, drive) in zip(estimator.cells, points, known, strict=False)
    )


def offset_in_space(
    estimator: Filter,
    estimate: PyTree,
    points: WorkingPoints,
    t: Scalar,
    cell: int,
    turns: Components,
) -> tuple[Scalar, Components]:
    """The `x` and `y` of a cell's `Aim` with three axes, once the spin has made these small turns.

    Steering against each `y` is the steepest descent of the distance from the working point.
    """
    sensor = estimator.cells[cell].sensor
    working_point = points[cell]
    generators = {axis: precession_generator(sensor, working_point, t, axis) for axis in AXES}
    # Of a spin's three generators, two are as long as itself and one is 0.
    length = safe_sqrt(algebra.total(algebra.dot(g, g) for g in generators.values()) / 2)
    spin = estimator.atoms_state(estimate, t, cell)
    if spin is None:
        return length, {}
    turned = (
        algebra.multiple(precession_generator(sensor, working_point, t, axis), angle)
        for axis, angle in turns.items()
    )
    offset = algebra.vector_sum(spin, algebra.negated(working_point), *turned)
    # In another metric the known fields would stretch the distance, and the steering could pump it.
    weighted = {axis: weighted_state(sensor, g) for axis, g in generators.items()}
    square = algebra.total(algebra.dot(weighted[axis], generators[axis]) for axis in AXES) / 2
    scale = fusion_barrier(length / jnp.where(square > 0, square, 1))
    coils = estimator.cells[cell].own(estimator.axes.coils)
    return length, {axis: algebra.dot(weighted[axis], offset) * scale for axis in coils}


def aims_now(
    loop: Loop, estimate: PyTree, points: WorkingPoints, t: Scalar, omega: Components
) -> list[Aim]:
    def aim(cell: int) -> Aim:
        here = loop.filter.cells[cell].field_here(omega)
        if points:
            return Aim(*offset_in_space(loop.filter, estimate, points, t, cell, {}), here)
        spin = loop.demodulate(loop.filter.quadratures(estimate, t, cell), t, cell)
        return Aim(spin.x, {"z": spin.y}, here)

    return list(map(aim, loop.cell_numbers))


def start_controllers(loop: Loop, zero: Scalar) -> tuple[Vector, ...]:
    """A law for one coil runs once for each, and any other once a cell, with a state of its own."""
    copies = len(loop.axes.coils)
    if isinstance(loop.control, VectorController):
        copies = min(copies, len(loop.cells))
    return (start_controller(loop.control, zero),) * copies


def steer(
    loop: Loop,
    state: Steering,
    t: Scalar,
    hold: Scalar,
    aims: Sequence[Aim],
    coils: dict[str, Vector],
) -> tuple[tuple[Vector, ...], Components]:
    """The controllers' next states and their commands, given the believed coils' states."""
    if not coils:
        return (), {}
    readings = zip(loop.axes.channels, state.photocurrents or (), strict=False)
    currents = {channel: jnp.where(jnp.isnan(y), 0, y) for channel, y in readings}
    each = len(state.controllers) // len(aims)
    memories = ()
    commands = {}
    for number, (cell, aim) in enumerate(zip(loop.filter.cells, aims, strict=True)):
        new, wanted = _steer_cell(
            loop,
            state.controllers[number * each : (number + 1) * each],
            t,
            hold,
            aim._replace(x=algebra.times(cell.ratio, aim.x)),  # the response to a coil's rad/s
            {axis: coils[name] for axis, name in cell.own(coils).items()},
            {axis: currents[name] for axis, name in cell.own(currents).items()},
        )
        memories += new
        commands |= {cell.named(axis): command for axis, command in wanted.items()}
    return memories, commands


def _steer_cell(
    loop: Loop,
    memories: tuple[Vector, ...],
    t: Scalar,
    hold: Scalar,
    aim: Aim,
    coils: dict[str, Vector],
    currents: Components,
) -> tuple[tuple[Vector, ...], Components]:
    """Its coils and its photocurrents are by axis."""
    driver = loop.believed_coil
    zero = jnp.zeros_like(hold)
    applied = {axis: coil[0] for axis, coil in coils.items() if coil}

    def update(memory: Vector, pick: Callable[[Components], Any], current: Any) -> PyTree:
        signals = Signals(t, hold, aim.x, pick(aim.y), pick(aim.omega), current)
        if driver.limit is not None:
            signals = signals._replace(limit=driver.limit)
        if driver.block.bandwidth is not None:
            signals = signals._replace(lag=1 / driver.block.bandwidth)
        if applied or isinstance(current, tuple):
            signals = signals._replace(applied=pick(applied))
        return update_control(loop.control, memory, signals)

    def whole(vector: Components) -> Vector:
        return tuple(vector.get(axis, zero) for axis in AXES)

    if isinstance(loop.control, VectorController):
        memory, triple = update(memories[0], whole, whole(currents))
        memories = (memory,)
        wanted = from_triple(coils, triple)
    else:
        current = next(iter(currents.values()), zero)
        each = [
            update(memory, lambda vector, axis=axis: vector.get(axis, zero), current)
            for axis, memory in zip(coils, memories, strict=True)
        ]
        memories = tuple(memory for memory, _ in each)
        wanted = {axis: control for axis, (_, control) in zip(coils, each, strict=True)}
    return memories, {axis: driver.command_for(control) for axis, control in wanted.items()}
