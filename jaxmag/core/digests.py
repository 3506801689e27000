"""Digests of what a function computes."""

import hashlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from .tracing import is_traced, trace_program

# Parameters of an operation that name it or place it, and do not change its result.
_LABELS = ("name", "debug_info", "in_shardings", "out_shardings", "ctx_mesh", "out_sharding")
_DIGEST_LENGTH = 24  # hexadecimal digits; the names of saved checkpoints depend on it


def is_number(leaf: object) -> bool:
    """Whether a leaf is an argument of compiled code, and not a part of it."""
    return isinstance(leaf, float) or eqx.is_array(leaf)


def digest_numbers(tree: PyTree) -> str:
    """A digest of the floats and arrays in a tree."""
    return _hash(_describe(leaf) for leaf in jax.tree.leaves(tree) if is_number(leaf))


class ProgramDigest(NamedTuple):
    """`calls_back` says that the program calls into Python, where the digest cannot follow.

    `has_rules` says that it has derivatives of its own, which the digest leaves out.
    """

    digest: str
    calls_back: bool
    has_rules: bool


def digest_program(function: Callable[..., PyTree], *args: PyTree) -> ProgramDigest:
    """A digest of the operations that a call performs, whatever the numbers in its arguments.

    Globals, closures and helpers count through what they contribute; names and comments do not.
    """
    numbers, rest = eqx.partition(args, is_number)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), _widest_type(leaf)), numbers
    )
    # A new lambda each time, because JAX remembers a function's trace by its identity.
    program, _ = trace_program(lambda numbers: function(*eqx.combine(numbers, rest)), shapes)
    words = list(_spell_out(program))
    return ProgramDigest(
        _hash(iter(words)),
        calls_back=any(word.endswith(b"_callback") for word in words),
        has_rules=any(word.startswith((b"custom_jvp", b"custom_vjp")) for word in words),
    )


def digest_derivatives(function: Callable[..., PyTree], *args: PyTree, along: int) -> str:
    """A digest of a function's first two derivatives in one argument, as far as it has any.

    A filter takes the first, and the gradient of a filter the second.
    """

    def differentiate(inner: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def derivative(*args: PyTree) -> PyTree:
            floats, rest = eqx.partition(args[along], eqx.is_inexact_array)

            def call(floats: PyTree) -> PyTree:
                result = inner(*args[:along], eqx.combine(floats, rest), *args[along + 1 :])
                return eqx.filter(result, eqx.is_inexact_array)

            return jax.jvp(call, (floats,), (floats,))

        return derivative

    first = differentiate(function)
    digests = []
    for derivative in (first, differentiate(first)):
        try:
            digests.append(digest_program(derivative, *args).digest)
        except (NotImplementedError, TypeError, ValueError):  # so no job can take it either
            break
    return "".join(digests)


def _widest_type(leaf: object) -> np.dtype:
    dtype = getattr(leaf, "dtype", np.dtype(float))
    return jax.dtypes.canonicalize_dtype(float if dtype.kind == "f" else dtype)


def _hash(words: Iterator[bytes]) -> str:
    digest = hashlib.sha256()
    for word in words:
        # With its length first, no word can run into the next.
        digest.update(len(word).to_bytes(8, "little") + word)
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _describe(value: PyTree) -> bytes:
    if is_traced(value):
        return f"tracer {id(value)}".encode()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def _spell_out(part: object) -> Iterator[bytes]:
    if isinstance(part, ClosedJaxpr):
        yield from map(_describe, part.consts)
        yield from _spell_out_operations(part.jaxpr)
    elif isinstance(part, Jaxpr):
        yield from _spell_out_operations(part)
    elif isinstance(part, tuple | list):
        yield from (word for each in part for word in _spell_out(each))
    elif eqx.is_array(part):
        yield _describe(part)
    elif " at 0x" not in repr(part):  # derivative rules and the like, known only by address
        yield repr(part).encode(errors="replace")


def _spell_out_operations(program: Jaxpr) -> Iterator[bytes]:
    # A variable is known by its place in the program, which does not depend on any name.
    results = [variable for equation in program.eqns for variable in equation.outvars]
    variables = [*program.constvars, *program.invars, *results]
    places = {id(variable): str(place).encode() for place, variable in enumerate(variables)}

    def refer(variable: object) -> bytes:
        return _describe(variable.val) if isinstance(variable, Literal) else places[id(variable)]

    for equation in program.eqns:
        yield equation.primitive.name.encode()
        yield from map(refer, equation.invars)
        for name in sorted(equation.params.keys() - set(_LABELS)):
            yield from _spell_out(equation.params[name])
    yield from map(refer, program.outvars)
