"""The loop linearised about lock, whose covariances obey ordinary differential equations.

The fluctuating state is v = (ρ⟨Y⟩ − Ỹ, ω − ω̃, Ỹ, ω), with ρ the true responsivity over the
believed one. It obeys dv = (Av + b) dt + B dW, so its second moments follow a Lyapunov equation,
driven by the filter's Riccati equation and by the spin's variances. Carrying the errors
themselves keeps them precise however far the field wanders.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.linear.derivatives import allow_reverse_mode
from jaxmag.model.controllers.lqr import LQR
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.sensors.atoms.continuous import moment_drift
from jaxmag.model.sensors.atoms.moments import Moments, coherent_state, squeezing_of
from jaxmag.model.sensors.base import information_rate, reset_rate, with_atoms
from jaxmag.model.sensors.spin_half import SpinHalf

from .rosenbrock import solve_stiff

_TOLERANCE = 1e-5  # relative, in a step: far below the 1 % that the curves promise
_FIRST_STEP = 0.01  # of the time in which the spin squeezes
MOST_SOLVER_STEPS = 100_000  # a solve that takes more is given up


class _State(NamedTuple):
    spin: Vector  # ⟨X⟩, V_X, V_Y, V_Z; in lock ⟨Y⟩ and C_XY are negligible beside them
    believed_spin: Vector
    sigma: Vector  # the filter's covariance of (Ỹ, ω̃)
    second: Vector  # E[vvᵀ]
    first: Vector  # E[v], if the filter is wrong about the Larmor frequency


def _moments(spin: Vector) -> Moments:
    x, vx, vy, vz = spin
    return Moments(x, 0.0, vx, vy, vz, 0.0)


def _spin_of(m: Moments) -> Vector:
    return m.x, m.vx, m.vy, m.vz


def _time_derivative(loop: Loop, sensor: SpinHalf, state: _State) -> _State:
    belief = cast(SpinHalf, loop.filter.sensor)
    field = cast(OrnsteinUhlenbeck, loop.field)
    model = cast(OrnsteinUhlenbeck, loop.filter.field)
    lam = cast(LQR, loop.control).gain
    true = _moments(state.spin)
    seen = _moments(state.believed_spin)
    decay = sensor.decay_rate + reset_rate(sensor)
    believed_decay = belief.decay_rate + reset_rate(belief)

    # The filter's Riccati equation.
    syy, syw, sww = state.sigma
    information = information_rate(belief)
    # The Kalman gain times the believed responsivity, and the shot noise in units of ⟨Y⟩.
    ky = information * (syy + seen.vy)
    kw = information * syw
    shot = sensor.efficiency / belief.responsivity**2
    sigma = (
        2 * (seen.x * syw - believed_decay * syy)
        + loop.filter.white_noise["z"] * seen.x**2
        - information * syy * (syy + 2 * seen.vy),
        seen.x * sww - (believed_decay + model.chi + ky) * syw,
        model.q - 2 * model.chi * sww - kw * syw,
    )

    # The Lyapunov equation. Each noise has its density and its column of B.
    ratio = sensor.responsivity / belief.responsivity
    x = ratio * true.x
    a = (
        (-decay - ky, x, lam * (seen.x - x) + believed_decay - decay, 0.0),
        (-kw, -model.chi, 0.0, model.chi - field.chi),
        (ky, 0.0, -lam * seen.x - believed_decay, 0.0),
        (0.0, 0.0, 0.0, -field.chi),
    )
    noises = (
        (shot, (information_rate(sensor) * true.vy - ky, -kw, ky, 0.0)),
        (field.q, (0.0, 1.0, 0.0, 1.0)),
        (loop.white_noise.get("z", 0.0), (x, 0.0, 0.0, 0.0)),
    )
    b = (x * loop.carrier(0)["z"], 0.0, 0.0, 0.0)
    half = algebra.matmul(a, algebra.unpack(state.second))
    first = state.first or (0.0,) * 4

    def lyapunov(i: int, j: int) -> Scalar:
        driven = (algebra.times(density, algebra.times(g[i], g[j])) for density, g in noises)
        offset = (algebra.times(b[i], first[j]), algebra.times(b[j], first[i]))
        return algebra.total((half[i][j], half[j][i], *driven, *offset))

    first_change = ()
    if state.first:
        first_change = tuple(algebra.dot(row, first) + c for row, c in zip(a, b, strict=True))
    return _State(
        spin=_spin_of(moment_drift(sensor, true, 0.0)),
        believed_spin=_spin_of(moment_drift(belief, seen, 0.0)),
        sigma=sigma,
        second=algebra.pack(4, lyapunov),
        first=first_change,
    )


def _zero_unless(moves: Flag, value: Scalar) -> Scalar:
    """Clear the rounding from a variance that is 0 throughout, and keep its derivative."""
    return value - jnp.where(moves, 0.0, jax.lax.stop_gradient(value))


def _solve_one(loop: Loop, n_atoms: Scalar, times: Array, detuned: bool) -> Curves:
    sensor = cast(SpinHalf, with_atoms(loop.sensor, n_atoms))
    belief = cast(SpinHalf, loop.filter.sensor)
    _, true_stds = loop.field.initial()
    _, believed_stds = loop.filter.field.initial()
    spread = true_stds[0] ** 2
    prior = believed_stds[0] ** 2
    start = _State(
        spin=_spin_of(coherent_state(sensor)),
        believed_spin=_spin_of(coherent_state(belief)),
        sigma=(0.0, 0.0, prior),
        second=algebra.pack(4, lambda i, j: spread if i % 2 and j % 2 else 0.0),
        first=(0.0,) * 4 if detuned else (),
    )
    y0, unravel = ravel_pytree(start)
    # Only what is reported steers the step. Those values are positive, so their relative error
    # serves at any scale; the others pass through zero.
    # A filter that is certain stays so, and a variance that stays 0 has no relative error.
    learns = prior + loop.filter.field.noise()[0] > 0
    errs = learns | (spread + loop.field.noise()[0] > 0)
    x_and_vy = (True, False, True, False)
    steering = _State(
        spin=x_and_vy,
        believed_spin=x_and_vy,
        sigma=(False, False, learns),
        second=algebra.pack(4, lambda i, j: errs & (i == j == 1)),
        first=(False,) * len(start.first),
    )
    watched = jnp.array(jax.tree.leaves(steering))
    fastest = jnp.maximum(information_rate(sensor), information_rate(belief))
    states, reached = solve_stiff(
        lambda y: ravel_pytree(_time_derivative(loop, sensor, unravel(y)))[0],
        y0,
        times,
        watched,
        first_step=jax.lax.stop_gradient(jnp.minimum(_FIRST_STEP / fastest, times[0])),
        tolerance=_TOLERANCE,
        most_steps=MOST_SOLVER_STEPS,
    )
    state: _State = jax.vmap(unravel)(states)
    second = algebra.unpack(state.second)
    true = _moments(state.spin)
    seen = _moments(state.believed_spin)
    carrier = loop.carrier(0)["z"]
    from_detuning = carrier * (2 * state.first[1] + carrier) if detuned else 0.0
    values: dict[str, Any] = {
        "amse": _zero_unless(errs, second[1][1]) + from_detuning,
        "filter_variance": _zero_unless(learns, state.sigma[2]),
        "squeezing": squeezing_of(n_atoms, true, turning=False).parameter,
        "squeezing_estimate": squeezing_of(belief.n_atoms, seen, turning=False).parameter,
        "spin_x": true.x,
        "spin_y_variance": true.vy,
        "spin_deviation": (second[0][0] + 2 * second[0][2] + second[2][2])
        * (belief.responsivity / sensor.responsivity) ** 2,
        "control_effort": cast(LQR, loop.control).gain ** 2 * second[2][2],
    }
    values["amse"] *= jnp.where(reached, 1.0, jnp.nan)
    return Curves(**values)


def _solve(loop: Loop, times: Array, detuned: bool) -> Curves:
    # N̄ ± σ is the two-point Gauss–Hermite rule for the mean over atom numbers.
    draws = loop.sensor.n_atoms + loop.sensor.n_atoms_std * jnp.array([-1.0, 1.0])
    curves = jax.lax.map(lambda n_atoms: _solve_one(loop, n_atoms, times, detuned), draws)
    return jax.tree.map(lambda pair: pair.mean(axis=0), curves)


@compile_cached
def solve_curves(loop: Loop, times: Float[ArrayLike, " time"], detuned: bool) -> Curves:
    """The curves of an `ou` field under the LQR, at times that increase.

    The aMSE is NaN at the times that the solver did not reach.
    """
    return allow_reverse_mode(lambda own, times: _solve(own, times, detuned), loop, times)
