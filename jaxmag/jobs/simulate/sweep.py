"""A grid of experiments as one dataset."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr

from jaxmag.compile.runner import check_backend
from jaxmag.core.context import compute_in_double, resolve_precision
from jaxmag.core.files import PathLike
from jaxmag.core.messages import announce, quote
from jaxmag.core.progress import progress_bar
from jaxmag.core.rules import check_value, choice, fill_masked
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.predict.causes import NotLinear
from jaxmag.jobs.predict.predict import label_curves, solve
from jaxmag.jobs.predict.steady_state import settled_variables
from jaxmag.jobs.results import datasets
from jaxmag.loop.timing.grid import with_sample_period
from jaxmag.model.model import resolve
from jaxmag.model.settings.identity import checkpoint_names

from . import simulate, sizes
from .consistency import Verdict, judge
from .execution.executors import run_jobs
from .job import Job
from .planning import check_size, plan_job
from .stacking import stack_points
from .statistics import BatchStats

if TYPE_CHECKING:
    from distributed import Client

MOST_POINTS = 10**5  # each is checked and planned on its own, and its result is held in memory
# A prediction would ignore these, so a sweep over one of them asks for Monte Carlo.
_OF_SAMPLING = {"run.seed", "run.trajectories", "run.precision", "run.dt"}


def sweep(
    experiment: Experiment,
    over: Mapping[str, Iterable[Any]],
    *,
    method: str = "auto",
    progress: bool | None = None,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    client: "Client | None" = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Run every combination of some settings' values, and stack the results.

    Each point gets the step that suits it, and all share the seed and the compiled code.

    Args:
        experiment: The settings that are not swept.
        over: A list of values, in the setting's unit, for each dotted name.
        method: `"simulate"`, `"predict"`, or `"auto"`, which predicts each point where that is
            valid. `"auto"` simulates if any of the next arguments asks for Monte Carlo, or if a
            setting of the sampling itself is swept. `"steady_state"` gives resonance curves.
        progress: Whether to show a bar. By default it appears in a terminal or a notebook.
        chunk_size: As for `simulate`.
        checkpoint: As for `simulate`.
        client: As for `simulate`.
        backend: As for `simulate`.

    Returns:
        A dataset like that of the method, with one more dimension for each name. Under `"auto"`,
        the variable `predicted` says which points come from `predict`.

    Examples:
        The error goes as the eighth root of 1/M while shot noise rules:

        >>> over = {"sensor.measurement_strength": [1e-10, 1e-8]}
        >>> grid = jm.sweep(jm.preset("ou"), over, method="predict")
        >>> print((grid.late_amse.values ** 0.5).round(2), "rad/s")
        [2.55 1.44] rad/s
    """
    experiment = validate(experiment)
    check_value("method", method, choice("auto", "simulate", "predict", "steady_state"))
    axes = sweep_axes(experiment, over)
    asks_for_monte_carlo = any(x is not None for x in (chunk_size, checkpoint, client))
    if method == "auto" and asks_for_monte_carlo:
        method = "simulate"
    return run_sweep(
        experiment,
        axes,
        method,
        progress,
        options=simulate.check_execution(chunk_size, checkpoint, client),
        backend=check_backend(backend),
    )


def run_sweep(
    experiment: Experiment,
    axes: dict[str, list[Any]],
    method: str,
    progress: bool | None,
    options: dict[str, Any],
    backend: str,
) -> xr.Dataset:
    if method == "auto" and axes.keys() & _OF_SAMPLING:
        method = "simulate"
    _check_values(experiment, axes, method, progress)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    budget = sizes.Budget()
    with progress_bar(len(points), "points checked", progress) as report:
        for point in points:  # nothing is kept, since a point's grid or tables may be large
            with _errors_at(point):
                each = experiment.replace(point)
                if method == "simulate":
                    check_size(resolve(each), budget)
            report(1)

    notes: list[str] = []
    if method == "steady_state":
        parts = _settle_points(experiment, points, progress, notes)
        return stack_points(experiment, axes, parts, notes, method)
    predicted = [None] * len(points)
    if method != "simulate":
        predicted = _predict_points(experiment, points, progress, notes, insist=method == "predict")
    if method == "predict":
        return stack_points(experiment, axes, cast(list[xr.Dataset], predicted), notes, method)

    def choose_run(index: int) -> Experiment:
        """A predicted point still gets real example trajectories."""
        each = experiment.replace(points[index])
        if predicted[index] is None:
            return each
        return each.replace({"run.trajectories": max(sizes.count_examples(each.run), 1)})

    indices = range(len(points))
    total = 0
    with progress_bar(len(points), "points planned", progress) as report:
        for index in indices:
            run = choose_run(index)
            total += run.run.trajectories
            if method == "auto":
                with _errors_at(points[index]):
                    check_size(resolve(run), budget)
            report(1)
    finished = iter(indices)

    def plan(index: int) -> Job:
        each = choose_run(index)
        model = resolve(each)
        with _errors_at(points[index]):
            job = plan_job(model, backend=backend)
        if options["checkpoints"]:
            job = job._replace(checkpoint_names=checkpoint_names(each))
        if predicted[index] is None:
            notes.extend(announce(_locate_notes(points[index], job.notes)))
        return job

    def finish(job: Job, batch: BatchStats) -> xr.Dataset:
        index = next(finished)
        verdict = judge(job.model, batch, np.asarray(job.grid.times), job.notes)
        part = _label_point(job, batch, verdict)
        curves = predicted[index]
        if curves is None or verdict.failed:
            notes.extend(announce(_locate_notes(points[index], verdict.notes)))
        return part if curves is None else _put_in_prediction(part, curves)

    parts = run_jobs(map(plan, indices), total, finish, progress=progress, **options)
    result = stack_points(experiment, axes, parts, notes, method)
    if method == "simulate":
        return result
    return _mark_predicted(result, axes, [part is not None for part in predicted])


