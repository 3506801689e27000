"""The filter's beliefs, which follow the truth unless they are set."""

from typing import TypeVar

from ..base.parts import Part
from ..base.settings import copy_with, get_default, list_fields
from ..fields.base import Field
from ..sensors.base import Sensor
from .sections import Sections

_Belief = TypeVar("_Belief", Field, Sensor)


def resolve_belief(truth: _Belief, belief: _Belief, base: type[_Belief]) -> _Belief:
    """A belief with its unset values taken from the truth, or else from its kind's defaults."""
    shared = list_fields(truth if type(truth) is type(belief) else base)
    values = {
        name: getattr(truth, name) if name in shared else get_default(field)
        for name, field in list_fields(belief).items()
        if getattr(belief, name) is None
    }
    return copy_with(belief, values)


def resolve_field(experiment: Sections) -> Field:
    return resolve_belief(experiment.field, experiment.filter.field, Field)


def resolve_sensor(experiment: Sections) -> Sensor:
    return resolve_belief(experiment.sensor, experiment.filter.sensor, Sensor)


def list_parts(experiment: Sections) -> dict[str, Part]:
    """The parts by section, with the beliefs resolved wherever they stand."""
    beliefs = {"field": resolve_field(experiment), "sensor": resolve_sensor(experiment)}
    return {
        "sensor": experiment.sensor,
        "field": experiment.field,
        "filter": copy_with(experiment.filter, beliefs),
        "filter.field": beliefs["field"],
        "filter.sensor": beliefs["sensor"],
        "control": experiment.control,
    }


def has_users_parts(experiment: Sections) -> bool:
    return not all(part._is_built_in for part in list_parts(experiment).values())
