"""The true atoms as the whole ground state of an alkali isotope, with its quantum noise.

The state is the atoms' mean density matrix ρ. With φ = ρ/4 + S·ρS, and within each level,

    dρ/dt = −i[H, ρ] + R_se[φ(1 + 4⟨S⟩·S) − ρ] + κ[φ − ρ] + R[φ(1 + 2pS_x) − ρ] + w[1/2k − ρ].

N atoms add noise of the order of 1/√N to ρ. As for any sensor, the photocurrents are then those of
a classical state.
"""

import math
from collections.abc import Callable
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.runge_kutta import lawson_step
from jaxmag.core.tracing import is_traced
from jaxmag.model.axes import ROTATIONS, Components, Turn, against_rotation, as_triple, scaled
from jaxmag.model.sensors.alkali import Alkali, Doses, doses_of
from jaxmag.model.sensors.base import Sensor, peak_reset_rate
from jaxmag.model.sensors.cells.isotopes import BOHR_FREQUENCY, ISOTOPES, Isotope
from jaxmag.model.sensors.models import Draw, Interval
from jaxmag.model.sensors.vector import has_three_axes

from . import ground_state
from .collisions import collision_noise, from_triangle, mean_change, projection_noise
from .diffusion import DiffusingAtoms
from .ground_state import Operator

# Each level's block as its real part plus its imaginary one, since the loop's states are real.
Stored: TypeAlias = tuple[Float[Array, "k+1 k+1"], Float[Array, "k-1 k-1"]]

_FEWEST_ATOMS = 1e7  # from here on, the noise is far below the least population that it is given
_MOST_MIXING = 0.01  # Breit and Rabi's x, which is about the share of the other level in a state
_MOST_RATIO_ERROR = 2e-7  # 0.01 nT in the Earth's field
_LARGEST_IN_C = 1.5  # nuclear spin; the code grows as the cube of 2I + 1
_SIMPSON = (1 / 6, 4 / 6, 1 / 6)


def _stored(rho: Operator) -> Stored:
    whole = rho.real + rho.imag
    upper = len(rho) // 2 + 1
    return whole[:upper, :upper], whole[upper:, upper:]


def _density_matrix(state: Stored) -> Operator:
    return block_diag(*(jax.lax.complex(block + block.T, block - block.T) / 2 for block in state))


