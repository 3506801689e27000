"""Dotted names: finding the settings of an experiment."""

import dataclasses
import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx

from jaxmag.core.messages import quote, suggest
from jaxmag.core.settings import copy_with, declared_fields
from jaxmag.model.axes import AXES, COMPONENTS
from jaxmag.model.estimators.base import VectorEstimator
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import takes_terms, terms_of
from jaxmag.model.parts.base import unused_settings
from jaxmag.model.sensors.alkali import has_isotope_setting
from jaxmag.model.sensors.base import has_ensemble_setting

from .beliefs import resolve_beliefs, resolve_layout, with_its_terms
from .kinds import built_in_kinds, is_component, is_term, section_base
from .layout import cell_sections, is_of_a_cell, is_sensor_of_a_cell
from .sections import Sections

_SECTIONS = (
    "vapour",
    "vapour.gas",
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
    *(f"modulation.{axis}" for axis in AXES),
    "run",
)
_NOT_SETTINGS = {
    "vapour": ("gas", "own", "given"),
    "filter": ("field", "sensor", "readout", "coil", "own_kinds"),
    "filter.sensor": ("gyromagnetic_ratio", "repump_period", "dead_time", "pump_duty"),
    "filter.coil": ("axes",),
}
_OF_ALL_CELLS = ("repump_period", "dead_time")  # they time the one grid
_INTERNAL = ("kind", "_jaxmag_is_reset", "_jaxmag_depolarises", "_names", "_fields", "_is_signal")


def section_names(experiment: Sections) -> list[str]:
    """The tables of settings, with one for each term of a field after that field's."""
    own = [
        name
        for section in _SECTIONS
        for name in with_its_terms(section, section_of(experiment, section))
    ]
    return own + [section for name in experiment.cells.names for section in cell_sections(name)]


def section_of(experiment: Sections, section: str) -> Any:
    if is_of_a_cell(section):
        return experiment.cells.sections[section]
    if is_term(section):
        return terms_of(whole_of(experiment, section))[section.rpartition(".")[2]]
    return functools.reduce(getattr, section.split("."), experiment)


def whole_of(experiment: Sections, section: str) -> Field | None:
    """The field of which this section is a term, if it is one."""
    return section_of(experiment, section.rpartition(".")[0]) if is_term(section) else None


def _hidden_names(section: str, module: eqx.Module, whole: Field | None) -> Collection[str]:
    if is_term(section) and not is_component(whole):
        return declared_fields(Field)
    if is_sensor_of_a_cell(section):
        general = "filter.sensor" if section.startswith("filter.") else "sensor"
        return [*_hidden_names(general, module, whole), *_OF_ALL_CELLS]
    hidden = [*_NOT_SETTINGS.get(section, ()), *unused_settings(module)]
    if section == "filter.sensor" and has_ensemble_setting(module, "probes"):
        hidden.append("probes")
    if section == "filter.sensor" and has_isotope_setting(module):
        hidden.append("isotope")
    if isinstance(module, VectorEstimator):
        hidden.append("modulation")
    return hidden


def part_settings(
    section: str, module: eqx.Module, whole: Field | None = None
) -> dict[str, dataclasses.Field]:
    """The settings that a module has in this section, by their last names."""
    hidden = (*_INTERNAL, *_hidden_names(section, module, whole))
    return {name: field for name, field in declared_fields(module).items() if name not in hidden}


def section_settings(experiment: Sections, section: str) -> dict[str, dataclasses.Field]:
    return part_settings(section, section_of(experiment, section), whole_of(experiment, section))


def all_settings(experiment: Sections) -> dict[str, dataclasses.Field]:
    """Every dotted name of this experiment, except the kinds."""
    return {
        f"{section}.{name}": field
        for section in section_names(experiment)
        for name, field in section_settings(experiment, section).items()
    }


def dotted_names(experiment: Sections) -> list[str]:
    kinds = (f"{section}.kind" for section in section_names(experiment) if section_base(section))
    return [*all_settings(experiment), *kinds]


