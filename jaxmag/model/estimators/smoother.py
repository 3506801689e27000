"""The smoother, in the modified Bryson–Frazier form, which never inverts Σ.

While the filter runs from one saved time to the next, it gathers a `SmootherIncrement`: what the
readings on the way say about the error at the start. A backward pass over the increments then needs
memory for the saved times alone, however many steps lie between them.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector, product
from jaxmag.core.numerics.covariance import Linear
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.rows import map_rows


class Adjoint(NamedTuple):
    """The score λ and information Λ of all later readings: x̂ = x̃ + Σλ, Σ̂ = Σ − ΣΛΣ."""

    score: PyTree
    information: PyTree


class _InScalars(NamedTuple):
    """Φ, which carries the filter's error along; Σ ΦᵀHᵀν/S; and Σ ΦᵀHᵀHΦ/S (upper triangle)."""

    transition: Matrix
    score: Vector
    information: Vector

    def move(self, push: Linear) -> "_InScalars":
        zero = jnp.zeros_like(self.score[0])
        moved = algebra.transpose(tuple(map(push, algebra.transpose(self.transition))))
        return self._replace(transition=jax.tree.map(lambda entry: zero + entry, moved))

    def read(
        self, slopes: Vector, gain: Vector, precision: Scalar, innovation: Scalar
    ) -> "_InScalars":
        """Add a reading of slopes·x, with this Kalman gain and this precision of the innovation."""
        (seen,) = algebra.matmul((slopes,), self.transition)  # HΦ
        seen = fusion_barrier(seen)
        transition = tuple(
            tuple(phi - k * h for phi, h in zip(row, seen, strict=True))
            for row, k in zip(self.transition, gain, strict=True)
        )
        score = tuple(
            old + precision * innovation * h for old, h in zip(self.score, seen, strict=True)
        )
        so_far = algebra.unpack(self.information)
        information = algebra.pack(
            len(seen), lambda i, j: so_far[i][j] + precision * seen[i] * seen[j]
        )
        return _InScalars(transition, score, information)

    def pull_back(self, later: Adjoint, covariance: Vector) -> tuple[Adjoint, Vector]:
        """The adjoint at its start; and at its end, ω's correction and its variance's fall."""
        later_information = algebra.unpack(later.information)
        correction = algebra.dot(covariance, later.score)
        reduction = algebra.quadratic_form(later_information, covariance)

        # λ gains Φᵀλ from the later readings, and Λ gains ΦᵀΛΦ.
        phi_t = algebra.transpose(self.transition)
        left = algebra.matmul(phi_t, later_information)
        score = tuple(
            own + algebra.dot(row, later.score) for own, row in zip(self.score, phi_t, strict=True)
        )
        own_information = algebra.unpack(self.information)
        information = algebra.pack(
            len(phi_t), lambda i, j: own_information[i][j] + algebra.dot(left[i], phi_t[j])
        )
        return Adjoint(score, information), (correction, reduction)


class _InArrays(NamedTuple):
    """The same with arrays."""

    transition: Float[Array, "n n"]
    score: Float[Array, " n"]
    information: Float[Array, "n n"]

    def move(self, push: Linear) -> "_InArrays":
        def push_column(column: Vector) -> Vector:
            return tuple(jnp.asarray(entry, self.score.dtype) for entry in push(column))

        rows = map_rows(push_column, jnp.unstack(self.transition))
        return self._replace(transition=jnp.stack(rows))

    def read(
        self, slopes: Vector, gain: Vector, precision: Scalar, innovation: Scalar
    ) -> "_InArrays":
        seen = map_rows(lambda column: algebra.dot(slopes, column), jnp.unstack(self.transition))
        return _InArrays(
            transition=_plus_outer(self.transition, -jnp.stack(gain), seen),
            score=self.score + precision * innovation * seen,
            information=_plus_outer(self.information, precision * seen, seen),
        )

    def pull_back(self, later: Adjoint, covariance: Vector) -> tuple[Adjoint, Vector]:
        cross = jnp.stack(covariance)
        phi = self.transition
        score = self.score + product(later.score, phi)
        information = self.information + product(product(phi.T, later.information), phi)
        correction = product(later.score, cross)
        reduction = jnp.sum(cross * product(later.information, cross), axis=0)
        return Adjoint(score, information), (correction, reduction)


def _plus_outer(matrix: Array, left: Array, right: Array) -> Array:
    return map_rows(lambda row, factor: row + factor * right, matrix, left)


SmootherIncrement: TypeAlias = _InScalars | _InArrays


class SmootherInput(NamedTuple):
    """At a saved time: the increment that ends there, and the covariance of ω with each state.

    For a vector field each covariance is an array over the components.
    """

    increment: SmootherIncrement
    omega_covariance: Vector


def blank(size: int, like: Scalar) -> SmootherIncrement:
    """The increment over no time: Φ = 1, and no readings."""
    zero = jnp.zeros_like(like)
    if size > algebra.MOST_WRITTEN_OUT:  # Φ is full
        identity = np.eye(size, dtype=zero.dtype)
        return _InArrays(*map(jnp.asarray, (identity, 0 * identity[0], 0 * identity)))
    identity = jax.tree.map(lambda entry: zero + entry, algebra.diagonal((1.0,) * size))
    return _InScalars(identity, (zero,) * size, algebra.pack(size, lambda i, j: zero))


def backward_pass(
    saved: SmootherInput, later: Adjoint | None = None
) -> tuple[Adjoint, Float[Array, "time ..."], Float[Array, "time ..."]]:
    """The backward pass, over arrays whose first axis is time.

    Returns the adjoint before the first increment, and at each time the correction to the
    estimate of ω and the amount by which its variance falls.
    """
    covariances = saved.omega_covariance
    if later is None:  # no readings follow the last time
        empty = blank(len(covariances), like=jnp.ravel(covariances[0])[0])
        later = Adjoint(empty.score, empty.information)
    earliest, (corrections, reductions) = jax.lax.scan(
        lambda later, row: row.increment.pull_back(later, row.omega_covariance),
        later,
        saved,
        reverse=True,
    )
    return earliest, jnp.asarray(corrections), jnp.asarray(reductions)
