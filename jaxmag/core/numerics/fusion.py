"""A barrier against XLA's habit of computing a value again for each of its users."""

from typing import TypeVar

import equinox as eqx
import jax.extend.core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_Tree = TypeVar("_Tree")


def _over_one(value: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    return value / ((bits | 1) & 1).astype(value.dtype)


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
mlir.register_lowering(_barrier, mlir.lower_fun(_over_one, multiple_results=False), "cpu")


def fusion_barrier(tree: _Tree, earlier: object = None) -> _Tree:
    """The same numbers, computed once. Those that were already in `earlier` are left alone.

    XLA's CPU backend repeats a cheap chain of operations inside each of its users, but never a
    division. Dividing by a 1 that XLA cannot see through, but LLVM can, is free and makes the
    step several times faster. JAX 0.10 drops `optimization_barrier` before this choice is made.
    """

    old = set(map(id, jax.tree.leaves(earlier)))

    def guard(leaf: Array) -> Array:
        new = eqx.is_inexact_array(leaf) and leaf.ndim == 0 and id(leaf) not in old
        return _barrier.bind(leaf) if new else leaf

    return jax.tree.map(guard, tree)
