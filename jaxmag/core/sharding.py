"""Types under `shard_map`, where a value that differs between devices has a type of its own."""

from typing import TypeVar

import equinox as eqx
import jax

_Tree = TypeVar("_Tree")


def _varying_axes(leaf: object) -> frozenset[str]:
    if not isinstance(leaf, jax.Array):
        return frozenset()
    return jax.typeof(leaf).manual_axis_type.varying


def vary_like(tree: _Tree, other: object) -> _Tree:
    """The same numbers, typed as differing along every mesh axis that any part of `other` does.

    A loop's carry and a condition's branches must keep one type, though parts start as constants.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(other)))

    def cast(leaf: jax.Array) -> jax.Array:
        lacking = tuple(sorted(axes - _varying_axes(leaf)))
        return jax.lax.pcast(leaf, lacking, to="varying") if eqx.is_array_like(leaf) else leaf

    return jax.tree.map(cast, tree) if axes else tree
