"""A user's closed forms, held against the same part's equations over a short span.

The loop would run a wrong one without complaint, in the truth and in the filter alike. One that
goes wrong over longer spans only is left to the trial of the step.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE, check_value
from jaxmag.core.settings import copy_with
from jaxmag.core.tracing import is_traced
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import field_transition
from jaxmag.model.parts.base import Part
from jaxmag.model.parts.hooks import own_closed_forms
from jaxmag.model.sensors.atoms.diffusion import general_transition, integrate_drift
from jaxmag.model.sensors.base import Sensor, is_reset, reset_rate
from jaxmag.model.sensors.hooks import running_sensor, sensor_flow, sensor_transition
from jaxmag.model.sensors.light import Clock, lit_interval

from .equations import stated_rate
from .shapes import require_shape

_Trial: TypeAlias = Callable[[float], bool]  # whether the two agree over a span of this length

# In units of the model's fastest time. The shorter is for equations that a faster clock drives.
_SPANS = (1e-3, 1e-6)
_TOLERANCE = 0.01  # of the change in the span
_ROUNDING = 200  # in units of a value's last digit
_KICK = 1e-3  # of a field's state: so small that a nonlinear ω stays linear in it
_OFF_AXIS = 0.1  # the trial state leaves the start by this share, so that every term acts


def check_closed_forms(part: Part, duration: float) -> None:
    names = own_closed_forms(part)
    allowed = {"rate"}
    if isinstance(part, Sensor | Field):
        allowed |= {"flow", "transition"} if isinstance(part, Sensor) else {"transition"}
    for name in names:
        if name not in allowed:
            raise ValueError(
                f"{type(part).__name__}.{name}() is no closed form of such a part, which may have "
                f"{' and '.join(sorted(allowed))}."
            )
    if not names or is_traced(part):
        return
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        if "rate" in names:
            check_value(f"{type(part).__name__}.rate()", stated_rate(part, duration), NON_NEGATIVE)
        if isinstance(part, Sensor):
            _check_sensor(running_sensor(copy_with(part, {"pump_duty": None})), names, duration)
        if isinstance(part, Field) and "transition" in names:
            _check_field(part, duration)


def _check_sensor(sensor: Sensor, names: list[str], duration: float) -> None:
    state = _trial_state(sensor.pumped()[0])
    size = len(state)
    zero = jnp.zeros(())
    rate = _fastest_rate(lambda point: sensor.drift(point, zero, zero), state, duration)
    omega = jnp.asarray(max(rate, float(reset_rate(sensor))))

    def flow_agrees(span: float) -> bool:
        arguments = (state, omega * span, zero + span, zero + span)
        given = sensor_flow(sensor, *arguments)
        require_shape(sensor, "flow", given, (size,))
        return _same_change(given, integrate_drift(sensor, *arguments), state)

    def transition_agrees(span: float) -> bool:
        interval = lit_interval(sensor, zero, Clock(zero), zero + span, zero + span, True)
        mean, noise = _as_pair(sensor, sensor_transition(sensor, state, omega * span, interval))
        require_shape(sensor, "transition", mean, (size,))
        require_shape(sensor, "transition", noise, (size,), (size, size))
        wanted = general_transition(sensor, state, omega * span, interval)
        added = np.array(wanted.before, float) + np.array(wanted.after, float)
        miss = np.abs(np.array(algebra.as_matrix(noise), float) - added)
        same_noise = _is_within(miss, _TOLERANCE * np.abs(added).max() + _rounding(1.0))
        return same_noise and _same_change(mean, wanted.mean, state)

    if "flow" in names:
        _require(sensor, "flow", flow_agrees, float(omega), "drift()")
    if "transition" in names:
        light = ", with the light of interval.dose" if is_reset(sensor) else ""
        equations = f"drift() and diffusion(){light}"
        _require(sensor, "transition", transition_agrees, float(omega), equations)


def _check_field(field: Field, duration: float) -> None:
    mean, std = field.initial()
    state = _trial_state([m + s for m, s in zip(mean, std, strict=True)])
    zero = jnp.zeros(())
    rate = _fastest_rate(lambda point: field.drift(point, zero), state, duration)

    def agrees(span: float, strength: float) -> bool:
        kick = tuple(strength * x if q else 0.0 for x, q in zip(state, field.noise(), strict=True))
        tilt = tuple(-x / 2 for x in kick)
        arguments = (state, zero + span, zero + span, kick, tilt)
        end, omega = _as_pair(field, field_transition(field, *arguments))
        require_shape(field, "transition", end, (len(state),))
        require_shape(field, "transition", omega, ())
        wanted_end, wanted_omega = field_transition.default(field, *arguments)
        start = (*state, field.omega_of(state))
        return _same_change((*end, omega), (*wanted_end, wanted_omega), start)

    _require(field, "transition", lambda span: agrees(span, 0.0), rate, "drift() and omega_of()")
    _require(field, "transition", lambda span: agrees(span, _KICK), rate, "its kick and tilt")


def _as_pair(part: Part, given: object) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        second = "covariance that it adds" if isinstance(part, Sensor) else "mean of ω"
        raise ValueError(
            f"{type(part).__name__}.transition() must give the new state, and the {second}."
        )
    return given[0], given[1]


def _trial_state(start: Sequence[Scalar]) -> Vector:
    values = np.array(start, float)
    size = np.abs(values).max() or 1.0
    offsets = np.random.default_rng(0).uniform(0.5, 1.0, len(values))
    return tuple(jnp.asarray(values + _OFF_AXIS * size * offsets))


def _fastest_rate(
    drift: Callable[[Vector], Sequence[Scalar]], state: Vector, duration: float
) -> float:
    slopes = jax.jacfwd(lambda x: jnp.asarray(drift(tuple(x)), float))(jnp.stack(state))
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(np.asarray(slopes, float))))
    return max(float(rates.max()), 1 / duration)


def _rounding(values: ArrayLike) -> np.ndarray:
    return _ROUNDING * jnp.finfo(jnp.result_type(float)).eps * np.abs(values)


def _is_within(miss: np.ndarray, allowed: np.ndarray) -> bool:
    """Where the equations themselves are not finite, there is nothing to compare with."""
    return bool(np.all((miss <= allowed) | ~np.isfinite(allowed)))


def _same_change(given: PyTree, wanted: PyTree, start: Vector) -> bool:
    given, wanted, origin = (np.array(values, float) for values in (given, wanted, start))
    allowed = _TOLERANCE * np.abs(wanted - origin) + _rounding(origin)
    return _is_within(np.abs(given - wanted), allowed)


def _require(part: Part, method: str, agrees: _Trial, rate: float, equations: str) -> None:
    if not any(agrees(share / rate) for share in _SPANS):
        raise ValueError(
            f"{type(part).__name__}.{method}() does not solve the part's equations: over "
            f"{_SPANS[0] / rate:.3g} s it differs by more than {100 * _TOLERANCE:g} % from "
            f"{equations}."
        )
