"""Models of the field, as the deviation ω of the precession frequency from `larmor`."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE, REAL
from jaxmag.core.settings import declare
from jaxmag.model.parts.base import Part


class Field(Part):
    """The base of every model of the field. Subclass it, and write the equations of your own.

    The state is a tuple of scalars, and obeys d(state) = `drift` dt + √`noise` dW. A model serves
    as the truth and as the filter's belief. Its `float` attributes are settings, beside `larmor`
    and `white_noise`, which every field has.

    Attributes:
        kind: Its name in files and settings. By default it is the name of the class.
        omega_index: The component that is ω (rad/s), unless `omega_of` is defined.

    Examples:
        >>> class Ramp(jm.Field):
        ...     slope: float = jm.setting(1e4, "rate of rise", unit="rad/s²")
        ...
        ...     def initial(self):
        ...         return (0.0,), (0.0,)
        ...
        ...     def drift(self, state, t):
        ...         return (self.slope,)
        ...
        ...     def noise(self):
        ...         return (0.0,)
        >>> ramp = jm.preset("ou").replace({"field": Ramp(), "filter.field.kind": "ou"})
        >>> result = jm.simulate(ramp.replace({"run.trajectories": 128}))
        >>> print(f"{result.omega[0, -1]:.1f} rad/s after {result.time[-1]:g} s")
        100.0 rad/s after 0.01 s
    """

    omega_index: ClassVar[int] = 0

    larmor: float = declare(
        2 * math.pi * 30e3, REAL, "ω̄; every other frequency is a deviation from it", "rad/s"
    )
    white_noise: float = declare(
        0.0, NON_NEGATIVE, "density of white noise on top of the field", "rad²/s"
    )

    @abc.abstractmethod
    def initial(self) -> tuple[Sequence[Scalar], Sequence[Scalar]]:
        """Give the state at t = 0.

        Returns:
            The mean of each component, and the standard deviation of each, in its own unit.
        """

    @abc.abstractmethod
    def drift(self, state: Vector, t: Scalar) -> Sequence[Scalar]:
        """Give the state's motion without noise.

        Args:
            state: A tuple of scalars.
            t: The time (s).

        Returns:
            The rate of change of each component, in its unit per second.
        """

    @abc.abstractmethod
    def noise(self) -> Sequence[Scalar]:
        """Give the strength of the white noise, which is independent between components.

        Returns:
            The variance that each component gains in a second. For ω that is q (rad²/s³).
        """

    def omega_of(self, state: Vector) -> Scalar:
        """Give the field as any function of the state. It is optional.

        Args:
            state: A tuple of scalars.

        Returns:
            ω (rad/s), as a deviation from `larmor`.
        """
        return state[self.omega_index]


def noise_densities(field: Field) -> Vector:
    """Each component's density for its kick, again for its tilt, then the white noise's."""
    return (*field.noise(), *field.noise(), field.white_noise)


def start_field(field: Field, dtype: np.dtype | type) -> tuple[Vector, Vector]:
    """`initial`, as arrays of one type."""
    mean, std = field.initial()
    return tuple(jnp.asarray(x, dtype) for x in mean), tuple(jnp.asarray(x, dtype) for x in std)
