"""Linear algebra on tuples of scalars.

The loop's vectors and matrices are tiny, so they are tuples of scalars. Under `vmap` each
scalar becomes one contiguous array over trajectories, which vectorises well. An entry that is
0 or 1 by construction is that Python number, and products with it are never emitted.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from .fusion import fusion_barrier

Scalar: TypeAlias = Float[Array, ""] | float
Index: TypeAlias = Int[Array, ""] | int
Flag: TypeAlias = Bool[Array, ""] | bool
# One number inside a loop, and an array of them outside it.
Batched: TypeAlias = Any
_Result = TypeVar("_Result")
Vector: TypeAlias = tuple[Scalar, ...]
Matrix: TypeAlias = tuple[Vector, ...]


def is_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0


def total(terms: Iterable[Scalar]) -> Scalar:
    terms = [term for term in terms if not is_zero(term)]
    return sum(terms[1:], terms[0]) if terms else 0.0


def _is_one(value: object) -> bool:
    return isinstance(value, int | float) and value == 1


def times(a: Scalar, b: Scalar) -> Scalar:
    if is_zero(a) or is_zero(b):
        return 0.0
    return b if _is_one(a) else a if _is_one(b) else a * b


def dot(a: Sequence[Scalar], b: Sequence[Scalar]) -> Scalar:
    return total(times(x, y) for x, y in zip(a, b, strict=True))


def transpose(a: Matrix) -> Matrix:
    return tuple(zip(*a, strict=True))


def matmul(a: Matrix, b: Matrix) -> Matrix:
    return tuple(tuple(dot(row, column) for column in transpose(b)) for row in a)


def diagonal(values: Sequence[Scalar]) -> Matrix:
    return tuple(
        tuple(value if i == j else 0.0 for j in range(len(values)))
        for i, value in enumerate(values)
    )


product = functools.partial(jnp.matmul, precision="highest")  # a GPU would otherwise round


def pack(size: int, entry: Callable[[int, int], Scalar]) -> Vector:
    """A symmetric matrix, stored as its upper triangle."""
    return tuple(entry(i, j) for i in range(size) for j in range(i, size))


def unpack(triangle: Vector) -> Matrix:
    size = (math.isqrt(8 * len(triangle) + 1) - 1) // 2
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    entries = dict(zip(pairs, triangle, strict=True))
    return tuple(tuple(entries[min(i, j), max(i, j)] for j in range(size)) for i in range(size))


def as_matrix(entries: Sequence[Scalar] | Sequence[Sequence[Scalar]]) -> Matrix:
    """A matrix from its rows, or from its diagonal alone."""
    if any(isinstance(row, Sequence) or np.ndim(row) for row in entries):
        return tuple(tuple(row) for row in cast(Matrix, entries))
    return diagonal(cast(Vector, tuple(entries)))


def scale(matrix: Matrix, factor: Scalar) -> Matrix:
    return tuple(tuple(times(entry, factor) for entry in row) for row in matrix)


def quadratic_form(matrix: Matrix, vector: Vector) -> Scalar:
    return dot(
        vector,
        [0.0 if is_zero(v) else dot(row, vector) for v, row in zip(vector, matrix, strict=True)],
    )


def gradient(function: Callable[[Vector], Scalar], point: Vector) -> Vector:
    return jacobian(lambda values: (function(values),), point)[0]


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor of a covariance, which may be singular."""
    size = len(matrix)
    factor: list[list[Scalar]] = [[0.0] * size for _ in range(size)]
    for j in range(size):
        rest = [
            total((matrix[i][j], times(-1.0, dot(factor[i][:j], factor[j][:j]))))
            for i in range(j, size)
        ]
        if is_zero(rest[0]):
            continue
        positive = rest[0] > 1e-12 * matrix[j][j]
        weight = jnp.where(positive, jax.lax.rsqrt(jnp.where(positive, rest[0], 1.0)), 0.0)
        for i, entry in enumerate(rest, j):
            factor[i][j] = fusion_barrier(times(entry, weight))
    return tuple(map(tuple, factor))


