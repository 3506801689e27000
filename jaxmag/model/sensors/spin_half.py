"""The paper's atoms: their settings, and their equations in the form that every sensor has."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE
from jaxmag.core.settings import declare

from .base import Ensemble


class SpinHalf(Ensemble):
    """N spin-½ atoms, pumped along x, precessing about z and probed along y."""

    kind: ClassVar[str] = ""

    kappa_coll: float = declare(0.0, NON_NEGATIVE, "κ_coll, collective dephasing rate", "1/s")

    @property
    def spin_length(self) -> Scalar:
        """⟨X⟩ = √N/2 of the coherent state."""
        return jnp.sqrt(self.n_atoms) / 2

    @property
    def decay_rate(self) -> Scalar:
        """1/T₂ = κ_loc + κ_coll/2 (1/s)."""
        return self.kappa_loc + self.kappa_coll / 2

    def pumped(self) -> tuple[Vector, Vector]:
        return (self.spin_length, 0.0), (0.0, 0.25)

    def drift(self, state: Vector, omega: Scalar, t: Scalar) -> Vector:
        x, y = state
        dx = -omega * y - (self.decay_rate + self.measurement_strength / 2) * x
        dy = omega * x - self.decay_rate * y
        return dx, dy

    def diffusion(self, state: Vector, t: Scalar) -> Matrix:
        x, y = state
        local = self.kappa_loc / 2
        collective = self.kappa_coll
        return (
            (local + collective * y * y, -collective * x * y),
            (-collective * x * y, local + collective * x * x),
        )

    def uncorrelated(self, state: Vector) -> Matrix:
        x, y = (component / jnp.sqrt(self.n_atoms) for component in state)
        return (0.25 - x * x, -x * y), (-x * y, 0.25 - y * y)

    def signal(self, state: Vector, t: Scalar) -> Scalar:
        return state[1]
