"""The smoother, in the modified Bryson–Frazier form, which never inverts Σ.

While the filter runs from one saved time to the next, it gathers a `SmootherIncrement`: what the
readings on the way say about the error at the start. A backward pass over the increments then needs
memory for the saved times alone, however many steps lie between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base import algebra
from ..base.algebra import Matrix, Scalar, Vector
from ..base.fusion import fusion_barrier


class SmootherIncrement(NamedTuple):
    """Φ, which carries the filter's error along; Σ ΦᵀHᵀν/S; and Σ ΦᵀHᵀHΦ/S (upper triangle)."""

    transition: Matrix
    score: Vector
    information: Vector


class SmootherInput(NamedTuple):
    """At a saved time: the increment that ends there, and the covariance of ω with each state."""

    increment: SmootherIncrement
    omega_covariance: Vector


class Adjoint(NamedTuple):
    """The score λ and information Λ of all later readings: x̂ = x̃ + Σλ, Σ̂ = Σ − ΣΛΣ."""

    score: Vector
    information: Vector


def blank(size: int, like: Scalar) -> SmootherIncrement:
    zero = jnp.zeros_like(like)
    identity = jax.tree.map(lambda entry: zero + entry, algebra.diagonal((1.0,) * size))
    return SmootherIncrement(identity, (zero,) * size, algebra.pack(size, lambda i, j: zero))


def apply_move(increment: SmootherIncrement, jacobian: Matrix) -> SmootherIncrement:
    zero = jnp.zeros_like(increment.score[0])
    moved = algebra.matmul(jacobian, increment.transition)
    return increment._replace(transition=jax.tree.map(lambda entry: zero + entry, moved))


def apply_reading(
    increment: SmootherIncrement,
    slopes: Vector,
    gain: Vector,
    precision: Scalar,
    innovation: Scalar,
) -> SmootherIncrement:
    """Add a reading of slopes·x, with the Kalman gain `gain` and the innovation's `precision`."""
    (seen,) = algebra.matmul((slopes,), increment.transition)
    seen, information = fusion_barrier(seen), algebra.unpack(increment.information)
    return SmootherIncrement(
        tuple(
            tuple(phi - k * s for phi, s in zip(line, seen, strict=True))
            for line, k in zip(increment.transition, gain, strict=True)
        ),
        tuple(a + precision * innovation * s for a, s in zip(increment.score, seen, strict=True)),
        algebra.pack(len(seen), lambda i, j: information[i][j] + precision * seen[i] * seen[j]),
    )


def backward_pass(
    saved: SmootherInput, later: Adjoint | None = None
) -> tuple[Adjoint, Float[Array, " time"], Float[Array, " time"]]:
    """The backward pass, over arrays whose first axis is time.

    Returns the adjoint before the first increment, and at each time the correction to the
    estimate of ω and the amount by which its variance falls.
    """
    covariances = saved.omega_covariance
    if later is None:
        nothing = blank(len(covariances), jnp.asarray(covariances[0])[0])
        later = Adjoint(nothing.score, nothing.information)

    def back(later: Adjoint, saved: SmootherInput) -> tuple[Adjoint, Vector]:
        increment, covariance = saved
        information = algebra.unpack(later.information)
        correction = algebra.dot(covariance, later.score)
        reduction = algebra.dot(covariance, [algebra.dot(row, covariance) for row in information])
        phi_t = algebra.transpose(increment.transition)
        left, own = algebra.matmul(phi_t, information), algebra.unpack(increment.information)
        earlier = Adjoint(
            tuple(
                a + algebra.dot(row, later.score)
                for a, row in zip(increment.score, phi_t, strict=True)
            ),
            algebra.pack(len(phi_t), lambda i, j: own[i][j] + algebra.dot(left[i], phi_t[j])),
        )
        return earlier, (correction, reduction)

    earliest, (corrections, reductions) = jax.lax.scan(back, later, saved, reverse=True)
    return earliest, jnp.asarray(corrections), jnp.asarray(reductions)
