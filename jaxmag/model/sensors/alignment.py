"""Spin-1 atoms that are aligned by linearly polarised light.

The state is that of the rank-2 operators a = (F_x² − F_y²)/2, b = F_x∘F_y, e = (3F_z² − 2)/2√3,
c = F_x∘F_z and d = F_y∘F_z. With the bias along the beam nothing couples the last two to the
others, and they are left out.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.elementary import cos_sin
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.rules import choice
from jaxmag.core.settings import declare
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Ensemble, reset_rate
from .hooks import describe_coherence, follows_bias, sensor_transition
from .light import pumped_share, reset_atoms
from .models import Interval, Scales

_HALF_ROOT_3 = math.sqrt(3) / 2
_ROUNDING = 1e-12  # a smaller structure constant is made exactly 0, so that its term drops out


def _structure_constants() -> list[list[list[float]]]:
    """The p in A∘B = δ/6 + Σ_C p[A][B][C]·C."""
    half_raising = np.diag([1.0, 1.0], 1) / math.sqrt(2)  # F₊/2
    x = half_raising + half_raising.T
    y = -1j * (half_raising - half_raising.T)
    z = np.diag([1.0, 0.0, -1.0])
    doubled = [
        x @ x - y @ y,
        x @ y + y @ x,
        (3 * z @ z - 2 * np.eye(3)) / math.sqrt(3),
        x @ z + z @ x,
        y @ z + z @ y,
    ]
    basis = np.array(doubled) / 2
    products = 2 * np.einsum("aij,bjk,cki->abc", basis, basis, basis).real
    return (products * (np.abs(products) > _ROUNDING)).tolist()


_PRODUCTS = _structure_constants()


def _rotate(u: Scalar, v: Scalar, cos: Scalar, sin: Scalar) -> tuple[Scalar, Scalar]:
    return algebra.dot((cos, -sin), (u, v)), algebra.dot((sin, cos), (u, v))


def _rotate_twice(u: Scalar, v: Scalar, cos: Scalar, sin: Scalar) -> tuple[Scalar, Scalar]:
    """By twice the angle, as the components with |m| = 2 turn."""
    return _rotate(u, v, 1 - 2 * sin * sin, 2 * cos * sin)


def _turn_about_z(state: Vector, angle: Scalar) -> Vector:
    a, b, e, *tilted = state
    cos, sin = cos_sin(angle)
    a, b = _rotate_twice(a, b, cos, sin)
    if not tilted:
        return a, b, e
    c, d = _rotate(tilted[0], tilted[1], cos, sin)
    return a, b, e, c, d


def _turn_about_x(state: Vector, angle: Scalar) -> Vector:
    a, b, e, c, d = state
    cos, sin = cos_sin(angle)
    # These are e and a, with x in the place of z.
    along = _HALF_ROOT_3 * a - e / 2
    across = -a / 2 - _HALF_ROOT_3 * e
    b, c = _rotate(b, c, cos, sin)
    across, d = _rotate_twice(across, d, cos, sin)
    a = _HALF_ROOT_3 * along - across / 2
    e = -along / 2 - _HALF_ROOT_3 * across
    return fusion_barrier((a, b, e, c, d))


def _second_moments(mean: Sequence[Scalar]) -> Matrix:
    """⟨A∘B⟩ of one atom."""
    size = len(mean)

    def entry(i: int, j: int) -> Scalar:
        isotropic = 1 / 6 if i == j else 0.0
        return algebra.total((isotropic, algebra.dot(_PRODUCTS[i][j][:size], mean)))

    return algebra.unpack(algebra.pack(size, entry))


class Alignment(Ensemble):
    """Pumped to m_x = 0 by a beam along z, which also reads F_x∘F_y. κ_loc depolarises."""

    kind: ClassVar[str] = "alignment"
    harmonic: ClassVar[float] = 2.0

    bias_axis: str = declare(
        "beam",
        choice("beam", "polarisation"),
        'ω̄ is along the "beam" (scalar) or the "polarisation" (radio-frequency)',
        static=True,
    )

    @answers
    def follows_bias(self) -> bool:
        return self.bias_axis == "beam"

    @answers
    def needs_resets(self) -> bool:
        return True

    @answers
    def check_subclass(self) -> None:
        has_closed_form = sensor_transition.is_answered_by(self)
        if not (follows_bias(self) or has_closed_form):
            raise ValueError(
                f"{type(self).__name__} changes the equations of the 'alignment' sensor, which "
                'leave out a bias along the "polarisation". Subclass jaxmag.Sensor, and write the '
                "bias into drift()."
            )

    def pumped(self) -> tuple[Vector, Matrix]:
        length = jnp.sqrt(self.n_atoms)
        mean = (-length / 2, 0.0, length / (4 * _HALF_ROOT_3))
        if not follows_bias(self):
            mean += (0.0, 0.0)
        return mean, self.uncorrelated(mean)

    def uncorrelated(self, state: Vector) -> Matrix:
        mean = [algebra.times(x, self.n_atoms**-0.5) for x in state]
        second = _second_moments(mean)

        def covariance(i: int, j: int) -> Scalar:
            return algebra.total((second[i][j], algebra.times(-mean[i], mean[j])))

        return algebra.unpack(algebra.pack(len(mean), covariance))

    def drift(self, state: Vector, omega: Scalar, t: Scalar) -> Vector:
        a, b, _, *tilted = state
        turn = (-2 * b, 2 * a, 0.0)
        if tilted:
            c, d = tilted
            turn += (-d, c)
        return tuple(
            algebra.times(omega, f) - self.kappa_loc * x for f, x in zip(turn, state, strict=True)
        )

    def diffusion(self, state: Vector, t: Scalar) -> Matrix:
        # That of the present state and of the mixed one together is twice that of half the mean.
        halved = [x / (2 * jnp.sqrt(self.n_atoms)) for x in state]
        return algebra.scale(_second_moments(halved), 2 * self.kappa_loc)

    def signal(self, state: Vector, t: Scalar) -> Scalar:
        return state[1]

    @closed_form
    def transition(self, state: Vector, angle: Scalar, interval: Interval) -> tuple[Vector, Matrix]:
        _, span, larmor, dose = interval
        assert dose is not None

        def flow_for(start: Vector, lag: Scalar, *, pumped: bool = True) -> Vector:
            if follows_bias(self):
                return _turn_about_z(start, angle * (lag / span))
            # Half of the bias's turn comes before the field's, and half after.
            if not pumped:  # the bias leaves the pumped state as it is
                start = _turn_about_x(start, larmor * lag / 2)
            turned = _turn_about_z(start, angle * (lag / span))
            return _turn_about_x(turned, larmor * lag / 2)

        # Relaxation leaves an atom fully mixed, just as scattering does.
        dose = dose._replace(scattering=dose.scattering + self.kappa_loc * span)
        flowed = fusion_barrier(flow_for(state, span, pumped=False))
        return reset_atoms(self, flowed, flow_for, dose, span)

    @answers
    def known_scales(self, larmor: float) -> Scales:
        decay = float(self.kappa_loc + reset_rate(self))

        def response(age: float) -> float:
            return math.sqrt(self.n_atoms) * pumped_share(self, float(self.kappa_loc), age)

        return Scales(
            response=response,
            diffusion=lambda age: decay / 2,
            decay=decay,
            oscillation=0.0 if follows_bias(self) else 2 * abs(larmor),
            harmonic=2.0,
        )

    @answers
    def relaxation_summary(self) -> dict[str, str]:
        return describe_coherence(self.kappa_loc + reset_rate(self))
