"""One trajectory's state, and what can be read from it."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmag.core.numerics.algebra import Batched, Scalar, Vector
from jaxmag.model.axes import AXES, Components, added, subtracted
from jaxmag.model.fields.hooks import omegas_of, signal_part
from jaxmag.model.sensors.atoms.diffusion import quadratures_of
from jaxmag.model.sensors.base import with_atoms
from jaxmag.model.sensors.models import Quadratures
from jaxmag.model.sensors.vector import has_three_axes

from .averages import Averages
from .closed_loop import Loop
from .noise import Noise
from .steering import aim_now, steer

Queues: TypeAlias = dict[str, Float[Array, " slots"]]  # for each coil, the newest command first
CoilStates: TypeAlias = dict[str, Vector]


class Sampler(NamedTuple):
    """Of a sampled readout: each channel's ∫y dt so far, and the commands on their way."""

    integrals: Vector
    queues: Queues


class Electronics(NamedTuple):
    """The blocks' states, and the time that any coil has spent at its limit, if there is one."""

    detectors: tuple[Vector, ...]
    coils: CoilStates
    believed_coils: CoilStates
    saturated: Scalar | None


class Trajectory(NamedTuple):
    """`photocurrents` are the latest, if samples or the controller need them; NaN in the dark.

    `tangent` is whatever a linearisation about this trajectory carries along.
    """

    noise: Noise
    n_atoms: Scalar
    atoms: PyTree
    field: Vector
    estimate: PyTree
    controllers: tuple[Vector, ...]
    working_point: Vector
    photocurrents: Vector | None
    sampler: Sampler | None
    electronics: Electronics
    white_phase: Components
    lost: Bool[Array, ""]
    averages: Averages
    tangent: PyTree = None


def true_quadratures(loop: Loop, state: Trajectory, t: Scalar) -> Quadratures:
    return loop.atoms.quadratures(with_atoms(loop.sensor, state.n_atoms), state.atoms, t)


def current_commands(loop: Loop, state: Trajectory, t: Scalar) -> Components:
    """The continuous law's commands, or the latest ones of a sampled loop."""
    if state.sampler is not None:
        return {axis: queue[0] for axis, queue in state.sampler.queues.items()}
    aim = aim_now(
        loop, state.estimate, state.working_point, t, loop.filter.total_omega(state.estimate)
    )
    no_hold = jnp.zeros((), loop.dtype)
    return steer(loop, state, t, no_hold, aim, state.electronics.believed_coils)[1]


def estimated_omega(loop: Loop, state: Trajectory) -> Components:
    """As a deviation from the true static field."""
    return added(loop.filter.omega(state.estimate), loop.larmor_error)


def spin_deviation(loop: Loop, state: Trajectory, t: Scalar) -> Batched:
    """The true ⟨Y⟩ as the controller should see it, or each signal less the working point's."""
    true = true_quadratures(loop, state, t)
    if not has_three_axes(loop.sensor):
        return loop.demodulate(true, t).y
    if not state.working_point:
        return jnp.zeros(len(AXES), loop.dtype)
    wanted = quadratures_of(loop.filter.sensor, state.working_point, t)
    return jnp.stack(true.phasor(1.0)) - jnp.stack(wanted.phasor(1.0))


def control_effort(loop: Loop, state: Trajectory, t: Scalar) -> Batched:
    """u + ω̃."""
    commands = current_commands(loop, state, t)
    controls = {axis: loop.believed_coil.settle(command) for axis, command in commands.items()}
    return loop.over_components(added(controls, loop.filter.total_omega(state.estimate)))


def measure_errors(loop: Loop, state: Trajectory, t: Scalar) -> Averages:
    """What the time averages are taken of, before all but the variance are squared."""
    true_omega = omegas_of(signal_part(loop.field), state.field)
    error = loop.over_components(subtracted(estimated_omega(loop, state), true_omega))
    variances = loop.filter.omega_variance(state.estimate)
    variance = None if variances is None else loop.over_components(variances)
    if not loop.costs:
        return Averages(error, variance)
    return Averages(error, variance, spin_deviation(loop, state, t), control_effort(loop, state, t))
