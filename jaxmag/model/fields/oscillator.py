"""A narrow-band field."""

import math
from typing import ClassVar

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE
from jaxmag.core.settings import declare

from .base import Field


class Oscillator(Field):
    """A tone whose amplitude and phase wander: two OU processes, turning into each other.

    Its line is at `frequency`, with a half-width of χ, and its steady variance is q/2χ.
    """

    kind: ClassVar[str] = "oscillator"

    frequency: float = declare(2e3 * math.pi, NON_NEGATIVE, "Ω, centre of the line", "rad/s")
    q: float = declare(2e3, NON_NEGATIVE, "q, strength of the noise on each quadrature", "rad²/s³")
    chi: float = declare(10.0, NON_NEGATIVE, "χ, half-width of the line", "1/s")
    initial_std: float = declare(
        10.0, NON_NEGATIVE, "σ₀, spread of each quadrature at the start", "rad/s"
    )

    def initial(self) -> tuple[Vector, Vector]:
        return (0.0, 0.0), (self.initial_std,) * 2

    def drift(self, state: Vector, t: Scalar) -> Vector:
        omega, quadrature = state
        return (
            self.frequency * quadrature - self.chi * omega,
            -self.frequency * omega - self.chi * quadrature,
        )

    def noise(self) -> Vector:
        return self.q, self.q
