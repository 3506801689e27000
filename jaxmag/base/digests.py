"""Digests of what a function computes."""

import hashlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from .tracing import is_traced, trace_program

# Parameters of an operation that name it or place it, and do not change its result.
_LABELS = ("name", "debug_info", "in_shardings", "out_shardings", "ctx_mesh", "out_sharding")


def is_number(leaf: object) -> bool:
    """Whether a leaf is an argument of compiled code, and not a part of it."""
    return isinstance(leaf, float) or eqx.is_array(leaf)


def digest_numbers(tree: PyTree) -> str:
    """A digest of the floats and arrays in a tree."""
    return _hash(_describe(leaf) for leaf in jax.tree.leaves(tree) if is_number(leaf))


def digest_program(function: Callable[..., PyTree], *args: PyTree) -> tuple[str, bool]:
    """A digest of the operations that a call performs, whatever the numbers in its arguments.

    Globals, closures and helpers count through what they contribute; names and comments do not.
    Also says whether the program calls back into Python, where the digest cannot follow.
    """
    numbers, rest = eqx.partition(args, is_number)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), _widest_type(leaf)), numbers
    )
    # A new lambda each time, because JAX remembers a function's trace by its identity.
    program, _ = trace_program(lambda numbers: function(*eqx.combine(numbers, rest)), shapes)
    words = list(_spell_out(program))
    return _hash(iter(words)), any(word.endswith(b"_callback") for word in words)


def _widest_type(leaf: object) -> np.dtype:
    dtype = getattr(leaf, "dtype", np.dtype(float))
    return jax.dtypes.canonicalize_dtype(float if dtype.kind == "f" else dtype)


def _hash(words: Iterator[bytes]) -> str:
    digest = hashlib.sha256()
    for word in words:
        digest.update(len(word).to_bytes(8, "little") + word)
    return digest.hexdigest()[:24]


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
    made = [*program.constvars, *program.invars, *(v for e in program.eqns for v in e.outvars)]
    places = {id(variable): str(place).encode() for place, variable in enumerate(made)}

    def refer(variable: object) -> bytes:
        return _describe(variable.val) if isinstance(variable, Literal) else places[id(variable)]

    for equation in program.eqns:
        yield equation.primitive.name.encode()
        yield from map(refer, equation.invars)
        for name in sorted(equation.params.keys() - set(_LABELS)):
            yield from _spell_out(equation.params[name])
    yield from map(refer, program.outvars)
