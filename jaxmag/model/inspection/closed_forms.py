"""A user's closed forms, held against the same part's equations over short spans.

The loop would run a wrong one without complaint, in the truth and in the filter alike. If it is
right to first order in the span, any other error shrinks with the step, where the pilot sees it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxmag.core.memo import Memo
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE, POSITIVE, check_value
from jaxmag.core.settings import copy_with
from jaxmag.core.tracing import is_traced
from jaxmag.model.axes import Components, scaled
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import field_transition
from jaxmag.model.parts.base import Part, part_period
from jaxmag.model.parts.hooks import own_closed_forms
from jaxmag.model.sensors.atoms.diffusion import general_transition, integrate_drift
from jaxmag.model.sensors.base import Covariance, Sensor, is_reset, reset_rate
from jaxmag.model.sensors.hooks import running_sensor, sensor_flow, sensor_transition
from jaxmag.model.sensors.light import Clock, lit_interval
from jaxmag.model.sensors.models import Transition
from jaxmag.model.sensors.vector import as_felt

from .digests import Traced, digest_code
from .equations import stated_rate
from .periods import has_period
from .shapes import require_axes, require_shape

_Move: TypeAlias = Callable[[Vector, Scalar, Scalar], Vector]  # from a state, a time and a span

_SPAN = 1e-3  # in units of the model's fastest time
_SHORTENINGS = 10  # tenfold each, for equations that a faster clock drives
_TIMES = (0.0, 0.37, 0.93)  # shares of the run; odd ones, so that no drive is at a node in all
_TOLERANCE = 0.01  # of the change in the span
_ROUNDING = 200  # in units of a value's last digit
_KICK = 1e-3  # of a field's state: so small that a nonlinear ω stays linear in it
_OFF_AXIS = 0.1  # the trial state leaves the start by this share, so that every term acts

_SKEW: Components = {"x": 0.4, "y": -0.7, "z": 1.0}  # a trial field, in which every axis acts

_passed: Memo[None] = Memo()


def check_closed_forms(part: Part, duration: float) -> None:
    names = own_closed_forms(part)
    allowed = [*_allowed_names(part), "period"]
    for name in names:
        if name not in allowed:
            raise ValueError(
                f"{type(part).__name__}.{name}() is no closed form of such a part, which may have "
                f"{' and '.join(allowed)}."
            )
    if not names or is_traced(part):
        return
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        if "rate" in names:
            check_value(f"{type(part).__name__}.rate()", stated_rate(part, duration), NON_NEGATIVE)
        if "period" in names:
            _check_period(part, duration)
        if set(names) - {"rate", "period"}:
            key = (Traced(part, digest_code(part)).key, duration)
            _passed.get(key, lambda: _check_solutions(part, names, duration))


def _allowed_names(part: Part) -> list[str]:
    match part:
        case Sensor():
            return ["flow", "rate", "transition"]
        case Field():
            return ["rate", "transition"]
    return ["rate"]


def _check_period(part: Part, duration: float) -> None:
    name = type(part).__name__
    period = check_value(f"{name}.period()", part_period(part), POSITIVE)
    if not has_period(part, period, duration):
        raise ValueError(f"{name}.period() gives {period:g} s, but its equations do not repeat so.")


def _check_solutions(part: Part, names: list[str], duration: float) -> None:
    times = [jnp.asarray(share * duration) for share in _TIMES]
    if isinstance(part, Field):
        for t in times:
            _check_field(part, t, duration)
    elif isinstance(part, Sensor):
        sensor = running_sensor(copy_with(part, {"pump_duty": None}))
        for t in times:
            # At rest too, since a fast turn would hide a slow decay.
            _check_sensor(sensor, names, t, duration, turning=False)
        _check_sensor(sensor, names, times[1], duration, turning=True)


def _check_sensor(
    sensor: Sensor, names: list[str], t: Scalar, duration: float, *, turning: bool
) -> None:
    state = _trial_state(sensor.pumped()[0])
    size = len(state)
    zero = jnp.zeros(())
    at_rest = _slopes(lambda point: sensor.drift(point, as_felt(sensor, {}, zero), t), state)
    rate = max(_fastest_rate(at_rest, duration), float(reset_rate(sensor)))
    omega = as_felt(sensor, scaled(_SKEW, rate) if turning else {}, zero)

    def angle_in(span: Scalar) -> PyTree:
        return jax.tree.map(lambda part: part * span, omega)

    def integrate(start: Vector, t: Scalar, span: Scalar) -> Vector:
        return integrate_drift(sensor, start, angle_in(span), t, span)

    span = _resolved_span(integrate, state, t, rate)
    if "flow" in names:
        given = sensor_flow(sensor, state, angle_in(span), t, span)
        require_shape(sensor, "flow", given, (size,))
        if not _same_change(given, integrate(state, t, span), state):
            raise _mismatch(sensor, "flow", "drift()", t, span)
    if "transition" not in names:
        return
    interval = lit_interval(sensor, zero, Clock(zero), t, span, True)
    mean, noise = _as_pair(sensor, sensor_transition(sensor, state, angle_in(span), interval))
    require_shape(sensor, "transition", mean, (size,))
    require_shape(sensor, "transition", noise, (size,), (size, size))
    wanted = general_transition(sensor, state, angle_in(span), interval)
    light = ", with the light of interval.dose" if is_reset(sensor) else ""
    if not _same_change(mean, wanted.mean, state):
        raise _mismatch(sensor, "transition", f"drift(){light}", t, span)
    slopes = _slopes(lambda point: sensor.drift(point, omega, t), state)
    if not _same_noise(noise, wanted, float(span) * slopes):
        raise _mismatch(sensor, "transition", f"diffusion(){light}", t, span)


def _check_field(field: Field, t: Scalar, duration: float) -> None:
    means, stds = field.initial()
    state = _trial_state([mean + std for mean, std in zip(means, stds, strict=True)])
    start = (*state, field.omega_of(state))
    quiet = (0.0,) * len(state)
    kick = tuple(_KICK * x if q else 0.0 for x, q in zip(state, field.noise(), strict=True))
    tilt = tuple(-x / 2 for x in kick)

    def integrate(start: Vector, t: Scalar, span: Scalar) -> Vector:
        return tuple(field_transition.default(field, start, t, span, quiet, quiet)[0])

    rate = _fastest_rate(_slopes(lambda point: field.drift(point, t), state), duration)
    span = _resolved_span(integrate, state, t, rate)
    forcings = {"drift() and omega_of()": (quiet, quiet), "its kick and tilt": (kick, tilt)}
    for equations, forcing in forcings.items():
        end, omega = _as_pair(field, field_transition(field, state, t, span, *forcing))
        require_shape(field, "transition", end, (len(state),))
        require_axes(field, "transition", omega)
        wanted_end, wanted_omega = field_transition.default(field, state, t, span, *forcing)
        if not _same_change((*end, omega), (*wanted_end, wanted_omega), start):
            raise _mismatch(field, "transition", equations, t, span)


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


def _slopes(drift: Callable[[Vector], Sequence[Scalar]], state: Vector) -> np.ndarray:
    slopes = jax.jacfwd(lambda x: jnp.asarray(drift(tuple(x)), float))(jnp.stack(state))
    return np.nan_to_num(np.asarray(slopes, float))


def _fastest_rate(slopes: np.ndarray, duration: float) -> float:
    return max(float(np.abs(np.linalg.eigvals(slopes)).max()), 1 / duration)


def _resolved_span(integrate: _Move, state: Vector, t: Scalar, rate: float) -> Scalar:
    """A span over which the numerical solution is itself right: it agrees with one in two parts."""
    span = jnp.asarray(_SPAN / rate)
    for _ in range(_SHORTENINGS):
        first = _TIMES[1] * span  # unequal parts, which no drive can alias together
        in_parts = integrate(integrate(state, t, first), t + first, span - first)
        if _same_change(in_parts, integrate(state, t, span), state, _TOLERANCE**2):
            break
        span = span / 10
    return span


def _rounding(values: ArrayLike) -> np.ndarray:
    return _ROUNDING * jnp.finfo(jnp.result_type(float)).eps * np.abs(values)


def _is_within(miss: np.ndarray, allowed: np.ndarray) -> bool:
    """Where the equations themselves are not finite, there is nothing to compare with."""
    return bool(np.all((miss <= allowed) | ~np.isfinite(allowed)))


def _same_change(
    given: PyTree, wanted: PyTree, start: Vector, tolerance: float = _TOLERANCE
) -> bool:
    given, wanted, origin = (np.hstack(list(x)).astype(float) for x in (given, wanted, start))
    allowed = tolerance * np.abs(wanted - origin) + _rounding(origin)
    return _is_within(np.abs(given - wanted), allowed)


def _same_noise(given: Covariance, wanted: Transition, motion: np.ndarray) -> bool:
    """Entry by entry, so that a fast mode's noise hides no slow one's. `motion` is slopes·span."""
    added = np.array(wanted.before, float) + np.array(wanted.after, float)
    spreads = np.sqrt(np.abs(np.diag(added)))
    # Within the span the drift carries a little of each component's noise into the others.
    mixing = np.eye(len(added)) + np.abs(motion) + np.abs(motion) @ np.abs(motion)
    carried = mixing @ np.abs(added) @ mixing.T - np.abs(added)
    allowed = _TOLERANCE * np.outer(spreads, spreads) + carried + _rounding(1.0)
    return _is_within(np.abs(np.array(algebra.as_matrix(given), float) - added), allowed)


def _mismatch(part: Part, method: str, equations: str, t: Scalar, span: Scalar) -> ValueError:
    return ValueError(
        f"{type(part).__name__}.{method}() does not solve the part's equations: over "
        f"{float(span):.3g} s from t = {float(t):.3g} s it differs by more than "
        f"{100 * _TOLERANCE:g} % from {equations}. If it is right, it may lose its digits over so "
        "short a span: write 1 − exp(−x) with jnp.expm1."
    )
