"""The reasons to distrust a run that are known before it starts."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxmag.core.ownership import is_built_in
from jaxmag.model.axes import Components, added
from jaxmag.model.cell import Cell
from jaxmag.model.controllers.hooks import nulls_signal
from jaxmag.model.electronics.modulation import Tones, peak_field
from jaxmag.model.fields.hooks import field_warnings, has_equations
from jaxmag.model.model import Model
from jaxmag.model.sensors.atoms.choice import atoms_warnings
from jaxmag.model.sensors.base import Sensor, is_reset
from jaxmag.model.sensors.cells.doubts import warnings_in_use
from jaxmag.model.sensors.hooks import conditional_atoms, inner_field
from jaxmag.model.sensors.vector import backaction_of, has_three_axes

from .closed_loop import Loop, convert_to_arrays
from .linear.observability import explain_rotation, explain_unseen
from .timing.grid import Grid
from .timing.rates import Rates, loop_rates
from .timing.sensor_scales import sensor_scales

_COARSEST = 1.25  # the error goes as dt⁴, and reaches 1 % at this many default steps
_NEGLIGIBLE_ANGLE = 0.01  # rad; holding the atoms this far off costs a part in 10⁴
_MOST_BACKACTION = 0.02  # rad², which shortens the spin by 1 %
_MOST_SATURATION = 0.5  # of the time; the run is right at any share, but beyond this mostly open
_AMPLE_REFINEMENT = 4  # a step of the user's that is this much finer is taken on trust
# Single precision has seven digits, of which these leave one or two.
_WIDEST_RANGE = 1e5  # of the field over its error
_LEAST_DECAY = 1e-6  # of the spin in a step
UNSTABLE = "The loop is unstable"


def _in_cell(cell: Cell, notes: list[str]) -> list[str]:
    return [f"In the cell {cell.name}: {note}" if cell.name else note for note in notes]


def explain_atoms(model: Model, duration: float, precessions: Sequence[float]) -> list[str]:
    """Where the model of the vapour or of the atoms, left to turn at these rates, does not hold."""
    notes = []
    for cell, precession in zip(model.truth.cells, precessions, strict=True):
        notes += warnings_in_use(model.vapour, cell.sensor) if model.vapour else []
        notes += _in_cell(cell, atoms_warnings(cell.sensor, model.run.atoms, duration, precession))
    return list(dict.fromkeys(notes))


def peak_precession(sensor: Sensor, carrier: Components, tones: Tones) -> float:
    """The fastest that the known fields turn the atoms (rad/s)."""
    peak = peak_field(added(carrier, inner_field(sensor)), tones)
    return math.hypot(*map(float, peak.values()))


def explain_instrument(model: Model, loop: Loop, duration: float) -> list[str]:
    """Where the atoms' model does not hold, or the settings are unlikely to be what was meant."""
    precessions = [
        peak_precession(cell.sensor, loop.carrier(number), cell.felt_tones(loop.filter.tones))
        for number, cell in enumerate(loop.cells)
    ]
    notes = explain_atoms(
        model, duration, precessions if model.is_turning else [0] * len(loop.cells)
    )
    for cell in loop.cells:
        notes += _in_cell(cell, _explain_backaction(cell.sensor, duration))
    notes += explain_unseen(model)
    notes += explain_rotation(model)
    notes += model.readout.warnings("readout")
    for cell in loop.filter.cells:
        notes += _in_cell(cell, _explain_working_point(loop, cell.sensor, duration))
    return notes


def _explain_backaction(sensor: Sensor, duration: float) -> list[str]:
    """Its random turns also shorten the mean spin, which the filter leaves out."""
    density = float(sum(backaction_of(sensor).values()))
    memory = min(duration, 1 / float(sensor.pump_rate)) if sensor.pump_rate else duration
    if density * memory <= _MOST_BACKACTION:
        return []
    return [
        f"The probes' backaction spreads the spin by {(density * memory) ** 0.5:.2g} rad rms, "
        "which the filter and the linearised loop take to be small. Lower "
        "sensor.measurement_strength, or pump harder."
    ]


