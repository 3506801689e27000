"""The Ornstein–Uhlenbeck field."""

import math
from typing import ClassVar, Self, cast

import numpy as np

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE
from jaxmag.core.settings import declare
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Field
from .hooks import LimitParameters

_MOST_E_FOLDS = 700  # of the variance; e⁻⁷⁰⁰ is near the smallest double
_HARMLESS_E_FOLDS = 10  # beyond them the step shrinks, as befits a method of the fourth order
_FAST_FADING = 0.1  # e-folds of the variance in a step


class OrnsteinUhlenbeck(Field):
    """dω = −χω dt + √q dW. χ = 0 is a Wiener field; with q = 0 as well, a constant one."""

    kind: ClassVar[str] = "ou"

    q: float = declare(1e6, NON_NEGATIVE, "q, strength of the fluctuations", "rad²/s³")
    chi: float = declare(1.0, NON_NEGATIVE, "χ, rate of return to the Larmor frequency", "1/s")
    initial_std: float = declare(10.0, NON_NEGATIVE, "σ₀, spread of ω at the start", "rad/s")

    def initial(self) -> tuple[Vector, Vector]:
        return (0.0,), (self.initial_std,)

    def drift(self, state: Vector, t: Scalar) -> Vector:
        return (-self.chi * state[0],)

    def noise(self) -> Vector:
        return (self.q,)

    @closed_form
    def transition(
        self, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
    ) -> tuple[Vector, Scalar]:
        # Gauss collocation: stable at any χ·span, and exact in the stationary variance.
        x = self.chi * span
        forced = algebra.total(
            (state[0], algebra.times(1 / 2 + x / 12, kick[0]), algebra.times(-(12**-0.5), tilt[0]))
        )
        mean = forced * (1 / (1 + x / 2 + x * x / 12))
        return (algebra.total((state[0], kick[0])) - x * mean,), mean

    @closed_form
    def rate(self, duration: float) -> float:
        # While the variance falls to its steady level, the step's error grows with each e-fold.
        rate = 2 * float(self.chi)
        fall = np.log(self.initial_std**2 * rate / self.q) if self.initial_std * rate else 0.0
        e_folds = min(rate * duration, fall, _MOST_E_FOLDS)
        return rate * max(1.0, e_folds / _HARMLESS_E_FOLDS) ** 0.25

    @answers
    def is_fading(self, t: float, dt: float) -> bool:
        rate = 2 * float(self.chi)
        is_fast = rate * dt > _FAST_FADING
        return bool(is_fast and rate * self.initial_std**2 * math.exp(-rate * t) >= self.q)

    @answers
    def known_slopes(self) -> np.ndarray:
        return np.array([[-float(self.chi)]])

    @answers
    def limit_parameters(self) -> LimitParameters:
        return LimitParameters(self.q, self.chi, self.initial_std)

    @answers
    def motion_mismatch(self, belief: Field, claimed: float, duration: float) -> float:
        belief = cast(Self, belief)
        if belief.chi == self.chi:
            return 1.0
        if not claimed > 0:
            return math.inf
        # Over the filter's memory, the wrong χ misplaces this share of the field.
        memory = 2 * claimed / belief.q if belief.q else math.inf
        share = abs(self.chi - belief.chi) * min(memory, duration)
        field_variance = self.initial_std**2 + self.q * duration
        return 1 + 2 * share + 2 * share**2 * field_variance / claimed
