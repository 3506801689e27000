"""Changing an experiment by dotted names."""

import numbers
import re
from collections.abc import Mapping
from typing import Any, cast

import equinox as eqx
import jax

from jaxmag.core.messages import quote
from jaxmag.core.rules import check_value
from jaxmag.core.settings import copy_with, declared_fields, default_of, rule_of, unset_belief
from jaxmag.core.tracing import is_traced
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import (
    has_equations,
    takes_terms,
    terms_of,
    with_named_data,
    with_terms,
)
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.parts.base import Part

from .kinds import kind_named, section_base
from .paths import (
    all_settings,
    describe_section,
    explain_unknown,
    flatten,
    section_names,
    section_of,
    section_settings,
    shapes_the_grid,
)
from .sections import Sections, SectionsType

_Changes = dict[str, Any]
_BELIEFS = ("field", "sensor", "readout", "coil")


def apply_changes(experiment: SectionsType, changes: Mapping[str, object]) -> SectionsType:
    """The experiment with these changes, each checked on its own. Kinds change first."""
    if not isinstance(changes, Mapping):
        raise ValueError(f"The changes must map dotted names to values, not {quote(changes)}.")
    changes = flatten(changes)
    sections = ("sensor", "field", "filter", "control")
    given = {
        s: _take_part(experiment, s, changes) for s in (*sections, "filter.field", "filter.sensor")
    }
    # An estimator that was taken from another experiment brings the beliefs that it has set.
    believer = given["filter"] if _has_beliefs(given["filter"]) else experiment.filter
    parts: dict[str, Any] = {
        s: _change_kind(s, getattr(experiment, s), given[s], changes) for s in sections
    }
    parts["field"] = _change_terms(experiment, parts["field"], changes)
    beliefs = _Beliefs(believer, changes)
    believed = {name: getattr(believer, name) for name in _BELIEFS} | {
        name: beliefs.change_kind(
            name, getattr(believer, name), parts[name], given[f"filter.{name}"]
        )
        for name in ("field", "sensor")
    }
    believed["field"] = beliefs.change_terms(experiment, believed["field"], parts["field"])
    parts["filter"] = copy_with(parts["filter"], believed | {"own_kinds": tuple(beliefs.own_kinds)})
    experiment = copy_with(experiment, parts)

    known = all_settings(experiment)
    for name in changes:
        if name not in known:
            raise explain_unknown(experiment, name)
    for section in section_names(experiment):
        changed = _change_values(section, section_of(experiment, section), changes)
        experiment = _put(experiment, section.split("."), changed)
    return experiment


