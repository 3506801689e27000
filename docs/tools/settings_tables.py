"""Fill the tables of settings.md from the declarations: `python docs/tools/settings_tables.py`.

Each stands between `<!-- settings: SECTION [KIND] -->` and `<!-- end -->`. Without a kind, it has
the settings that all of the section's kinds share.
"""

import math
import re
from pathlib import Path

import jaxmag as jm
from jaxmag.core.settings import declared_fields, rule_of
from jaxmag.model.electronics.modulation import Tone
from jaxmag.model.sensors.base import Ensemble
from jaxmag.model.settings.kinds import built_in_kinds, section_base
from jaxmag.model.settings.layout import Position
from jaxmag.model.settings.paths import part_settings

PAGE = Path(__file__).parents[1] / "settings.md"
TABLE = re.compile(r"(<!-- settings: (\w+) ?(\w*) -->\n).*?(<!-- end -->)", re.S)


def list_declared(section, kind=""):
    if section == "modulation":
        return declared_fields(Tone)
    if section == "cells":
        return declared_fields(Position)
    base = section_base(section) or type(getattr(jm.Experiment(), section))
    shared = part_settings(section, Ensemble if section == "sensor" else base)
    if not kind:
        return shared
    own = part_settings(section, built_in_kinds(section)[kind])
    return {name: field for name, field in own.items() if name not in shared}


def _format_default(field):
    value = field.default
    if value is None:
        return "unset"
    if isinstance(value, bool | str):
        return f'`"{value}"`' if isinstance(value, str) else f"`{str(value).lower()}`"
    if value and float(f"{value:.6g}") != value:
        return f"2π·{value / (2 * math.pi):g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:g}")


def _format_table(match):
    opening, section, kind, closing = match.groups()
    rows = ["| Name | Meaning | Unit | Default | Allowed |", "|---|---|---|---|---|"]
    for name, field in list_declared(section, kind).items():
        allowed = rule_of(field).allowed.replace("a finite number", "a number")
        allowed = re.sub(r"'(\w+)'", r'`"\1"`', allowed)
        cells = (field.metadata["doc"], field.metadata["unit"], _format_default(field), allowed)
        rows.append(
            f"| `{name}` | " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"
        )
    return opening + "\n" + "\n".join(rows) + "\n\n" + closing


def fill_tables(page):
    return TABLE.sub(_format_table, page)


if __name__ == "__main__":
    PAGE.write_text(fill_tables(PAGE.read_text("utf-8")), "utf-8")
