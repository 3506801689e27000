"""Alkali atoms that share their cell with a polarised noble gas.

The state is the alkali's F and S, and then the noble gas's spin K, times √N/2 like the others. The
alkali atoms feel ω + bK. Per atom, with the rotation Ω,

    dK/dt = [r(ω + 2aS) − Ω] × K − Γ_n(K − x̂).

K is slow, so it moves for half a span before the alkali's stiff step and for half after it. Each of
the two keeps the steady state exactly, on which the cancelling of slow fields depends.
"""

import math
from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.rotations import cross, rotation_matrix
from jaxmag.core.rules import NON_NEGATIVE, REAL
from jaxmag.core.settings import declare, unless
from jaxmag.model.axes import AXES, Components, against_rotation, as_triple
from jaxmag.model.parts.hooks import answers, closed_form

from .base import depolarisation_of, light_shift_of, reset_rate
from .models import Interval, Scales
from .slowing import slowing_factor
from .spatial.kinds import SpatialAlkali

_ALKALI = slice(6)
_ELECTRON = slice(3, 6)
_NOBLE = slice(6, 9)
_BY_LIGHT = {axis: f"light_{axis}" for axis in AXES}
_SPLITTING_MARGIN = 8  # on the rates of K, since the splitting is only of the second order
_SLOWING_ROUNDS = 24  # q depends so little on P that each gains a digit or so
_UNKNOWN_TILT = 1e-3  # of each spin in a record's first sample, in rad


