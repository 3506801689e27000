"""A covariance Σ as its upper triangle: in scalars if it is small, and else as one array.

Scalars run fastest, since structural zeros cost nothing, but their code grows as the cube of the
size. On an array each step is a loop over rows, whose code is no longer than the model's own.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from . import algebra
from .algebra import Matrix, Scalar, Vector
from .derivatives import jacobian
from .fusion import fusion_barrier
from .rows import map_rows

Triangle: TypeAlias = Vector | Float[Array, " entries"]
Linear: TypeAlias = Callable[[Vector], Vector]

_SINGULAR = 1e-12  # a pivot below this share of its diagonal entry is rounding
_MOST_PRODUCTS = 300  # in a Cholesky factor that is written out; a full one of 12 states has 286


def size_of(sigma: Triangle) -> int:
    return (math.isqrt(8 * len(sigma) + 1) - 1) // 2  # it has n(n + 1)/2 entries


def _places(size: int) -> Int[np.ndarray, "size size"]:
    """Where each entry of the matrix lies in the triangle."""
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


def _take(array: Array, places: np.ndarray) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _stack(entries: Triangle, like: Array) -> Array:
    if not isinstance(entries, tuple):
        return entries
    return algebra.stack(entries, like.dtype)


def independent(variances: Vector, zero: Array, *, as_array: bool) -> Triangle:
    """A diagonal Σ, of the type of `zero`."""
    size = len(variances)
    if not as_array:
        return algebra.pack(size, lambda i, j: variances[i] if i == j else zero)
    rows, columns = np.triu_indices(size)
    return _take(_stack((*variances, zero), zero), np.where(rows == columns, rows, size))


def diagonal(sigma: Triangle) -> Vector:
    places = np.diag(_places(size_of(sigma)))
    if isinstance(sigma, tuple):
        return tuple(sigma[place] for place in places)
    return jnp.unstack(_take(sigma, places))


def _block_places(sigma: Triangle, first: int, size: int) -> Int[np.ndarray, " entries"]:
    return _places(size_of(sigma))[first:, first:][np.triu_indices(size)]


def block(sigma: Triangle, first: int, size: int) -> Triangle:
    """That of a few states, from number `first` on."""
    places = _block_places(sigma, first, size)
    if isinstance(sigma, tuple):
        return tuple(sigma[place] for place in places)
    return _take(sigma, places)


def scaled(sigma: Triangle, factor: Scalar) -> Triangle:
    if isinstance(sigma, tuple):
        return tuple(algebra.times(entry, factor) for entry in sigma)
    return factor * sigma


def times_vector(sigma: Triangle, vector: Vector) -> Vector:
    """Σv."""
    if isinstance(sigma, tuple):
        return algebra.matmul((vector,), algebra.unpack(sigma))[0]
    used = [i for i, weight in enumerate(vector) if not algebra.is_zero(weight)]
    if not used:
        return (0.0,) * len(vector)
    weights = [vector[i] for i in used]
    columns = jnp.unstack(_take(sigma, _places(len(vector))[used]))
    return jnp.unstack(map_rows(lambda row: algebra.dot(weights, row), columns))


def plus(sigma: Triangle, other: Triangle, first: int = 0) -> Triangle:
    """The sum. The other may be smaller, and then adds to the states from number `first` on."""
    places = _block_places(sigma, first, size_of(other))
    if isinstance(other, tuple):
        places = places[[not algebra.is_zero(entry) for entry in other]]
        other = tuple(entry for entry in other if not algebra.is_zero(entry))
    if not len(places):
        return sigma
    if isinstance(sigma, tuple):
        added = dict(zip(places.tolist(), other, strict=True))
        return tuple(algebra.total((x, added.get(k, 0.0))) for k, x in enumerate(sigma))
    sums = _take(sigma, places) + _stack(other, sigma)
    order = np.arange(len(sigma))
    order[places] = len(sigma) + np.arange(len(places))
    return _take(jnp.concatenate([sigma, sums]), order)


def plus_outer(sigma: Triangle, left: Vector, right: Vector) -> Triangle:
    """The upper triangle of Σ + left·rightᵀ."""
    rows, columns = np.triu_indices(len(left))
    if isinstance(sigma, tuple):
        return tuple(
            algebra.total((entry, algebra.times(left[i], right[j])))
            for entry, i, j in zip(sigma, rows, columns, strict=True)
        )
    lefts = _take(_stack(left, sigma), rows)
    rights = _take(_stack(right, sigma), columns)
    return map_rows(lambda entry, a, b: entry + a * b, sigma, lefts, rights)


def pushed(
    sigma: Triangle, function: Callable[[Vector], Vector], point: Vector, variances: Vector = ()
) -> tuple[Triangle, Linear]:
    """FΣFᵀ + GQGᵀ, and F, for a function of a state and then of independent noises.

    F and G are its derivatives at the point, and `variances` is the diagonal of Q.
    """
    if isinstance(sigma, tuple):
        return _pushed_scalars(sigma, jacobian(function, point), variances)
    return _pushed_array(sigma, function, point, variances)


def _pushed_scalars(sigma: Vector, f_and_g: Matrix, variances: Vector) -> tuple[Vector, Linear]:
    size = size_of(sigma)
    f = tuple(row[:size] for row in f_and_g)
    f_sigma = algebra.matmul(f, algebra.unpack(sigma))
    g_q = [tuple(map(algebra.times, row[size:], variances)) for row in f_and_g]
    moved = algebra.pack(size, lambda i, j: algebra.dot(f_sigma[i] + g_q[i], f_and_g[j]))
    return moved, lambda vector: tuple(algebra.dot(row, vector) for row in f)


def _pushed_array(
    sigma: Array, function: Callable[[Vector], Vector], point: Vector, variances: Vector
) -> tuple[Array, Linear]:
    """J = (F G) is never formed. It acts on each row of diag(Σ, Q), and then on each column."""
    size = size_of(sigma)
    zero = jnp.zeros((), sigma.dtype)

    def typed(point: Vector) -> Vector:
        return tuple(jnp.asarray(x, sigma.dtype) for x in function(point))

    _, push = jax.linearize(typed, tuple(jnp.asarray(x, sigma.dtype) for x in point))

    entries = jnp.concatenate([sigma, _stack((*variances, zero), zero)])
    noises = np.arange(len(variances))
    places = np.full((len(point), len(point)), len(entries) - 1)
    places[:size, :size] = _places(size)
    places[size + noises, size + noises] = len(sigma) + noises
    inputs = _take(entries, places)

    half = jnp.stack(map_rows(push, jnp.unstack(inputs)), axis=1)
    whole = jnp.concatenate(map_rows(push, jnp.unstack(half)))
    rows, columns = np.triu_indices(size)
    moved = _take(whole, rows * size + columns)
    return moved, lambda vector: push((*vector, *(zero for _ in variances)))


def correlated(covariance: Matrix, normals: Vector) -> Vector:
    """Noise of this covariance, which may be singular: its Cholesky factor times normal numbers."""
    size = len(covariance)
    rest: Triangle = algebra.pack(size, lambda i, j: covariance[j][i])
    if _count_cholesky_products(covariance) > _MOST_PRODUCTS:
        rest = _stack(rest, jnp.asarray(normals[0]))

    noise: Vector = (0.0,) * size
    for j, normal in enumerate(normals):
        # `rest` is what the earlier columns leave unexplained, of the states from j on.
        column = tuple(rest[: size - j])
        factor = _over_root_of_pivot(column, covariance[j][j])
        kicked = (
            algebra.total((x, algebra.times(f, normal)))
            for x, f in zip(noise[j:], factor, strict=True)
        )
        noise = (*noise[:j], *kicked)
        if j + 1 < size:
            rest = plus_outer(rest[size - j :], algebra.negated(factor[1:]), factor[1:])
    return noise


def _over_root_of_pivot(column: Vector, variance: Scalar) -> Vector:
    pivot = column[0]
    if algebra.is_zero(pivot):
        return (0.0,) * len(column)
    positive = pivot > _SINGULAR * variance
    safe_pivot = jnp.where(positive, pivot, 1.0)  # keeps NaN out of the derivative
    weight = jnp.where(positive, jax.lax.rsqrt(safe_pivot), 0.0)
    return fusion_barrier(tuple(algebra.times(entry, weight) for entry in column))


def _count_cholesky_products(covariance: Matrix) -> int:
    """Zeros fill in, so a sparse matrix may have a full factor."""
    filled = np.array([[not algebra.is_zero(entry) for entry in row] for row in covariance])
    products = 0
    for j in range(len(filled)):
        below = filled[j + 1 :, j]
        filled[j + 1 :, j + 1 :] |= np.outer(below, below)
        products += math.comb(below.sum() + 1, 2)
    return products
