"""The atomic ensemble and its probe."""

import equinox as eqx
import jax.numpy as jnp

from ..base.settings import NON_NEGATIVE, POSITIVE, number, setting
from ..base.speed import Scalar, root


class Sensor(eqx.Module):
    """N spin-½ atoms, pumped along x, precessing about z and probed along y."""

    n_atoms: float = setting(
        1e13, number("a number from 1 to 1e30", 1.0, 1e30), "N, mean atom number"
    )
    n_atoms_std: float = setting(1e11, NON_NEGATIVE, "spread of N from shot to shot")
    measurement_strength: float = setting(1e-8, POSITIVE, "M, measurement strength (1/s)")
    efficiency: float = setting(
        1.0, number("a number in (0, 1]", 0.0, 1.0, strict=True), "η, detection efficiency"
    )
    kappa_loc: float = setting(100.0, NON_NEGATIVE, "κ_loc, local dephasing rate (1/s)")
    kappa_coll: float = setting(0.0, NON_NEGATIVE, "κ_coll, collective dephasing rate (1/s)")
    gyromagnetic_ratio: float = setting(4.398e10, POSITIVE, "γ (rad/(s·T)); the default is Rb-87's")
    repump_period: float | None = setting(
        None, POSITIVE, "time between pumpings (s); unset: pumped once", static=True
    )
    dead_time: float = setting(
        0.0, NON_NEGATIVE, "unprobed time at the end of each cycle (s)", static=True
    )


def with_atoms(sensor: Sensor, n_atoms: Scalar) -> Sensor:
    return eqx.tree_at(lambda s: s.n_atoms, sensor, n_atoms)


def spin_length(sensor: Sensor) -> Scalar:
    """⟨X⟩ = √N/2 of the coherent state."""
    return jnp.sqrt(sensor.n_atoms) / 2


def decay_rate(sensor: Sensor) -> Scalar:
    """1/T₂ = κ_loc + κ_coll/2 (1/s)."""
    return sensor.kappa_loc + sensor.kappa_coll / 2


def information_rate(sensor: Sensor) -> Scalar:
    """4ηMN (1/s): the rate at which the probe raises 1/V_Y."""
    return 4 * sensor.efficiency * sensor.measurement_strength * sensor.n_atoms


def responsivity(sensor: Sensor) -> Scalar:
    """H = 2η√(MN) (1/√s), in the photocurrent y dt = H⟨Y⟩ dt + √η dW."""
    return root(sensor.efficiency * information_rate(sensor))
