"""Slow, plain forms of the loop, which tests and benchmarks hold the fast ones against.

The paper's continuous loop, with dense matrices, shares only its parameters with the fast step.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from ..base.speed import Scalar
from ..physics import fields
from ..physics.continuous import moment_drift, moment_kick
from ..physics.exact import Blocks, ExactAtoms
from ..physics.fields import Field
from ..physics.gaussian import Moments, coherent_state
from ..physics.sensor import Sensor, responsivity, with_atoms
from .closed_loop import Loop
from .step import Stretch, stage_at


class Dense(NamedTuple):
    """The true state, x̃ and Σ. A state is the six moments, then the field's components."""

    truth: Float[Array, " n"]
    estimate: Float[Array, " m"]
    covariance: Float[Array, "m m"]


def _f(sensor: Sensor, field: Field, x: Array, u: Scalar, t: Scalar, xi: Array) -> Array:
    """f(x, u, t, ξ), with ξ = (shot noise, white noise, the noise of each field component)."""
    spin, signal = Moments(*x[:6]), tuple(x[6:])
    drift = jnp.array(moment_drift(sensor, spin, signal[field.omega_index] + u))
    turned = jnp.array([-spin.y, spin.x, 0, 0, 0, 0])
    atoms = drift + jnp.array(moment_kick(sensor, spin)) * xi[0] + turned * xi[1]
    return jnp.concatenate([atoms, jnp.array(field.drift(signal, t)) + xi[2:]])


def _densities(field: Field) -> Array:
    return jnp.array([1.0, field.white_noise, *field.noise()])


def change(loop: Loop, n_atoms: Scalar, t: Scalar, state: Dense, noise: Array) -> Dense:
    """The time derivative of everything, given the white noises dW/dt."""
    sensor, belief, model = with_atoms(loop.sensor, n_atoms), loop.ekf.sensor, loop.ekf.field
    truth, estimate, sigma = state
    carrier, believed_carrier = loop.carriers()
    u = loop.control.law(estimate[0], estimate[1], estimate[6 + model.omega_index], 0.0)
    xi = jnp.sqrt(_densities(loop.field)) * noise
    photocurrent = responsivity(sensor) * truth[1] + jnp.sqrt(sensor.efficiency) * noise[0]

    def believed_f(x: Array, xi: Array) -> Array:
        return _f(belief, model, x, u + believed_carrier, t, xi)

    q, r = _densities(model), belief.efficiency
    quiet = jnp.zeros_like(q)
    f, g = jax.jacfwd(believed_f, (0, 1))(estimate, quiet)
    h = jnp.zeros_like(estimate).at[1].set(responsivity(belief))
    gain = (sigma @ h + g[:, 0] * jnp.sqrt(r)) / r
    f_sigma = f @ sigma
    return Dense(
        _f(sensor, loop.field, truth, u + carrier, t, xi),
        believed_f(estimate, quiet) + gain * (photocurrent - h @ estimate),
        f_sigma + f_sigma.T + (g * q) @ g.T - r * jnp.outer(gain, gain),
    )


def begin(loop: Loop, key: PRNGKeyArray) -> tuple[Scalar, Dense]:
    """The atom number and the state at t = 0."""
    mean, std = map(jnp.array, fields.start(loop.field, float))
    draws = jax.random.normal(key, (1 + len(mean),))
    n_atoms = loop.sensor.n_atoms + loop.sensor.n_atoms_std * draws[0]
    truth = jnp.array(
        [*coherent_state(with_atoms(loop.sensor, n_atoms)), *(mean + std * draws[1:])]
    )
    spin, (mean, std) = coherent_state(loop.ekf.sensor), fields.start(loop.ekf.field, float)
    spreads = jnp.array([loop.ekf.spin_spread[0] * spin.x, 0, 0, 0, 0, 0, *std])
    return n_atoms, Dense(truth, jnp.array([*spin, *mean]), jnp.diag(spreads**2))


@eqx.filter_jit
def solve(loop: Loop, key: PRNGKeyArray, times: Float[Array, " time"], dt: Scalar) -> Dense:
    """One trajectory by Diffrax's Heun method.

    Heun's method solves the Stratonovich equation, which is the Itô one here: the noise of the
    means depends on the covariances, which carry none.
    """
    start_key, path_key = jax.random.split(key)
    n_atoms, state = begin(loop, start_key)
    y0, unravel = ravel_pytree(state)
    shape = _densities(loop.field).shape
    path = diffrax.UnsafeBrownianPath(shape, path_key)

    def flat_change(t: Any, y: Array, noise: Array) -> Array:
        return ravel_pytree(change(loop, n_atoms, t, unravel(y), noise))[0]

    def drift(t: Any, y: Array, args: None) -> Array:
        return flat_change(t, y, jnp.zeros(shape))

    def diffusion(t: Any, y: Array, args: None) -> Array:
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
    atoms, steps = loop.atoms, len(increments) // 2
    assert isinstance(atoms, ExactAtoms)
    stretch = Stretch(0.0, duration / steps, jnp.array(steps), 1, 0, False, jnp.array(True))

    def stage(state: Blocks, row: tuple[Array, Array]) -> tuple[Blocks, None]:
        _, span, probe = stage_at(row[0], stretch, float)
        state = atoms.precess(loop.sensor, state, omega * span, span)
        return atoms.condition(loop.sensor, state, probe, row[1] / (stretch.dt / 2) ** 0.5), None

    rows = (jnp.arange(2 * steps + 1), jnp.append(increments, 0))
    return jax.lax.scan(stage, atoms.pump(loop.sensor), rows)[0]
