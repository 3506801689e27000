"""The lock-in amplifier with a phase-locked loop.

The photocurrent, less the reference signal, is multiplied by the reference's quadrature. That gives
the phase error e, and a PI regulator turns the reference at ω̃ + 2ζω_n·e with dω̃/dt = ω_n²·e.
The reference is the believed atoms' noise-free signal, so it has their harmonic and their envelope.
"""

from typing import ClassVar

from jaxmag.core.rules import POSITIVE
from jaxmag.core.settings import declare
from jaxmag.model.fields.hooks import components_of
from jaxmag.model.parts.hooks import answers, closed_form
from jaxmag.model.sensors.base import Sensor, probes_of
from jaxmag.model.sensors.hooks import follows_bias
from jaxmag.model.sensors.vector import has_three_axes

from .base import Estimator
from .demodulator import Demodulator
from .filter import Filter, Setup
from .phase_lock import PhaseLockedLoop

_ACQUISITION = 4  # time constants of the loop, in which it may still be finding the phase
_RATE_MARGIN = 2.5  # its updates are of lower order than the step, which must be that much shorter


class LockIn(Estimator):
    """Demodulation and a PI phase-locked loop. Its estimate is the integrator's state."""

    kind: ClassVar[str] = "lock_in"

    bandwidth: float = declare(1e4, POSITIVE, "ω_n, natural frequency of the loop", "rad/s")
    damping: float = declare(0.7, POSITIVE, "ζ, damping ratio of the loop")

    @answers
    def running_filter(self, setup: Setup) -> Filter:
        kind = Demodulator if has_three_axes(setup.sensor) else PhaseLockedLoop
        return kind(
            **setup.shared,
            model=setup.choose_model(setup.sensor),
            bandwidth=self.bandwidth,
            proportional=2 * self.damping * self.bandwidth,
            phase=setup.phase,
        )

    @closed_form
    def rate(self) -> float:
        proportional = 2 * self.damping * self.bandwidth
        return _RATE_MARGIN * max(float(self.bandwidth), float(proportional))

    @answers
    def time_to_lock(self) -> float:
        return _ACQUISITION / (self.damping * self.bandwidth)

    @answers
    def check_sensor(self, sensor: Sensor) -> None:
        if not follows_bias(sensor):
            raise ValueError(
                'filter.kind = "lock_in" follows the phase of a precession, which a '
                "radio-frequency magnetometer does not have. It needs "
                'sensor.bias_axis = "beam".'
            )
        probes = probes_of(sensor)
        if len(probes) == 1 and probes[0] in components_of(self.field):
            raise ValueError(
                "A lock-in reads a component by how it turns the spin towards a probe, but "
                f'{probes[0]} lies along the only one. Set filter.field.{probes[0]}.kind = "none", '
                "or use the Kalman filter."
            )
