"""The settled atoms: the points of a resonance curve."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import announce
from jaxmag.core.numerics.algebra import Flag
from jaxmag.core.ownership import is_built_in
from jaxmag.core.settings import unless
from jaxmag.core.tracing import is_traced
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.results import datasets
from jaxmag.loop.diagnostics import explain_atoms, peak_precession
from jaxmag.loop.linear.observability import explain_rotation
from jaxmag.loop.linear.resonance import (
    MOST_STEPS_TO_SETTLE,
    DrivenAtoms,
    SteadyState,
    driven_atoms,
    settle_atoms,
)
from jaxmag.loop.timing.clocks import NoSteadyState
from jaxmag.model.inspection.periods import has_period
from jaxmag.model.model import Model, resolve
from jaxmag.model.sensors.base import Sensor


@compute_in_double
def steady_state(experiment: Experiment) -> xr.Dataset | SteadyState:
    """Compute the settled atoms in the static field, with no noise, no bias and no feedback.

    The atoms feel each component's `larmor`, the light shift and the modulation. Sweep it with
    `method="steady_state"` for a resonance curve.

    Args:
        experiment: One with a `sensor.pump_rate`. Its numbers may be traced.

    Returns:
        A dataset. `polarisation` over `axis` is the mean signal, over that of fully pumped atoms.
        `in_phase` and `quadrature` over `channel` and `harmonic` are the amplitudes of cos(nΩt) and
        sin(nΩt) in the probed polarisation. Ω is the modulation's frequency, or the greatest of
        which all are multiples. Several cells add a dimension `cell` to the polarisation. Under
        `jit`, `vmap` or `grad` it is a `SteadyState` instead.

    Raises:
        ValueError: If the atoms have no steady or periodic state.

    Examples:
        >>> tilted = jm.preset("pumped").replace({"field.larmor": 1000.0})
        >>> print(jm.steady_state(tilted).polarisation.values.round(4))
        [0.25 0.25 0.  ]
    """
    experiment = validate(experiment)
    model = resolve(experiment)
    if is_traced((model, jax.device_put(0))):  # the last shows a jit
        atoms = _checked_atoms(model)
        sensors = [cell.sensor for cell in model.truth.cells]
        flags = [(sensor.pump_rate > 0) & _repeats(sensor, model, atoms[0]) for sensor in sensors]
        factor = jnp.where(jnp.array(flags).all(), 1.0, jnp.nan)
        return jax.tree.map(lambda x: x * factor, settle_atoms(atoms))
    variables, notes = settled_variables(model)
    return datasets.make_result("steady_state", experiment, variables, announce(notes))


def _checked_atoms(model: Model) -> list[DrivenAtoms]:
    is_pumped = all(unless(cell.sensor.pump_rate, 0) is not None for cell in model.truth.cells)
    if not is_pumped or model.truth.sensor.repump_period is not None:
        raise NoSteadyState(
            "The atoms settle only under a pump that stays on. Set sensor.pump_rate, and unset "
            "sensor.repump_period."
        )
    if model.run.atoms == "exact":
        raise NoSteadyState('steady_state follows the mean spin. Set run.atoms = "gaussian".')
    return driven_atoms(model)


def _repeats(sensor: Sensor, model: Model, atoms: DrivenAtoms) -> Flag:
    return is_built_in(sensor) or has_period(sensor, atoms.period, model.run.duration)


def settled_variables(model: Model) -> tuple[dict[str, xr.Variable], list[str]]:
    """A result's variables, and its warnings."""
    cells = _checked_atoms(model)
    atoms = cells[0]  # for the period and the axes, which all share
    for sensor in (cell.sensor for cell in model.truth.cells):
        if not _repeats(sensor, model, atoms):
            raise NoSteadyState(
                f"The equations of {type(sensor).__name__} depend on the time, so the atoms do not "
                "settle. If they repeat, state their period() as a closed form."
            )
    found = jax.tree.map(np.asarray, settle_atoms(cells))
    if not np.isfinite(found.polarisation).all():
        raise NoSteadyState(
            "The atoms do not settle, or their state is not resolved by the "
            f"{MOST_STEPS_TO_SETTLE:,} steps that one period may have."
        )
    orders = 1 + np.arange(atoms.harmonics)
    fundamental = 0.0 if atoms.period is None else 1 / atoms.period
    harmonics = {"harmonic": orders, "harmonic_frequency": orders * fundamental}
    parts = {"in_phase": found.in_phase, "quadrature": found.quadrature}
    variables = datasets.over("axis", {"axis": list(atoms.axes)})
    dims = ("cell", "axis") if len(cells) > 1 else "axis"
    variables |= datasets.over(dims, {"polarisation": found.polarisation})
    variables |= datasets.over("harmonic", harmonics)
    variables |= datasets.over(("channel", "harmonic"), parts)
    precessions = [peak_precession(cell.sensor, cell.static, cell.tones) for cell in cells]
    notes = explain_atoms(model, model.run.duration, precessions) + explain_rotation(model)
    return datasets.with_axes(model, variables), notes
