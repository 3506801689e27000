"""Atoms in a field of three components, and any sensor seen as such atoms."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.model.axes import AXES, Components, as_triple
from jaxmag.model.parts.base import base_class

from .base import Ensemble, Sensor, probes_of


@base_class
class VectorSensor(Ensemble):
    """The base of atoms that feel all three components, and can be probed along any axis.

    It is a `Sensor` whose `drift` takes the field as (x, y, z), and whose `signal` has a value for
    each axis. It also has the settings `probes`, `depolarisation` and `light_shift`. Leave the
    probes' backaction out of its equations: the loop adds it, as a random turn about each probe.

    Attributes:
        backaction: The variance (rad²) that this turn gains in a second, in units of M. It is 1
            for atoms whose probe reads the very spin that the field turns.

    Examples:
        >>> class Bloch(jm.VectorSensor):
        ...     def pumped(self):
        ...         return (self.n_atoms**0.5 / 2, 0.0, 0.0), (0.0, 0.25, 0.25)
        ...
        ...     def drift(self, state, omega, t):
        ...         turn = jnp.cross(jnp.array(omega), jnp.array(state))
        ...         return tuple(turn - self.kappa_loc * jnp.array(state))
        ...
        ...     def diffusion(self, state, t):
        ...         return (self.kappa_loc / 2,) * 3
        ...
        ...     def signal(self, state, t):
        ...         return state
        >>> import jax.numpy as jnp
        >>> own = jm.preset("ou").replace({"sensor": Bloch(), "sensor.probes": "yz"})
        >>> own["sensor.kind"], own["sensor.probes"]
        ('Bloch', 'yz')
    """

    backaction: ClassVar[float] = 1.0

    @abc.abstractmethod
    def drift(self, state: Vector, omega: Vector, t: Scalar) -> Sequence[Scalar]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Give the state's motion without noise.

        Args:
            state: A tuple of scalars.
            omega: The x, y and z of all that the atoms feel (rad/s), the modulation included.
            t: The time (s).

        Returns:
            The rate of change of each component (1/s).
        """

    @abc.abstractmethod
    def signal(self, state: Vector, t: Scalar) -> Sequence[Scalar]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Give what a probe would read along each axis. The setting `probes` picks among them.

        Args:
            state: A tuple of scalars.
            t: The time (s).

        Returns:
            Three scalars on the scale of the state, for x, y and z.
        """


def has_three_axes(sensor: Sensor) -> bool:
    return isinstance(sensor, VectorSensor)


def felt_axes(sensor: Sensor) -> tuple[str, ...]:
    return AXES if has_three_axes(sensor) else ("z",)


def as_felt(sensor: Sensor, vector: Components, like: Scalar) -> Any:
    """A field or a turn as the sensor's own methods take it: as a triple, or its z alone."""
    zero = jnp.zeros_like(like)
    triple = tuple(zero + x if isinstance(x, float) else x for x in as_triple(vector))
    return triple if has_three_axes(sensor) else triple[-1]


def signal_of(sensor: Sensor, state: Vector, t: Scalar, channel: str) -> Scalar:
    signal: Any = sensor.signal(state, t)
    return signal[AXES.index(channel)] if has_three_axes(sensor) else signal


def backaction_of(sensor: Sensor) -> Components:
    """The density (rad²/s) of the random turn about each probe. One axis never reads it."""
    if not isinstance(sensor, VectorSensor) or not sensor.backaction:
        return {}
    density = sensor.backaction * sensor.measurement_strength
    return dict.fromkeys(sorted(probes_of(sensor)), density)
