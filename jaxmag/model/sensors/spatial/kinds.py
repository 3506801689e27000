"""Each built-in kind with all three axes. Its settings and its scales are those of the kind."""

import math
from typing import ClassVar

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.exponential import Complex
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.rotations import about_axis, angle_and_axis, cross, cross_matrix
from jaxmag.core.settings import copy_with, declared_fields
from jaxmag.model.parts.base import rewrites_built_in
from jaxmag.model.parts.hooks import answers, built_in_ancestor, closed_form
from jaxmag.model.sensors.alignment import Alignment
from jaxmag.model.sensors.alkali import (
    Alkali,
    doses_of,
    restoring_noise,
    solve_flow,
    total_and_electron,
)
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import follows_bias, lock_margin
from jaxmag.model.sensors.models import Interval
from jaxmag.model.sensors.orientation import Orientation
from jaxmag.model.sensors.slowing import slowing_factor
from jaxmag.model.sensors.vector import VectorSensor

from .rigid import RigidSensor

_PUMP_AXIS = (1.0, 0.0, 0.0)
_ROOT_3 = math.sqrt(3)


class SpatialOrientation(RigidSensor, Orientation):  # pyright: ignore[reportIncompatibleMethodOverride]
    """The state is (X, Y, Z). κ_loc and κ_coll still dephase about z."""

    kind: ClassVar[str] = Orientation.kind

    def pumped(self) -> tuple[Vector, Vector]:
        return (self.spin_length, 0.0, 0.0), (0.0, 0.25, 0.25)

    def rotation_of(self, rotation: Matrix) -> Matrix:
        return rotation

    def turning(self, state: Vector, omega: Vector) -> Vector:
        return cross(omega, state)

    def decay_rates(self) -> Vector:
        return self.decay_rate, self.decay_rate, 0.0

    def diffusion(self, state: Vector, t: Scalar) -> Matrix:
        in_plane = super().diffusion(state[:2], t)
        return (*((*row, 0.0) for row in in_plane), (0.0, 0.0, 0.0))

    def uncorrelated(self, state: Vector) -> Matrix:
        of_means = algebra.outer(state, algebra.multiple(state, -1 / self.n_atoms))
        return algebra.matrix_sum(algebra.diagonal((0.25,) * 3), of_means)

    def signal(self, state: Vector, t: Scalar) -> Vector:  # pyright: ignore[reportIncompatibleMethodOverride]
        return state

    @answers
    def conditional_atoms(self, exact: bool) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        return None

    @answers
    def conditional_model(self, all_moments: bool) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        return None

    @answers
    def lock_margin(self, response: Scalar) -> Scalar:
        return lock_margin.default(self, response)


def _as_tensor(state: Vector) -> Matrix:
    """F_i∘F_j without its trace."""
    a, b, e, c, d = state
    third = algebra.times(e, -1 / _ROOT_3)
    xx = algebra.total((a, third))
    yy = algebra.total((algebra.times(a, -1.0), third))
    return (xx, b, c), (b, yy, d), (c, d, algebra.times(third, -2.0))


def _from_tensor(tensor: Matrix) -> Vector:
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = tensor
    return algebra.dot((xx, yy), (1 / 2, -1 / 2)), xy, algebra.times(zz, _ROOT_3 / 2), xz, yz


class SpatialAlignment(RigidSensor, Alignment):  # pyright: ignore[reportIncompatibleMethodOverride]
    """All five rank-2 operators. The probe along i reads F_x∘F_i, less its isotropic part."""

    kind: ClassVar[str] = Alignment.kind
    harmonic: ClassVar[float] = Alignment.harmonic
    backaction: ClassVar[float] = 0.0  # it makes orientation, which no field turns into alignment

    def pumped(self) -> tuple[Vector, Matrix]:
        mean = (*super().pumped()[0], 0.0, 0.0)
        return mean, self.uncorrelated(mean)

    def rotation_of(self, rotation: Matrix) -> Matrix:
        def rotate(state: Vector) -> Vector:
            left = algebra.matmul(rotation, _as_tensor(state))
            return _from_tensor(algebra.matmul(left, algebra.transpose(rotation)))

        columns = tuple(map(rotate, algebra.diagonal((1.0,) * 5)))
        return fusion_barrier(algebra.transpose(columns))

    def turning(self, state: Vector, omega: Vector) -> Vector:
        left = algebra.matmul(cross_matrix(omega), _as_tensor(state))
        return _from_tensor(algebra.matrix_sum(left, algebra.transpose(left)))

    def decay_rates(self) -> Vector:
        return (self.kappa_loc,) * 5

    def signal(self, state: Vector, t: Scalar) -> Vector:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _as_tensor(state)[0]


