"""The paper's linear-quadratic regulator."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar, Vector, is_zero
from jaxmag.core.numerics.elementary import lost_fraction
from jaxmag.core.numerics.exponential import Complex, phi_functions
from jaxmag.core.rules import NON_NEGATIVE
from jaxmag.core.settings import declare
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Controller, Signals
from .hooks import update_control

_SERIES_BELOW = 1e-8  # there 1 − x/2 is (1 − e⁻ˣ)/x to double precision, and has no 0/0


class LQR(Controller):
    """u = −ω̃ − λ⟨Ỹ⟩, which minimises the mean of λ²⟨Y⟩² + (u + ω̃)²."""

    kind: ClassVar[str] = "lqr"

    gain: float = declare(1.0, NON_NEGATIVE, "λ, feedback on the estimate of ⟨Y⟩", "1/s")

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        # The continuous law shrinks Ỹ by exp(−λX̃·hold). Its mean over the hold does the same,
        # so it cannot overshoot however long the hold.
        exponent = self.gain * jnp.abs(x) * hold
        tiny = exponent < _SERIES_BELOW
        safe = jnp.where(tiny, 1.0, exponent)
        mean = jnp.where(tiny, 1 - exponent / 2, lost_fraction(safe) / safe)
        return -omega - self.gain * mean * y

    @answers
    def update_control(self, state: Vector, signals: Signals) -> tuple[Vector, Scalar]:
        if is_zero(signals.lag):
            return update_control.default(self, state, signals)
        on_y, on_excess = self._allow_for_lag(jnp.abs(signals.x), signals.lag, signals.hold)
        command = -signals.omega - on_y * signals.y
        excess = signals.applied + signals.omega
        return state, command - on_excess * excess

    def _allow_for_lag(self, x: Scalar, lag: Scalar, hold: Scalar) -> tuple[Scalar, Scalar]:
        """The gains on ⟨Ỹ⟩ and on the field that the coil has yet to cancel, for the same cost.

        With the coil as a state the optimal poles have the sum −√(b² + 2bλX) and the product bλX,
        for the bandwidth b. The gains give a held control those poles, through the (0, 2) Padé
        form of exp, which is stable at any hold.
        """
        product = self.gain * x / lag
        hold_in_lags = hold / lag
        total = jnp.sqrt(1 / (lag * lag) + 2 * product)
        # The poles' sum, without its sign, and their product, in units of the hold.
        s = total * hold
        p = product * hold * hold
        scale = 1 / (1 + s + s * s / 2 + s * p / 2 + p * p / 4)
        kept = phi_functions(Complex(-hold_in_lags))[0].re  # of the coil's field, on the mean
        shape = 1 + s / 2 + p / 4
        on_y = self.gain * shape * scale / kept
        damping = (product * hold * (2 * shape - 1) + total * (1 + s / 2)) * scale
        on_excess = (damping - on_y * x * (1 - kept)) * lag / kept - 1
        return on_y, on_excess

    @answers
    def nulls_signal(self) -> bool:
        return bool(self.gain)

    @closed_form
    def rate(self, response: float) -> float:
        return float(self.gain) * response
