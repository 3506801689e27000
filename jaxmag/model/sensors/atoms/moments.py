"""The co-moving Gaussian model: six moments of the collective spin.

The paper's equations split into two parts, each solved here in closed form: precession with
dephasing about z, and probing along y. The truth and the filter both use these maps.
`continuous.py` has the same equations as rates of change.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import cos_sin, lost_fraction
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import Turn, angle_about_z
from jaxmag.model.sensors.base import information_rate, reset_rate
from jaxmag.model.sensors.light import split_dose
from jaxmag.model.sensors.models import (
    CORRECTOR,
    Atoms,
    Draw,
    Interval,
    Prior,
    Probe,
    Quadratures,
    SpinModel,
    Squeezing,
)
from jaxmag.model.sensors.spin_half import SpinHalf


class Moments(NamedTuple):
    """⟨X⟩, ⟨Y⟩, V_X, V_Y, V_Z and C_XY of X = J_x/√N and its kin, given the photocurrent."""

    x: Scalar
    y: Scalar
    vx: Scalar
    vy: Scalar
    vz: Scalar
    cxy: Scalar


def coherent_state(sensor: SpinHalf) -> Moments:
    """The pumped state, which is the coherent one at full polarisation."""
    x = jnp.asarray(sensor.pump_polarisation * sensor.spin_length)
    zero = jnp.zeros_like(x)
    return Moments(
        x=x,
        y=zero,
        vx=zero + (1 - sensor.pump_polarisation**2) / 4,
        vy=zero + 0.25,
        vz=zero + 0.25,
        cxy=zero,
    )


def rotate(m: Moments, angle: Scalar) -> Moments:
    """Turn the spin about z by angle = ∫(ω + u) dt."""
    cos, sin = cos_sin(angle)
    cc = cos * cos
    ss = sin * sin
    cs = cos * sin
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
    mixed = lost * (1 - lost / 2)  # the mean of the angle's sin²
    bent = lost * lost / 2  # the variance of its cosine
    return (
        va + mixed * (vb + b * b - va) + bent * a * a,
        vb + mixed * (va + a * a - vb) + bent * b * b,
    )


def dephase(sensor: SpinHalf, m: Moments, span: Scalar) -> Moments:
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


def precess(sensor: SpinHalf, m: Moments, angle: Scalar, span: Scalar) -> Moments:
    return dephase(sensor, rotate(m, angle), span)


def reset(sensor: SpinHalf, m: Moments, kept: Scalar, fresh: Scalar) -> Moments:
    """Of the atoms, the share `fresh` is pumped, `kept` stays as it is, and the rest is mixed."""
    x = kept * m.x + fresh * sensor.pump_polarisation * sensor.spin_length
    y = kept * m.y
    square = kept * kept
    per_atom = 1 / sensor.n_atoms
    # The variances less those of independent atoms fade as correlations between two atoms do.
    return Moments(
        x=x,
        y=y,
        vx=0.25 + square * (m.vx - 0.25) - per_atom * (x * x - square * m.x * m.x),
        vy=0.25 + square * (m.vy - 0.25),
        vz=0.25 + square * (m.vz - 0.25),
        cxy=square * m.cxy - per_atom * y * (x - kept * m.x),
    )


def evolve(sensor: SpinHalf, m: Moments, angle: Scalar, interval: Interval) -> Moments:
    """Precession, with the light's resets at the centre of the pump's pulse."""
    _, span, _, dose = interval
    if dose is None:
        return precess(sensor, m, angle, span)
    kept, fresh = split_dose(dose, span)
    rate = fusion_barrier(angle * (1 / span))
    m = fusion_barrier(precess(sensor, m, rate * (span - dose.lag), span - dose.lag))
    # Atoms that are pumped at different moments fan out.
    m = fusion_barrier(reset(sensor, m, kept, fresh * (1 - rate * rate * dose.variance / 2)))
    return precess(sensor, m, rate * dose.lag, dose.lag)


def _probe_dephasing(sensor: SpinHalf, m: Moments, exposure: Scalar) -> Moments:
    """The term M·D[J_y]: the probe turns the spin about y at random."""
    shrunk = lost_fraction(sensor.measurement_strength * exposure / 2)
    vx, vz = _smear(m.x, 0.0, m.vx, m.vz, shrunk * (2 - shrunk))
    return m._replace(x=m.x - shrunk * m.x, vx=vx, vz=vz, cxy=m.cxy - shrunk * m.cxy)


def reading_model(sensor: SpinHalf, m: Moments, probe: Probe) -> tuple[Scalar, Scalar]:
    """(slope, variance): a reading is slope·⟨Y⟩ plus shot and projection noise."""
    slope = sensor.responsivity * jnp.sqrt(probe.exposure)
    diffusion = sensor.kappa_coll * (m.vx + m.x * m.x) + (sensor.kappa_loc + reset_rate(sensor)) / 2
    correction = CORRECTOR * probe.dt * probe.dt * information_rate(sensor) * diffusion
    return slope, sensor.efficiency / (1 + correction) + slope * slope * m.vy


def condition(sensor: SpinHalf, m: Moments, probe: Probe, innovation: Scalar) -> Moments:
    """The backaction of a reading that exceeds slope·⟨Y⟩ by `innovation`."""
    slope, variance = reading_model(sensor, m, probe)
    m = _probe_dephasing(sensor, m, probe.exposure / 2)
    gain = slope / variance
    kept = 1 - gain * slope * m.vy
    m = Moments(
        x=m.x + gain * m.cxy * innovation,
        y=m.y + gain * m.vy * innovation,
        vx=m.vx - gain * slope * m.cxy * m.cxy,
        vy=kept * m.vy,
        vz=m.vz,
        cxy=kept * m.cxy,
    )
    return _probe_dephasing(sensor, m, probe.exposure / 2)


def squeezing_of(n_atoms: Scalar, m: Moments, *, turning: bool) -> Squeezing:
    """V_Y, and ξ² = N·V_Y/⟨X⟩², which is 1 for the coherent state.

    For a spin that turns, ξ² takes X and Y along and across the mean spin.
    """
    if not turning:
        return Squeezing(m.vy, n_atoms * m.vy / (m.x * m.x))
    square = m.x * m.x + m.y * m.y
    across = (m.x * m.x * m.vy + m.y * m.y * m.vx - 2 * m.x * m.y * m.cxy) / square
    return Squeezing(m.vy, n_atoms * across / square)


class GaussianAtoms(Atoms[SpinHalf]):
    def pump(self, sensor: SpinHalf, draw: Draw) -> Moments:
        return coherent_state(sensor)

    def precess(
        self, sensor: SpinHalf, state: Moments, turn: Turn, interval: Interval, draw: Draw
    ) -> Moments:
        return evolve(sensor, state, angle_about_z(turn), interval)

    def measure(
        self, sensor: SpinHalf, state: Moments, probe: Probe, normal: Scalar, channel: str
    ) -> tuple[Moments, Scalar]:
        slope, variance = reading_model(sensor, state, probe)
        innovation = jnp.sqrt(variance) * normal
        conditioned = condition(sensor, state, probe, innovation)
        return conditioned, slope * state.y + innovation

    def quadratures(self, sensor: SpinHalf, state: Moments, t: Scalar) -> Quadratures:
        return Quadratures(state.x, state.y)

    def means(self, state: Moments) -> Vector:
        return state.x, state.y

    def squeezing_of(self, sensor: SpinHalf, state: Moments, *, turning: bool) -> Squeezing:
        return squeezing_of(sensor.n_atoms, state, turning=turning)


class MomentModel(SpinModel[SpinHalf]):
    """The paper's filter follows the six moments. The two means carry covariance, or all six do."""

    all_moments: bool = eqx.field(static=True)

    @property
    def has_backaction(self) -> bool:
        return True

    def count_states(self, sensor: SpinHalf) -> tuple[int, int]:
        size = len(Moments._fields)
        tracked = size if self.all_moments else 2
        return size, tracked

    def start(self, sensor: SpinHalf, spread: tuple[Scalar, Scalar], phase: Scalar | None) -> Prior:
        spin = coherent_state(sensor)
        # The doubt about the means turns as their variances do.
        doubt = spin._replace(vx=(spread[0] * spin.x) ** 2, vy=(spread[1] * spin.x) ** 2)
        if phase is not None:
            quarter = phase / 4  # `rotate` is exact only for small turns
            for _ in range(4):
                spin = rotate(spin, quarter)
                doubt = rotate(doubt, quarter)
        return Prior(spin, ((doubt.vx, doubt.cxy), (doubt.cxy, doubt.vy)))

    def precess(self, sensor: SpinHalf, spin: Vector, turn: Turn, interval: Interval) -> Vector:
        return evolve(sensor, Moments(*spin), angle_about_z(turn), interval)

    def read(self, sensor: SpinHalf, spin: Vector, t: Scalar, channel: str) -> Scalar:
        return spin[1]

    def model_reading(
        self, sensor: SpinHalf, spin: Vector, probe: Probe, channel: str
    ) -> tuple[Scalar, Scalar]:
        return reading_model(sensor, Moments(*spin), probe)

    def condition(self, sensor: SpinHalf, spin: Vector, probe: Probe, innovation: Scalar) -> Vector:
        return condition(sensor, Moments(*spin), probe, innovation)

    def generator(self, sensor: SpinHalf, spin: Vector, t: Scalar, axis: str) -> Vector:
        return -spin[1], spin[0]

    def quadratures(self, sensor: SpinHalf, spin: Vector, t: Scalar) -> Quadratures:
        return Quadratures(*spin[:2])

    def squeezing_of(self, sensor: SpinHalf, spin: Vector, *, turning: bool) -> Squeezing:
        return squeezing_of(sensor.n_atoms, Moments(*spin), turning=turning)
