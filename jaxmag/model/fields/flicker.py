"""A field whose density is a power law."""

import math
from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.power_law import expand_power_law
from jaxmag.core.rules import NON_NEGATIVE, POSITIVE, count, number
from jaxmag.core.settings import copy_with, declare
from jaxmag.model.parts.hooks import answers

from .base import Field
from .hooks import with_terms
from .ou import OrnsteinUhlenbeck
from .sum import Sum

_MARGIN = 4.0  # of the outermost poles beyond the band
_MOST_DECADES_APART = 1.0  # between poles; the density ripples more as they move apart


class Flicker(Field):
    """1/f^α noise from `low` to `high`, as a sum of steady Ornstein–Uhlenbeck processes.

    Its two-sided density is density·(ω/2π·1 Hz)^−α there. Below the band it turns flat, and above
    it falls as 1/f².
    """

    kind: ClassVar[str] = "flicker"

    density: float = declare(
        1e-3, NON_NEGATIVE, "two-sided density at 1 Hz, in the sense of white_noise", "rad²/s"
    )
    exponent: float = declare(1.0, number("a number from 0.1 to 2", 0.1, 2.0), "α, in 1/f^α")
    low: float = declare(0.2 * math.pi, POSITIVE, "lower end of the band", "rad/s")
    high: float = declare(2e3 * math.pi, POSITIVE, "upper end of the band", "rad/s")
    poles: int = declare(
        7, count(3, 24), "number of states; one a decade, and three more", static=True
    )

    def _as_sum_of_poles(self) -> Field:
        rates, shares = expand_power_law(
            self.exponent, self.low / _MARGIN, self.high * _MARGIN, self.poles
        )
        densities = self.density * (2 * math.pi) ** self.exponent * shares
        stds = jnp.asarray(safe_sqrt(densities / (2 * rates)))
        terms = {
            str(k): copy_with(OrnsteinUhlenbeck, {"q": q, "chi": chi, "initial_std": std})
            for k, (q, chi, std) in enumerate(zip(densities, rates, stds, strict=True))
        }
        whole = {"larmor": self.larmor, "white_noise": self.white_noise}
        return with_terms(copy_with(Sum, whole), terms)

    @answers
    def as_belief(self) -> Field:
        return self._as_sum_of_poles()

    @answers
    def as_truth(self, gyromagnetic_ratio: Scalar, duration: float) -> Field:
        return self._as_sum_of_poles()

    def initial(self) -> tuple[Vector, Vector]:
        means, stds = self._as_sum_of_poles().initial()
        return tuple(means), tuple(stds)

    def drift(self, state: Vector, t: Scalar) -> Vector:
        return tuple(self._as_sum_of_poles().drift(state, t))

    def noise(self) -> Vector:
        return tuple(self._as_sum_of_poles().noise())

    def omega_of(self, state: Vector) -> Scalar:
        return jnp.sum(jnp.asarray(state))

    @answers
    def motion_mismatch(self, belief: Field, claimed: float, duration: float) -> float:
        same = all(
            getattr(self, name) == getattr(belief, name) for name in ("low", "high", "poles")
        )
        return 1.0 if same else math.inf

    def check_settings(self) -> None:
        if not self.low < self.high:
            raise ValueError(
                f"A flicker field needs low < high, not low = {self.low:g} and high = "
                f"{self.high:g}."
            )
        decades = math.log10(_MARGIN**2 * self.high / self.low)
        needed = math.ceil(decades / _MOST_DECADES_APART) + 1
        if needed > self.poles:
            raise ValueError(
                f"A flicker field from low = {self.low:g} to high = {self.high:g} rad/s needs "
                f"poles = {needed} or more to follow its density, not {self.poles}."
            )
