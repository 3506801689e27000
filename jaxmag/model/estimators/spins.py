"""Each cell's spin within a Kalman filter's state, and what each probe reads of it."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag.core.numerics import algebra, derivatives
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import Turn
from jaxmag.model.cell import Cell
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.models import Probe, SpinModel

SpinMove: TypeAlias = Callable[[Vector, Turn], Vector]


class Spin(eqx.Module):
    """It has `size` entries of the mean, from `start` on. `spread` is its doubt after pumping.

    The first `n_tracked` of them carry covariance, in Σ's rows from `first_row` on.
    """

    model: SpinModel
    spread: tuple[Scalar, Scalar]
    start: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    first_row: int = eqx.field(static=True)
    n_tracked: int = eqx.field(static=True)

    def of(self, mean: Vector) -> Vector:
        return mean[self.start : self.start + self.size]

    def rows_of(self, column: Vector) -> Vector:
        return column[self.first_row : self.first_row + self.n_tracked]

    def linearised(self, move: SpinMove, spin: Vector, turn: Turn) -> SpinMove:
        """A linear move with the same Jacobian at this spin and turn, if that is small.

        The field and its noises reach the spin through the turn alone, so the derivatives in its
        angles serve them all.
        """
        size = self.n_tracked
        if size > algebra.MOST_WRITTEN_OUT:
            return move
        angles, structure = jax.tree.flatten(turn)

        def move_tracked(point: Vector) -> Vector:
            whole_spin = (*point[:size], *spin[size:])
            return move(whole_spin, jax.tree.unflatten(structure, point[size:]))[:size]

        typed = (jnp.asarray(x, jnp.result_type(spin[0])) for x in (*spin[:size], *angles))
        slopes = fusion_barrier(derivatives.jacobian(move_tracked, tuple(typed)))

        def linear_move(start: Vector, turn: Turn) -> Vector:
            point = (*start[:size], *jax.tree.leaves(turn))
            return (*algebra.matvec(slopes, point), *start[size:])

        return linear_move


def place_spins(
    sensors: Sequence[Sensor], models: Sequence[SpinModel], spreads: Sequence[tuple[Scalar, Scalar]]
) -> tuple[Spin, ...]:
    """One after another, at the start of the state."""
    spins = []
    start = first_row = 0
    for sensor, model, spread in zip(sensors, models, spreads, strict=True):
        size, n_tracked = model.count_states(sensor)
        spins.append(Spin(model, spread, start, size, first_row, n_tracked))
        start += size
        first_row += n_tracked
    return tuple(spins)


class Channel:
    """One probe's measurement, whose noise is taken at the filter's `mean` before it.

    A reading is slope·signal plus noise of the `variance`.
    """

    def __init__(self, cell: Cell, spin: Spin, axis: str, probe: Probe, mean: Vector) -> None:
        self.sensor = cell.sensor
        self.detector = cell.detector
        self.spin = spin
        self.axis = axis
        self.probe = probe
        self.slope, self.variance = spin.model.model_reading(
            self.sensor, spin.of(mean), probe, axis
        )

    def _reading_of(self, own: Vector) -> Scalar:
        return self.slope * self.spin.model.read(self.sensor, own, self.probe.t, self.axis)

    def expected(self, mean: Vector) -> Scalar:
        return self._reading_of(self.spin.of(mean))

    def slopes(self, mean: Vector) -> Vector:
        """H, over the spin's tracked states."""
        own = self.spin.of(mean)
        size = self.spin.n_tracked
        return derivatives.gradient(lambda x: self._reading_of((*x, *own[size:])), own[:size])

    def conditioned(self, mean: Vector, innovation: Scalar) -> Vector:
        """The mean after the backaction of a reading that exceeds the expected one by so much."""
        spin = self.spin
        own = spin.model.condition(self.sensor, spin.of(mean), self.probe, innovation)
        return (*mean[: spin.start], *own, *mean[spin.start + spin.size :])

    @property
    def noise_variances(self) -> Vector:
        """The reading's, then the detector's white one, then one for each of its states."""
        if self.detector is None:
            return (self.variance,)
        return (self.variance, *self.detector.all_variances(self.probe.share, self.probe.exposure))

    def detected(self, mean: Vector, electronics: Vector, noise: Vector) -> tuple[Vector, Scalar]:
        """The detector's next state, and the integral of its output."""
        share = self.probe.share
        integral = jnp.sqrt(self.probe.exposure) * (self.expected(mean) + noise[0])
        if self.detector is None:
            return electronics, integral
        electronics, output = self.detector.respond(electronics, share, integral, noise[2:])
        return electronics, algebra.total((output * share, noise[1]))
