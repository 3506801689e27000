"""The table `cells`: where each cell lies, how it differs from `sensor`, and what is believed."""

import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from jaxmag.core.messages import quote, suggest
from jaxmag.core.rules import REAL
from jaxmag.core.settings import declare
from jaxmag.model.axes import AXES

_OF_A_CELL = re.compile(r"(filter\.)?cells\.[^.]+(?P<sensor>\.sensor)?")


class Position(eqx.Module):
    x: float = declare(0.0, REAL, "the cell's place along the pump", "m")
    y: float = declare(0.0, REAL, "its place along y", "m")
    z: float = declare(0.0, REAL, "its place along z", "m")


class Layout(eqx.Module):
    """Each cell has the four `cell_sections`. A setting that is None follows a more general one.

    `own_kinds` lists the sensors whose kind was chosen, as "NAME.sensor".
    """

    sections: dict[str, eqx.Module] = eqx.field(default_factory=dict)
    own_kinds: tuple[str, ...] = eqx.field(default=(), static=True)

    @property
    def names(self) -> list[str]:
        """In alphabetical order, so that a seed does not depend on the order of a file."""
        return sorted({section.rpartition(".")[2] for section in self._positions()})

    def _positions(self) -> list[str]:
        return [section for section, table in self.sections.items() if isinstance(table, Position)]


def cell_sections(name: str) -> tuple[str, str, str, str]:
    """Its position and its sensor, and then the beliefs about them."""
    own = f"cells.{name}"
    return own, f"{own}.sensor", f"filter.{own}", f"filter.{own}.sensor"


def is_of_a_cell(section: str) -> bool:
    return _OF_A_CELL.fullmatch(section) is not None


def is_sensor_of_a_cell(section: str) -> bool:
    match = _OF_A_CELL.fullmatch(section)
    return bool(match and match["sensor"])


def follows_another(section: str) -> bool:
    """Whether its settings may be unset, and then have the value of another section's."""
    return section.startswith("filter.") or is_sensor_of_a_cell(section)


def changed_names(layout: Layout, changes: dict[str, Any]) -> list[str]:
    """The cells after these changes, from which it takes those that only add or remove one."""
    names = set(layout.names)
    if "cells" in changes:
        _require_unset("cells", changes.pop("cells"))
        names.clear()
    is_first = not names
    for key in [key for key in changes if key.startswith("cells.")]:
        name, _, setting = key.removeprefix("cells.").partition(".")
        if not re.fullmatch(r"\w+", name, re.ASCII):
            raise ValueError(
                f"A cell cannot be called {quote(name)}: its name must be letters, digits and _."
            )
        if not setting and isinstance(changes[key], Mapping):  # an empty table
            del changes[key]
            names.add(name)
        elif not setting:
            _require_unset(key, changes.pop(key))
            if name not in layout.names:
                raise ValueError(f"There is no cell {quote(name)}.{suggest(name, layout.names)}")
            names.discard(name)
        elif is_first or setting in AXES:  # later, a misspelt name must not add a cell
            names.add(name)
    return sorted(names)


def _require_unset(name: str, value: object) -> None:
    if value is not None:
        raise ValueError(
            f"{name} = {quote(value)} is not allowed. Add a cell by its position, as in "
            "cells.left.x = 0.01, and remove one by unsetting cells.left."
        )