def _put(module: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    if path[0] in (terms := terms_of(module)):
        return with_terms(module, terms | {path[0]: value})
    return copy_with(module, {path[0]: _put(getattr(module, path[0]), path[1:], value)})


def _change_values(section: str, module: eqx.Module, changes: _Changes) -> eqx.Module:
    fields = section_settings(section, module)
    changed = {leaf: changes[name] for leaf in fields if (name := f"{section}.{leaf}") in changes}
    values = {leaf: getattr(module, leaf) for leaf in fields} | changed
    if section.startswith("field"):
        values = with_named_data(cast(Field, module), section, values, set(changed))
    for leaf, value in values.items():
        name, field = f"{section}.{leaf}", fields[leaf]
        if shapes_the_grid(name, field) and is_traced(value):
            raise ValueError(f"{name} shapes the time grid, so it cannot be traced.")
        if value is not None or not (field.default is None or section.startswith("filter.")):
            values[leaf] = check_value(name, value, rule_of(field))
    return copy_with(module, values)


def _take_part(experiment: Sections, section: str, changes: _Changes) -> Any:
    """Take a section's new instance, if there is one, out of the changes."""
    part, base = changes.pop(section, None), cast(type, section_base(section))
    if part is not None and not isinstance(part, base):
        known = section in section_names(experiment)
        raise ValueError(
            f"{section} = {quote(part)} is not allowed: it must be an instance of a "
            f"{base.__name__} subclass. To choose by name, set {section}.kind. "
            + (describe_section(experiment, section) if known else "")
        )
    return part


def _has_beliefs(estimator: Estimator | None) -> bool:
    return estimator is not None and bool(
        estimator.own_kinds or jax.tree.leaves([getattr(estimator, name) for name in _BELIEFS])
    )


def _list_chosen(section: str, part: Part) -> _Changes:
    """The values that are not at their kind's default."""

    def is_default(value: object, default: object) -> bool:
        return value is default or (isinstance(value, numbers.Real | str) and value == default)

    return {
        name: getattr(part, name)
        for name, field in section_settings(section, part).items()
        if not is_default(getattr(part, name), default_of(field))
    }


def _change_kind(section: str, old: Part, given: Part | None, changes: _Changes) -> Any:
    """A new instance keeps what was chosen of the settings that all kinds have."""
    part = old
    if given is not None:
        common = declared_fields(section_base(section)).keys() - _list_chosen(section, given).keys()
        part = copy_with(
            given, {n: getattr(old, n) for n in _list_chosen(section, old).keys() & common}
        )
    kind = changes.pop(f"{section}.kind", part.kind)
    if isinstance(kind, str) and kind == part.kind:
        return part
    return copy_with(kind_named(section, kind), _list_chosen(section, part))


def _list_new_terms(section: str, whole: Part, changes: _Changes) -> list[str]:
    """The names that are given a kind or an instance under a sum."""
    pattern = re.escape(section) + r"\.([^.]*)(\.kind)?"
    found = [
        match[1]
        for name, value in changes.items()
        if (match := re.fullmatch(pattern, name)) and (match[2] or isinstance(value, Field))
    ]
    for name in found:
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name in (
            "kind",
            *declared_fields(whole),
        ):
            raise ValueError(
                f"A term of {section} cannot be called {quote(name)}: its name must be letters, "
                "digits and _, start with a letter, and not be that of a setting of the sum."
            )
    return found


def _take_term(experiment: Sections, section: str, changes: _Changes) -> Field | None:
    term = _take_part(experiment, section, changes)
    whole = section.rpartition(".")[0]
    if term is not None and takes_terms(term):
        raise ValueError(f"{section} cannot itself be a sum. Add its terms one by one.")
    for name in _list_chosen(whole, term).keys() & declared_fields(Field).keys() if term else ():
        if f"{whole}.{name}" not in changes:
            raise ValueError(
                f"The term {section} has its own {name}, but that belongs to the whole sum. Set "
                f"{whole}.{name} in the same change."
            )
    return term


def _change_terms(experiment: Sections, field: Field, changes: _Changes) -> Field:
    """A term is added by its kind or as an instance, and removed by unsetting its kind."""
    if not takes_terms(field):
        return field
    terms = terms_of(field)
    for name in dict.fromkeys(_list_new_terms("field", field, changes)):
        section = f"field.{name}"
        given = _take_term(experiment, section, changes)
        if given is None and changes[f"{section}.kind"] is None:
            del changes[f"{section}.kind"]
            terms.pop(name, None)
        else:
            terms[name] = _change_kind(
                section, terms.get(name, OrnsteinUhlenbeck()), given, changes
            )
    return with_terms(field, terms)


class _Beliefs:
    """Changes of the beliefs' kinds. `own_kinds` lists those that do not follow the truth's."""

    def __init__(self, estimator: Estimator, changes: _Changes) -> None:
        self.earlier, self.changes, self.own_kinds = estimator.own_kinds, changes, []

    def change_kind(self, name: str, belief: Part, truth: Part | None, given: Part | None) -> Any:
        """The belief of its new kind; None for a term that neither it nor the truth has."""
        section, own = f"filter.{name}", name in self.earlier
        if given is not None:
            follows = (
                declared_fields(section_base(section)).keys() - _list_chosen(section, given).keys()
            )
            belief, own = copy_with(given, dict.fromkeys(follows)), True
            self.earlier = (*self.earlier, *(f"{name}.{term}" for term in terms_of(given)))
        kind = type(belief)
        if f"{section}.kind" in self.changes:
            word = self.changes.pop(f"{section}.kind")
            own = word is not None
            if own and not (isinstance(word, str) and word == belief.kind):
                kind = kind_named(section, word)
        if not own:
            if truth is None:
                return None
            kind = type(truth) if has_equations(truth) else OrnsteinUhlenbeck
        if kind is not type(belief):
            kept = {leaf: getattr(belief, leaf) for leaf in declared_fields(belief)}
            belief = copy_with(unset_belief(kind), kept)
        self.own_kinds += [name] * own
        return belief

    def change_terms(self, experiment: Sections, belief: Field, truth: Field) -> Field:
        """A believed sum has the truth's terms, and any of its own."""
        if not takes_terms(belief):
            return belief
        old, terms = terms_of(belief), {}
        new = _list_new_terms("filter.field", belief, self.changes)
        for name in dict.fromkeys([*terms_of(truth), *old, *new]):
            given = _take_term(experiment, f"filter.field.{name}", self.changes)
            own = old.get(name, unset_belief(OrnsteinUhlenbeck))
            terms[name] = self.change_kind(f"field.{name}", own, terms_of(truth).get(name), given)
        return with_terms(belief, {name: term for name, term in terms.items() if term is not None})
