"""The quantum limit on the error of tracking an Ornstein–Uhlenbeck field."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmag.core.numerics.algebra import Scalar

_SERIES_BELOW = 1e-6  # (γt)², below which three terms give tanh(γt)/γt to double precision


def variance_limit(
    t: ArrayLike, q: Scalar, chi: Scalar, kappa: Scalar, prior_variance: Scalar
) -> Float[Array, "..."]:
    """The solution of dV/dt = q − 2χV − V²/κ from V(0) = prior_variance, which may be infinite.

    With γ² = χ² + q/κ and T = tanh(γt)/γ it is (V₀(1 − χT) + qT)/(1 + χT + V₀T/κ), in which
    nothing overflows. Without dephasing there is no limit, and the result is 0 after t = 0.
    """
    t = jnp.asarray(t, dtype=float)
    noiseless = kappa == 0
    flat = jnp.isinf(prior_variance)
    # Each `where` also keeps the branch that is not taken finite, for the gradient's sake.
    kappa = jnp.where(noiseless, 1.0, kappa)
    v0 = jnp.where(flat, 1.0, prior_variance)
    span, early, rate = _saturated_time(t, chi * chi + q / kappa)
    # 1 − χT, as a sum of positive terms where the difference would cancel.
    late = 2 * jax.nn.sigmoid(-2 * rate * t) + span * q / kappa / (rate + chi)
    kept = jnp.where(early, 1 - chi * span, late)
    finite = (v0 * kept + q * span) / (1 + chi * span + v0 * span / kappa)
    limit = jnp.where(flat, kept * kappa / jnp.where(t == 0, 1.0, span), finite)
    limit = jnp.where(noiseless, 0.0, limit)
    return jnp.where(t == 0, prior_variance, limit)


def smoothing_limit(
    causal: ArrayLike, remaining: ArrayLike, q: Scalar, chi: Scalar, kappa: Scalar
) -> Float[Array, "..."]:
    """The limit for an estimate that also uses the `remaining` seconds of later light.

    Their information obeys dI/ds = 1/κ − 2χI − qI² from I(0) = 0, and adds to 1/`causal`.
    """
    noiseless = kappa == 0
    kappa = jnp.where(noiseless, 1.0, kappa)
    span = _saturated_time(jnp.maximum(remaining, 0.0), chi * chi + q / kappa)[0]
    information = span / (kappa * (1 + chi * span))
    flat = jnp.isinf(causal)
    causal = jnp.where(flat, 1.0, causal)
    limit = jnp.where(flat, 1, causal) / (jnp.where(flat, 0, 1) + causal * information)
    return jnp.where(noiseless, 0.0, limit)


def _saturated_time(t: Array, rate_squared: Scalar) -> tuple[Array, Array, Array]:
    """tanh(γt)/γ; whether γt is so small that a series gives it; and γ where it is not."""
    x = rate_squared * t * t
    early = x < _SERIES_BELOW
    rate = jnp.sqrt(jnp.where(early, 1.0, rate_squared))
    series = t * (1 - x / 3 + 2 * x * x / 15)
    span = jnp.where(early, series, jnp.tanh(rate * t) / rate)
    return span, early, rate


def steady_limit(q: float, chi: float, kappa: float) -> float:
    """The limit at long times, √(qκ) for slow decay."""
    return q / (chi + math.sqrt(chi**2 + q / kappa)) if q and kappa else 0.0
