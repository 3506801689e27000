"""Dotted names: finding the settings of an experiment."""

import dataclasses
import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx

from jaxmag.core.messages import quote, suggest
from jaxmag.core.settings import copy_with, declared_fields
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import takes_terms, terms_of

from .beliefs import resolve_beliefs
from .kinds import FIELD_SECTIONS, built_in_kinds, is_term, section_base
from .sections import Sections

_SECTIONS = (
    "sensor",
    "field",
    "filter",
    "filter.field",
    "filter.sensor",
    "filter.readout",
    "filter.coil",
    "control",
    "readout",
    "coil",
    "run",
)
_NOT_SETTINGS = {
    "filter": ("field", "sensor", "readout", "coil", "own_kinds"),
    "filter.sensor": ("gyromagnetic_ratio", "repump_period", "dead_time", "pump_duty"),
}
_INTERNAL = ("kind", "_jaxmag_is_reset", "_names", "_fields", "_is_signal")


def section_names(experiment: Sections) -> list[str]:
    """The tables of settings, with one for each term of a sum after that sum's."""
    return [
        name
        for section in _SECTIONS
        for terms in [
            terms_of(section_of(experiment, section)) if section in FIELD_SECTIONS else ()
        ]
        for name in (section, *(f"{section}.{term}" for term in terms))
    ]


def section_of(experiment: Sections, section: str) -> Any:
    if is_term(section):
        whole, _, name = section.rpartition(".")
        return terms_of(section_of(experiment, whole))[name]
    return functools.reduce(getattr, section.split("."), experiment)


def _list_hidden(section: str) -> Collection[str]:
    return declared_fields(Field) if is_term(section) else _NOT_SETTINGS.get(section, ())


def section_settings(section: str, module: eqx.Module) -> dict[str, dataclasses.Field]:
    """The settings of one section, by their last names."""
    hidden = (*_INTERNAL, *_list_hidden(section))
    return {name: field for name, field in declared_fields(module).items() if name not in hidden}


def all_settings(experiment: Sections) -> dict[str, dataclasses.Field]:
    """Every dotted name of this experiment, except the kinds."""
    return {
        f"{section}.{name}": field
        for section in section_names(experiment)
        for name, field in section_settings(section, section_of(experiment, section)).items()
    }


def dotted_names(experiment: Sections) -> list[str]:
    kinds = (f"{section}.kind" for section in section_names(experiment) if section_base(section))
    return [*all_settings(experiment), *kinds]


def setting_value(experiment: Sections, name: str) -> Any:
    if name not in dotted_names(experiment):
        raise explain_unknown(experiment, name)
    section, _, leaf = name.rpartition(".")
    if section.startswith("filter."):
        experiment = copy_with(experiment, {"filter": resolve_beliefs(experiment)})
    return getattr(section_of(experiment, section), leaf)


def shapes_the_grid(name: str, field: dataclasses.Field) -> bool:
    """Whether a setting must be known before the loop is compiled."""
    return bool(
        field.metadata.get("static")
        or field.metadata.get("rule")
        and re.fullmatch(r"field(\.\w+)?\.(start|sample_rate)", name)
    )


def flatten(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted names."""
    flat: dict[str, Any] = {}
    for key, value in changes.items():
        name = f"{prefix}{key}"
        entries = flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
        for twice in flat.keys() & entries.keys():
            raise ValueError(f"{twice} is set twice.")
        flat |= entries
    return flat


def describe_section(experiment: Sections, section: str) -> str:
    kind = f" of kind {section_of(experiment, section).kind!r}" if section_base(section) else ""
    leaves = [
        n.rpartition(".")[2] for n in dotted_names(experiment) if n.rpartition(".")[0] == section
    ]
    return f"[{section}]{kind} has {', '.join(leaves)}."


def explain_unknown(experiment: Sections, name: str) -> ValueError:
    sections = section_names(experiment)
    section = name if name in sections else name.rpartition(".")[0]
    known, (whole, _, term), leaf = (
        section in sections,
        section.rpartition("."),
        name.rpartition(".")[2],
    )
    owners = [
        repr(word)
        for word, kind in built_in_kinds(section).items()
        if leaf in declared_fields(kind) and leaf not in _list_hidden(section)
    ]
    if is_term(section) and not known:
        is_sum = takes_terms(section_of(experiment, whole))
        hint = suggest(section, sections) + (
            f" Set {section}.kind to add the term {quote(term)}."
            if is_sum
            else f' A term such as {quote(term)} needs {whole}.kind = "sum".'
        )
    elif is_term(section) and leaf in _list_hidden(section):
        hint = f" It belongs to the whole sum, as {whole}.{leaf}."
    elif owners:
        hint = f" It needs {section}.kind = {' or '.join(owners)}."
    else:
        hint = suggest(name, dotted_names(experiment))
    allowed = (
        describe_section(experiment, section)
        if known
        else f"Names start with {', '.join(sections)}."
    )
    return ValueError(f"There is no setting {quote(name)}.{hint} {allowed}")
