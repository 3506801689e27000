"""What a tuning minimises, as a function of its coordinates."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..estimation.control import LQR
from ..loop import names
from ..loop.experiment import Experiment
from ..loop.grid import loop_rates
from ..loop.linear import Curves
from ..loop.pure import has_limit, quantum_limit
from ..physics.sensor import spin_length
from . import chunks
from .gradients import Predicted, Route, Sampled
from .parameters import Parameter

_SHARPNESS = 200.0  # of the smooth maximum, which exceeds the true one by at most 0.35 % for two


def pinned(experiment: Experiment) -> Experiment:
    """The experiment with its beliefs written out, so that they stay when the truth moves."""
    beliefs = [name for name in names.catalogue(experiment) if name.startswith("filter.")]
    return experiment.replace({name: experiment[name] for name in [*beliefs, "filter.field.kind"]})


def in_window(times: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    inside = (times >= window[0] * (1 - 1e-9)) & (times <= window[1] * (1 + 1e-9))
    if not inside.any():
        raise ValueError(
            f"The window from {window[0]:g} to {window[1]:g} s holds none of the saved times, "
            f"which run from {times[0]:g} to {times[-1]:g} s."
        )
    return inside


@dataclasses.dataclass
class Objective:
    """Called with coordinates, it gives a value and a gradient; `cost` undoes its rescaling.

    The default cost is minimised in its logarithm, and a user's loss relative to its first value.
    """

    experiment: Experiment
    parameters: list[Parameter]
    truths: list[Mapping[str, Any]]
    window: tuple[float, float]
    weights: tuple[float, float]
    worst: bool
    loss: Callable[[Curves], Any] | None
    trajectories: int | None  # None for the route through `predict`
    routes: list[Route] = dataclasses.field(default_factory=list)
    scale: float | None = None
    planned_step: float = math.nan
    _known: dict[bytes, tuple[float, np.ndarray]] = dataclasses.field(default_factory=dict)

    def at(self, point: np.ndarray) -> Experiment:
        pairs = zip(self.parameters, point, strict=True)
        return self.experiment.replace({p.name: p.exact_value(x) for p, x in pairs})

    def _family(self, truth: Mapping[str, Any]) -> Callable[[Any], Experiment]:
        base = self.experiment.replace(truth)

        def family(point: Any) -> Experiment:
            if isinstance(point, np.ndarray):
                return self.at(point).replace(truth)
            return base.replace({p.name: p.value(point[i]) for i, p in enumerate(self.parameters)})

        return family

    def _step(self, experiment: Experiment) -> float:
        dt = experiment.run.dt or loop_rates(experiment).dt
        weighed = any(self.weights) or self.loss is not None
        if weighed and isinstance(experiment.control, LQR) and experiment.run.dt is None:
            # The costs of spin and control depend on the fast jitter that the feedback damps.
            dt = min(
                dt, 1 / max(float(experiment.control.gain * spin_length(experiment.sensor)), 1 / dt)
            )
        return dt

    def plan(self, point: np.ndarray) -> None:
        """Fix the grids and the noise, to suit this point."""
        self._known.clear()
        families = [self._family(truth) for truth in self.truths]
        if self.trajectories is None:
            self.routes = [Predicted(family, point) for family in families]
            return
        self.routes, self.planned_step = [], self._step(self.at(point))
        for family in families:
            changes = {"run.dt": self._step(family(point)), "run.trajectories": self.trajectories}
            self.routes.append(Sampled(family, chunks.prepared(family(point).replace(changes))))

    def outgrown(self, point: np.ndarray, finer: float, coarser: float) -> bool:
        """Whether the point calls for a step this many times finer or coarser than planned."""
        if self.trajectories is None:
            return False
        return not 1 / finer < self._step(self.at(point)) / self.planned_step < coarser

    def _cost(self, route: Route, curves: Curves, point: Any) -> Any:
        limit = None
        if has_limit(route.family(np.zeros(len(self.parameters)))):
            limit = quantum_limit(route.family(point), route.times)
        inside = in_window(route.times, self.window)
        curves = dataclasses.replace(curves, time=jnp.asarray(route.times), quantum_limit=limit)
        curves = jax.tree.map(lambda curve: curve[inside], curves)
        if self.loss is not None:
            cost = jnp.asarray(self.loss(curves), float)
            if cost.shape:
                raise TypeError(f"loss must return one number, not an array of shape {cost.shape}.")
            return cost
        cost = curves.amse + self.weights[0] * curves.spin_deviation
        cost += self.weights[1] * curves.control_effort
        return jnp.mean(cost if curves.quantum_limit is None else cost / curves.quantum_limit)

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if point.tobytes() not in self._known:
            self._known[point.tobytes()] = self._computed(point)
        return self._known[point.tobytes()]

    def _computed(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        solved = [route(point) for route in self.routes]

        def value(moved: Any) -> Any:
            # To first order about the point, which is all that the gradient needs.
            def shifted(curve: Any, slopes: Any) -> Any:
                return curve + (moved - point) @ slopes

            pairs = zip(self.routes, solved, strict=True)
            costs = jnp.stack([self._cost(r, jax.tree.map(shifted, *s), moved) for r, s in pairs])
            if self.loss is not None and self.scale is None:
                self.scale = abs(float(jax.lax.stop_gradient(costs.mean()))) or 1.0
            costs = costs if self.worst else costs.mean(keepdims=True)
            costs = jnp.log(costs) if self.scale is None else costs / self.scale
            return jax.nn.logsumexp(_SHARPNESS * costs) / _SHARPNESS

        reached, gradient = jax.value_and_grad(value)(point)
        return float(reached), np.asarray(gradient)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return self.evaluate(point)
        except ValueError:  # a step has left what the settings allow together
            return math.inf, np.zeros_like(point)

    def cost(self, value: float) -> float:
        return float(np.exp(value)) if self.scale is None else value * self.scale
