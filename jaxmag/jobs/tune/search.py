"""The search for a minimum: rounds of descent, and trials of the parameters that seem flat."""

import math

import numpy as np
import optax

from . import descent
from .descent import Descent
from .objective import Objective

FLAT = 1e-3  # a parameter whose doubling changes the objective by less is undetermined
_TOLERANCE = 2e-6  # a step that gains less, relative to the objective, gains nothing
# The steps are planned again once the loop needs them so much finer, or allows so much coarser.
_REPLAN_FINER = 1.5
_REPLAN_COARSER = 2.0
_LEAPS = (1e-4, 1e-2, 1e2, 1e4)  # the factors by which a flat parameter is tried
_WORTH_A_LEAP = 5 * FLAT
_TRUSTED_FINER = 4.0  # a leap to a loop that needs even finer steps may owe its gain to their error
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
    while True:
        taken = max(len(path.history) - 1, 0)
        stopped = path.run(
            objective,
            point,
            optimizer or _lbfgs(),
            steps=max(steps - taken, 0),
            tolerance=_TOLERANCE if optimizer is None else None,
            pause=lambda point: objective.outgrown(point, _REPLAN_FINER, _REPLAN_COARSER),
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


def _lbfgs() -> optax.GradientTransformation:
    return optax.chain(
        optax.scale(_STIFFNESS), optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1.0)
    )


def _nudge(
    objective: Objective, path: Descent, index: int, factor: float
) -> tuple[np.ndarray, float]:
    """The best point with one parameter scaled, and the rise of the objective there."""
    best = best_iterate(path)
    point = best.point.copy()
    point[index] = np.clip(point[index] + math.log(factor), path.lower[index], path.upper[index])
    if point[index] == best.point[index]:  # it lies on that bound
        return point, 0.0
    return point, objective.value_at(point) - best.value


def _sensitivity(objective: Objective, path: Descent, index: int) -> float:
    rises = [_nudge(objective, path, index, factor)[1] for factor in (2, 0.5)]
    return max(abs(math.expm1(rise)) if rise < 100 else math.inf for rise in rises)


def _leave_plateau(objective: Objective, path: Descent) -> np.ndarray | None:
    """A parameter that is flat here may matter decades away, as χ_K does near the bandwidth."""
    trials = [
        _nudge(objective, path, index, factor)
        for index, parameter in enumerate(objective.parameters)
        if parameter.logarithmic and _sensitivity(objective, path, index) < FLAT
        for factor in _LEAPS
    ]
    trials = [
        (point, rise)
        for point, rise in trials
        if rise < -_WORTH_A_LEAP and not objective.outgrown(point, _TRUSTED_FINER, math.inf)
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
