"""The effect of δω·δ(spin), the part of the precession that a linearisation drops.

On a turning spin it outgrows the quantum noise until amplitude and frequency are both learnt. It
enters as white noise of the same effect, which does not depend on the step: the spin's error
diffuses about z at a rate proportional to σ_ω·σ_φ.
"""

import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier

# The rate of that diffusion, over σ_ω·σ_φ. The dropped product stays correlated for about
# σ_φ/σ_ω, and the factor also covers its heavy tails.
_DIFFUSION_FACTOR = 12.0


def second_order_noise(
    *,
    turn: Vector,
    generator: Matrix,
    sigma: Matrix,
    omega_covariance: Vector,
    omega_variance: Scalar,
    span: Scalar,
) -> Matrix:
    """What to add to the spin's covariance for a span.

    `turn` is the spin's change per radian of precession, and `generator` is its Jacobian G.
    `sigma` is Σ, and `omega_covariance` the covariance of ω with each state; the spin comes first.
    """
    size = len(turn)
    half_turn = [algebra.times(rate, span / 2) for rate in turn]

    def halfway_entry(i: int, j: int) -> Scalar:
        """The spin's covariance halfway through the span, in the frame that turns with it."""
        with_omega = algebra.total(
            (omega_covariance[i], algebra.times(half_turn[i], omega_variance))
        )
        return algebra.total(
            (
                sigma[i][j],
                algebra.times(half_turn[i], omega_covariance[j]),
                algebra.times(half_turn[j], with_omega),
            )
        )

    halfway = algebra.unpack(fusion_barrier(algebra.pack(size, halfway_entry)))
    left = algebra.matmul(generator, halfway)
    # GΣGᵀ is what a random turn of unit variance adds.
    turned = algebra.unpack(algebra.pack(size, lambda i, j: algebra.dot(left[i], generator[j])))

    # σ_φ is `spreads` over `mean_square`, apart from σ_ω. In this form it stays below 1 when the
    # spin has decayed or its phase is unknown.
    mean_square = algebra.total((algebra.dot(turn, turn), *(turned[i][i] for i in range(size))))
    spreads = safe_sqrt(jnp.abs(omega_variance * algebra.quadratic_form(halfway, turn)))
    variance = _DIFFUSION_FACTOR * span * spreads / jnp.where(mean_square > 0, mean_square, 1.0)
    return algebra.scale(turned, fusion_barrier(variance))
