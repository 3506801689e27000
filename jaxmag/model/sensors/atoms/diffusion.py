"""Any sensor, from its equations alone.

The backaction is independent of the shot noise, so the photocurrents are those of a classical state
which diffuses as the operators do. The truth is one path of that diffusion, and the filter's
covariance holds the quantum noise together with its own doubt.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra, derivatives
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.covariance import correlated
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.runge_kutta import runge_kutta
from jaxmag.model.axes import AXES, Components, Turn, added, scaled
from jaxmag.model.parts.hooks import own_closed_forms, safe_span
from jaxmag.model.sensors.base import Sensor, information_rate, is_reset, reset_rate
from jaxmag.model.sensors.hooks import (
    polarised_state,
    rotated,
    sensor_flow,
    sensor_transition,
    settled_prior,
    signal_diffusion,
)
from jaxmag.model.sensors.light import halves_of, reset_atoms
from jaxmag.model.sensors.models import (
    CORRECTOR,
    Atoms,
    Draw,
    Interval,
    Prior,
    Probe,
    Quadratures,
    SpinModel,
    Transition,
)
from jaxmag.model.sensors.vector import as_felt, backaction_of, has_three_axes, signal_of

_PHASES = 16  # evenly spaced angles, which stand for an unknown one
_ROTATION_STEPS = 1024  # Runge–Kutta steps in a rotation; it is done only at a pumping


def integrate_drift(sensor: Sensor, state: Vector, angle: Any, t: Scalar, span: Scalar) -> Vector:
    """One Runge–Kutta step, in a field that turns the atoms by `angle`, as they feel it."""
    per_second = 1 / jnp.where(span > 0, span, 1.0)
    omega = fusion_barrier(jax.tree.map(lambda part: part * per_second, angle))

    def change(point: Vector, fraction: Scalar) -> Vector:
        drift = sensor.drift(point, omega, t + fraction * span)
        return tuple(algebra.times(span, rate) for rate in drift)

    return runge_kutta(change, state, barrier=True)[0]


def _flow(sensor: Sensor, state: Vector, angle: Any, t: Scalar, span: Scalar) -> Vector:
    is_users = "flow" in own_closed_forms(sensor)
    moved = sensor_flow(sensor, state, angle, t, safe_span(span) if is_users else span)
    if moved is None:
        moved = integrate_drift(sensor, state, angle, t, span)
    elif is_users:
        moved = [jnp.where(span == 0, old, new) for old, new in zip(state, moved, strict=True)]
    return fusion_barrier(tuple(moved))


def _half_noise(sensor: Sensor, state: Vector, t: Scalar, span: Scalar) -> Matrix:
    """Half of a span's noise comes before its flow and half after: the trapezoidal rule."""
    return algebra.scale(algebra.as_matrix(sensor.diffusion(state, t)), span / 2)


def transition_of(sensor: Sensor, state: Vector, turn: Turn, interval: Interval) -> Transition:
    """The mean follows each part of the turn. The noise hardly depends on their order."""
    whole = _in_constant_field(sensor, state, added(*turn), interval)
    is_pulsed = sensor.pump_duty is not None  # a pulse does not split into like halves
    if len(turn) == 1 or is_pulsed:
        return whole
    for angles, half in zip(turn, halves_of(interval), strict=True):
        state = _in_constant_field(sensor, state, angles, half).mean
    return whole._replace(mean=state)


def _in_constant_field(
    sensor: Sensor, state: Vector, angles: Components, interval: Interval
) -> Transition:
    """A rotation commutes with all but the field and the pump. It comes half before, half after."""
    others = {name: part for name, part in angles.items() if name not in AXES}
    if not others:
        return _without_rotation(sensor, state, angles, interval)
    half = scaled(others, 1 / 2)
    moved = _without_rotation(sensor, rotated(sensor, state, half), angles, interval)
    return moved._replace(mean=fusion_barrier(rotated(sensor, moved.mean, half)))


def _without_rotation(
    sensor: Sensor, state: Vector, angles: Components, interval: Interval
) -> Transition:
    angle = as_felt(sensor, angles, like=state[0])
    known = sensor_transition(sensor, state, angle, interval)
    if known is None:
        return general_transition(sensor, state, angle, interval)
    mean, noise = known
    return Transition(tuple(mean), (), algebra.as_matrix(noise))


