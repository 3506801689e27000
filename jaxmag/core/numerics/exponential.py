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
        re = algebra.dot(self, (other.re, -other.im))
        im = algebra.dot(self, (other.im, other.re))
        return Complex(re, im)

    def scaled(self, factor: Scalar) -> "Complex":
        return Complex(algebra.times(factor, self.re), algebra.times(factor, self.im))

    @property
    def conjugate(self) -> "Complex":
        return Complex(self.re, -self.im)

    @property
    def reciprocal(self) -> "Complex":
        return self.conjugate.scaled(1 / algebra.dot(self, self))


Pair: TypeAlias = tuple[Complex, Complex]
Square: TypeAlias = tuple[Pair, Pair]

_NUMERATOR = np.array([1, 3 / 7, 1 / 14, 1 / 210, 0])
_DENOMINATOR = np.array([1, -4 / 7, 1 / 7, -2 / 105, 1 / 840])


def _phi_numerators() -> list[list[float]]:
    """Of φ₁, φ₂ and φ₃, where φₙ₊₁(z) = [φₙ(z) − 1/n!]/z and φ₀ = exp."""
    rows = [_NUMERATOR]
    for n in range(3):
        rows.append(np.append((rows[-1] - _DENOMINATOR / math.factorial(n))[1:], 0))
    return np.array(rows)[1:, :-1].T.tolist()


_PHI = _phi_numerators()


def phi_functions(z: Complex) -> Pair:
    """φ₁ = (eᶻ − 1)/z and φ₂ = (φ₁ − 1)/z of a number, from the same Padé form."""

    def evaluate(coefficients: Sequence[float]) -> Complex:
        value = Complex(0.0)
        for coefficient in coefficients[::-1]:
            value = value.times(z).plus(Complex(coefficient))
        return value

    inverse = evaluate(_DENOMINATOR.tolist()).reciprocal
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
    trace = a.plus(d)
    minus_det = b.times(c).plus(a.times(d).scaled(-1.0))
    trace, minus_det = fusion_barrier((trace, minus_det))

    # Each power of Z is α + βZ, since Z² = trace·Z − det.
    powers = [(Complex(1.0), Complex(0.0)), (Complex(0.0), Complex(1.0)), (minus_det, trace)]
    while len(powers) < len(_DENOMINATOR):
        alpha, beta = powers[-1]
        powers.append(fusion_barrier((beta.times(minus_det), alpha.plus(beta.times(trace)))))

    def evaluate(coefficients: Sequence[Scalar]) -> Pair:
        """A polynomial in Z, as α + βZ."""
        alpha = beta = Complex(0.0)
        for coefficient, power in zip(coefficients, powers, strict=False):
            alpha = alpha.plus(power[0].scaled(coefficient))
            beta = beta.plus(power[1].scaled(coefficient))
        return fusion_barrier((alpha, beta))

    # The denominator's inverse, u + vZ, is its adjugate over its determinant.
    alpha, beta = evaluate(_DENOMINATOR.tolist())
    adjugate_alpha = alpha.plus(beta.times(trace))
    adjugate_beta = beta.scaled(-1.0)
    determinant = alpha.times(adjugate_alpha).plus(beta.times(adjugate_beta).times(minus_det))
    scale = determinant.reciprocal
    u, v = fusion_barrier((adjugate_alpha.times(scale), adjugate_beta.times(scale)))

    def over_denominator(coefficients: Sequence[Scalar]) -> Square:
        """The matrix (p + qZ)(u + vZ), for the polynomial p + qZ with these coefficients."""
        p, q = evaluate(coefficients)
        of_square = q.times(v)
        alpha = p.times(u).plus(of_square.times(minus_det))
        beta = p.times(v).plus(q.times(u)).plus(of_square.times(trace))
        alpha, beta = fusion_barrier((alpha, beta))
        top = (alpha.plus(beta.times(a)), beta.times(b))
        bottom = (beta.times(c), alpha.plus(beta.times(d)))
        return fusion_barrier((top, bottom))

    # ρ = 1 + 3·first·P₁ + 5·second·P₂ in terms of 1, u and u²/2, which give φ₁, φ₂ and φ₃.
    first, second = moments
    weights = (1 - 3 * first + 5 * second, 6 * first - 30 * second, 60 * second)
    response = over_denominator([algebra.dot(row, weights) for row in _PHI])
    return over_denominator(_NUMERATOR[:-1].tolist()), multiply(response, source)
