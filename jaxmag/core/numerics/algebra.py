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

_SINGULAR = 1e-12  # a pivot below this share of its diagonal entry is rounding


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
    if _is_one(a):
        return b
    if _is_one(b):
        return a
    return a * b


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
    """The symmetric matrix that has this upper triangle."""
    size = (math.isqrt(8 * len(triangle) + 1) - 1) // 2  # it has n(n + 1)/2 entries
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
    """vᵀMv, without the rows of Mv that a 0 would multiply."""
    image = [0.0 if is_zero(v) else dot(row, vector) for v, row in zip(vector, matrix, strict=True)]
    return dot(vector, image)


def gradient(function: Callable[[Vector], Scalar], point: Vector) -> Vector:
    return jacobian(lambda values: (function(values),), point)[0]


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor of a covariance, which may be singular."""
    size = len(matrix)
    factor: list[list[Scalar]] = [[0.0] * size for _ in range(size)]
    for j in range(size):
        column = []
        for i in range(j, size):
            explained = dot(factor[i][:j], factor[j][:j])
            column.append(total((matrix[i][j], times(-1.0, explained))))
        pivot = column[0]
        if is_zero(pivot):
            continue
        positive = pivot > _SINGULAR * matrix[j][j]
        safe_pivot = jnp.where(positive, pivot, 1.0)  # keeps NaN out of the derivative
        weight = jnp.where(positive, jax.lax.rsqrt(safe_pivot), 0.0)
        for i, entry in enumerate(column, j):
            factor[i][j] = fusion_barrier(times(entry, weight))
    return tuple(map(tuple, factor))


def runge_kutta(change: Callable[[Vector, float], Vector], state: Vector) -> tuple[Vector, Matrix]:
    """One classical step, given the change over it at a point and a fraction of it.

    Also gives the four points at which that was evaluated.
    """
    points = [state]
    changes = [change(state, 0.0)]
    for fraction in (0.5, 0.5, 1.0):
        pairs = zip(state, changes[-1], strict=True)
        point = tuple(total((x, times(fraction, dx))) for x, dx in pairs)
        points.append(point)
        changes.append(change(point, fraction))
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    moved = tuple(total((x, dot(weights, ks))) for x, *ks in zip(state, *changes, strict=True))
    return moved, tuple(points)


def _dependents(jaxpr: Any, source: Any) -> set[int]:
    """The identities of a traced program's variables that depend on this one, itself included."""
    reached = {id(source)}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return reached


def _jacobian_column(program: Any, point: Vector, i: int) -> Vector:
    source = program.jaxpr.invars[i]
    outputs = program.jaxpr.outvars
    dependents = _dependents(program.jaxpr, source)
    column: list[Scalar] = [1.0 if output is source else 0.0 for output in outputs]
    computed_rows = [
        row
        for row, output in enumerate(outputs)
        if id(output) in dependents and output is not source
    ]
    if computed_rows:
        evaluate = jax.extend.core.jaxpr_as_fun(program)

        def along(x: Scalar) -> list[Array]:
            return evaluate(*point[:i], x, *point[i + 1 :])

        _, slopes = jax.jvp(along, (point[i],), (jnp.ones_like(point[i]),))
        for row in computed_rows:
            column[row] = slopes[row]
    return tuple(column)


def jacobian(function: Callable[[Vector], Vector], point: Vector) -> Matrix:
    """∂function/∂point by forward-mode differentiation, with its structural 0s and 1s marked."""
    point = tuple(jnp.asarray(value) for value in point)
    # One trace serves all columns. Whatever the function closes over becomes a constant.
    program = jax.make_jaxpr(lambda *values: function(values))(*point)
    return transpose(tuple(_jacobian_column(program, point, i) for i in range(len(point))))


def push_covariance(
    function: Callable[[Vector], Vector], point: Vector, covariance: Vector, variances: Vector
) -> tuple[Vector, Matrix]:
    """FΣFᵀ + GQGᵀ and F, for a function of a state and then of independent noises.

    Σ and the result are upper triangles, and `variances` is the diagonal of Q.
    """
    size = len(point) - len(variances)
    f_and_g = jacobian(function, point)
    f = tuple(row[:size] for row in f_and_g)
    f_sigma = matmul(f, unpack(covariance))
    g_q = [tuple(map(times, row[size:], variances)) for row in f_and_g]
    return pack(size, lambda i, j: dot(f_sigma[i] + g_q[i], f_and_g[j])), f


def push_covariance_dense(
    function: Callable[[Vector], Vector], point: Vector, covariance: Vector, variances: Vector
) -> tuple[Vector, Matrix]:
    """The same with arrays, whose code does not grow as the cube of the size."""
    size = len(point) - len(variances)
    f_and_g = jax.jacfwd(lambda x: jnp.stack(function(tuple(x))))(jnp.stack(point))
    f = f_and_g[:, :size]
    g = f_and_g[:, size:]
    places = np.array(unpack(tuple(range(len(covariance)))))
    sigma = jnp.stack(covariance)[places]
    moved = product(product(f, sigma), f.T)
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
        def along(x: Scalar) -> _Result:
            return function(*values[:i], x, *values[i + 1 :])

        return jax.jvp(along, (values[i],), (jnp.ones_like(values[i]),))[1]

    def push(values: Vector, tangents: Vector) -> tuple[_Result, _Result]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        slopes = fusion_barrier([differentiate(i, *values) for i in moving])
        result = plain(*values)
        changes = [tangents[i] for i in moving]
        return result, jax.tree.map(lambda *row: dot(row, changes), *slopes)

    shared.defjvp(push, symbolic_zeros=True)
    return shared
