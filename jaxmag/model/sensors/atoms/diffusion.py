"""Any sensor, from its equations alone.

Where the backaction goes into components that the probe does not read, the photocurrent is that of
a classical state which diffuses as the operators do. The truth is one path of that diffusion, and
the filter's covariance holds the quantum noise together with its own doubt.
"""

import math

import jax
import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.sensors.base import Sensor, information_rate, is_reset, reset_rate
from jaxmag.model.sensors.hooks import (
    polarised_state,
    sensor_flow,
    sensor_transition,
    signal_diffusion,
)
from jaxmag.model.sensors.light import reset_atoms
from jaxmag.model.sensors.models import (
    CORRECTOR,
    Atoms,
    Draw,
    Interval,
    Probe,
    Quadratures,
    SpinModel,
    Transition,
)

_PHASES, _TURNS = 16, 1024  # angles that stand for an unknown one, and steps in a rotation


def integrate_drift(
    sensor: Sensor, state: Vector, angle: Scalar, t: Scalar, span: Scalar
) -> Vector:
    """One Runge–Kutta step, in a field that turns the atoms by `angle`."""
    omega = fusion_barrier(angle * (1 / jnp.where(span > 0, span, 1.0)))

    def change(point: Vector, fraction: float) -> Vector:
        drift = sensor.drift(point, omega, t + fraction * span)
        return fusion_barrier(tuple(algebra.times(span, rate) for rate in drift))

    return algebra.runge_kutta(change, state)[0]


def _flow(sensor: Sensor, state: Vector, angle: Scalar, t: Scalar, span: Scalar) -> Vector:
    moved = sensor_flow(sensor, state, angle, t, span)
    if moved is None:
        moved = integrate_drift(sensor, state, angle, t, span)
    return fusion_barrier(tuple(moved))


def _half_noise(sensor: Sensor, state: Vector, t: Scalar, span: Scalar) -> Matrix:
    """Half of a span's noise comes before its flow and half after: the trapezoidal rule."""
    return algebra.scale(algebra.as_matrix(sensor.diffusion(state, t)), span / 2)


def transition_of(sensor: Sensor, state: Vector, angle: Scalar, interval: Interval) -> Transition:
    known = sensor_transition(sensor, state, angle, interval)
    if known is None:
        return general_transition(sensor, state, angle, interval)
    mean, noise = known
    return Transition(tuple(mean), (), algebra.as_matrix(noise))


def general_transition(
    sensor: Sensor, state: Vector, angle: Scalar, interval: Interval
) -> Transition:
    """From the drift, the diffusion and the light's resets."""
    t, span, _, dose = interval
    mean = _flow(sensor, state, angle, t, span)
    before, after = _half_noise(sensor, state, t, span), _half_noise(sensor, mean, t + span, span)
    if dose is None:
        return Transition(mean, before, after)

    def flow_for(start: Vector, lag: Scalar) -> Vector:
        return _flow(
            sensor,
            tuple(jnp.zeros_like(angle) + x for x in start),
            angle * lag / span,
            t + span - lag,
            lag,
        )

    mean, noise = reset_atoms(sensor, mean, flow_for, dose, span)
    total = algebra.pack(len(mean), lambda i, j: algebra.total((after[i][j], noise[i][j])))
    return Transition(mean, before, algebra.unpack(total))


def _kick(state: Vector, covariance: Matrix, normals: Vector) -> Vector:
    factor = algebra.cholesky(covariance)
    return fusion_barrier(
        tuple(
            algebra.total((x, algebra.dot(row, normals)))
            for x, row in zip(state, factor, strict=True)
        )
    )


def pump_mean(sensor: Sensor) -> Vector:
    return tuple(
        jnp.asarray(x, jnp.result_type(sensor.n_atoms)) for x in polarised_state(sensor)[0]
    )


def precession_generator(sensor: Sensor, state: Vector, t: Scalar) -> Vector:
    """∂drift/∂ω."""
    zero = jnp.zeros_like(state[0])
    slopes = algebra.jacobian(lambda w: tuple(sensor.drift(state, w[0], t)), (zero,))
    return tuple(row[0] for row in slopes)


def response_and_diffusion(sensor: Sensor, state: Vector, t: Scalar) -> tuple[Scalar, Scalar]:
    """The signal's change per radian of precession, and its variance per second."""
    slopes = algebra.gradient(lambda point: sensor.signal(point, t), state)
    zero, diffusion = jnp.zeros_like(state[0]), signal_diffusion(sensor, state)
    if diffusion is None:
        diffusion = algebra.quadratic_form(algebra.as_matrix(sensor.diffusion(state, t)), slopes)
        if is_reset(sensor):
            variance = algebra.quadratic_form(algebra.as_matrix(sensor.uncorrelated(state)), slopes)
            diffusion += 2 * reset_rate(sensor) * variance
    return zero + algebra.dot(slopes, precession_generator(sensor, state, t)), zero + diffusion