class SpatialAlkali(VectorSensor, Alkali):  # pyright: ignore[reportIncompatibleMethodOverride]
    """The state is the vectors F and S. Along the field they move as if there were none."""

    kind: ClassVar[str] = Alkali.kind

    @property
    def backaction(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The probe turns the electron alone, which a field does at kω."""
        return 1 / self._k**2

    def _at_polarisation(self, p: Scalar) -> tuple[Vector, Matrix]:
        (total, _, electron, _), covariance = super()._at_polarisation(p)
        variances = (covariance[0][0], Complex(covariance[0][2]), covariance[2][2])
        return (total, 0.0, 0.0, electron, 0.0, 0.0), _in_space((0.0,) * 3, variances, variances)

    def pumped(self) -> tuple[Vector, Matrix]:
        return self._at_polarisation(1.0)

    @answers
    def weighted_state(self, state: Vector) -> Vector:
        """Each hyperfine level's spin over its variance, as in a distance of density matrices."""
        k = self._k
        q = slowing_factor(k, 0.0)
        f, s = total_and_electron(state)

        def level(sign: int) -> Vector:
            spin = algebra.vector_sum(f, algebra.multiple(s, sign * k))
            has_spin = k + sign > 1
            return algebra.multiple(spin, 1 / (q + sign * k) if has_spin else 0.0)

        upper = level(1)
        lower = level(-1)
        difference = algebra.vector_sum(upper, algebra.negated(lower))
        return (*algebra.vector_sum(upper, lower), *algebra.multiple(difference, k))

    def drift(self, state: Vector, omega: Vector, t: Scalar) -> Vector:  # pyright: ignore[reportIncompatibleMethodOverride]
        f, s = total_and_electron(state)
        k = self._k
        q = self._slowing_factor(state)
        loss = algebra.multiple(s, -self.kappa_loc)
        mixing = 2 * (self.spin_exchange + self.kappa_loc)
        exchange = algebra.multiple(algebra.vector_sum(f, algebra.multiple(s, -q)), mixing)
        total = algebra.vector_sum(algebra.multiple(cross(omega, s), k), loss)
        electron = algebra.vector_sum(
            algebra.multiple(cross(omega, f), k), exchange, algebra.multiple(loss, q)
        )
        return (*total, *algebra.multiple(electron, 1 / k**2))

    def diffusion(self, state: Vector, t: Scalar) -> Matrix:
        rates = self._diffusion_across(self._slowing_factor(state))
        return _in_space((0.0,) * 3, rates, rates)

    def signal(self, state: Vector, t: Scalar) -> Vector:  # pyright: ignore[reportIncompatibleMethodOverride]
        return state[3:]

    @closed_form
    def transition(self, state: Vector, angle: Vector, interval: Interval) -> tuple[Vector, Matrix]:  # pyright: ignore[reportIncompatibleMethodOverride]
        spins = total_and_electron(state)
        doses = doses_of(self, interval)
        q = self._slowing_halfway(state, cross(angle, spins[1]), doses)
        size, axis = angle_and_axis(angle)
        along, pumped_along = solve_flow(self._k, q, 0.0, doses)
        across, pumped_across = solve_flow(self._k, q, size, doses)

        def moved(row: int) -> Vector:
            factors = zip(
                (*along[row], pumped_along[row]), (*across[row], pumped_across[row]), strict=True
            )
            maps = (about_axis(axis, real.re, factor) for real, factor in factors)
            return algebra.vector_sum(*map(algebra.matvec, maps, (*spins, _PUMP_AXIS)))

        steady = self._steady_covariance(q)
        noise = _in_space(axis, restoring_noise(along, steady), restoring_noise(across, steady))
        return fusion_barrier((*moved(0), *moved(1))), noise


def _in_space(
    axis: Vector, along: tuple[Scalar, Complex, Scalar], across: tuple[Scalar, Complex, Scalar]
) -> Matrix:
    """The covariance of (F, S), from that of F, of F with S, and of S, along an axis and across."""
    ff = about_axis(axis, along[0], Complex(across[0]))
    fs = about_axis(axis, along[1].re, across[1])
    ss = about_axis(axis, along[2], Complex(across[2]))
    top = (left + right for left, right in zip(ff, fs, strict=True))
    bottom = (left + right for left, right in zip(algebra.transpose(fs), ss, strict=True))
    return (*top, *bottom)


_SPATIAL: dict[type[Sensor], type[VectorSensor]] = {
    Orientation: SpatialOrientation,
    Alignment: SpatialAlignment,
    Alkali: SpatialAlkali,
}


def in_three_axes(sensor: Sensor) -> VectorSensor | None:
    """The same atoms with three axes, unless their equations were written for one."""
    if isinstance(sensor, VectorSensor):
        return sensor
    spatial = _SPATIAL.get(built_in_ancestor(type(sensor)))
    if spatial is None or rewrites_built_in(sensor) or not follows_bias(sensor):
        return None
    return copy_with(spatial, {name: getattr(sensor, name) for name in declared_fields(spatial)})
