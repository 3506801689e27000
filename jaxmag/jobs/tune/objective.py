"""What a tuning minimises, as a function of its coordinates."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.predict import general
from jaxmag.jobs.predict.ideal import is_ideal
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.loop.averages import Reference, Window
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.linear.frequency.sensitivity import RESOLVED
from jaxmag.loop.linear.frequency.steady import without_signal
from jaxmag.loop.timing.grid import weigh_grid
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.loop.timing.sensor_scales import sensor_scales
from jaxmag.model.controllers.hooks import controller_rate
from jaxmag.model.limits import has_limit, limit_curve
from jaxmag.model.model import Model, Plant, resolve, true_plant
from jaxmag.model.sensors.hooks import running_sensor
from jaxmag.model.settings.paths import dotted_names

from .forward import Point
from .gradients import Ideal, Sampled
from .parameters import Parameter
from .routes import Band, Family, Limits, Linearised, Route

_FINER_AT_THE_END = 1.2  # an optimum that needs a step so much finer is planned and sought again
_SHARPNESS = 200.0  # of the smooth maximum, which exceeds the true one by at most 0.35 % for two


def pin_beliefs(experiment: Experiment) -> Experiment:
    """The experiment with its beliefs written out, so that they stay when the truth moves."""
    beliefs = {
        name: experiment[name]
        for name in dotted_names(experiment)
        if name.startswith("filter.") and name.count(".") > 1
    }
    # An unset bandwidth or limit would follow the truth.
    for name in ("filter.readout.bandwidth", "filter.coil.bandwidth", "filter.coil.limit"):
        if beliefs[name] is None:
            beliefs[name] = math.inf
    return experiment.replace(beliefs)


def in_window(times: np.ndarray, window: Window) -> np.ndarray:
    inside = (times >= window[0] * (1 - 1e-9)) & (times <= window[1] * (1 + 1e-9))
    if not inside.any():
        raise ValueError(
            f"The window from {window[0]:g} to {window[1]:g} s holds none of the saved times, "
            f"which run from {times[0]:g} to {times[-1]:g} s."
        )
    return inside


def limit_reference(truth: Plant) -> Reference | None:
    """The quantum limit as a function of time, if there is one."""
    if not has_limit(truth):
        return None
    return lambda times: np.asarray(limit_curve(truth, times))


def plan_scored(
    model: Model,
    window: Window,
    reference: Reference | None,
    *,
    refine: bool = False,
    backend: str = "auto",
) -> Job:
    """A job whose time averages are over the window, and relative to the reference."""
    job = plan_job(model, window, refine=refine, backend=backend)
    return job._replace(grid=weigh_grid(job.grid, window, reference))


@dataclasses.dataclass
class Objective:
    """Called with coordinates, it gives a value and a gradient; `cost` undoes its rescaling.

    The default cost is minimised in its logarithm, and a user's loss relative to its first value.
    """

    experiment: Experiment
    parameters: list[Parameter]
    truths: list[Mapping[str, Any]]
    window: Window
    weights: tuple[float, float]
    worst: bool
    loss: Callable[[Curves], Scalar] | None
    trajectories: int | None  # None for the route through `predict`
    band: tuple[float, float] | None = None  # in Hz, if the cost is the sensitivity
    components: tuple[str, ...] = ("z",)  # those that count
    backend: str = "auto"
    routes: list[Route] = dataclasses.field(default_factory=list)
    scale: float | None = None
    planned: np.ndarray | None = None  # the time scales that the routes were made for
    _known: dict[bytes, tuple[float, np.ndarray]] = dataclasses.field(default_factory=dict)

    @property
    def route(self) -> str:
        """The job from which its values come."""
        if self.band is not None:
            return "spectrum"
        return "predict" if self.trajectories is None else "simulate"

    @property
    def limits(self) -> Limits:
        lower = [parameter.coordinate(parameter.lower) for parameter in self.parameters]
        upper = [parameter.coordinate(parameter.upper) for parameter in self.parameters]
        return np.array(lower), np.array(upper)

    @functools.cached_property
    def _counted(self) -> np.ndarray:
        """The places of the `components` among the estimated ones."""
        return np.flatnonzero(np.isin(resolve(self.experiment).axes.components, self.components))

    def at(self, point: np.ndarray) -> Experiment:
        pairs = zip(self.parameters, point, strict=True)
        return self.experiment.replace({p.name: p.exact_value(x) for p, x in pairs})

    def reference(self, truth: Mapping[str, Any]) -> Reference | None:
        """What the cost is divided by: the limit before tuning, which no parameter can raise."""
        return limit_reference(true_plant(self.experiment.replace(truth)))

    def _family(self, truth: Mapping[str, Any]) -> Family:
        truth = {**truth, "run.examples": 0, "run.record": False}
        if self.loss is None:  # the default cost is a time average, which needs no saved times
            truth |= {"run.points": 1, "run.smooth": False}
        base = self.experiment.replace(truth)

        def family(point: Point) -> Model:
            if isinstance(point, np.ndarray):
                return resolve(self.at(point).replace(truth))
            values = {p.name: p.value(point[i]) for i, p in enumerate(self.parameters)}
            return resolve(base.replace(values))

        return family

    def _step(self, model: Model) -> float:
        if model.run.dt is not None:
            return model.run.dt
        dt = loop_rates(model).dt
        if any(self.weights) or self.loss is not None:
            # The costs of spin and control depend on the fast jitter that the feedback damps.
            sensors = (running_sensor(cell.sensor) for cell in model.truth.cells)
            scales = (sensor_scales(sensor, 0.0, {}, model.run.duration) for sensor in sensors)
            response = max(each.response(0) for each in scales)
            dt = 1 / max(float(controller_rate(model.controller, response) or 0.0), 1 / dt)
        return dt

    def plan(self, point: np.ndarray) -> None:
        """Fix the grids and the noise, to suit this point."""
        self._known.clear()
        self.routes = [self._route(truth, point) for truth in self.truths]
        has_steps = any(route.has_steps for route in self.routes)
        self.planned = self._time_scales(point) if has_steps else None

    def _time_scales(self, point: np.ndarray) -> np.ndarray:
        """The step; and the pump's rate, on which the time to settle depends."""
        model = resolve(self.at(point))
        if self.band is None:
            return np.array([self._step(model)])
        pump_rates = (cell.sensor.pump_rate or 1.0 for cell in model.truth.cells)
        return np.array([loop_rates(without_signal(model)).dt, *pump_rates])

    def _route(self, truth: Mapping[str, Any], point: np.ndarray) -> Route:
        family = self._family(truth)
        reference = self.reference(truth)
        refine = self.experiment.run.dt is None
        costs = any(self.weights)
        if self.band is not None:
            return Band(family, self.limits, point, self.band, self._counted)
        if self.trajectories is not None:
            job = plan_scored(
                self.batch(truth, point),
                self.window,
                reference,
                refine=refine,
                backend=self.backend,
            )
            return Sampled(family, job, costs=costs, backend=self.backend)
        # A setting that leaves 0 can bring in a part that the ideal loop lacks.
        nearby = np.clip(point + 1e-9, *self.limits)
        if is_ideal(family(point)) and is_ideal(family(nearby)):
            return Ideal(family, point, self.window, reference)
        model = family(point)
        if costs or self.loss is not None:
            model = model.with_run(dt=self._step(model))
        plan = general.make_plan(model, self.window, costs=costs, refine=refine)
        grid = weigh_grid(plan.grid, self.window, reference)
        return Linearised(family, self.limits, plan._replace(grid=grid))

    def batch(self, truth: Mapping[str, Any], point: np.ndarray) -> Model:
        """The run on which a Monte Carlo gradient is taken."""
        model = self._family(truth)(point)
        return model.with_run(dt=self._step(model), trajectories=self.trajectories)

    def outgrown(self, point: np.ndarray, finer: float, coarser: float) -> bool:
        """Whether the point calls for a step this many times finer or coarser than planned."""
        if self.planned is None:
            return False
        ratios = self._time_scales(point) / self.planned
        return not np.all((1 / finer < ratios) & (ratios < coarser))

    def still_suits(self, point: np.ndarray) -> bool:
        """Whether an optimum at this point is one of the loop, and not of the planned steps."""
        if self.outgrown(point, finer=_FINER_AT_THE_END, coarser=math.inf):
            return False
        if self.band is None:
            return True
        planned = [route.evaluate(point) for route in self.routes]
        checked = [self._route(truth, point).evaluate(point) for truth in self.truths]
        return np.allclose(planned, checked, rtol=RESOLVED, atol=0, equal_nan=True)

    def _cost(self, route: Route, curves: PyTree, point: Point) -> Scalar:
        if self.band is not None:  # its route gives the sensitivity itself
            return curves
        if self.loss is not None:
            return self._users_cost(self.loss, route, curves, point)
        averages = curves.averages
        costs = zip(self.weights, (averages.spin_deviation, averages.control_effort), strict=True)
        return jnp.sum(jnp.ravel(averages.amse)[self._counted]) + sum(
            weight * jnp.sum(cost) for weight, cost in costs if cost is not None
        )

    def _users_cost(
        self, loss: Callable[[Curves], Scalar], route: Route, curves: Curves, point: Point
    ) -> Scalar:
        limit = None
        start = np.zeros(len(self.parameters))
        if has_limit(route.family(start).truth):
            limit = limit_curve(route.family(point).truth, route.times)
        times = jnp.asarray(route.times)
        curves = dataclasses.replace(curves, time=times, quantum_limit=limit, averages=None)
        inside = in_window(route.times, self.window)
        cost = jnp.asarray(loss(jax.tree.map(lambda curve: curve[inside], curves)), float)
        if cost.shape:
            raise TypeError(f"loss must return one number, not an array of shape {cost.shape}.")
        return cost

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        key = point.tobytes()
        if key not in self._known:
            self._known[key] = self._compute(point, [route(point) for route in self.routes])
        return self._known[key]

    def value_at(self, point: np.ndarray) -> float:
        """The value without its gradient, which some routes give much sooner."""
        try:
            values = [route.evaluate(point) for route in self.routes]
            flat = jax.tree.map(lambda x: np.zeros((len(point), *np.shape(x))), values)
            return self._compute(point, list(zip(values, flat, strict=True)))[0]
        except ValueError:
            return math.inf

    def _compute(
        self, point: np.ndarray, solved: list[tuple[PyTree, PyTree]]
    ) -> tuple[float, np.ndarray]:
        def value(moved: Array) -> Scalar:
            # To first order about the point, which is all that the gradient needs.
            def shifted(curve: Array, slopes: Array) -> Array:
                return curve + jnp.tensordot(moved - point, slopes, axes=1)

            each = [
                self._cost(route, jax.tree.map(shifted, curves, slopes), moved)
                for route, (curves, slopes) in zip(self.routes, solved, strict=True)
            ]
            costs = jnp.stack(each)
            if self.loss is not None and self.scale is None:
                self.scale = abs(float(jax.lax.stop_gradient(costs.mean()))) or 1.0
            if not self.worst:
                costs = costs.mean(keepdims=True)
            rescaled = jnp.log(costs) if self.scale is None else costs / self.scale
            return jax.nn.logsumexp(_SHARPNESS * rescaled) / _SHARPNESS

        reached, gradient = jax.value_and_grad(value)(point)
        return float(reached), np.asarray(gradient)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return self.evaluate(point)
        except ValueError:  # a step has left what the settings allow together
            return math.inf, np.zeros_like(point)

    def cost(self, value: float) -> float:
        return float(np.exp(value)) if self.scale is None else value * self.scale
