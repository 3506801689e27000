"""Models of the field, as the deviation ω of the precession frequency from `larmor`."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..base.settings import NON_NEGATIVE, POSITIVE, REAL, setting
from ..base.speed import Scalar, Vector, times, total


class Field(eqx.Module):
    """A field whose state obeys d(state) = drift dt + √noise dW. Subclass it for your own.

    The state is a tuple of scalars, of which number `omega_index` is ω (rad/s). A model serves
    as the truth and as the filter's belief, and its `float` attributes are settings.
    """

    omega_index: ClassVar[int] = 0

    larmor: float = setting(
        2 * math.pi * 30e3, REAL, "ω̄ (rad/s); every other frequency is a deviation from it"
    )
    white_noise: float = setting(
        0.0, NON_NEGATIVE, "density of white noise on top of the field (rad²/s)"
    )

    @abc.abstractmethod
    def initial(self) -> tuple[Sequence[Scalar], Sequence[Scalar]]:
        """The mean and the standard deviation of each component at t = 0."""

    @abc.abstractmethod
    def drift(self, state: Vector, t: Scalar) -> Sequence[Scalar]:
        """The rate of change of each component, without noise."""

    @abc.abstractmethod
    def noise(self) -> Sequence[Scalar]:
        """The variance per second that independent white noise adds to each component."""

    def _flow(
        self, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
    ) -> tuple[Vector, Scalar]:
        """The state after `span` seconds, and the mean of ω meanwhile.

        `kick` and `tilt` are the first two Legendre coefficients of each component's noise,
        each of variance noise·span. Together they get both ω and its integral right.
        """

        def change(point: Vector, s: float) -> Vector:
            slope = math.sqrt(3) * (2 * s - 1)
            drift = self.drift(point, t + s * span)
            return tuple(
                total((span * f, w, times(slope, a)))
                for f, w, a in zip(drift, kick, tilt, strict=True)
            )

        def moved(by: Vector, fraction: float) -> Vector:
            return tuple(x + fraction * dx for x, dx in zip(state, by, strict=True))

        k1 = change(state, 0.0)
        k2 = change(moved(k1, 0.5), 0.5)
        k3 = change(moved(k2, 0.5), 0.5)
        k4 = change(moved(k3, 1.0), 1.0)
        weighted = tuple(a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True))
        i = self.omega_index
        return moved(weighted, 1 / 6), state[i] + (k1[i] + k2[i] + k3[i]) / 6


class OrnsteinUhlenbeck(Field):
    """dω = −χω dt + √q dW. χ = 0 is a Wiener field; with q = 0 as well, a constant one."""

    q: float = setting(1e6, NON_NEGATIVE, "q, strength of the fluctuations (rad²/s³)")
    chi: float = setting(1.0, NON_NEGATIVE, "χ, rate of return to the Larmor frequency (1/s)")
    initial_std: float = setting(10.0, NON_NEGATIVE, "σ₀, spread of ω at the start (rad/s)")

    def initial(self) -> tuple[Vector, Vector]:
        return (0.0,), (self.initial_std,)

    def drift(self, state: Vector, t: Scalar) -> Vector:
        return (-self.chi * state[0],)

    def noise(self) -> Vector:
        return (self.q,)

    def _flow(
        self, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
    ) -> tuple[Vector, Scalar]:
        # Gauss collocation: stable at any χ·span, and exact in the stationary variance.
        x = self.chi * span
        forced = total((state[0], times(1 / 2 + x / 12, kick[0]), times(-(12**-0.5), tilt[0])))
        mean = forced * (1 / (1 + x / 2 + x * x / 12))
        return (total((state[0], kick[0])) - x * mean,), mean


class VanDerPol(Field):
    """The paper's heartbeat: a filtered Van der Pol oscillator with the state (ν, ω, υ)."""

    omega_index: ClassVar[int] = 1

    p: float = setting(1e3, POSITIVE, "p, in dν/dt = −pω")
    k: float = setting(1.0, POSITIVE, "k, in dω/dt = (k/m)ν + 2(c/m)(1 − υ)ω")
    m: float = setting(0.00098, POSITIVE, "m, in the same equation")
    c: float = setting(1.0, POSITIVE, "c, in the same equation")
    time_constant: float = setting(0.003, POSITIVE, "T (s), in dυ/dt = (|ν| − ν)/2T − υ/T")
    initial_value: float = setting(0.0045, REAL, "ν, ω and υ at the start")
    initial_std: float = setting(0.0, NON_NEGATIVE, "spread of each of them at the start")
    q: float = setting(0.0, NON_NEGATIVE, "q, strength of the noise that drives ω (rad²/s³)")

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


def flow(
    field: Field, state: Vector, t: Scalar, span: Scalar, noise: Vector | None = None
) -> tuple[Vector, Scalar]:
    """Advance a field: its new state, and the angle by which it turns the atoms meanwhile.

    `noise` has one entry for each of `noise_densities`, of variance density·span.
    """
    size = len(state)
    noise = (0.0,) * (2 * size + 1) if noise is None else noise
    state, mean = field._flow(state, t, span, noise[:size], noise[size:-1])
    return state, total((mean * span, noise[-1]))


def noise_densities(field: Field) -> Vector:
    """Each component's density for its kick, again for its tilt, then the white noise's."""
    return (*field.noise(), *field.noise(), field.white_noise)


def start(field: Field, dtype: Any) -> tuple[Vector, Vector]:
    """`initial`, as arrays of one type."""
    mean, std = field.initial()
    return tuple(jnp.asarray(x, dtype) for x in mean), tuple(jnp.asarray(x, dtype) for x in std)
