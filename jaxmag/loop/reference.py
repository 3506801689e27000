"""Slow, plain forms of the loop, which tests and benchmarks hold the fast ones against.

The paper's continuous loop, with dense matrices, shares only its parameters with the fast step.
"""

from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.model.estimators.ekf import KalmanFilter
from jaxmag.model.estimators.filter import Filter
from jaxmag.model.fields.base import Field, start_field
from jaxmag.model.sensors.atoms.continuous import moment_drift, moment_kick
from jaxmag.model.sensors.atoms.dicke import Blocks
from jaxmag.model.sensors.atoms.exact import ExactAtoms
from jaxmag.model.sensors.atoms.moments import Moments, coherent_state
from jaxmag.model.sensors.base import with_atoms
from jaxmag.model.sensors.models import Interval
from jaxmag.model.sensors.spin_half import SpinHalf

from .closed_loop import Loop
from .timing.stages import Segment, Stage, run_stages


class Dense(NamedTuple):
    """The true state, x̃ and Σ. A state is the six moments, then the field's components."""

    truth: Float[Array, " n"]
    estimate: Float[Array, " m"]
    covariance: Float[Array, "m m"]


def both_sensors(loop: Loop, n_atoms: Scalar) -> tuple[SpinHalf, SpinHalf]:
    """The true sensor with this atom number, and the believed one."""
    return cast(SpinHalf, with_atoms(loop.sensor, n_atoms)), cast(SpinHalf, loop.filter.sensor)


def _f(sensor: SpinHalf, field: Field, x: Array, u: Scalar, t: Scalar, xi: Array) -> Array:
    """f(x, u, t, ξ), with ξ = (shot noise, white noise, the noise of each field component)."""
    spin = Moments(*x[:6])
    signal = tuple(x[6:])
    drift = jnp.array(moment_drift(sensor, spin, signal[field.omega_index] + u))
    turned = jnp.array([-spin.y, spin.x, 0, 0, 0, 0])
    atoms = drift + jnp.array(moment_kick(sensor, spin)) * xi[0] + turned * xi[1]
    return jnp.concatenate([atoms, jnp.array(field.drift(signal, t)) + xi[2:]])


def _densities(side: Loop | Filter) -> Array:
    return jnp.array([1.0, side.white_noise.get("z", 0.0), *side.field.noise()])


def change(loop: Loop, n_atoms: Scalar, t: Scalar, state: Dense, noise: Array) -> Dense:
    """The time derivative of everything, given the white noises dW/dt."""
    sensor, belief = both_sensors(loop, n_atoms)
    model = loop.filter.field
    truth, estimate, sigma = state
    carrier = loop.carrier(0).get("z", 0.0)
    believed_carrier = loop.filter.carrier(0).get("z", 0.0)
    u = loop.control.law(estimate[0], estimate[1], estimate[6 + model.omega_index], 0.0)
    xi = jnp.sqrt(_densities(loop)) * noise
    photocurrent = sensor.responsivity * truth[1] + jnp.sqrt(sensor.efficiency) * noise[0]

    def believed_f(x: Array, xi: Array) -> Array:
        return _f(belief, model, x, u + believed_carrier, t, xi)

    q = _densities(loop.filter)
    r = belief.efficiency
    quiet = jnp.zeros_like(q)
    f, g = jax.jacfwd(believed_f, (0, 1))(estimate, quiet)
    h = jnp.zeros_like(estimate).at[1].set(belief.responsivity)
    gain = (sigma @ h + g[:, 0] * jnp.sqrt(r)) / r
    f_sigma = f @ sigma
    return Dense(
        _f(sensor, loop.field, truth, u + carrier, t, xi),
        believed_f(estimate, quiet) + gain * (photocurrent - h @ estimate),
        f_sigma + f_sigma.T + (g * q) @ g.T - r * jnp.outer(gain, gain),
    )


def start_dense(loop: Loop, key: PRNGKeyArray) -> tuple[Scalar, Dense]:
    """The atom number and the state at t = 0."""
    mean, std = map(jnp.array, start_field(loop.field, float))
    draws = jax.random.normal(key, (1 + len(mean),))
    n_atoms = loop.sensor.n_atoms + loop.sensor.n_atoms_std * draws[0]
    sensor, belief = both_sensors(loop, n_atoms)
    truth = jnp.array([*coherent_state(sensor), *(mean + std * draws[1:])])
    spin = coherent_state(belief)
    mean, std = start_field(loop.filter.field, float)
    spreads = jnp.array(
        [cast(KalmanFilter, loop.filter).spins[0].spread[0] * spin.x, 0, 0, 0, 0, 0, *std]
    )
    return n_atoms, Dense(truth, jnp.array([*spin, *mean]), jnp.diag(spreads**2))


@eqx.filter_jit
def solve(loop: Loop, key: PRNGKeyArray, times: Float[Array, " time"], dt: Scalar) -> Dense:
    """One trajectory by Diffrax's Heun method.

    Heun's method solves the Stratonovich equation, which is the Itô one here: the noise of the
    means depends on the covariances, which carry none.
    """
    start_key, path_key = jax.random.split(key)
    n_atoms, state = start_dense(loop, start_key)
    y0, unravel = ravel_pytree(state)
    shape = _densities(loop).shape
    path = diffrax.UnsafeBrownianPath(shape, path_key)

    def flat_change(t: Batched, y: Array, noise: Array) -> Array:
        return ravel_pytree(change(loop, n_atoms, t, unravel(y), noise))[0]

    def drift(t: Batched, y: Array, args: None) -> Array:
        return flat_change(t, y, jnp.zeros(shape))

    def diffusion(t: Batched, y: Array, args: None) -> Array:
        return jax.jacfwd(flat_change, 2)(t, y, jnp.zeros(shape))

    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))
    solution = diffrax.diffeqsolve(
        terms,
        diffrax.Heun(),
        0.0,
        times[-1],
        dt,
        y0,
        saveat=diffrax.SaveAt(ts=times),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
    )
    return jax.vmap(unravel)(jnp.asarray(solution.ys))


def exact_on_record(
    loop: Loop, omega: float, duration: float, increments: Float[Array, " halves"]
) -> Blocks:
    """The exact state in a constant field without feedback, given ∫y dt over each half step."""
    (atoms,) = loop.atoms
    assert isinstance(atoms, ExactAtoms)
    sensor = cast(SpinHalf, loop.sensor)
    steps = len(increments) // 2
    dt = duration / steps
    readings = jnp.append(increments, 0) / (dt / 2) ** 0.5

    def run_stage(stage: Stage, state: Blocks) -> Blocks:
        turn = ({"z": omega * stage.span},)
        state = atoms.precess(sensor, state, turn, Interval(stage.t, stage.span))
        return atoms.condition(sensor, state, stage.probe, readings[stage.number])

    return run_stages(
        Segment(0.0, dt, jnp.array(steps)), jnp.zeros(()), run_stage, atoms.pump(sensor)
    )
