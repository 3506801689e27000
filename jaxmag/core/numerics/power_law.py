"""A power law as a sum of Lorentzians."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .algebra import Scalar


def expand_power_law(
    exponent: Scalar, slowest: Scalar, fastest: Scalar, count: int
) -> tuple[Float[Array, " poles"], Float[Array, " poles"]]:
    """Rates λ and densities q such that Σ q/(λ² + ω²) is ω^−exponent between the outermost rates.

    This is the trapezoidal rule in ln λ for ω^−α = (2/π) sin(πα/2) ∫λ^(1−α)/(λ² + ω²) dλ, with the
    terms beyond each end added to the outermost pole. Its ripple is 5.5 % at one pole a decade.
    """
    gap = jnp.log(fastest / slowest) / (count - 1)
    rates, rest = slowest * jnp.exp(gap * jnp.arange(count)), 2 - exponent
    # sin(πα/2)/(2 − α), and the sum of the lower terms times 2 − α, both stay finite at α = 2.
    sine, x = math.pi / 2 * jnp.sinc(rest / 2), jnp.where(rest * gap > 1e-6, rest * gap, 1.0)
    lower = jnp.where(rest * gap > 1e-6, -x / jnp.expm1(-x), 1 + rest * gap / 2) / gap
    weights = jnp.full(count, rest).at[0].set(lower).at[-1].divide(-jnp.expm1(-exponent * gap))
    return rates, 2 / math.pi * sine * gap * weights * rates**rest
