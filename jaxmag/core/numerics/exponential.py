"""The exponential of a complex number or 2×2 matrix, in real scalars and stable at any stiffness.

By Cayley and Hamilton a function of Z is α + βZ, so the (3, 4) Padé form of exp(Z) takes a few
complex products and one division. It is L-stable, and off by 10⁻⁷ at |Z| = 0.75.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from . import algebra
from .algebra import Scalar
from .fusion import fusion_barrier


class Complex(NamedTuple):
    re: Scalar
    im: Scalar = 0.0

    def plus(self, other: "Complex") -> "Complex":
        return Complex(algebra.total((self.re, other.re)), algebra.total((self.im, other.im)))

    def times(self, other: "Complex") -> "Complex":
        return Complex(
            algebra.dot(self, (other.re, -other.im)), algebra.dot(self, (other.im, other.re))
        )

    def scaled(self, factor: Scalar) -> "Complex":
        return Complex(algebra.times(factor, self.re), algebra.times(factor, self.im))

    @property
    def conjugate(self) -> "Complex":
        return Complex(self.re, -self.im)


Pair: TypeAlias = tuple[Complex, Complex]
Square: TypeAlias = tuple[Pair, Pair]

_NUMERATOR = np.array([1, 3 / 7, 1 / 14, 1 / 210, 0])
_DENOMINATOR = np.array([1, -4 / 7, 1 / 7, -2 / 105, 1 / 840])


def _find_phi_numerators() -> list[list[float]]:
    """Of φ₁, φ₂ and φ₃, where φₙ₊₁(z) = [φₙ(z) − 1/n!]/z and φ₀ = exp."""
    rows = [_NUMERATOR]
    for n in range(3):
        rows.append(np.append((rows[-1] - _DENOMINATOR / math.factorial(n))[1:], 0))
    return np.array(rows)[1:, :-1].T.tolist()


_PHI = _find_phi_numerators()


def evaluate_phi(z: Complex) -> Pair:
    """φ₁ = (eᶻ − 1)/z and φ₂ = (φ₁ − 1)/z of a number, from the same Padé form."""

    def evaluate(coefficients: Sequence[float]) -> Complex:
        value = Complex(0.0)
        for coefficient in coefficients[::-1]:
            value = value.times(z).plus(Complex(coefficient))
        return value

    below = evaluate(_DENOMINATOR.tolist())
    inverse = below.conjugate.scaled(1 / algebra.dot(below, below))
    first, second = (evaluate([row[n] for row in _PHI]).times(inverse) for n in (0, 1))
    return fusion_barrier((first, second))


def multiply(matrix: Square, vector: Pair) -> Pair:
    first, second = (row[0].times(vector[0]).plus(row[1].times(vector[1])) for row in matrix)
    return first, second


def solve_linear(z: Square, source: Pair, moments: tuple[Scalar, Scalar]) -> tuple[Square, Pair]:
    """exp(Z), and what a source adds to x in dx/du = Zx + source·ρ(u), from u = 0 to 1.

    The density ρ is given by the means of Legendre's P₁ and P₂ of 2u − 1 under it.
    """
    (a, b), (c, d) = z
    trace, minus_det = fusion_barrier((a.plus(d), b.times(c).plus(a.times(d).scaled(-1.0))))

    def evaluate(coefficients: Sequence[Scalar]) -> Pair:
        alpha, beta = Complex(coefficients[-1]), Complex(0.0)
        for coefficient in coefficients[-2::-1]:
            alpha, beta = fusion_barrier(
                (beta.times(minus_det).plus(Complex(coefficient)), alpha.plus(beta.times(trace)))
            )
        return alpha, beta

    alpha, beta = evaluate(_DENOMINATOR.tolist())
    adjoint = alpha.plus(beta.times(trace)), beta.scaled(-1.0)
    norm = alpha.times(adjoint[0]).plus(beta.times(adjoint[1]).times(minus_det))
    scale = norm.conjugate.scaled(1 / algebra.dot(norm, norm))
    u, v = fusion_barrier((adjoint[0].times(scale), adjoint[1].times(scale)))

    def over_denominator(coefficients: Sequence[Scalar]) -> Square:
        alpha, beta = evaluate(coefficients)
        both = beta.times(v)
        alpha, beta = fusion_barrier(
            (
                alpha.times(u).plus(both.times(minus_det)),
                alpha.times(v).plus(beta.times(u)).plus(both.times(trace)),
            )
        )
        return fusion_barrier(
            ((alpha.plus(beta.times(a)), beta.times(b)), (beta.times(c), alpha.plus(beta.times(d))))
        )

    first, second = moments
    weights = (1 - 3 * first + 5 * second, 6 * first - 30 * second, 60 * second)
    response = over_denominator([algebra.dot(row, weights) for row in _PHI])
    return over_denominator(_NUMERATOR[:-1].tolist()), multiply(response, source)
