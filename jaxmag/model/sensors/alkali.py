"""Alkali atoms with spin exchange, from the relaxation-free regime to high field.

The state is (F_x, F_y, S_x, S_y): the total spin, and the part of the electron's spin that survives
the hyperfine precession. With k = 2I + 1, g = κ + R and T = R_se + g,

    dF/dt = kω ẑ×S + c,      dS/dt = [kω ẑ×F + 2T(F − qS) + qc]/k²,      c = Rp x̂/2 − gS.

Depolarisation at the rate w takes wF and wS from these. The slowing-down factor q follows the
polarisation. For a given q the equations are linear in F_x + iF_y and S_x + iS_y, and a stage
solves them as such, however fast the exchange.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.derivatives import share_derivatives
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.exponential import Complex, Pair, Square, multiply, solve_linear
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.rotations import rotation_matrix
from jaxmag.core.rules import NON_NEGATIVE, Rule, choice, number
from jaxmag.core.settings import declare, declared_fields
from jaxmag.model.axes import Components, against_rotation
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Ensemble, depolarisation_of, information_rate, reset_rate
from .cells.isotopes import ISOTOPES
from .hooks import describe_coherence
from .light import pumped_share
from .models import Interval, Scales
from .slowing import polarisation_at, slowing_factor

# The polarisation above which a turning spin's decay is off by over 10 % from that of the whole
# hyperfine density matrix, by k. Up to I = 3/2 it never is.
_MOST_POLARISATION = {5: 0.7, 6: 0.45, 7: 0.35, 8: 0.3, 9: 0.25, 10: 0.2}
# The relaxation by exchange, over all the other, below which that error is not worth a warning.
_NOTABLE_EXCHANGE = 0.1
# The step follows this multiple of the rate at which the fast mode's noise is aliased. More costs
# steps, and less lets that noise add to the shot noise.
_ALIASING_MARGIN = 40


def _convert_spin(value: object) -> float:
    spin = number("", 0.5, 4.5).convert(value)
    if not (2 * spin).is_integer():
        raise ValueError
    return spin


class Alkali(Ensemble):
    """The probe reads the electron's S_y. κ_loc and scattering destroy the electron's spin."""

    kind: ClassVar[str] = "alkali"

    nuclear_spin: float = declare(
        1.5,
        Rule("a multiple of ½ from 0.5 to 4.5", _convert_spin),
        "I, spin of the nucleus",
        static=True,
    )
    isotope: str | None = declare(
        None, choice(*ISOTOPES), "it sets I and γ, and `hyperfine` atoms need it", static=True
    )
    spin_exchange: float = declare(
        0.0, NON_NEGATIVE, "R_se, rate of spin-exchange collisions", "1/s"
    )

    @property
    def _k(self) -> int:
        return round(2 * self.nuclear_spin + 1)

    @answers
    def needs_resets(self) -> bool:
        return True

    @answers
    def pump_resets_atoms(self) -> bool:
        return False

    @answers
    def turns_rigidly(self) -> bool:
        return False  # a field turns the electron alone, which drags the nucleus along

    @answers
    def rotated(self, state: Vector, angles: Components) -> Vector:
        rotation = rotation_matrix(against_rotation(angles))
        size = len(state) // 2
        in_its_axes = tuple(row[:size] for row in rotation[:size])
        f, s = total_and_electron(state)
        return (*algebra.matvec(in_its_axes, f), *algebra.matvec(in_its_axes, s))

    @answers
    def rotation_gain(self) -> float:
        return float(slowing_factor(self._k, 0.0)) / self._k

    def _slowing_factor(self, state: Vector, growth: Scalar = 1.0) -> Scalar:
        """q at the mean of the polarisations that S and F stand for, both grown by a factor."""
        f, s = total_and_electron(state)
        scale = 2 * growth / jnp.sqrt(self.n_atoms)
        total = scale * safe_sqrt(algebra.dot(f, f))
        electron = scale * safe_sqrt(algebra.dot(s, s))
        share = fusion_barrier(jnp.minimum(total / self._k, 1.0))
        polarisation = (polarisation_at(self._k, share) + electron) / 2
        return fusion_barrier(slowing_factor(self._k, fusion_barrier(polarisation)))

    def _steady_covariance(self, q: Scalar) -> Matrix:
        """Of (F, S) along one axis, at a spin temperature."""
        return (q / 4, 0.25), (0.25, q / (4 * self._k**2))

    def _at_polarisation(self, p: Scalar) -> tuple[Vector, Matrix]:
        q = slowing_factor(self._k, p)
        spin = p * jnp.sqrt(self.n_atoms) / 2
        (ff, fs), (_, ss) = self._steady_covariance(q)
        return (q * spin, 0.0, spin, 0.0), _on_both_axes(ff, Complex(fs), ss)

    def pumped(self) -> tuple[Vector, Matrix]:
        return self._at_polarisation(1.0)

    @answers
    def polarised_state(self) -> tuple[Vector, Matrix]:
        return self._at_polarisation(self.pump_polarisation)

    def drift(self, state: Vector, omega: Scalar, t: Scalar) -> Vector:
        q = self._slowing_factor(state)
        matrix = _drift_matrix(self._k, q, omega, self.kappa_loc, self.spin_exchange)
        total, electron = multiply(matrix, (Complex(*state[:2]), Complex(*state[2:])))
        return (*total, *electron)

    def diffusion(self, state: Vector, t: Scalar) -> Matrix:
        return _on_both_axes(*self._diffusion_across(self._slowing_factor(state)))

    def _diffusion_across(self, q: Scalar) -> tuple[Scalar, Complex, Scalar]:
        """Of F, of F with S, and of S, along one axis."""
        g = self.kappa_loc
        k_squared = self._k**2
        mixing = 2 * (self.spin_exchange + g)
        electron = ((mixing + g) * q * q / k_squared - mixing) / (2 * k_squared)
        return g / 2, Complex(g * q / (2 * k_squared)), electron

    def signal(self, state: Vector, t: Scalar) -> Scalar:
        return state[3]

    @answers
    def signal_diffusion(self, state: Vector) -> Scalar:
        return (self.kappa_loc + reset_rate(self)) / (2 * self._k**2)  # the exchange's is too fast

    @closed_form
    def transition(self, state: Vector, angle: Scalar, interval: Interval) -> tuple[Vector, Matrix]:
        (fx, fy), (sx, sy) = total_and_electron(state)
        doses = doses_of(self, interval)
        q = self._slowing_halfway(state, (-angle * sy, angle * sx), doses)
        flow, pumped = solve_flow(self._k, q, angle, doses)
        moved = multiply(flow, (Complex(fx, fy), Complex(sx, sy)))
        total = moved[0].plus(pumped[0])
        electron = moved[1].plus(pumped[1])
        mean = fusion_barrier((*total, *electron))
        return mean, _on_both_axes(*restoring_noise(flow, self._steady_covariance(q)))

    def _slowing_halfway(self, state: Vector, turned: Vector, doses: "Doses") -> Scalar:
        """q halfway through an interval, in which the field adds k·`turned` to F."""
        f, s = total_and_electron(state)
        change = algebra.vector_sum(
            (doses.source, *(0.0 for _ in f[1:])),
            algebra.multiple(turned, self._k),
            algebra.multiple(s, -doses.loss),
            algebra.multiple(f, -doses.wall),
        )
        square = algebra.dot(f, f) + doses.source * doses.source + 1  # never 0
        growth = 1 + algebra.dot(f, change) / (2 * square)
        return self._slowing_factor(state, growth)

    @answers
    def known_scales(self, larmor: float) -> Scales:
        k = self._k
        loss = float(self.kappa_loc + reset_rate(self))
        wall = float(depolarisation_of(self))
        slowest = slowing_factor(k, 0.0)

        def response(age: float) -> float:
            # The nucleus slows the decay, by between k and q(0).
            share = pumped_share(self, float(self.kappa_loc), age / float(slowest))
            return math.sqrt(self.n_atoms) / 2 * share

        # Part of S is a mode that the exchange damps fast. A step need only follow it where its
        # noise, which slower readings alias, would rival the shot noise.
        damping = float(slowest) * (2 * float(self.spin_exchange) + 3 * loss) / k**2
        aliased = float(information_rate(self) * (slowest / k**2 - 1 / slowest) / 4)
        return Scales(
            response=response,
            diffusion=lambda age: loss / (2 * k**2),
            decay=(loss - wall) / k + wall,
            floor=min(damping, _ALIASING_MARGIN * aliased),
        )

    @answers
    def sensor_warnings(self, duration: float, precession: float) -> list[str]:
        # Exchange relaxes a turning spin at about R_se·(kω)²/((kω)² + R_se²), so R_se at most.
        turn = abs(precession) * self._k
        denominator = turn**2 + self.spin_exchange**2
        other_relaxation = self.kappa_loc + self.pump_rate
        exchange_matters = (
            self.spin_exchange * turn**2 > _NOTABLE_EXCHANGE * denominator * other_relaxation
        )
        most = _MOST_POLARISATION.get(self._k, 1.0)
        if exchange_matters and self.pump_polarisation > most:
            return [
                f"With sensor.nuclear_spin = {self.nuclear_spin:g} and a polarisation above "
                f"{most}, the model's relaxation by spin exchange may be off by more than 10 %. "
                'Set sensor.isotope and run.atoms = "hyperfine" for the exact atoms.'
            ]
        return []

    @answers
    def relaxation_summary(self) -> dict[str, str]:
        wall = depolarisation_of(self)
        loss = self.kappa_loc + reset_rate(self) - wall
        steady = self.pump_polarisation * self.pump_rate / loss if self.pump_rate else 0.0
        q = slowing_factor(self._k, steady)
        return describe_coherence(loss / q + wall) | {
            "slowing-down factor q, at length": f"{q:.3g}"
        }


def has_isotope_setting(sensor: object) -> bool:
    """A user's class may have declared that name for a purpose of its own."""
    return declared_fields(sensor).get("isotope") is declared_fields(Alkali)["isotope"]


