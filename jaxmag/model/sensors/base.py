"""The atomic ensemble and its probe."""

import abc
from collections.abc import Sequence
from typing import ClassVar, TypeAlias, TypeVar, cast

import equinox as eqx

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.rules import NON_NEGATIVE, OFF, POSITIVE, REAL_OR_OFF, number
from jaxmag.core.settings import copy_with, declare, declared_fields, unless
from jaxmag.model.axes import SOME_AXES, Components
from jaxmag.model.parts.base import Part, base_class, rewrites_built_in

# A matrix by its rows, or the variances alone.
Covariance: TypeAlias = Sequence[Scalar] | Sequence[Sequence[Scalar]]
_FRACTION = number("a number in (0, 1]", 0.0, 1.0, strict=True)


class Sensor(Part):
    """The base of every kind of atoms. Subclass it, and write the equations of your own.

    The state is a tuple of collective operators divided by √N, so that its noise is of order 1
    and its mean of order √N. It obeys d(state) = `drift` dt + noise, and the photocurrent is

    ```math
    y\\,dt = 2\\eta\\sqrt{MN}\\;\\mathrm{signal}\\;dt + \\sqrt{\\eta}\\,dW.
    ```

    The probe's backaction must go into components that it does not read. A model serves as the
    truth and as the filter's belief. Its `float` attributes are settings, beside those that every
    sensor has, such as `n_atoms` and `kappa_loc`.

    Attributes:
        kind: Its name in files and settings. By default it is the name of the class.
        harmonic: The multiple of ω at which the signal turns, which times a pulsed pump.

    Examples:
        >>> class Spin(jm.Sensor):
        ...     def pumped(self):
        ...         return (self.n_atoms**0.5 / 2, 0.0), (0.0, 0.25)
        ...
        ...     def drift(self, state, omega, t):
        ...         (x, y), decay = state, self.kappa_loc
        ...         return -omega * y - decay * x, omega * x - decay * y
        ...
        ...     def diffusion(self, state, t):
        ...         return (self.kappa_loc / 2,) * 2
        ...
        ...     def signal(self, state, t):
        ...         return state[1]
        >>> own = jm.preset("ou").replace({"sensor": Spin(), "run.trajectories": 128})
        >>> print(f"{jm.simulate(own).late_amse ** 0.5:.1f} rad/s")
        1.4 rad/s
    """

    harmonic: ClassVar[float] = 1.0  # the signal turns at this multiple of ω

    n_atoms: float = declare(
        1e13, number("a number from 1 to 1e30", 1.0, 1e30), "N, mean atom number"
    )
    n_atoms_std: float = declare(1e11, NON_NEGATIVE, "spread of N from shot to shot")
    measurement_strength: float = declare(1e-8, POSITIVE, "M, measurement strength", "1/s")
    efficiency: float = declare(1.0, _FRACTION, "η, detection efficiency")
    kappa_loc: float = declare(100.0, NON_NEGATIVE, "κ_loc, local dephasing rate", "1/s")
    gyromagnetic_ratio: float = declare(
        4.398e10, POSITIVE, "γ; the default is a round 7 Hz/nT, 0.06 % above Rb-87's", "rad/(s·T)"
    )
    repump_period: float | None = declare(
        None, POSITIVE, "time between pumpings; unset: pumped once", "s", static=True
    )
    dead_time: float = declare(
        0.0, NON_NEGATIVE, "unprobed time at the end of each cycle", "s", static=True
    )

    pump_rate: float = declare(0.0, NON_NEGATIVE, "R, mean rate of optical pumping", "1/s")
    pump_duty: float | None = declare(
        None, _FRACTION, "d, the pump's share of each Larmor period (Bell–Bloom); unset: steady"
    )
    pump_polarisation: float = declare(1.0, _FRACTION, "p, polarisation of the pumped state")
    scattering: float = declare(0.0, NON_NEGATIVE, "depolarisation by the probe, in units of M")
    probe_squeezing: float = declare(
        1.0, POSITIVE, "ξ², the probe's shot noise over that of coherent light"
    )

    # Not a setting. `running_sensor` turns it off where no light resets the atoms.
    _jaxmag_is_reset: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)

    @abc.abstractmethod
    def pumped(self) -> tuple[Sequence[Scalar], Covariance]:
        """Give the state just after pumping, at full polarisation.

        Returns:
            Its mean, and its covariance as a matrix or as the diagonal alone.
        """

    @abc.abstractmethod
    def drift(self, state: Vector, omega: Scalar, t: Scalar) -> Sequence[Scalar]:
        """Give the state's motion without noise.

        Args:
            state: A tuple of scalars.
            omega: What the atoms feel (rad/s): the field, the control, and ω̄ if unbiased.
            t: The time (s).

        Returns:
            The rate of change of each component (1/s).
        """

    @abc.abstractmethod
    def diffusion(self, state: Vector, t: Scalar) -> Covariance:
        """Give the atoms' own noise.

        Args:
            state: A tuple of scalars.
            t: The time (s).

        Returns:
            The covariance that it adds in a second (1/s), as a matrix or as the diagonal alone.
        """

    @abc.abstractmethod
    def signal(self, state: Vector, t: Scalar) -> Scalar:
        """Give what the probe reads.

        Args:
            state: A tuple of scalars.
            t: The time (s).

        Returns:
            One scalar, on the scale of the state.
        """

    def uncorrelated(self, state: Vector) -> Covariance:
        """Give the covariance of independent atoms. It is optional.

        Pumping during the run, scattering and incomplete polarisation need it. The fully mixed
        state must have the mean 0.

        Args:
            state: The atoms' mean.

        Returns:
            A matrix, or its diagonal alone. For spin ½ it is δ/4 − state·stateᵀ/N.
        """
        raise ValueError(
            "sensor.pump_rate, pump_polarisation, scattering and depolarisation need "
            f"{type(self).__name__} to define uncorrelated(), from which their noise follows."
        )

    @property
    def responsivity(self) -> Scalar:
        """H = 2η√(MN) (1/√s), in the photocurrent y dt = H·signal dt + √η dW."""
        return safe_sqrt(self.efficiency * information_rate(self))


