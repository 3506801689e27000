"""The smoother's error in the linearised loop."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched
from jaxmag.model.estimators.smoother import backward_pass

from .propagation import ForSmoother


@compile_cached
def smooth(saved: ForSmoother, error: Batched, claimed: Batched) -> tuple[Batched, Batched]:
    """The smoothed estimate's mean squared error and its claimed variance, at the saved times.

    The smoother's adjoint λ is A·(the coordinates) + its mean + later noise of covariance N.
    """
    size, states = saved.error_slopes.shape[-1], len(saved.filter.omega_covariance)
    pick, kept = jnp.eye(size)[size - states :], jnp.arange(size) < size - states
    earlier = jnp.roll(saved.tangent.covariance, 1, axis=0) * jnp.outer(kept, kept)

    def back(later: tuple[Array, Array], row: tuple[ForSmoother, Array]) -> tuple:
        (slopes, noise), (own, before) = later, row
        covariance, transition = own.tangent
        assert transition is not None
        cross = jnp.stack(own.filter.omega_covariance)
        total = own.error_slopes + cross @ slopes
        phi = jnp.asarray(own.filter.increment.transition)
        both = pick + phi.T @ slopes
        added = covariance - transition @ before @ transition.T
        earlier = both @ transition * kept, both @ added @ both.T + phi.T @ noise @ phi
        return earlier, total @ covariance @ total + cross @ noise @ cross

    with jax.default_matmul_precision("highest"):
        nothing = jnp.zeros((states, size)), jnp.zeros((states, states))
        _, variance = jax.lax.scan(back, nothing, (saved, earlier), reverse=True)
    _, correction, reduction = backward_pass(saved.filter)
    return (error + correction) ** 2 + variance, claimed - reduction