def _find_quadratures(sensor: Sensor, state: Vector, t: Scalar) -> Quadratures:
    """Signed so that the pumped atoms respond positively, as a control law expects."""
    sign = jnp.where(response_and_diffusion(sensor, pump_mean(sensor), 0.0)[0] < 0, -1, 1)
    return Quadratures(
        sign * response_and_diffusion(sensor, state, t)[0], sign * sensor.signal(state, t)
    )


def _model_reading(sensor: Sensor, state: Vector, probe: Probe) -> tuple[Scalar, Scalar]:
    diffusion = response_and_diffusion(sensor, state, probe.t)[1]
    correction = CORRECTOR * probe.dt * probe.dt * information_rate(sensor) * diffusion
    return sensor.responsivity * jnp.sqrt(probe.exposure), sensor.efficiency / (1 + correction)


class DiffusingAtoms(Atoms[Sensor]):
    def pump(self, sensor: Sensor, draw: Draw) -> Vector:
        mean = pump_mean(sensor)
        kicked = _kick(mean, polarised_state(sensor)[1], draw(len(mean)))
        return tuple(jnp.asarray(x, jnp.result_type(sensor.n_atoms)) for x in kicked)

    def precess(
        self, sensor: Sensor, state: Vector, angle: Scalar, interval: Interval, draw: Draw
    ) -> Vector:
        size, (mean, before, after) = len(state), transition_of(sensor, state, angle, interval)
        normals = draw(2 * size if before else size)
        if before:
            mean = transition_of(sensor, _kick(state, before, normals[:size]), angle, interval).mean
        return _kick(mean, after, normals[-size:])

    def measure(
        self, sensor: Sensor, state: Vector, probe: Probe, normal: Scalar
    ) -> tuple[Vector, Scalar]:
        slope, variance = _model_reading(sensor, state, probe)
        return state, slope * sensor.signal(state, probe.t) + jnp.sqrt(variance) * normal

    def quadratures(self, sensor: Sensor, state: Vector, t: Scalar) -> Quadratures:
        return _find_quadratures(sensor, state, t)


class DiffusionModel(SpinModel[Sensor]):
    def count_states(self, sensor: Sensor) -> tuple[int, int]:
        return (len(sensor.pumped()[0]),) * 2  # pyright: ignore[reportReturnType]

    def start(
        self, sensor: Sensor, spread: tuple[Scalar, Scalar], phase: Scalar | None
    ) -> tuple[Vector, Matrix]:
        mean, quantum = pump_mean(sensor), polarised_state(sensor)[1]
        doubts = [(spread[0] ** 2, mean)]
        if phase is not None:
            phases = jnp.arange(_PHASES) * 2 * math.pi / _PHASES
            turned = jax.vmap(lambda angle: _rotate(sensor, mean, angle))(jnp.append(phases, phase))
            *around, mean = zip(*turned, strict=True)
            doubts = [(spread[0] ** 2, mean)]
            doubts += [(2 * spread[1] ** 2 / _PHASES, state) for state in around]
        return mean, algebra.unpack(
            algebra.pack(
                len(mean),
                lambda i, j: algebra.total(
                    (quantum[i][j], *(algebra.times(w, x[i] * x[j]) for w, x in doubts))
                ),
            )
        )

    def precess(self, sensor: Sensor, spin: Vector, angle: Scalar, interval: Interval) -> Vector:
        return transition_of(sensor, spin, angle, interval).mean

    def process_noise(
        self, sensor: Sensor, spin: Vector, angle: Scalar, interval: Interval
    ) -> tuple[Matrix, Matrix]:
        return transition_of(sensor, spin, angle, interval)[1:]

    def read(self, sensor: Sensor, spin: Vector, t: Scalar) -> Scalar:
        return sensor.signal(spin, t)

    def model_reading(self, sensor: Sensor, spin: Vector, probe: Probe) -> tuple[Scalar, Scalar]:
        return _model_reading(sensor, spin, probe)

    def turn(self, sensor: Sensor, spin: Vector, t: Scalar) -> Vector:
        return precession_generator(sensor, spin, t)

    def quadratures(self, sensor: Sensor, spin: Vector, t: Scalar) -> Quadratures:
        return _find_quadratures(sensor, spin, t)


def _rotate(sensor: Sensor, state: Vector, angle: Scalar) -> Vector:
    """Precession alone, with no time passing."""

    def change(point: Vector, _: float) -> Vector:
        return tuple(
            algebra.times(angle / _TURNS, f) for f in precession_generator(sensor, point, 0.0)
        )

    return jax.lax.fori_loop(0, _TURNS, lambda _, x: algebra.runge_kutta(change, x)[0], state)
