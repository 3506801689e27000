"""A Kalman filter's Gaussian estimate, and the steps on it that need no model."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmag.core.numerics import algebra, covariance
from jaxmag.core.numerics.algebra import Flag, Matrix, Scalar, Vector
from jaxmag.core.numerics.covariance import Triangle
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.holding import hold

from .filter import Innovation
from .smoother import SmootherIncrement


class Estimate(NamedTuple):
    """x̃, the upper triangle of Σ over the tracked states, and the smoother's increment if any."""

    mean: Vector
    covariance: Triangle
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
    cross = covariance.times_vector(state.covariance, slopes)  # ΣHᵀ
    variance = hold(lambda: algebra.total((algebra.dot(cross, slopes), noise)))  # S = HΣHᵀ + R
    precision = 1 / variance
    if present is not True:  # a missing sample has no weight
        precision = jnp.where(present, 1 / jnp.where(present, variance, 1.0), 0.0)
        innovation = jnp.where(present, innovation, 0.0)
    gain = tuple(precision * entry for entry in cross)  # K = ΣHᵀ/S

    mean = list(state.mean)
    for i, weight in zip(tracked, gain, strict=True):
        mean[i] = mean[i] + weight * innovation
    sigma = covariance.plus_outer(state.covariance, algebra.negated(gain), cross)
    increment = state.increment
    if increment is not None:
        increment = increment.read(slopes, gain, precision, innovation)
    return Estimate(tuple(mean), sigma, increment), Innovation(innovation, variance)


def join_prediction(mean: Vector, pushed: Estimate, old: Estimate) -> Estimate:
    """A moved mean with its covariance. The smoother's score is a mean that no move changes."""
    if pushed.increment is None or old.increment is None:
        return Estimate(mean, pushed.covariance)
    return Estimate(mean, pushed.covariance, pushed.increment._replace(score=old.increment.score))


def add_noise(state: Estimate, noise: Matrix, first: int = 0) -> Estimate:
    """Add to the covariance of a few states, from number `first` on."""
    return add_triangle(state, algebra.pack(len(noise), lambda i, j: noise[i][j]), first)


def add_triangle(state: Estimate, noise: Triangle, first: int) -> Estimate:
    """The same, for noise that is given as its upper triangle."""
    sigma = covariance.plus(state.covariance, noise, first)
    return state._replace(covariance=fusion_barrier(sigma, state.covariance))


def add_doubt(state: Estimate, variance: Scalar, direction: Vector, first: int) -> Estimate:
    """Add a variance along one direction of those states."""
    weighted = algebra.multiple(direction, variance)
    doubt = algebra.pack(len(direction), lambda i, j: algebra.times(weighted[i], direction[j]))
    return state._replace(covariance=covariance.plus(state.covariance, doubt, first))
