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
from jaxmag.model.axes import COMPONENTS
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.fields.base import DEFAULT_LARMOR, Field
from jaxmag.model.fields.hooks import (
    has_equations,
    is_vector_field,
    takes_terms,
    terms_of,
    with_named_data,
    with_terms,
)
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.parts.base import Part

from .cell import follow_cell, with_implied_constants, with_implied_kind, without_released
from .kinds import common_base, is_component, kind_named, section_base
from .layout import Layout, Position, cell_sections, changed_names, follows_another, is_of_a_cell
from .paths import (
    all_settings,
    describe_section,
    explain_unknown,
    flatten,
    part_settings,
    section_names,
    section_of,
    section_settings,
    shapes_the_grid,
)
from .sections import Sections, SectionsType

_Changes = dict[str, Any]
_PARTS = ("sensor", "field", "filter", "control")
_BELIEFS = ("field", "sensor", "readout", "coil")


def apply_changes(experiment: SectionsType, changes: Mapping[str, object]) -> SectionsType:
    """The experiment with these changes, each checked on its own. Kinds change first."""
    if not isinstance(changes, Mapping):
        raise ValueError(f"The changes must map dotted names to values, not {quote(changes)}.")
    old = experiment
    changes = with_implied_kind(experiment, flatten(changes))
    experiment = _change_parts(experiment, changes)
    experiment = _change_cells(experiment, changes)
    changes = with_implied_constants(experiment, changes)

    known = all_settings(experiment)
    for name in changes:
        if name not in known:
            raise explain_unknown(experiment, name)
    of_sensor = {
        name.removeprefix("sensor."): value
        for name, value in changes.items()
        if name.startswith("sensor.")
    }
    changes = without_released(experiment, changes)
    for section in section_names(experiment):
        changed = _change_values(experiment, section, changes)
        if is_of_a_cell(section):
            layout = experiment.cells
            layout = copy_with(layout, {"sections": layout.sections | {section: changed}})
            experiment = copy_with(experiment, {"cells": layout})
        else:
            experiment = _with_section(experiment, section.split("."), changed)
    return follow_cell(old, experiment, of_sensor)


def _change_parts(experiment: SectionsType, changes: _Changes) -> SectionsType:
    """Apply the new instances and kinds, and take them out of the changes."""
    given = {
        section: _pop_part(experiment, section, changes)
        for section in (*_PARTS, "filter.field", "filter.sensor")
    }
    parts: dict[str, Any] = {
        section: _change_kind(section, getattr(experiment, section), given[section], changes)
        for section in _PARTS
    }
    parts["field"] = _change_terms(experiment, "field", parts["field"], changes)

    # An estimator that was taken from another experiment brings the beliefs that it has set.
    believer = given["filter"] if _has_beliefs(given["filter"]) else experiment.filter
    beliefs = {name: getattr(believer, name) for name in _BELIEFS}
    editor = _KindChanges("filter", believer.own_kinds, changes)
    for name in ("field", "sensor"):
        beliefs[name] = editor.change_kind(
            name, beliefs[name], parts[name], given[f"filter.{name}"]
        )
    beliefs["field"] = editor.change_terms(experiment, "field", beliefs["field"], parts["field"])
    parts["filter"] = copy_with(parts["filter"], beliefs | {"own_kinds": tuple(editor.own_kinds)})
    return copy_with(experiment, parts)


def _change_cells(experiment: SectionsType, changes: _Changes) -> SectionsType:
    """Add and remove cells, and give each one's sensor its kind."""
    old = experiment.cells
    editor = _KindChanges("cells", old.own_kinds, changes)
    believes_in_a_kind = "sensor" in experiment.filter.own_kinds
    unset = unset_belief(type(experiment.sensor))
    sections: dict[str, Any] = {}
    for name in changed_names(old, changes):
        fresh = (Position(), unset, unset_belief(Position), unset)
        own = cell_sections(name)
        sections |= {key: old.sections.get(key, new) for key, new in zip(own, fresh, strict=True)}
        _, sensor, _, belief = own
        given = _pop_part(experiment, sensor, changes)
        sections[sensor] = editor.change_kind(
            f"{name}.sensor", sections[sensor], experiment.sensor, given
        )
        believed = experiment.filter.sensor if believes_in_a_kind else sections[sensor]
        sections[belief] = _of_kind(type(believed), sections[belief])
    return copy_with(experiment, {"cells": Layout(sections, tuple(editor.own_kinds))})


