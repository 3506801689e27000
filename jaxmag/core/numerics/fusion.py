"""A barrier against XLA's habit of computing a value again for each of its users."""

import contextlib
import contextvars
from typing import Any, TypeVar

import equinox as eqx
import jax.extend.core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxmag.core.context import set_within

_Tree = TypeVar("_Tree")


def _over_one(value: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    return jax.lax.div(value, ((bits | 1) & 1).astype(value.dtype))


# The identity, as a linear primitive, so that derivatives pass the barrier as their values do.
_barrier = jax.extend.core.Primitive("fusion_barrier")
_barrier.def_impl(lambda value: value)
_barrier.def_abstract_eval(lambda value: value)
ad.deflinear2(
    _barrier,
    lambda cotangent, _: [
        cotangent if isinstance(cotangent, ad.Zero) else _barrier.bind(cotangent)
    ],
)
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, lambda context, value: [value])

_is_fusing = contextvars.ContextVar("is_fusing", default=True)


def _lower_for_cpu(context: Any, value: Any) -> Any:
    if not _is_fusing.get():
        return [value]
    return mlir.lower_fun(_over_one, multiple_results=False)(context, value)


mlir.register_lowering(_barrier, _lower_for_cpu, "cpu")


def without_barriers() -> contextlib.AbstractContextManager[None]:
    """For lowering a program that XLA will not fuse."""
    return set_within(_is_fusing, False)


def fusion_barrier(tree: _Tree, earlier: object = None) -> _Tree:
    """The same numbers, computed once. Those that were already in `earlier` are left alone.

    XLA's CPU backend repeats a cheap chain of operations inside each of its users, but never a
    division. Dividing by a 1 that XLA cannot see through, but LLVM can, is free and makes the
    step several times faster. JAX 0.10 drops `optimization_barrier` before this choice is made.
    """

    old = set(map(id, jax.tree.leaves(earlier)))

    def guard(leaf: Array) -> Array:
        new = eqx.is_inexact_array(leaf) and id(leaf) not in old
        return _barrier.bind(leaf) if new else leaf

    return jax.tree.map(guard, tree)


def word_barrier(word: Array) -> Array:
    """The same for an integer."""
    return _barrier.bind(word)
