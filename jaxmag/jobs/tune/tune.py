"""Gradient tuning of the filter, the controller or the sensor."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax
import xarray as xr

from jaxmag.compile.runner import check_backend
from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import announce, quote, warn
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.progress import progress_bar
from jaxmag.core.rules import NON_NEGATIVE, check_value, choice, count
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.predict import predict
from jaxmag.jobs.predict.causes import NotLinear
from jaxmag.jobs.results import datasets
from jaxmag.jobs.spectrum.spectrum import spectrum
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.timing.clocks import fixed_clocks
from jaxmag.loop.timing.grid import sample_period_of
from jaxmag.model.fields.hooks import is_vector_field
from jaxmag.model.model import resolve
from jaxmag.model.units import units_of

from . import descent, parameters
from .arguments import check_band, check_components, check_total_size, check_truths, check_window
from .descent import Descent
from .objective import Objective, pin_beliefs
from .search import FLAT, best_iterate, descend, reset_undetermined
from .tuned import Tuned
from .validation import check_on_fresh_noise

_MOST_CHECKED_POINTS = 500  # saved times at which the linearisation is checked
_NUDGE = 1e-6  # of a coordinate, to see what moves with it
_USUAL_STEPS = 60  # L-BFGS stops by itself, well within these


@compute_in_double
def tune(
    experiment: Experiment,
    free: Sequence[str] | None = None,
    *,
    route: str = "auto",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    window: tuple[float, float] | None = None,
    band: tuple[float, float] | None = None,
    components: str | Sequence[str] | None = None,
    spin_weight: float = 0.0,
    control_weight: float = 0.0,
    truths: Sequence[Mapping[str, Any]] | None = None,
    aggregate: str = "mean",
    loss: Callable[[Curves], Scalar] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 60,
    trajectories: int = 64,
    backend: str = "auto",
    progress: bool | None = None,
) -> Tuned:
    """Find the settings that give the least error, or the best sensitivity, by gradient descent.

    The objective is the time average of aMSE + `spin_weight`·⟨Y⟩² + `control_weight`·(u + ω̃)²,
    divided by the quantum limit of the untuned experiment if there is one. The components of a
    vector field add up. An interrupt returns the best point so far.

    Args:
        experiment: Where to start.
        free: The dotted names to move. By default they are q_K, χ_K and the numbers of the
            estimator and the controller; with a `band`, the probe's strength and the pump's rate.
        route: Where the gradient comes from: `"predict"`, `"simulate"`, or `"auto"`, which takes
            the first if it is valid at the start and at the end.
        bounds: (lower, upper) by dotted name, in the setting's unit. None is no bound.
        window: (start, end) of the time average (s). By default it is the last nine tenths.
        band: (low, high) in Hz. The objective is then the rms sensitivity between them.
        components: Those of a vector field that count. By default they are its gradients or its
            rotations if it has any, and otherwise all.
        spin_weight: The price (rad²/s²) of the spin's deviation ⟨Y⟩².
        control_weight: The price of the control's effort (u + ω̃)², a pure number.
        truths: A list of changes to the true field, sensor, cells or electronics, all of which one
            filter must serve.
        aggregate: Whether the `"mean"` or the `"worst"` of the truths' costs counts.
        loss: Your own objective: a JAX function from the `Curves` in the window to one number.
        optimizer: Any Optax optimiser that needs gradients alone, in place of L-BFGS.
        steps: The most steps to take. An `optimizer` of your own takes all of them.
        trajectories: Those in a Monte Carlo gradient, which has the same noise at every step.
        backend: As for `simulate`.
        progress: Whether to show a bar. By default it appears in a terminal or a notebook.

    Returns:
        The tuned `experiment`, with the history and a check on fresh noise. Print it for a report.

    Examples:
        A filter that expects a hundredth of the true noise finds the truth:

        >>> wrong = jm.preset("ou-collective").replace({"filter.field.q": 1e4})
        >>> tuned = jm.tune(wrong)
        >>> print(f"{tuned.experiment['filter.field.q']:.2g} rad²/s³")
        1e+06 rad²/s³
    """
    experiment = validate(experiment)
    check_value("route", route, choice("auto", "predict", "simulate"))
    steps = check_value("steps", steps, count(0, 10**6))
    if optimizer is not None and not all(hasattr(optimizer, a) for a in ("init", "update")):
        raise ValueError(f"optimizer = {quote(optimizer)} must be an Optax optimiser.")
    if loss is not None and not callable(loss):
        raise ValueError(f"loss = {quote(loss)} must be a function of the curves.")
    period = sample_period_of(resolve(experiment))
    if period is not None:  # it must not move with the rates
        experiment = experiment.replace({"readout.sample_period": period})
    moving = parameters.choose_parameters(
        experiment, free, {} if bounds is None else bounds, design=band is not None
    )
    if band is not None:
        band = check_band(experiment, band)
        is_in_time = window is not None or loss is not None or spin_weight or control_weight
        if route == "simulate" or is_in_time:
            raise ValueError(
                "With a band the objective is the sensitivity, which takes no window, weight or "
                'loss, and no route "simulate".'
            )
        _check_period_stays(experiment, moving)
    cases = check_truths(truths, [parameter.name for parameter in moving])
    window = check_window(window, experiment)
    spin_weight = check_value("spin_weight", spin_weight, NON_NEGATIVE)
    control_weight = check_value("control_weight", control_weight, NON_NEGATIVE)
    aggregate = check_value("aggregate", aggregate, choice("mean", "worst"))
    trajectories = check_value("trajectories", trajectories, count(1, 10**6))
    objective = Objective(
        experiment=experiment if truths is None else pin_beliefs(experiment),
        parameters=moving,
        truths=cases,
        window=window,
        weights=(spin_weight, control_weight),
        worst=aggregate == "worst",
        loss=loss,
        trajectories=None,
        band=band,
        components=check_components(experiment, components),
        backend=check_backend(backend),
    )
    check_total_size(objective)
    if route != "simulate":
        try:
            return _run(objective, optimizer, steps, progress, insist=route == "predict")
        except NotLinear:
            if route == "predict":
                raise
    objective.trajectories = min(trajectories, experiment.run.trajectories)
    objective.scale = None
    check_total_size(objective, steps if optimizer else min(steps, _USUAL_STEPS))
    return _run(objective, optimizer, steps, progress, insist=True)


def _check_period_stays(experiment: Experiment, moving: list[parameters.Parameter]) -> None:
    """Neighbouring spectra share one period of steps."""
    clocks = fixed_clocks(resolve(experiment))
    for parameter in moving:
        nudged = experiment.replace({parameter.name: parameter.exact_value(_NUDGE)})
        for name, period in fixed_clocks(resolve(nudged)).items():
            if period != clocks.get(name, period):
                raise ValueError(
                    f"Cannot tune {parameter.name} over a band: it times {name}, and so the "
                    "period of the loop. Compare the spectra at a few values instead."
                )


def _run(
    objective: Objective,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    progress: bool | None,
    *,
    insist: bool,
) -> Tuned:
    """Unless it must `insist`, it raises `NotLinear` if the tuned loop cannot be predicted."""
    start = np.zeros(len(objective.parameters))
    _require_linear(objective, start)
    objective.plan(start)
    if not math.isfinite(objective.evaluate(start)[0]):
        raise ValueError(
            "The objective is not finite at the start. See what "
            f"`jaxmag {'spectrum' if objective.band else 'run'}` reports for these settings."
        )
    path = Descent(*objective.limits)
    # What an interrupt leaves undone stays empty.
    sensitivity = {}
    check = None
    notes = []
    try:
        with progress_bar(steps, "steps", progress) as path.report:
            stopped = descend(objective, path, start, optimizer, steps)
            sensitivity = reset_undetermined(objective, path)
        best = best_iterate(path).point
        try:
            _require_linear(objective, best)
        except NotLinear as error:
            if not insist:
                raise
            notes += announce([f"At the tuned settings, {error}"])
        if objective.band:
            notes += _check_design(objective, best)
        else:
            check = _check(objective, objective.at(best), progress)
    except KeyboardInterrupt:
        if not path.history:
            raise
        stopped = descent.INTERRUPTED
    if stopped == descent.NON_FINITE:
        warn("The tuning met a non-finite step; the best point before it is kept.")
    undetermined = tuple(name for name, change in sensitivity.items() if change < FLAT)
    tuned = objective.at(best_iterate(path).point)
    history = _history(objective, path, notes)
    return Tuned(tuned, history, check, sensitivity, undetermined, stopped)


def _require_linear(objective: Objective, point: np.ndarray) -> None:
    if objective.route != "predict":
        return
    for truth in objective.truths:
        model = resolve(objective.at(point).replace(truth))
        points = min(model.run.points, _MOST_CHECKED_POINTS)
        smooth = model.run.smooth and bool(objective.loss)
        _, _, left_out = predict.solve(model.with_run(points=points, smooth=smooth))
        if left_out and objective.loss:  # it may ask for any curve
            raise NotLinear(left_out[0])


def _check_design(objective: Objective, point: np.ndarray) -> list[str]:
    """The warnings of the tuned spectra, and of settings that found no optimum."""
    notes = announce(
        [
            f"{p.name} went to {p.exact_value(x):.3g}, {parameters.REACH:g} times from its start, "
            "and the sensitivity was still improving. Give it bounds, or model what limits it, as "
            "sensor.scattering does for the probe."
            for p, x in zip(objective.parameters, point, strict=True)
            if p.is_fenced(x)
        ]
    )
    for truth in objective.truths:
        tuned = spectrum(objective.at(point).replace(truth), frequency=objective.band)
        assert isinstance(tuned, xr.Dataset)
        notes += tuned.attrs["warnings"].splitlines()
    return notes


def _check(objective: Objective, tuned: Experiment, progress: bool | None) -> xr.Dataset | None:
    try:
        return check_on_fresh_noise(objective, tuned, progress)
    except ValueError as error:  # the tuned settings may call for a run beyond the limits
        warn(f"The tuning could not be checked by Monte Carlo: {error}")
        return None


def _history(objective: Objective, path: Descent, notes: list[str]) -> xr.Dataset:
    costs = [objective.cost(iterate.value) for iterate in path.history]
    variables = datasets.over("iteration", {"iteration": np.arange(len(costs)), "objective": costs})
    for index, parameter in enumerate(objective.parameters):
        values = [parameter.exact_value(iterate.point[index]) for iterate in path.history]
        variables[parameter.name] = datasets.label_setting(
            objective.experiment, parameter.name, "iteration", values
        )
    attrs = {
        "route": objective.route,
        "free": ",".join(parameter.name for parameter in objective.parameters),
        "precision": objective.experiment.run.precision,
        "objective": objective.cost(best_iterate(path).value),
    }
    if is_vector_field(objective.experiment.field):
        attrs["components"] = ",".join(objective.components)
    if objective.band:
        attrs["band"] = list(objective.band)
        variables["objective"].attrs["units"] = f"{units_of(objective.components[0]).si}/Hz^0.5"
    else:
        attrs["window"] = list(objective.window)
    return xr.Dataset(variables, attrs=attrs | {"warnings": "\n".join(notes)})
