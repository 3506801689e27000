"""Atoms that a field turns rigidly, and that relax along each component at a rate of its own."""

import abc

import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.rotations import rotation_matrix
from jaxmag.core.numerics.runge_kutta import lawson_step
from jaxmag.model.parts.hooks import closed_form
from jaxmag.model.sensors.hooks import polarised_state
from jaxmag.model.sensors.models import Dose, Interval
from jaxmag.model.sensors.vector import VectorSensor


class RigidSensor(VectorSensor):
    """The rotation is exact, since a Runge–Kutta step would shorten the spin in every turn."""

    @abc.abstractmethod
    def rotation_of(self, rotation: Matrix) -> Matrix:
        """How a rotation of space acts on the state."""

    @abc.abstractmethod
    def turning(self, state: Vector, omega: Vector) -> Vector:
        """The state's rate of change in this field alone."""

    @abc.abstractmethod
    def decay_rates(self) -> Vector: ...

    def drift(self, state: Vector, omega: Vector, t: Scalar) -> Vector:
        decay = tuple(map(algebra.times, self.decay_rates(), state))
        return algebra.vector_sum(self.turning(state, omega), algebra.negated(decay))

    def _half_turn(self, angle: Vector) -> Matrix:
        return self.rotation_of(rotation_matrix(algebra.multiple(angle, 1 / 2)))

    @closed_form
    def flow(self, state: Vector, angle: Vector, t: Scalar, span: Scalar) -> Vector:
        losses = algebra.multiple(self.decay_rates(), span)
        return _turn_and_relax(state, self._half_turn(angle), losses, (0.0,) * len(state))[1]

    @closed_form
    def transition(
        self, state: Vector, angle: Vector, interval: Interval
    ) -> tuple[Vector, Matrix] | None:
        if self.pump_duty is not None:  # pulses take the general way, through `flow`
            return None
        t, span, _, dose = interval
        dose = dose or Dose(0.0, 0.0, 0.0, 0.0)
        resets = algebra.total((dose.pump, dose.scattering))
        losses = tuple(
            algebra.total((algebra.times(rate, span), resets)) for rate in self.decay_rates()
        )
        source = algebra.multiple(polarised_state(self)[0], dose.pump)
        half_turn = self._half_turn(angle)
        middle, end = _turn_and_relax(state, half_turn, losses, source)

        def noise_at(point: Vector, weight: float) -> Matrix:
            own = algebra.scale(algebra.as_matrix(self.diffusion(point, t)), span)
            return algebra.scale(algebra.matrix_sum(own, self._reset_noise(point, dose)), weight)

        # Simpson's rule, with each point's noise carried on to the end.
        kept = algebra.diagonal([jnp.exp(-loss / 4) for loss in losses])
        half_flow = fusion_barrier(algebra.matmul(kept, algebra.matmul(half_turn, kept)))
        noise = _carried(noise_at(state, 1 / 6), half_flow, noise_at(middle, 4 / 6))
        return end, _carried(noise, half_flow, noise_at(end, 1 / 6))

    def _reset_noise(self, state: Vector, dose: Dose) -> Matrix:
        """The mean square of one atom's jump, times the chance of one."""
        own = algebra.as_matrix(self.uncorrelated(state))

        def jump_to(target: Vector) -> Matrix:
            step = algebra.vector_sum(target, algebra.negated(state))
            of_means = algebra.outer(step, algebra.multiple(step, 1 / self.n_atoms))
            return algebra.matrix_sum(own, algebra.as_matrix(self.uncorrelated(target)), of_means)

        pumping = algebra.scale(jump_to(polarised_state(self)[0]), dose.pump)
        mixing = algebra.scale(jump_to((0.0,) * len(state)), dose.scattering)
        return algebra.matrix_sum(pumping, mixing)


def _carried(earlier: Matrix, flow: Matrix, added: Matrix) -> Matrix:
    """Φ·earlier·Φᵀ + added."""
    left = fusion_barrier(algebra.matmul(flow, earlier))

    def entry(i: int, j: int) -> Scalar:
        return algebra.total((algebra.dot(left[i], flow[j]), added[i][j]))

    return algebra.unpack(fusion_barrier(algebra.pack(len(flow), entry)))


def _turn_and_relax(
    state: Vector, half_turn: Matrix, losses: Vector, source: Vector
) -> tuple[Vector, Vector]:
    """The state halfway and at the end."""

    def relax(point: Vector, _: int) -> Vector:
        lost = tuple(map(algebra.times, losses, point))
        return algebra.vector_sum(source, algebra.negated(lost))

    def rotate(point: Vector) -> Vector:
        return fusion_barrier(algebra.matvec(half_turn, point))

    middle, end = lawson_step(state, rotate, rotate, relax)
    return middle, fusion_barrier(end)
