"""Changing an experiment by dotted names."""

import numbers
from collections.abc import Mapping
from typing import Any, cast

import equinox as eqx
import jax

from ..base.messages import quote
from ..base.parts import Part
from ..base.settings import (
    check_value,
    copy_with,
    get_default,
    get_rule,
    is_traced,
    list_fields,
    make_unset,
)
from ..estimators.base import Estimator
from ..fields.base import Field
from ..fields.ou import OrnsteinUhlenbeck
from .kinds import BASES, find_kind
from .paths import (
    SECTIONS,
    describe_section,
    explain_unknown,
    flatten,
    get_section,
    list_section,
    list_settings,
    shapes_the_grid,
)
from .sections import Sections, SectionsType

_Changes = dict[str, Any]


def apply_changes(experiment: SectionsType, changes: Mapping[str, object]) -> SectionsType:
    """The experiment with these changes, each checked on its own. Kinds change first."""
    if not isinstance(changes, Mapping):
        raise ValueError(f"The changes must map dotted names to values, not {quote(changes)}.")
    changes = flatten(changes)
    given = {section: _take_part(experiment, section, changes) for section in BASES}
    parts = {section: get_section(experiment, section) for section in SECTIONS}
    # An estimator that was taken from another experiment brings the beliefs that it has set.
    believer = given["filter"] if _has_beliefs(given["filter"]) else experiment.filter
    for section in ("sensor", "field", "filter", "control"):
        parts[section] = _change_kind(section, parts[section], given[section], changes)
    own_kinds = []
    for name in ("field", "sensor"):
        section = f"filter.{name}"
        parts[section], own = _change_belief(name, believer, parts[name], given[section], changes)
        own_kinds += [name] * own

    def assemble() -> SectionsType:
        beliefs = {"field": parts["filter.field"], "sensor": parts["filter.sensor"]}
        estimator = copy_with(parts["filter"], beliefs | {"own_kinds": tuple(own_kinds)})
        return copy_with(experiment, parts | {"filter": estimator})

    known = list_settings(assemble())
    for name in changes:
        if name not in known:
            raise explain_unknown(assemble(), name)
    for section, module in parts.items():
        parts[section] = _change_values(section, module, changes)
    return assemble()


def _change_values(section: str, module: eqx.Module, changes: _Changes) -> eqx.Module:
    fields = list_section(section, module)
    changed = {leaf: changes[name] for leaf in fields if (name := f"{section}.{leaf}") in changes}
    values = {leaf: getattr(module, leaf) for leaf in fields} | changed
    if section == "field":
        values = cast(Field, module)._load_data(values, set(changed))
    for leaf, value in values.items():
        name, field = f"{section}.{leaf}", fields[leaf]
        if is_traced(value) and shapes_the_grid(name, field):
            raise ValueError(f"{name} shapes the time grid, so it cannot be traced.")
        if value is not None or not (field.default is None or section.startswith("filter.")):
            values[leaf] = check_value(name, value, get_rule(field))
    return copy_with(module, values)


def _take_part(experiment: Sections, section: str, changes: _Changes) -> Any:
    """Take a section's new instance, if there is one, out of the changes."""
    part = changes.pop(section, None)
    if part is not None and not isinstance(part, BASES[section]):
        raise ValueError(
            f"{section} = {quote(part)} is not allowed: it must be an instance of a "
            f"{BASES[section].__name__} subclass. To choose by name, set {section}.kind. "
            + describe_section(experiment, section)
        )
    return part


def _has_beliefs(estimator: Estimator | None) -> bool:
    return estimator is not None and bool(
        estimator.own_kinds or jax.tree.leaves((estimator.field, estimator.sensor))
    )


def _list_chosen(section: str, part: Part) -> _Changes:
    """The values that are not at their kind's default."""

    def is_default(value: object, default: object) -> bool:
        return value is default or (isinstance(value, numbers.Real | str) and value == default)

    return {
        name: getattr(part, name)
        for name, field in list_section(section, part).items()
        if not is_default(getattr(part, name), get_default(field))
    }


def _change_kind(section: str, old: Part, given: Part | None, changes: _Changes) -> Part:
    """A new instance keeps what was chosen of the settings that all kinds have."""
    part = old
    if given is not None:
        kept = (
            _list_chosen(section, old).keys()
            & list_fields(BASES[section]).keys() - _list_chosen(section, given).keys()
        )
        part = copy_with(given, {name: getattr(old, name) for name in kept})
    kind = changes.pop(f"{section}.kind", part.kind)
    if isinstance(kind, str) and kind == part.kind:
        return part
    return copy_with(find_kind(section, kind), _list_chosen(section, part))


def _change_belief(
    name: str, estimator: Estimator, truth: Part, given: Part | None, changes: _Changes
) -> tuple[Part, bool]:
    """The belief of its new kind, and whether that kind was chosen or follows the truth."""
    section, belief, own = f"filter.{name}", getattr(estimator, name), name in estimator.own_kinds
    if given is not None:
        follows = list_fields(BASES[section]).keys() - _list_chosen(section, given).keys()
        belief, own = copy_with(given, dict.fromkeys(follows)), True
    kind = type(belief)
    if f"{section}.kind" in changes:
        word = changes.pop(f"{section}.kind")
        own = word is not None
        if own and not (isinstance(word, str) and word == belief.kind):
            kind = find_kind(section, word)
    if not own:
        kind = type(truth) if getattr(truth, "_has_equations", True) else OrnsteinUhlenbeck
    if kind is not type(belief):
        belief = copy_with(
            make_unset(kind), {leaf: getattr(belief, leaf) for leaf in list_fields(belief)}
        )
    return belief, own
