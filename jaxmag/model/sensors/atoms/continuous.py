"""The paper's equations for the six moments, as printed: d(moments) = drift dt + kick dW."""

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.model.sensors.base import information_rate, is_reset, reset_rate
from jaxmag.model.sensors.spin_half import SpinHalf

from .moments import Moments


def moment_drift(sensor: SpinHalf, m: Moments, rate: Scalar) -> Moments:
    """The drift at the precession rate ω + u, with a steady pump if there is one."""
    local = sensor.kappa_loc
    collective = sensor.kappa_coll
    strength = sensor.measurement_strength
    information = information_rate(sensor)
    drift = Moments(
        x=-rate * m.y - (collective + 2 * local + strength) / 2 * m.x,
        y=rate * m.x - (collective + 2 * local) / 2 * m.y,
        vx=-2 * rate * m.cxy
        + collective * (m.vy + m.y**2 - m.vx)
        + local * (1 / 2 - 2 * m.vx)
        + strength * (m.vz - m.vx)
        - information * m.cxy**2,
        vy=2 * rate * m.cxy
        + collective * (m.vx + m.x**2 - m.vy)
        + local * (1 / 2 - 2 * m.vy)
        - information * m.vy**2,
        vz=strength * (m.vx + m.x**2 - m.vz),
        cxy=rate * (m.vx - m.vy)
        - collective * (2 * m.cxy + m.x * m.y)
        - (2 * local + strength / 2 + information * m.vy) * m.cxy,
    )
    if not is_reset(sensor):
        return drift
    resets = reset_rate(sensor)
    source = sensor.pump_rate * sensor.pump_polarisation * sensor.spin_length
    light = Moments(
        x=source - resets * m.x,
        y=-resets * m.y,
        vx=resets * (1 / 2 - 2 * m.vx) - 2 * source * m.x / sensor.n_atoms,
        vy=resets * (1 / 2 - 2 * m.vy),
        vz=resets * (1 / 2 - 2 * m.vz),
        cxy=-2 * resets * m.cxy - source * m.y / sensor.n_atoms,
    )
    return Moments(*(a + b for a, b in zip(drift, light, strict=True)))


def moment_kick(sensor: SpinHalf, m: Moments) -> Moments:
    """The backaction of the photocurrent's noise dW."""
    root = jnp.sqrt(information_rate(sensor))
    zero = jnp.zeros_like(m.x)
    return Moments(x=root * m.cxy, y=root * m.vy, vx=zero, vy=zero, vz=zero, cxy=zero)