def _of_kind(kind: type[Part], belief: Part) -> Any:
    """It keeps the values that are set, where the kind has such a setting."""
    if kind is type(belief):
        return belief
    kept = {leaf: getattr(belief, leaf) for leaf in declared_fields(belief)}
    return copy_with(unset_belief(kind), kept)


def _with_section(module: Any, path: list[str], section: Any) -> Any:
    if not path:
        return section
    name, *rest = path
    terms = terms_of(module)
    if name in terms:
        return with_terms(module, terms | {name: _with_section(terms[name], rest, section)})
    return copy_with(module, {name: _with_section(getattr(module, name), rest, section)})


def _change_values(experiment: Sections, section: str, changes: _Changes) -> eqx.Module:
    module = section_of(experiment, section)
    fields = section_settings(experiment, section)
    changed = {leaf for leaf in fields if f"{section}.{leaf}" in changes}
    values = {leaf: changes.get(f"{section}.{leaf}", getattr(module, leaf)) for leaf in fields}
    if section.startswith("field"):
        values = with_named_data(cast(Field, module), section, values, changed)
    for leaf, value in values.items():
        name = f"{section}.{leaf}"
        field = fields[leaf]
        if shapes_the_grid(name, field) and is_traced(value):
            raise ValueError(f"{name} shapes the time grid, so it cannot be traced.")
        may_be_unset = field.default is None or follows_another(section)
        if value is None and may_be_unset:
            continue
        values[leaf] = check_value(name, value, rule_of(field))
    return copy_with(module, values)


def _pop_part(experiment: Sections, section: str, changes: _Changes) -> Any:
    """Take a section's new instance, if there is one, out of the changes."""
    part = changes.pop(section, None)
    base = cast(type, section_base(section))
    if part is not None and not isinstance(part, base):
        known = section in section_names(experiment)
        raise ValueError(
            f"{section} = {quote(part)} is not allowed: it must be an instance of a "
            f"{base.__name__} subclass. To choose by name, set {section}.kind. "
            + (describe_section(experiment, section) if known else "")
        )
    return part


def _has_beliefs(estimator: Estimator | None) -> bool:
    if estimator is None:
        return False
    set_values = jax.tree.leaves([getattr(estimator, name) for name in _BELIEFS])
    return bool(estimator.own_kinds or set_values)


def _chosen_values(section: str, part: Part, whole: Field | None = None) -> _Changes:
    """The values that are not at their kind's default."""

    def is_default(value: object, default: object) -> bool:
        return value is default or (isinstance(value, numbers.Real | str) and value == default)

    return {
        name: getattr(part, name)
        for name, field in part_settings(section, part, whole).items()
        if not is_default(getattr(part, name), default_of(field))
    }


def _shared_defaults(section: str, part: Part, other: Part, whole: Field | None) -> set[str]:
    """The settings that both have from a base, and that the first leaves at their defaults."""
    base = common_base(cast(type, section_base(section)), part, other)
    return declared_fields(base).keys() - _chosen_values(section, part, whole).keys()


def _change_kind(
    section: str, old: Part, given: Part | None, changes: _Changes, whole: Field | None = None
) -> Any:
    """A new instance keeps what was chosen of the settings that all kinds have."""
    part = old
    if given is not None:
        shared = _shared_defaults(section, given, old, whole)
        inherited = _chosen_values(section, old, whole).keys() & shared
        if is_component(whole) and cast(Field, given).larmor is not DEFAULT_LARMOR:
            inherited -= {"larmor"}  # it was given, even if it equals a scalar field's default
        part = copy_with(given, {name: getattr(old, name) for name in inherited})
    kind = changes.pop(f"{section}.kind", part.kind)
    if isinstance(kind, str) and kind == part.kind:
        return part
    kept = _chosen_values(section, part, whole)
    if is_component(whole):
        kept["larmor"] = cast(Field, part).larmor
    return copy_with(kind_named(section, kind, whole), kept)


def _new_term_names(section: str, whole: Field, changes: _Changes) -> list[str]:
    """The names that are given a kind or an instance under a sum or a vector."""
    pattern = re.escape(section) + r"\.(?P<term>[^.]*)(?P<kind>\.kind)?"
    found = []
    for name, value in changes.items():
        match = re.fullmatch(pattern, name)
        if match and (match["kind"] or isinstance(value, Field)):
            found.append(match["term"])
    reserved = ("kind", *declared_fields(whole))
    for name in found:
        if is_vector_field(whole) and name not in COMPONENTS:
            raise ValueError(
                f"The components of {section} are x, y and z, rotation_x and its like, and "
                f"gradients such as dz_dx, not {quote(name)}."
            )
        is_word = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)
        if not is_word or name in reserved:
            raise ValueError(
                f"A term of {section} cannot be called {quote(name)}: its name must be letters, "
                "digits and _, start with a letter, and not be that of a setting of the sum."
            )
    return found