class HyperfineAtoms(DiffusingAtoms):
    """They read the settings of an `alkali` sensor."""

    atom: Isotope = eqx.field(static=True)

    @property
    def obstacle(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        is_large = self.atom.nuclear_spin > _LARGEST_IN_C
        return "the ground state of this isotope is too large for the kernel" if is_large else ""

    @property
    def nbytes(self) -> int:
        return 8 * (2 * self.atom.k) ** 2

    def as_sensor_state(self, sensor: Sensor, state: Stored) -> Vector:
        """The collective F and S."""
        total, electron, _ = ground_state.operators(self.atom.k)
        axes = 3 if has_three_axes(sensor) else 2
        spins = np.concatenate([total[:axes], electron[:axes]])
        rho = _density_matrix(state)
        means = jnp.tensordot(jnp.asarray(spins.conj(), rho.dtype), rho, 2).real
        return jnp.unstack(jnp.sqrt(sensor.n_atoms) * means)

    def stiffness(self, sensor: Sensor) -> Scalar:
        """The rate of all collisions together, at the height of a pulse."""
        return cast(Alkali, sensor).spin_exchange + sensor.kappa_loc + peak_reset_rate(sensor)

    def pumped_mean(self, sensor: Sensor) -> Stored:
        return _stored(ground_state.spin_temperature(self.atom.k, sensor.pump_polarisation))

    def pump(self, sensor: Sensor, draw: Draw) -> Stored:
        rho = _density_matrix(self.pumped_mean(sensor))
        return _stored(rho + projection_noise(rho, draw) / jnp.sqrt(sensor.n_atoms))

    def precessed_mean(
        self, sensor: Sensor, state: Stored, turn: Turn, interval: Interval
    ) -> Stored:
        return self.precess(sensor, state, turn, interval, None)

    def precess(
        self, sensor: Sensor, state: Stored, turn: Turn, interval: Interval, draw: Draw | None
    ) -> Stored:
        """The field acts exactly, and the collisions by Runge–Kutta in the frame that it turns."""
        rho = _density_matrix(state)
        doses = doses_of(cast(Alkali, sensor), interval)
        assert interval.dose
        pump = interval.dose.pump
        pumping = pump * sensor.pump_polarisation
        halves = turn if len(turn) == 2 else (scaled(turn[0], 1 / 2),)
        rotations = [self._rotation(sensor, half, interval.span / 2) for half in halves]

        kick = 0.0
        if draw is not None:
            halfway = cast(Operator, rotations[0]((rho,))[0])
            kick = collision_noise(halfway, doses, pumping, draw) / jnp.sqrt(sensor.n_atoms)

        def collide(point: Vector, node: int) -> Vector:
            extra = _pulse_height(doses, node) - 1
            loss = doses.loss + extra * pump
            change = mean_change(
                cast(Operator, point[0]), doses._replace(loss=loss), (1 + extra) * pumping
            )
            return (change + kick / _SIMPSON[1] if node == 1 else change,)

        _, (rho,) = lawson_step((rho,), rotations[0], rotations[-1], collide)
        return _stored(rho / jnp.trace(rho))  # only rounding moves the trace

    def _rotation(
        self, sensor: Sensor, angles: Components, span: Scalar
    ) -> Callable[[Vector], Vector]:
        def typed(triple: Vector) -> Vector:
            return tuple(jnp.asarray(angle, jnp.result_type(sensor.n_atoms)) for angle in triple)

        ratio = sensor.gyromagnetic_ratio
        flow = ground_state.propagator(self.atom, ratio, typed(as_triple(angles)), span)
        if angles.keys() & ROTATIONS.keys():
            half = typed(against_rotation(scaled(angles, 1 / 2)))
            rigid = ground_state.rigid_rotation(self.atom.k, half)
            flow = rigid @ flow @ rigid
        return lambda point: (from_triangle(flow @ point[0] @ flow.conj().T),)


def _pulse_height(doses: Doses, node: int) -> Scalar:
    """The pump over its mean at Simpson's points, such that it keeps its centre and its spread."""
    mean_square = (2 * doses.second_moment + 1) / 3
    shares = ((mean_square - doses.centre) / 2, 1 - mean_square, (mean_square + doses.centre) / 2)
    return shares[node] / _SIMPSON[node]


def _atom_of(sensor: Sensor) -> Isotope:
    return ISOTOPES[cast(str, cast(Alkali, sensor).isotope)]


def hyperfine_atoms(sensor: Sensor) -> HyperfineAtoms:
    return HyperfineAtoms(_atom_of(sensor))


def check_hyperfine(alkali: Alkali) -> None:
    if alkali.isotope is None:
        raise ValueError(
            f'run.atoms = "hyperfine" needs sensor.isotope, one of {", ".join(ISOTOPES)}.'
        )
    spin = _atom_of(alkali).nuclear_spin
    if alkali.nuclear_spin != spin:
        raise ValueError(
            f"sensor.nuclear_spin = {alkali.nuclear_spin:g} is not that of sensor.isotope = "
            f"{alkali.isotope!r}, which is {spin:g}."
        )
    if not is_traced(alkali.n_atoms) and alkali.n_atoms < _FEWEST_ATOMS:
        raise ValueError(
            f'sensor.n_atoms = {alkali.n_atoms:g} is too few for run.atoms = "hyperfine", whose '
            f"noise holds from {_FEWEST_ATOMS:g} atoms on."
        )


def hyperfine_warnings(sensor: Sensor, precession: float) -> list[str]:
    atom = _atom_of(sensor)
    notes = []
    ratio_error = sensor.gyromagnetic_ratio / atom.gyromagnetic_ratio - 1
    if abs(ratio_error) > _MOST_RATIO_ERROR:
        notes.append(
            f"sensor.gyromagnetic_ratio differs from the isotope's {atom.gyromagnetic_ratio:.10g} "
            f"by {ratio_error:.2g} of it. The atoms turn at their own in B = ω/γ, so the estimate "
            "is off by that share of the field that they feel."
        )
    tesla = precession / sensor.gyromagnetic_ratio
    mixing = atom.g_electron * BOHR_FREQUENCY * tesla / (2 * math.pi * atom.hyperfine_splitting)
    if mixing > _MOST_MIXING:
        notes.append(
            f"A field of {tesla:.3g} T mixes the hyperfine levels by {100 * mixing:.2g} %. Their "
            "energies are exact, but the signal and the collisions are those of unmixed states."
        )
    return notes
