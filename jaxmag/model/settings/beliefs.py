"""The filter's beliefs, which follow the truth unless they are set."""

import math
from typing import TypeVar, cast

from jaxmag.core.settings import copy_with, get_default, list_fields
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.fields.base import Field
from jaxmag.model.parts.base import Part
from jaxmag.model.sensors.base import Sensor

from .sections import Sections

_Belief = TypeVar("_Belief", Field, Sensor, Detector, Coil)


def resolve_belief(truth: _Belief | None, belief: _Belief, base: type[_Belief]) -> _Belief:
    """A belief with its unset values taken from the truth, or else from its kind's defaults."""
    shared = () if truth is None else list_fields(truth if type(truth) is type(belief) else base)
    values = {
        name: getattr(truth, name) if name in shared else get_default(field)
        for name, field in list_fields(belief).items()
        if getattr(belief, name) is None
    }
    return copy_with(belief, values)


def resolve_field(experiment: Sections) -> Field:
    truth, belief = experiment.field, experiment.filter.field
    terms = {
        name: resolve_belief(truth._summed_parts.get(name), term, Field)
        for name, term in belief._summed_parts.items()
    }
    return resolve_belief(truth, belief, Field)._with_terms(terms)


def resolve_sensor(experiment: Sections) -> Sensor:
    return resolve_belief(experiment.sensor, experiment.filter.sensor, Sensor)


def resolve_estimator(experiment: Sections) -> Estimator:
    """The estimator with all its beliefs resolved."""
    own = experiment.filter
    beliefs = {
        "field": resolve_field(experiment),
        "sensor": resolve_sensor(experiment),
        "readout": resolve_belief(cast(Detector, experiment.readout), own.readout, Detector),
        "coil": resolve_belief(experiment.coil, own.coil, Coil),
    }
    return copy_with(own, beliefs)


def list_parts(experiment: Sections) -> dict[str, Part]:
    """The parts by section, with the beliefs resolved wherever they stand."""
    estimator = resolve_estimator(experiment)
    parts = {
        "sensor": experiment.sensor,
        "field": experiment.field,
        "filter": estimator,
        "filter.field": estimator.field,
        "filter.sensor": estimator.sensor,
        "control": experiment.control,
    }
    return parts | {
        f"{section}.{name}": term
        for section, part in parts.items()
        for name, term in part._summed_parts.items()
    }


def has_users_parts(experiment: Sections) -> bool:
    return not all(part._is_built_in for part in list_parts(experiment).values())


def list_misjudged_electronics(experiment: Sections) -> list[str]:
    """The beliefs about the detector and the coil that differ from the truth."""
    estimator = resolve_estimator(experiment)
    return [
        f"filter.{section}.{name}"
        for section, belief in (("readout", estimator.readout), ("coil", estimator.coil))
        for name in list_fields(belief)
        if _or_infinite(getattr(belief, name))
        != _or_infinite(getattr(getattr(experiment, section), name))
    ]


def _or_infinite(bound: float | None) -> float:
    return math.inf if bound is None else bound
