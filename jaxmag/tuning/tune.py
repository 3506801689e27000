"""Gradient tuning of the filter, the controller or the sensor."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax
import xarray as xr

from ..base.algebra import Scalar
from ..base.context import compute_in_double
from ..base.messages import quote, warn
from ..base.progress import progress_bar
from ..base.settings import NON_NEGATIVE, check_value, choice, count, fill_masked
from ..config.paths import flatten
from ..experiment import datasets
from ..experiment.experiment import Experiment, validate
from ..linear.curves import Curves
from ..linear.predict import find_obstacle
from ..loop.averages import Window
from ..loop.grid import find_last_time, find_sample_period
from ..montecarlo.planning import check_size
from ..montecarlo.sizes import Budget
from . import descent, parameters
from .descent import Descent
from .objective import Objective, pin_beliefs
from .tuned import Tuned, check_on_fresh_noise, make_fresh_runs

_FLAT = 1e-3  # a parameter whose doubling changes the objective by less is undetermined
_TOLERANCE = 2e-6
_USUAL_STEPS = 60  # L-BFGS stops by itself, well within these
MOST_TUNED_POINTS = 5 * 10**5  # saved times × truths
_MOST_SLOPES = 2 * 10**6  # saved times × truths × parameters, under a user's loss
_STIFFNESS = 5.0  # the inverse curvature of log aMSE in log q_K, as L-BFGS's first guess


@compute_in_double
def tune(
    experiment: Experiment,
    free: Sequence[str] | None = None,
    *,
    route: str = "auto",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    window: tuple[float, float] | None = None,
    spin_weight: float = 0.0,
    control_weight: float = 0.0,
    truths: Sequence[Mapping[str, Any]] | None = None,
    aggregate: str = "mean",
    loss: Callable[[Curves], Scalar] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 60,
    trajectories: int = 64,
    progress: bool | None = None,
) -> Tuned:
    """Move the `free` settings to lower the error.

    By default they are q_K, χ_K, and the numbers of the estimator and of the controller, as λ.

    The objective is the time average, over `window` (by default the last nine tenths of the
    run), of aMSE + spin_weight·⟨Y⟩² + control_weight·(u + ω̃)², divided by the quantum limit of
    the untuned experiment if there is one. `loss(curves)` replaces it. `truths` lists changes to
    the truth that one filter must serve, for their "mean" or "worst" `aggregate`.

    `route` is "predict", "simulate" (on `trajectories` trajectories) or "auto", which takes
    the first where it holds. The default optimiser is L-BFGS; any Optax `optimizer` that needs
    gradients alone runs for `steps` steps. An interrupt returns the best point so far.
    """
    experiment = validate(experiment)
    check_value("route", route, choice("auto", "predict", "simulate"))
    steps = check_value("steps", steps, count(0, 10**6))
    if optimizer is not None and not all(hasattr(optimizer, a) for a in ("init", "update")):
        raise ValueError(f"optimizer = {quote(optimizer)} must be an Optax optimiser.")
    if loss is not None and not callable(loss):
        raise ValueError(f"loss = {quote(loss)} must be a function of the curves.")
    if (period := find_sample_period(experiment)) is not None:  # it must not move with the rates
        experiment = experiment.replace({"readout.sample_period": period})
    moving = parameters.choose_parameters(experiment, free, {} if bounds is None else bounds)
    cases = _truths(truths, [parameter.name for parameter in moving])
    objective = Objective(
        experiment if truths is None else pin_beliefs(experiment),
        moving,
        cases,
        _window(window, experiment),
        (
            check_value("spin_weight", spin_weight, NON_NEGATIVE),
            check_value("control_weight", control_weight, NON_NEGATIVE),
        ),
        check_value("aggregate", aggregate, choice("mean", "worst")) == "worst",
        loss,
        min(
            check_value("trajectories", trajectories, count(1, 10**6)), experiment.run.trajectories
        ),
    )
    ends = np.array([[p.coordinate(p.lower), p.coordinate(p.upper)] for p in moving])
    path, start = Descent(*ends.T), np.zeros(len(moving))  # pyright: ignore[reportArgumentType]
    _check_size(objective, route, steps if optimizer else min(steps, _USUAL_STEPS))
    _choose_route(objective, route, start)
    sensitivity, check = {}, None
    try:
        with progress_bar(steps, "steps", progress) as path.report:
            stopped = _descend(objective, path, start, optimizer, steps)
            sensitivity = _reset_undetermined(objective, path)
        check = _check(objective, objective.at(_best(path).point), progress)
    except KeyboardInterrupt:
        if not path.history:
            raise
        stopped = descent.INTERRUPTED
    if stopped == descent.NON_FINITE:
        warn("The tuning met a non-finite step; the best point before it is kept.")
    undetermined = tuple(name for name, change in sensitivity.items() if change < _FLAT)
    tuned = objective.at(_best(path).point)
    return Tuned(tuned, _history(objective, path), check, sensitivity, undetermined, stopped)


def _truths(truths: Sequence[Mapping[str, Any]] | None, free: list[str]) -> list[Mapping[str, Any]]:
    if truths is None:
        return [{}]
    truths = list(truths) if np.iterable(truths) else []
    if not truths or not all(isinstance(truth, Mapping) for truth in truths):
        raise ValueError(
            "truths must be a list of changes, such as [{'field.q': 1e5}, {'field.q': 1e7}]."
        )
    cases: list[Mapping[str, Any]] = [flatten(truth) for truth in truths]
    for name in (name for case in cases for name in case):
        if (
            name in free
            or name.partition(".")[0] not in ("field", "sensor", "readout", "coil")
            or name in ("readout.sample_period",)
        ):
            raise ValueError(
                f"A truth cannot set {name}: only field and sensor settings, and those of the "
                "electronics but the sample period, that are not tuned."
            )
    if any(case in cases[:i] for i, case in enumerate(cases)):
        raise ValueError("The truths must all be different.")
    return cases


def _window(window: Any, experiment: Experiment) -> Window:
    """The part of the window that lies in the run. An instant gets a width that does not show."""
    last = find_last_time(experiment)
    if window is None:
        return min(experiment.run.duration / 10, last / 2), last
    if fill_masked(window).shape != (2,):
        raise ValueError(
            f"window = {quote(window)} is not allowed: it must be (start, end) in seconds."
        )
    start, end = (check_value("window", edge, NON_NEGATIVE) for edge in window)
    if end == 0 or start > min(end, last) * (1 + 1e-9):
        raise ValueError(
            f"The window from {start:g} to {end:g} s holds none of the saved times, nor any other "
            f"part of the run, which ends at {last:g} s."
        )
    return min(start, min(end, last) * (1 - 1e-7)), min(end, last)


def _check_size(objective: Objective, route: str, steps: int) -> None:
    """The gradients and the runs that check them are one job."""
    points, free = (
        objective.experiment.run.points * len(objective.truths),
        len(objective.parameters),
    )
    most = (
        MOST_TUNED_POINTS
        if objective.loss is None
        else min(MOST_TUNED_POINTS, _MOST_SLOPES // free)
    )
    if points > most:
        raise ValueError(
            f"run.points = {objective.experiment.run.points:,} is too many for this tuning: the "
            f"limit is {most:,} over all its truths. Lower it."
        )
    budget = Budget()
    for run in make_fresh_runs(objective.experiment, objective.truths):
        check_size(run, budget, repeats=2)
    for truth in [] if _can_predict(objective, route) else objective.truths:
        check_size(objective.batch(truth, np.zeros(free)), budget, (steps + 1) * (2 + free))


def _check(objective: Objective, tuned: Experiment, progress: bool | None) -> xr.Dataset | None:
    try:
        return check_on_fresh_noise(objective, tuned, progress)
    except ValueError as error:  # the tuned settings may call for a run beyond the limits
        warn(f"The tuning could not be checked by Monte Carlo: {error}")
        return None


def _can_predict(objective: Objective, route: str) -> bool:
    cases = [objective.experiment.replace(truth) for truth in objective.truths]
    smooths = objective.loss is not None and objective.experiment.run.smooth
    return route == "predict" or (
        route == "auto" and not smooths and not any(map(find_obstacle, cases))
    )


def _choose_route(objective: Objective, route: str, start: np.ndarray) -> None:
    if _can_predict(objective, route):
        sampled, objective.trajectories = objective.trajectories, None
        objective.plan(start)
        if math.isfinite(objective.evaluate(start)[0]):
            return
        if route == "predict":
            raise ValueError(
                "The objective is not finite at the start, as when the loop is out of lock, "
                'where predict does not hold. Start elsewhere, or use route "simulate".'
            )
        objective.trajectories, objective.scale = sampled, None
    objective.plan(start)
    if not math.isfinite(objective.evaluate(start)[0]):
        raise ValueError(
            "The objective is not finite at the start. See what `jaxmag run` reports for "
            "these settings."
        )


def _best(path: Descent) -> descent.Iterate:
    return path.best or next(it for it in reversed(path.history) if math.isfinite(it.value))


def _descend(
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
        point = path.history[-1].point if stopped == descent.PAUSED else _best(path).point
        if stopped == descent.CONVERGED and not objective.outgrown(point, 1.2, math.inf):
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
    point = _best(path).point.copy()
    point[index] = np.clip(point[index] + math.log(factor), path.lower[index], path.upper[index])
    if point[index] == _best(path).point[index]:
        return point, 0.0
    return point, objective(point)[0] - _best(path).value


def _sensitivity(objective: Objective, path: Descent, index: int) -> float:
    rises = [_nudge(objective, path, index, factor)[1] for factor in (2, 0.5)]
    return max(abs(math.expm1(rise)) if rise < 100 else math.inf for rise in rises)


def _leave_plateau(objective: Objective, path: Descent) -> np.ndarray | None:
    """A parameter that is flat here may matter decades away, as χ_K does near the bandwidth."""
    trials = [
        _nudge(objective, path, index, factor)
        for index, parameter in enumerate(objective.parameters)
        if parameter.logarithmic and _sensitivity(objective, path, index) < _FLAT
        for factor in (1e-4, 1e-2, 1e2, 1e4)
    ]
    trials = [
        (point, rise)
        for point, rise in trials
        if rise < -5 * _FLAT and not objective.outgrown(point, 4.0, math.inf)
    ]
    return min(trials, key=lambda trial: trial[1])[0] if trials else None


def _reset_undetermined(objective: Objective, path: Descent) -> dict[str, float]:
    """Each parameter's sensitivity. One that hardly matters goes back to where it started."""
    found = {}
    for index, parameter in enumerate(objective.parameters):
        found[parameter.name] = _sensitivity(objective, path, index)
        point = _best(path).point.copy()
        if found[parameter.name] < _FLAT and point[index] != 0:
            point[index] = 0.0
            value = objective(point)[0]
            if value < _best(path).value + _FLAT:
                path.best = descent.Iterate(point, value)
    return found


def _history(objective: Objective, path: Descent) -> xr.Dataset:
    costs = [objective.cost(iterate.value) for iterate in path.history]
    variables = datasets.over("iteration", {"iteration": np.arange(len(costs)), "objective": costs})
    for index, parameter in enumerate(objective.parameters):
        values = [parameter.exact_value(iterate.point[index]) for iterate in path.history]
        variables[parameter.name] = datasets.label_setting(
            objective.experiment, parameter.name, "iteration", values
        )
    attrs = {
        "route": "predict" if objective.trajectories is None else "simulate",
        "free": ",".join(parameter.name for parameter in objective.parameters),
        "precision": objective.experiment.run.precision,
        "window": list(objective.window),
        "objective": objective.cost(_best(path).value),
    }
    return xr.Dataset(variables, attrs=attrs)