class Comagnetometer(SpatialAlkali):
    """The noble gas has no noise of its own. Light acts on the alkali atoms alone."""

    kind: ClassVar[str] = "comagnetometer"

    noble_ratio: float = declare(4.63e-3, REAL, "r, the noble gas's γ over the alkali's")
    noble_field: float = declare(4400.0, REAL, "b, the noble gas's field on the alkali", "rad/s")
    alkali_field: float = declare(
        180.0, REAL, "a, the field of fully polarised alkali atoms on the noble gas", "rad/s"
    )
    noble_relaxation: float = declare(
        0.01, NON_NEGATIVE, "Γ_n, rate at which the noble gas returns to its steady state", "1/s"
    )

    @property
    def compensation_point(self) -> Scalar:
        """The static field along x (rad/s) at which slow fields across it cancel: −(b + aP)."""
        return -(self.noble_field + self.alkali_field * self._steady_polarisation())

    def _steady_polarisation(self) -> Scalar:
        """P = 2⟨S⟩. A wall takes all of F, whose ratio to S depends on P in turn."""
        wall = depolarisation_of(self)
        loss = self.kappa_loc + reset_rate(self) - wall
        mixing = 2 * (self.spin_exchange + loss)
        source = self.pump_polarisation * self.pump_rate
        if unless(source, 0) is None:
            return 0.0
        polarisation = source / loss
        for _ in range(0 if unless(wall, 0) is None else _SLOWING_ROUNDS):
            q = slowing_factor(self._k, polarisation)
            total_over_electron = (mixing * q + self._k**2 * wall) / (mixing + q * wall)
            polarisation = source / (loss + wall * total_over_electron)
        return polarisation

    def check_settings(self) -> None:
        for name in ("repump_period", "pump_duty"):
            if getattr(self, name) is not None:
                raise ValueError(f"A comagnetometer has a steady pump. Unset sensor.{name}.")
        if self.noble_ratio * self.noble_field * self.alkali_field < 0:
            raise ValueError(
                "sensor.noble_ratio, noble_field and alkali_field must not have a negative "
                "product, since the two gases would then drive each other without end. For a gas "
                "with a negative γ, negate noble_ratio and noble_field."
            )

    @property
    def _length(self) -> Scalar:
        """That of K in the state."""
        return jnp.sqrt(self.n_atoms) / 2

    def _at_polarisation(self, p: Scalar) -> tuple[Vector, Matrix]:
        mean, covariance = super()._at_polarisation(p)
        return (*mean, self._length, 0.0, 0.0), _with_quiet_gas(covariance)

    def _with_gas(self, omega: Vector, state: Vector, span: Scalar) -> Vector:
        """What turns the alkali atoms in a span, where the outer fields give `omega`."""
        of_gas = algebra.multiple(state[_NOBLE], self.noble_field * span / self._length)
        return algebra.vector_sum(omega, of_gas)

    def _gas_turn(self, omega: Vector, state: Vector, span: Scalar) -> Vector:
        """The same for the noble gas."""
        of_alkali = algebra.multiple(state[_ELECTRON], self.alkali_field * span / self._length)
        of_light = algebra.multiple(as_triple(light_shift_of(self)), span)
        field = algebra.vector_sum(omega, of_alkali, algebra.negated(of_light))
        return algebra.multiple(field, self.noble_ratio)

    def _gas_change(self, spin: Vector, turn: Vector, loss: Scalar) -> Vector:
        excess = (spin[0] - self._length, *spin[1:])
        return algebra.vector_sum(cross(turn, spin), algebra.multiple(excess, -loss))

    def drift(self, state: Vector, omega: Vector, t: Scalar) -> Vector:
        alkali = super().drift(state[_ALKALI], self._with_gas(omega, state, 1.0), t)
        turn = self._gas_turn(omega, state, 1.0)
        return (*alkali, *self._gas_change(state[_NOBLE], turn, self.noble_relaxation))

    def diffusion(self, state: Vector, t: Scalar) -> Matrix:
        return _with_quiet_gas(super().diffusion(state[_ALKALI], t))

    def signal(self, state: Vector, t: Scalar) -> Vector:
        return state[_ELECTRON]

    def _move_gas(self, state: Vector, angle: Vector, span: Scalar) -> Vector:
        """By the implicit midpoint rule: (1 + loss/2 − turn×/2)·step = change."""
        turn = self._gas_turn(angle, state, span)
        loss = self.noble_relaxation * span
        change = self._gas_change(state[_NOBLE], turn, loss)
        damping = 1 + loss / 2
        tilt = fusion_barrier(algebra.multiple(turn, 1 / (2 * damping)))
        along = algebra.multiple(tilt, algebra.dot(tilt, change))
        step = algebra.vector_sum(change, cross(tilt, change), along)
        step = algebra.multiple(step, 1 / (damping * (1 + algebra.dot(tilt, tilt))))
        return (*state[_ALKALI], *fusion_barrier(algebra.vector_sum(state[_NOBLE], step)))

    @closed_form
    def transition(self, state: Vector, angle: Vector, interval: Interval) -> tuple[Vector, Matrix]:
        span = interval.span
        half = algebra.multiple(angle, 1 / 2)
        middle = self._move_gas(state, half, span / 2)
        felt = fusion_barrier(self._with_gas(angle, middle, span))
        alkali, noise = super().transition(middle[_ALKALI], felt, interval)
        end = self._move_gas((*alkali, *middle[_NOBLE]), half, span / 2)
        return end, _with_quiet_gas(noise)

    @answers
    def turn_by_light(self, angles: Components) -> Components:
        """They come as a field, and again by another name, by which K is turned back."""
        return {**angles, **{_BY_LIGHT[axis]: angle for axis, angle in angles.items()}}

    @answers
    def rotated(self, state: Vector, angles: Components) -> Vector:
        by_light = tuple(angles.get(name, 0.0) for name in _BY_LIGHT.values())
        back = algebra.multiple(by_light, -self.noble_ratio)
        rotation = rotation_matrix(algebra.vector_sum(against_rotation(angles), back))
        return (*super().rotated(state[_ALKALI], angles), *algebra.matvec(rotation, state[_NOBLE]))

    @answers
    def rotation_gain(self) -> float:
        ratio = abs(float(self.noble_ratio))
        return super().rotation_gain() + (1 / ratio if ratio else abs(float(self.noble_field)))

    @answers
    def inner_field(self) -> Components:
        return {"x": self.noble_field}

    @answers
    def settled_prior(self) -> tuple[Vector, Vector]:
        """A doubt along the pump would be one about the compensation, and far from linear."""
        mean, _ = self._at_polarisation(self._steady_polarisation())
        across = (_UNKNOWN_TILT * self._length) ** 2
        return mean, (0.0, across, across) * 3

    @answers
    def weighted_state(self, state: Vector) -> Vector:
        """A coil steers the alkali atoms, and K follows."""
        return (*super().weighted_state(state[_ALKALI]), 0.0, 0.0, 0.0)

    @answers
    def known_scales(self, larmor: float) -> Scales:
        alkali = super().known_scales(larmor)
        r, a, b = (abs(float(x)) for x in (self.noble_ratio, self.alkali_field, self.noble_field))
        of_gas = r * (a + b) + math.sqrt(r * a * b) + float(self.noble_relaxation)
        return alkali._replace(floor=max(alkali.floor, _SPLITTING_MARGIN * of_gas))

    @answers
    def relaxation_summary(self) -> dict[str, str]:
        point = float(self.compensation_point)
        nanotesla = 1e9 * point / self.gyromagnetic_ratio
        text = f"{nanotesla:.6g} nT along x, in which these atoms' ω is {point:.9g} rad/s"
        return super().relaxation_summary() | {"compensation point": text}


def _with_quiet_gas(covariance: Matrix) -> Matrix:
    none = (0.0,) * 3
    return (*((*row, *none) for row in covariance), *((0.0,) * 9 for _ in none))
