"""Any part as one function of a few numbers and the time, which can be traced and tried.

Checkpoints are named after the traced program, so the order of these calls must stay.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.model.controllers.base import Controller, Signals, VectorController
from jaxmag.model.controllers.hooks import controller_rate, start_controller, update_control
from jaxmag.model.estimators.base import Estimator, VectorEstimator
from jaxmag.model.estimators.hooks import estimator_rate, is_recursion
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import field_rate, field_transition
from jaxmag.model.parts.base import Part
from jaxmag.model.parts.hooks import overrides
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import sensor_flow, sensor_rate, sensor_transition
from jaxmag.model.sensors.models import Dose, Interval
from jaxmag.model.sensors.vector import VectorSensor

TRIPLES = ("y", "omega", "photocurrent", "applied")  # among the signals of a vector controller
_SIGNALS = len(Signals._fields) - 1  # a controller's, apart from the time


def count_arguments(part: Part) -> int:
    """How many numbers `call_equations` takes."""
    match part:
        case Sensor():
            return _width(part) + len(part.pumped()[0])
        case Field():
            return len(part.noise())
        case Estimator() if is_recursion(part):
            return 2 * _width(part) + 1 + len(part.initial_state())
        case Controller():
            return _SIGNALS + len(TRIPLES) * (_width(part) - 1) + len(start_controller(part, 0.0))
    return 0


def _width(part: Part) -> int:
    """How many numbers stand for a field, a reading or a control in its methods."""
    return 3 if isinstance(part, VectorSensor | VectorEstimator | VectorController) else 1


def _take(part: Part, values: Iterator[Scalar]) -> Any:
    """The next field, reading or control."""
    return next(values) if _width(part) == 1 else tuple(itertools.islice(values, 3))


def signals_from(controller: Controller, t: Scalar, values: Iterator[Scalar]) -> Signals:
    names = Signals._fields[1:]
    return Signals(t, *(_take(controller, values) if n in TRIPLES else next(values) for n in names))


def call_equations(part: Part, values: Vector, t: Scalar) -> PyTree:
    """Call every public method that the loop calls."""
    rest = iter(values)
    match part:
        case Sensor():
            return _call_sensor(part, _take(part, rest), tuple(rest), t)
        case Field():
            return part.initial(), part.noise(), part.drift(values, t), part.omega_of(values)
        case Estimator() if is_recursion(part):
            reading = (_take(part, rest), _take(part, rest), next(rest))
            return _call_estimator(part, reading, tuple(rest), t)
        case Controller():
            start = start_controller(part, t)
            signals = signals_from(part, t, rest)
            return start, update_control(part, tuple(rest), signals)
    return {}


def call_closed_forms(part: Part, values: Vector, t: Scalar) -> PyTree:
    """Call the flow and the transition. The time stands in for each of their other numbers."""
    match part:
        case Sensor():
            rest = iter(values)
            angle = _take(part, rest)
            state = tuple(rest)
            dose = Dose(t, t, t, t) if overrides(part, "uncorrelated", Sensor) else None
            flowed = sensor_flow(part, state, angle, t, t)
            return flowed, sensor_transition(part, state, angle, Interval(t, t, t, dose))
        case Field():
            return field_transition(part, values, t, t, values, values)
    return None


def stated_rate(part: Part, duration: float) -> float | None:
    """What the part's closed form `rate` gives; for a controller, on a spin of length 1."""
    match part:
        case Sensor():
            return sensor_rate(part)
        case Field():
            return field_rate(part, duration)
        case Estimator():
            return estimator_rate(part)
    return controller_rate(part, 1.0)


def _call_sensor(sensor: Sensor, omega: Scalar, state: Vector, t: Scalar) -> PyTree:
    required = (
        sensor.pumped(),
        sensor.drift(state, omega, t),
        sensor.diffusion(state, t),
        sensor.signal(state, t),
    )
    has_resets = overrides(sensor, "uncorrelated", Sensor)
    return required, sensor.uncorrelated(state) if has_resets else None, sensor.harmonic


def _call_estimator(estimator: Estimator, reading: Vector, state: Vector, t: Scalar) -> PyTree:
    photocurrent, control, dt = reading
    return {
        "initial_state": estimator.initial_state(),
        "update": estimator.update(state, photocurrent, control, t, dt),
        "coast": estimator.coast(state, control, t, dt),
        "estimate": estimator.estimate(state),
        "variance": estimator.variance(state),
        "estimate_signal": estimator.estimate_signal(state),
    }
