"""Reverse-mode derivatives of a function that has forward ones only."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

_Result = TypeVar("_Result")


def allow_reverse_mode(
    function: Callable[..., _Result], model: PyTree, *fixed: PyTree, most: float = math.inf
) -> _Result:
    """function(model, *fixed), differentiated in forward mode whatever the caller's mode.

    There are few parameters, so a forward Jacobian is cheap, and reverse mode can transpose it.
    Memory then does not grow with the number of steps. In more than `most` numbers the function is
    differentiated as it stands, and must then allow reverse mode itself.
    """

    @eqx.filter_custom_jvp
    def call(arguments: PyTree) -> _Result:
        return function(*arguments)

    @call.def_jvp
    def differentiate(primals: PyTree, tangents: PyTree) -> tuple[_Result, _Result]:
        moved = jax.tree.map(lambda _, t: t is not None, primals[0], tangents[0])
        direction, _ = ravel_pytree(tangents[0])
        if direction.size > most:
            return eqx.filter_jvp(lambda arguments: function(*arguments), primals, tangents)
        jacobian, result = _opaque(partial(_jacobian, function, moved))(primals[0])
        return result, jax.tree.map(lambda j: (j @ direction).astype(j.dtype), jacobian)

    return call((model, *fixed))


def _jacobian(function: Callable[..., _Result], moved: PyTree, arguments: PyTree) -> PyTree:
    """The Jacobian in the `moved` leaves, along its last axis, and the result."""
    varied, rest = eqx.partition(arguments, moved)
    point, unravel = ravel_pytree(varied)

    def evaluate(point: jax.Array) -> tuple[_Result, _Result]:
        result = function(*eqx.combine(unravel(point), rest))
        return eqx.filter(result, eqx.is_inexact_array), result  # to differentiate, and to keep

    return jax.jacfwd(evaluate, has_aux=True)(point)


def _opaque(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """The same function, which reverse mode does not trace again in search of linear parts."""
    wrapped = eqx.filter_custom_jvp(function)
    wrapped.def_jvp(partial(eqx.filter_jvp, function))
    return wrapped
