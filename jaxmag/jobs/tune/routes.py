"""What a tuning evaluates, and the routes through the linearised loop."""

import abc
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.context import ContextPool, count_cores
from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.core.numerics.arrays import array_module
from jaxmag.jobs.predict import causes, general
from jaxmag.loop.linear.covariance.expectation import expected_curves
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.linear.frequency import sensitivity, traced
from jaxmag.loop.linear.frequency.steady import without_signal
from jaxmag.loop.timing.grid import count_steps
from jaxmag.model.model import Model

from .forward import Point

Family = Callable[[Point], Model]  # from coordinates to a model
Limits = tuple[np.ndarray, np.ndarray]  # the least and the greatest of each coordinate

_STEP = 1e-4  # of a central difference, in a coordinate
_IN_A_BAND = 48  # evenly spaced frequencies; more are added around narrow lines
# In a period's steps, times the parameters after the first. Differences cost a gradient about a
# millisecond more for each, and a tuning's dozen gradients then repay a minute of compiling.
_WORTH_DIFFERENTIATING = 2**12


class Route(abc.ABC):
    """Called with a point, it gives its values there and their derivatives, one row a parameter."""

    times: np.ndarray
    has_steps = True  # which suit only the neighbourhood of the point that they were made for

    def __init__(self, family: Family) -> None:
        self.family = family

    @abc.abstractmethod
    def __call__(self, point: np.ndarray) -> tuple[PyTree, PyTree]: ...

    def evaluate(self, point: np.ndarray) -> PyTree:
        """The values alone."""
        return self(point)[0]


class Differenced(Route):
    """The linearised loop has no noise, and on fixed steps it is smooth in the settings.

    So central differences are good to about 1e-7. For a prediction they also run faster than its
    second derivatives, which would take a minute to compile.
    """

    def __init__(self, family: Family, limits: Limits) -> None:
        super().__init__(family)
        self.limits = limits

    def __call__(self, point: np.ndarray) -> tuple[PyTree, PyTree]:
        values = self.evaluate(point)
        steps = _STEP * np.eye(len(point))
        above = np.clip(point + steps, *self.limits)
        below = np.clip(point - steps, *self.limits)
        with ContextPool(count_cores()) as pool:
            sides = list(pool.map(self.evaluate, [*above, *below]))

        def differentiate(*leaves: np.ndarray) -> np.ndarray:
            high, low = np.split(np.stack(leaves), 2)
            return ((high - low).T / np.diag(above - below)).T

        return values, jax.tree.map(differentiate, *sides)


class Linearised(Differenced):
    def __init__(self, family: Family, limits: Limits, plan: general.Plan) -> None:
        super().__init__(family, limits)
        self.plan = plan
        self.times = np.asarray(plan.grid.times)

    @np.errstate(all="ignore")
    def evaluate(self, point: np.ndarray) -> Curves:
        grid = self.plan.grid
        loop = general.close_double_loop(self.family(point), grid, costs=self.plan.loop.costs)
        expected = expected_curves(loop, grid, free=self.plan.free)
        sound = not expected.rows.seen.lost.any() and not causes.saturates(loop, expected)
        return jax.tree.map(lambda x: np.asarray(x) * (1.0 if sound else np.nan), expected.curves)


class Band(Differenced):
    """The rms sensitivity (T/√Hz) over a band in Hz, of the `counted` components."""

    def __init__(
        self,
        family: Family,
        limits: Limits,
        point: np.ndarray,
        band: tuple[float, float],
        counted: np.ndarray,
    ) -> None:
        super().__init__(family, limits)
        self.counted = counted
        low, high = band
        steady = sensitivity.find_steady_loop(family(point), np.linspace(low, high, _IN_A_BAND))
        self.cycle = steady.cycle
        lines = steady.frequencies(max(low, 1e-4 * high), high) if high > low else []
        self.hertz = np.union1d(np.linspace(low, high, _IN_A_BAND), lines)

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if count_steps(self.cycle.fine)[-1] * (len(point) - 1) < _WORTH_DIFFERENTIATING:
            return super().__call__(point)
        # The plain call has the refusals, and gives NaN for an unstable loop.
        return self.evaluate(point), np.asarray(jax.grad(self._traced_rms)(point))

    def evaluate(self, point: np.ndarray) -> np.ndarray:
        steady = sensitivity.steady_loop_on(without_signal(self.family(point)), self.cycle)
        if not steady.linear.is_stable():
            return np.asarray(np.nan)
        return np.asarray(self._rms(steady.sensitivity(steady.solve(self.hertz))))

    def _rms(self, curves: Batched) -> Scalar:
        """Over the components too."""
        power = (curves[self.counted] ** 2).mean(axis=0)
        if len(power) == 1:
            return power[0] ** 0.5
        return (array_module(power).trapezoid(power, self.hertz) / np.ptp(self.hertz)) ** 0.5

    def _traced_rms(self, point: Point) -> Scalar:
        """On the planned steps, which `Objective.still_suits` checks at the end."""
        (transfer,), _ = traced.traced_transfers(self.family, point, [self.cycle], self.hertz)
        quiet = without_signal(self.family(point))
        return self._rms(sensitivity.field_sensitivity(quiet, transfer))
