"""One trajectory's state, and what can be read from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..base.algebra import Scalar, Vector
from ..base.random import Key
from ..controllers.base import Signals
from ..sensors.models import Quadratures
from .averages import Averages
from .closed_loop import Loop


class Detector(NamedTuple):
    """Of a sampled readout: ∫y dt so far, and the controls on their way to the coil."""

    integral: Scalar
    queue: Float[Array, " slots"]


class Trajectory(NamedTuple):
    """`photocurrent` is the latest one, if samples or the controller need it; NaN in the dark."""

    key: Key
    n_atoms: Scalar
    atoms: PyTree
    field: Vector
    estimate: PyTree
    controller: Vector
    photocurrent: Scalar | None
    detector: Detector | None
    white_phase: Scalar
    lost: Bool[Array, ""]
    averages: Averages


def find_true_quadratures(loop: Loop, state: Trajectory, t: Scalar) -> Quadratures:
    return loop.atoms.find_quadratures(loop.sensor._with_atoms(state.n_atoms), state.atoms, t)


def steer(
    loop: Loop, state: Trajectory, t: Scalar, hold: Scalar, estimates: Vector
) -> tuple[Vector, Scalar]:
    """The controller's next state and its control, given estimates of ⟨X⟩, ⟨Y⟩ and ω."""
    current = jnp.zeros_like(hold) if state.photocurrent is None else state.photocurrent
    x, y, omega = estimates
    signals = Signals(t, hold, x, y, omega, jnp.where(jnp.isnan(current), 0, current))
    return loop.control._steer(state.controller, signals)


def find_control(loop: Loop, state: Trajectory, t: Scalar) -> Scalar:
    """The continuous law's value, or the latest command of a sampled loop."""
    if state.detector is not None:
        return state.detector.queue[0]
    omega, spin = loop.filter.omega(state.estimate), loop.filter.find_quadratures(state.estimate, t)
    return steer(loop, state, t, jnp.zeros_like(omega), (*loop.demodulate(spin, t), omega))[1]


def measure_errors(loop: Loop, state: Trajectory, t: Scalar) -> Averages:
    """What the time averages are taken of, before all but the variance are squared."""
    omega = loop.filter.omega(state.estimate)
    error = omega + loop.larmor_error - loop.field.omega_of(state.field)
    costs = (
        (
            loop.demodulate(find_true_quadratures(loop, state, t), t).y,
            find_control(loop, state, t) + omega,
        )
        if loop.costs
        else ()
    )
    return Averages(error, loop.filter.omega_variance(state.estimate), *costs)
