"""The figure of a tracked record."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import style
from .style import BLUE, GREEN, RED, legend, panels


def track_figure(result: xr.Dataset) -> Figure:
    """The field; then its error and the innovations' correlations, if the estimator has them."""
    figure, axes = panels(1 + ("filter_variance" in result) + ("innovation" in result))
    thin = result.isel(time=style.thin(result.sizes["time"]))
    draw_field(axes[0], thin)
    if "filter_variance" in result:
        _draw_error(axes[1], thin)
    if "innovation" in result:
        _draw_correlations(axes[-1], result["innovation"].values)
    for ax in axes:
        legend(ax)
    return style.finish_figure(figure)


_ESTIMATES = (
    ("omega_estimate", "filter_variance", RED, "filter"),
    ("omega_smoothed", "smoothed_variance", BLUE, "smoother"),
)


def draw_field(ax: Axes, result: xr.Dataset) -> None:
    times, label = style.time_axis(result["time"].values)
    reach = None
    for mean, variance, color, name in _ESTIMATES:
        if mean not in result:
            continue
        hertz, band = result[mean].values / (2 * np.pi), np.zeros(len(times))
        ax.plot(
            times, hertz, color=color, linewidth=0.9, label=name + ", ±2σ" * (variance in result)
        )
        if variance in result:
            band = 2 * result[variance].values ** 0.5 / (2 * np.pi)
            ax.fill_between(times, hertz - band, hertz + band, color=color, alpha=0.2, linewidth=0)
        if np.isfinite(hertz + band).any():  # the best estimate, where it is good, sets the scale
            good = np.isfinite(hertz) & (band <= 4 * np.nanquantile(band, 0.2))
            low, high = np.min((hertz - band)[good]), np.max((hertz + band)[good])
            margin = max((high - low) / 4, 3 * np.min(band[good]))
            reach = low - margin, high + margin
    if reach and reach[1] > reach[0]:
        ax.set_ylim(*reach)
    ratio = result.attrs["gyromagnetic_ratio"]
    ax.set(xlabel=label, ylabel=f"f − {result.attrs['larmor'] / (2 * np.pi):.9g} Hz")
    unit, scale = style.choose_tesla_unit(2 * np.pi * np.ptp(ax.get_ylim()) / ratio)
    name = f"change of field ({unit})\nat γ/2π = {ratio / (2e9 * np.pi):.6g} Hz/nT"
    style.add_tesla_axis(ax, 2 * np.pi / ratio * scale / 1e12, name)


def _draw_error(ax: Axes, result: xr.Dataset) -> None:
    times, label = style.time_axis(result["time"].values)
    for _, variance, color, name in _ESTIMATES:
        if variance in result:
            dashes = "--" if color == RED else "-"
            ax.plot(
                times,
                result[variance] ** 0.5 / (2 * np.pi),
                dashes,
                color=color,
                linewidth=0.9,
                label=name,
            )
    ax.set(
        xlabel=label,
        ylabel="σ (Hz)",
        yscale="log" if (result["filter_variance"] > 0).any() else "linear",
    )


def _draw_correlations(ax: Axes, innovation: np.ndarray) -> None:
    z, lags = np.nan_to_num(innovation), np.arange(1, min(41, len(innovation)))
    bound = 2 / math.sqrt(max(np.isfinite(innovation).sum(), 1))
    correlations = [z[lag:] @ z[:-lag] / (z @ z or 1) for lag in lags]
    ax.bar(lags, correlations, color=GREEN, width=0.6, label="innovations")
    ax.axhspan(-bound, bound, color="k", alpha=0.2, linewidth=0, label="white noise, ±2σ")
    ax.set(xlabel="lag (samples)", ylabel="autocorrelation")
