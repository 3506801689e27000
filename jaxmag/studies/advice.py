"""The reasons to distrust a run that are known before it starts."""

from collections.abc import Sequence

import jax
import numpy as np

from ..base.messages import warn
from ..loop.closed_loop import Loop
from ..loop.experiment import Experiment
from ..loop.grid import Grid, loop_rates
from ..loop.rates import Rates
from ..physics import waveform
from ..physics.sensor import decay_rate
from ..physics.waveform import Waveform

# See "Where the Gaussian model holds" in the manual.
FEWEST_GAUSSIAN_ATOMS, MOST_GAUSSIAN_PROBING = 100, 0.1
_COARSEST = 1.25  # the error goes as dt⁴, and reaches 1 % at this many default steps


def beyond_gaussian(experiment: Experiment) -> list[str]:
    sensor, run = experiment.sensor, experiment.run
    probed = sensor.measurement_strength * min(run.duration, sensor.repump_period or run.duration)
    if run.atoms == "exact":
        return []
    if sensor.n_atoms < FEWEST_GAUSSIAN_ATOMS:
        return [
            f"sensor.n_atoms = {sensor.n_atoms:g} is too small for the Gaussian model: below "
            f"{FEWEST_GAUSSIAN_ATOMS} atoms its squeezing is off by over 1 %. "
            'Use run.atoms = "exact".'
        ]
    if probed > MOST_GAUSSIAN_PROBING:
        return [
            f"The probe spreads the spin too far for the Gaussian model: M·t reaches {probed:.2g}, "
            f"and beyond {MOST_GAUSSIAN_PROBING} the squeezing is off by over 1 %. Pump more often."
        ]
    return []


def before_simulating(experiment: Experiment, loop: Loop, grid: Grid) -> list[str]:
    run, notes = experiment.run, beyond_gaussian(experiment)
    if isinstance(experiment.field, Waveform):
        notes += waveform.check_covers(experiment.field, run.duration)
    if loop.dtype == np.float32:
        notes += _single_precision(experiment, loop, grid)
    return notes


def about_rates(rates: Rates, fixed_step: float | None) -> list[str]:
    if fixed_step is not None and fixed_step > _COARSEST * rates.dt:
        return [
            f"run.dt = {fixed_step:g} s is too coarse for this loop's rates: the results may be "
            f"off by more than 1 %. Unset it, for a step of {rates.dt:.3g} s."
        ]
    if fixed_step is not None and fixed_step < rates.dt / 4:
        return []
    return about_unresolved(rates.unresolved, rates.dt)


def about_unresolved(models: Sequence[str], dt: float) -> list[str]:
    return [
        f"Even a step of {dt:.3g} s does not resolve {model}, so the results may be off by more "
        "than 1 %. Smooth the model's jumps, or set a much finer run.dt and compare."
        for model in models
    ]


def about_pilot(discrepancy: str | None, dt: float, *, fixed: bool) -> list[str]:
    if discrepancy is None:
        return []
    subject = f"run.dt = {dt:g} s" if fixed else f"Even a step of {dt:.3g} s"
    return [
        f"{subject} is too coarse for this loop: in a trial at a quarter of it, {discrepancy} "
        f"changed, so the results may be off by more than 1 %. Set a finer run.dt."
    ]


def _single_precision(experiment: Experiment, loop: Loop, grid: Grid) -> list[str]:
    """Where 24 bits cannot hold what the filter must resolve."""
    field, reason = experiment.field, None
    bandwidth = loop_rates(experiment).bandwidth
    noise = max(float(q) for q in loop.ekf.field.noise())
    size = max(
        float(np.abs(np.asarray(loop.field.initial())).max()),
        np.sqrt(noise * experiment.run.duration),
    )
    if loop.free:
        reason = "a precessing spin's rounding is as large as its quantum noise"
    elif noise == 0 or size > 1e5 * np.sqrt(noise / bandwidth):
        reason = "the error can fall below the rounding of the field itself"
    elif 0 < decay_rate(experiment.sensor) * grid.dt < 1e-6:
        reason = "the spin's decay in one step is near its rounding"
    elif experiment.run.smooth or experiment.run.atoms == "exact" or isinstance(field, Waveform):
        reason = "it is not validated for the smoother, the exact model or waveforms"
    remedy = (
        'Use run.precision = "double"'
        if jax.config.values["jax_enable_x64"]
        else "Unset JAX_ENABLE_X64"
    )
    return [f"Single precision may not be good enough here: {reason}. {remedy}."] if reason else []


def announce(notes: Sequence[str]) -> list[str]:
    for note in dict.fromkeys(notes):
        warn(note)
    return list(notes)
