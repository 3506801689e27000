"""The slips in a user's methods, caught before they surface inside the loop."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.tracing import is_traced
from jaxmag.model.controllers.base import Controller, VectorController
from jaxmag.model.controllers.hooks import is_memoryless
from jaxmag.model.estimators.base import Estimator, VectorEstimator
from jaxmag.model.fields.base import Field, VectorField, start_field
from jaxmag.model.parts.base import Part, check_subclass
from jaxmag.model.sensors.base import Covariance, Sensor
from jaxmag.model.sensors.hooks import needs_resets, polarised_state
from jaxmag.model.sensors.vector import VectorSensor, felt_axes

from .equations import call_equations, count_arguments

_ROUNDING = 1e-6  # of a covariance's largest entry


def check_equations(part: Part) -> None:
    check_subclass(part)
    match part:
        case Sensor():
            _check_sensor(part)
        case Field():
            _check_field(part)
        case Estimator():
            _check_estimator(part)
        case Controller():
            _check_controller(part)


def require_shape(part: Part, method: str, values: object, *shapes: tuple[int, ...]) -> None:
    """Refuse what a method gave, unless it is an array or nested scalars of such a shape."""
    try:
        shape = jax.eval_shape(lambda given: jnp.asarray(given, float), values).shape
    except (TypeError, ValueError):
        shape = None
    if shape in shapes:
        return
    wanted = "one scalar"
    if shapes[0]:
        wanted += f" for each of the state's {shapes[0][-1]} components"
    if len(shapes) > 1:
        wanted += ", or a square matrix of that size"
    raise ValueError(f"{type(part).__name__}.{method}() must give {wanted}.")


def require_axes(part: Part, method: str, values: object) -> None:
    """Refuse a field, a signal or a control, unless it has a value for each of the part's axes."""
    if not isinstance(part, VectorSensor | VectorField | VectorEstimator | VectorController):
        require_shape(part, method, values, ())
        return
    try:
        require_shape(part, method, values, (3,))
    except ValueError:
        name = type(part).__name__
        raise ValueError(f"{name}.{method}() must give three scalars: x, y and z.") from None


def _check_sensor(sensor: Sensor) -> None:
    mean, covariance = sensor.pumped()
    size = len(mean)
    require_shape(sensor, "pumped", mean, (size,))
    zero = jnp.zeros(())
    state = tuple(zero + x for x in mean)
    no_field = (zero,) * len(felt_axes(sensor))
    _, drift, diffusion, signal = call_equations(sensor, (*no_field, *state), zero)[0]
    covariances = {"pumped": covariance, "diffusion": diffusion}
    # Alkali atoms have a pumping of their own, which does without it.
    if needs_resets(sensor) and not polarised_state.is_answered_by(sensor):
        covariances["uncorrelated"] = sensor.uncorrelated(state)
    require_shape(sensor, "drift", drift, (size,))
    require_axes(sensor, "signal", signal)
    for method, given in covariances.items():
        require_shape(sensor, method, given, (size,), (size, size))
        if not is_traced(given) and not _is_covariance(given):
            raise ValueError(
                f"{type(sensor).__name__}.{method}() must give a covariance: finite, symmetric, "
                "and with no negative variance in any direction."
            )


def _is_covariance(given: Covariance) -> bool:
    matrix = np.array(algebra.as_matrix(given), float)
    if not np.isfinite(matrix).all():
        return False
    slack = _ROUNDING * np.abs(matrix).max()
    is_symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=slack)
    return is_symmetric and np.linalg.eigvalsh(matrix).min() >= -slack


def _check_field(field: Field) -> None:
    name = type(field).__name__
    mean, std = field.initial()
    size = len(mean)
    state, _ = start_field(field, float)
    require_shape(field, "initial", mean, (size,))
    require_shape(field, "initial", std, (size,))
    require_shape(field, "noise", field.noise(), (size,))
    drift = jax.eval_shape(lambda: field.drift(state, jnp.zeros(())))
    require_shape(field, "drift", drift, (size,))
    if not 0 <= field.omega_index < size:
        raise ValueError(f"{name}.omega_index = {field.omega_index} must be from 0 to {size - 1}.")
    require_axes(field, "omega_of", jax.eval_shape(lambda: field.omega_of(state)))
    densities = tuple(field.noise())
    if not is_traced(densities) and not all(float(q) >= 0 for q in densities):
        raise ValueError(f"{name}.noise() must give variances per second, each 0 or more.")


def _result_shapes(part: Part) -> PyTree:
    zero = jnp.zeros(())
    values = (zero,) * count_arguments(part)
    return jax.eval_shape(lambda: call_equations(part, values, zero))


def _check_estimator(estimator: Estimator) -> None:
    for method, values in _result_shapes(estimator).items():
        if method in ("initial_state", "update", "coast"):
            require_shape(estimator, method, values, (len(estimator.initial_state()),))
        elif method == "estimate_signal":
            require_shape(estimator, method, values, ())
        elif values is not None or method != "variance":
            require_axes(estimator, method, values)


def _check_controller(controller: Controller) -> None:
    start, (state, control) = _result_shapes(controller)
    require_axes(controller, "law" if is_memoryless(controller) else "update", control)
    require_shape(controller, "initial_state", start, (len(start),))
    require_shape(controller, "update", state, (len(start),))