def total_and_electron(state: Vector) -> tuple[Vector, Vector]:
    """F and S, each with two components or with three."""
    half = len(state) // 2
    return tuple(state[:half]), tuple(state[half:])


def _drift_matrix(
    k: int, q: Scalar, angle: Scalar, loss: Scalar, exchange: Scalar, wall: Scalar = 0.0
) -> Square:
    """The equations' matrix times a span, given the integrals of ω, g, R_se and w over it."""
    mixing = 2 * (exchange + loss) / k**2
    total_row = (Complex(-wall), Complex(-loss, k * angle))
    electron_row = (Complex(mixing, angle / k), Complex(-q * (mixing + loss / k**2)))
    return total_row, (electron_row[0], electron_row[1].plus(Complex(-wall)))


class Doses(NamedTuple):
    """The integrals of g, R_se and w over an interval, and what the pump would add to F in it.

    The last two are the pump's means of Legendre's P₁ and P₂, with the interval as −1 … 1.
    """

    loss: Scalar
    exchange: Scalar
    wall: Scalar
    source: Scalar
    centre: Scalar
    second_moment: Scalar


def doses_of(sensor: Alkali, interval: Interval) -> Doses:
    _, span, _, dose = interval
    assert dose is not None
    centre = 1 - 2 * dose.lag / span
    return Doses(
        loss=sensor.kappa_loc * span + dose.pump + dose.scattering,
        exchange=sensor.spin_exchange * span,
        wall=algebra.times(depolarisation_of(sensor), span),
        source=dose.pump * sensor.pump_polarisation * jnp.sqrt(sensor.n_atoms) / 2,
        centre=centre,
        second_moment=(3 * (centre * centre + 4 * dose.variance / span**2) - 1) / 2,
    )


