"""The figure of a sweep."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from . import style
from .style import GREEN, ORANGE, axis_label, legend, literal

_MOST_TICKS = 8  # on each side of a heat map, so that their labels do not touch


def late_error(result: xr.Dataset, name: str = "amse") -> xr.DataArray:
    """The root of a curve's time average over the later half of the run. A NaN in it stays."""
    if f"late_{name}" in result:
        return result[f"late_{name}"] ** 0.5
    # A result from before these averages were kept has only its saved times.
    times = result["saved_time"] if "saved_time" in result else result["time"]
    late = times >= times.max("time") / 2
    return (result[name].where(late, 0).sum("time", skipna=False) / late.sum("time")) ** 0.5


def shown_part(result: xr.Dataset) -> tuple[xr.Dataset, list[str], list[str]]:
    """The sweep over its first one or two names, those names, and where the others are held."""
    swept = [name for name in result.attrs["swept"].split(",") if name in result.dims]
    varied = [name for name in swept if result.sizes[name] > 1]
    constant = [name for name in swept if result.sizes[name] == 1]
    shown = varied[:2] or constant[:1]
    held = [name for name in varied + constant if name not in shown]
    result = result.isel(dict.fromkeys(held, 0)).sortby(shown)
    return result, shown, [describe_point(result[name]) for name in held]


def describe_point(value: xr.DataArray) -> str:
    return f"{literal(value.name)} = {_short(value.item())}"


def sweep_figure(result: xr.Dataset) -> Figure:
    """Lines for one name; for more, a heat map of the first two at the others' first values."""
    result, shown, notes = shown_part(result)
    where = "in the later half of the run" if "late_amse" in result else "at the later saved times"

    def draw(axes: list[Axes], part: xr.Dataset) -> None:
        label = f"rms error {where} ({style.units_in(part).rate})"
        if len(shown) == 1:
            _draw_lines(axes[0], part, part[shown[0]])
            axes[0].set_ylabel(label)
        else:
            _draw_heat_map(axes[0], part, shown, label)

    figure = style.component_figure(result, 1, draw, height=4.0)
    failed = result.attrs.get("failed_trajectories")
    if failed:
        notes.append(f"{failed} trajectories lost lock, ran away or diverged")
    if notes:
        figure.suptitle("; ".join(notes), fontsize=10)
    return style.finish_figure(figure)


def _draw_heat_map(ax: Axes, result: xr.Dataset, names: list[str], label: str) -> None:
    """Each point gets a cell of one size, since the values may be uneven or no numbers at all."""
    x_name, y_name = names
    errors = late_error(result).transpose(y_name, x_name).values
    norm = LogNorm() if (errors > 0).any() else None
    image = ax.pcolormesh(errors, norm=norm, cmap="viridis")
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.grid(False)
    for axis, name in ((ax.xaxis, x_name), (ax.yaxis, y_name)):
        size = result.sizes[name]
        cells = np.arange(0, size, math.ceil(size / _MOST_TICKS))
        axis.set_ticks(cells + 0.5, [_short(value) for value in result[name].values[cells]])
        axis.set_label_text(axis_label(result[name]))


def _short(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else literal(value)


def _draw_lines(ax: Axes, result: xr.Dataset, axis: xr.DataArray) -> None:
    is_numeric = axis.dtype.kind in "fiu"
    x = axis.values if is_numeric else np.array([literal(value) for value in axis.values])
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
