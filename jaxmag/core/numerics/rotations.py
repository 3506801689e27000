"""Rotations in three dimensions, in scalars."""

import jax.numpy as jnp

from . import algebra
from .algebra import Matrix, Scalar, Vector
from .elementary import pade_parts
from .exponential import Complex
from .fusion import fusion_barrier

# The least angle, as a power of the rounding. It adds its square to a turn's relative error, and
# the rounding over it to the error of a derivative.
_LEAST_ANGLE_POWER = 3 / 8


def cross(a: Vector, b: Vector) -> Vector:
    def component(i: int, j: int) -> Scalar:
        return algebra.dot((a[i], *algebra.negated((a[j],))), (b[j], b[i]))

    return component(1, 2), component(2, 0), component(0, 1)


def cross_matrix(a: Vector) -> Matrix:
    """The matrix that takes v to a × v."""
    columns = (cross(a, unit) for unit in algebra.diagonal((1.0, 1.0, 1.0)))
    return algebra.transpose(tuple(columns))


def _in_powers_of(axis: Vector, constant: Scalar, linear: Scalar, quadratic: Scalar) -> Matrix:
    """constant + linear·K + quadratic·K², where K is the cross product with `axis`."""
    k = cross_matrix(axis)
    terms = (
        algebra.diagonal((constant,) * 3),
        algebra.scale(k, linear),
        algebra.scale(algebra.matmul(k, k), quadratic),
    )
    return fusion_barrier(algebra.matrix_sum(*terms))


def rotation_matrix(angles: Vector) -> Matrix:
    """The rotation about this vector, by its length. It is orthogonal at any angle."""
    square = algebra.dot(angles, angles)
    real, slope = pade_parts(square)
    scale = fusion_barrier(2 * slope / (real * real + square * slope * slope))
    return _in_powers_of(angles, 1.0, scale * real, scale * slope)


def angle_and_axis(angles: Vector) -> tuple[Scalar, Vector]:
    """A vector's length and its direction, both smooth through 0, where the direction is 0."""
    least = float(jnp.finfo(jnp.result_type(*angles)).eps) ** _LEAST_ANGLE_POWER
    angle = fusion_barrier(jnp.sqrt(algebra.dot(angles, angles) + least * least))
    inverse = 1 / angle
    return angle, fusion_barrier(tuple(algebra.times(part, inverse) for part in angles))


def about_axis(axis: Vector, along: Scalar, across: Complex) -> Matrix:
    """The map that multiplies by a number along an axis, and by a complex one across it."""
    return _in_powers_of(axis, along, across.im, along - across.re)