def solve_flow(k: int, q: Scalar, angle: Scalar, doses: Doses) -> tuple[Square, Pair]:
    """The flow over an interval, and what the pump adds in it."""
    arguments = (q, angle, *doses)
    solve = _linear_solver(k, tuple(map(algebra.is_zero, arguments)))
    return solve(*(jnp.asarray(x, jnp.result_type(q)) for x in arguments))


@functools.cache
def _linear_solver(k: int, are_zero: tuple[bool, ...]) -> Callable[..., tuple[Square, Pair]]:
    """Arguments that are 0 by construction cost it nothing."""

    def solve(*arguments: Scalar) -> tuple[Square, Pair]:
        q, angle, *rest = (0.0 if zero else x for x, zero in zip(arguments, are_zero, strict=True))
        doses = Doses(*rest)
        matrix = _drift_matrix(k, q, angle, doses.loss, doses.exchange, doses.wall)
        pumping = (Complex(doses.source), Complex(doses.source * q / k**2))
        return solve_linear(fusion_barrier(matrix), pumping, (doses.centre, doses.second_moment))

    return share_derivatives(solve)


def restoring_noise(flow: Square, steady: Matrix) -> tuple[Scalar, Complex, Scalar]:
    """C − ΦCΦ†: the spin temperature's covariance C is steady, so noise restores what decays."""
    flow_times_steady = [
        tuple(row[0].scaled(u).plus(row[1].scaled(v)) for u, v in steady) for row in flow
    ]

    def entry(i: int, j: int) -> Complex:
        through_total = flow_times_steady[i][0].times(flow[j][0].conjugate)
        through_electron = flow_times_steady[i][1].times(flow[j][1].conjugate)
        left = through_total.plus(through_electron)
        return fusion_barrier(Complex(steady[i][j] - left.re, -left.im))

    return entry(0, 0).re, entry(0, 1), entry(1, 1).re


def _on_both_axes(ff: Scalar, fs: Complex, ss: Scalar) -> Matrix:
    """The covariance of (F_x, F_y, S_x, S_y), from that of F_x + iF_y and S_x + iS_y."""
    return (
        (ff, 0.0, fs.re, -fs.im),
        (0.0, ff, fs.im, fs.re),
        (fs.re, fs.im, ss, 0.0),
        (-fs.im, fs.re, 0.0, ss),
    )
