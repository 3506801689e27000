"""An estimator in the form in which the loop runs it."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.settings import declared_fields
from jaxmag.model.axes import Axes, Components, added, larmor_frequency, scaled
from jaxmag.model.cell import Cell
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.electronics.modulation import Drive, Tones
from jaxmag.model.fields.base import Field
from jaxmag.model.sensors.atoms.diffusion import DiffusionModel
from jaxmag.model.sensors.base import Sensor, light_shift_of
from jaxmag.model.sensors.hooks import conditional_model
from jaxmag.model.sensors.models import Interval, Probe, Quadratures, SpinModel, Squeezing

from .smoother import SmootherInput

Flags: TypeAlias = tuple[Flag, ...]  # one for each channel


class Setup(NamedTuple):
    """How an estimator is to run, with its beliefs resolved.

    `static` is the static field that the atoms are believed to feel without a bias, and `turning`
    says that no bias cancels it. `white_noise` has the coils' too. `spin_spreads` and `phase`
    describe each cell's pumped spin; see `SpinModel.start`. `second_order` allows for the product
    of the errors in ω and in the spin. `learns_amplitude` says of each cell that its signal shows
    the atom number. `classical` takes the atoms' general form over any closed one.
    """

    cells: tuple[Cell, ...]
    field: Field
    axes: Axes
    static: Components
    white_noise: Components
    tones: Tones
    turning: bool
    sampled: bool
    smooth: bool
    spin_spreads: tuple[tuple[Scalar, Scalar], ...]
    second_order: bool
    learns_amplitude: tuple[bool, ...]
    phase: Scalar | None = None
    classical: bool = False

    @property
    def shared(self) -> dict[str, Any]:
        """The attributes that every `Filter` has."""
        return {name: getattr(self, name) for name in declared_fields(Filter)}

    @property
    def sensor(self) -> Sensor:
        """That of a lone cell. Of several it tells what they share."""
        return self.cells[0].sensor

    def choose_model(self, sensor: Sensor, all_moments: bool = False) -> SpinModel:
        if self.classical:
            return DiffusionModel()
        return conditional_model(sensor, all_moments) or DiffusionModel()


class Known(NamedTuple):
    """What is known to act on one cell in a precession: its light, and the known fields."""

    interval: Interval
    drive: Drive


class Innovation(NamedTuple):
    """A sample's ∫y dt less its prediction, and the variance that was expected of that."""

    value: Scalar
    variance: Scalar


class Filter(eqx.Module):
    """Each stage calls `precess`, and then `observe` for a continuous readout or `integrate` for
    a sampled one, which ends each sample with `read_sample`. The state is any pytree.

    A `cell` in an argument is a place in `cells`. Only the Kalman filter may have several.
    """

    gives_innovations: ClassVar[bool] = False
    detects_lock: ClassVar[bool] = False
    knows_delays: ClassVar[bool] = True  # the latency and the coil's lag

    cells: tuple[Cell, ...]
    field: Field
    axes: Axes = eqx.field(static=True)
    static: Components
    white_noise: Components
    tones: Tones
    turning: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    @property
    def sensor(self) -> Sensor:
        """That of a lone cell. Of several it tells what they share."""
        return self.cells[0].sensor

    @property
    def detector(self) -> StateSpace | None:
        """Likewise. They differ only in the level of their noise."""
        return self.cells[0].detector

    def bias(self, cell: int) -> Components:
        """The static field that this cell's bias cancels."""
        felt = self.cells[cell].felt(self.static)
        return {axis: part for axis, part in felt.items() if axis in self.axes.biased}

    def carrier(self, cell: int) -> Components:
        """The static field that it believes the atoms to feel."""
        felt = self.cells[cell].felt(self.static)
        left = {axis: part for axis, part in felt.items() if axis not in self.axes.biased}
        return added(left, light_shift_of(self.cells[cell].sensor))

    def larmor(self, cell: int) -> Scalar:
        """The believed Larmor frequency, by which the instrument times a pulsed pump."""
        return larmor_frequency(self.cells[cell].felt(self.static))

    @abc.abstractmethod
    def init(self) -> PyTree: ...

    def pump(self, state: PyTree) -> PyTree:
        return state

    def aim(self, state: PyTree, phasor: Vector, middle: Scalar) -> PyTree:
        """Take the phasor that a fit expects of the coming sample, whose middle is at this time."""
        return state

    @abc.abstractmethod
    def precess(self, state: PyTree, known: Sequence[Known], control: Components) -> PyTree:
        """Let an interval pass, given what is `known` of each cell, and each coil's ∫u dt."""

    @abc.abstractmethod
    def observe(self, state: PyTree, probe: Probe, readings: Vector) -> PyTree:
        """Take in a reading of each channel of a continuous readout."""

    def integrate(self, state: PyTree, probe: Probe) -> PyTree:
        """Let a measurement happen whose reading only adds to the detector's integral."""
        return state

    @abc.abstractmethod
    def read_sample(
        self, state: PyTree, t: Scalar, period: Scalar, integrals: Vector, present: Flags
    ) -> tuple[PyTree, tuple[Innovation, ...] | None]:
        """Take in each channel's ∫y dt over the sample that ends at `t`, if it is `present`."""

    def is_locked(self, state: PyTree, period: Scalar, integrals: Vector, present: Flags) -> Flag:
        """Its verdict on the sample that it is about to read, if it `detects_lock`."""
        return True

    @abc.abstractmethod
    def omega(self, state: PyTree) -> Components:
        """The estimate of the signal, which for a sum of fields may be some of its terms."""

    def total_omega(self, state: PyTree) -> Components:
        return self.omega(state)

    @abc.abstractmethod
    def omega_variance(self, state: PyTree) -> Components | None: ...

    def field_angle(self, state: PyTree, t: Scalar, span: Scalar) -> Components:
        """The expected ∫ω dt of the whole field over the next `span` seconds."""
        return scaled(self.omega(state), span)

    def signal_angle(self, state: PyTree, t: Scalar, span: Scalar) -> Components:
        return self.field_angle(state, t, span)

    @abc.abstractmethod
    def quadratures(self, state: PyTree, t: Scalar, cell: int) -> Quadratures: ...

    def atoms_state(self, state: PyTree, t: Scalar, cell: int) -> Vector | None:
        """Its estimate of the state of atoms that have three axes, if it has one."""
        return None

    def pumped_quadratures(self, t: Scalar, cell: int) -> Quadratures:
        """Those that it starts from."""
        return self.quadratures(self.init(), t, cell)

    @property
    def follows_spin(self) -> bool:
        """Whether its quadratures should stay within a quarter turn of the true ones."""
        return True

    def name_means(self, state: PyTree) -> dict[tuple[str, int], PyTree]:
        """The leaves that noise moves to first order.

        Those under "spin", "field", "detector" and "integral" estimate the truth's of that name.
        """
        return {("own", i): leaf for i, leaf in enumerate(jax.tree.leaves(state))}

    def squeezing_of(self, state: PyTree, cell: int) -> Squeezing:
        return Squeezing()

    def export_smoother(self, state: PyTree) -> SmootherInput | None:
        """What the backward pass needs of this moment."""
        return None

    def restart_smoother(self, state: PyTree) -> PyTree:
        return state
