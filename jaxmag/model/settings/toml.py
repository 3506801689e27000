"""An experiment as commented TOML."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tomli_w

from jaxmag.core.settings import describe_setting
from jaxmag.model.fields.hooks import as_saved

from .cell import derived_settings
from .kinds import built_in_kinds, section_base
from .layout import follows_another, is_of_a_cell
from .paths import section_names, section_of, section_settings, whole_of
from .sections import Sections

EXPERIMENT_FORMAT = 1
# Outside these sizes a number is easier to read with an exponent.
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e6
_TITLES = {
    "vapour": "the cell, which gives the values of [sensor] that stand in comments",
    "filter.field": "what the filter believes of the field; what is not set follows the truth",
    "filter.sensor": "what the filter believes of the sensor, likewise",
    "filter.readout": "of the detector",
    "filter.coil": "and of the coil",
}


def shown_sections(experiment: Sections) -> list[str]:
    has_cell = experiment.vapour.isotope is not None
    names = [
        name for name in section_names(experiment) if has_cell or not name.startswith("vapour")
    ]
    return [n for n in names if not is_of_a_cell(n) or any(section_entries(experiment, n))]


def section_entries(experiment: Sections, section: str) -> Iterator[tuple[str, object, str]]:
    """(name, value, meaning) of each setting in a section."""
    module = section_of(experiment, section)
    follows = follows_another(section)
    table, _, name = section.partition(".")
    if section_base(section) and (not follows or name in getattr(experiment, table).own_kinds):
        kinds = built_in_kinds(section, whole_of(experiment, section))
        yield "kind", module.kind, " or ".join(f'"{kind}"' for kind in kinds)
    if section.startswith("field"):
        module = as_saved(module, experiment.run.duration)
    for name, field in section_settings(experiment, section).items():
        value = getattr(module, name)
        if value is not None or not follows:
            yield name, value, describe_setting(field)


def _assignment(name: str, value: Any) -> str:
    if isinstance(value, float):
        if value == 0 or _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
            return f"{name} = {value!r}"
        short = np.format_float_scientific(value, trim="-", exp_digits=1).replace("e+", "e")
        return f"{name} = {short}"
    try:
        plain = value.tolist() if hasattr(value, "tolist") else value
        return tomli_w.dumps({name: plain}, indent=1).strip()
    except TypeError:  # a user's model may hold anything
        return f"# {name} cannot be written as TOML"


def format_toml(experiment: Sections) -> str:
    lines = [f"format_version = {EXPERIMENT_FORMAT}"]
    derived = {f"sensor.{name}" for name in derived_settings(experiment)}
    for section in shown_sections(experiment):
        lines += ["", _comment(f"[{section}]", _TITLES.get(section, ""))]
        for name, value, meaning in section_entries(experiment, section):
            entry = f"# {name}" if value is None else _assignment(name, value)
            if f"{section}.{name}" in derived:  # as a setting, it would stop following the cell
                entry = f"# {entry}"
            lines.append(_comment(entry, meaning))
    return "\n".join(lines) + "\n"


def _comment(text: str, comment: str) -> str:
    return f"{text:<31} # {comment}" if comment else text
