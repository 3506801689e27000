"""An experiment in the form that is compiled: beliefs resolved, every number an array."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.settings import modified
from ..base.speed import Scalar
from ..estimation.control import Controller, NoControl
from ..estimation.ekf import EKF
from ..physics import exact, waveform
from ..physics.exact import ExactAtoms
from ..physics.fields import Field
from ..physics.gaussian import GaussianAtoms
from ..physics.sensor import Sensor
from ..physics.waveform import Waveform
from .identity import digest_code
from .names import believed

if TYPE_CHECKING:
    from .experiment import Experiment


class Sampling(eqx.Module):
    """A sampled readout. `slots` bounds the number of controls on their way to the coil."""

    period: Scalar
    latency: Scalar
    slots: int = eqx.field(static=True)


class Loop(eqx.Module):
    """Nothing static in it depends on a number's value, so new numbers need no compilation.

    `code` stands for the users' models in it. `costs` adds a tuning's costs to the time averages.
    """

    sensor: Sensor
    atoms: GaussianAtoms | ExactAtoms
    field: Field
    ekf: EKF
    control: Controller
    sampling: Sampling | None
    repumped: bool = eqx.field(static=True)
    code: str = eqx.field(static=True)
    costs: bool = eqx.field(static=True)

    @property
    def free(self) -> bool:
        return isinstance(self.control, NoControl)

    @property
    def dtype(self) -> Any:
        return jnp.result_type(self.sensor.n_atoms)

    def carriers(self) -> tuple[Scalar, Scalar]:
        """What is left of the Larmor frequency after the bias: in truth, and as believed."""
        if self.free:
            return self.field.larmor, self.ekf.field.larmor
        return self.field.larmor - self.ekf.field.larmor, 0.0


def true_field(experiment: "Experiment") -> Field:
    if isinstance(experiment.field, Waveform):
        ratio = experiment.sensor.gyromagnetic_ratio
        return waveform.interpolated(experiment.field, ratio, experiment.run.duration)
    return experiment.field


def _untimed(sensor: Sensor) -> Sensor:
    return modified(sensor, {"repump_period": None, "dead_time": 0.0})  # the grid sees to these


def filter_for(experiment: "Experiment", *, sampled: bool, free: bool) -> EKF:
    belief = believed(_untimed(experiment.sensor), experiment.filter.sensor)
    # In free precession the signal's amplitude, which is proportional to N, must be learned, or
    # its error would pass for phase. Under feedback the filter knows the mean N alone.
    return EKF(
        sensor=belief,
        field=believed(experiment.field, experiment.filter.field),
        spin_spread=(belief.n_atoms_std / belief.n_atoms if free else 0.0, 0.0),
        phase=0.0,
        all_moments=experiment.filter.covariance == "all",
        second_order=free,
        sampled=sampled,
        smooth=experiment.run.smooth,
    )


def sampling_for(experiment: "Experiment", period: float) -> Sampling:
    latency = experiment.readout.latency
    return Sampling(period, latency, 2 ** math.ceil(math.log2(latency // period + 3)))


def close_loop(experiment: "Experiment", period: float | None, *, costs: bool = False) -> Loop:
    """The loop of an experiment, read every `period` seconds, or continuously for None."""
    sensor, control, run = _untimed(experiment.sensor), experiment.control, experiment.run
    field = true_field(experiment)
    ekf = filter_for(experiment, sampled=period is not None, free=isinstance(control, NoControl))
    loop = Loop(
        sensor,
        exact.atoms_for(sensor) if run.atoms == "exact" else GaussianAtoms(),
        field,
        ekf,
        control,
        None if period is None else sampling_for(experiment, period),
        experiment.sensor.repump_period is not None,
        digest_code(field, ekf.field, control),
        costs,
    )
    return as_arrays(loop, np.float32 if run.precision == "single" else float)


def as_arrays(tree: Any, dtype: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf)):
            return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)
        return leaf

    return jax.tree.map(convert, tree)
