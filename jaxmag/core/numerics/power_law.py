"""A power law as a sum of Lorentzians."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .algebra import Scalar

_SMALL = 1e-6  # below it, x/(1 − e⁻ˣ) is taken from its series


def expand_power_law(
    exponent: Scalar, slowest: Scalar, fastest: Scalar, count: int
) -> tuple[Float[Array, " poles"], Float[Array, " poles"]]:
    """Rates λ and densities q such that Σ q/(λ² + ω²) is ω^−exponent between the outermost rates.

    This is the trapezoidal rule in ln λ for ω^−α = (2/π) sin(πα/2) ∫λ^(1−α)/(λ² + ω²) dλ, with the
    terms beyond each end added to the outermost pole. Its ripple is 5.5 % at one pole a decade.
    """
    gap = jnp.log(fastest / slowest) / (count - 1)
    rates = slowest * jnp.exp(gap * jnp.arange(count))
    rest = 2 - exponent
    # sin(πα/2)/(2 − α), and the sum of the lower terms times 2 − α, both stay finite at α = 2.
    sine = math.pi / 2 * jnp.sinc(rest / 2)
    x = jnp.where(rest * gap > _SMALL, rest * gap, 1.0)
    lower = jnp.where(rest * gap > _SMALL, -x / jnp.expm1(-x), 1 + rest * gap / 2) / gap
    weights = jnp.full(count, rest).at[0].set(lower)
    weights = weights.at[-1].divide(-jnp.expm1(-exponent * gap))  # the higher terms' geometric sum
    return rates, 2 / math.pi * sine * gap * weights * rates**rest
