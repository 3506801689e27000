"""The working point, the estimated spin's distance from it, and the commands that follow.

With one axis the working point is a signal of 0. With three it is the path that the believed atoms
would take in the known fields alone, which the loop carries along.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import AXES, Axes, Components, as_turn, from_triple
from jaxmag.model.controllers.base import Controller, Signals, VectorController
from jaxmag.model.controllers.hooks import start_controller, update_control
from jaxmag.model.electronics.modulation import Drive
from jaxmag.model.estimators.filter import Filter
from jaxmag.model.sensors.atoms.diffusion import precession_generator, pump_mean, transition_of
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import weighted_state
from jaxmag.model.sensors.models import Interval
from jaxmag.model.sensors.vector import has_three_axes

from .closed_loop import Loop


class Aim(NamedTuple):
    """What a controller acts on: the estimates of ⟨X⟩, and of ⟨Y⟩ and ω for each axis.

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


def start_working_point(estimator: Filter) -> Vector:
    """It is empty where nothing steers to it, and where it is a signal of 0."""
    if not (estimator.axes.coils and has_three_axes(estimator.sensor)):
        return ()
    return pump_mean(estimator.sensor)


def move_working_point(sensor: Sensor, point: Vector, interval: Interval, drive: Drive) -> Vector:
    if not point:
        return point
    return fusion_barrier(transition_of(sensor, point, as_turn(*drive), interval).mean)


def offset_in_space(
    estimator: Filter, estimate: PyTree, working_point: Vector, t: Scalar, turns: Components
) -> tuple[Scalar, Components]:
    """The `x` and `y` of an `Aim` with three axes, once the spin has made these small turns.

    Steering against each `y` is the steepest descent of the distance from the working point.
    """
    sensor = estimator.sensor
    generators = {axis: precession_generator(sensor, working_point, t, axis) for axis in AXES}
    # Of a spin's three generators, two are as long as itself and one is 0.
    length = safe_sqrt(algebra.total(algebra.dot(g, g) for g in generators.values()) / 2)
    spin = estimator.atoms_state(estimate, t)
    if spin is None:
        return length, {}
    turned = (algebra.multiple(generators[axis], angle) for axis, angle in turns.items())
    offset = algebra.vector_sum(spin, algebra.negated(working_point), *turned)
    # In another metric the known fields would stretch the distance, and the steering could pump it.
    weighted = {axis: weighted_state(sensor, g) for axis, g in generators.items()}
    square = algebra.total(algebra.dot(weighted[axis], generators[axis]) for axis in AXES) / 2
    scale = fusion_barrier(length / jnp.where(square > 0, square, 1))
    coils = estimator.axes.coils
    return length, {axis: algebra.dot(weighted[axis], offset) * scale for axis in coils}


def aim_now(
    loop: Loop, estimate: PyTree, working_point: Vector, t: Scalar, omega: Components
) -> Aim:
    if working_point:
        return Aim(*offset_in_space(loop.filter, estimate, working_point, t, {}), omega)
    spin = loop.demodulate(loop.filter.quadratures(estimate, t), t)
    return Aim(spin.x, {"z": spin.y}, omega)


def start_controllers(controller: Controller, axes: Axes, zero: Scalar) -> tuple[Vector, ...]:
    """A law for one coil runs once for each, with a state of its own."""
    copies = len(axes.coils)
    if isinstance(controller, VectorController):
        copies = min(copies, 1)
    return (start_controller(controller, zero),) * copies


def steer(
    loop: Loop, state: Steering, t: Scalar, hold: Scalar, aim: Aim, coils: dict[str, Vector]
) -> tuple[tuple[Vector, ...], Components]:
    """The controller's next states and its commands, given the believed coils' states."""
    if not coils:
        return (), {}
    driver = loop.believed_coil
    zero = jnp.zeros_like(hold)
    readings = zip(loop.axes.channels, state.photocurrents or (), strict=False)
    currents = {channel: jnp.where(jnp.isnan(y), 0, y) for channel, y in readings}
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
        memory, triple = update(state.controllers[0], whole, whole(currents))
        memories = (memory,)
        wanted = from_triple(coils, triple)
    else:
        current = currents.get(loop.axes.channels[0], zero)
        each = [
            update(memory, lambda vector, axis=axis: vector.get(axis, zero), current)
            for axis, memory in zip(coils, state.controllers, strict=True)
        ]
        memories = tuple(memory for memory, _ in each)
        wanted = {axis: control for axis, (_, control) in zip(coils, each, strict=True)}
    return memories, {axis: driver.command_for(control) for axis, control in wanted.items()}
