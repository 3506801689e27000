"""Elementary functions in forms that vectorise, and stay precise and differentiable."""

import jax
import jax.numpy as jnp

from .algebra import Scalar, Vector, is_zero
from .fusion import fusion_barrier


def safe_sqrt(value: Scalar) -> Scalar:
    """√value, whose derivative at zero is taken as zero instead of infinite."""
    if is_zero(value):
        return 0.0
    zero = value == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, value)))


def lost_fraction(exponent: Scalar) -> Scalar:
    """1 − exp(−exponent), precise even for the exponents near 1e-14 that a step brings."""
    return fusion_barrier(-jnp.expm1(-exponent))


def pade_parts(square: Scalar) -> tuple[Scalar, Scalar]:
    """(a, b) at θ², where (a + iθb)/(a − iθb) is the (5, 5) Padé form of exp(iθ)."""
    real = 1 + square * (square * (1 / 1008) - 1 / 9)
    slope = 1 / 2 + square * (square * (1 / 30240) - 1 / 72)
    return real, slope


@jax.custom_jvp
def cos_sin(angle: Scalar) -> tuple[Scalar, Scalar]:
    """The (5, 5) Padé form of exp(i·angle), which vectorises where sine and cosine may not.

    It has unit modulus at any angle. The angle is off by 1e-10 at 1 rad and 2e-7 at 2 rad.
    """
    real, slope = pade_parts(angle * angle)
    imaginary = angle * slope
    scale = 2 * imaginary / (real * real + imaginary * imaginary)
    return fusion_barrier((1 - scale * imaginary, scale * real))


@cos_sin.defjvp
def _cos_sin_jvp(
    primals: Vector, tangents: Vector
) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
    cos, sin = cos_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
