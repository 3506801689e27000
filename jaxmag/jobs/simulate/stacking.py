"""A sweep's points, stacked into one dataset."""

from typing import Any

import numpy as np
import xarray as xr

from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results import datasets

PER_POINT = ("trajectories", "failed_trajectories", "dt")


def stack_points(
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
    if method != "predict":
        each = {name: np.reshape([part.attrs[name] for part in parts], shape) for name in PER_POINT}
        variables |= datasets.over(tuple(axes), each)
        attrs = {
            "trajectories": int(each["trajectories"].max()),
            "failed_trajectories": int(each["failed_trajectories"].sum()),
            "dt": float(each["dt"].max()),
        }
        for name in ("backend", "backend_note"):
            if found := sorted({part.attrs[name] for part in parts if name in part.attrs}):
                attrs[name] = ", ".join(found)
    variables |= {
        name: datasets.label_setting(experiment, name, name, values)
        for name, values in axes.items()
    }
    single = any(part.attrs["precision"] == "single" for part in parts)
    attrs |= {"precision": "single" if single else "double"}
    return datasets.make_result(
        "sweep", experiment, variables, notes, method=method, swept=",".join(axes), **attrs
    )
