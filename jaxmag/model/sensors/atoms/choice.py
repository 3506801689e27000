"""What `run.atoms` chooses: how the true atoms run, and what that costs and needs."""

from typing import cast

from jaxmag.model.parts.base import rewrites_built_in
from jaxmag.model.sensors.alkali import Alkali, has_isotope_setting
from jaxmag.model.sensors.base import Sensor, peak_reset_rate
from jaxmag.model.sensors.hooks import (
    check_exact,
    conditional_atoms,
    exact_cost,
    inner_field,
    sensor_warnings,
)
from jaxmag.model.sensors.models import Atoms

from . import hyperfine
from .diffusion import DiffusingAtoms

# Factors on the rates that a step follows. Each trades the cost of more steps against their error.
_FOR_EXACT_ATOMS = 2.5
_FOR_COLLISIONS = 1.25
_HYPERFINE_COST = 5  # Gaussian steps, for each cube of 2I + 1


def classical_atoms(sensor: Sensor, chosen: str) -> DiffusingAtoms:
    """In the form whose shot noise and spin noise are apart."""
    return hyperfine.hyperfine_atoms(sensor) if chosen == "hyperfine" else DiffusingAtoms()


def true_atoms(sensor: Sensor, chosen: str) -> Atoms:
    return conditional_atoms(sensor, chosen == "exact") or classical_atoms(sensor, chosen)


def check_atoms(sensor: Sensor, chosen: str) -> None:
    if chosen == "exact":
        check_exact(sensor)
    if chosen == "hyperfine":
        if not has_isotope_setting(sensor) or rewrites_built_in(sensor) or inner_field(sensor):
            raise ValueError(
                'run.atoms = "hyperfine" has equations of its own, for sensor.kind = "alkali" '
                f"only, not {type(sensor).__name__}."
            )
        hyperfine.check_hyperfine(cast(Alkali, sensor))


def atoms_warnings(sensor: Sensor, chosen: str, duration: float, precession: float) -> list[str]:
    if chosen == "hyperfine":
        return hyperfine.hyperfine_warnings(sensor, precession)
    return [] if chosen == "exact" else sensor_warnings(sensor, duration, precession)


def atoms_cost(sensor: Sensor, chosen: str) -> float:
    """The rough cost of a step, relative to one with Gaussian atoms."""
    if chosen == "hyperfine":
        return _HYPERFINE_COST * hyperfine.hyperfine_atoms(sensor).atom.k ** 3
    return exact_cost(sensor) if chosen == "exact" else 1.0


def atoms_rate(sensor: Sensor, chosen: str, fastest: float) -> float:
    """What the step must follow (1/s), given the `fastest` rate of the loop with Gaussian atoms."""
    if chosen == "hyperfine":
        collisions = _FOR_COLLISIONS * float(hyperfine.hyperfine_atoms(sensor).stiffness(sensor))
        return max(fastest, collisions)
    return max(_FOR_EXACT_ATOMS * fastest, _jump_rate(sensor)) if chosen == "exact" else fastest


def _jump_rate(sensor: Sensor) -> float:
    """How often single atoms jump, at the height of a pulse: an exact stage allows for few."""
    return float((sensor.kappa_loc + 2 * peak_reset_rate(sensor)) * sensor.n_atoms)
