"""Settings: dataclass fields that know their meaning, unit and allowed values."""

import dataclasses
import functools
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .messages import quote, suggest

_Module = TypeVar("_Module")


class Rule(NamedTuple):
    """What a setting may hold. `convert` gives the stored form, or raises for anything else."""

    allowed: str
    convert: Callable[[Any], Any]
    numeric: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    options: tuple[str, ...] = ()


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

    return Rule(allowed, convert, True, lower, upper)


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


REAL = number("a finite number", -math.inf)
NON_NEGATIVE = number("a finite number, 0 or more", 0.0)
POSITIVE = number("a finite number above 0", 0.0, strict=True)
BOUND = Rule(
    "a number above 0, or inf for none",
    lambda value: math.inf if _scalar(value) == math.inf else POSITIVE.convert(value),
    True,
    0.0,
)
FLAG = instance("true or false", bool)
TEXT = instance("text", str)
SERIES = Rule("a one-dimensional array of two or more real numbers, none infinite", _series)


def declare(default: object, rule: Rule, doc: str, unit: str = "", *, static: bool = False) -> Any:
    """Declare a built-in setting. `doc` gives the paper's symbol and the meaning."""
    metadata = {"rule": rule, "doc": doc, "unit": unit}
    return eqx.field(default=default, static=static, kw_only=True, metadata=metadata)


def setting(
    default: float | str | None,
    description: str = "",
    *,
    unit: str = "",
    minimum: float = -math.inf,
    maximum: float = math.inf,
    choices: Sequence[str] | None = None,
) -> Any:
    """Declare an attribute of your own part, as in `rate: float = setting(1e3, unit="1/s")`.

    The setting is a number from `minimum` to `maximum`, which `replace` enforces and `tune` keeps
    to, or else one of the words in `choices`. With a default of None it may be left unset. The
    `description` and the `unit` appear in saved experiments and on the axes of plots.
    """
    for name, text in (("description", description), ("unit", unit)):
        check_value(name, text, TEXT)
    if (
        not all(isinstance(end, numbers.Real) for end in (minimum, maximum))
        or not minimum <= maximum
    ):
        raise ValueError(
            f"A setting needs minimum ≤ maximum, not {quote(minimum)} and {quote(maximum)}."
        )
    ends = [f"at least {minimum:g}"] * (minimum > -math.inf) + [f"at most {maximum:g}"] * (
        maximum < math.inf
    )
    rule = number(", ".join(["a finite number", *ends]), minimum, maximum)
    rule = rule if choices is None else choice(*choices)
    default = None if default is None else check_value("default", default, rule)
    metadata = {"rule": rule, "doc": description, "unit": unit}
    return eqx.field(default=default, static=choices is not None, metadata=metadata)


def describe_setting(field: dataclasses.Field) -> str:
    """A setting's meaning with its unit, on one line."""
    head, mark, tail = field.metadata.get("doc", "").partition("; ")
    unit = field.metadata.get("unit")
    text = (f"{head} ({unit})" if unit else head) + mark + tail
    return "".join(c if c.isprintable() else " " for c in text).strip()


def make_unset(kind: type[_Module]) -> _Module:
    """A module whose settings are all None: a belief that follows the truth."""
    return copy_with(kind, dict.fromkeys(list_fields(kind)))


def list_fields(module: object) -> dict[str, dataclasses.Field]:
    """The settings of a module or of its class, by name."""
    return _declared(module if isinstance(module, type) else type(module))


@functools.lru_cache(maxsize=256)
def _declared(kind: Any) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(kind)}


def copy_with(module: _Module | type[_Module], values: Mapping[str, object]) -> _Module:
    """A copy of a module, or a new one of a class, with these values and without `__init__`."""
    fresh = isinstance(module, type)
    copy = object.__new__(module if fresh else type(module))
    own = vars(copy)
    for name, field in list_fields(module).items():
        own[name] = (
            values[name]
            if name in values
            else get_default(field)
            if fresh
            else getattr(module, name)
        )
    return cast(_Module, copy)


def get_default(field: dataclasses.Field) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return None if field.default is dataclasses.MISSING else field.default


def get_rule(field: dataclasses.Field) -> Rule:
    """A setting's rule; for a plain field of a user's model, the one that its type suggests."""
    if "rule" in field.metadata:
        return field.metadata["rule"]
    plain = {
        "float": REAL,
        "int": count(-(2**31), 2**31),
        "bool": FLAG,
        "str": TEXT,
    }
    anything = REAL if isinstance(field.default, float) else Rule("anything", lambda value: value)
    name = getattr(field.type, "__name__", str(field.type))
    return plain.get(name, anything)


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
        hint = suggest(value, rule.options) if isinstance(value, str) else ""
        raise ValueError(
            f"{name} = {quote(_scalar(value))} is not allowed: it must be {rule.allowed}.{hint}"
        ) from None


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def unless(value: Any, neutral: float) -> Any:
    """A setting's value, or None where it is unset or known to be the one that does nothing."""
    return None if value is None or (not is_traced(value) and value == neutral) else value
