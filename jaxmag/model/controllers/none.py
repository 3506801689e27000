"""Free precession."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Controller


class NoControl(Controller):
    """No feedback and no bias: the spin precesses freely at the full Larmor frequency."""

    kind: ClassVar[str] = "none"

    @answers
    def drives_coil(self) -> bool:
        return False

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        return jnp.zeros_like(omega)

    @closed_form
    def rate(self, response: float) -> float:
        return 0.0