def general_transition(sensor: Sensor, state: Vector, angle: Any, interval: Interval) -> Transition:
    """From the drift, the diffusion and the light's resets."""
    t, span, _, dose = interval
    mean = _flow(sensor, state, angle, t, span)
    before = _half_noise(sensor, state, t, span)
    after = _half_noise(sensor, mean, t + span, span)
    if dose is None:
        return Transition(mean, before, after)

    def flow_for(start: Vector, lag: Scalar) -> Vector:
        start = tuple(jnp.zeros_like(state[0]) + x for x in start)
        share = jax.tree.map(lambda part: part * lag / span, angle)
        return _flow(sensor, start, share, t + span - lag, lag)

    mean, noise = reset_atoms(sensor, mean, flow_for, dose, span)
    total = algebra.pack(len(mean), lambda i, j: algebra.total((after[i][j], noise[i][j])))
    return Transition(mean, before, algebra.unpack(total))


def _kick(state: Vector, covariance: Matrix, normals: Vector) -> Vector:
    """The state plus Gaussian noise of this covariance."""
    noise = correlated(covariance, normals)
    return fusion_barrier(tuple(map(algebra.total, zip(state, noise, strict=True))))


def pump_mean(sensor: Sensor) -> Vector:
    mean, _ = polarised_state(sensor)
    return tuple(jnp.asarray(x, jnp.result_type(sensor.n_atoms)) for x in mean)


def precession_generator(sensor: Sensor, state: Vector, t: Scalar, axis: str = "z") -> Vector:
    """∂drift/∂ω, for the field along one axis, or for a rotation."""

    def drift(omega: Vector) -> Vector:
        if axis not in AXES:
            return rotated(sensor, state, {axis: omega[0]})
        return tuple(sensor.drift(state, as_felt(sensor, {axis: omega[0]}, state[0]), t))

    slopes = derivatives.jacobian(drift, (jnp.zeros_like(state[0]),))
    return tuple(row[0] for row in slopes)


def _signal_slopes(sensor: Sensor, state: Vector, t: Scalar, channel: str) -> Vector:
    return derivatives.gradient(lambda point: signal_of(sensor, point, t, channel), state)


def response_of(
    sensor: Sensor, state: Vector, t: Scalar, channel: str = "y", axis: str = "z"
) -> Scalar:
    """A channel's change per radian of precession about an axis."""
    slopes = _signal_slopes(sensor, state, t, channel)
    turn = precession_generator(sensor, state, t, axis)
    return jnp.zeros_like(state[0]) + algebra.dot(slopes, turn)


def diffusion_of(sensor: Sensor, state: Vector, t: Scalar, channel: str) -> Scalar:
    """The variance that the atoms' own noise adds to a channel in a second."""
    diffusion = signal_diffusion(sensor, state)
    if diffusion is None:
        slopes = _signal_slopes(sensor, state, t, channel)
        diffusion = algebra.quadratic_form(algebra.as_matrix(sensor.diffusion(state, t)), slopes)
        if is_reset(sensor):
            variance = algebra.quadratic_form(algebra.as_matrix(sensor.uncorrelated(state)), slopes)
            diffusion += 2 * reset_rate(sensor) * variance
    return jnp.zeros_like(state[0]) + diffusion


def quadratures_of(sensor: Sensor, state: Vector, t: Scalar) -> Quadratures:
    """Signed so that the pumped atoms have a positive x, as a control law expects."""

    def unsigned(state: Vector, t: Scalar) -> Vector:
        if has_three_axes(sensor):
            return tuple(signal_of(sensor, state, t, axis) for axis in AXES)
        return response_of(sensor, state, t), sensor.signal(state, t)

    sign = jnp.where(unsigned(pump_mean(sensor), 0.0)[0] < 0, -1, 1)
    return Quadratures(*(sign * value for value in unsigned(state, t)))


def _reading_model(
    sensor: Sensor, state: Vector, probe: Probe, channel: str
) -> tuple[Scalar, Scalar]:
    """(slope, variance): a reading is slope·signal plus shot noise, less its `CORRECTOR`."""
    diffusion = diffusion_of(sensor, state, probe.t, channel)
    for axis, density in backaction_of(sensor).items():
        diffusion += density * response_of(sensor, state, probe.t, channel, axis) ** 2
    correction = CORRECTOR * probe.dt * probe.dt * information_rate(sensor) * diffusion
    slope = sensor.responsivity * jnp.sqrt(probe.exposure)
    return slope, sensor.efficiency / (1 + correction)


