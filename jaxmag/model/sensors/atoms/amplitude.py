"""A filter's doubt about the atom number, where a pump keeps the signal alive.

A spin that only decays carries its amplitude in its own state. A pumped one is drawn to an
amplitude that is proportional to N, and if it turns, an error in that would pass for phase for
ever.
"""

from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.model.axes import Turn
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.models import Interval, Prior, Probe, Quadratures, SpinModel, Squeezing


class ScaledModel(SpinModel[Sensor]):
    """Another model, after one more state: the true N over the believed one."""

    first_mean: ClassVar[int] = 1

    inner: SpinModel

    @property
    def has_backaction(self) -> bool:
        return self.inner.has_backaction

    def _rescale(self, sensor: Sensor, spin: Vector, factor: Scalar) -> Vector:
        means = len(sensor.pumped()[0])
        return (*(factor * x for x in spin[:means]), *spin[means:])

    def _unscaled(self, sensor: Sensor, spin: Vector) -> Vector:
        """The inner model's state, as it would be with the believed N."""
        return self._rescale(sensor, spin[1:], 1 / spin[0])

    def count_states(self, sensor: Sensor) -> tuple[int, int]:
        size, tracked = self.inner.count_states(sensor)
        return size + 1, tracked + 1

    def start(self, sensor: Sensor, spread: tuple[Scalar, Scalar], phase: Scalar | None) -> Prior:
        inner = self.inner.start(sensor, (spread[1], spread[1]), phase)
        variance = (sensor.n_atoms_std / sensor.n_atoms) ** 2
        mean = (jnp.ones_like(variance), *inner.mean)
        doubts = [(size, (0.0, *direction)) for size, direction in inner.doubts]
        own_doubt = (variance, mean[: 1 + len(inner.covariance)])
        return Prior(mean, _behind_the_ratio(inner.covariance), [*doubts, own_doubt])

    def precess(self, sensor: Sensor, spin: Vector, turn: Turn, interval: Interval) -> Vector:
        moved = self.inner.precess(sensor, self._unscaled(sensor, spin), turn, interval)
        return (spin[0], *self._rescale(sensor, moved, spin[0]))

    def process_noise(
        self, sensor: Sensor, spin: Vector, turn: Turn, interval: Interval
    ) -> tuple[Matrix, Matrix]:
        unscaled = self._unscaled(sensor, spin)
        noises = self.inner.process_noise(sensor, unscaled, turn, interval)
        before, after = (_behind_the_ratio(algebra.scale(noise, spin[0])) for noise in noises)
        return before, after

    def read(self, sensor: Sensor, spin: Vector, t: Scalar, channel: str) -> Scalar:
        return self.inner.read(sensor, spin[1:], t, channel)

    def model_reading(
        self, sensor: Sensor, spin: Vector, probe: Probe, channel: str
    ) -> tuple[Scalar, Scalar]:
        return self.inner.model_reading(sensor, spin[1:], probe, channel)

    def condition(self, sensor: Sensor, spin: Vector, probe: Probe, innovation: Scalar) -> Vector:
        return (spin[0], *self.inner.condition(sensor, spin[1:], probe, innovation))

    def generator(self, sensor: Sensor, spin: Vector, t: Scalar, axis: str) -> Vector:
        return (0.0, *self.inner.generator(sensor, spin[1:], t, axis))

    def quadratures(self, sensor: Sensor, spin: Vector, t: Scalar) -> Quadratures:
        return self.inner.quadratures(sensor, spin[1:], t)

    def atoms_state(self, sensor: Sensor, spin: Vector) -> Vector:
        return self._unscaled(sensor, spin)

    def squeezing_of(self, sensor: Sensor, spin: Vector, *, turning: bool) -> Squeezing:
        return self.inner.squeezing_of(sensor, self._unscaled(sensor, spin), turning=turning)


def _behind_the_ratio(covariance: Matrix) -> Matrix:
    """With a first row and column of zeros. No covariance stays none."""
    if not covariance:
        return covariance
    zeros = (0.0,) * (1 + len(covariance))
    return (zeros, *((0.0, *row) for row in covariance))
