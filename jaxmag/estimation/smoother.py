"""The smoother, in the modified Bryson–Frazier form, which never inverts Σ.

While the filter runs from one saved time to the next, it gathers a `Trail`: what the readings
on the way say about the error at the start. A backward pass over the trails then needs memory
for the saved times alone, however many steps lie between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base import speed
from ..base.speed import Matrix, Scalar, Vector


class Trail(NamedTuple):
    """Φ, which carries the filter's error along; Σ ΦᵀHᵀν/S; and Σ ΦᵀHᵀHΦ/S (upper triangle)."""

    transition: Matrix
    score: Vector
    information: Vector


class Hindsight(NamedTuple):
    """The score λ and information Λ of all later readings: x̂ = x̃ + Σλ, Σ̂ = Σ − ΣΛΣ."""

    score: Vector
    information: Vector


def blank(size: int, like: Scalar) -> Trail:
    zero = jnp.zeros_like(like)
    identity = jax.tree.map(lambda entry: zero + entry, speed.diagonal((1.0,) * size))
    return Trail(identity, (zero,) * size, speed.pack(size, lambda i, j: zero))


def after_move(trail: Trail, jacobian: Matrix) -> Trail:
    zero = jnp.zeros_like(trail.score[0])
    moved = speed.matmul(jacobian, trail.transition)
    return trail._replace(transition=jax.tree.map(lambda entry: zero + entry, moved))


def after_reading(
    trail: Trail, row: int, slope: Scalar, gain: Vector, weight: Scalar, innovation: Scalar
) -> Trail:
    """Add a reading of slope·x[row], with the Kalman gain `gain` and weight = slope/S."""
    seen, information = trail.transition[row], speed.unpack(trail.information)
    return Trail(
        tuple(
            tuple(phi - k * slope * s for phi, s in zip(line, seen, strict=True))
            for line, k in zip(trail.transition, gain, strict=True)
        ),
        tuple(a + weight * innovation * s for a, s in zip(trail.score, seen, strict=True)),
        speed.pack(len(seen), lambda i, j: information[i][j] + weight * slope * seen[i] * seen[j]),
    )


def look_back(
    trails: Trail, covariances: Vector, later: Hindsight | None = None
) -> tuple[Hindsight, Float[Array, " time"], Float[Array, " time"]]:
    """The backward pass, over arrays whose first axis is time.

    `trails` end at the saved times, where ω has the `covariances` with the tracked states.
    Returns the hindsight before the first trail, and at each time the correction to the
    estimate of ω and the amount by which its variance falls.
    """
    if later is None:
        nothing = blank(len(covariances), jnp.asarray(covariances[0])[0])
        later = Hindsight(nothing.score, nothing.information)

    def back(later: Hindsight, saved: tuple[Trail, Vector]) -> tuple[Hindsight, Vector]:
        trail, covariance = saved
        information = speed.unpack(later.information)
        correction = speed.dot(covariance, later.score)
        reduction = speed.dot(covariance, [speed.dot(row, covariance) for row in information])
        phi_t = speed.transpose(trail.transition)
        left, own = speed.matmul(phi_t, information), speed.unpack(trail.information)
        earlier = Hindsight(
            tuple(
                a + speed.dot(row, later.score) for a, row in zip(trail.score, phi_t, strict=True)
            ),
            speed.pack(len(phi_t), lambda i, j: own[i][j] + speed.dot(left[i], phi_t[j])),
        )
        return earlier, (correction, reduction)

    earliest, (corrections, reductions) = jax.lax.scan(
        back, later, (trails, covariances), reverse=True
    )
    return earliest, jnp.asarray(corrections), jnp.asarray(reductions)
