"""The slowing-down factor q = ⟨F⟩/⟨S⟩ of alkali atoms at a spin temperature; k = 2I + 1."""

import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxmag.core.numerics.algebra import Scalar


def evaluate_polynomial(coefficients: Sequence[float], x: Scalar) -> Scalar:
    """Horner's rule, with the constant term first."""
    value: Scalar = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def slowing_factor(k: int, polarisation: Scalar) -> Scalar:
    """q = 1 + [k·coth(k·artanh P) − 1/P]/P, as a ratio of polynomials in P²."""
    odd = [float(math.comb(k, n)) for n in range(1, k + 1, 2)]
    excess = [float(k * math.comb(k, n) - math.comb(k, n + 1)) for n in range(2, k + 1, 2)]
    square = polarisation * polarisation
    return 1 + evaluate_polynomial(excess, square) / evaluate_polynomial(odd, square)


def polarisation_at(k: int, share: Scalar) -> Scalar:
    """The P at which the total spin qP/2 is this share of its largest, k/2."""
    return share * evaluate_polynomial(_inverse_coefficients(k), 2 * share * share - 1)


@functools.cache
def _inverse_coefficients(k: int) -> tuple[float, ...]:
    """A fit of P/share as a polynomial in 2·share² − 1, within 10⁻⁵ up to I = 7/2."""
    polarisation = np.sin(np.linspace(0.01, np.pi / 2, 400))  # dense near 1, and without 0/0
    share = np.asarray(slowing_factor(k, cast(Scalar, polarisation))) * polarisation / k
    fit = np.polynomial.polynomial.polyfit(2 * share**2 - 1, polarisation / share, deg=2 * k)
    return tuple(fit.tolist())