@base_class
class Ensemble(Sensor):
    """Atoms that have a direction in space: the built-in kinds, and any `VectorSensor`."""

    probes: str = declare(
        "y", SOME_AXES, "the axes that are read, each by a probe of strength M", static=True
    )
    depolarisation: float = declare(
        0.0, NON_NEGATIVE, "rate at which whole atoms are reset to the mixed state", "1/s"
    )
    light_shift: float = declare(OFF, REAL_OR_OFF, "the pump's fictitious field along x", "rad/s")
    # Not a setting. `running_sensor` turns it off where the rate is 0.
    _jaxmag_depolarises: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)


def has_ensemble_setting(sensor: object, name: str) -> bool:
    """A class with equations of its own may have declared such a name for a purpose of its own."""
    if not isinstance(sensor, Ensemble):
        return False
    is_inherited = declared_fields(sensor)[name] is declared_fields(Ensemble)[name]
    return is_inherited or not rewrites_built_in(sensor)


def probes_of(sensor: Sensor) -> tuple[str, ...]:
    if not has_ensemble_setting(sensor, "probes"):
        return ("y",)
    return tuple(cast(Ensemble, sensor).probes)


def depolarisation_of(sensor: Sensor) -> Scalar:
    ensemble = cast(Ensemble, sensor)
    if has_ensemble_setting(sensor, "depolarisation") and ensemble._jaxmag_depolarises:
        return ensemble.depolarisation
    return 0.0


def light_shift_of(sensor: Sensor) -> Components:
    if not has_ensemble_setting(sensor, "light_shift"):
        return {}
    shift = unless(cast(Ensemble, sensor).light_shift, 0)
    return {} if shift is None else {"x": shift}


_Sensor = TypeVar("_Sensor", bound=Sensor)


def information_rate(sensor: Sensor) -> Scalar:
    """4ηMN (1/s): the rate at which the probe raises the signal's inverse variance."""
    return 4 * sensor.efficiency * sensor.measurement_strength * sensor.n_atoms


def reset_rate(sensor: Sensor) -> Scalar:
    """The mean rate (1/s) of pumping, scattering and depolarisation together."""
    light = sensor.pump_rate + sensor.scattering * sensor.measurement_strength
    return algebra.total((light, depolarisation_of(sensor)))


def peak_reset_rate(sensor: Sensor) -> Scalar:
    """The same at the height of a pulse."""
    if sensor.pump_duty is None:
        return reset_rate(sensor)
    return reset_rate(sensor) + (sensor.pump_rate / sensor.pump_duty - sensor.pump_rate)


def is_reset(sensor: Sensor) -> bool:
    """Whether the loop lets light reset the atoms."""
    return sensor._jaxmag_is_reset


def with_atoms(sensor: _Sensor, n_atoms: Scalar) -> _Sensor:
    return copy_with(sensor, {"n_atoms": n_atoms})
