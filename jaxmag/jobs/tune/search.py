"""The search for a minimum: rounds of descent, and trials of the parameters that seem flat."""

import math

import numpy as np
import optax

from . import descent
from .descent import Descent
from .objective import Objective

FLAT = 1e-3  # a parameter whose doubling changes the objective by less is undetermined
_TOLERANCE = 2e-6
_STIFFNESS = 5.0  # the inverse curvature of log aMSE in log q_K, as L-BFGS's first guess


def best_iterate(path: Descent) -> descent.Iterate:
    return path.best or next(it for it in reversed(path.history) if math.isfinite(it.value))


def descend(
    objective: Objective,
    path: Descent,
    point: np.ndarray,
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> str:
    """Descend in rounds, each on a grid that suits its start."""
    own = optimizer is not None
    while True:
        stopped = path.run(
            objective,
            point,
            optimizer
            or optax.chain(
                optax.scale(_STIFFNESS),
                optax.scale_by_lbfgs(scale_init_precond=False),
                optax.scale(-1.0),
            ),
            max(steps + 1 - max(len(path.history), 1), 0),
            tolerance=None if own else _TOLERANCE,
            pause=lambda point: objective.outgrown(point, 1.5, 2.0),
        )
        point = path.history[-1].point if stopped == descent.PAUSED else best_iterate(path).point
        if stopped == descent.CONVERGED and objective.still_suits(point):
            escape = _leave_plateau(objective, path)
            if escape is None:
                return stopped
            point = escape
        elif stopped not in (descent.CONVERGED, descent.PAUSED):
            return stopped
        objective.plan(point)


def _nudge(
    objective: Objective, path: Descent, index: int, factor: float
) -> tuple[np.ndarray, float]:
    """The best point with one parameter scaled, and the rise of the objective there."""
    point = best_iterate(path).point.copy()
    point[index] = np.clip(point[index] + math.log(factor), path.lower[index], path.upper[index])
    if point[index] == best_iterate(path).point[index]:
        return point, 0.0
    return point, objective.value_at(point) - best_iterate(path).value


def _sensitivity(objective: Objective, path: Descent, index: int) -> float:
    rises = [_nudge(objective, path, index, factor)[1] for factor in (2, 0.5)]
    return max(abs(math.expm1(rise)) if rise < 100 else math.inf for rise in rises)


def _leave_plateau(objective: Objective, path: Descent) -> np.ndarray | None:
    """A parameter that is flat here may matter decades away, as χ_K does near the bandwidth."""
    trials = [
        _nudge(objective, path, index, factor)
        for index, parameter in enumerate(objective.parameters)
        if parameter.logarithmic and _sensitivity(objective, path, index) < FLAT
        for factor in (1e-4, 1e-2, 1e2, 1e4)
    ]
    trials = [
        (point, rise)
        for point, rise in trials
        if rise < -5 * FLAT and not objective.outgrown(point, 4.0, math.inf)
    ]
    return min(trials, key=lambda trial: trial[1])[0] if trials else None


def reset_undetermined(objective: Objective, path: Descent) -> dict[str, float]:
    """Each parameter's sensitivity. One that hardly matters goes back to where it started."""
    found = {}
    for index, parameter in enumerate(objective.parameters):
        found[parameter.name] = _sensitivity(objective, path, index)
        point = best_iterate(path).point.copy()
        if found[parameter.name] < FLAT and point[index] != 0:
            point[index] = 0.0
            value = objective.value_at(point)
            if value < best_iterate(path).value + FLAT:
                path.best = descent.Iterate(point, value)
    return found
