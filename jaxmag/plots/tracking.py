"""The figure of a tracked record."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.jobs.results.datasets import usual_per_rate

from . import style
from .style import BLUE, GREEN, RED, legend

# The names of each estimate's mean and variance, its colour, its error's dashes, and its label.
_ESTIMATES = (
    ("omega_estimate", "filter_variance", RED, "--", "filter"),
    ("omega_smoothed", "smoothed_variance", BLUE, "-", "smoother"),
)
_MOST_LAGS = 40
_MOST_NAMED = 3  # channels in a legend
# An estimate counts as settled where its band is at most 4 times as wide as in its best fifth.
_SETTLED_WIDTH = 4
_BEST_SHARE = 0.2


def track_figure(result: xr.Dataset) -> Figure:
    """The field; then its error and the innovations' correlations, if the estimator has them."""
    has_error = "filter_variance" in result
    has_innovations = "innovation" in result

    def draw(axes: list[Axes], part: xr.Dataset) -> None:
        thinned = part.isel(time=style.thinning(part.sizes["time"]))
        draw_field(axes[0], thinned)
        if has_error:
            _draw_error(axes[1], thinned)
        if has_innovations:
            _draw_correlations(axes[-1], part["innovation"])
        for ax in axes:
            legend(ax)

    rows = 1 + int(has_error) + int(has_innovations)
    return style.finish_figure(style.component_figure(result, rows, draw))


def draw_field(ax: Axes, result: xr.Dataset) -> None:
    """The estimates in Hz from the nominal frequency, with the field on a second axis."""
    times, label = style.time_axis(result["time"].values)
    limits = None
    for mean, variance, color, _, name in _ESTIMATES:
        if mean not in result:
            continue
        hertz = result[mean].values / (2 * np.pi)
        if variance in result:
            band = 2 * result[variance].values ** 0.5 / (2 * np.pi)
            ax.plot(times, hertz, color=color, linewidth=0.9, label=f"{name}, ±2σ")
            ax.fill_between(times, hertz - band, hertz + band, color=color, alpha=0.2, linewidth=0)
        else:
            band = np.zeros(len(times))
            ax.plot(times, hertz, color=color, linewidth=0.9, label=name)
        if np.isfinite(hertz + band).any():  # the last estimate is the best, and sets the scale
            limits = _settled_limits(hertz, band)
    if limits and limits[1] > limits[0]:
        ax.set_ylim(*limits)
    origin = result.attrs["larmor"] / (2 * np.pi)
    ax.set(xlabel=label, ylabel=f"f − {origin:.9g} {_hertz(result)}")
    units = style.units_in(result)
    if units.quantity == "field":
        _add_field_axis(ax, result.attrs["gyromagnetic_ratio"])
    else:
        scale = 2 * np.pi * usual_per_rate(result)
        style.add_right_axis(ax, scale, f"change of {units.quantity} ({units.usual})")


def _hertz(result: xr.Dataset) -> str:
    return style.units_in(result).rate.replace("rad/s", "Hz")


def _settled_limits(hertz: np.ndarray, band: np.ndarray) -> tuple[float, float]:
    """Limits that show the estimate where it has settled. Its wide start would flatten the rest."""
    settled = np.isfinite(hertz) & (band <= _SETTLED_WIDTH * np.nanquantile(band, _BEST_SHARE))
    low = np.min((hertz - band)[settled])
    high = np.max((hertz + band)[settled])
    margin = max((high - low) / 4, 3 * np.min(band[settled]))
    return low - margin, high + margin


def _add_field_axis(ax: Axes, gyromagnetic_ratio: float) -> None:
    """Beside an axis in Hz, one in a unit of field that suits its span."""
    unit, per_tesla = style.tesla_unit(2 * np.pi * np.ptp(ax.get_ylim()) / gyromagnetic_ratio)
    label = f"change of field ({unit})\nat γ/2π = {gyromagnetic_ratio / (2e9 * np.pi):.6g} Hz/nT"
    units_per_hertz = 2 * np.pi / gyromagnetic_ratio * per_tesla
    style.add_right_axis(ax, units_per_hertz, label)


def _draw_error(ax: Axes, result: xr.Dataset) -> None:
    times, label = style.time_axis(result["time"].values)
    for _, variance, color, dashes, name in _ESTIMATES:
        if variance in result:
            hertz = result[variance] ** 0.5 / (2 * np.pi)
            ax.plot(times, hertz, dashes, color=color, linewidth=0.9, label=name)
    scale = "log" if (result["filter_variance"] > 0).any() else "linear"
    ax.set(xlabel=label, ylabel=f"σ ({_hertz(result)})", yscale=scale)


def _draw_correlations(ax: Axes, innovation: xr.DataArray) -> None:
    lags = np.arange(1, min(_MOST_LAGS + 1, innovation.sizes["time"]))
    channels = innovation.values.reshape(innovation.sizes["time"], -1).T
    width = 0.6 / len(channels)
    for number, channel in enumerate(np.nan_to_num(channels)):
        energy = channel @ channel or 1
        correlations = [channel[lag:] @ channel[:-lag] / energy for lag in lags]
        look: dict[str, Any] = {"color": GREEN, "label": "innovations"}
        if len(channels) > 1:
            name = str(innovation["channel"].values[number])
            look = {"color": style.color_of(name, number), "label": f"innovations of {name}"}
        if len(channels) > _MOST_NAMED:
            look["label"] = "" if number else f"innovations of {len(channels)} channels"
        ax.bar(lags + (number - (len(channels) - 1) / 2) * width, correlations, width, **look)
    bound = 2 / math.sqrt(max(np.isfinite(channels).sum(axis=1).min(), 1))
    ax.axhspan(-bound, bound, color="k", alpha=0.2, linewidth=0, label="white noise, ±2σ")
    ax.set(xlabel="lag (samples)", ylabel="autocorrelation")
