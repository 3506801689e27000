"""One alkali atom's ground state: its operators, its levels in a field, and its collisions.

With k = 2I + 1, matrices act on the k + 1 states |F, m⟩ of the upper level, and then the k − 1 of
the lower, each by rising m along z.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy.linalg import block_diag

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.rotations import angle_and_axis
from jaxmag.model.sensors.cells.isotopes import BOHR_FREQUENCY, Isotope

Operator: TypeAlias = Complex[Array, "2k 2k"]
OfElectron: TypeAlias = Complex[Array, "2 2"]


def spin_matrices(j: float) -> Complex[np.ndarray, "3 m m"]:
    m = np.arange(-j, j + 1)
    raising = np.diag(np.sqrt(j * (j + 1) - m[:-1] * (m[:-1] + 1)), -1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


SPIN_HALF = spin_matrices(1 / 2)


def magnetic_numbers(k: int) -> Float[np.ndarray, " m"]:
    """Those of the upper level. The lower one lacks the two at the ends."""
    return np.arange(k + 1) - k / 2


class Operators(NamedTuple):
    """The vectors F and S, and the Clebsch–Gordan coefficients ⟨m_I, m_S|F, m⟩."""

    total: Complex[np.ndarray, "3 2k 2k"]
    electron: Complex[np.ndarray, "3 2k 2k"]
    coupling: Float[np.ndarray, "2k 2k"]


@functools.cache
def operators(k: int) -> Operators:
    up = np.sqrt(1 / 2 + magnetic_numbers(k) / k)  # the upper level's part with the electron up
    down = up[::-1]
    with_down = np.hstack([np.eye(k, k + 1) * down, np.eye(k, k - 1, -1) * up[1:-1]])
    with_up = np.hstack([np.eye(k, k + 1, 1) * up, -np.eye(k, k - 1) * down[1:-1]])
    coupling = np.stack([with_down, with_up], axis=1).reshape(2 * k, 2 * k)
    electron = np.array([coupling.T @ np.kron(np.eye(k), s) @ coupling for s in SPIN_HALF])
    levels = zip(spin_matrices(k / 2), spin_matrices(k / 2 - 1), strict=True)
    return Operators(np.array([block_diag(*blocks) for blocks in levels]), electron, coupling)


def _is_upper(k: int) -> Bool[np.ndarray, " 2k"]:
    return np.arange(2 * k) <= k


def secular(matrix: Operator) -> Operator:
    """Without the coherences between the two levels, which turn at the hyperfine frequency."""
    is_upper = _is_upper(len(matrix) // 2)
    return jnp.where(np.equal.outer(is_upper, is_upper), matrix, 0)


def _uncoupled(matrix: Operator) -> Complex[Array, "k 2 k 2"]:
    k = len(matrix) // 2
    coupling = jnp.asarray(operators(k).coupling, matrix.dtype)
    return (coupling @ matrix @ coupling.T).reshape(k, 2, k, 2)


def electron_of(matrix: Operator) -> OfElectron:
    return jnp.trace(_uncoupled(matrix), axis1=0, axis2=2)


def swap_electron(matrix: Operator, partner: OfElectron) -> Operator:
    """The change when an atom keeps its nucleus and takes the partner's electron.

    It is linear in both, so the partner's trace is the chance that this happens.
    """
    nucleus = jnp.trace(_uncoupled(matrix), axis1=1, axis2=3)
    coupling = jnp.asarray(operators(len(nucleus)).coupling, matrix.dtype)
    return coupling.T @ jnp.kron(nucleus, partner) @ coupling - matrix * jnp.trace(partner)


def function_of_spin(
    axis: Vector, upper: Complex[Array, " m"], lower: Complex[Array, " m"]
) -> Operator:
    """The operator that has these values on each level's states, by their m along an axis.

    It is the polynomial in axis·F through those values, so it is smooth in the axis.
    """
    k = len(upper) - 1
    total = operators(k).total
    dtype = jnp.result_type(upper, 1j)
    nodes = magnetic_numbers(k) * 2 / k
    to_coefficients = jnp.asarray(np.linalg.inv(np.vander(nodes)), dtype)
    in_upper = jnp.asarray(np.diag(_is_upper(k)), dtype)
    in_lower = jnp.asarray(np.diag(~_is_upper(k)), dtype)
    spin = jnp.tensordot(jnp.asarray(axis, dtype), jnp.asarray(total * 2 / k, dtype), 1)

    coefficients = zip(to_coefficients @ upper, to_coefficients @ lower, strict=True)
    result, *others = (a * in_upper + b * in_lower for a, b in coefficients)
    for term in others:  # Horner's rule
        result = result @ spin + term
    return result


def spin_temperature(k: int, polarisation: Scalar) -> Operator:
    """The state ∝ exp(βF_x), in which the electron has this polarisation."""
    up = 1 + polarisation
    down = 1 - polarisation
    weights = jnp.array([up**n * down ** (k - n) for n in range(k + 1)])
    state = function_of_spin((1.0, 0.0, 0.0), weights, weights)
    return state / jnp.trace(state)


def rigid_rotation(k: int, angles: Vector) -> Operator:
    """exp(−i·angles·F)."""
    angle, axis = angle_and_axis(angles)
    phases = jnp.exp(-1j * angle * jnp.asarray(magnetic_numbers(k), jnp.result_type(angle)))
    return function_of_spin(axis, phases, phases)


def propagator(atom: Isotope, ratio: Scalar, angles: Vector, span: Scalar) -> Operator:
    """exp(−iHt/ħ) on the Breit–Rabi levels, for a constant field with ∫B dt = angles/ratio."""
    angle, axis = angle_and_axis(angles)
    bohr_phase = BOHR_FREQUENCY * angle / ratio
    zeeman_phase = (atom.g_electron - atom.g_nucleus) * bohr_phase
    hyperfine_phase = 2 * math.pi * atom.hyperfine_splitting * jnp.where(span > 0, span, 1)
    x = zeeman_phase / hyperfine_phase
    m = jnp.asarray(magnetic_numbers(atom.k), x.dtype)

    # ±(ν_hf/2)·[√(1 + 4mx/k + x²) − 1], written so that nothing cancels.
    slope = 4 * m / atom.k + x
    of_electron = zeeman_phase * slope / (2 + 2 * jnp.sqrt(1 + slope * x))
    of_nucleus = atom.g_nucleus * bohr_phase * m
    upper = jnp.exp(-1j * (of_nucleus + of_electron))
    lower = jnp.exp(-1j * (of_nucleus - of_electron))
    return function_of_spin(axis, upper, lower)
