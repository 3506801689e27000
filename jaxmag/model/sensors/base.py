"""The atomic ensemble and its probe."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.rules import NON_NEGATIVE, POSITIVE, number
from jaxmag.core.settings import copy_with, declare, list_fields
from jaxmag.core.tracing import is_traced
from jaxmag.model.parts.base import Part

from .models import Atoms, Interval, SpinModel, Transition

# A matrix by its rows, or the variances alone.
Covariance: TypeAlias = Sequence[Scalar] | Sequence[Sequence[Scalar]]
_FRACTION = number("a number in (0, 1]", 0.0, 1.0, strict=True)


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
    _pump_resets_atoms: ClassVar[bool] = True  # whole, and not their electrons alone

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

    # Not a setting. `_for_loop` turns it off where no light resets the atoms, to spare the work.
    _is_reset: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)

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
            f"sensor.pump_rate, pump_polarisation and scattering need {type(self).__name__} to "
            "define uncorrelated(), from which their noise follows."
        )

    @property
    def responsivity(self) -> Scalar:
        """H = 2η√(MN) (1/√s), in the photocurrent y dt = H·signal dt + √η dW."""
        return safe_sqrt(self.efficiency * self._information_rate)

    @property
    def _information_rate(self) -> Scalar:
        """4ηMN (1/s): the rate at which the probe raises the signal's inverse variance."""
        return 4 * self.efficiency * self.measurement_strength * self.n_atoms

    def _with_atoms(self, n_atoms: Scalar) -> Self:
        return copy_with(self, {"n_atoms": n_atoms})

    @property
    def _follows_bias(self) -> bool:
        """Whether ω̄ is along the measured field, so that the coil can cancel it."""
        return True

    @property
    def _needs_resets(self) -> bool:
        """Whether light resets the atoms. Traced settings may do so, if the kind allows it."""
        light = (self.pump_rate, self.scattering, self.pump_polarisation)
        return self._overrides("uncorrelated", Sensor) if is_traced(light) else light != (0, 0, 1)

    @property
    def _reset_rate(self) -> Scalar:
        """The mean rate (1/s) of pumping and scattering together."""
        return self.pump_rate + self.scattering * self.measurement_strength

    def _for_loop(self) -> Self:
        """Squeezed light folded into M and η, and nothing left that the loop need not compute."""
        squeezing, efficiency = self.probe_squeezing, self.efficiency
        values = {
            "measurement_strength": self.measurement_strength / squeezing,
            "efficiency": efficiency * squeezing / (efficiency * squeezing + (1 - efficiency)),
            "scattering": self.scattering * squeezing,
            "probe_squeezing": 1.0,
            "_is_reset": self._needs_resets,
        }
        return copy_with(self, values | {"repump_period": None, "dead_time": 0.0})  # the grid's

    def _polarise(self) -> tuple[Vector, Matrix]:
        """The mean and the covariance of the pumped state, at `pump_polarisation`."""
        mean, covariance = self.pumped()
        if self._is_reset:
            mean = tuple(algebra.times(self.pump_polarisation, x) for x in mean)
            covariance = self.uncorrelated(mean)
        return tuple(mean), algebra.as_matrix(covariance)

    def _closed_form_flow(self, state: Vector, angle: Scalar, span: Scalar) -> Vector | None:
        """Where `drift` takes a state in `span` seconds, in which ∫ω dt = `angle`."""
        return None

    def _closed_form_transition(
        self, state: Vector, angle: Scalar, interval: Interval
    ) -> Transition | None:
        return None

    def _closed_form_diffusion(self, state: Vector) -> Scalar | None:
        """The signal's variance per second as a step sees it, the light's share included."""
        return None

    def _closed_form_atoms(self, exact: bool) -> Atoms | None:
        return None

    def _closed_form_model(self, all_moments: bool) -> SpinModel | None:
        return None

    def _closed_form_scales(self, larmor: float) -> Scales | None:
        return None

    def _limit_dephasing(self) -> Scalar | None:
        """The κ of the quantum limit (1/s), for a kind that has one."""
        return None

    def _lock_margin(self, response: Scalar) -> Scalar:
        """How far below zero the overlap of true and estimated quadratures may fall by chance.

        Both pass through zero where signals beat, or once they have decayed into their noise.
        """
        return 100 + 1e-6 * response * response

    def _check_exact(self) -> None:
        raise ValueError(
            f'run.atoms = "exact" is for sensor.kind = "orientation" only, not {self.kind!r}.'
        )

    def _exact_cost(self) -> float:
        """The rough cost of an exact step, relative to a Gaussian one."""
        raise NotImplementedError

    def _list_warnings(self, duration: float, precession: float) -> list[str]:
        """Where the model does not hold, for atoms that are left to turn at `precession`."""
        return []

    def _describe_scales(self) -> dict[str, str]:
        return {"backaction time 1/MN": f"{1 / (self.measurement_strength * self.n_atoms):.3g} s"}

    def _list_noise_levels(self, white_noise: float) -> list[float]:
        """The strengths of the noise sources, for comparison with a belief's."""
        return [self.efficiency, white_noise]

    def _weigh_mismatch(self, belief: "Sensor", duration: float) -> float:
        """The log of the most by which a belief misjudges the signal; infinite if not known."""
        powers = {"efficiency": 1.0, "measurement_strength": 0.5, "n_atoms": 1.0}
        others = list_fields(self).keys() - {*powers, "n_atoms_std", *self._bounded_beliefs}
        if not all(np.array_equal(getattr(self, name), getattr(belief, name)) for name in others):
            return math.inf
        return sum(
            p * abs(math.log(getattr(self, n) / getattr(belief, n))) for n, p in powers.items()
        )

    _bounded_beliefs: ClassVar[tuple[str, ...]] = ()  # those whose effect a kind accounts for

    def _check_schedule(self) -> None:
        # The normal numbers end at 5.4 standard deviations.
        if not is_traced((self.n_atoms, self.n_atoms_std)) and self.n_atoms_std > self.n_atoms / 6:
            raise ValueError(
                f"sensor.n_atoms_std = {self.n_atoms_std:g} could draw N ≤ 0: with sensor.n_atoms "
                f"= {self.n_atoms:g} it must be at most a sixth of that, {self.n_atoms / 6:g}."
            )
        if self.pump_duty is not None and not is_traced(self.pump_rate) and self.pump_rate == 0:
            raise ValueError("sensor.pump_duty needs a sensor.pump_rate above 0.")
        if self.dead_time > 0 and self.repump_period is None:
            raise ValueError(f"sensor.dead_time = {self.dead_time:g} needs sensor.repump_period.")
        if self.repump_period is not None and self.dead_time >= self.repump_period:
            raise ValueError(
                f"sensor.dead_time = {self.dead_time:g} is not allowed: it must be shorter "
                f"than sensor.repump_period = {self.repump_period:g}."
            )

    def _count_arguments(self) -> int:
        return 1 + len(self.pumped()[0])

    def _call_equations(self, values: Vector, t: Scalar) -> PyTree:
        omega, state = values[0], values[1:]
        own = (
            self.pumped(),
            self.drift(state, omega, t),
            self.diffusion(state, t),
            self.signal(state, t),
        )
        return (
            own,
            self.uncorrelated(state) if self._overrides("uncorrelated", Sensor) else None,
            self.harmonic,
        )

    def _check_equations(self) -> None:
        mean, covariance = self.pumped()
        size, zero = len(mean), jnp.zeros(())
        self._require_shape("pumped", mean, (size,))
        state = tuple(zero + x for x in mean)
        _, drift, diffusion, signal = self._call_equations((zero, *state), zero)[0]
        covariances = {"pumped": covariance, "diffusion": diffusion}
        if self._needs_resets:
            covariances["uncorrelated"] = self.uncorrelated(state)
        self._require_shape("drift", drift, (size,))
        self._require_shape("signal", signal, ())
        for method, given in covariances.items():
            self._require_shape(method, given, (size,), (size, size))
            if not is_traced(given) and not _is_covariance(
                np.array(algebra.as_matrix(given), float)
            ):
                raise ValueError(
                    f"{type(self).__name__}.{method}() must give a covariance: finite, symmetric, "
                    "and with no negative variance in any direction."
                )


def describe_coherence(decay: Scalar) -> dict[str, str]:
    return {"coherence time T₂": f"{1 / decay if decay else math.inf:.3g} s"}


def _is_covariance(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    slack = 1e-6 * np.abs(matrix).max()
    return np.allclose(matrix, matrix.T, 0, slack) and np.linalg.eigvalsh(matrix).min() >= -slack
