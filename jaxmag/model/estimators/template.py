"""The Kalman filter for a fitted decay: a known waveform, up to its amplitude and its phase.

The samples come whitened, each with the phasor that the fit expects of it. So the envelope and the
noise may be anything, and the filter needs only the two states that the field can move.
"""

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics import algebra, covariance
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import Turn, angle_about_z
from jaxmag.model.cell import Cell
from jaxmag.model.fields.base import start_field
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.models import Interval, Prior, Probe, Quadratures, SpinModel

from .ekf import KalmanFilter
from .estimate import Estimate, add_noise
from .filter import Flags, Innovation, Setup
from .spins import place_spins

# The prior's standard deviations of the relative amplitude and of the phase (rad).
_SPREAD_WITH_PHASE = (0.3, 0.5)
_SPREAD_WITHOUT_PHASE = (1.0, 1.5)

_N_STATES = 5
_N_TRACKED = 2  # the amplitude and the phase
_SECOND_ORDER = 8.0  # the dropped terms are the same in many samples, so they count several times


class TemplateModel(SpinModel[Sensor]):
    """The state is the amplitude and the phase, then the coming sample's phasor and its middle."""

    larmor: Scalar
    period: Scalar
    droop: Scalar  # what the measurements' mean over a sample leaves of the carrier

    def count_states(self, sensor: Sensor) -> tuple[int, int]:
        return _N_STATES, _N_TRACKED

    def start(self, sensor: Sensor, spread: tuple[Scalar, Scalar], phase: Scalar | None) -> Prior:
        zero = jnp.zeros_like(sensor.n_atoms)
        amplitude = zero + 1
        return Prior((amplitude, zero, zero, zero, zero), algebra.diagonal([x * x for x in spread]))

    def precess(self, sensor: Sensor, spin: Vector, turn: Turn, interval: Interval) -> Vector:
        amplitude, phase, *sample = spin
        return (amplitude, phase + (angle_about_z(turn) - self.larmor * interval.span), *sample)

    def quadratures(self, sensor: Sensor, spin: Vector, t: Scalar) -> Quadratures:
        amplitude, phase, real, imaginary, middle = spin
        theta = phase + self.larmor * (t - middle)
        cos, sin = fusion_barrier((amplitude * jnp.cos(theta), amplitude * jnp.sin(theta)))
        return Quadratures(real * cos - imaginary * sin, real * sin + imaginary * cos)

    def read(self, sensor: Sensor, spin: Vector, t: Scalar, channel: str) -> Scalar:
        return self.quadratures(sensor, spin, t).y

    def model_reading(
        self, sensor: Sensor, spin: Vector, probe: Probe, channel: str
    ) -> tuple[Scalar, Scalar]:
        slope = jnp.sqrt(probe.exposure) / (self.period * self.droop)
        variance = 1 / self.period
        return slope, variance

    def generator(self, sensor: Sensor, spin: Vector, t: Scalar, axis: str) -> Vector:
        return 0.0, 1.0


class TemplateFilter(KalmanFilter):
    def aim(self, state: Estimate, phasor: Vector, middle: Scalar) -> Estimate:
        mean = (*state.mean[:_N_TRACKED], *phasor, middle, *state.mean[_N_STATES:])
        return state._replace(mean=mean)

    def pump(self, state: Estimate) -> Estimate:
        """Each shot has a frequency of its own, so the field starts again too."""
        spin, spin_covariance, _ = self._prior(0)
        field, field_stds = start_field(self.field, jnp.result_type(spin[0]))
        fresh = self._propagate(state, lambda mean, _: (*spin, *field, mean[-1]))
        variances = (spin_covariance[0][0], spin_covariance[1][1], *(x * x for x in field_stds))
        return add_noise(fresh, algebra.diagonal(variances))

    def read_sample(
        self, state: Estimate, t: Scalar, period: Scalar, integrals: Vector, present: Flags
    ) -> tuple[Estimate, tuple[Innovation, ...]]:
        """Until the phase is known, the terms beyond the first order count as noise."""
        amplitude, _, real, imaginary, *_ = state.mean
        amplitude_variance, phase_variance, *_ = covariance.diagonal(state.covariance)
        # The variance of A·δφ²/2 and of δA·δφ together.
        dropped = phase_variance * (amplitude * amplitude * phase_variance / 2 + amplitude_variance)
        noise = _SECOND_ORDER * (real * real + imaginary * imaginary) * dropped / 2
        on_the_integral = self._pad((noise,), first=len(self.tracked) - 1)
        widened = add_noise(state, algebra.diagonal(on_the_integral))
        return super().read_sample(widened, t, period, integrals, present)


def _droop(larmor: Scalar, period: float, steps: int) -> float:
    """The carrier's mean over a sample's measurements, relative to its value in the middle."""
    half_step_angle = larmor * period / (2 * steps)
    step_centres = 2 * np.arange(steps) + 1 - steps  # in half steps from the middle
    within_step = np.cos(half_step_angle / 3**0.5)  # it is read at its two Gauss points
    return float(within_step * np.mean(np.cos(half_step_angle * step_centres)))


def build_template_filter(
    setup: Setup, period: float, steps: int, *, phase_known: bool
) -> TemplateFilter:
    larmor = setup.field.larmor
    model = TemplateModel(larmor, period, _droop(larmor, period, steps))
    spread = _SPREAD_WITH_PHASE if phase_known else _SPREAD_WITHOUT_PHASE
    return TemplateFilter(
        **setup._replace(cells=(Cell(setup.sensor),)).shared,
        spins=place_spins([setup.sensor], [model], [spread]),
        phase=None,
        sampled=True,
        second_order=False,
    )
