"""A grid of experiments as one dataset."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..base.files import PathLike
from ..base.messages import shown
from ..base.settings import checked, choice, fill_masked
from ..loop.experiment import Experiment, verified
from . import advice, datasets, simulate
from .executors import run_jobs
from .predict import predict
from .progress import progress_bar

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
    client: Any = None,
) -> xr.Dataset:
    """Run every combination of the values in `over`; each dotted name becomes a dimension.

    `method` is "simulate" or "predict". Each point gets its own step and all share the seed.
    The other arguments are those of `simulate`.
    """
    experiment = verified(experiment)
    checked("method", method, choice("simulate", "predict"))
    axes = _axes(experiment, over)
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    experiments = [_at(point, experiment.replace, point) for point in points]
    if method == "predict":
        parts = []
        with progress_bar(len(points), "points", progress) as report:
            for point, each in zip(points, experiments, strict=True):
                parts.append(_at(point, predict, each))
                report(1)
        return _joined(experiment, axes, parts, [part.attrs["warnings"] for part in parts], method)
    plans = [_at(p, simulate.planned, e) for p, e in zip(points, experiments, strict=True)]
    notes = advice.announce(_placed(points, [found for _, found in plans]))
    jobs = [job for job, _ in plans]
    tallies = run_jobs(
        jobs, progress=progress, **simulate.execution(chunk_size, checkpoint, client)
    )
    notes += advice.announce(_placed(points, [simulate.failures(tally) for tally in tallies]))
    parts = [simulate.as_dataset(job, tally, []) for job, tally in zip(jobs, tallies, strict=True)]
    return _joined(experiment, axes, parts, notes, method)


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
                f"Cannot sweep {name} over {shown(values)}: it needs a list of one or more "
                "numbers or words, all different."
            )
    size = math.prod(map(len, axes.values()))
    if size > MOST_POINTS or size * experiment.run.points > advice.MOST_VALUES:
        raise ValueError(
            f"A sweep of {size:,} points with run.points = {experiment.run.points:,} is over the "
            f"limit of {MOST_POINTS:,} points and {advice.MOST_VALUES:,} values a curve."
        )
    return axes


def _where(point: dict[str, Any]) -> str:
    return "At " + ", ".join(f"{name} = {shown(value)}" for name, value in point.items())


def _at(point: dict[str, Any], function: Any, argument: Any) -> Any:
    try:
        return function(argument)
    except ValueError as error:
        raise ValueError(f"{_where(point)}: {error}") from None


def _placed(points: list[dict[str, Any]], notes: list[list[str]]) -> list[str]:
    return [
        f"{_where(p)}: {note}" for p, found in zip(points, notes, strict=True) for note in found
    ]


def _joined(
    experiment: Experiment,
    axes: dict[str, list[Any]],
    parts: list[xr.Dataset],
    notes: list[str],
    method: str,
) -> xr.Dataset:
    """Stack the points. What a point lacks is NaN there."""
    shape, attrs = tuple(map(len, axes.values())), dict[str, Any]()
    parts = [part.drop_dims("sample_time", errors="ignore") for part in parts]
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
        sizes = np.max([v.shape for v in found if v is not None], axis=0)
        stack = np.full((len(parts), *sizes), np.nan)
        for row, variable in zip(stack, found, strict=True):
            if variable is not None:
                row[tuple(map(slice, variable.shape))] = variable.values
        dims = (*axes, *largest.dims)
        variables[name] = xr.Variable(dims, stack.reshape(*shape, *sizes), largest.attrs)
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
        name: datasets.setting_axis(experiment, name, name, values) for name, values in axes.items()
    }
    notes = [note for note in notes if note]
    single = any(part.attrs["precision"] == "single" for part in parts)
    attrs |= {"precision": "single" if single else "double"}
    return datasets.result(
        "sweep", experiment, variables, notes, method=method, swept=",".join(axes), **attrs
    )
