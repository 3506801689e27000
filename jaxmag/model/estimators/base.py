"""What every estimator is, and how the loop runs one that is given by its equations."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.settings import copy_with, make_unset
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.parts.base import Part
from jaxmag.model.sensors.atoms.diffusion import find_response, pump_mean
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.models import Interval, Probe, Quadratures
from jaxmag.model.sensors.orientation import Orientation

from .filter import Filter, Setup


class Estimator(Part):
    """The base of every estimator. Subclass it, and write the recursion of your own.

    Its state is a tuple of scalars, and its `float` attributes are settings under `filter`.

    Attributes:
        kind: Its name in files and settings. By default it is the name of the class.
        field: In its methods, the field that the filter believes in.
        sensor: Likewise the sensor, whose `responsivity` turns a signal into a photocurrent.
        readout: Likewise the detector.
        coil: Likewise the coil.

    Examples:
        An observer of ⟨Y⟩ and ω with fixed gains:

        >>> class FixedGain(jm.Estimator):
        ...     bandwidth: float = jm.setting(1e6, "natural frequency", unit="1/s", minimum=0)
        ...
        ...     def initial_state(self):
        ...         return 0.0, 0.0
        ...
        ...     def update(self, state, photocurrent, control, t, dt):
        ...         (y, omega), x = state, self.sensor.n_atoms**0.5 / 2
        ...         y = y + x * (omega + control) * dt
        ...         miss = (photocurrent / self.sensor.responsivity - y) * self.bandwidth * dt
        ...         return y + 2**0.5 * miss, omega + self.bandwidth * miss / x
        ...
        ...     def estimate(self, state):
        ...         return state[1]
        >>> run = {"duration": 1e-3, "trajectories": 128}
        >>> result = jm.simulate(jm.preset("ou").replace({"filter": FixedGain(), "run": run}))
        >>> print(f"{result.late_amse ** 0.5:.1f} rad/s")
        1.2 rad/s
    """

    field: Field = eqx.field(default_factory=lambda: make_unset(OrnsteinUhlenbeck), kw_only=True)
    sensor: Sensor = eqx.field(default_factory=lambda: make_unset(Orientation), kw_only=True)
    readout: Detector = eqx.field(default_factory=lambda: make_unset(Detector), kw_only=True)
    coil: Coil = eqx.field(default_factory=lambda: make_unset(Coil), kw_only=True)
    # The beliefs whose kind was chosen. The others have the kind of the truth.
    own_kinds: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)

    _can_smooth: ClassVar[bool] = False
    _uses_field_model: ClassVar[bool] = False
    _takes_templates: ClassVar[bool] = False

    def initial_state(self) -> Sequence[Scalar]:
        """Give the state at t = 0.

        Returns:
            A tuple of scalars.
        """
        raise ValueError(f"{type(self).__name__} must define initial_state().")

    def update(
        self, state: Vector, photocurrent: Scalar, control: Scalar, t: Scalar, dt: Scalar
    ) -> Sequence[Scalar]:
        """Take in one reading. It runs once a sample or, under a continuous readout, twice a step.

        Args:
            state: The state before the reading.
            photocurrent: Its mean (1/√s) over the reading.
            control: The mean control (rad/s) that the atoms felt meanwhile.
            t: The time (s) at the end of the reading.
            dt: The reading's length (s).

        Returns:
            The state after it.
        """
        raise ValueError(f"{type(self).__name__} must define update().")

    def coast(self, state: Vector, control: Scalar, t: Scalar, dt: Scalar) -> Sequence[Scalar]:
        """Pass a time without a reading, such as the dead time. It is optional.

        Args:
            state: The state before.
            control: The mean control (rad/s) that the atoms felt meanwhile.
            t: The time (s) at the end.
            dt: The time (s) that passes.

        Returns:
            The state after it, by default the same.
        """
        return state

    def estimate(self, state: Vector) -> Scalar:
        """Give the estimate of the field.

        Args:
            state: A tuple of scalars.

        Returns:
            ω̃ (rad/s), as a deviation from the believed Larmor frequency.
        """
        raise ValueError(f"{type(self).__name__} must define estimate().")

    def variance(self, state: Vector) -> Scalar | None:
        """Give the variance that it claims for its estimate. It is optional.

        Args:
            state: A tuple of scalars.

        Returns:
            The variance (rad²/s²). With None, results lack `filter_variance` and `error_ratio`.
        """
        return None

    def estimate_signal(self, state: Vector) -> Scalar:
        """Give its estimate of the probe's signal, which a controller gets as `y`. It is optional.

        Args:
            state: A tuple of scalars.

        Returns:
            One scalar on the scale of the sensor's signal, by default 0.
        """
        return 0.0

    def _build_filter(self, setup: Setup) -> Filter:
        """The running filter of an estimator whose beliefs are resolved."""
        resolved = copy_with(self, {"sensor": setup.sensor})
        return Recursion(setup.sensor, setup.field, setup.detector, setup.turning, False, resolved)

    def _check_sensor(self, sensor: Sensor) -> None:
        """Refuse a sensor that it cannot read."""

    def _time_to_lock(self) -> float:
        """The time (s) after the start in which a lock detector may still say no."""
        return 0.0

    @property
    def _is_recursion(self) -> bool:
        """Whether it runs its public methods. A built-in kind has a filter of its own instead."""
        return not self._overrides("_build_filter", Estimator)

    def _count_arguments(self) -> int:
        return 3 + len(self.initial_state()) if self._is_recursion else 0

    def _call_equations(self, values: Vector, t: Scalar) -> PyTree:
        if not self._is_recursion:
            return {}
        (photocurrent, control, dt), state = values[:3], values[3:]
        return {
            "initial_state": self.initial_state(),
            "update": self.update(state, photocurrent, control, t, dt),
            "coast": self.coast(state, control, t, dt),
            "estimate": self.estimate(state),
            "variance": self.variance(state),
            "estimate_signal": self.estimate_signal(state),
        }

    def _check_equations(self) -> None:
        zeros = (jnp.zeros(()),) * self._count_arguments()
        for method, values in jax.eval_shape(lambda: self._call_equations(zeros, 0.0)).items():
            if method in ("initial_state", "update", "coast"):
                self._require_shape(method, values, (len(zeros) - 3,))
            elif values is not None or method != "variance":
                self._require_shape(method, values, ())


class _Held(NamedTuple):
    state: Vector
    control_angle: Scalar  # since the last reading


class Recursion(Filter):
    """It updates once a sample or, under a continuous readout, twice a step."""

    estimator: Estimator

    def _cast(self, value: Scalar) -> Scalar:
        return jnp.asarray(value, jnp.result_type(self.sensor.n_atoms))

    def init(self) -> _Held:
        return _Held(tuple(map(self._cast, self.estimator.initial_state())), self._cast(0.0))

    def precess(self, state: _Held, interval: Interval, control_angle: Scalar) -> _Held:
        return state._replace(control_angle=state.control_angle + control_angle)

    def observe(self, state: _Held, probe: Probe, reading: Scalar) -> _Held:
        due = probe.share > 0
        span, integral = jnp.where(due, probe.share, probe.dt), jnp.sqrt(probe.exposure) * reading
        new, _ = self.read_sample(state, probe.t, span, integral, probe.exposure > 0)
        return jax.tree.map(lambda a, b: jnp.where(due, a, b), new, state)

    def read_sample(
        self, state: _Held, t: Scalar, period: Scalar, integral: Scalar, present: Flag
    ) -> tuple[_Held, None]:
        control = state.control_angle / period
        updated = self.estimator.update(state.state, integral / period, control, t, period)
        coasted = self.estimator.coast(state.state, control, t, period)
        new = tuple(
            self._cast(jnp.where(present, a, b)) for a, b in zip(updated, coasted, strict=True)
        )
        return _Held(fusion_barrier(new), jnp.zeros_like(control)), None

    def omega(self, state: _Held) -> Scalar:
        return self._cast(self.estimator.estimate(state.state))

    def omega_variance(self, state: _Held) -> Scalar | None:
        variance = self.estimator.variance(state.state)
        return None if variance is None else self._cast(variance)

    def find_quadratures(self, state: _Held, t: Scalar) -> Quadratures:
        response = find_response(self.sensor, pump_mean(self.sensor), 0.0)[0]
        signal = self._cast(self.estimator.estimate_signal(state.state))
        return Quadratures(jnp.abs(response), jnp.where(response < 0, -signal, signal))

    @property
    def follows_spin(self) -> bool:
        return not self.turning
