"""The co-moving Gaussian model: six moments of the collective spin.

The paper's equations split into two parts, each solved here in closed form: precession with
dephasing about z, and probing along y. The truth and the filter both use these maps.
`continuous.py` has the same equations as rates of change.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..base.speed import Scalar, cos_sin, lost_fraction
from .sensor import Sensor, information_rate, responsivity, spin_length

# Two measurements at a step's Gauss points miss the spin's diffusion between them. Raising
# their precision by this factor times dt²·4ηMN·diffusion makes the Riccati flow fourth order
# (the corrector of the SABA₂ splitting).
_CORRECTOR = (2 - 3**0.5) / 12


class Moments(NamedTuple):
    """⟨X⟩, ⟨Y⟩, V_X, V_Y, V_Z and C_XY of X = J_x/√N and its kin, given the photocurrent."""

    x: Scalar
    y: Scalar
    vx: Scalar
    vy: Scalar
    vz: Scalar
    cxy: Scalar


class Probe(NamedTuple):
    """One measurement, which stands for `exposure` seconds of a step of length `dt`.

    Its reading is ∫y dt/√exposure, so that an exposure of zero is a harmless blank.
    """

    exposure: Scalar
    dt: Scalar


def coherent_state(sensor: Sensor) -> Moments:
    x = jnp.asarray(spin_length(sensor))
    zero = jnp.zeros_like(x)
    return Moments(x, zero, zero, zero + 0.25, zero + 0.25, zero)


def rotate(m: Moments, angle: Scalar) -> Moments:
    """Turn the spin about z by angle = ∫(ω + u) dt."""
    cos, sin = cos_sin(angle)
    cc, ss, cs = cos * cos, sin * sin, cos * sin
    return Moments(
        x=cos * m.x - sin * m.y,
        y=sin * m.x + cos * m.y,
        vx=cc * m.vx + ss * m.vy - 2 * cs * m.cxy,
        vy=ss * m.vx + cc * m.vy + 2 * cs * m.cxy,
        vz=m.vz,
        cxy=cs * (m.vx - m.vy) + (cc - ss) * m.cxy,
    )


def _smear(a: Scalar, b: Scalar, va: Scalar, vb: Scalar, lost: Scalar) -> tuple[Scalar, Scalar]:
    """The variances in a plane after a random turn in it, of variance −ln(1 − lost)."""
    mixed, bent = lost * (1 - lost / 2), lost * lost / 2
    return (
        va + mixed * (vb + b * b - va) + bent * a * a,
        vb + mixed * (va + a * a - vb) + bent * b * b,
    )


def dephase(sensor: Sensor, m: Moments, span: Scalar) -> Moments:
    """Collective and local dephasing about z for `span` seconds."""
    lost = lost_fraction(sensor.kappa_coll * span)
    vx, vy = _smear(m.x, m.y, m.vx, m.vy, lost)
    cxy = (1 - lost) * ((1 - lost) * m.cxy - lost * m.x * m.y)
    relaxed = lost_fraction(2 * sensor.kappa_loc * span)
    shrunk = lost_fraction((sensor.kappa_loc + sensor.kappa_coll / 2) * span)
    return Moments(
        x=m.x - shrunk * m.x,
        y=m.y - shrunk * m.y,
        vx=vx + relaxed * (0.25 - vx),
        vy=vy + relaxed * (0.25 - vy),
        vz=m.vz,
        cxy=cxy - relaxed * cxy,
    )


def precess(sensor: Sensor, m: Moments, angle: Scalar, span: Scalar) -> Moments:
    return dephase(sensor, rotate(m, angle), span)


def _probe_dephasing(sensor: Sensor, m: Moments, exposure: Scalar) -> Moments:
    """The term M·D[J_y]: the probe turns the spin about y at random."""
    shrunk = lost_fraction(sensor.measurement_strength * exposure / 2)
    vx, vz = _smear(m.x, 0.0, m.vx, m.vz, shrunk * (2 - shrunk))
    return m._replace(x=m.x - shrunk * m.x, vx=vx, vz=vz, cxy=m.cxy - shrunk * m.cxy)


def reading_model(sensor: Sensor, m: Moments, probe: Probe) -> tuple[Scalar, Scalar]:
    """(slope, variance): a reading is slope·⟨Y⟩ plus shot and projection noise."""
    slope = responsivity(sensor) * jnp.sqrt(probe.exposure)
    diffusion = sensor.kappa_coll * (m.vx + m.x * m.x) + sensor.kappa_loc / 2
    correction = _CORRECTOR * probe.dt * probe.dt * information_rate(sensor) * diffusion
    return slope, sensor.efficiency / (1 + correction) + slope * slope * m.vy


def condition(sensor: Sensor, m: Moments, probe: Probe, surprise: Scalar) -> Moments:
    """The backaction of a reading that exceeds slope·⟨Y⟩ by `surprise`."""
    slope, variance = reading_model(sensor, m, probe)
    m = _probe_dephasing(sensor, m, probe.exposure / 2)
    gain = slope / variance
    kept = 1 - gain * slope * m.vy
    m = Moments(
        x=m.x + gain * m.cxy * surprise,
        y=m.y + gain * m.vy * surprise,
        vx=m.vx - gain * slope * m.cxy * m.cxy,
        vy=kept * m.vy,
        vz=m.vz,
        cxy=kept * m.cxy,
    )
    return _probe_dephasing(sensor, m, probe.exposure / 2)


def squeezing(n_atoms: Scalar, m: Moments, *, co_rotating: bool) -> Scalar:
    """ξ² = N·V_Y/⟨X⟩², which is 1 for the coherent state.

    For a spin that precesses, X and Y are taken along and across the mean spin.
    """
    if not co_rotating:
        return n_atoms * m.vy / (m.x * m.x)
    square = m.x * m.x + m.y * m.y
    across = (m.x * m.x * m.vy + m.y * m.y * m.vx - 2 * m.x * m.y * m.cxy) / square
    return n_atoms * across / square


class GaussianAtoms(eqx.Module):
    """The true atoms in the Gaussian model. `ExactAtoms` has the same methods."""

    def pump(self, sensor: Sensor) -> Moments:
        return coherent_state(sensor)

    def precess(self, sensor: Sensor, state: Moments, angle: Scalar, span: Scalar) -> Moments:
        return precess(sensor, state, angle, span)

    def measure(
        self, sensor: Sensor, state: Moments, probe: Probe, normal: Scalar
    ) -> tuple[Moments, Scalar]:
        """The state after a measurement, and its reading, from a standard normal number."""
        slope, variance = reading_model(sensor, state, probe)
        surprise = jnp.sqrt(variance) * normal
        return condition(sensor, state, probe, surprise), slope * state.y + surprise

    def moments(self, state: Moments) -> Moments:
        return state
