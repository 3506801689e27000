"""The paper's three panels: a tracked trajectory, the squeezing, and the error."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.jobs.results.datasets import usual_per_rate

from .style import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    Values,
    add_right_axis,
    component_figure,
    error_band,
    finish_figure,
    is_geometric,
    legend,
    time_axis,
    units_in,
    with_band,
)

_FEW_POINTS = 10  # under which each gets a marker


def _set_time_axis(ax: Axes, result: xr.Dataset) -> np.ndarray:
    """Label and scale the axis, and return the saved times in its unit."""
    times, label = time_axis(result["time"].values)
    ax.set_xlabel(label)
    if len(times) > 2 and is_geometric(times):
        ax.set_xscale("log")
    return times


def _line_style(times: np.ndarray) -> dict[str, Any]:
    return {"linewidth": 1.1, "marker": "o" if len(times) < _FEW_POINTS else ""}


def add_field_axis(ax: Axes, result: xr.Dataset, label: str) -> None:
    """Beside an axis in rad/s, one in pT, or in the usual unit of another quantity."""
    add_right_axis(ax, usual_per_rate(result), f"{label} ({units_in(result).usual})")


def draw_trajectory(ax: Axes, result: xr.Dataset) -> None:
    """The first trajectory. A field with white noise on top gets the paper's cardiac styling."""
    times = _set_time_axis(ax, result)
    line = _line_style(times)
    first = result.isel(example=0)
    is_noisy = "omega_noisy" in result
    if is_noisy:
        ax.plot(times, first["omega_noisy"], color=SKY, linewidth=0.7, label="noisy field")
        ax.plot(times, first["omega"], color="k", label="clean waveform", **line)
    elif "omega_total" in result:
        ax.plot(times, first["omega_total"], color=SKY, linewidth=0.7, label="whole field")
        ax.plot(times, first["omega"], color=BLUE, label="signal", **line)
    else:
        ax.plot(
            times, first["omega"], color=BLUE, label=f"true {units_in(result).quantity}", **line
        )

    estimate = first["omega_estimate"].values
    sigmas = 3 if is_noisy else 2
    band = sigmas * np.sqrt(result["amse"].values)
    ax.plot(times, estimate, color=RED, linestyle="--", label="estimate", **line)
    ax.fill_between(
        times,
        estimate - band,
        estimate + band,
        color=GREEN,
        alpha=0.35,
        linewidth=0,
        label=f"±{sigmas}√aMSE",
    )
    ax.set_ylabel(rf"$\omega-\bar\omega$ ({units_in(result).rate})")
    ax.yaxis.set_major_formatter("{x:g}")  # a common factor would stand in the legend


@np.errstate(all="ignore")
def _decibels(ratio: Values) -> np.ndarray:
    return 10 * np.log10(np.asarray(ratio))


def _has_stderr(result: xr.Dataset, name: str) -> bool:
    """A prediction has none, and that of a single trajectory is NaN."""
    return f"{name}_stderr" in result and not result[f"{name}_stderr"].isnull().all()


def draw_squeezing(ax: Axes, result: xr.Dataset) -> None:
    times = _set_time_axis(ax, result)
    line = _line_style(times)
    label = "true"
    if _has_stderr(result, "squeezing"):
        error_band(ax, times, result["squeezing"], result["squeezing_stderr"], _decibels, SKY)
        label = with_band(label)
    true = _decibels(result["squeezing"])
    ax.plot(times, true, color=SKY, label=label, linewidth=3, marker=line["marker"])
    if "squeezing_estimate" in result:
        estimated = _decibels(result["squeezing_estimate"])
        ax.plot(times, estimated, color=RED, linestyle="--", label="the filter's estimate", **line)
    ax.set_ylabel("squeezing ξ² (dB)")


def draw_error(ax: Axes, result: xr.Dataset) -> None:
    times = _set_time_axis(ax, result)
    line = _line_style(times)
    limit_label = "quantum limit for filters" if "smoothed_amse" in result else "quantum limit"
    curves = (
        ("amse", GREEN, "-", "√aMSE"),
        ("smoothed_amse", PURPLE, "-", "smoothed"),
        ("filter_variance", ORANGE, "--", "the filter's prediction"),
        ("quantum_limit", "k", "-", limit_label),
        ("smoothed_quantum_limit", "k", ":", "quantum limit for smoothers"),
    )
    for name, color, dashes, label in curves:
        if name not in result:
            continue
        if _has_stderr(result, name):
            error_band(ax, times, result[name], result[f"{name}_stderr"], np.sqrt, color)
            label = with_band(label)
        ax.plot(times, result[name] ** 0.5, color=color, linestyle=dashes, label=label, **line)
    if (result["amse"] > 0).any():
        ax.set_yscale("log")
    ax.set_ylabel(f"error ({units_in(result).rate})")


def run_figure(result: xr.Dataset, examples: xr.Dataset | None = None) -> Figure:
    """`examples` is a run of the same experiment that supplies the top panel instead."""
    has_trajectory = "omega" in (result if examples is None else examples)
    has_squeezing = "squeezing" in result and "cell" not in result.dims

    def draw(axes: list[Axes], part: xr.Dataset) -> None:
        if has_trajectory:
            draw_trajectory(axes[0], part if examples is None else examples)
            legend(axes[0])
            add_field_axis(axes[0], part, units_in(part).quantity)
        if has_squeezing:
            draw_squeezing(axes[-2], part)
            legend(axes[-2])
        draw_error(axes[-1], part)
        legend(axes[-1], columns=2 if result.sizes.get("component", 1) > 1 else 3)
        add_field_axis(axes[-1], part, "error")

    figure = component_figure(result, 1 + int(has_trajectory) + int(has_squeezing), draw)
    failed = result.attrs.get("failed_trajectories")
    if failed:
        total = result.attrs["trajectories"]
        title = f"{failed} of {total} trajectories lost lock, ran away or diverged"
        figure.suptitle(title, color=RED)
    return finish_figure(figure)
