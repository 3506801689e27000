"""What every controller is."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..base.algebra import Scalar, Vector
from ..base.parts import Part


class Signals(NamedTuple):
    """What a controller sees at `time` (s), for a control that will be held for `hold` seconds.

    `x`, `y` and `omega` are the estimates of ⟨X⟩, ⟨Y⟩ and ω (rad/s). For another sensor, `y` is
    what its probe reads and `x` the response of that to a turn. `photocurrent` (1/√s) is the
    latest reading, such that photocurrent·hold is its integral; it is 0 while the probe is off.
    The rest is the filter's belief about the coil: its `limit` (rad/s), its `lag` (s), which is
    1/bandwidth, and, if it lags, the field that it has `applied` (rad/s).
    """

    time: Scalar
    hold: Scalar
    x: Scalar
    y: Scalar
    omega: Scalar
    photocurrent: Scalar
    limit: Scalar = math.inf
    lag: Scalar = 0.0
    applied: Scalar = 0.0


class Controller(Part):
    """A feedback law. Subclass it for your own; its `float` attributes are settings.

    Give either `law`, or `update` and, if it keeps a state, `initial_state`. The control comes on
    top of a constant bias that cancels the Larmor frequency. The loop cuts it to the coil's
    believed limit, and divides it by the coil's believed scale.
    """

    _drives_coil: ClassVar[bool] = True  # without a coil there is no bias either

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        """The control u (rad/s) to hold for `hold` seconds, given estimates of ⟨X⟩, ⟨Y⟩ and ω."""
        raise ValueError(f"{type(self).__name__} must define law() or update().")

    def initial_state(self) -> Sequence[Scalar]:
        """The state at t = 0."""
        return ()

    def update(self, state: Vector, signals: Signals) -> tuple[Sequence[Scalar], Scalar]:
        """The state `signals.hold` seconds later, and the control u (rad/s) to hold until then."""
        return state, self.law(signals.x, signals.y, signals.omega, signals.hold)

    @property
    def _is_memoryless(self) -> bool:
        return self._overrides("law", Controller) and not self._overrides(
            "initial_state", Controller
        )

    def _start_state(self, like: Scalar) -> Vector:
        return (
            ()
            if self._is_memoryless
            else tuple(jnp.asarray(x, jnp.result_type(like)) for x in self.initial_state())
        )

    def _steer(self, state: Vector, signals: Signals) -> tuple[Vector, Scalar]:
        # A controller with a law may have a helper of its own that happens to be called `update`.
        new, control = (Controller.update if self._is_memoryless else type(self).update)(
            self, state, signals
        )
        dtype = jnp.result_type(signals.omega)
        return tuple(jnp.asarray(x, dtype) for x in new), jnp.asarray(control, dtype)

    def _closed_form_rate(self, response: float) -> float | None:
        """How fast it steers the spin (1/s), for a law that no hold makes overshoot."""
        return None

    def _count_arguments(self) -> int:
        return len(Signals._fields) - 1 + len(self._start_state(0.0))

    def _call_equations(self, values: Vector, t: Scalar) -> PyTree:
        given = len(Signals._fields) - 1
        return self._start_state(t), self._steer(values[given:], Signals(t, *values[:given]))

    def _check_equations(self) -> None:
        zeros = (jnp.zeros(()),) * self._count_arguments()
        start, (state, control) = jax.eval_shape(lambda: self._call_equations(zeros, zeros[0]))
        self._require_shape("law" if self._is_memoryless else "update", control, ())
        for method, values in (("initial_state", start), ("update", state)):
            self._require_shape(method, values, (len(start),))
