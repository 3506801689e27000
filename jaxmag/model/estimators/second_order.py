"""The effect of δω·δ(spin), the part of the precession that a linearisation drops.

On a turning spin it outgrows the quantum noise until amplitude and frequency are both learnt. It
enters as white noise of the same effect, which does not depend on the step: the spin's error
diffuses about z at a rate proportional to σ_ω·σ_φ.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxmag.core.numerics import algebra, covariance
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.covariance import Triangle
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier

# The rate of that diffusion, over σ_ω·σ_φ. The dropped product stays correlated for about
# σ_φ/σ_ω, and the factor also covers its heavy tails.
_DIFFUSION_FACTOR = 12.0


def second_order_noise(
    *,
    turn_at: Callable[[Vector], Vector],
    spin: Vector,
    sigma: Triangle,
    with_omega: Vector,
    omega_variance: Scalar,
    span: Scalar,
) -> Triangle:
    """What to add to the spin's covariance for a span.

    `turn_at` gives a spin's change per radian of precession, and its Jacobian is the generator G.
    `sigma` is the spin's covariance, and `with_omega` its covariance with ω.
    """
    turn = turn_at(spin)
    half_turn = tuple(algebra.times(rate, span / 2) for rate in turn)

    # The spin's covariance halfway through the span, in the frame that turns with it.
    with_omega_halfway = tuple(
        algebra.total((old, algebra.times(rate, omega_variance)))
        for old, rate in zip(with_omega, half_turn, strict=True)
    )
    halfway = covariance.plus_outer(sigma, half_turn, with_omega)
    halfway = fusion_barrier(covariance.plus_outer(halfway, with_omega_halfway, half_turn))
    # GΣGᵀ is what a random turn of unit variance adds.
    turned, _ = covariance.pushed(halfway, turn_at, spin)

    # σ_φ is `spreads` over `mean_square`, apart from σ_ω. In this form it stays below 1 when the
    # spin has decayed or its phase is unknown.
    mean_square = algebra.total((algebra.dot(turn, turn), *covariance.diagonal(turned)))
    along_the_turn = algebra.dot(turn, covariance.times_vector(halfway, turn))
    spreads = safe_sqrt(jnp.abs(omega_variance * along_the_turn))
    variance = _DIFFUSION_FACTOR * span * spreads / jnp.where(mean_square > 0, mean_square, 1.0)
    return covariance.scaled(turned, fusion_barrier(variance))
