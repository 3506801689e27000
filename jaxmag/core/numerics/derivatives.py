"""Derivatives of functions of scalars, with their structural zeros and ones marked."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Array

from .algebra import Matrix, Scalar, Vector, dot, is_zero, negated, times, total
from .fusion import fusion_barrier
from .programs import bind, evaluate

_Result = TypeVar("_Result")


def gradient(function: Callable[[Vector], Scalar], point: Vector) -> Vector:
    return jacobian(lambda values: (function(values),), point)[0]


def jacobian(function: Callable[[Vector], Vector], point: Vector) -> Matrix:
    """∂function/∂point by forward-mode differentiation.

    The function is linearised once. Each column then follows only the paths that its input reaches.
    """
    point = tuple(jnp.asarray(value) for value in point)
    _, push = jax.linearize(lambda x: tuple(jnp.asarray(y, _real(y)) for y in function(x)), point)
    program = jax.make_jaxpr(push)(point)
    seeds = [_Slopes({i: 1.0}) for i in range(len(point))]
    rows = evaluate(program, seeds, _apply)
    # An output that no input reaches is an array of zeros.
    rows = [row if isinstance(row, _Slopes) else {} for row in rows]
    return tuple(tuple(row.get(i, 0.0) for i in range(len(point))) for row in rows)


def _real(value: Scalar) -> np.dtype:
    return jnp.result_type(value, 1.0)


class _Slopes(dict[int, Any]):
    """A variable's derivatives, by the number of the input. The others are zero."""


def _apply(equation: Any, args: list[Any]) -> list[Any]:
    """One equation of a program that is linear in its `_Slopes`."""
    linear = [arg for arg in args if isinstance(arg, _Slopes)]
    if not linear:
        return bind(equation, args)
    if equation.primitive.name in ("jit", "pjit"):
        return evaluate(equation.params["jaxpr"], args, _apply)
    results = [_Slopes() for _ in equation.outvars]
    for i in sorted(set().union(*linear)):
        column = [arg.get(i, 0.0) if isinstance(arg, _Slopes) else arg for arg in args]
        for result, slope in zip(results, _apply_to_column(equation, column), strict=True):
            if not is_zero(slope):
                result[i] = slope
    return results


def _apply_to_column(equation: Any, args: list[Any]) -> list[Any]:
    """A slope that is a Python number stays one for as long as it can."""
    name = equation.primitive.name
    is_scalar = all(not variable.aval.shape for variable in equation.invars)
    if is_scalar and any(type(arg) is float for arg in args):
        if name in ("add", "add_any"):
            return [total(args)]
        if name == "sub":
            return [total((args[0], *negated((args[1],))))]
        if name == "mul":
            return [times(*args)]
        if name == "neg":
            return [-args[0]]
        if name == "fusion_barrier":
            return args
    typed = [
        _filled(variable.aval, arg) if type(arg) is float else arg
        for variable, arg in zip(equation.invars, args, strict=True)
    ]
    return bind(equation, typed)


def _filled(aval: Any, number: float) -> Array:
    zeros = ad.zeros_like_aval(aval)
    return zeros + number if number else zeros


def share_derivatives(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """The same function of scalars, whose derivative in each is computed once for all tangents.

    A Jacobian's columns otherwise each run through it anew, even if they all enter by one argument.
    """
    plain = jax.jit(function)
    shared = jax.custom_jvp(plain)

    @functools.partial(jax.jit, static_argnums=0)
    def differentiate(i: int, *values: Scalar) -> _Result:
        def along(x: Scalar) -> _Result:
            return function(*values[:i], x, *values[i + 1 :])

        return jax.jvp(along, (values[i],), (jnp.ones_like(values[i]),))[1]

    def push(values: Vector, tangents: Vector) -> tuple[_Result, _Result]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        slopes = fusion_barrier([differentiate(i, *values) for i in moving])
        result = plain(*values)
        changes = [tangents[i] for i in moving]
        return result, jax.tree.map(lambda *row: dot(row, changes), *slopes)

    shared.defjvp(push, symbolic_zeros=True)
    return shared
