"""Settings: dataclass fields that know their meaning, unit and allowed values."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from .messages import quote
from .rules import FLAG, REAL, TEXT, Off, Rule, check_value, choice, count, number
from .tracing import is_traced

_Module = TypeVar("_Module")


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
    """Declare an attribute of a part of your own, with its meaning, unit and range.

    `replace` enforces the range, and `tune` keeps to it. The description and the unit appear in
    saved experiments and on the axes of plots.

    Args:
        default: Its value unless it is set. With None it may be left unset.
        description: What it means.
        unit: Its unit, as text.
        minimum: The least number that is allowed, in that unit.
        maximum: The greatest number that is allowed, in that unit.
        choices: The words that are allowed, for a setting that is not a number.

    Returns:
        A dataclass field, to assign in the body of the class.

    Examples:
        >>> class Damper(jm.Controller):
        ...     rate: float = jm.setting(1.0, "gain on the signal", unit="1/s", minimum=0)
        ...
        ...     def law(self, x, y, omega, hold):
        ...         return -omega - self.rate * y
        >>> jm.preset("ou").replace({"control": Damper(), "control.rate": -1})
        Traceback (most recent call last):
        ValueError: control.rate = -1 is not allowed: it must be a finite number, at least 0.
    """
    check_value("description", description, TEXT)
    check_value("unit", unit, TEXT)
    are_numbers = isinstance(minimum, numbers.Real) and isinstance(maximum, numbers.Real)
    if not (are_numbers and minimum <= maximum):
        raise ValueError(
            f"A setting needs minimum ≤ maximum, not {quote(minimum)} and {quote(maximum)}."
        )
    rule = _bounded_number(minimum, maximum) if choices is None else choice(*choices)
    if default is not None:
        default = check_value("default", default, rule)
    metadata = {"rule": rule, "doc": description, "unit": unit}
    return eqx.field(default=default, static=choices is not None, metadata=metadata)


def _bounded_number(minimum: float, maximum: float) -> Rule:
    allowed = "a finite number"
    if minimum > -math.inf:
        allowed += f", at least {minimum:g}"
    if maximum < math.inf:
        allowed += f", at most {maximum:g}"
    return number(allowed, minimum, maximum)


def describe_setting(field: dataclasses.Field) -> str:
    """A setting's meaning with its unit, on one line."""
    head, mark, tail = field.metadata.get("doc", "").partition("; ")
    unit = field.metadata.get("unit")
    text = (f"{head} ({unit})" if unit else head) + mark + tail
    return "".join(c if c.isprintable() else " " for c in text).strip()


def unset_belief(kind: type[_Module]) -> _Module:
    """A module whose settings are all None: a belief that follows the truth."""
    return copy_with(kind, dict.fromkeys(declared_fields(kind)))


def declared_fields(module: object) -> dict[str, dataclasses.Field]:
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
    for name, field in declared_fields(module).items():
        if name in values:
            own[name] = values[name]
        elif fresh:
            own[name] = default_of(field)
        else:
            own[name] = getattr(module, name)
    return cast(_Module, copy)


def default_of(field: dataclasses.Field) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return None if field.default is dataclasses.MISSING else field.default


def rule_of(field: dataclasses.Field) -> Rule:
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


def unless(value: Any, neutral: float) -> Any:
    """A setting's value, or None where it is unset or known to be the one that does nothing."""
    if value is None or is_traced(value):
        return value
    return None if value == neutral else value


def with_plain_zeros(tree: _Module) -> _Module:
    """With 0.0 for each `Off`, which JAX could not compute with."""

    def is_off(value: object) -> bool:
        return isinstance(value, Off)

    return jax.tree.map(lambda value: 0.0 if is_off(value) else value, tree, is_leaf=is_off)
