"""Speed tricks, kept out of the physics.

The loop's vectors and matrices are tiny, so they are tuples of scalars. Under `vmap` each
scalar becomes one contiguous array over trajectories, which vectorises well. An entry that is
zero by construction is the Python number 0, and products with it are never emitted.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, UInt32

Scalar: TypeAlias = Float[Array, ""] | float
Vector: TypeAlias = tuple[Scalar, ...]
Matrix: TypeAlias = tuple[Vector, ...]
Key: TypeAlias = tuple[UInt32[Array, ""], UInt32[Array, ""]]
_Tree = TypeVar("_Tree")


def is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


def total(terms: Iterable[Scalar]) -> Scalar:
    terms = [term for term in terms if not is_zero(term)]
    return sum(terms[1:], terms[0]) if terms else 0.0


def times(a: Scalar, b: Scalar) -> Scalar:
    return 0.0 if is_zero(a) or is_zero(b) else a * b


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


def pack(size: int, entry: Callable[[int, int], Scalar]) -> Vector:
    """A symmetric matrix, stored as its upper triangle."""
    return tuple(entry(i, j) for i in range(size) for j in range(i, size))


def unpack(triangle: Vector) -> Matrix:
    size = (math.isqrt(8 * len(triangle) + 1) - 1) // 2
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    entries = dict(zip(pairs, triangle, strict=True))
    return tuple(tuple(entries[min(i, j), max(i, j)] for j in range(size)) for i in range(size))


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss–Jordan elimination with row pivoting: a LAPACK call would keep XLA from compiling
    the loop around it as a whole."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(k: Any, both: Array) -> Array:
        column = both[:, k]
        p = jax.lax.argmax(jnp.where(rows >= k, jnp.abs(column), -1), 0, jnp.int32)
        pivot, displaced = both[p] / column[p], both[k] - column[k] * both[p] / column[p]
        others = jnp.where((rows == p)[:, None], displaced, both - column[:, None] * pivot)
        return jnp.where((rows == k)[:, None], pivot, others)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def jacobian(function: Callable[[Vector], Vector], point: Vector) -> Matrix:
    """∂function/∂point by forward-mode differentiation, with its structural zeros marked."""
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
        rows = [id(variable) in reached for variable in closed.jaxpr.outvars]
        slopes = rows
        if any(rows):
            _, slopes = jax.jvp(
                lambda x, i=i: evaluate(*point[:i], x, *point[i + 1 :]),
                (value,),
                (jnp.ones_like(value),),
            )
        columns.append(tuple(s if row else 0.0 for s, row in zip(slopes, rows, strict=True)))
    return transpose(tuple(columns))


def _over_one(value: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    return value / ((bits | 1) & 1).astype(value.dtype)


# The identity, as a linear primitive, so that derivatives are settled along with their values.
_settle = jax.extend.core.Primitive("settle")
_settle.def_impl(lambda value: value)
_settle.def_abstract_eval(lambda value: value)
ad.deflinear2(
    _settle,
    lambda cotangent, _: [cotangent if isinstance(cotangent, ad.Zero) else _settle.bind(cotangent)],
)
batching.defvectorized(_settle)
mlir.register_lowering(_settle, lambda context, value: [value])
mlir.register_lowering(_settle, mlir.lower_fun(_over_one, multiple_results=False), "cpu")


def settled(tree: _Tree) -> _Tree:
    """The same numbers, computed once.

    XLA's CPU backend repeats a cheap chain of operations inside each of its users, but never a
    division. Dividing by a 1 that XLA cannot see through, but LLVM can, is free and makes the
    step ten times faster. JAX 0.10 drops `optimization_barrier` before this choice is made.
    """

    def settle(leaf: Any) -> Any:
        return _settle.bind(leaf) if eqx.is_inexact_array(leaf) and leaf.ndim == 0 else leaf

    return jax.tree.map(settle, tree)


def root(value: Scalar) -> Scalar:
    """√value, whose derivative at zero is taken as zero instead of infinite."""
    if is_zero(value):
        return 0.0
    zero = value == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, value)))


def lost_fraction(exponent: Scalar) -> Scalar:
    """1 − exp(−exponent), precise even for the exponents near 1e-14 that a step brings."""
    return settled(-jnp.expm1(-exponent))


@jax.custom_jvp
def cos_sin(angle: Scalar) -> tuple[Scalar, Scalar]:
    """The (5, 5) Padé form of exp(i·angle), which vectorises where sine and cosine may not.

    It has unit modulus at any angle. The angle is off by 1e-10 at 1 rad and 2e-7 at 2 rad.
    """
    square = angle * angle
    real = 1 + square * (square * (1 / 1008) - 1 / 9)
    imaginary = angle * (1 / 2 + square * (square * (1 / 30240) - 1 / 72))
    scale = 2 * imaginary / (real * real + imaginary * imaginary)
    return settled((1 - scale * imaginary, scale * real))


@cos_sin.defjvp
def _cos_sin_jvp(primals: Any, tangents: Any) -> Any:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def threefry(key: Key, first: Any, second: Any) -> Key:
    """JAX's Threefry-2x32 hash, unrolled: JAX 0.10 runs it as a loop that cannot be fused."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = keys[0] + first, keys[1] + second
    for block in range(5):
        for shift in ((13, 15, 26, 6), (17, 29, 16, 24))[block % 2]:
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a, b = a + keys[(block + 1) % 3], b + keys[(block + 2) % 3] + np.uint32(block + 1)
    return a, b


def normals(key: Key, counter: Any, size: int, dtype: Any, stream: int = 0) -> Vector:
    """Standard normal numbers that depend on the key, the counter and the stream alone.

    They have 24 bits, in either precision, so their tails end at 5.4 standard deviations.
    """
    counter = jnp.asarray(counter).astype(jnp.uint32)
    lanes = [np.uint32((stream << 16) + lane) for lane in range((size + 1) // 2)]
    words = [word for lane in lanes for word in threefry(key, counter, lane)]
    odd = [((word >> 7) | 1).astype(jnp.int32) - 2**24 for word in words[:size]]
    draws = [jax.lax.erf_inv(n.astype(jnp.float32) * 2.0**-24) for n in odd]
    return settled(tuple(math.sqrt(2) * draw.astype(dtype) for draw in draws))
