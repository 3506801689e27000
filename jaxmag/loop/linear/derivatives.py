"""Reverse-mode derivatives of a function that has forward ones only."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

_Result = TypeVar("_Result")


def allow_reverse_mode(function: Callable[..., _Result], model: PyTree, *fixed: PyTree) -> _Result:
    """function(model, *fixed), whose result holds floats alone.

    There are few parameters, so a forward Jacobian is cheap, and reverse mode can transpose it.
    Memory then does not grow with the number of steps.
    """

    @eqx.filter_custom_jvp
    def call(arguments: PyTree) -> _Result:
        return function(*arguments)

    @call.def_jvp
    def differentiate(primals: PyTree, tangents: PyTree) -> tuple[_Result, _Result]:
        moved = jax.tree.map(lambda _, t: t is not None, primals[0], tangents[0])
        varied, rest = eqx.partition(primals[0], moved)
        point, unravel = ravel_pytree(varied)

        def evaluate(point: jax.Array) -> tuple[_Result, _Result]:
            result = function(*eqx.combine(unravel(point), rest))
            return result, result  # one to differentiate, and one to keep

        jacobian, result = jax.jacfwd(evaluate, has_aux=True)(point)
        return result, jax.tree.map(lambda j: j @ ravel_pytree(tangents[0])[0], jacobian)

    return call((model, *fixed))
