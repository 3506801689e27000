"""The atomic ensemble and its probe."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import algebra
from ..base.algebra import Scalar, Vector
from ..base.elementary import safe_sqrt
from ..base.parts import Part
from ..base.settings import (
    NON_NEGATIVE,
    POSITIVE,
    copy_with,
    declare,
    is_traced,
    list_fields,
    number,
)
from .models import Atoms, SpinModel

# A matrix by its rows, or the variances alone.
Covariance: TypeAlias = Sequence[Scalar] | Sequence[Sequence[Scalar]]


class Scales(NamedTuple):
    """What sets a sensor's share of the step. The functions take the time since pumping.

    `response` is that of the probed variable to a turn, and `diffusion` its own. `decay` and
    `oscillation` (1/s) are the fastest at zero field, and the signal turns at `harmonic`·ω.
    """

    response: Callable[[float], float]
    diffusion: Callable[[float], float]
    decay: float
    oscillation: float = 0.0
    harmonic: float = 1.0


class Sensor(Part):
    """Atoms whose state obeys d(state) = drift dt + noise, under a probe. Subclass it for your own.

    The state is a tuple of collective operators divided by √N, so that its noise is of order 1
    and its mean of order √N. The photocurrent is y dt = 2η√(MN)·signal dt + √η dW. The probe's
    backaction must go into components that it does not read. A model serves as the truth and as
    the filter's belief, and its `float` attributes are settings.
    """

    n_atoms: float = declare(
        1e13, number("a number from 1 to 1e30", 1.0, 1e30), "N, mean atom number"
    )
    n_atoms_std: float = declare(1e11, NON_NEGATIVE, "spread of N from shot to shot")
    measurement_strength: float = declare(1e-8, POSITIVE, "M, measurement strength", "1/s")
    efficiency: float = declare(
        1.0, number("a number in (0, 1]", 0.0, 1.0, strict=True), "η, detection efficiency"
    )
    kappa_loc: float = declare(100.0, NON_NEGATIVE, "κ_loc, local dephasing rate", "1/s")
    gyromagnetic_ratio: float = declare(
        4.398e10, POSITIVE, "γ; the default is Rb-87's", "rad/(s·T)"
    )
    repump_period: float | None = declare(
        None, POSITIVE, "time between pumpings; unset: pumped once", "s", static=True
    )
    dead_time: float = declare(
        0.0, NON_NEGATIVE, "unprobed time at the end of each cycle", "s", static=True
    )

    @abc.abstractmethod
    def pumped(self) -> tuple[Sequence[Scalar], Covariance]:
        """The mean and the covariance of the state just after pumping."""

    @abc.abstractmethod
    def drift(self, state: Vector, omega: Scalar, t: Scalar) -> Sequence[Scalar]:
        """The rate of change of each component, when the atoms feel `omega` (rad/s)."""

    @abc.abstractmethod
    def diffusion(self, state: Vector, t: Scalar) -> Covariance:
        """The covariance per second that the atoms' own noise adds to the state."""

    @abc.abstractmethod
    def signal(self, state: Vector, t: Scalar) -> Scalar:
        """What the probe reads."""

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

    def _closed_form_atoms(self, exact: bool) -> Atoms | None:
        return None

    def _closed_form_model(self, all_moments: bool) -> SpinModel | None:
        return None

    def _closed_form_scales(self) -> Scales | None:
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

    def _list_warnings(self, duration: float) -> list[str]:
        """Where the Gaussian model does not hold."""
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
        return (
            self.pumped(),
            self.drift(state, omega, t),
            self.diffusion(state, t),
            self.signal(state, t),
        )

    def _check_equations(self) -> None:
        mean, covariance = self.pumped()
        size, zero = len(mean), jnp.zeros(())
        self._require_shape("pumped", mean, (size,))
        _, drift, diffusion, signal = self._call_equations((zero, *(zero + x for x in mean)), zero)
        self._require_shape("drift", drift, (size,))
        self._require_shape("signal", signal, ())
        for method, given in (("pumped", covariance), ("diffusion", diffusion)):
            self._require_shape(method, given, (size,), (size, size))
            if not is_traced(given) and not _is_covariance(
                np.array(algebra.as_matrix(given), float)
            ):
                raise ValueError(
                    f"{type(self).__name__}.{method}() must give a covariance: finite, symmetric, "
                    "and with no negative variance in any direction."
                )


def _is_covariance(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    slack = 1e-6 * np.abs(matrix).max()
    return np.allclose(matrix, matrix.T, 0, slack) and np.linalg.eigvalsh(matrix).min() >= -slack
