"""Figures of sweeps, tunings and tracked records."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from . import style
from .style import BLUE, CYCLE, GREEN, ORANGE, RED, axis_label, legend, literal, panels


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
    return style.finished(figure)


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else literal(value)


def _sweep_lines(ax: Axes, result: xr.Dataset, axis: xr.DataArray) -> None:
    x: Any = axis.values if axis.dtype.kind in "fiu" else [literal(value) for value in axis.values]
    label = "√aMSE"
    if "late_amse_stderr" in result:
        style.error_band(ax, x, result["late_amse"], result["late_amse_stderr"], np.sqrt, GREEN)
        label = style.with_band(label)
    ax.plot(x, late_error(result), "o-", color=GREEN, label=label)
    ax.plot(
        x,
        late_error(result, "filter_variance"),
        "--",
        color=ORANGE,
        label="the filter's prediction",
    )
    if "quantum_limit" in result:
        ax.plot(x, late_error(result, "quantum_limit"), color="k", label="quantum limit")
    if style.is_geometric(axis.values):
        ax.set_xscale("log")
    if (result["amse"] > 0).any():
        ax.set_yscale("log")
    ax.set_xlabel(axis_label(axis))
    legend(ax)


def tuning_figure(result: xr.Dataset) -> Figure:
    figure, (top, middle, *bottom) = panels(2 + ("amse" in result))
    top.plot(result["iteration"], result["objective"], "o-", color="k", markersize=3)
    top.set(
        xlabel="iteration",
        ylabel="objective",
        yscale="log" if (result["objective"] > 0).all() else "linear",
    )
    ratios = {
        name: result[name].values / (result[name].values[0] or 1)
        for name in result.attrs["free"].split(",")
    }
    for i, (name, ratio) in enumerate(ratios.items()):
        middle.plot(
            result["iteration"],
            ratio,
            color=CYCLE[i % 6],
            marker="osx^v+"[i % 6],
            markersize=4,
            label=literal(name),
        )
    positive = all((ratio > 0).all() for ratio in ratios.values())
    middle.set(
        xlabel="iteration", ylabel="value / first value", yscale="log" if positive else "linear"
    )
    legend(middle, 3)
    for ax in bottom:
        times, label = style.time_axis(result["time"].values)
        curves = [
            ("amse", "before", RED, ":", style.with_band("√aMSE before")),
            ("amse", "after", BLUE, "-", style.with_band("√aMSE after")),
        ]
        curves += [("quantum_limit", "after", "k", "-", "quantum limit")] * (
            "quantum_limit" in result
        )
        for name, stage, color, dashes, text in curves:
            lines = ax.plot(
                times,
                result[name].sel(stage=stage).T ** 0.5,
                color=color,
                linestyle=dashes,
                linewidth=1,
            )
            lines[0].set_label(text)
            if name == "amse":
                own = result.sel(stage=stage)
                for mean, stderr in zip(own["amse"], own["amse_stderr"], strict=True):
                    style.error_band(ax, times, mean, stderr, np.sqrt, color)
        ax.set(xlabel=label, ylabel="error (rad/s)", yscale="log")
        ax.set_xscale("log" if style.is_geometric(times) else "linear")
        legend(ax)
    return style.finished(figure)


def track_figure(result: xr.Dataset) -> Figure:
    figure, (top, middle, bottom) = panels(3)
    innovation = result["innovation"].values
    result = result.isel(time=style.thinned(result.sizes["time"]))
    times, label = style.time_axis(result["time"].values)
    kinds = [("omega_estimate", "filter_variance", RED, "filter")]
    kinds += [("omega_smoothed", "smoothed_variance", BLUE, "smoother")] * (
        "omega_smoothed" in result
    )
    for mean, variance, color, name in kinds:
        hertz, spread = (
            result[mean].values / (2 * np.pi),
            result[variance].values ** 0.5 / (2 * np.pi),
        )
        top.plot(times, hertz, color=color, linewidth=0.9, label=f"{name}, ±2σ")
        top.fill_between(
            times, hertz - 2 * spread, hertz + 2 * spread, color=color, alpha=0.2, linewidth=0
        )
        middle.plot(
            times,
            spread,
            color=color,
            linewidth=0.9,
            linestyle="--" if color == RED else "-",
            label=name,
        )
    top.set(xlabel=label, ylabel=f"f − {result.attrs['larmor'] / (2 * np.pi):.7g} Hz (Hz)")
    scale = 2e12 * np.pi / result.attrs["gyromagnetic_ratio"]
    top.secondary_yaxis("right", functions=(lambda f: f * scale, lambda b: b / scale)).set_ylabel(
        "field (pT)"
    )  # pyright: ignore[reportOperatorIssue]
    middle.set(
        xlabel=label,
        ylabel="σ (Hz)",
        yscale="log" if (result["filter_variance"] > 0).any() else "linear",
    )
    z, lags = np.nan_to_num(innovation), np.arange(1, min(41, len(innovation)))
    bound = 2 / math.sqrt(max(np.isfinite(innovation).sum(), 1))
    bottom.bar(
        lags,
        [z[lag:] @ z[:-lag] / (z @ z or 1) for lag in lags],
        color=GREEN,
        width=0.6,
        label="innovations",
    )
    bottom.axhspan(-bound, bound, color="k", alpha=0.2, linewidth=0, label="white noise, ±2σ")
    bottom.set(xlabel="lag (samples)", ylabel="autocorrelation")
    for ax in (top, middle, bottom):
        legend(ax)
    return style.finished(figure)
