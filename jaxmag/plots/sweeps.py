"""The figure of a sweep."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from . import style
from .style import GREEN, ORANGE, axis_label, legend, literal, panels


def late_error(result: xr.Dataset, name: str = "amse") -> xr.DataArray:
    """The root of a curve's time average over the later half of the run. A NaN in it stays."""
    if f"late_{name}" in result:
        return result[f"late_{name}"] ** 0.5
    # A result from before these averages were kept has only its saved times.
    times = result["saved_time"] if "saved_time" in result else result["time"]
    late = times >= times.max("time") / 2
    return (result[name].where(late, 0).sum("time", skipna=False) / late.sum("time")) ** 0.5


def sweep_figure(result: xr.Dataset) -> Figure:
    """Lines for one name; for more, a heat map of the first two at the others' first values."""
    swept = [name for name in result.attrs["swept"].split(",") if name in result.dims]
    swept.sort(key=lambda name: result.sizes[name] == 1)
    shown = [name for name in swept[:2] if result.sizes[name] > 1] or swept[:1]
    result = result.isel({name: 0 for name in swept if name not in shown}).sortby(shown)
    figure, (ax,) = panels(1, height=4.0)
    where = "in the later half of the run" if "late_amse" in result else "at the later saved times"
    label = f"rms error {where} (rad/s)"
    if len(shown) == 1:
        _sweep_lines(ax, result, result[shown[0]])
        ax.set_ylabel(label)
    else:
        errors = late_error(result).transpose(shown[1], shown[0]).values
        image = ax.pcolormesh(
            errors, norm=LogNorm() if (errors > 0).any() else None, cmap="viridis"
        )
        figure.colorbar(image, label=label)
        ax.grid(False)
        for axis, name in zip((ax.xaxis, ax.yaxis), shown, strict=True):
            ticks = np.arange(result.sizes[name])[:: math.ceil(result.sizes[name] / 8)]
            axis.set_ticks(ticks + 0.5, [_short(value) for value in result[name].values[ticks]])
            axis.set_label_text(axis_label(result[name]))
    notes = [
        f"{literal(name)} = {_short(result[name].item())}" for name in swept if name not in shown
    ]
    if failed := result.attrs.get("failed_trajectories"):
        notes.append(f"{failed} trajectories lost lock, ran away or diverged")
    if notes:
        figure.suptitle("; ".join(notes), fontsize=10)
    return style.finish_figure(figure)


def _short(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else literal(value)


def _sweep_lines(ax: Axes, result: xr.Dataset, axis: xr.DataArray) -> None:
    x = axis.values if axis.dtype.kind in "fiu" else np.array([*map(literal, axis.values)])
    label = "√aMSE"
    if "late_amse_stderr" in result:
        style.error_band(ax, x, result["late_amse"], result["late_amse_stderr"], np.sqrt, GREEN)
        label = style.with_band(label)
    ax.plot(x, late_error(result), "o-", color=GREEN, label=label)
    if "filter_variance" in result:
        claimed = late_error(result, "filter_variance")
        ax.plot(x, claimed, "--", color=ORANGE, label="the filter's prediction")
    if "quantum_limit" in result:
        ax.plot(x, late_error(result, "quantum_limit"), color="k", label="quantum limit")
    if style.is_geometric(axis.values):
        ax.set_xscale("log")
    if (result["amse"] > 0).any():
        ax.set_yscale("log")
    ax.set_xlabel(axis_label(axis))
    legend(ax)
