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
    shape = tuple(map(len, axes.values()))
    parts = _align_axes(_align_times(parts))
    names = dict.fromkeys(str(name) for part in parts for name in part.variables)
    variables = {name: _stack_variable(name, parts, tuple(axes), shape) for name in names}
    attrs: dict[str, Any] = {}
    if method in ("simulate", "auto"):
        each = {name: np.reshape([part.attrs[name] for part in parts], shape) for name in PER_POINT}
        variables |= datasets.over(tuple(axes), each)
        attrs["trajectories"] = int(each["trajectories"].max())
        attrs["failed_trajectories"] = int(each["failed_trajectories"].sum())
        attrs["dt"] = float(each["dt"].max())
        for name in ("backend", "backend_note"):
            found = sorted({part.attrs[name] for part in parts if name in part.attrs})
            if found:
                attrs[name] = ", ".join(found)
    for name, values in axes.items():
        variables[name] = datasets.label_setting(experiment, name, name, values)
    is_single = any(part.attrs["precision"] == "single" for part in parts)
    attrs["precision"] = "single" if is_single else "double"
    return datasets.make_result(
        "sweep", experiment, variables, notes, method=method, swept=",".join(axes), **attrs
    )


def _align_times(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """If the saved times differ, `time` only counts them, and `saved_time` holds them."""
    if "time" not in parts[0].coords:
        return parts
    times = [part["time"].values for part in parts]
    first = times[0]
    if all(t.shape == first.shape and np.allclose(t, first, rtol=1e-12, atol=0) for t in times):
        return parts
    return [
        part.drop_vars("time").assign(datasets.over("time", {"saved_time": t}))
        for part, t in zip(parts, times, strict=True)
    ]


def _align_axes(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Points may differ in their components or their probes. Each gets those of all."""
    for dim in ("component", "channel", "axis", "coil", "cell"):
        labels = [part[dim].values.tolist() for part in parts if dim in part.dims]
        if any(own != labels[0] for own in labels):
            union = {dim: sorted(set().union(*labels))}
            parts = [part.reindex(union) if dim in part.dims else part for part in parts]
    return parts


def _stack_variable(
    name: str, parts: list[xr.Dataset], dims: tuple[str, ...], shape: tuple[int, ...]
) -> xr.Variable:
    """One variable of all the points, which lie along `dims` in this `shape`."""
    found = {row: part.variables[name] for row, part in enumerate(parts) if name in part.variables}
    largest = max(found.values(), key=lambda variable: variable.size)
    is_coordinate = name in largest.dims
    if is_coordinate:
        return largest
    extent = np.max([variable.shape for variable in found.values()], axis=0).astype(int)
    stack = np.full((len(parts), *extent), np.nan)
    for row, variable in found.items():
        stack[row, *map(slice, variable.shape)] = variable.values
    return xr.Variable((*dims, *largest.dims), stack.reshape(*shape, *extent), largest.attrs)
