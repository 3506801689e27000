"""The classical Runge–Kutta step."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import algebra
from .algebra import Matrix, Scalar, Vector
from .fusion import fusion_barrier
from .programs import condensed

_Change: TypeAlias = Callable[[Vector, Scalar], Vector]

_FRACTIONS = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def runge_kutta(change: _Change, state: Vector, *, barrier: bool = False) -> tuple[Vector, Matrix]:
    """One step, given the change over it at a point and a fraction of it.

    Also gives the four points at which that was evaluated. A change that is costly to repeat asks
    for a fusion `barrier`.
    """
    if len(state) > algebra.MOST_WRITTEN_OUT:
        return _in_a_loop(change, state)
    points = []
    changes = []
    last: Vector = (0.0,) * len(state)
    for fraction in _FRACTIONS:
        pairs = zip(state, last, strict=True)
        point = tuple(algebra.total((x, algebra.times(fraction, dx))) for x, dx in pairs)
        last = change(point, fraction)
        if barrier:
            last = fusion_barrier(last)
        points.append(point)
        changes.append(last)
    moved = tuple(
        algebra.total((x, algebra.dot(_WEIGHTS, own)))
        for x, *own in zip(state, *changes, strict=True)
    )
    return moved, tuple(points)


def _in_a_loop(change: _Change, state: Vector) -> tuple[Vector, Matrix]:
    """The equations are traced and compiled once, but their structural zeros are lost."""
    dtype = jnp.result_type(*state, 1.0)
    start = algebra.stack(state, dtype)

    def evaluate(last: Array, fraction: Array) -> tuple[Array, tuple[Array, Array]]:
        point = fusion_barrier(start + fraction * last)
        new = algebra.stack(condensed(change, jnp.unstack(point), fraction), dtype)
        return new, (point, new)

    fractions = jnp.asarray(_FRACTIONS, dtype)
    _, (points, changes) = jax.lax.scan(evaluate, jnp.zeros_like(start), fractions)
    moved = fusion_barrier(start + algebra.dot(_WEIGHTS, jnp.unstack(changes)))
    return jnp.unstack(moved), tuple(map(jnp.unstack, jnp.unstack(points)))


def lawson_step(
    state: Vector,
    first_half: Callable[[Vector], Vector],
    second_half: Callable[[Vector], Vector],
    change: Callable[[Vector, int], Vector],
) -> tuple[Vector, Vector]:
    """The state halfway and at the end, by Runge–Kutta in a frame that moves with an exact flow.

    That linear flow is given for each half of the step. `change` is what else would happen over the
    step, at a point and at Simpson's node 0, 1 or 2.
    """

    def moved(point: Vector, share: float, by: Vector) -> Vector:
        return algebra.vector_sum(point, algebra.multiple(by, share))

    carried = first_half(state)
    first = first_half(change(state, 0))
    second = change(moved(carried, 1 / 2, first), 1)
    middle = moved(carried, 1 / 2, second)
    third = change(middle, 1)
    fourth = change(second_half(moved(carried, 1, third)), 2)
    most = moved(moved(carried, 1 / 6, first), 1 / 3, algebra.vector_sum(second, third))
    return middle, moved(second_half(most), 1 / 6, fourth)
