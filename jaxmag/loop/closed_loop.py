"""A model in the form that is compiled, with every number an array."""

import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.ownership import has_users_parts
from jaxmag.core.settings import copy_with, unless
from jaxmag.model.axes import Axes, Components, added, along, subtracted
from jaxmag.model.cell import Cell
from jaxmag.model.controllers.base import Controller
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.electronics.coil import Driver
from jaxmag.model.estimators.filter import Filter, Setup
from jaxmag.model.estimators.hooks import running_filter
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import as_belief, as_truth, white_noises
from jaxmag.model.model import Model, Plant, felt_static
from jaxmag.model.sensors.atoms.choice import classical_atoms, true_atoms
from jaxmag.model.sensors.base import Sensor, light_shift_of
from jaxmag.model.sensors.hooks import running_sensor
from jaxmag.model.sensors.models import Atoms, Quadratures
from jaxmag.model.sensors.vector import has_three_axes

_Tree = TypeVar("_Tree")


class Sampling(eqx.Module):
    """A sampled readout. `slots` bounds the number of controls on their way to the coil."""

    period: Scalar
    latency: Scalar
    slots: int = eqx.field(static=True)


class Loop(eqx.Module):
    """New numbers need no compilation, unless one leaves 0 and so brings in a new part.

    `atoms` has the form in which each cell runs. `static` is the true static field, and
    `white_noise` has the coils' too, where there is any. `code` stands for the users' parts.
    `costs` adds a tuning's costs to the averages. A `cell` in an argument is a place in `cells`.
    """

    cells: tuple[Cell, ...]
    atoms: tuple[Atoms, ...]
    field: Field
    static: Components
    white_noise: Components
    filter: Filter
    control: Controller
    sampling: Sampling | None
    coil: Driver
    believed_coil: Driver
    repumped: bool = eqx.field(static=True)
    code: str = eqx.field(static=True)
    costs: bool = eqx.field(static=True)

    @property
    def sensor(self) -> Sensor:
        """That of a lone cell. Of several it tells what they share."""
        return self.cells[0].sensor

    @property
    def detector(self) -> StateSpace | None:
        """Likewise. They differ only in the level of their noise."""
        return self.cells[0].detector

    @property
    def cell_numbers(self) -> range:
        return range(len(self.cells))

    @property
    def atoms_bytes(self) -> int:
        return sum(atoms.nbytes for atoms in self.atoms)

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.sensor.n_atoms)

    @property
    def axes(self) -> Axes:
        return self.filter.axes

    def carrier(self, cell: int) -> Components:
        """The static field that the atoms feel."""
        own = self.cells[cell]
        left = subtracted(own.felt(self.static), self.filter.bias(cell))
        return added(left, light_shift_of(own.sensor))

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
    def larmor_error(self) -> Components:
        """The believed static part less the true one, of each component."""
        return along(self.axes.components, subtracted(self.filter.static, self.static))

    def over_components(self, vector: Components) -> Batched:
        return self.axes.over_components(vector, like=self.sensor.n_atoms)

    def over_controls(self, vector: Components) -> Batched:
        return self.axes.over_controls(vector, like=self.sensor.n_atoms)

    def lift_limits(self) -> "Loop":
        coils = {"coil": self.coil, "believed_coil": self.believed_coil}
        return copy_with(self, {name: coil.lift_limit() for name, coil in coils.items()})

    def demodulate(self, spin: Quadratures, t: Scalar, cell: int) -> Quadratures:
        """Those of one axis, as the controller gets them: in the frame of a pulsed pump, if any."""
        if not (self.filter.turning and self.axes.coils):
            return spin
        k = self.cells[cell].sensor.harmonic
        phase = k * self.filter.carrier(cell)["z"] * t
        cos, sin = fusion_barrier((jnp.cos(phase), jnp.sin(phase)))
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
    cells = _running_cells(truth, sampled=sampled)
    field = as_truth(truth.field, model.gyromagnetic_ratio, run.duration)
    form_of = classical_atoms if classical else true_atoms
    setup = filter_setup(model, sampled=sampled)._replace(classical=classical)
    estimator = running_filter(model.estimator, setup)
    loop = Loop(
        cells=cells,
        atoms=tuple(form_of(cell.sensor, run.atoms) for cell in cells),
        field=field,
        static=felt_static(truth),
        white_noise=_without_zeros(_white_noise(model, truth)),  # its draws are a fifth of the cost
        filter=estimator,
        control=model.controller,
        sampling=None if period is None else sampling_of(model, period),
        coil=truth.coil.as_driver() if model.coils else Driver(),
        believed_coil=believed_driver(model, estimator),
        repumped=truth.sensor.repump_period is not None,
        code=model.code,
        costs=costs,
    )
    return convert_to_arrays(loop, np.float32 if run.precision == "single" else float)


def filter_setup(model: Model, *, sampled: bool) -> Setup:
    belief = model.belief
    axes = model.axes
    if not axes.components:
        raise ValueError(
            "The filter believes in no component that varies, so it has nothing to estimate. Give "
            'one a kind such as filter.field.z.kind = "ou".'
        )
    turning = model.is_turning
    cells = _running_cells(belief, sampled=sampled)
    sensors = [cell.sensor for cell in cells]
    white_noise = _white_noise(model, belief)
    # A signal that is not 0 is proportional to N, which must be learned, or its error would pass
    # for a field. With one axis under feedback the filter knows the mean N alone.
    learns_amplitude = (turning,) * len(cells)
    if has_three_axes(belief.sensor):
        learns_amplitude = tuple(unless(sensor.n_atoms_std, 0) is not None for sensor in sensors)
        white_noise = _without_zeros(white_noise)
    spin_spreads = tuple(
        (sensor.n_atoms_std / sensor.n_atoms if learns else 0.0, 0.0)
        for sensor, learns in zip(sensors, learns_amplitude, strict=True)
    )
    return Setup(
        cells=cells,
        field=as_belief(belief.field),
        axes=axes,
        static=felt_static(belief),
        white_noise=white_noise,
        tones=model.modulation.tones,
        turning=turning,
        sampled=sampled,
        smooth=model.run.smooth,
        spin_spreads=spin_spreads,
        second_order=turning,
        learns_amplitude=learns_amplitude,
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


def _white_noise(model: Model, plant: Plant) -> Components:
    of_coils = dict.fromkeys(model.all_coils, plant.coil.noise)
    return added(white_noises(plant.field), _without_zeros(of_coils))


def _without_zeros(vector: Components) -> Components:
    return {axis: part for axis, part in vector.items() if unless(part, 0) is not None}


def _running_cells(plant: Plant, *, sampled: bool) -> tuple[Cell, ...]:
    def running(cell: Cell) -> Cell:
        given = cell.sensor
        sensor = running_sensor(given)
        shot_noise = sensor.efficiency
        squeezing = given.efficiency * given.probe_squeezing + (1 - given.efficiency)
        detector = plant.readout.as_block(shot_noise, shot_noise / squeezing, sampled=sampled)
        return copy_with(cell, {"sensor": sensor, "detector": detector})

    return tuple(map(running, plant.cells))


def convert_to_arrays(tree: _Tree, dtype: np.dtype | type) -> _Tree:
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf)):
            return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)
        return leaf

    return jax.tree.map(convert, tree)


def compiles_faster_in_c(loop: PyTree) -> bool:
    """XLA takes twice as long or more. But users' parts need it anyway, for their trial."""
    return not has_users_parts(loop)
