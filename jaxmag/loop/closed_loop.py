"""An experiment in the form that is compiled: beliefs resolved, every number an array."""

import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base.algebra import Scalar
from ..base.fusion import fusion_barrier
from ..base.parts import digest_code
from ..config.beliefs import list_parts, resolve_field, resolve_sensor
from ..config.sections import Sections
from ..controllers.base import Controller
from ..estimators.filter import Filter, Setup
from ..fields.base import Field
from ..sensors.base import Sensor
from ..sensors.diffusion import DiffusingAtoms
from ..sensors.models import Atoms, Quadratures

_Tree = TypeVar("_Tree")


class Sampling(eqx.Module):
    """A sampled readout. `slots` bounds the number of controls on their way to the coil."""

    period: Scalar
    latency: Scalar
    slots: int = eqx.field(static=True)


class Loop(eqx.Module):
    """Nothing static in it depends on a number's value, so new numbers need no compilation.

    `code` stands for the users' parts in it. `costs` adds a tuning's costs to the time averages.
    """

    sensor: Sensor
    atoms: Atoms
    field: Field
    filter: Filter
    control: Controller
    sampling: Sampling | None
    repumped: bool = eqx.field(static=True)
    code: str = eqx.field(static=True)
    costs: bool = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.sensor.n_atoms)

    @property
    def carrier(self) -> Scalar:
        """What the bias leaves of the true Larmor frequency."""
        return self.field.larmor if self.filter.turning else -self.larmor_error

    @property
    def larmor_error(self) -> Scalar:
        """The believed Larmor frequency less the true one, if that is along the measured field."""
        return self.filter.field.larmor - self.field.larmor if self.sensor._follows_bias else 0.0

    def demodulate(self, spin: Quadratures, t: Scalar) -> Quadratures:
        """Quadratures as the controller gets them: in the frame of a pulsed pump, if any."""
        if not (self.filter.turning and self.control._drives_coil):
            return spin
        k = self.sensor.harmonic
        cos, sin = fusion_barrier(
            tuple(wave(k * self.filter.carrier * t) for wave in (jnp.cos, jnp.sin))
        )
        return Quadratures(cos * spin.x + sin * k * spin.y, cos * spin.y - sin * spin.x / k)


def is_turning(experiment: Sections) -> bool:
    """Whether the spin turns at the Larmor frequency, with no bias to cancel it."""
    sensor = experiment.sensor
    return sensor._follows_bias and (
        sensor.pump_duty is not None or not experiment.control._drives_coil
    )


def find_precession(experiment: Sections) -> float:
    """The frequency at which the spin turns, in lock or without control."""
    return experiment.field.larmor if is_turning(experiment) else 0.0


def set_up_filter(experiment: Sections, *, sampled: bool) -> Setup:
    sensor, turning = resolve_sensor(experiment)._for_loop(), is_turning(experiment)
    # A turning spin's amplitude, which is proportional to N, must be learned, or its error would
    # pass for phase. Under feedback the filter knows the mean N alone.
    spread = (sensor.n_atoms_std / sensor.n_atoms if turning else 0.0, 0.0)
    return Setup(
        sensor, resolve_field(experiment), turning, sampled, experiment.run.smooth, spread, turning
    )


def make_sampling(experiment: Sections, period: float) -> Sampling:
    latency = experiment.readout.latency
    return Sampling(period, latency, 2 ** math.ceil(math.log2(latency // period + 3)))


def close_loop(experiment: Sections, period: float | None, *, costs: bool = False) -> Loop:
    """The loop of an experiment, read every `period` seconds, or continuously for None."""
    sensor, run = experiment.sensor._for_loop(), experiment.run
    loop = Loop(
        sensor,
        sensor._closed_form_atoms(run.atoms == "exact") or DiffusingAtoms(),
        experiment.field._for_loop(sensor.gyromagnetic_ratio, run.duration),
        experiment.filter._build_filter(set_up_filter(experiment, sampled=period is not None)),
        experiment.control,
        None if period is None else make_sampling(experiment, period),
        experiment.sensor.repump_period is not None,
        digest_code(*list_parts(experiment).values()),
        costs,
    )
    return convert_to_arrays(loop, np.float32 if run.precision == "single" else float)


def convert_to_arrays(tree: _Tree, dtype: np.dtype | type) -> _Tree:
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf)):
            return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)
        return leaf

    return jax.tree.map(convert, tree)
