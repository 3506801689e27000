"""One trajectory's state, and what can be read from it."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.model.controllers.base import Signals
from jaxmag.model.controllers.hooks import update_control
from jaxmag.model.fields.hooks import signal_part
from jaxmag.model.sensors.base import with_atoms
from jaxmag.model.sensors.models import Quadratures

from .averages import Averages
from .closed_loop import Loop
from .noise import Noise


class Sampler(NamedTuple):
    """Of a sampled readout: ∫y dt so far, and the controls on their way to the coil."""

    integral: Scalar
    queue: Float[Array, " slots"]


class Electronics(NamedTuple):
    """The blocks' states, and the time that the coil has spent at its limit, if it has one."""

    detector: Vector
    coil: Vector
    believed_coil: Vector
    saturated: Scalar | None


class Trajectory(NamedTuple):
    """`photocurrent` is the latest one, if samples or the controller need it; NaN in the dark.

    `tangent` is whatever a linearisation about this trajectory carries along.
    """

    noise: Noise
    n_atoms: Scalar
    atoms: PyTree
    field: Vector
    estimate: PyTree
    controller: Vector
    photocurrent: Scalar | None
    sampler: Sampler | None
    electronics: Electronics
    white_phase: Scalar
    lost: Bool[Array, ""]
    averages: Averages
    tangent: PyTree = None


class Steering(Protocol):
    """What a controller needs of a trajectory, and all that firmware has of one."""

    @property
    def controller(self) -> Vector: ...

    @property
    def photocurrent(self) -> Scalar | None: ...


def true_quadratures(loop: Loop, state: Trajectory, t: Scalar) -> Quadratures:
    return loop.atoms.quadratures(with_atoms(loop.sensor, state.n_atoms), state.atoms, t)


def steer(
    loop: Loop, state: Steering, t: Scalar, hold: Scalar, estimates: Vector, coil: Vector
) -> tuple[Vector, Scalar]:
    """The controller's next state and its command, given estimates of ⟨X⟩, ⟨Y⟩, ω and the coil."""
    current = jnp.zeros_like(hold) if state.photocurrent is None else state.photocurrent
    x, y, omega = estimates
    driver = loop.believed_coil
    signals = Signals(t, hold, x, y, omega, jnp.where(jnp.isnan(current), 0, current))
    if driver.limit is not None:
        signals = signals._replace(limit=driver.limit)
    if driver.block.bandwidth is not None:
        signals = signals._replace(lag=1 / driver.block.bandwidth, applied=coil[0])
    controller, wanted = update_control(loop.control, state.controller, signals)
    return controller, driver.command_for(wanted)


def current_command(loop: Loop, state: Trajectory, t: Scalar) -> Scalar:
    """The continuous law's command, or the latest one of a sampled loop."""
    if state.sampler is not None:
        return state.sampler.queue[0]
    omega = loop.filter.total_omega(state.estimate)
    spin = loop.filter.quadratures(state.estimate, t)
    estimates = (*loop.demodulate(spin, t), omega)
    no_hold = jnp.zeros_like(omega)
    _, command = steer(loop, state, t, no_hold, estimates, state.electronics.believed_coil)
    return command


def measure_errors(loop: Loop, state: Trajectory, t: Scalar) -> Averages:
    """What the time averages are taken of, before all but the variance are squared."""
    estimator = loop.filter
    estimated_omega = estimator.omega(state.estimate) + loop.larmor_error
    error = estimated_omega - signal_part(loop.field).omega_of(state.field)
    variance = estimator.omega_variance(state.estimate)
    if not loop.costs:
        return Averages(error, variance)
    deviation = loop.demodulate(true_quadratures(loop, state, t), t).y
    control = loop.believed_coil.settle(current_command(loop, state, t))
    effort = control + estimator.total_omega(state.estimate)
    return Averages(error, variance, spin_deviation=deviation, control_effort=effort)
