"""The paper's equations for the six moments, as printed: d(moments) = drift dt + kick dW."""

import jax.numpy as jnp

from ..base.algebra import Scalar
from .moments import Moments
from .spin_half import SpinHalf


def moment_drift(sensor: SpinHalf, m: Moments, rate: Scalar) -> Moments:
    """The drift at the precession rate ω + u."""
    local, collective, strength = sensor.kappa_loc, sensor.kappa_coll, sensor.measurement_strength
    information = sensor._information_rate
    return Moments(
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


def moment_kick(sensor: SpinHalf, m: Moments) -> Moments:
    """The backaction of the photocurrent's noise dW."""
    root, zero = jnp.sqrt(sensor._information_rate), jnp.zeros_like(m.x)
    return Moments(root * m.cxy, root * m.vy, zero, zero, zero, zero)
