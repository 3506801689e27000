"""The paper's model of a heartbeat."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE, POSITIVE, REAL
from jaxmag.core.settings import declare

from .base import Field


class VanDerPol(Field):
    """The paper's heartbeat: a filtered Van der Pol oscillator with the state (ν, ω, υ)."""

    kind: ClassVar[str] = "van_der_pol"
    omega_index: ClassVar[int] = 1

    p: float = declare(1e3, POSITIVE, "p, in dν/dt = −pω")
    k: float = declare(1.0, POSITIVE, "k, in dω/dt = (k/m)ν + 2(c/m)(1 − υ)ω")
    m: float = declare(0.00098, POSITIVE, "m, in the same equation")
    c: float = declare(1.0, POSITIVE, "c, in the same equation")
    time_constant: float = declare(0.003, POSITIVE, "T, in dυ/dt = (|ν| − ν)/2T − υ/T", "s")
    initial_value: float = declare(0.0045, REAL, "ν, ω and υ at the start")
    initial_std: float = declare(0.0, NON_NEGATIVE, "spread of each of them at the start")
    q: float = declare(0.0, NON_NEGATIVE, "q, strength of the noise that drives ω", "rad²/s³")

    def initial(self) -> tuple[Vector, Vector]:
        return (self.initial_value,) * 3, (self.initial_std,) * 3

    def drift(self, state: Vector, t: Scalar) -> Vector:
        nu, omega, upsilon = state
        return (
            -self.p * omega,
            self.k / self.m * nu + 2 * self.c / self.m * (1 - upsilon) * omega,
            ((jnp.abs(nu) - nu) / 2 - upsilon) * (1 / self.time_constant),
        )

    def noise(self) -> Vector:
        return (0.0, self.q, 0.0)
