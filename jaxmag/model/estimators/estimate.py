"""A Kalman filter's Gaussian estimate, and the steps on it that need no model."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Matrix, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.holding import hold

from .filter import Innovation
from .smoother import SmootherIncrement


class Estimate(NamedTuple):
    """x̃, the upper triangle of Σ over the tracked states, and the smoother's increment if any."""

    mean: Vector
    covariance: Vector
    increment: SmootherIncrement | None = None


def kalman_update(
    state: Estimate,
    tracked: tuple[int, ...],
    slopes: Vector,
    innovation: Scalar,
    noise: Scalar,
    present: Flag = True,
) -> tuple[Estimate, Innovation]:
    """The update on a reading of slopes·x, plus noise of the given variance.

    `tracked` numbers the states that carry covariance, and `slopes` is H over those.
    """
    sigma = algebra.unpack(state.covariance)
    (cross,) = algebra.matmul((slopes,), sigma)  # ΣHᵀ
    variance = hold(lambda: algebra.total((algebra.dot(cross, slopes), noise)))  # S = HΣHᵀ + R
    precision = 1 / variance
    if present is not True:  # a missing sample has no weight
        precision = jnp.where(present, 1 / jnp.where(present, variance, 1.0), 0.0)
        innovation = jnp.where(present, innovation, 0.0)
    gain = tuple(precision * covariance for covariance in cross)  # K = ΣHᵀ/S

    mean = list(state.mean)
    for i, weight in zip(tracked, gain, strict=True):
        mean[i] = mean[i] + weight * innovation
    covariance = algebra.pack(len(gain), lambda i, j: sigma[i][j] - gain[i] * cross[j])
    increment = state.increment
    if increment is not None:
        increment = increment.read(slopes, gain, precision, innovation)
    return Estimate(tuple(mean), covariance, increment), Innovation(innovation, variance)


def join_prediction(mean: Vector, pushed: Estimate, old: Estimate) -> Estimate:
    """A moved mean with its covariance. The smoother's score is a mean that no move changes."""
    if pushed.increment is None or old.increment is None:
        return Estimate(mean, pushed.covariance)
    return Estimate(mean, pushed.covariance, pushed.increment._replace(score=old.increment.score))


def add_noise(state: Estimate, noise: Matrix) -> Estimate:
    """Add to the covariance of the first few states."""
    if not noise:
        return state
    sigma = algebra.unpack(state.covariance)

    def entry(i: int, j: int) -> Scalar:
        added = noise[i][j] if j < len(noise) else 0.0  # i ≤ j
        return algebra.total((sigma[i][j], added))

    covariance = algebra.pack(len(sigma), entry)
    return state._replace(covariance=fusion_barrier(covariance, state.covariance))
