"""The figure of a tuning."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.jobs.results.datasets import by_component
from jaxmag.model.units import units_of

from . import style
from .style import BLUE, CYCLE, RED, legend, literal, panels

_MARKERS = "osx^v+"


def tuning_figure(result: xr.Dataset) -> Figure:
    """The objective and the settings in each iteration, and the errors if they were checked."""
    checks = by_component(result) if "amse" in result else {}
    figure, axes = panels(2 + len(checks))
    _draw_objective(axes[0], result)
    _draw_settings(axes[1], result)
    for ax, (name, check) in zip(axes[2:], checks.items(), strict=True):
        _draw_check(ax, check)
        if name:
            ax.set_ylabel(f"error of {name} ({units_of(name).rate})")
    return style.finish_figure(figure)


def _draw_objective(ax: Axes, result: xr.Dataset) -> None:
    objective = result["objective"]
    label = "objective"
    if "band" in result.attrs:
        units = units_of(result.attrs.get("components", "z").split(",")[0])
        objective = units.in_density * objective
        label = f"sensitivity ({units.density})"
    ax.plot(result["iteration"], objective, "o-", color="k", markersize=3)
    ax.set(xlabel="iteration", ylabel=label, yscale="log" if (objective > 0).all() else "linear")


def _draw_settings(ax: Axes, result: xr.Dataset) -> None:
    all_positive = True
    for i, name in enumerate(result.attrs["free"].split(",")):
        values = result[name].values
        ratio = values / (values[0] or 1)
        color = CYCLE[i % len(CYCLE)]
        marker = _MARKERS[i % len(_MARKERS)]
        ax.plot(
            result["iteration"],
            ratio,
            color=color,
            marker=marker,
            markersize=4,
            label=literal(name),
        )
        all_positive = all_positive and (ratio > 0).all()
    scale = "log" if all_positive else "linear"
    ax.set(xlabel="iteration", ylabel="value / first value", yscale=scale)
    legend(ax, columns=3)


def _draw_check(ax: Axes, result: xr.Dataset) -> None:
    """The simulated errors before and after, with a curve for each truth."""
    times, time_label = style.time_axis(result["time"].values)

    def draw_roots(variances: xr.DataArray, color: str, dashes: str, label: str) -> None:
        lines = ax.plot(times, variances.T**0.5, color=color, linestyle=dashes, linewidth=1)
        lines[0].set_label(label)

    for stage, color, dashes in (("before", RED, ":"), ("after", BLUE, "-")):
        check = result.sel(stage=stage)
        draw_roots(check["amse"], color, dashes, style.with_band(f"√aMSE {stage}"))
        for mean, stderr in zip(check["amse"], check["amse_stderr"], strict=True):
            style.error_band(ax, times, mean, stderr, np.sqrt, color)
    if "quantum_limit" in result:
        draw_roots(result["quantum_limit"].sel(stage="after"), "k", "-", "quantum limit")
    ax.set(xlabel=time_label, ylabel="error (rad/s)", yscale="log")
    ax.set_xscale("log" if style.is_geometric(times) else "linear")
    legend(ax)