def _pop_term(experiment: Sections, section: str, parent: Field, changes: _Changes) -> Field | None:
    term = _pop_part(experiment, section, changes)
    if is_component(parent):
        return term
    whole = section.rpartition(".")[0]
    if term is not None and takes_terms(term):
        raise ValueError(f"{section} cannot itself be a sum. Add its terms one by one.")
    if not term:
        return term
    for name in _chosen_values(whole, term).keys() & declared_fields(Field).keys():
        if f"{whole}.{name}" not in changes:
            raise ValueError(
                f"The term {section} has its own {name}, but that belongs to the whole sum. Set "
                f"{whole}.{name} in the same change."
            )
    return term


def _change_terms(experiment: Sections, whole: str, field: Field, changes: _Changes) -> Field:
    """A term is added by its kind or as an instance, and removed by unsetting its kind."""
    if not takes_terms(field):
        return field
    terms = terms_of(field)
    fresh = copy_with(OrnsteinUhlenbeck, {"larmor": 0.0} if is_component(field) else {})
    for name in dict.fromkeys(_new_term_names(whole, field, changes)):
        section = f"{whole}.{name}"
        given = _pop_term(experiment, section, field, changes)
        if given is None and changes[f"{section}.kind"] is None:
            del changes[f"{section}.kind"]
            terms.pop(name, None)
        else:
            terms[name] = _change_kind(section, terms.get(name, fresh), given, changes, field)
    for name, term in terms.items():
        terms[name] = _change_terms(experiment, f"{whole}.{name}", term, changes)
    return with_terms(field, terms)


class _KindChanges:
    """Changes of the kinds under a table that follow another's: the beliefs', or the cells'.

    `own_kinds` lists those that do not follow.
    """

    def __init__(self, table: str, own_kinds: tuple[str, ...], changes: _Changes) -> None:
        self.table = table
        self.changes = changes
        self.earlier_own_kinds = own_kinds
        self.own_kinds: list[str] = []

    def change_kind(
        self,
        name: str,
        belief: Part,
        truth: Part | None,
        given: Part | None,
        whole: Field | None = None,
    ) -> Any:
        """The belief of its new kind; None for a term that neither it nor the truth has."""
        section = f"{self.table}.{name}"
        has_own_kind = name in self.earlier_own_kinds
        if given is not None:
            # What it leaves at the default is unset, and so follows the truth.
            belief = copy_with(given, dict.fromkeys(_shared_defaults(section, given, given, whole)))
            has_own_kind = True
            self.earlier_own_kinds += tuple(f"{name}.{term}" for term in terms_of(given))

        kind = type(belief)
        if f"{section}.kind" in self.changes:
            word = self.changes.pop(f"{section}.kind")
            has_own_kind = word is not None
            is_unchanged = isinstance(word, str) and word == belief.kind
            if has_own_kind and not is_unchanged:
                kind = kind_named(section, word, whole)
        if has_own_kind:
            self.own_kinds.append(name)
        elif truth is None:
            return None
        else:
            kind = type(truth) if has_equations(truth) else OrnsteinUhlenbeck
        return _of_kind(kind, belief)

    def change_terms(
        self, experiment: Sections, whole: str, belief: Field, truth: Field | None
    ) -> Field:
        """A believed sum or vector has the truth's terms, and any of its own."""
        if not takes_terms(belief):
            return belief
        true_terms = terms_of(truth) if is_component(truth) == is_component(belief) else {}
        old_terms = terms_of(belief)
        new_names = _new_term_names(f"filter.{whole}", belief, self.changes)
        terms = {}
        for name in dict.fromkeys([*true_terms, *old_terms, *new_names]):
            section = f"{whole}.{name}"
            true_term = true_terms.get(name)
            given = _pop_term(experiment, f"filter.{section}", belief, self.changes)
            old = old_terms.get(name, unset_belief(OrnsteinUhlenbeck))
            term = self.change_kind(section, old, true_term, given, belief)
            if term is not None:
                terms[name] = self.change_terms(experiment, section, term, true_term)
        return with_terms(belief, terms)
