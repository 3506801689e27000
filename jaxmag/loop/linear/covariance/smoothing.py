"""The smoother's error in the linearised loop."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched
from jaxmag.model.estimators.smoother import backward_pass

from .propagation import ForSmoother


def _variance(slopes: Array, covariance: Array) -> Array:
    return jnp.sum(slopes @ covariance * slopes, axis=-1)


@compile_cached
def smooth(saved: ForSmoother, error: Batched, claimed: Batched) -> tuple[Batched, Batched]:
    """The smoothed estimate's mean squared error and its claimed variance, at the saved times.

    The smoother's adjoint λ is A·(the coordinates) + its mean + later noise of covariance N.
    """
    size = saved.error_slopes.shape[-1]
    n_scores = len(saved.filter.omega_covariance)
    # The scores are the last coordinates, and start again from zero at each saved time.
    pick_scores = jnp.eye(size)[size - n_scores :]
    carries_over = jnp.arange(size) < size - n_scores
    previous = jnp.roll(saved.tangent.covariance, 1, axis=0)
    at_restarts = previous * jnp.outer(carries_over, carries_over)

    def step_back(later: tuple[Array, Array], row: tuple[ForSmoother, Array]) -> tuple:
        slopes, noise = later  # A and N
        now, at_restart = row
        covariance, transition = now.tangent
        assert transition is not None
        cross = jnp.stack(now.filter.omega_covariance, axis=-1)
        error_slopes = now.error_slopes + cross @ slopes
        variance = _variance(error_slopes, covariance) + _variance(cross, noise)

        phi = jnp.asarray(now.filter.increment.transition)
        pulled_back = pick_scores + phi.T @ slopes
        added = covariance - transition @ at_restart @ transition.T
        earlier_slopes = pulled_back @ transition * carries_over
        earlier_noise = pulled_back @ added @ pulled_back.T + phi.T @ noise @ phi
        return (earlier_slopes, earlier_noise), variance

    with jax.default_matmul_precision("highest"):
        at_end = (jnp.zeros((n_scores, size)), jnp.zeros((n_scores, n_scores)))
        _, variance = jax.lax.scan(step_back, at_end, (saved, at_restarts), reverse=True)
    _, correction, reduction = backward_pass(saved.filter)
    return (error + correction) ** 2 + variance, claimed - reduction
