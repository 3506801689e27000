"""The filter's beliefs, which follow the truth unless they are set."""

from collections.abc import Mapping
from typing import Any, TypeVar, cast

from jaxmag.core.settings import copy_with, declared_fields, default_of
from jaxmag.model.axes import AXES, COMPONENTS, Components, along
from jaxmag.model.cell import Cell
from jaxmag.model.controllers.base import Controller
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.estimators.base import Estimator, VectorEstimator
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import (
    is_vector_field,
    static_field,
    terms_of,
    white_noises,
    with_terms,
)
from jaxmag.model.parts.base import Part
from jaxmag.model.sensors.base import Sensor

from .kinds import common_base
from .layout import Position, cell_sections
from .sections import Sections

_Belief = TypeVar("_Belief", Field, Sensor, Detector, Coil, Position)


def resolve_beliefs(experiment: Sections) -> Estimator:
    """The estimator, with no belief left unset."""
    estimator = experiment.filter
    beliefs: dict[str, object] = {
        "field": _resolve_field(experiment.field, estimator.field),
        "sensor": _resolve(experiment.sensor, estimator.sensor, Sensor),
        "readout": _resolve(cast(Detector, experiment.readout), estimator.readout, Detector),
        "coil": _resolve(experiment.coil, estimator.coil, Coil),
    }
    if isinstance(estimator, VectorEstimator):
        beliefs["modulation"] = experiment.modulation
    return copy_with(estimator, beliefs)


def resolve_layout(experiment: Sections) -> dict[str, Any]:
    """Each section of each cell, with nothing unset.

    A belief about one cell follows the one about all in `filter.sensor`, and that the cell's truth.
    """
    tables: Any = experiment.cells.sections
    general = experiment.filter.sensor
    resolved = {}
    for name in experiment.cells.names:
        place, sensor, believed_place, believed_sensor = cell_sections(name)
        resolved[place] = tables[place]
        resolved[sensor] = _resolve(experiment.sensor, tables[sensor], Sensor)
        resolved[believed_place] = _resolve(tables[place], tables[believed_place], Position)
        belief = _unless_set(tables[believed_sensor], vars(general))
        resolved[believed_sensor] = _resolve(resolved[sensor], belief, Sensor)
    return resolved


def resolve_cells(
    experiment: Sections, estimator: Estimator
) -> tuple[tuple[Cell, ...], tuple[Cell, ...]]:
    """The true cells and the believed ones. `estimator` has its beliefs resolved."""
    names = experiment.cells.names
    if not names:
        return (Cell(experiment.sensor),), (Cell(estimator.sensor),)
    tables = resolve_layout(experiment)
    truths = []
    beliefs = []
    for name in names:
        place, sensor, believed_place, believed_sensor = cell_sections(name)
        ratio = cast(Sensor, experiment.cells.sections[sensor]).gyromagnetic_ratio
        shared = {
            "own_ratio": None if ratio is None else ratio / experiment.sensor.gyromagnetic_ratio,
            "name": name if len(names) > 1 else "",
        }
        truths.append(Cell(tables[sensor], _by_axis(tables[place]), **shared))
        beliefs.append(Cell(tables[believed_sensor], _by_axis(tables[believed_place]), **shared))
    return tuple(truths), tuple(beliefs)


def _by_axis(position: Position) -> Components:
    return {axis: getattr(position, axis) for axis in AXES}


def _resolve_field(truth: Field | None, belief: Field) -> Field:
    true_terms = terms_of(truth)
    terms = terms_of(belief)
    if truth is not None and is_vector_field(belief):  # of any kind, the truth has these by axis
        static = along(COMPONENTS, static_field(truth))
        white = along(COMPONENTS, white_noises(truth))
        belief = _unless_set(belief, {f"larmor_{axis}": static[axis] for axis in AXES})
        for axis, term in terms.items():
            terms[axis] = _unless_set(term, {"larmor": static[axis], "white_noise": white[axis]})
    terms = {name: _resolve_field(true_terms.get(name), term) for name, term in terms.items()}
    return with_terms(_resolve(truth, belief, Field), terms)


def _unless_set(belief: _Belief, values: Mapping[str, Any]) -> _Belief:
    unset = {name: value for name, value in values.items() if getattr(belief, name, 0) is None}
    return copy_with(belief, unset)


def _resolve(truth: _Belief | None, belief: _Belief, base: type[_Belief]) -> _Belief:
    """A belief with its unset values taken from the truth, or else from its kind's defaults."""
    shared = ()
    if truth is not None:
        shared = declared_fields(
            truth if type(truth) is type(belief) else common_base(base, truth, belief)
        )
    values = {
        name: getattr(truth, name) if name in shared else default_of(field)
        for name, field in declared_fields(belief).items()
        if getattr(belief, name) is None
    }
    return copy_with(belief, values)


def parts_by_section(
    sensor: Sensor, field: Field, estimator: Estimator, controller: Controller
) -> dict[str, Part]:
    """These, the estimator's beliefs, and the terms of any sum, each under its table's name."""
    wholes = {
        "sensor": sensor,
        "field": field,
        "filter": estimator,
        "filter.field": estimator.field,
        "filter.sensor": estimator.sensor,
        "control": controller,
    }
    terms = {
        name: term
        for section, whole in wholes.items()
        for name, term in with_its_terms(section, whole).items()
    }
    return {**wholes, **terms}


def with_its_terms(section: str, part: Any) -> dict[str, Any]:
    """A part, its terms and theirs in turn, each under its table's name."""
    parts = {section: part}
    for name, term in terms_of(part).items():
        parts |= with_its_terms(f"{section}.{name}", term)
    return parts


def resolved_parts(experiment: Sections) -> dict[str, Part]:
    estimator = resolve_beliefs(experiment)
    parts = parts_by_section(experiment.sensor, experiment.field, estimator, experiment.control)
    of_cells = resolve_layout(experiment).items()
    return parts | {section: table for section, table in of_cells if isinstance(table, Sensor)}
