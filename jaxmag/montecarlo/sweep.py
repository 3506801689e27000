"""A grid of experiments as one dataset."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr

from ..base.context import resolve_precision
from ..base.files import PathLike
from ..base.messages import announce, quote
from ..base.progress import progress_bar
from ..base.settings import check_value, choice, fill_masked
from ..experiment import datasets
from ..experiment.experiment import Experiment, validate
from ..linear.predict import check_covered, predict
from . import simulate, sizes
from .chunks import Job
from .consistency import judge
from .executors import run_jobs
from .planning import check_size, plan_job
from .statistics import BatchStats

if TYPE_CHECKING:
    from distributed import Client

_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")
MOST_POINTS = 10**5
_PER_POINT = ("trajectories", "failed_trajectories", "dt")


def sweep(
    experiment: Experiment,
    over: Mapping[str, Iterable[Any]],
    *,
    method: str = "simulate",
    progress: bool | None = None,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Run every combination of the values in `over`; each dotted name becomes a dimension.

    `method` is "simulate" or "predict". Each point gets its own step and all share the seed.
    The other arguments are those of `simulate`.
    """
    experiment = validate(experiment)
    check_value("method", method, choice("simulate", "predict"))
    axes = _axes(experiment, over)
    _check_values(experiment, axes, method)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    options, budget, total = (
        simulate.check_execution(chunk_size, checkpoint, client),
        sizes.Budget(),
        0,
    )
    for point in points:  # nothing is kept, since a point's grid or tables may be large
        each = _at(point, experiment.replace, point)
        total += each.run.trajectories
        _at(point, check_covered if method == "predict" else lambda e: check_size(e, budget), each)
    if method == "predict":
        parts = []
        with progress_bar(len(points), "points", progress) as report:
            for point in points:
                parts.append(_at(point, predict, experiment.replace(point)))
                report(1)
        return _join(experiment, axes, parts, [part.attrs["warnings"] for part in parts], method)
    notes, finished = [], iter(points)

    def plan(point: dict[str, Any]) -> Job:
        job = _at(point, plan_job, experiment.replace(point))
        notes.extend(announce(_place(point, job.notes)))
        return job

    def finish(job: Job, batch: BatchStats) -> xr.Dataset:
        verdict = judge(job.experiment, batch, np.asarray(job.grid.times))
        notes.extend(announce(_place(next(finished), verdict.notes)))
        attrs: dict[str, object] = dict(
            zip(_PER_POINT, (batch.size, verdict.failed, job.grid.dt), strict=True)
        )
        attrs["precision"] = resolve_precision(job.experiment.run.precision)
        return xr.Dataset(simulate.label_batch(job, batch, verdict), attrs=attrs)

    parts = run_jobs(map(plan, points), total, finish, progress=progress, **options)
    return _join(experiment, axes, parts, notes, method)


def _axes(experiment: Experiment, over: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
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


def _check_values(experiment: Experiment, axes: dict[str, list[Any]], method: str) -> None:
    """The points are stacked, each as large as the largest."""
    if (size := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise ValueError(f"A sweep of {size:,} points is over the limit of {MOST_POINTS:,}.")

    def largest(name: str) -> int:
        changes = ({name: value} for value in axes.get(name, [experiment[name]]))
        return max(_at(change, experiment.replace, change)[name] for change in changes)

    examples = min(largest("run.examples"), largest("run.trajectories"))
    sizes.check_values(size, largest("run.points"), examples if method == "simulate" else 0)


def _where(point: dict[str, Any]) -> str:
    return "At " + ", ".join(f"{name} = {quote(value)}" for name, value in point.items())


def _at(
    point: dict[str, Any], function: Callable[[_Argument], _Result], argument: _Argument
) -> _Result:
    try:
        return function(argument)
    except ValueError as error:
        raise ValueError(f"{_where(point)}: {error}") from None


def _place(point: dict[str, Any], notes: Iterable[str]) -> list[str]:
    return [f"{_where(point)}: {note}" for note in notes]


def _join(
    experiment: Experiment,
    axes: dict[str, list[Any]],
    parts: list[xr.Dataset],
    notes: list[str],
    method: str,
) -> xr.Dataset:
    """Stack the points. What a point lacks is NaN there."""
    shape, attrs = tuple(map(len, axes.values())), dict[str, Any]()
    times = [part["time"].values for part in parts]
    if not all(t.shape == times[0].shape and np.allclose(t, times[0], 1e-12, 0) for t in times):
        # The saved times differ, so `time` only counts them, and `saved_time` holds them.
        parts = [
            part.drop_vars("time").assign(datasets.over("time", {"saved_time": t}))
            for part, t in zip(parts, times, strict=True)
        ]
    variables = {}
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        found = [part.variables.get(name) for part in parts]
        largest = max((v for v in found if v is not None), key=lambda v: v.size)
        if name in largest.dims:
            variables[name] = largest
            continue
        extent = np.max([v.shape for v in found if v is not None], axis=0).astype(int)
        stack = np.full((len(parts), *extent), np.nan)
        for row, variable in enumerate(found):
            if variable is not None:
                stack[row, *map(slice, variable.shape)] = variable.values
        dims = (*axes, *largest.dims)
        variables[name] = xr.Variable(dims, stack.reshape(*shape, *extent), largest.attrs)
    if method == "simulate":
        each = {
            name: np.reshape([part.attrs[name] for part in parts], shape) for name in _PER_POINT
        }
        variables |= datasets.over(tuple(axes), each)
        attrs = {
            "trajectories": int(each["trajectories"].max()),
            "failed_trajectories": int(each["failed_trajectories"].sum()),
            "dt": float(each["dt"].max()),
        }
    variables |= {
        name: datasets.label_setting(experiment, name, name, values)
        for name, values in axes.items()
    }
    notes = [note for note in notes if note]
    single = any(part.attrs["precision"] == "single" for part in parts)
    attrs |= {"precision": "single" if single else "double"}
    return datasets.make_result(
        "sweep", experiment, variables, notes, method=method, swept=",".join(axes), **attrs
    )