def _explain_working_point(loop: Loop, believed: Sensor, duration: float) -> list[str]:
    """The LQR steers the signal to 0, where the built-in atoms rest. A user's may not."""
    if loop.filter.turning or is_built_in(believed) or has_three_axes(loop.sensor):
        return []
    if not nulls_signal(loop.control):
        return []
    sensor = convert_to_arrays(believed, float)  # whatever the run's precision
    scales = sensor_scales(sensor, float(loop.filter.field.larmor), {}, duration)
    if scales.resting_signal <= _NEGLIGIBLE_ANGLE * scales.response(0.0):
        return []
    return [
        f"The LQR steers the signal to 0, but {type(believed).__name__} reads up to "
        f"{scales.resting_signal:.3g} in zero field. So the feedback drives the atoms off their "
        "working point, which costs sensitivity. Set control.gain = 0 to cancel the field alone."
    ]


def explain_saturation(share: float, said: Sequence[str] = ()) -> list[str]:
    """For a coil that is at its limit for this share of a run, unless the cause is `said`."""
    if not share > _MOST_SATURATION or any(note.startswith(UNSTABLE) for note in said):
        return []
    return [
        f"The coil is at its limit for {100 * share:.0f} % of the time, so it does not cancel the "
        "field, and the results are those of a loop that is partly open. Raise coil.limit."
    ]


def known_warnings(model: Model, loop: Loop, grid: Grid) -> list[str]:
    notes = explain_instrument(model, loop, model.run.duration)
    notes += field_warnings(model.truth.field, model.run.duration)
    reason = explain_single_precision(model, loop, grid.dt) if loop.dtype == np.float32 else None
    if reason:
        wide = jax.config.values["jax_enable_x64"]
        remedy = 'Use run.precision = "double"' if wide else "Unset JAX_ENABLE_X64"
        notes.append(f"Single precision may not be good enough here: {reason}. {remedy}.")
    return notes


def explain_rates(rates: Rates, fixed_step: float | None) -> list[str]:
    if fixed_step is not None and fixed_step > _COARSEST * rates.dt:
        return [
            f"run.dt = {fixed_step:g} s is too coarse for this loop's rates: the results may be "
            f"off by more than 1 %. Unset it, for a step of {rates.dt:.3g} s."
        ]
    if fixed_step is not None and fixed_step < rates.dt / _AMPLE_REFINEMENT:
        return []
    return explain_unresolved(rates.unresolved, rates.dt)


def explain_unresolved(names: Sequence[str], dt: float) -> list[str]:
    return [
        f"Even a step of {dt:.3g} s does not resolve {name}, so the results may be off by more "
        "than 1 %. Smooth the model's jumps, or set a much finer run.dt and compare."
        for name in names
    ]


def explain_discrepancy(quantity: str, dt: float, *, fixed: bool) -> str:
    subject = f"run.dt = {dt:g} s" if fixed else f"Even a step of {dt:.3g} s"
    return (
        f"{subject} is too coarse for this loop: in a trial at a quarter of it, {quantity} "
        "changed, so the results may be off by more than 1 %. Set a finer run.dt."
    )


def explain_single_precision(model: Model, loop: Loop, dt: float) -> str | None:
    """Where 24 bits cannot hold what the filter must resolve."""
    bandwidth = loop_rates(model).bandwidth
    noise = max(float(q) for q in loop.filter.field.noise())
    start = float(np.abs(np.asarray(loop.field.initial())).max(initial=0))
    excursion = max(start, np.sqrt(noise * model.run.duration))
    if loop.filter.turning:
        return "a precessing spin's rounding is as large as its quantum noise"
    if noise == 0 or excursion > _WIDEST_RANGE * np.sqrt(noise / bandwidth):
        return "the error can fall below the rounding of the field itself"
    if 0 < model.truth.sensor.kappa_loc * dt < _LEAST_DECAY:
        return "the spin's decay in one step is near its rounding"
    if model.run.smooth or model.run.atoms != "gaussian" or not has_equations(model.truth.field):
        return "it is not validated for the smoother, a density matrix or waveforms"
    if loop.detector is not None or not loop.filter.knows_delays:
        return "it is not validated for the detector's filter and noise, or for the lock-in"
    if len(loop.cells) > 1:
        return "it is not validated for several cells"
    if conditional_atoms(loop.sensor, False) is None or is_reset(loop.sensor):
        return "it is validated only for the 'orientation' sensor with one axis and no pump"
    return None
