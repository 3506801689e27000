"""The filter's beliefs, which follow the truth unless they are set."""

from typing import TypeVar, cast

from jaxmag.core.settings import copy_with, declared_fields, default_of
from jaxmag.model.controllers.base import Controller
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import terms_of, with_terms
from jaxmag.model.parts.base import Part
from jaxmag.model.sensors.base import Sensor

from .sections import Sections

_Belief = TypeVar("_Belief", Field, Sensor, Detector, Coil)


def resolve_beliefs(experiment: Sections) -> Estimator:
    """The estimator, with no belief left unset."""
    estimator = experiment.filter
    beliefs = {
        "field": _resolve_field(experiment.field, estimator.field),
        "sensor": _resolve(experiment.sensor, estimator.sensor, Sensor),
        "readout": _resolve(cast(Detector, experiment.readout), estimator.readout, Detector),
        "coil": _resolve(experiment.coil, estimator.coil, Coil),
    }
    return copy_with(estimator, beliefs)


def _resolve_field(truth: Field, belief: Field) -> Field:
    true_terms = terms_of(truth)
    terms = {
        name: _resolve(true_terms.get(name), term, Field) for name, term in terms_of(belief).items()
    }
    return with_terms(_resolve(truth, belief, Field), terms)


def _resolve(truth: _Belief | None, belief: _Belief, base: type[_Belief]) -> _Belief:
    """A belief with its unset values taken from the truth, or else from its kind's defaults."""
    shared = ()
    if truth is not None:
        shared = declared_fields(truth if type(truth) is type(belief) else base)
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
        f"{section}.{name}": term
        for section, whole in wholes.items()
        for name, term in terms_of(whole).items()
    }
    return {**wholes, **terms}


def resolved_parts(experiment: Sections) -> dict[str, Part]:
    estimator = resolve_beliefs(experiment)
    return parts_by_section(experiment.sensor, experiment.field, estimator, experiment.control)
