"""A descent with Optax, driven from the host, that never loses its best point."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# Why a descent ends. Each completes a sentence of the report.
CONVERGED = "converged"
INTERRUPTED = "interrupted"
OUT_OF_STEPS = "ran out of steps"
NON_FINITE = "met a non-finite step"
PAUSED = "paused"

_LONGEST_MOVE = 2.0  # in any coordinate: a factor of e² in a positive setting
_BACKTRACKS = 6  # each to a quarter of the last
_STALLS = 2  # updates in a row that gain nothing; one may be a poor first guess


class Iterate(NamedTuple):
    point: np.ndarray
    value: float


@dataclasses.dataclass
class Descent:
    """The iterates so far. `lower` and `upper` bound each coordinate."""

    lower: np.ndarray
    upper: np.ndarray
    history: list[Iterate] = dataclasses.field(default_factory=list)
    best: Iterate | None = None
    report: Callable[[float], None] = lambda done: None

    def record(self, point: np.ndarray, value: float) -> None:
        self.history.append(Iterate(point, value))
        if np.isfinite(value) and (self.best is None or value <= self.best.value):
            self.best = self.history[-1]

    def run(
        self,
        objective: Objective,
        point: np.ndarray,
        optimizer: optax.GradientTransformation,
        steps: int,
        *,
        tolerance: float | None,
        pause: Callable[[np.ndarray], bool] = lambda point: False,
    ) -> str:
        """Descend, and say why it ended. Values from earlier runs are not compared with these.

        With a `tolerance`, each update is shortened until it lowers the objective, and the run
        ends once two in a row gain less than that. Without one, updates are taken as they come.
        """
        propose: Callable[..., tuple[Array, optax.OptState]] = jax.jit(
            optax.with_extra_args_support(optimizer).update
        )
        value, gradient = objective(point)
        self.best = None
        self.record(point, value)
        state = optimizer.init(point)
        stalls = 0
        for _ in range(steps):
            if not np.isfinite([value, *gradient]).all():
                return NON_FINITE
            blocked = self._is_blocked(point, gradient)
            gradient = np.where(blocked, 0.0, gradient)
            update, state = propose(gradient, state, point, value=value, grad=gradient)
            update = np.asarray(update)
            if not np.isfinite(update).all():
                return NON_FINITE
            if tolerance is None:
                point = np.clip(point + update, self.lower, self.upper)
                value, gradient = objective(point)
            else:
                update = np.where(blocked, 0.0, update)
                found = self._line_search(objective, point, value, update, gradient)
                if found is None:
                    return CONVERGED
                before = value
                point, value, gradient = found
                stalls = stalls + 1 if before - value < tolerance else 0
            self.record(point, value)
            self.report(1)
            if stalls == _STALLS:
                return CONVERGED
            if np.isfinite(value) and pause(point):
                return PAUSED
        return OUT_OF_STEPS if np.isfinite(value) else NON_FINITE

    def _is_blocked(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The coordinates that lie on a bound, and would go downhill through it."""
        at_lower = (point <= self.lower) & (gradient > 0)
        at_upper = (point >= self.upper) & (gradient < 0)
        return at_lower | at_upper

    def _line_search(
        self,
        objective: Objective,
        point: np.ndarray,
        value: float,
        update: np.ndarray,
        gradient: np.ndarray,
    ) -> tuple[np.ndarray, float, np.ndarray] | None:
        if update @ gradient > 0:  # where the objective is concave, a quasi-Newton step climbs
            update = -update
        if not update.any():
            return None
        update = update / max(1.0, np.abs(update).max() / _LONGEST_MOVE)
        for _ in range(_BACKTRACKS):
            trial = np.clip(point + update, self.lower, self.upper)
            reached, slope = objective(trial)
            if reached < value and np.isfinite(slope).all():
                return trial, reached, slope
            update = update / 4
        return None
