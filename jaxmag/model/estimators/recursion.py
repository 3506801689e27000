"""How the loop runs an estimator that is given by its public methods."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import AXES, Components, added, as_triple, from_triple
from jaxmag.model.sensors.atoms.diffusion import pump_mean, quadratures_of, response_of
from jaxmag.model.sensors.models import Probe, Quadratures
from jaxmag.model.sensors.vector import has_three_axes

from .base import Estimator, VectorEstimator
from .filter import Filter, Flags, Known


class _Held(NamedTuple):
    state: Vector
    control: Components  # ∫u dt since the last reading


class Recursion(Filter):
    """It updates once a sample or, under a continuous readout, twice a step."""

    estimator: Estimator

    def _cast(self, value: Scalar) -> Scalar:
        return jnp.asarray(value, jnp.result_type(self.sensor.n_atoms))

    def _given(self, values: Components) -> Any:
        """As its methods take them: a triple, or else the only one."""
        if isinstance(self.estimator, VectorEstimator):
            return tuple(map(self._cast, as_triple(values)))
        return self._cast(algebra.total(values.values()))

    def _taken(self, given: Any) -> Components:
        """Each component's value, from what a method gave."""
        if not isinstance(self.estimator, VectorEstimator):
            given = (given,) * len(AXES)
        return from_triple(self.axes.components, tuple(map(self._cast, given)))

    def init(self) -> _Held:
        state = tuple(map(self._cast, self.estimator.initial_state()))
        return _Held(state, control=dict.fromkeys(self.axes.coils, self._cast(0.0)))

    def precess(self, state: _Held, known: Sequence[Known], control: Components) -> _Held:
        return state._replace(control=added(state.control, control))

    def observe(self, state: _Held, probe: Probe, readings: Vector) -> _Held:
        due = probe.share > 0
        span = jnp.where(due, probe.share, probe.dt)  # never 0, which the update divides by
        integrals = algebra.multiple(readings, jnp.sqrt(probe.exposure))
        new, _ = self.read_sample(state, probe.t, span, integrals, (probe.exposure > 0,))
        return jax.tree.map(lambda a, b: jnp.where(due, a, b), new, state)

    def read_sample(
        self, state: _Held, t: Scalar, period: Scalar, integrals: Vector, present: Flags
    ) -> tuple[_Held, None]:
        control = self._given({axis: angle / period for axis, angle in state.control.items()})
        currents = (integral / period for integral in integrals)
        photocurrent = self._given(dict(zip(self.axes.channels, currents, strict=True)))
        updated = self.estimator.update(state.state, photocurrent, control, t, period)
        coasted = self.estimator.coast(state.state, control, t, period)
        is_whole = functools.reduce(jnp.logical_and, present)
        new = tuple(
            self._cast(jnp.where(is_whole, a, b)) for a, b in zip(updated, coasted, strict=True)
        )
        return _Held(fusion_barrier(new), jax.tree.map(jnp.zeros_like, state.control)), None

    def omega(self, state: _Held) -> Components:
        return self._taken(self.estimator.estimate(state.state))

    def omega_variance(self, state: _Held) -> Components | None:
        variance = self.estimator.variance(state.state)
        return None if variance is None else self._taken(variance)

    def quadratures(self, state: _Held, t: Scalar, cell: int) -> Quadratures:
        if has_three_axes(self.sensor):
            return quadratures_of(self.sensor, pump_mean(self.sensor), 0.0)
        response = response_of(self.sensor, pump_mean(self.sensor), 0.0)
        signal = self._cast(self.estimator.estimate_signal(state.state))
        return Quadratures(jnp.abs(response), jnp.where(response < 0, -signal, signal))

    @property
    def follows_spin(self) -> bool:
        return not (self.turning or has_three_axes(self.sensor))
