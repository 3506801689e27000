"""What collisions, light and walls do to a ground state's density matrix, and the noise of that.

Exchange, spin destruction and the pump all swap the electron for another. The noise's covariance is
the mean square of the jump in one collision.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.model.sensors.alkali import Doses
from jaxmag.model.sensors.models import Draw

from .ground_state import SPIN_HALF, OfElectron, Operator, electron_of, secular, swap_electron

# Noise takes the root of ρ, whose empty states it may push just below 0. They count as this full.
_LEAST_POPULATION = 1e-4


def _hermitian(matrix: Operator) -> Operator:
    return (matrix + matrix.conj().T) / 2


def from_triangle(matrix: Operator) -> Operator:
    """A Hermitian matrix from its upper triangle, so that the rest need not be computed."""
    above = jnp.triu(matrix, 1)
    on_diagonal = jnp.where(np.eye(len(matrix), dtype=bool), matrix.real, 0)
    return above + above.conj().T + on_diagonal


def _fresh_electron(loss: Scalar, pumping: Scalar, like: Operator) -> OfElectron:
    """What the pump and all spin destruction leave, times their chance."""
    unpolarised, along_x = (jnp.asarray(x, like.dtype) for x in (np.eye(2) / 2, SPIN_HALF[0]))
    return loss * unpolarised + pumping * along_x


def _mixed(like: Operator) -> Operator:
    return jnp.eye(len(like), dtype=like.dtype) / len(like)


def mean_change(rho: Operator, doses: Doses, pumping: Scalar) -> Operator:
    """The mean change over an interval, at the rate that this state has."""
    partner = _fresh_electron(doses.loss, pumping, rho) + doses.exchange * electron_of(rho)
    change = from_triangle(secular(swap_electron(rho, partner)))
    return change if algebra.is_zero(doses.wall) else change + doses.wall * (_mixed(rho) - rho)


def _fluctuations(states: list[Operator], draw: Draw) -> Complex[Array, "states 2k 2k"]:
    """A Gaussian Z for each ρ, such that Re Tr ZA has the variance Tr ρA² for a Hermitian A."""
    stack = jnp.stack(states)
    floor = _LEAST_POPULATION * jnp.eye(stack.shape[-1], dtype=stack.dtype)
    roots = jnp.linalg.cholesky(stack + floor[None])
    real, imaginary = draw.as_array(2 * stack.size).reshape(2, *stack.shape)
    return roots @ jax.lax.complex(real, imaginary)


def projection_noise(rho: Operator, draw: Draw) -> Operator:
    """Of one atom in this state."""
    (sample,) = _fluctuations([rho], draw)
    return secular(_hermitian(sample - rho * jnp.trace(sample)))


def collision_noise(rho: Operator, doses: Doses, pumping: Scalar, draw: Draw) -> Operator:
    """Of one atom over an interval. Each part is a collision's change, applied to a fluctuation.

    The fluctuation of a reset is that of the state before it and of the state after it together.
    """
    share = pumping / jnp.where(doses.loss > 0, doses.loss, 1)
    fresh = _fresh_electron(1.0, share, rho)
    states = [rho, rho, 2 * rho + swap_electron(rho, fresh)]
    has_walls = not algebra.is_zero(doses.wall)
    if has_walls:
        states.append(rho + _mixed(rho))
    first, second, at_reset, *at_wall = _fluctuations(states, draw)

    # Both partners change at once, so the noise of exchange keeps their total spin.
    pair = swap_electron(first, electron_of(second)) + swap_electron(second, electron_of(first))
    noise = safe_sqrt(doses.exchange / 4) * pair
    noise += safe_sqrt(doses.loss) * swap_electron(at_reset, fresh)
    for sample in at_wall:
        noise += safe_sqrt(doses.wall) * (_mixed(rho) * jnp.trace(sample) - sample)
    return secular(_hermitian(noise))
