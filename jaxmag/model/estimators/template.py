"""The Kalman filter for a fitted decay: a known waveform, up to its amplitude and its phase.

The samples come whitened, each with the phasor that the fit expects of it. So the envelope and the
noise may be anything, and the filter needs only the two states that the field can move.
"""

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Matrix, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.fields.base import start_field
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.models import Interval, Probe, Quadratures, SpinModel

from .ekf import Estimate, KalmanFilter, add_noise
from .filter import Innovation, Setup

# The doubt about the relative amplitude and the phase (rad): if the phase is given, and if not.
_KNOWN, _UNKNOWN = (0.3, 0.5), (1.0, 1.5)
_SECOND_ORDER = 8.0  # the dropped terms are the same in many samples, so they count several times


class TemplateModel(SpinModel[Sensor]):
    """The state is the amplitude and the phase, then the coming sample's phasor and its middle."""

    larmor: Scalar
    period: Scalar
    droop: Scalar  # what the measurements' mean over a sample leaves of the carrier

    def count_states(self, sensor: Sensor) -> tuple[int, int]:
        return 5, 2

    def start(
        self, sensor: Sensor, spread: tuple[Scalar, Scalar], phase: Scalar | None
    ) -> tuple[Vector, Matrix]:
        zero = jnp.zeros_like(sensor.n_atoms)
        return (zero + 1, *(zero,) * 4), algebra.diagonal([x * x for x in spread])

    def precess(self, sensor: Sensor, spin: Vector, angle: Scalar, interval: Interval) -> Vector:
        return (spin[0], spin[1] + (angle - self.larmor * interval.span), *spin[2:])

    def quadratures(self, sensor: Sensor, spin: Vector, t: Scalar) -> Quadratures:
        amplitude, phase, real, imaginary, middle = spin
        theta = phase + self.larmor * (t - middle)
        cos, sin = fusion_barrier((amplitude * jnp.cos(theta), amplitude * jnp.sin(theta)))
        return Quadratures(real * cos - imaginary * sin, real * sin + imaginary * cos)

    def read(self, sensor: Sensor, spin: Vector, t: Scalar) -> Scalar:
        return self.quadratures(sensor, spin, t).y

    def model_reading(self, sensor: Sensor, spin: Vector, probe: Probe) -> tuple[Scalar, Scalar]:
        return jnp.sqrt(probe.exposure) / (self.period * self.droop), 1 / self.period

    def turn(self, sensor: Sensor, spin: Vector, t: Scalar) -> Vector:
        return 0.0, 1.0


class TemplateFilter(KalmanFilter):
    def aim(self, state: Estimate, phasor: Vector, middle: Scalar) -> Estimate:
        return state._replace(mean=(*state.mean[:2], *phasor, middle, *state.mean[5:]))

    def pump(self, state: Estimate) -> Estimate:
        """Each shot has a frequency of its own, so the field starts again too."""
        spin, spread = self.model.start(self.sensor, self.spin_spread, None)
        field, std = start_field(self.field, jnp.result_type(spin[0]))
        fresh = self._propagate(state, lambda mean, _: (*spin, *field, mean[-1]))
        return add_noise(
            fresh, algebra.diagonal((spread[0][0], spread[1][1], *(x * x for x in std)))
        )

    def read_sample(
        self, state: Estimate, t: Scalar, period: Scalar, integral: Scalar, present: Flag
    ) -> tuple[Estimate, Innovation]:
        """Until the phase is known, the terms beyond the first order count as noise."""
        (amplitude, _, real, imaginary, *_), sigma = state.mean, algebra.unpack(state.covariance)
        dropped = sigma[1][1] * (amplitude * amplitude * sigma[1][1] / 2 + sigma[0][0])
        noise = _SECOND_ORDER * (real * real + imaginary * imaginary) * dropped / 2
        last = len(sigma) - 1
        widened = algebra.pack(
            len(sigma), lambda i, j: sigma[i][j] + noise if i == last else sigma[i][j]
        )
        return super().read_sample(state._replace(covariance=widened), t, period, integral, present)


def build_template_filter(
    setup: Setup, period: float, steps: int, *, phase_known: bool
) -> TemplateFilter:
    half = setup.field.larmor * period / (2 * steps)
    places = 2 * np.arange(steps) + 1 - steps
    droop = np.cos(half / 3**0.5) * np.mean(np.cos(half * places))
    return TemplateFilter(
        sensor=setup.sensor,
        field=setup.field,
        detector=None,
        turning=True,
        smooth=setup.smooth,
        model=TemplateModel(setup.field.larmor, period, float(droop)),
        spin_spread=_KNOWN if phase_known else _UNKNOWN,
        phase=None,
        sampled=True,
        second_order=False,
    )
