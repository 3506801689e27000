"""The Dicke basis of N spin-½ atoms: its tables, and the maps on a state that need no sensor.

A state is one block for each total spin j, from j = N/2 down. `exact.py` says how it is stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.core.numerics.algebra import Scalar

Blocks = Float[Array, "j m m"]
_LeftProduct = Callable[[Array], Array]  # an operator times a state


class DickeTables(NamedTuple):
    """The attributes of `ExactAtoms`, in their order."""

    levels: np.ndarray
    ladder: np.ndarray
    casimir: np.ndarray
    basis: np.ndarray
    jumps: np.ndarray | None


def count_blocks(n_atoms: int, dephased: bool) -> int:
    """Unless single atoms jump, the state stays at j = N/2."""
    return n_atoms // 2 + 1 if dephased else 1


def dicke_tables(n_atoms: int, dephased: bool) -> DickeTables:
    largest_j = n_atoms / 2
    m = np.arange(n_atoms + 1) - largest_j
    j = largest_j - np.arange(count_blocks(n_atoms, dephased))[:, None]
    casimir = j * (j + 1)
    ladder = np.sqrt(np.maximum(casimir - m * (m + 1), 0))[:, :-1]
    return DickeTables(
        levels=m,
        ladder=ladder,
        casimir=casimir[:, 0],
        basis=_eigenvectors_of_jy(ladder),
        jumps=_jump_amplitudes(largest_j, j, m) if dephased else None,
    )


def _eigenvectors_of_jy(ladder: np.ndarray) -> np.ndarray:
    from scipy.linalg import eigh_tridiagonal

    size = ladder.shape[1] + 1
    basis = np.zeros((len(ladder), size, size))
    for k, couplings in enumerate(ladder):  # block k has k levels of padding at each end
        own = slice(k, size - k)
        _, vectors = eigh_tridiagonal(np.zeros(size - 2 * k), couplings[k : size - k - 1] / 2)
        basis[k, own, own] = vectors
    return basis


def _jump_amplitudes(half_n: float, j: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Those of (1/N) Σ σ_z ρ σ_z, which are Chase and Geremia's coefficients."""
    nonzero_j = np.where(j > 0, j, 1)
    stay = m * np.sqrt((half_n + 1) / (nonzero_j * (j + 1)))
    down = np.sqrt(np.maximum(j**2 - m**2, 0) * (half_n + j + 1) / (nonzero_j * (2 * j + 1)))
    up = np.sqrt(np.maximum((j + 1) ** 2 - m**2, 0) * (half_n - j) / ((j + 1) * (2 * j + 1)))
    is_inside = np.abs(m) <= j
    return is_inside * np.array([stay, down, up]) / np.sqrt(half_n)


def sum_branches(branches: Float[Array, "3 j m m"]) -> Blocks:
    """Add up what stays in each block, and what goes from it to j − 1 and to j + 1."""
    stay, down, up = branches
    from_above = jnp.pad(down[:-1], ((1, 0), (0, 0), (0, 0)))
    from_below = jnp.pad(up[1:], ((0, 1), (0, 0), (0, 0)))
    return stay + from_above + from_below


def reset_one_atom(
    ladder: Float[Array, "j m-1"], jumps: Float[Array, "3 j m"], polarisation: Scalar, state: Blocks
) -> Blocks:
    """One atom, chosen at random, is replaced by one of this polarisation along x.

    That is ¼(ρ + Σσ_aρσ_a) + (p/4)(σ_xρ + ρσ_x + iσ_zρσ_y − iσ_yρσ_z). Multiplying by i
    transposes the stored form. The amplitudes of σ± follow from σ_z's by commuting with J±.
    """
    n_atoms = state.shape[-1] - 1
    padded = jnp.pad(jnp.asarray(ladder), ((1, 1), (0, 0)))
    own = padded[1:-1]
    reached = jnp.stack([padded[1:-1], padded[2:], padded[:-2]])  # J₊ at j, j − 1 and j + 1
    raising = jumps[..., 1:] * own - reached * jumps[..., :-1]
    lowering = reached * jumps[..., 1:] - jumps[..., :-1] * own

    def along_z(blocks: Array) -> Array:
        return jumps[..., None] * blocks

    def raised(blocks: Array, by: Array = raising) -> Array:
        return jnp.insert(by[..., None] * blocks[..., :-1, :], 0, 0.0, axis=-2)

    def lowered(blocks: Array, by: Array = lowering) -> Array:
        return jnp.insert(by[..., None] * blocks[..., 1:, :], by.shape[-1], 0.0, axis=-2)

    def along_y(blocks: Array) -> Array:
        return (raised(blocks) + lowered(blocks)) / 2

    def sandwich(left: _LeftProduct, right: _LeftProduct, blocks: Array) -> Array:
        return left(right(blocks.mT[None]).mT)

    def collective(blocks: Array) -> Array:  # 2J_x/iN
        return (raised(blocks, own) - lowered(blocks, own)) / n_atoms

    transverse = (sandwich(raised, raised, state) + sandwich(lowered, lowered, state)) / 2
    crossed = sandwich(along_z, along_y, state.mT) - sandwich(along_y, along_z, state.mT)
    jumped = sum_branches(sandwich(along_z, along_z, state) + transverse + polarisation * crossed)
    anticommutator = collective(state.mT) - collective(state).mT  # σ_xρ + ρσ_x
    return (state + jumped + polarisation * anticommutator) / 4
