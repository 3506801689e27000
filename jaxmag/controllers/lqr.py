"""The paper's linear-quadratic regulator."""

from typing import ClassVar

import jax.numpy as jnp

from ..base.algebra import Scalar
from ..base.elementary import lost_fraction
from ..base.settings import NON_NEGATIVE, declare
from .base import Controller


class LQR(Controller):
    """u = −ω̃ − λ⟨Ỹ⟩, which minimises the mean of λ²⟨Y⟩² + (u + ω̃)²."""

    kind: ClassVar[str] = "lqr"

    gain: float = declare(1.0, NON_NEGATIVE, "λ, feedback on the estimate of ⟨Y⟩", "1/s")

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        # The continuous law shrinks Ỹ by exp(−λX̃·hold). Its mean over the hold does the same,
        # so it cannot overshoot however long the hold.
        exponent = self.gain * jnp.abs(x) * hold
        tiny = exponent < 1e-8
        safe = jnp.where(tiny, 1.0, exponent)
        mean = jnp.where(tiny, 1 - exponent / 2, lost_fraction(safe) / safe)
        return -omega - self.gain * mean * y

    def _closed_form_rate(self, response: float) -> float:
        return float(self.gain) * response