def _label_point(job: Job, batch: BatchStats, verdict: Verdict) -> xr.Dataset:
    attrs: dict[str, object] = {
        "trajectories": batch.size,
        "failed_trajectories": verdict.failed,
        "dt": job.grid.dt,
        "precision": resolve_precision(job.model.run.precision),
    }
    return xr.Dataset(simulate.label_batch(job, batch, verdict), attrs=attrs | job.backend.attrs)


def _mark_predicted(
    result: xr.Dataset, axes: dict[str, list[Any]], is_predicted: list[bool]
) -> xr.Dataset:
    if all(is_predicted):
        result.attrs["method"] = "predict"
    elif any(is_predicted):
        result.attrs["method"] = "auto"
    else:
        result.attrs["method"] = "simulate"
    shape = tuple(map(len, axes.values()))
    flags = np.reshape(is_predicted, shape).astype(np.int8)
    return result.assign(datasets.over(tuple(axes), {"predicted": flags}))


@compute_in_double
def _predict_points(
    experiment: Experiment,
    points: list[dict[str, Any]],
    progress: bool | None,
    notes: list[str],
    *,
    insist: bool,
) -> list[xr.Dataset | None]:
    """Unless it must `insist`, a point without a whole prediction is None."""

    def predict(each: Experiment) -> tuple[xr.Dataset | None, list[str]]:
        model = resolve(each)
        # In place of a run, it has the samples that a record would bring, and so a run's times.
        try:
            curves, found, left_out = solve(model if insist else with_sample_period(model))
        except NotLinear:
            if insist:
                raise
            return None, []
        if left_out and not insist:
            return None, []
        return label_curves(each, model, curves, []), found + left_out

    parts = []
    with progress_bar(len(points), "points", progress) as report:
        for point in points:
            each = experiment.replace(point)
            with _errors_at(point):
                part, found = predict(each)
            notes.extend(announce(_locate_notes(point, found)))
            parts.append(part)
            report(1)
    return parts


@compute_in_double
def _settle_points(
    experiment: Experiment, points: list[dict[str, Any]], progress: bool | None, notes: list[str]
) -> list[xr.Dataset]:
    parts = []
    with progress_bar(len(points), "points", progress) as report:
        for point in points:
            with _errors_at(point):
                variables, found = settled_variables(resolve(experiment.replace(point)))
            notes.extend(announce(_locate_notes(point, found)))
            parts.append(xr.Dataset(variables, attrs={"precision": "double"}))
            report(1)
    return parts


def _put_in_prediction(sampled: xr.Dataset, predicted: xr.Dataset) -> xr.Dataset:
    """The variables of a Monte Carlo run, with predicted means, which have no sampling error."""
    errors = {
        name: xr.zeros_like(v) for name, v in sampled.items() if str(name).endswith("_stderr")
    }
    return sampled.assign(errors | {name: v.variable for name, v in predicted.items()})


def sweep_axes(experiment: Experiment, over: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over:
        raise ValueError("A sweep needs at least one dotted name, each with a list of values.")
    axes = {}
    for name, values in over.items():
        listed = np.iterable(values) and not isinstance(values, str | bytes | Mapping)
        axes[name] = [fill_masked(value).tolist() for value in values] if listed else []
        plain = all(isinstance(value, str | int | float) for value in axes[name])
        if not axes[name] or not plain or len(set(axes[name])) < len(axes[name]):
            raise ValueError(
                f"Cannot sweep {name} over {quote(values)}: it needs a list of one or more "
                "numbers or words, all different."
            )
    return axes


def _check_values(
    experiment: Experiment, axes: dict[str, list[Any]], method: str, progress: bool | None
) -> None:
    """The points are stacked, each as large as the largest."""
    size = math.prod(map(len, axes.values()))
    if size > MOST_POINTS:
        raise ValueError(f"A sweep of {size:,} points is over the limit of {MOST_POINTS:,}.")

    def largest(name: str) -> int:
        if name not in axes:
            return experiment[name]
        most = 0
        with progress_bar(len(axes[name]), "values checked", progress) as report:
            for value in axes[name]:
                change = {name: value}
                with _errors_at(change):
                    changed = experiment.replace(change)
                most = max(most, changed[name])
                report(1)
        return most

    examples = min(largest("run.examples"), largest("run.trajectories"))
    sizes.check_values(size, largest("run.points"), examples if method != "predict" else 0)


def _where(point: dict[str, Any]) -> str:
    return "At " + ", ".join(f"{name} = {quote(value)}" for name, value in point.items())


@contextlib.contextmanager
def _errors_at(point: dict[str, Any]) -> Iterator[None]:
    """Name the point in any refusal."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{_where(point)}: {error}") from None


def _locate_notes(point: dict[str, Any], notes: Iterable[str]) -> list[str]:
    return [f"{_where(point)}: {note}" for note in notes]
