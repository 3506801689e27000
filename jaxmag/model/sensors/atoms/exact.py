"""The paper's stochastic master equation, solved exactly in the Dicke basis.

The state is symmetric under exchange of atoms, so it is one block ρ_j(m, m′) for each total
spin j, here weighted by the block's degeneracy so that the traces add up to 1. Without local
dephasing only j = N/2 is occupied. Blocks are padded to the largest, and each Hermitian block
S + iA is stored as the real matrix S + A, which real maps act on directly.

Each part of the step is completely positive and keeps the trace. Precession and collective
dephasing are diagonal in the J_z basis, local dephasing and pumping are tridiagonal in j, and the
measurement is diagonal in the basis of the tridiagonal J_y. The basis is phased so that J_y is
real.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr, xlogy
from jaxtyping import Array, Float

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.elementary import lost_fraction
from jaxmag.core.tracing import is_traced
from jaxmag.model.axes import Turn, angle_about_z
from jaxmag.model.sensors.base import is_reset
from jaxmag.model.sensors.hooks import needs_resets
from jaxmag.model.sensors.light import split_dose
from jaxmag.model.sensors.models import Atoms, Dose, Draw, Interval, Probe, Quadratures, Squeezing
from jaxmag.model.sensors.spin_half import SpinHalf

from .dicke import Blocks, count_blocks, dicke_tables, reset_one_atom, sum_branches
from .moments import Moments, squeezing_of

# The largest N with and without local dephasing: a state of about 256 MB, of which a step
# holds several copies.
MOST_ATOMS_DEPHASED = 400
MOST_ATOMS = 5000

_MOST_JUMPS = 4  # in a stage; each one more costs a pass over the state
_BISECTIONS = 14  # they bring a quantile within the reach of Newton's method
_NEWTON_STEPS = 2


def _has_jumps(sensor: SpinHalf) -> bool:
    """Whether single atoms jump, which fills every block."""
    resets = is_reset(sensor) and needs_resets(sensor)
    return resets or is_traced(sensor.kappa_loc) or sensor.kappa_loc > 0


def state_size(sensor: SpinHalf) -> int:
    """The numbers in one density matrix, with its padding."""
    n_atoms = int(sensor.n_atoms)
    return count_blocks(n_atoms, _has_jumps(sensor)) * (n_atoms + 1) ** 2


def check_fits(sensor: SpinHalf) -> None:
    if is_traced(sensor.n_atoms):
        raise ValueError('With run.atoms = "exact", sensor.n_atoms is a size and cannot be traced.')
    most = MOST_ATOMS_DEPHASED if _has_jumps(sensor) else MOST_ATOMS
    if sensor.n_atoms > most or sensor.n_atoms != int(sensor.n_atoms):
        raise ValueError(
            f'sensor.n_atoms = {sensor.n_atoms:g} is not allowed with run.atoms = "exact": it '
            f"must be a whole number, and to fit in memory at most {MOST_ATOMS_DEPHASED} with "
            f"local dephasing or pumping, or {MOST_ATOMS} without them (sensor.kappa_loc = 0). "
            'For any other N, use run.atoms = "gaussian".'
        )
    if not is_traced(sensor.n_atoms_std) and sensor.n_atoms_std != 0:
        raise ValueError(
            f'sensor.n_atoms_std = {sensor.n_atoms_std:g} is not allowed with run.atoms = "exact", '
            "where N is fixed: it must be 0. For a spread, sweep sensor.n_atoms with "
            "filter.sensor.n_atoms held at the mean, and average the results."
        )


class ExactAtoms(Atoms[SpinHalf]):
    """The true atoms as a density matrix."""

    obstacle: ClassVar[str] = "the exact model is no program in scalars"

    levels: Float[Array, " m"]  # m = −N/2 … N/2
    ladder: Float[Array, "j m-1"]  # ⟨m+1|J₊|m⟩
    casimir: Float[Array, " j"]  # j(j + 1)
    basis: Blocks  # J_y's eigenvectors, in columns ordered like `levels`
    jumps: Float[Array, "3 j m"] | None  # amplitudes for staying at j, and for j − 1 and j + 1

    @property
    def nbytes(self) -> int:
        return self.basis.nbytes

    def pump(self, sensor: SpinHalf, draw: Draw | None = None) -> Blocks:
        if is_reset(sensor):
            along_y = self._independent_atoms(sensor.pump_polarisation)
            return self._turn(_change_basis(self.basis, along_y), -math.pi / 2)
        # The coherent state has the amplitudes of J_y's top eigenvector, and the phases iᵐ.
        top = jnp.abs(self.basis[0, :, -1])
        index = np.arange(top.size)
        quarter_turns = np.subtract.outer(index, index) % 4
        signs = np.array([1, 1, -1, -1], top.dtype)[quarter_turns]  # Re + Im of 1, i, −1, −i
        return jnp.zeros_like(self.basis).at[0].set(jnp.outer(top, top) * signs)

    def precess(
        self,
        sensor: SpinHalf,
        state: Blocks,
        turn: Turn,
        interval: Interval,
        draw: Draw | None = None,
    ) -> Blocks:
        span = interval.span
        dose = interval.dose
        angle = angle_about_z(turn)
        if dose is None:
            return self._dephase(sensor, self._turn(state, angle), span)
        # As in the Gaussian model, the resets come at the centre of the pump's pulse.
        rate = angle / span
        until_reset = span - dose.lag
        state = self._dephase(sensor, self._turn(state, rate * until_reset), until_reset)
        state = self._reset(sensor, state, dose, span, rate)
        return self._dephase(sensor, self._turn(state, rate * dose.lag), dose.lag)

    def _reset(
        self, sensor: SpinHalf, state: Blocks, dose: Dose, span: Scalar, rate: Scalar
    ) -> Blocks:
        """Pumping and scattering together, as resets to their mean polarisation."""
        assert self.jumps is not None
        resets_per_atom = dose.pump + dose.scattering
        _, fresh = split_dose(dose, span)
        fresh = fresh * (1 - rate * rate * dose.variance / 2)  # they fan out during the pulse
        reset_share = jnp.where(resets_per_atom > 0, lost_fraction(resets_per_atom), 1.0)
        polarisation = sensor.pump_polarisation * fresh / reset_share
        jump = functools.partial(reset_one_atom, self.ladder, self.jumps, polarisation)
        return _poisson_mixture(jump, state, sensor.n_atoms * resets_per_atom)

    def _independent_atoms(self, p: Scalar) -> Blocks:
        """Independent atoms of polarisation p, in the eigenbasis of the spin along their axis."""
        n = self.levels.size - 1
        k = np.arange(len(self.casimir))[:, None]  # N/2 − j
        log_degeneracy = (
            gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 2.0) + jnp.log(n - 2 * k + 1.0)
        )
        n_up = np.arange(n + 1)
        weights = jnp.exp(log_degeneracy + xlogy(n_up, (1 + p) / 2) + xlogy(n - n_up, (1 - p) / 2))
        is_inside = (n_up >= k) & (n_up <= n - k)
        populations = jnp.where(is_inside, weights, 0).astype(self.levels.dtype)
        return jax.vmap(jnp.diag)(populations)

    def _turn(self, state: Blocks, angle: Scalar) -> Blocks:
        cos, sin = jnp.cos(angle * self.levels), jnp.sin(angle * self.levels)
        real = jnp.outer(cos, cos) + jnp.outer(sin, sin)
        imaginary = jnp.outer(cos, sin) - jnp.outer(sin, cos)
        return real * state + imaginary * state.mT

    def _dephase(self, sensor: SpinHalf, state: Blocks, span: Scalar) -> Blocks:
        if self.jumps is not None:
            flips = self.jumps[:, :, :, None] * self.jumps[:, :, None, :]
            expected = sensor.kappa_loc * sensor.n_atoms * span / 2
            state = _poisson_mixture(lambda blocks: sum_branches(flips * blocks), state, expected)
        return self._coherence_decay(sensor.kappa_coll * span) * state

    def _coherence_decay(self, variance: Scalar) -> Float[Array, "m m"]:
        """What a random turn of this variance about the basis's axis leaves of each coherence."""
        return jnp.exp(-variance / 2 * (self.levels[:, None] - self.levels) ** 2)

    def measure(
        self, sensor: SpinHalf, state: Blocks, probe: Probe, normal: Scalar, channel: str
    ) -> tuple[Blocks, Scalar]:
        """The state after a measurement, and its reading, from a standard normal number."""
        along_y = _change_basis(self.basis.mT, state)
        populations = jnp.einsum("jmm->m", along_y)
        draw = _mixture_quantile(populations, self._mean_readings(sensor, probe), normal)
        return self._collapse(sensor, along_y, probe, draw), jnp.sqrt(sensor.efficiency) * draw

    def condition(self, sensor: SpinHalf, state: Blocks, probe: Probe, reading: Scalar) -> Blocks:
        """The state after a given reading."""
        draw = reading / jnp.sqrt(sensor.efficiency)
        return self._collapse(sensor, _change_basis(self.basis.mT, state), probe, draw)

    def _mean_readings(self, sensor: SpinHalf, probe: Probe) -> Float[Array, " m"]:
        """The mean reading of each level of J_y, in units of the shot noise."""
        scale = jnp.sqrt(probe.exposure / (sensor.efficiency * sensor.n_atoms))
        return sensor.responsivity * scale * self.levels

    def _collapse(self, sensor: SpinHalf, along_y: Blocks, probe: Probe, draw: Scalar) -> Blocks:
        kraus = jnp.exp(-((draw - self._mean_readings(sensor, probe)) ** 2) / 4)
        unseen = (1 - sensor.efficiency) * sensor.measurement_strength * probe.exposure
        chance = jnp.sum(jnp.einsum("jmm->m", along_y) * kraus * kraus)
        mask = jnp.outer(kraus, kraus / chance) * self._coherence_decay(unseen)
        return _change_basis(self.basis, mask * along_y)

    def quadratures(self, sensor: SpinHalf, state: Blocks, t: Scalar) -> Quadratures:
        return Quadratures(*self.moments(state)[:2])

    def squeezing_of(self, sensor: SpinHalf, state: Blocks, *, turning: bool) -> Squeezing:
        return squeezing_of(sensor.n_atoms, self.moments(state), turning=turning)

    def moments(self, state: Blocks) -> Moments:
        n_atoms = self.levels.size - 1

        def band(offset: int, weights: Float[Array, "j k"]) -> tuple[Scalar, Scalar]:
            """Weighted sums along one diagonal of the real part, and of the imaginary part."""
            above = jnp.diagonal(state, offset, 1, 2)
            below = jnp.diagonal(state, -offset, 1, 2)
            real = jnp.sum(weights * (above + below)) / 2
            imaginary = jnp.sum(weights * (above - below)) / 2
            return real, imaginary

        jy, minus_jx = band(1, self.ladder)
        jyy_minus_jxx, minus_anticommutator = band(2, self.ladder[:, 1:] * self.ladder[:, :-1])
        populations = jnp.diagonal(state, 0, 1, 2)
        jz = jnp.sum(populations * self.levels)
        jzz = jnp.sum(populations * self.levels**2)
        in_plane = jnp.sum(populations * self.casimir[:, None]) - jzz  # ⟨J_x² + J_y²⟩
        x = -minus_jx / math.sqrt(n_atoms)
        y = jy / math.sqrt(n_atoms)
        return Moments(
            x=x,
            y=y,
            vx=(in_plane - jyy_minus_jxx) / (2 * n_atoms) - x * x,
            vy=(in_plane + jyy_minus_jxx) / (2 * n_atoms) - y * y,
            vz=(jzz - jz * jz) / n_atoms,
            cxy=-minus_anticommutator / (2 * n_atoms) - x * y,
        )


