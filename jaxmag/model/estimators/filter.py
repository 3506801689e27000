"""An estimator in the form in which the loop runs it."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.fields.base import Field
from jaxmag.model.sensors.atoms.diffusion import DiffusionModel
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import conditional_model
from jaxmag.model.sensors.models import Interval, Probe, Quadratures, SpinModel, Squeezing

from .smoother import SmootherInput


class Setup(NamedTuple):
    """How an estimator is to run, with its beliefs resolved.

    `turning` says that no bias cancels the Larmor frequency. `spin_spread` and `phase` describe
    the pumped spin; see `SpinModel.start`. `second_order` allows for the product of the errors
    in ω and in the spin. `classical` takes the atoms' general form over any closed one.
    """

    sensor: Sensor
    field: Field
    detector: StateSpace | None
    turning: bool
    sampled: bool
    smooth: bool
    spin_spread: tuple[Scalar, Scalar]
    second_order: bool
    phase: Scalar | None = None
    classical: bool = False

    def choose_model(self, all_moments: bool = False) -> SpinModel:
        if self.classical:
            return DiffusionModel()
        return conditional_model(self.sensor, all_moments) or DiffusionModel()


class Innovation(NamedTuple):
    """A sample's ∫y dt less its prediction, and the variance that was expected of that."""

    value: Scalar
    variance: Scalar


class Filter(eqx.Module):
    """Each stage calls `precess`, and then `observe` for a continuous readout or `integrate` for
    a sampled one, which ends each sample with `read_sample`. The state is any pytree."""

    gives_innovations: ClassVar[bool] = False
    detects_lock: ClassVar[bool] = False
    knows_delays: ClassVar[bool] = True  # the latency and the coil's lag

    sensor: Sensor
    field: Field
    detector: StateSpace | None
    turning: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    @property
    def carrier(self) -> Scalar:
        """What the bias leaves of the believed Larmor frequency."""
        return self.field.larmor if self.turning else 0.0

    @abc.abstractmethod
    def init(self) -> PyTree: ...

    def pump(self, state: PyTree) -> PyTree:
        return state

    def aim(self, state: PyTree, phasor: Vector, middle: Scalar) -> PyTree:
        """Take the phasor that a fit expects of the coming sample, whose middle is at this time."""
        return state

    @abc.abstractmethod
    def precess(self, state: PyTree, interval: Interval, control_angle: Scalar) -> PyTree:
        """Let an interval pass, in which ∫u dt = `control_angle`."""

    @abc.abstractmethod
    def observe(self, state: PyTree, probe: Probe, reading: Scalar) -> PyTree:
        """Take in one reading of a continuous readout."""

    def integrate(self, state: PyTree, probe: Probe) -> PyTree:
        """Let a measurement happen whose reading only adds to the detector's integral."""
        return state

    @abc.abstractmethod
    def read_sample(
        self, state: PyTree, t: Scalar, period: Scalar, integral: Scalar, present: Flag
    ) -> tuple[PyTree, Innovation | None]:
        """Take in ∫y dt over the sample that ends at `t`, if it is `present`."""

    def is_locked(self, state: PyTree, period: Scalar, integral: Scalar) -> Flag:
        """Its verdict on the sample that it is about to read, if it `detects_lock`."""
        return True

    @abc.abstractmethod
    def omega(self, state: PyTree) -> Scalar:
        """The estimate of the signal, which for a sum of fields may be some of its terms."""

    def total_omega(self, state: PyTree) -> Scalar:
        return self.omega(state)

    @abc.abstractmethod
    def omega_variance(self, state: PyTree) -> Scalar | None: ...

    def field_angle(self, state: PyTree, t: Scalar, span: Scalar) -> Scalar:
        """The expected ∫ω dt of the whole field over the next `span` seconds."""
        return self.omega(state) * span

    def signal_angle(self, state: PyTree, t: Scalar, span: Scalar) -> Scalar:
        return self.field_angle(state, t, span)

    @abc.abstractmethod
    def quadratures(self, state: PyTree, t: Scalar) -> Quadratures: ...

    def pumped_quadratures(self, t: Scalar) -> Quadratures:
        """Those that it starts from."""
        return self.quadratures(self.init(), t)

    @property
    def follows_spin(self) -> bool:
        """Whether its quadratures should stay within a quarter turn of the true ones."""
        return True

    def name_means(self, state: PyTree) -> dict[tuple[str, int], PyTree]:
        """The leaves that noise moves to first order.

        Those under "spin", "field", "detector" and "integral" estimate the truth's of that name.
        """
        return {("own", i): leaf for i, leaf in enumerate(jax.tree.leaves(state))}

    def squeezing_of(self, state: PyTree) -> Squeezing:
        return Squeezing()

    def export_smoother(self, state: PyTree) -> SmootherInput | None:
        """What the backward pass needs of this moment."""
        return None

    def restart_smoother(self, state: PyTree) -> PyTree:
        return state
