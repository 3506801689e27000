"""What a job is refused for, and what its user is warned of."""

import jax
import numpy as np

from ..base.messages import warn
from ..loop.closed_loop import Loop
from ..loop.experiment import Experiment
from ..loop.grid import Grid, loop_rates
from ..physics import waveform
from ..physics.exact import ExactAtoms
from ..physics.sensor import decay_rate
from ..physics.waveform import Waveform

MOST_WORK = 1e12  # steps × trajectories: about a day on two cores
MOST_VALUES = 5 * 10**7  # in any one variable of a result
# See "Where the Gaussian model holds" in the manual.
FEWEST_GAUSSIAN_ATOMS, MOST_GAUSSIAN_PROBING = 100, 0.1
_COARSEST = 1.25  # the error goes as dt⁴, and reaches 1 % at this many default steps


def step_cost(loop: Loop) -> float:
    """The rough cost of one step of one trajectory, relative to the Gaussian model's."""
    if not isinstance(loop.atoms, ExactAtoms):
        return 1.0
    return 1 + loop.atoms.basis.size * (1 + loop.atoms.levels.size / 100) / 5


def check_size(experiment: Experiment, loop: Loop, grid: Grid) -> None:
    run, stretches = experiment.run, grid.stretches
    steps = float(np.sum(stretches.steps * stretches.samples))
    most = MOST_WORK / step_cost(loop)
    if steps * run.trajectories > most:
        raise ValueError(
            f"run.trajectories = {run.trajectories:,} of {steps:,.0f} steps each is over the limit "
            f"of {most:.2g} steps in all. Lower it or run.duration, or split the job by run.seed."
        )
    if min(run.examples, run.trajectories) * run.points > MOST_VALUES:
        raise ValueError(
            f"run.examples = {run.examples} of run.points = {run.points:,} each is over the "
            f"limit of {MOST_VALUES:,} values. Lower one of them."
        )
    if run.record and np.sum(stretches.samples) > MOST_VALUES / 10:
        raise ValueError(
            f"run.record would hold {np.sum(stretches.samples):,} samples, over the limit of "
            f"{MOST_VALUES // 10:,}. Raise readout.sample_period or lower run.duration."
        )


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
    if run.dt is not None and grid.dt > _COARSEST * (default := loop_rates(experiment).dt):
        notes.append(
            f"run.dt = {run.dt:g} s is too coarse for this loop's rates: the results may be off "
            f"by more than 1 %. Unset it, for a step of {default:.3g} s."
        )
    if loop.dtype == np.float32:
        notes += _single_precision(experiment, loop, grid)
    return notes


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


def about_failures(total: int, lost: int, non_finite: int) -> list[str]:
    notes = []
    if lost:
        notes.append(f"{lost} of {total} trajectories lost lock. They are included in every mean.")
    if non_finite:
        notes.append(
            f"{non_finite} of {total} trajectories turned non-finite. "
            "They are included, so the means are NaN from then on."
        )
    return notes


def announce(notes: list[str]) -> list[str]:
    for note in dict.fromkeys(notes):
        warn(note)
    return notes