def _poisson_mixture(jump: Callable[[Blocks], Blocks], state: Blocks, expected: Scalar) -> Blocks:
    """A Poisson mixture of jumps of random atoms; the last term takes the tail too."""
    chances = [jnp.exp(-expected) * expected**k / math.factorial(k) for k in range(_MOST_JUMPS)]
    tail = jnp.maximum(1 - sum(chances), 0)
    chances = jnp.stack([*chances, tail])

    def add(mixed: Blocks, chance: Scalar) -> tuple[Blocks, None]:  # a step of Horner's rule
        return chance * state + jump(mixed), None

    return jax.lax.scan(add, chances[-1] * state, chances[:-1], reverse=True)[0]


def _change_basis(u: Blocks, state: Blocks) -> Blocks:
    """UρUᵀ."""
    return jnp.matmul(jnp.matmul(u, state, precision="highest"), u.mT, precision="highest")


def _mixture_quantile(
    weights: Float[Array, " m"], means: Float[Array, " m"], normal: Scalar
) -> Scalar:
    """The point of a mixture of unit Gaussians at the quantile of a standard normal number.

    This samples the reading's exact distribution, smoothly in the parameters.
    """
    side = jnp.where(normal > 0, -1, 1)  # work in the nearer tail, where ndtr is precise

    def excess(z: Scalar) -> Scalar:
        return side * (jnp.sum(weights * ndtr(side * (z - means))) - ndtr(side * normal))

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle, width = bracket
        middle = middle - jnp.sign(excess(middle)) * width / 2
        return jax.lax.stop_gradient((middle, width / 2))

    # No component is shifted by more than the largest mean, so neither is the quantile.
    z, _ = jax.lax.fori_loop(0, _BISECTIONS, halve, (normal, means[-1]))
    for _ in range(_NEWTON_STEPS):  # they polish the root, and carry its derivative
        z = jax.lax.stop_gradient(z)
        density = jnp.sum(weights * jnp.exp(-((z - means) ** 2) / 2)) / math.sqrt(2 * math.pi)
        z = z - excess(z) / jax.lax.stop_gradient(density)
    return z


