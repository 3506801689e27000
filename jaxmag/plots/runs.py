"""The paper's three panels: a tracked trajectory, the squeezing, and the error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    Values,
    add_tesla_axis,
    error_band,
    finish_figure,
    is_geometric,
    legend,
    panels,
    time_axis,
    with_band,
)


def _times(ax: Axes, result: xr.Dataset) -> tuple[np.ndarray, dict[str, Any]]:
    times, label = time_axis(result["time"].values)
    ax.set_xlabel(label)
    if len(times) > 2 and is_geometric(times):
        ax.set_xscale("log")
    return times, {"linewidth": 1.1, "marker": "o" if len(times) < 10 else ""}


def tesla_axis(ax: Axes, result: xr.Dataset, label: str) -> None:
    add_tesla_axis(ax, 1 / result.attrs["gyromagnetic_ratio"], label)


def trajectory(ax: Axes, result: xr.Dataset) -> None:
    """The first trajectory. A field with white noise on top gets the paper's cardiac styling."""
    (times, line), first = _times(ax, result), result.isel(example=0)
    noisy = "omega_noisy" in result
    width = 3 if noisy else 2
    if noisy:
        ax.plot(times, first["omega_noisy"], color=SKY, linewidth=0.7, label="noisy field")
    elif "omega_total" in result:
        ax.plot(times, first["omega_total"], color=SKY, linewidth=0.7, label="whole field")
    band, estimate = width * np.sqrt(result["amse"].values), first["omega_estimate"].values
    ax.plot(
        times,
        first["omega"],
        color="k" if noisy else BLUE,
        label="clean waveform" if noisy else "signal" if "omega_total" in result else "true field",
        **line,
    )
    ax.plot(times, estimate, color=RED, linestyle="--", label="estimate", **line)
    ax.fill_between(
        times,
        estimate - band,
        estimate + band,
        color=GREEN,
        alpha=0.35,
        linewidth=0,
        label=f"±{width}√aMSE",
    )
    ax.set_ylabel(r"$\omega-\bar\omega$ (rad/s)")


@np.errstate(all="ignore")
def _decibels(ratio: Values) -> np.ndarray:
    return 10 * np.log10(np.asarray(ratio))


def _add_band(
    ax: Axes,
    times: np.ndarray,
    result: xr.Dataset,
    name: str,
    shape: Callable[[np.ndarray], np.ndarray],
    color: str,
) -> bool:
    if f"{name}_stderr" not in result or result[f"{name}_stderr"].isnull().all():
        return False
    error_band(ax, times, result[name], result[f"{name}_stderr"], shape, color)
    return True


def squeezing(ax: Axes, result: xr.Dataset) -> None:
    times, line = _times(ax, result)
    label = (
        with_band("true") if _add_band(ax, times, result, "squeezing", _decibels, SKY) else "true"
    )
    ax.plot(
        times,
        _decibels(result["squeezing"]),
        color=SKY,
        label=label,
        linewidth=3,
        marker=line["marker"],
    )
    if "squeezing_estimate" in result:
        estimated = _decibels(result["squeezing_estimate"])
        ax.plot(times, estimated, color=RED, linestyle="--", label="the filter's estimate", **line)
    ax.set_ylabel("squeezing ξ² (dB)")


def error(ax: Axes, result: xr.Dataset) -> None:
    times, line = _times(ax, result)
    smoothed = "smoothed_amse" in result
    curves = (
        ("amse", GREEN, "-", "√aMSE"),
        ("smoothed_amse", PURPLE, "-", "smoothed"),
        ("filter_variance", ORANGE, "--", "the filter's prediction"),
        ("quantum_limit", "k", "-", "quantum limit" + " for filters" * smoothed),
        ("smoothed_quantum_limit", "k", ":", "quantum limit for smoothers"),
    )
    for name, color, style, label in curves:
        if name in result:
            label = (
                with_band(label) if _add_band(ax, times, result, name, np.sqrt, color) else label
            )
            ax.plot(times, result[name] ** 0.5, color=color, linestyle=style, label=label, **line)
    if (result["amse"] > 0).any():
        ax.set_yscale("log")
    ax.set_ylabel("error (rad/s)")


def run_figure(result: xr.Dataset, examples: xr.Dataset | None = None) -> Figure:
    """`examples` is a run of the same experiment that supplies the top panel instead."""
    examples = result if examples is None else examples
    drawn = [(trajectory, examples)] * ("omega" in examples)
    drawn += [(squeezing, result)] * ("squeezing" in result) + [(error, result)]
    figure, axes = panels(len(drawn))
    for ax, (draw, data) in zip(axes, drawn, strict=True):
        draw(ax, data)
        legend(ax, 3 if draw is error else 4)
        if draw is not squeezing:
            tesla_axis(ax, data, "error (pT)" if draw is error else "field (pT)")
    if failed := result.attrs.get("failed_trajectories"):
        figure.suptitle(
            f"{failed} of {result.attrs['trajectories']} trajectories "
            "lost lock, ran away or diverged",
            color=RED,
        )
    return finish_figure(figure)
