"""A model in the form that is compiled, with every number an array."""

import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.settings import copy_with, unless
from jaxmag.model.controllers.base import Controller
from jaxmag.model.controllers.hooks import drives_coil
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.electronics.coil import Coil, Driver
from jaxmag.model.estimators.filter import Filter, Setup
from jaxmag.model.estimators.hooks import running_filter
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import as_belief, as_truth
from jaxmag.model.model import Model, Plant
from jaxmag.model.sensors.atoms.diffusion import DiffusingAtoms
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import conditional_atoms, follows_bias, running_sensor
from jaxmag.model.sensors.models import Atoms, Quadratures

_Tree = TypeVar("_Tree")


class Sampling(eqx.Module):
    """A sampled readout. `slots` bounds the number of controls on their way to the coil."""

    period: Scalar
    latency: Scalar
    slots: int = eqx.field(static=True)


class Loop(eqx.Module):
    """New numbers need no compilation, unless one leaves 0 and so brings in a new part.

    The coil's noise is part of the fields' white noise. `code` stands for the users' parts in it.
    `costs` adds a tuning's costs to the time averages.
    """

    sensor: Sensor
    atoms: Atoms
    field: Field
    filter: Filter
    control: Controller
    sampling: Sampling | None
    detector: StateSpace | None
    coil: Driver
    believed_coil: Driver
    repumped: bool = eqx.field(static=True)
    has_white_noise: bool = eqx.field(static=True)  # its random numbers are a fifth of the cost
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
    def believed_sampling(self) -> Sampling | None:
        return self.sampling and believe_sampling(self.filter, self.sampling)

    @property
    def has_limit(self) -> bool:
        return self.coil.limit is not None or self.believed_coil.limit is not None

    @property
    def largest_command(self) -> float:
        """The command at which the true coil or the believed one reaches its limit."""
        return min(self.coil.largest_command, self.believed_coil.largest_command)

    @property
    def larmor_error(self) -> Scalar:
        """The believed Larmor frequency less the true one, if that is along the measured field."""
        return self.filter.field.larmor - self.field.larmor if follows_bias(self.sensor) else 0.0

    def lift_limits(self) -> "Loop":
        coils = {"coil": self.coil, "believed_coil": self.believed_coil}
        return copy_with(self, {name: coil.lift_limit() for name, coil in coils.items()})

    def demodulate(self, spin: Quadratures, t: Scalar) -> Quadratures:
        """Quadratures as the controller gets them: in the frame of a pulsed pump, if any."""
        if not (self.filter.turning and drives_coil(self.control)):
            return spin
        k = self.sensor.harmonic
        cos, sin = fusion_barrier(
            tuple(wave(k * self.filter.carrier * t) for wave in (jnp.cos, jnp.sin))
        )
        return Quadratures(cos * spin.x + sin * k * spin.y, cos * spin.y - sin * spin.x / k)


def close_loop(
    model: Model, period: float | None, *, costs: bool = False, classical: bool = False
) -> Loop:
    """The loop of a model, read every `period` seconds, or continuously for None.

    `classical` atoms take their general form, in which shot noise and spin noise are apart.
    """
    truth = model.truth
    run = model.run
    sampled = period is not None
    sensor = running_sensor(truth.sensor)
    field = as_truth(truth.field, sensor.gyromagnetic_ratio, run.duration)
    atoms = None if classical else conditional_atoms(sensor, run.atoms == "exact")
    setup = filter_setup(model, sampled=sampled)._replace(classical=classical)
    estimator = running_filter(model.estimator, setup)
    white_noises = (field.white_noise, truth.coil.noise)
    loop = Loop(
        sensor=sensor,
        atoms=atoms or DiffusingAtoms(),
        field=_add_coil_noise(field, truth.coil),
        filter=estimator,
        control=model.controller,
        sampling=None if period is None else sampling_of(model, period),
        detector=_detector_block(truth, sampled=sampled),
        coil=truth.coil.as_driver() if model.coils else Driver(),
        believed_coil=believed_driver(model, estimator),
        repumped=truth.sensor.repump_period is not None,
        has_white_noise=any(unless(noise, 0) is not None for noise in white_noises),
        code=model.code,
        costs=costs,
    )
    return convert_to_arrays(loop, np.float32 if run.precision == "single" else float)


def filter_setup(model: Model, *, sampled: bool) -> Setup:
    belief = model.belief
    turning = model.is_turning
    sensor = running_sensor(belief.sensor)
    # A turning spin's amplitude, which is proportional to N, must be learned, or its error would
    # pass for phase. Under feedback the filter knows the mean N alone.
    amplitude_spread = sensor.n_atoms_std / sensor.n_atoms if turning else 0.0
    return Setup(
        sensor=sensor,
        field=_add_coil_noise(as_belief(belief.field), belief.coil),
        detector=_detector_block(belief, sampled=sampled),
        turning=turning,
        sampled=sampled,
        smooth=model.run.smooth,
        spin_spread=(amplitude_spread, 0.0),
        second_order=turning,
    )


def believed_driver(model: Model, estimator: Filter) -> Driver:
    """The coil as the filter and the controller picture it."""
    if not model.coils:
        return Driver()
    coil = model.belief.coil
    if not estimator.knows_delays:
        coil = copy_with(coil, {"bandwidth": None})
    return coil.as_driver()


def sampling_of(model: Model, period: float) -> Sampling:
    latency = model.readout.latency
    # The whole samples of latency, the two commands that share a sample, and one for rounding.
    needed = latency // period + 3
    # In powers of two, so that a new latency seldom needs a new compilation.
    return Sampling(period, latency, slots=2 ** math.ceil(math.log2(needed)))


def believe_sampling(estimator: Filter, sampling: Sampling) -> Sampling:
    return sampling if estimator.knows_delays else copy_with(sampling, {"latency": 0.0})


def _add_coil_noise(field: Field, coil: Coil) -> Field:
    if unless(coil.noise, 0) is None:
        return field
    return copy_with(field, {"white_noise": field.white_noise + coil.noise})


def _detector_block(plant: Plant, *, sampled: bool) -> StateSpace | None:
    sensor = plant.sensor
    shot_noise = running_sensor(sensor).efficiency
    squeezing = sensor.efficiency * sensor.probe_squeezing + (1 - sensor.efficiency)
    return plant.readout.as_block(shot_noise, shot_noise / squeezing, sampled=sampled)


def convert_to_arrays(tree: _Tree, dtype: np.dtype | type) -> _Tree:
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf)):
            return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)
        return leaf

    return jax.tree.map(convert, tree)
