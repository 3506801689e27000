"""Checks that span several settings."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ..base.settings import is_traced
from ..physics import exact, fields, waveform
from ..physics.fields import Field, OrnsteinUhlenbeck, VanDerPol
from ..physics.waveform import Waveform
from . import names

if TYPE_CHECKING:
    from .experiment import Experiment


def check_consistent(experiment: "Experiment") -> None:
    sensor, run = experiment.sensor, experiment.run
    if run.atoms == "exact":
        exact.check_fits(sensor)
    # The normal numbers end at 5.4 standard deviations.
    if (
        not is_traced((sensor.n_atoms, sensor.n_atoms_std))
        and sensor.n_atoms_std > sensor.n_atoms / 6
    ):
        raise ValueError(
            f"sensor.n_atoms_std = {sensor.n_atoms_std:g} could draw N ≤ 0: with sensor.n_atoms = "
            f"{sensor.n_atoms:g} it must be at most a sixth of that, {sensor.n_atoms / 6:g}."
        )
    if sensor.dead_time > 0:
        if sensor.repump_period is None:
            raise ValueError(f"sensor.dead_time = {sensor.dead_time:g} needs sensor.repump_period.")
        if sensor.dead_time >= sensor.repump_period:
            raise ValueError(
                f"sensor.dead_time = {sensor.dead_time:g} is not allowed: it must be shorter "
                f"than sensor.repump_period = {sensor.repump_period:g}."
            )
    if run.spacing == "log" and run.first_time is not None and run.first_time >= run.duration:
        raise ValueError(
            f"run.first_time = {run.first_time:g} is not allowed: it must be before "
            f"run.duration = {run.duration:g}."
        )
    if isinstance(experiment.field, Waveform):
        waveform.sample_times(experiment.field)
    else:
        _check_model(experiment.field)
    _check_model(names.believed(experiment.field, experiment.filter.field))


def _check_model(model: Field) -> None:
    """Catch the slips in a user's field model before they surface inside the loop."""
    if type(model) in (OrnsteinUhlenbeck, VanDerPol):
        return
    name = type(model).__name__
    mean, std = fields.start(model, float)
    size = len(mean)
    drift = jax.eval_shape(lambda: tuple(model.drift(mean, jnp.zeros(()))))
    parts = {"initial()": mean + std, "noise()": tuple(model.noise()), "drift()": drift}
    for method, values in parts.items():
        expected = 2 * size if method == "initial()" else size
        if len(values) != expected or any(getattr(value, "shape", ()) for value in values):
            raise ValueError(
                f"{name}.{method} must give one scalar for each of the state's {size} components."
            )
    if not 0 <= model.omega_index < size:
        raise ValueError(f"{name}.omega_index = {model.omega_index} must be from 0 to {size - 1}.")
    if not is_traced(tuple(model.noise())) and not all(q >= 0 for q in map(float, model.noise())):
        raise ValueError(f"{name}.noise() must give variances per second, each 0 or more.")
