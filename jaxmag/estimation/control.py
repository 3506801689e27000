"""Feedback laws."""

import abc

import equinox as eqx
import jax.numpy as jnp

from ..base.settings import NON_NEGATIVE, setting
from ..base.speed import Scalar, lost_fraction


class Controller(eqx.Module):
    """A feedback law. Subclass it for your own; its `float` attributes are settings."""

    @abc.abstractmethod
    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        """The control u (rad/s) to hold for `hold` seconds, given estimates of ⟨X⟩, ⟨Y⟩ and ω.

        It comes on top of a constant bias that cancels the Larmor frequency.
        """


class LQR(Controller):
    """u = −ω̃ − λ⟨Ỹ⟩, which minimises the mean of λ²⟨Y⟩² + (u + ω̃)²."""

    gain: float = setting(1.0, NON_NEGATIVE, "λ, feedback on the estimate of ⟨Y⟩ (1/s)")

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        # The continuous law shrinks Ỹ by exp(−λX̃·hold). Its mean over the hold does the same,
        # so it cannot overshoot however long the hold.
        exponent = self.gain * jnp.abs(x) * hold
        tiny = exponent < 1e-8
        safe = jnp.where(tiny, 1.0, exponent)
        mean = jnp.where(tiny, 1 - exponent / 2, lost_fraction(safe) / safe)
        return -omega - self.gain * mean * y


class NoControl(Controller):
    """No feedback and no bias: the spin precesses freely at the full Larmor frequency."""

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        return jnp.zeros_like(omega)
