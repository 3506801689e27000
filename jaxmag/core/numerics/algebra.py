"""Linear algebra on tuples of scalars.

The loop's vectors and matrices are tiny, so they are tuples of scalars. Under `vmap` each
scalar becomes one contiguous array over trajectories, which vectorises well. An entry that is
0 or 1 by construction is that Python number, and products with it are never emitted.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""] | float
Index: TypeAlias = Int[Array, ""] | int
Flag: TypeAlias = Bool[Array, ""] | bool
# One number inside a loop, and an array of them outside it.
Batched: TypeAlias = Any
Vector: TypeAlias = tuple[Scalar, ...]
Matrix: TypeAlias = tuple[Vector, ...]

# Coupled states. Beyond them, code that is written out in scalars compiles for too long.
MOST_WRITTEN_OUT = 8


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


def negated(vector: Vector) -> Vector:
    return tuple(0.0 if is_zero(entry) else -entry for entry in vector)


def stack(vector: Sequence[Scalar], dtype: np.dtype) -> Float[Array, " n"]:
    return jnp.stack([jnp.asarray(entry, dtype) for entry in vector])


def transpose(a: Matrix) -> Matrix:
    return tuple(zip(*a, strict=True))


def matmul(a: Matrix, b: Matrix) -> Matrix:
    return tuple(tuple(dot(row, column) for column in transpose(b)) for row in a)


def matvec(a: Matrix, vector: Vector) -> Vector:
    return tuple(dot(row, vector) for row in a)


def vector_sum(*vectors: Vector) -> Vector:
    return tuple(map(total, zip(*vectors, strict=True)))


def matrix_sum(*matrices: Matrix) -> Matrix:
    return tuple(vector_sum(*rows) for rows in zip(*matrices, strict=True))


def multiple(vector: Vector, factor: Scalar) -> Vector:
    return tuple(times(entry, factor) for entry in vector)


def outer(a: Vector, b: Vector) -> Matrix:
    return tuple(multiple(b, entry) for entry in a)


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
    return tuple(multiple(row, factor) for row in matrix)


def quadratic_form(matrix: Matrix, vector: Vector) -> Scalar:
    """vᵀMv, without the rows of Mv that a 0 would multiply."""
    image = [0.0 if is_zero(v) else dot(row, vector) for v, row in zip(vector, matrix, strict=True)]
    return dot(vector, image)
