"""Models of the field, as the deviation ω of the precession frequency from `larmor`."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE, OFF, REAL, REAL_OR_OFF
from jaxmag.core.settings import declare, unless
from jaxmag.model.axes import AXES, Components
from jaxmag.model.parts.base import Part, base_class
from jaxmag.model.parts.hooks import answers

DEFAULT_LARMOR = 2 * math.pi * 30e3  # of a scalar field; a vector's components start from 0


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
        DEFAULT_LARMOR, REAL, "ω̄; every other frequency is a deviation from it", "rad/s"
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


@base_class
class VectorField(Field):
    """The base of a field whose components share one state, such as a dipole's that moves.

    It is a `Field` whose `omega_of` gives x, y and z. Its static part is in the settings
    `larmor_x`, `larmor_y` and `larmor_z`, and `white_noise` is that of each component. For
    independent components the kind `"vector"` is enough.

    Attributes:
        components: The axes along which it varies, and which a filter therefore estimates.

    Examples:
        One current, whose field lies between y and z:

        >>> class Wire(jm.VectorField):
        ...     components = "yz"
        ...
        ...     def initial(self):
        ...         return (0.0,), (10.0,)
        ...
        ...     def drift(self, state, t):
        ...         return (-state[0],)
        ...
        ...     def noise(self):
        ...         return (100.0,)
        ...
        ...     def omega_of(self, state):
        ...         return 0.0, 0.6 * state[0], 0.8 * state[0]
        >>> jm.preset("pumped").replace({"field": Wire()})["filter.field.kind"]
        'Wire'
    """

    components: ClassVar[str] = "xyz"

    larmor_x: float = declare(OFF, REAL_OR_OFF, "the static part along x", "rad/s")
    larmor_y: float = declare(OFF, REAL_OR_OFF, "the static part along y", "rad/s")
    larmor_z: float = declare(OFF, REAL_OR_OFF, "the static part along z", "rad/s")

    @abc.abstractmethod
    def omega_of(self, state: Vector) -> Sequence[Scalar]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Give the field as a function of the state.

        Args:
            state: A tuple of scalars.

        Returns:
            Its x, y and z (rad/s), as deviations from the static part.
        """

    @answers
    def unused_settings(self) -> tuple[str, ...]:
        return ("larmor",)

    @answers
    def is_vector_field(self) -> bool:
        return True

    @answers
    def components_of(self) -> tuple[str, ...]:
        return tuple(sorted(self.components))

    @answers
    def static_field(self) -> Components:
        parts = {axis: getattr(self, f"larmor_{axis}") for axis in AXES}
        return {
            axis: part
            for axis, part in parts.items()
            if axis in self.components or unless(part, 0) is not None
        }

    @answers
    def white_noises(self) -> Components:
        return dict.fromkeys(sorted(self.components), self.white_noise)


def noise_densities(field: Field) -> Vector:
    """Each state's density for its kick, and again for its tilt."""
    return (*field.noise(), *field.noise())


def start_field(field: Field, dtype: np.dtype | type) -> tuple[Vector, Vector]:
    """`initial`, as arrays of one type."""
    mean, std = field.initial()
    return tuple(jnp.asarray(x, dtype) for x in mean), tuple(jnp.asarray(x, dtype) for x in std)
