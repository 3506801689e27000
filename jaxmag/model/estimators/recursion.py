"""How the loop runs an estimator that is given by its public methods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.sensors.atoms.diffusion import pump_mean, response_and_diffusion
from jaxmag.model.sensors.models import Interval, Probe, Quadratures

from .base import Estimator
from .filter import Filter


class _Held(NamedTuple):
    state: Vector
    control_angle: Scalar  # since the last reading


class Recursion(Filter):
    """It updates once a sample or, under a continuous readout, twice a step."""

    estimator: Estimator

    def _cast(self, value: Scalar) -> Scalar:
        return jnp.asarray(value, jnp.result_type(self.sensor.n_atoms))

    def init(self) -> _Held:
        state = tuple(map(self._cast, self.estimator.initial_state()))
        return _Held(state, control_angle=self._cast(0.0))

    def precess(self, state: _Held, interval: Interval, control_angle: Scalar) -> _Held:
        return state._replace(control_angle=state.control_angle + control_angle)

    def observe(self, state: _Held, probe: Probe, reading: Scalar) -> _Held:
        due = probe.share > 0
        span = jnp.where(due, probe.share, probe.dt)  # never 0, which the update divides by
        integral = jnp.sqrt(probe.exposure) * reading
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

    def quadratures(self, state: _Held, t: Scalar) -> Quadratures:
        response = response_and_diffusion(self.sensor, pump_mean(self.sensor), 0.0)[0]
        signal = self._cast(self.estimator.estimate_signal(state.state))
        return Quadratures(jnp.abs(response), jnp.where(response < 0, -signal, signal))

    @property
    def follows_spin(self) -> bool:
        return not self.turning
