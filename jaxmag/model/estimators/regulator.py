"""What the lock-in's two forms share: a reference oscillator, and a PI regulator that turns it."""

from typing import ClassVar

from jaxtyping import PyTree

from jaxmag.core.numerics import algebra, derivatives
from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.numerics.exponential import Complex, phi_functions
from jaxmag.model.sensors.base import information_rate
from jaxmag.model.sensors.models import SpinModel

from .filter import Filter

WEAKEST = 0.1  # the gain control makes up for a signal down to this share of the believed one
WIDEST_MISS = 0.5  # the sine of the phase error, at which the loop counts as out of lock
_BEYOND_CHANCE = 7  # standard deviations, so that noise alone does not pass for a loss of lock


class Regulator(Filter):
    """Like the instrument, it is calibrated for the detector, but knows nothing of delays."""

    detects_lock: ClassVar[bool] = True
    knows_delays: ClassVar[bool] = False

    model: SpinModel
    bandwidth: Scalar
    proportional: Scalar  # the gain 2ζω_n
    phase: Scalar | None

    def omega_variance(self, state: PyTree) -> None:
        return None

    def _fresh_reference(self, zero: Scalar) -> Vector:
        return tuple(zero + x for x in self.model.start(self.sensor, (0.0, 0.0), self.phase).mean)

    def _quadrature(self, spin: Vector, t: Scalar, channel: str, axis: str) -> Scalar:
        """The reference signal's change per radian of precession."""
        turn = self.model.generator(self.sensor, spin, t, axis)
        size = len(turn)
        slopes = derivatives.gradient(
            lambda x: self.model.read(self.sensor, (*x, *spin[size:]), t, channel), spin[:size]
        )
        return algebra.dot(slopes, turn)

    def _weight(self, power: Scalar, span: Scalar) -> Scalar:
        """One over a mixer's power. Once that is below the shot noise, the loop slows and holds."""
        return 1 / (power + self.proportional * span / information_rate(self.sensor))

    def _mean_decay(self, acting_time: Scalar) -> Scalar:
        """That of the error under the regulator's own flow, so that no gain overshoots."""
        return phi_functions(Complex(-self.proportional * acting_time))[0].re

    def _follows(self, residual: Scalar, signal_square: Scalar, period: Scalar) -> Flag:
        """Whether a sample's residual is small beside the signal, or else is mere noise."""
        noise = period / information_rate(self.sensor)
        if self.detector and self.detector.white is not None:
            noise += period * self.detector.white / self.sensor.responsivity**2
        return residual**2 < WIDEST_MISS**2 * signal_square + _BEYOND_CHANCE**2 * noise


def is_steady(amplitude: Scalar) -> Flag:
    """A signal that beats against the reference has no steady part in phase with it."""
    return (amplitude > WEAKEST) & (amplitude < 1 / WEAKEST)
