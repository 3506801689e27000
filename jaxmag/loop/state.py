"""One trajectory's state, and what can be read from it."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmag.core.numerics.algebra import Batched, Scalar, Vector
from jaxmag.model.axes import AXES, Components, added, subtracted
from jaxmag.model.fields.hooks import omegas_of, signal_part
from jaxmag.model.sensors.atoms.diffusion import quadratures_of
from jaxmag.model.sensors.base import Sensor, with_atoms
from jaxmag.model.sensors.models import Quadratures
from jaxmag.model.sensors.vector import has_three_axes

from .averages import Averages
from .closed_loop import Loop
from .noise import Noise
from .steering import WorkingPoints, aims_now, steer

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

    `n_atoms` and `atoms` have an entry for each cell. `tangent` is whatever a linearisation about
    this trajectory carries along.
    """

    noise: Noise
    n_atoms: Vector
    atoms: tuple[PyTree, ...]
    field: Vector
    estimate: PyTree
    controllers: tuple[Vector, ...]
    working_points: WorkingPoints
    photocurrents: Vector | None
    sampler: Sampler | None
    electronics: Electronics
    white_phase: Components
    lost: Bool[Array, ""]
    averages: Averages
    tangent: PyTree = None


def true_sensor(loop: Loop, state: Trajectory, cell: int) -> Sensor:
    """With the number of atoms that was drawn."""
    return with_atoms(loop.cells[cell].sensor, state.n_atoms[cell])


def true_quadratures(loop: Loop, state: Trajectory, t: Scalar, cell: int) -> Quadratures:
    return loop.atoms[cell].quadratures(true_sensor(loop, state, cell), state.atoms[cell], t)


def current_commands(loop: Loop, state: Trajectory, t: Scalar) -> Components:
    """The continuous law's commands, or the latest ones of a sampled loop."""
    if state.sampler is not None:
        return {axis: queue[0] for axis, queue in state.sampler.queues.items()}
    omega = loop.filter.total_omega(state.estimate)
    aims = aims_now(loop, state.estimate, state.working_points, t, omega)
    no_hold = jnp.zeros((), loop.dtype)
    return steer(loop, state, t, no_hold, aims, state.electronics.believed_coils)[1]


def estimated_omega(loop: Loop, state: Trajectory) -> Components:
    """As a deviation from the true static field."""
    return added(loop.filter.omega(state.estimate), loop.larmor_error)


def spin_deviation(loop: Loop, state: Trajectory, t: Scalar) -> Batched:
    """The true ⟨Y⟩ as the controller should see it, or each signal less the working point's."""

    def of_cell(cell: int) -> Batched:
        true = true_quadratures(loop, state, t, cell)
        if not has_three_axes(loop.sensor):
            return loop.demodulate(true, t, cell).y
        if not state.working_points:
            return jnp.zeros(len(AXES), loop.dtype)
        wanted = quadratures_of(loop.filter.cells[cell].sensor, state.working_points[cell], t)
        return jnp.stack(true.phasor(1.0)) - jnp.stack(wanted.phasor(1.0))

    deviations = list(map(of_cell, loop.cell_numbers))
    return deviations[0] if len(deviations) == 1 else jnp.hstack(deviations)


def control_effort(loop: Loop, state: Trajectory, t: Scalar) -> Batched:
    """u + ω̃ at each coil."""
    commands = current_commands(loop, state, t)
    controls = {coil: loop.believed_coil.settle(command) for coil, command in commands.items()}
    omega = loop.filter.total_omega(state.estimate)
    at_coils = {
        cell.named(axis): part
        for cell in loop.filter.cells
        for axis, part in cell.field_here(omega).items()
    }
    return loop.over_controls(added(controls, at_coils))


def measure_errors(loop: Loop, state: Trajectory, t: Scalar) -> Averages:
    """What the time averages are taken of, before all but the variance are squared."""
    true_omega = omegas_of(signal_part(loop.field), state.field)
    error = loop.over_components(subtracted(estimated_omega(loop, state), true_omega))
    variances = loop.filter.omega_variance(state.estimate)
    variance = None if variances is None else loop.over_components(variances)
    if not loop.costs:
        return Averages(error, variance)
    return Averages(error, variance, spin_deviation(loop, state, t), control_effort(loop, state, t))