def runge_kutta(change: Callable[[Vector, float], Vector], state: Vector) -> tuple[Vector, Matrix]:
    """One classical step, given the change over it at a point and a fraction of it.

    Also gives the four points at which that was evaluated.
    """
    points, changes = [state], [change(state, 0.0)]
    for fraction in (0.5, 0.5, 1.0):
        points.append(
            tuple(total((x, times(fraction, dx))) for x, dx in zip(state, changes[-1], strict=True))
        )
        changes.append(change(points[-1], fraction))
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    moved = tuple(total((x, dot(weights, ks))) for x, *ks in zip(state, *changes, strict=True))
    return moved, tuple(points)


def jacobian(function: Callable[[Vector], Vector], point: Vector) -> Matrix:
    """∂function/∂point by forward-mode differentiation, with its structural 0s and 1s marked."""
    point = tuple(jnp.asarray(value) for value in point)
    # One trace serves all columns. Whatever the function closes over becomes a constant.
    closed = jax.make_jaxpr(lambda *values: function(values))(*point)
    evaluate = jax.extend.core.jaxpr_as_fun(closed)
    columns = []
    for i, value in enumerate(point):
        reached = {id(closed.jaxpr.invars[i])}
        for equation in closed.jaxpr.eqns:
            if any(id(variable) in reached for variable in equation.invars):
                reached.update(map(id, equation.outvars))
        passed = [variable is closed.jaxpr.invars[i] for variable in closed.jaxpr.outvars]
        rows = [
            id(variable) in reached and not same
            for variable, same in zip(closed.jaxpr.outvars, passed, strict=True)
        ]
        slopes = rows
        if any(rows):
            _, slopes = jax.jvp(
                lambda x, i=i: evaluate(*point[:i], x, *point[i + 1 :]),
                (value,),
                (jnp.ones_like(value),),
            )
        entries = zip(slopes, rows, passed, strict=True)
        columns.append(tuple(s if row else float(same) for s, row, same in entries))
    return transpose(tuple(columns))


def push_covariance(
    function: Callable[[Vector], Vector], point: Vector, covariance: Vector, variances: Vector
) -> tuple[Vector, Matrix]:
    """FΣFᵀ + GQGᵀ and F, for a function of a state and then of independent noises.

    Σ and the result are upper triangles, and `variances` is the diagonal of Q.
    """
    both, size = jacobian(function, point), len(point) - len(variances)
    f = tuple(row[:size] for row in both)
    left = [
        (*f_sigma, *map(times, row[size:], variances))
        for f_sigma, row in zip(matmul(f, unpack(covariance)), both, strict=True)
    ]
    return pack(size, lambda i, j: dot(left[i], both[j])), f


def push_covariance_dense(
    function: Callable[[Vector], Vector], point: Vector, covariance: Vector, variances: Vector
) -> tuple[Vector, Matrix]:
    """The same with arrays, whose code does not grow as the cube of the size."""
    size = len(point) - len(variances)
    both = jax.jacfwd(lambda x: jnp.stack(function(tuple(x))))(jnp.stack(point))
    f, g = both[:, :size], both[:, size:]
    places = np.array(unpack(tuple(range(len(covariance)))))
    moved = product(product(f, jnp.stack(covariance)[places]), f.T)
    if variances:
        moved += product(g * jnp.stack(variances)[None], g.T)
    return tuple(moved[np.triu_indices(size)]), tuple(map(tuple, f))


def share_derivatives(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """The same function of scalars, whose derivative in each is computed once for all tangents.

    A Jacobian's columns otherwise each run through it anew, even if they all enter by one argument.
    """
    plain = jax.jit(function)
    shared = jax.custom_jvp(plain)

    @functools.partial(jax.jit, static_argnums=0)
    def differentiate(i: int, *values: Scalar) -> _Result:
        along = lambda x: function(*values[:i], x, *values[i + 1 :])  # noqa: E731
        return jax.jvp(along, (values[i],), (jnp.ones_like(values[i]),))[1]

    def push(values: Vector, tangents: Vector) -> tuple[_Result, _Result]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        slopes = fusion_barrier([differentiate(i, *values) for i in moving])
        return plain(*values), jax.tree.map(
            lambda *row: dot(row, [tangents[i] for i in moving]), *slopes
        )

    shared.defjvp(push, symbolic_zeros=True)
    return shared
