"""Dotted names: finding the settings of an experiment."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from ..base.messages import quote, suggest
from ..base.settings import list_fields
from .beliefs import list_parts
from .kinds import BASES, list_built_in
from .sections import Sections

SECTIONS = (
    "sensor",
    "field",
    "filter",
    "filter.field",
    "filter.sensor",
    "control",
    "readout",
    "run",
)
_NOT_SETTINGS = {
    "filter": ("field", "sensor", "own_kinds"),
    "filter.sensor": ("gyromagnetic_ratio", "repump_period", "dead_time", "pump_duty"),
}


def get_section(experiment: Sections, section: str) -> Any:
    return functools.reduce(getattr, section.split("."), experiment)


def list_section(section: str, module: eqx.Module) -> dict[str, dataclasses.Field]:
    """The settings of one section, by their last names."""
    hidden = ("kind", "_is_reset", *_NOT_SETTINGS.get(section, ()))
    return {name: field for name, field in list_fields(module).items() if name not in hidden}


def list_settings(experiment: Sections) -> dict[str, dataclasses.Field]:
    """Every dotted name of this experiment, except the kinds."""
    return {
        f"{section}.{name}": field
        for section in SECTIONS
        for name, field in list_section(section, get_section(experiment, section)).items()
    }


def list_names(experiment: Sections) -> list[str]:
    return [*list_settings(experiment), *(f"{section}.kind" for section in BASES)]


def get_value(experiment: Sections, name: str) -> Any:
    if name not in list_names(experiment):
        raise explain_unknown(experiment, name)
    section, _, leaf = name.rpartition(".")
    believed = section.startswith("filter.")
    return getattr(
        list_parts(experiment)[section] if believed else get_section(experiment, section), leaf
    )


def shapes_the_grid(name: str, field: dataclasses.Field) -> bool:
    """Whether a setting must be known before the loop is compiled."""
    return bool(field.metadata.get("static")) or name in ("field.start", "field.sample_rate")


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
    kind = f" of kind {get_section(experiment, section).kind!r}" if section in BASES else ""
    leaves = [
        n.rpartition(".")[2] for n in list_names(experiment) if n.rpartition(".")[0] == section
    ]
    return f"[{section}]{kind} has {', '.join(leaves)}."


def explain_unknown(experiment: Sections, name: str) -> ValueError:
    section = name if name in SECTIONS else name.rpartition(".")[0]
    known, leaf = section in SECTIONS, name.rpartition(".")[2]
    kinds = list_built_in(section) if section in BASES else {}
    owners = [
        repr(word)
        for word, kind in kinds.items()
        if leaf in list_fields(kind) and leaf not in _NOT_SETTINGS.get(section, ())
    ]
    hint = (
        f" It needs {section}.kind = {' or '.join(owners)}."
        if owners
        else suggest(name, list_names(experiment))
    )
    allowed = (
        describe_section(experiment, section)
        if known
        else f"Names start with {', '.join(SECTIONS)}."
    )
    return ValueError(f"There is no setting {quote(name)}.{hint} {allowed}")