def setting_value(experiment: Sections, name: str) -> Any:
    section, _, leaf = str(name).rpartition(".")
    is_plain = section in section_names(experiment) and leaf in section_settings(
        experiment, section
    )
    if not is_plain and name not in dotted_names(experiment):  # listing them all is slow
        raise explain_unknown(experiment, name)
    if is_of_a_cell(section):
        return getattr(resolve_layout(experiment)[section], leaf)
    if section.startswith("filter."):
        experiment = copy_with(experiment, {"filter": resolve_beliefs(experiment)})
    return getattr(section_of(experiment, section), leaf)


def shapes_the_grid(name: str, field: dataclasses.Field) -> bool:
    """Whether a setting must be known before the loop is compiled."""
    if field.metadata.get("static"):
        return True
    times_a_recording = re.fullmatch(r"field(\.\w+)*\.(start|sample_rate)", name)
    return bool(times_a_recording and field.metadata.get("rule"))


def flatten(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted names."""
    flat: dict[str, Any] = {}
    for key, value in changes.items():
        name = f"{prefix}{key}"
        entries = flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
        if not entries and re.fullmatch(r"cells\.[^.]*", name):  # a cell at the origin
            entries = {name: value}
        repeated = flat.keys() & entries.keys()
        if repeated:
            raise ValueError(f"{next(iter(repeated))} is set twice.")
        flat |= entries
    return flat


def describe_section(experiment: Sections, section: str) -> str:
    kind = f" of kind {section_of(experiment, section).kind!r}" if section_base(section) else ""
    split_names = (name.rpartition(".") for name in dotted_names(experiment))
    leaves = [leaf for owner, _, leaf in split_names if owner == section]
    return f"[{section}]{kind} has {', '.join(leaves)}."


def explain_unknown(experiment: Sections, name: str) -> ValueError:
    sections = section_names(experiment)
    section = name if name in sections else name.rpartition(".")[0]
    hint = _hint(experiment, section, name)
    if section in sections:
        allowed = describe_section(experiment, section)
    else:
        allowed = f"Names start with {', '.join(sections)}."
    return ValueError(f"There is no setting {quote(name)}.{hint} {allowed}")


def _hint(experiment: Sections, section: str, name: str) -> str:
    """The likeliest reason why a name is not known, as a sentence after a space, or nothing."""
    sections = section_names(experiment)
    leaf = name.rpartition(".")[2]
    if section not in sections:
        if is_of_a_cell(section):
            cell = section.removeprefix("filter.").split(".")[1]
            return suggest(section, sections) + f" Set cells.{cell}.x to add the cell."
        if is_term(section):
            return suggest(section, sections) + _how_to_add(experiment, section)
        return suggest(name, dotted_names(experiment))
    module = section_of(experiment, section)
    whole = whole_of(experiment, section)
    is_hidden = leaf in _hidden_names(section, module, whole)
    if is_hidden and whole is not None and not is_component(whole):
        return f" It belongs to the whole sum, as {section.rpartition('.')[0]}.{leaf}."
    if is_sensor_of_a_cell(section) and leaf in _OF_ALL_CELLS:
        return f" All cells share one clock, which sensor.{leaf} sets."
    if is_hidden and is_component(module):
        return f" Each component has its own, as {section}.z.{leaf}."
    kinds = built_in_kinds(section, whole)
    owners = [repr(word) for word, kind in kinds.items() if leaf in declared_fields(kind)]
    if owners and not is_hidden:
        return f" It needs {section}.kind = {' or '.join(owners)}."
    return suggest(name, dotted_names(experiment))


def _how_to_add(experiment: Sections, section: str) -> str:
    """For a term that the experiment does not have."""
    whole, _, term = section.rpartition(".")
    if whole not in section_names(experiment):
        return _how_to_add(experiment, whole)
    if takes_terms(section_of(experiment, whole)):
        return f" Set {section}.kind to add the term {quote(term)}."
    if term in COMPONENTS and not is_term(whole):
        return f' A component such as {quote(term)} needs {whole}.kind = "vector".'
    return f' A term such as {quote(term)} needs {whole}.kind = "sum".'
