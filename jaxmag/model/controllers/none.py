"""Free precession."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar

from .base import Controller


class NoControl(Controller):
    """No feedback and no bias: the spin precesses freely at the full Larmor frequency."""

    kind: ClassVar[str] = "none"
    _drives_coil: ClassVar[bool] = False

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        return jnp.zeros_like(omega)

    def _closed_form_rate(self, response: float) -> float:
        return 0.0
