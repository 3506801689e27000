"""The forms in which the loop runs a sensor: as the true atoms, and inside a Kalman filter.

`atoms/diffusion.py` has the general ones, which any sensor gets from its equations. A kind may
bring its own, in closed form.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.model.axes import Turn

SensorType = TypeVar("SensorType")

# Two measurements at a step's Gauss points miss the spin's diffusion between them. Raising
# their precision by this factor times dt²·4ηMN·diffusion makes the Riccati flow fourth order
# (the corrector of the SABA₂ splitting).
CORRECTOR = (2 - 3**0.5) / 12


class Draw(Protocol):
    """Standard normal numbers, as many as asked for."""

    def __call__(self, size: int) -> Vector: ...

    def as_array(self, size: int) -> Float[Array, " size"]: ...


class Probe(NamedTuple):
    """One measurement at time `t`, for `exposure` seconds of a step of length `dt`.

    Its reading is ∫y dt/√exposure, so that an exposure of zero is a harmless blank. `share` is
    the time that it stands for, even in the dark.
    """

    t: Scalar
    exposure: Scalar
    share: Scalar
    dt: Scalar


class Dose(NamedTuple):
    """The light in a precession: ∫R dt of the pump, and the like of the probe's scattering.

    The pump's centre is `lag` seconds before the end, and `variance` (s²) is its spread in time.
    """

    pump: Scalar
    lag: Scalar
    variance: Scalar
    scattering: Scalar


class Interval(NamedTuple):
    """A precession of `span` seconds from `t`. `dose` is None for atoms that no light resets."""

    t: Scalar
    span: Scalar
    larmor: Scalar = 0.0
    dose: Dose | None = None


class Transition(NamedTuple):
    """A precession's new mean, and the covariance that it adds before its flow and after it."""

    mean: Vector
    before: Matrix
    after: Matrix


class Prior(NamedTuple):
    """A filter's pumped spin. Each of the `doubts` is a variance along a direction.

    They add to the `covariance`, and stand apart from it since they would fill it.
    """

    mean: Vector
    covariance: Matrix
    doubts: Sequence[tuple[Scalar, Vector]] = ()


class Quadratures(NamedTuple):
    """`y` is what the probe reads, and `x` is its response to a turn: ⟨Y⟩ and ⟨X⟩ for spin ½.

    With three axes they are the signals along each, signed so that the pumped atoms have x > 0.
    """

    x: Scalar
    y: Scalar
    z: Scalar | None = None

    def overlap(self, other: "Quadratures") -> Scalar:
        in_plane = self.x * other.x + self.y * other.y
        return in_plane if self.z is None or other.z is None else in_plane + self.z * other.z

    def phasor(self, harmonic: float) -> Vector:
        """A vector that keeps its length as the atoms turn."""
        if self.z is None:
            return self.x, algebra.times(harmonic, self.y), 0.0
        return self.x, self.y, self.z


class Squeezing(NamedTuple):
    """V_Y and ξ², where a model has them."""

    variance: Scalar | None = None
    parameter: Scalar | None = None


class Scales(NamedTuple):
    """What sets a sensor's share of the step. The functions take the time since pumping.

    `response` is that of the probed variable to a turn, and `diffusion` its own. `decay` and
    `oscillation` (1/s) are the fastest at zero field, and the signal turns at up to `harmonic`·ω.
    `floor` is a rate that the step must follow for any other reason. `resting_signal` is the
    most that the probe reads without a field.
    """

    response: Callable[[float], float]
    diffusion: Callable[[float], float]
    decay: float
    oscillation: float = 0.0
    harmonic: float = 1.0
    floor: float = 0.0
    resting_signal: float = 0.0


class Atoms(eqx.Module, Generic[SensorType]):
    """The true atoms. Their state is any pytree. An `obstacle` keeps them out of the kernel."""

    obstacle: ClassVar[str] = ""

    @property
    def nbytes(self) -> int:
        """The size of a state, if it is more than a few numbers."""
        return 0

    @abc.abstractmethod
    def pump(self, sensor: SensorType, draw: Draw) -> PyTree: ...

    @abc.abstractmethod
    def precess(
        self, sensor: SensorType, state: PyTree, turn: Turn, interval: Interval, draw: Draw
    ) -> PyTree:
        """The state after an interval in which all the fields together give this turn."""

    @abc.abstractmethod
    def measure(
        self, sensor: SensorType, state: PyTree, probe: Probe, normal: Scalar, channel: str
    ) -> tuple[PyTree, Scalar]:
        """The state after a measurement, and its reading, from a standard normal number."""

    @abc.abstractmethod
    def quadratures(self, sensor: SensorType, state: PyTree, t: Scalar) -> Quadratures: ...

    def means(self, state: PyTree) -> Vector:
        """The leaves that noise moves to first order."""
        return tuple(state)

    def squeezing_of(self, sensor: SensorType, state: PyTree, *, turning: bool) -> Squeezing:
        return Squeezing()


class SpinModel(eqx.Module, Generic[SensorType]):
    """A filter's picture of the atoms: a vector, of which the first entries carry covariance."""

    first_mean: ClassVar[int] = 0  # the place of the spin's first component

    @property
    def has_backaction(self) -> bool:
        """Whether `condition` does anything."""
        return False

    @abc.abstractmethod
    def count_states(self, sensor: SensorType) -> tuple[int, int]:
        """How many entries there are, and how many of them carry covariance."""

    @abc.abstractmethod
    def start(
        self, sensor: SensorType, spread: tuple[Scalar, Scalar], phase: Scalar | None
    ) -> Prior:
        """The spin after pumping, turned by `phase` if there is one.

        `spread` is the doubt about the spin, along and across it, relative to its length.
        """

    @abc.abstractmethod
    def precess(
        self, sensor: SensorType, spin: Vector, turn: Turn, interval: Interval
    ) -> Vector: ...

    def process_noise(
        self, sensor: SensorType, spin: Vector, turn: Turn, interval: Interval
    ) -> tuple[Matrix, Matrix]:
        """The covariance that a precession from `spin` adds, before its flow and after it."""
        return (), ()

    @abc.abstractmethod
    def read(self, sensor: SensorType, spin: Vector, t: Scalar, channel: str) -> Scalar:
        """What the probe along this axis reads."""

    @abc.abstractmethod
    def model_reading(
        self, sensor: SensorType, spin: Vector, probe: Probe, channel: str
    ) -> tuple[Scalar, Scalar]:
        """(slope, variance): a reading is slope·`read` plus noise of that variance."""

    def condition(
        self, sensor: SensorType, spin: Vector, probe: Probe, innovation: Scalar
    ) -> Vector:
        """The backaction of a reading that exceeds its mean by `innovation`."""
        return spin

    @abc.abstractmethod
    def generator(self, sensor: SensorType, spin: Vector, t: Scalar, axis: str) -> Vector:
        """The change, per radian about this axis, of the entries that carry covariance."""

    @abc.abstractmethod
    def quadratures(self, sensor: SensorType, spin: Vector, t: Scalar) -> Quadratures: ...

    def atoms_state(self, sensor: SensorType, spin: Vector) -> Vector:
        """The entries that are the sensor's own state, at the believed N."""
        return spin

    def squeezing_of(self, sensor: SensorType, spin: Vector, *, turning: bool) -> Squeezing:
        return Squeezing()