def build_exact_atoms(sensor: SpinHalf) -> ExactAtoms:
    return _dicke(int(sensor.n_atoms), _has_jumps(sensor))


@functools.lru_cache(maxsize=2)
def _dicke(n_atoms: int, dephased: bool) -> ExactAtoms:
    return ExactAtoms(*dicke_tables(n_atoms, dephased))  # pyright: ignore[reportArgumentType]


def husimi(state: np.ndarray, polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Husimi's Q over (polar, azimuth), summed over the blocks; its integral is 1."""
    from scipy.stats import binom

    size = state.shape[-1]
    q = np.zeros((polar.size, azimuth.size))
    for k, block in enumerate(state):
        n = size - 1 - 2 * k  # 2j
        block = block[k : size - k, k : size - k]
        amplitudes = np.sqrt(binom.pmf(np.arange(n + 1), n, np.cos(polar[:, None] / 2) ** 2))
        for d in range(-n, n + 1):  # one diagonal is one Fourier component in the azimuth
            pairs = amplitudes[:, abs(d) :] * amplitudes[:, : n + 1 - abs(d)]
            turn = d * (azimuth - np.pi / 2)
            wave = np.cos(turn) + np.sin(turn)
            q += (n + 1) / (4 * np.pi) * np.outer(pairs @ np.diagonal(block, d), wave)
    return q
