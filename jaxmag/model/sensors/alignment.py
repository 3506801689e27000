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

from .base import Sensor, reset_rate
from .hooks import describe_coherence, follows_bias, sensor_transition
from .light import pumped_share, reset_atoms
from .models import Interval, Scales

_ROOT = math.sqrt(3) / 2


def _find_products() -> np.ndarray:
    """A∘B = δ/6 + Σ_C products[A, B, C]·C."""
    flip = np.diag([1.0, 1.0], 1) / math.sqrt(2)
    x, y, z = flip + flip.T, -1j * (flip - flip.T), np.diag([1.0, 0.0, -1.0])
    basis = [x @ x - y @ y, x @ y + y @ x, (3 * z @ z - 2 * np.eye(3)) / math.sqrt(3)]
    basis = np.array([*basis, x @ z + z @ x, y @ z + z @ y]) / 2
    return 2 * np.einsum("aij,bjk,cki->abc", basis, basis, basis).real


_PRODUCTS = [
    [[float(x) * (abs(x) > 1e-12) for x in row] for row in rows]
    for rows in _find_products().tolist()
]


def _rotate(u: Scalar, v: Scalar, cos: Scalar, sin: Scalar) -> tuple[Scalar, Scalar]:
    return algebra.dot((cos, -sin), (u, v)), algebra.dot((sin, cos), (u, v))


def _turn_about_z(state: Vector, angle: Scalar) -> Vector:
    cos, sin = cos_sin(angle)
    a, b = _rotate(state[0], state[1], 1 - 2 * sin * sin, 2 * cos * sin)
    return (a, b, state[2], *(_rotate(state[3], state[4], cos, sin) if state[3:] else ()))


def _turn_about_x(state: Vector, angle: Scalar) -> Vector:
    (a, b, e, c, d), (cos, sin) = state, cos_sin(angle)
    along, across = _ROOT * a - e / 2, -a / 2 - _ROOT * e  # e and a, with x in the place of z
    (b, c), (across, d) = (
        _rotate(b, c, cos, sin),
        _rotate(across, d, 1 - 2 * sin * sin, 2 * cos * sin),
    )
    return fusion_barrier((_ROOT * along - across / 2, b, -along / 2 - _ROOT * across, c, d))


class Alignment(Sensor):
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
        mean = (-length / 2, 0.0, length / (4 * _ROOT), 0.0, 0.0)[: 3 if follows_bias(self) else 5]
        return mean, self.uncorrelated(mean)

    def uncorrelated(self, state: Vector) -> Matrix:
        mean = [algebra.times(x, self.n_atoms**-0.5) for x in state]
        second = self._find_second_moments(mean)
        return algebra.unpack(
            algebra.pack(
                len(mean),
                lambda i, j: algebra.total((second[i][j], algebra.times(-mean[i], mean[j]))),
            )
        )

    @staticmethod
    def _find_second_moments(mean: Sequence[Scalar]) -> Matrix:
        """⟨A∘B⟩ of one atom."""
        size = len(mean)
        return algebra.unpack(
            algebra.pack(
                size,
                lambda i, j: algebra.total(
                    ((i == j) / 6, algebra.dot(_PRODUCTS[i][j][:size], mean))
                ),
            )
        )

    def drift(self, state: Vector, omega: Scalar, t: Scalar) -> Vector:
        turn = (-2 * state[1], 2 * state[0], 0.0, *((-state[4], state[3]) if state[3:] else ()))
        return tuple(
            algebra.times(omega, f) - self.kappa_loc * x for f, x in zip(turn, state, strict=True)
        )

    def diffusion(self, state: Vector, t: Scalar) -> Matrix:
        # That of the present state and of the mixed one together is twice that of half the mean.
        halved = [x / (2 * jnp.sqrt(self.n_atoms)) for x in state]
        return algebra.scale(self._find_second_moments(halved), 2 * self.kappa_loc)

    def signal(self, state: Vector, t: Scalar) -> Scalar:
        return state[1]

    @closed_form
    def transition(self, state: Vector, angle: Scalar, interval: Interval) -> tuple[Vector, Matrix]:
        _, span, larmor, dose = interval
        assert dose is not None

        def flow_for(start: Vector, lag: Scalar, *, pumped: bool = True) -> Vector:
            if follows_bias(self):
                return _turn_about_z(start, angle * (lag / span))
            # The bias leaves the pumped state as it is.
            start = start if pumped else _turn_about_x(start, larmor * lag / 2)
            return _turn_about_x(_turn_about_z(start, angle * (lag / span)), larmor * lag / 2)

        dose = dose._replace(scattering=dose.scattering + self.kappa_loc * span)
        flowed = fusion_barrier(flow_for(state, span, pumped=False))
        return reset_atoms(self, flowed, flow_for, dose, span)

    @answers
    def known_scales(self, larmor: float) -> Scales:
        decay = float(self.kappa_loc + reset_rate(self))
        return Scales(
            lambda age: math.sqrt(self.n_atoms) * pumped_share(self, float(self.kappa_loc), age),
            lambda age: decay / 2,
            decay,
            oscillation=0.0 if follows_bias(self) else 2 * abs(larmor),
            harmonic=2.0,
        )

    @answers
    def relaxation_summary(self) -> dict[str, str]:
        return describe_coherence(self.kappa_loc + reset_rate(self))
