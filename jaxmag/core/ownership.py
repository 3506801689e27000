"""Telling users' code from jaxmag's own, which its tests vouch for."""

import equinox as eqx
import jax
from jaxtyping import PyTree


def is_built_in(definition: object) -> bool:
    """Whether a part, a class or a function is jaxmag's own."""
    return definition.__module__.startswith("jaxmag.")


def has_users_parts(tree: PyTree) -> bool:
    """Whether a module of a user's lies anywhere in a tree, even inside a built-in one."""

    def is_users(node: object) -> bool:
        return isinstance(node, eqx.Module) and not is_built_in(node)

    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))
