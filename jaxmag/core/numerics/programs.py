"""Traced programs, run again equation by equation."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.tracing import without_dead_code

from .fusion import fusion_barrier

_MOST_USERS = 4  # of a value that XLA may compute again for each


def evaluate(
    program: Any, inputs: Sequence[Any], apply: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """Its outputs, where apply(equation, arguments) gives each equation's results."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if _is_literal(variable) else values[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: Any, args: list[Any]) -> list[Any]:
    """What the equation itself gives."""
    primitive = equation.primitive
    results = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _is_literal(variable: Any) -> bool:
    return isinstance(variable, jax.extend.core.Literal)


def condensed(function: Callable[..., PyTree], *args: PyTree, barriers: bool = True) -> PyTree:
    """function(*args), without dead code, and with each common subexpression computed once.

    Coupled equations share terms, such as a mean field. Repeated in each of n equations, by their
    author or by XLA, such a term would make the code grow as n². So those with many users pass
    fusion `barriers`, unless the function has its own.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    program = without_dead_code(program)
    originals = _originals(program.jaxpr)
    users = collections.Counter(
        originals.get(variable, variable)
        for equation in program.jaxpr.eqns
        if not any(result in originals for result in equation.outvars)
        for variable in equation.invars
        if not _is_literal(variable)
    )
    known = {}

    def apply(equation: Any, args: list[Any]) -> list[Any]:
        if any(result in originals for result in equation.outvars):
            return [known[originals[result]] for result in equation.outvars]
        for result, value in zip(equation.outvars, bind(equation, args), strict=True):
            is_shared = barriers and users[result] > _MOST_USERS
            known[result] = fusion_barrier(value) if is_shared else value
        return [known[result] for result in equation.outvars]

    outputs = evaluate(program, jax.tree.leaves(args), apply)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _originals(jaxpr: Any) -> dict[Any, Any]:
    """For each variable that repeats an earlier one, that one."""
    originals = {}
    first_results: dict[Hashable, Any] = {}

    def identity(variable: Any) -> Hashable:
        if _is_literal(variable):
            return variable.aval, np.asarray(variable.val).tobytes()
        return originals.get(variable, variable)

    for equation in jaxpr.eqns:
        if equation.effects or len(equation.outvars) != 1:
            continue
        (result,) = equation.outvars
        key = (equation.primitive, *equation.params.items(), *map(identity, equation.invars))
        try:
            first = first_results.setdefault(key, result)
        except TypeError:  # a parameter cannot be hashed
            continue
        if first is not result:
            originals[result] = first
    return originals
