"""What a setting or an argument may hold, and the check that it does."""

import math
import numbers
import os
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .messages import quote, suggest
from .tracing import is_traced


class Rule(NamedTuple):
    """What a setting may hold. `convert` gives the stored form, or raises for anything else.

    `hint` may add a sentence about a value that is refused.
    """

    allowed: str
    convert: Callable[[Any], Any]
    numeric: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    options: tuple[str, ...] = ()
    hint: Callable[[Any], str] = lambda value: ""


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _scalar(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return value if is_key else value.item()
    return value


def _real(given: object) -> float:
    value = _scalar(given)
    _require(isinstance(value, numbers.Real) and not isinstance(value, bool))
    number = float(cast(float, value))
    _require(math.isfinite(number))
    return number


def number(allowed: str, lower: float, upper: float = math.inf, *, strict: bool = False) -> Rule:
    def convert(value: object) -> float:
        value = _real(value)
        _require(lower <= value <= upper and not (strict and value == lower))
        return value

    return Rule(allowed, convert, numeric=True, lower=lower, upper=upper)


def count(lower: int, upper: int) -> Rule:
    def convert(value: Any) -> int:
        _require(_real(value).is_integer() and lower <= int(value) <= upper)
        return int(value)

    return Rule(f"a whole number from {lower:,} to {upper:,}", convert)


def choice(*options: str) -> Rule:
    def convert(value: object) -> str:
        _require(isinstance(value, str) and value in options)
        return str(value)

    return Rule("one of " + ", ".join(map(repr, options)), convert, options=options)


def instance(allowed: str, *types: type) -> Rule:
    def convert(value: Any) -> Any:
        value = os.fspath(value) if isinstance(value, os.PathLike) else _scalar(value)
        _require(type(value) in types)
        return value

    return Rule(allowed, convert)


def fill_masked(values: object) -> np.ndarray:
    """An array with NaN for what is masked. NumPy's own conversions bare the numbers beneath."""
    if isinstance(values, list | tuple):  # as from iterating over a masked array
        values = [np.nan if value is np.ma.masked else value for value in values]
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):  # no array at all: callers refuse whatever is not numbers
        return np.array(None)
    if isinstance(values, np.ma.MaskedArray) and array.dtype.kind in "fiu" and values.mask.any():
        return np.where(values.mask, np.nan, array)
    return array


def _series(value: object) -> np.ndarray:
    array = fill_masked(value)
    _require(array.dtype.kind in "fiu")
    array = array.astype(float)
    _require(array.ndim == 1 and array.size >= 2 and not np.isinf(array).any())
    return array


def _bound(value: object) -> float:
    return math.inf if _scalar(value) == math.inf else POSITIVE.convert(value)


@jax.tree_util.register_static
class Off(float):
    """A 0 that is no leaf of a pytree, so that it is still known when an experiment is traced."""


def _real_or_off(value: object) -> float:
    return _real(value) or OFF


OFF = Off()
REAL = number("a finite number", -math.inf)
# For a setting that changes which equations run unless it is 0.
REAL_OR_OFF = REAL._replace(convert=_real_or_off)
NON_NEGATIVE = number("a finite number, 0 or more", 0.0)
POSITIVE = number("a finite number above 0", 0.0, strict=True)
BOUND = Rule("a number above 0, or inf for none", _bound, numeric=True, lower=0.0)
FLAG = instance("true or false", bool)
TEXT = instance("text", str)
SERIES = Rule("a one-dimensional array of two or more real numbers, none infinite", _series)


def check_value(name: str, value: object, rule: Rule) -> Any:
    """The value in its stored form, or a ValueError that says what is allowed."""
    if is_traced(value):
        if rule.numeric:
            return value
        raise ValueError(f"{name} fixes the shape of the computation, so it cannot be traced.")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value) and rule is not SERIES:
        raise ValueError(f"{name} is masked, but it cannot have missing values.")
    try:
        return rule.convert(value)
    except (ValueError, TypeError, OverflowError):
        hint = suggest(value, rule.options) if isinstance(value, str) else rule.hint(value)
        raise ValueError(
            f"{name} = {quote(_scalar(value))} is not allowed: it must be {rule.allowed}.{hint}"
        ) from None
