"""An experiment in the form that is compiled: beliefs resolved, every number an array."""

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
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.electronics.coil import Coil, Driver
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.estimators.filter import Filter, Setup
from jaxmag.model.fields.base import Field
from jaxmag.model.parts.base import digest_code
from jaxmag.model.sensors.atoms.diffusion import DiffusingAtoms
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.models import Atoms, Quadratures
from jaxmag.model.settings.beliefs import list_parts, resolve_estimator
from jaxmag.model.settings.sections import Sections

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
        return self.filter.field.larmor - self.field.larmor if self.sensor._follows_bias else 0.0

    def lift_limits(self) -> "Loop":
        coils = {"coil": self.coil, "believed_coil": self.believed_coil}
        return copy_with(self, {name: coil.lift_limit() for name, coil in coils.items()})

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


def _add_coil_noise(field: Field, coil: Coil) -> Field:
    if unless(coil.noise, 0) is None:
        return field
    return copy_with(field, {"white_noise": field.white_noise + coil.noise})


def _build_detector(detector: Detector, sensor: Sensor, *, sampled: bool) -> StateSpace | None:
    shot = sensor._for_loop().efficiency
    gained = sensor.efficiency * sensor.probe_squeezing + (1 - sensor.efficiency)
    return detector._for_loop(shot, shot / gained, sampled=sampled)


def set_up_filter(experiment: Sections, *, sampled: bool) -> Setup:
    beliefs, turning = resolve_estimator(experiment), is_turning(experiment)
    sensor = beliefs.sensor._for_loop()
    # A turning spin's amplitude, which is proportional to N, must be learned, or its error would
    # pass for phase. Under feedback the filter knows the mean N alone.
    spread = (sensor.n_atoms_std / sensor.n_atoms if turning else 0.0, 0.0)
    return Setup(
        sensor,
        _add_coil_noise(beliefs.field._for_filter(), beliefs.coil),
        _build_detector(beliefs.readout, beliefs.sensor, sampled=sampled),
        turning,
        sampled,
        experiment.run.smooth,
        spread,
        turning,
    )


def build_filter(experiment: Sections, setup: Setup) -> tuple[Filter, Driver]:
    """The running filter, and the coil as it and the controller picture it."""
    estimator = resolve_estimator(experiment)
    running = estimator._build_filter(setup)
    coil = (
        estimator.coil if running.knows_delays else copy_with(estimator.coil, {"bandwidth": None})
    )
    return running, _build_coil(experiment, coil)


def _build_coil(experiment: Sections, coil: Coil) -> Driver:
    return coil._for_loop() if experiment.control._drives_coil else Driver()


def believe_sampling(estimator: Filter, sampling: Sampling) -> Sampling:
    return sampling if estimator.knows_delays else copy_with(sampling, {"latency": 0.0})


def make_sampling(experiment: Sections, period: float) -> Sampling:
    latency = experiment.readout.latency
    return Sampling(period, latency, 2 ** math.ceil(math.log2(latency // period + 3)))


def close_loop(
    experiment: Sections, period: float | None, *, costs: bool = False, classical: bool = False
) -> Loop:
    """The loop of an experiment, read every `period` seconds, or continuously for None.

    `classical` atoms take their general form, in which shot noise and spin noise are apart.
    """
    sensor, run = experiment.sensor._for_loop(), experiment.run
    sampled, field = (
        period is not None,
        experiment.field._for_loop(sensor.gyromagnetic_ratio, run.duration),
    )
    running, believed_coil = build_filter(
        experiment, set_up_filter(experiment, sampled=sampled)._replace(classical=classical)
    )
    loop = Loop(
        sensor,
        (None if classical else sensor._closed_form_atoms(run.atoms == "exact"))
        or DiffusingAtoms(),
        _add_coil_noise(field, experiment.coil),
        running,
        experiment.control,
        None if period is None else make_sampling(experiment, period),
        _build_detector(experiment.readout, experiment.sensor, sampled=sampled),
        _build_coil(experiment, experiment.coil),
        believed_coil,
        experiment.sensor.repump_period is not None,
        any(unless(x, 0) is not None for x in (field.white_noise, experiment.coil.noise)),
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
