"""Models of the field, as the deviation ω of the precession frequency from `larmor`."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import NON_NEGATIVE, REAL
from jaxmag.core.settings import declare
from jaxmag.core.tracing import is_traced
from jaxmag.model.parts.base import Part


class LimitParameters(NamedTuple):
    """Of a field for which the quantum limit is known: dω = −χω dt + √q dW, from a spread σ₀."""

    q: Scalar
    chi: Scalar
    initial_std: Scalar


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
    _has_equations: ClassVar[bool] = True  # without them it cannot be a belief
    _is_term_only: ClassVar[bool] = False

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

    def _for_signal(self) -> "Field":
        """A field with the same state, whose ω is the part that the error is taken against."""
        return self

    def _list_blocks(self) -> list["Field"]:
        """The independent models whose states make up this one's, in order."""
        return [self]

    def _list_background(self) -> list["Field"]:
        """The terms that move the atoms but are not signal."""
        return []

    def _check_terms(self, section: str) -> None:
        """Refuse a sum that is empty, or whose signal is not among its terms."""

    def _gradient_of_omega(self, state: Vector) -> Vector:
        if self._overrides("omega_of", Field):
            return algebra.gradient(self.omega_of, state)
        return tuple(float(i == self.omega_index) for i in range(len(state)))

    def _advance_noisily(
        self, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
    ) -> tuple[Vector, Scalar]:
        """The state after `span` seconds, and the mean of ω meanwhile.

        `kick` and `tilt` are the first two Legendre coefficients of each component's noise,
        each of variance noise·span. Together they get both ω and its integral right.
        """

        def change(point: Vector, s: float) -> Vector:
            slope = math.sqrt(3) * (2 * s - 1)
            drift = self.drift(point, t + s * span)
            return tuple(
                algebra.total((span * f, w, algebra.times(slope, a)))
                for f, w, a in zip(drift, kick, tilt, strict=True)
            )

        end, points = algebra.runge_kutta(change, state)
        first, second, third, fourth = map(self.omega_of, points)
        return end, (first + 2 * (second + third) + fourth) / 6

    def _closed_form_rate(self, duration: float) -> float | None:
        """How fast it moves (1/s), where that is known. Otherwise trials find its step."""
        return None

    def _is_fading(self, t: float, dt: float) -> bool:
        """Whether its variance is known to fall noticeably within a step at this time."""
        return False

    def _closed_form_slopes(self) -> np.ndarray | None:
        """The drift's Jacobian at the start, where knowing it spares a compilation."""
        return None

    def _limit_parameters(self) -> LimitParameters | None:
        return None

    def _load_named_data(
        self, section: str, values: dict[str, Any], changed: set[str]
    ) -> dict[str, Any]:
        """The settings after a change, with any data that they point to."""
        return values

    def _for_loop(self, gyromagnetic_ratio: Scalar, duration: float) -> "Field":
        return self

    def _for_filter(self) -> "Field":
        return self

    def _for_saving(self, duration: float) -> "Field":
        return self

    def _list_warnings(self, duration: float) -> list[str]:
        return []

    def _weigh_mismatch(self, belief: "Field", claimed: float, duration: float) -> float:
        """The most by which a belief's wrong motion can multiply or divide the filter's error.

        That is 1 if the two differ in their noise alone, and otherwise not known in general.
        """
        if jax.tree.all(jax.tree.map(np.array_equal, *map(jax.tree.leaves, (self, belief)))):
            return 1.0
        states = tuple(jnp.asarray(np.random.default_rng(0).normal(size=(len(self.noise()), 1024))))
        times = jnp.linspace(0, duration, 1024)
        motions = [
            jax.tree.leaves(
                (
                    start_field(m, float)[0],
                    jax.vmap(m.drift)(states, times),
                    jax.vmap(m.omega_of)(states),
                )
            )
            for m in (self, belief)
        ]
        return 1.0 if all(map(np.array_equal, *motions)) else math.inf

    def _count_arguments(self) -> int:
        return len(self.noise())

    def _call_equations(self, values: Vector, t: Scalar) -> PyTree:
        return self.initial(), self.noise(), self.drift(values, t), self.omega_of(values)

    def _check_equations(self) -> None:
        name, (mean, std) = type(self).__name__, self.initial()
        size, state = len(mean), start_field(self, float)[0]
        for method, values in (("initial", mean), ("initial", std), ("noise", self.noise())):
            self._require_shape(method, values, (size,))
        self._require_shape(
            "drift", jax.eval_shape(lambda: self.drift(state, jnp.zeros(()))), (size,)
        )
        if not 0 <= self.omega_index < size:
            raise ValueError(
                f"{name}.omega_index = {self.omega_index} must be from 0 to {size - 1}."
            )
        self._require_shape("omega_of", jax.eval_shape(lambda: self.omega_of(state)), ())
        if not is_traced(tuple(self.noise())) and not all(float(q) >= 0 for q in self.noise()):
            raise ValueError(f"{name}.noise() must give variances per second, each 0 or more.")


def advance_field(
    field: Field, state: Vector, t: Scalar, span: Scalar, noise: Vector | None = None
) -> tuple[Vector, Scalar]:
    """Advance a field: its new state, and the angle by which it turns the atoms meanwhile.

    `noise` has one entry for each of `noise_densities`, of variance density·span.
    """
    size = len(state)
    noise = (0.0,) * (2 * size + 1) if noise is None else noise
    state, mean = field._advance_noisily(state, t, span, noise[:size], noise[size:-1])
    return state, algebra.total((mean * span, noise[-1]))


def list_noise_densities(field: Field) -> Vector:
    """Each component's density for its kick, again for its tilt, then the white noise's."""
    return (*field.noise(), *field.noise(), field.white_noise)


def start_field(field: Field, dtype: np.dtype | type) -> tuple[Vector, Vector]:
    """`initial`, as arrays of one type."""
    mean, std = field.initial()
    return tuple(jnp.asarray(x, dtype) for x in mean), tuple(jnp.asarray(x, dtype) for x in std)
