"""Traced values and programs, in one form whichever version of JAX made them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import partial_eval
from jaxtyping import PyTree


def trace_program(function: Callable[..., PyTree], *args: PyTree) -> tuple[Any, PyTree]:
    """The program in primitive operations, and the shapes of its result.

    From JAX 0.11 on, a function such as `einsum` is traced as one opaque operation.
    """
    program, result = jax.make_jaxpr(function, return_shape=True)(*args)
    expand = getattr(partial_eval, "lower_jaxpr2", None)
    if expand and program.jaxpr.is_high:
        program = expand(program)
    return program, result


def count_scan_inputs(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def without_dead_code(program: Any) -> Any:
    """It keeps all its inputs."""
    used = [True] * len(program.out_avals)
    pruned, _ = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)
    return program.replace(jaxpr=pruned)
