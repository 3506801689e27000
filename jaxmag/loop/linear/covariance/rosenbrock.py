"""Hairer and Wanner's Rosenbrock method RODAS, for small stiff autonomous equations.

It is of fourth order and L-stable. It needs no Newton iteration and calls no LAPACK, so XLA
compiles the whole solve into one function. Diffrax's driver is not used, because its checks are
callbacks, which keep a program out of the cache.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmag.core.numerics.algebra import Batched, Index, Scalar

# A step grows by what its error allows, less a margin, and within these factors.
_SAFETY = 0.9
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 10.0

# The method's tableau, and the weights of its dense output.
_GAMMA = 0.25
_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932089, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _A5,
    (*_A5, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795922522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


def _invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss–Jordan elimination with row pivoting: a LAPACK call would keep XLA from compiling
    the loop around it as a whole."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(k: Index, both: Array) -> Array:
        column = both[:, k]
        p = jax.lax.argmax(jnp.where(rows >= k, jnp.abs(column), -1), 0, jnp.int32)
        pivot = both[p] / column[p]
        displaced = both[k] - column[k] * both[p] / column[p]  # row k, which moves to row p
        others = jnp.where((rows == p)[:, None], displaced, both - column[:, None] * pivot)
        return jnp.where((rows == k)[:, None], pivot, others)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def _combine(weights: tuple[float, ...], stages: list[Array]) -> Batched:
    return sum(w * k for w, k in zip(weights, stages, strict=False))


def _take_step(
    change: Callable[[Array], Array], y: Array, h: Scalar
) -> tuple[Array, Array, list[Array]]:
    """The new state, its error, and the two bends of a cubic through the step."""
    implicit = _invert(jnp.eye(y.size) / (_GAMMA * h) - jax.jacfwd(change)(y))
    stages = []
    for a, c in zip(_A, _C, strict=True):
        slope = change(y + _combine(a, stages))
        stages.append(jnp.sum(implicit * (slope + _combine(c, stages) / h), axis=1))
    return y + _combine((*_A[-1], 1.0), stages), stages[-1], [_combine(w, stages) for w in _DENSE]


class _Progress(NamedTuple):
    t: Scalar
    h: Scalar
    y: Array
    steps: Index
    saved: Index
    states: Array


def solve_stiff(
    change: Callable[[Array], Array],
    start: Float[Array, " n"],
    times: Float[Array, " time"],
    watched: Bool[Array, " n"],
    first_step: Scalar,
    tolerance: float,
    most_steps: int,
) -> tuple[Float[Array, "time n"], Bool[Array, " time"]]:
    """The states from t = 0 on, and which were reached; the last state stands for the others.

    The step keeps the relative error of the `watched` components within the tolerance.
    """

    def advance(now: _Progress) -> _Progress:
        end = jnp.minimum(now.t + now.h, times[-1])
        h = end - now.t
        new, error, (bend, twist) = _take_step(change, now.y, h)
        allowed = tolerance * jnp.maximum(jnp.abs(now.y), jnp.abs(new)) + jnp.finfo(new.dtype).tiny
        excess = jax.lax.stop_gradient(jnp.max(jnp.where(watched, jnp.abs(error) / allowed, 0)))
        excess = jnp.where(jnp.isfinite(new).all(), excess, jnp.inf)
        accepted = excess < 1
        t = jnp.where(accepted, end, now.t)

        def save(carry: tuple[Index, Array]) -> tuple[Index, Array]:
            index, states = carry
            s = (times[index] - now.t) / h
            between = now.y * (1 - s) + s * (new + (1 - s) * (bend + s * twist))
            return index + 1, jax.lax.dynamic_update_index_in_dim(states, between, index, 0)

        def is_due(carry: tuple[Index, Array]) -> Array:
            index, _ = carry
            return (index < len(times)) & (times[jnp.minimum(index, len(times) - 1)] <= t)

        least_growth = jnp.where(accepted, 1.0, _LEAST_GROWTH)
        growth = jnp.clip(_SAFETY * excess**-0.25, least_growth, _MOST_GROWTH)
        saved, states = jax.lax.while_loop(is_due, save, (now.saved, now.states))
        y = jnp.where(accepted, new, now.y)
        return _Progress(t=t, h=h * growth, y=y, steps=now.steps + 1, saved=saved, states=states)

    blank = jnp.zeros((len(times), len(start)))
    first = _Progress(t=0.0, h=first_step, y=start, steps=0, saved=0, states=blank)
    last = jax.lax.while_loop(
        lambda now: (now.t < times[-1]) & (now.steps < most_steps), advance, first
    )
    reached = jnp.arange(len(times)) < last.saved
    return jnp.where(reached[:, None], last.states, last.y), reached
