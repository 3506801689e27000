"""The sensor's settings that follow from others: from its isotope, and from the table `vapour`."""

from typing import Any, cast

from jaxmag.core.messages import quote
from jaxmag.core.rules import check_value
from jaxmag.core.settings import copy_with, declared_fields, default_of, rule_of
from jaxmag.core.tracing import is_traced
from jaxmag.model.sensors.alkali import Alkali, has_isotope_setting
from jaxmag.model.sensors.cells.isotopes import ISOTOPES
from jaxmag.model.sensors.cells.table import Vapour, check_cell
from jaxmag.model.sensors.cells.vapour import sensor_settings

from .layout import cell_sections
from .paths import section_of
from .sections import Sections, SectionsType

_Changes = dict[str, Any]
_OF_THE_ISOTOPE = ("nuclear_spin", "gyromagnetic_ratio")
_NEVER_SET = {"isotope", *_OF_THE_ISOTOPE, "probes"}  # in place of the cell's


def cell_in_use(experiment: Sections) -> Vapour:
    """With the values that are set in place of its own."""
    cell = experiment.vapour
    return copy_with(cell, {"given": {name: getattr(experiment.sensor, name) for name in cell.own}})


def derived_settings(experiment: Sections) -> dict[str, Any]:
    """What the cell gives the sensor, by last name, less what is set in its place."""
    cell = experiment.vapour
    if cell.isotope is None:
        return {}
    derived = sensor_settings(cell_in_use(experiment))
    return {name: value for name, value in derived.items() if name not in cell.own}


def with_implied_kind(experiment: Sections, changes: _Changes) -> _Changes:
    """A vapour is of `alkali` atoms."""
    has_vapour = changes.get("vapour.isotope") is not None
    if has_vapour and not has_isotope_setting(experiment.sensor) and "sensor" not in changes:
        return {"sensor.kind": Alkali.kind} | changes
    return changes


def with_implied_constants(experiment: Sections, changes: _Changes) -> _Changes:
    """An isotope brings its nuclear spin and γ, unless the same change gives them."""
    implied = {}
    for section in ("sensor", *(cell_sections(name)[1] for name in experiment.cells.names)):
        name = changes.get(f"{section}.isotope")
        is_known = isinstance(name, str) and name in ISOTOPES
        if is_known and has_isotope_setting(section_of(experiment, section)):
            atom = ISOTOPES[cast(str, name)]
            implied |= {f"{section}.{leaf}": getattr(atom, leaf) for leaf in _OF_THE_ISOTOPE}
    return implied | changes


def without_released(experiment: Sections, changes: _Changes) -> _Changes:
    """Less those that unset a setting of the sensor, so that it follows the cell again."""
    following = {
        f"sensor.{name}" for name in (*experiment.vapour.own, *derived_settings(experiment))
    }
    return {name: x for name, x in changes.items() if x is not None or name not in following}


def follow_cell(old: Sections, new: SectionsType, of_sensor: _Changes) -> SectionsType:
    """`new` with the sensor's settings from its cell. `of_sensor` has those that were just given.

    Like a belief, such a setting follows unless it is set, and follows again once it is unset.
    """
    cell = new.vapour
    if cell.isotope is None:
        return _without_cell(old, new)
    if not has_isotope_setting(new.sensor):
        raise ValueError(
            f'The table `vapour` needs sensor.kind = "alkali", not {new.sensor.kind!r}. Unset '
            "vapour.isotope to keep the sensor's settings without it."
        )
    check_cell(cell)
    derived = sensor_settings(cell)
    for name in derived.keys() & _NEVER_SET:
        if of_sensor.get(name) is not None and not is_traced(of_sensor[name]):
            _require_same(name, of_sensor[name], derived[name])
    is_set = dict.fromkeys(cell.own, True) | {name: x is not None for name, x in of_sensor.items()}
    own = tuple(sorted(name for name in derived.keys() - _NEVER_SET if is_set.get(name)))
    new = copy_with(new, {"vapour": copy_with(cell, {"own": own})})

    # Light that is turned off does nothing any more, but there is no such value of M.
    fields = declared_fields(new.sensor)
    lapsed = derived_settings(old).keys() - {*derived, *of_sensor, "measurement_strength"}
    values = {name: default_of(fields[name]) for name in lapsed}
    for name, value in derived_settings(new).items():
        values[name] = check_value(f"The cell's sensor.{name}", value, rule_of(fields[name]))
    return copy_with(new, {"sensor": copy_with(new.sensor, values)})


def _require_same(name: str, given: object, derived: object) -> None:
    if given != derived:
        cause = "vapour.readout" if name == "probes" else "vapour.isotope"
        raise ValueError(
            f"sensor.{name} = {quote(given)} is not allowed: it follows from {cause}, and is "
            f"{quote(derived)}."
        )


def _without_cell(old: Sections, new: SectionsType) -> SectionsType:
    """Unsetting the isotope clears the table, and the sensor keeps its values."""
    if old.vapour.isotope is None and not _is_blank(new.vapour):
        raise ValueError("The table `vapour` needs vapour.isotope.")
    return copy_with(new, {"vapour": Vapour()})


def _is_blank(cell: Vapour) -> bool:
    return all(getattr(cell, name) == default_of(f) for name, f in declared_fields(cell).items())