class DiffusingAtoms(Atoms[Sensor]):
    """Their state is the sensor's own. A subclass may hold more."""

    def as_sensor_state(self, sensor: Sensor, state: PyTree) -> Vector:
        return state

    def stiffness(self, sensor: Sensor) -> Scalar:
        """A rate (1/s) that a step must follow, though the sensor's own closed form need not."""
        return 0.0

    def pumped_mean(self, sensor: Sensor) -> PyTree:
        return pump_mean(sensor)

    def precessed_mean(
        self, sensor: Sensor, state: PyTree, turn: Turn, interval: Interval
    ) -> PyTree:
        return transition_of(sensor, state, turn, interval).mean

    def pump(self, sensor: Sensor, draw: Draw) -> PyTree:
        mean = pump_mean(sensor)
        kicked = _kick(mean, polarised_state(sensor)[1], draw(len(mean)))
        return tuple(jnp.asarray(x, jnp.result_type(sensor.n_atoms)) for x in kicked)

    def precess(
        self, sensor: Sensor, state: PyTree, turn: Turn, interval: Interval, draw: Draw
    ) -> PyTree:
        size = len(state)
        mean, before, after = transition_of(sensor, state, turn, interval)
        normals = draw(2 * size if before else size)
        if before:
            kicked = _kick(state, before, normals[:size])
            mean = transition_of(sensor, kicked, turn, interval).mean
        return _kick(mean, after, normals[-size:])

    def measure(
        self, sensor: Sensor, state: PyTree, probe: Probe, normal: Scalar, channel: str
    ) -> tuple[PyTree, Scalar]:
        spin = self.as_sensor_state(sensor, state)
        slope, variance = _reading_model(sensor, spin, probe, channel)
        signal = signal_of(sensor, spin, probe.t, channel)
        return state, slope * signal + jnp.sqrt(variance) * normal

    def quadratures(self, sensor: Sensor, state: PyTree, t: Scalar) -> Quadratures:
        return quadratures_of(sensor, self.as_sensor_state(sensor, state), t)


class DiffusionModel(SpinModel[Sensor]):
    def count_states(self, sensor: Sensor) -> tuple[int, int]:
        size = len(sensor.pumped()[0])
        return size, size

    def start(self, sensor: Sensor, spread: tuple[Scalar, Scalar], phase: Scalar | None) -> Prior:
        mean = pump_mean(sensor)
        _, quantum = polarised_state(sensor)
        settled = settled_prior(sensor)
        if settled is not None:
            is_running = spread[1] > 0
            mean = tuple(
                jnp.where(is_running, *pair) for pair in zip(settled[0], mean, strict=True)
            )
            doubt = algebra.diagonal(algebra.multiple(settled[1], spread[1] ** 2))
            return Prior(mean, algebra.matrix_sum(quantum, doubt))
        around = []
        if has_three_axes(sensor):  # it may have turned any way, and relaxed along any
            variance = spread[1] ** 2 * algebra.dot(mean, mean)
            quantum = algebra.matrix_sum(quantum, algebra.diagonal((variance,) * len(mean)))
        if phase is not None:
            phases = jnp.arange(_PHASES) * 2 * math.pi / _PHASES
            turned = jax.vmap(partial(_rotate, sensor, mean))(jnp.append(phases, phase))
            *around, mean = zip(*turned, strict=True)

        # The amplitude's doubt is along the mean. The phase's is shared around the circle.
        doubts = [(spread[0] ** 2, mean)]
        doubts += [(2 * spread[1] ** 2 / _PHASES, state) for state in around]
        return Prior(mean, quantum, doubts)

    def precess(self, sensor: Sensor, spin: Vector, turn: Turn, interval: Interval) -> Vector:
        return transition_of(sensor, spin, turn, interval).mean

    def process_noise(
        self, sensor: Sensor, spin: Vector, turn: Turn, interval: Interval
    ) -> tuple[Matrix, Matrix]:
        transition = transition_of(sensor, spin, turn, interval)
        return transition.before, transition.after

    def read(self, sensor: Sensor, spin: Vector, t: Scalar, channel: str) -> Scalar:
        return signal_of(sensor, spin, t, channel)

    def model_reading(
        self, sensor: Sensor, spin: Vector, probe: Probe, channel: str
    ) -> tuple[Scalar, Scalar]:
        return _reading_model(sensor, spin, probe, channel)

    def generator(self, sensor: Sensor, spin: Vector, t: Scalar, axis: str) -> Vector:
        return precession_generator(sensor, spin, t, axis)

    def quadratures(self, sensor: Sensor, spin: Vector, t: Scalar) -> Quadratures:
        return quadratures_of(sensor, spin, t)


def _rotate(sensor: Sensor, state: Vector, angle: Scalar) -> Vector:
    """Precession alone, with no time passing."""

    def change(point: Vector, _: Scalar) -> Vector:
        rates = precession_generator(sensor, point, 0.0)
        return tuple(algebra.times(angle / _ROTATION_STEPS, rate) for rate in rates)

    def step(_: int, point: Vector) -> Vector:
        return runge_kutta(change, point)[0]

    return jax.lax.fori_loop(0, _ROTATION_STEPS, step, state)
