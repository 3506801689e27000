"""The figure of a record's noise, for one channel or hundreds."""

import math
import re

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.records.labels import in_base_unit

from . import style
from .calibrations import draw_sweep
from .style import BLUE, CYCLE, GREEN, RED, legend, literal, panels

_MOST_NAMED = len(CYCLE)  # channels with a line of their own
_MOST_UNITS = 3  # each of which has a panel
_SPREAD = (0.05, 0.5, 0.95)  # the quantiles that stand for many channels
_OUTLIERS = 3  # that are drawn beside them, if they lie this many times from the median
_OUTLYING = 3
_MOST_TICKS = 20
_IN_A_DECADE = 18  # the first frequencies, which choose the unit: a lock-in's noise falls steeply


def noise_figure(result: xr.Dataset) -> Figure:
    """The densities, in a panel for each unit; the coherence; the Allan deviation; the sweep."""
    groups = _by_unit(result)
    has_coherence = "coherence" in result
    has_sweep = "sweep_signal" in result
    rows = len(groups[:_MOST_UNITS]) + has_coherence + 1 + has_sweep
    figure, axes = panels(rows, height=2.7)
    remaining = iter(axes)
    for part, unit, scale in groups[:_MOST_UNITS]:
        _draw_density(next(remaining), part, unit, scale)
    if has_coherence:
        _draw_coherence(next(remaining), result)
    _draw_allan_deviation(next(remaining), *groups[0])
    if has_sweep:
        draw_sweep(next(remaining), result)
    if groups[_MOST_UNITS:]:
        left_out = ", ".join(unit for _, unit, _ in groups[_MOST_UNITS:])
        figure.suptitle(f"The channels in {left_out} are not drawn", fontsize=10)
    return style.finish_figure(figure)


def _by_unit(result: xr.Dataset) -> list[tuple[xr.Dataset, str, float]]:
    """The channels of each unit, the most first; the unit to show; and the factor to that."""
    if "channel" in result.dims:
        units = result["unit"].values
        parts = {str(unit): result.isel(channel=units == unit) for unit in dict.fromkeys(units)}
    else:
        parts = {str(np.asarray(result.coords.get("unit", result.attrs["record_units"]))): result}
    groups = []
    for unit, part in sorted(parts.items(), key=lambda pair: -pair[1]["density"].size):
        slow = float(part["density"].isel(frequency=slice(_IN_A_DECADE)).median())
        shown, scale = style.tesla_unit(slow) if unit == "T" else (unit, 1.0)
        groups.append((part, literal(shown), scale))
    return groups


def _draw_density(ax: Axes, result: xr.Dataset, unit: str, scale: float) -> None:
    hertz = result["frequency"].values
    density = scale * result["density"]
    if "channel" in result.dims:
        _draw_channels(ax, hertz, density)
    else:
        lower, upper = (scale * result[name] for name in ("density_lower", "density_upper"))
        label = f"{100 * result.attrs['confidence']:g} % band"
        ax.fill_between(
            hertz, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label=label, rasterized=True
        )
        name = re.sub(r"\s*\(\S+\)$", "", result.attrs["variable"])  # the axis has the unit
        ax.plot(hertz, density, color=BLUE, linewidth=0.7, label=literal(name))
    if "raw_density" in result:
        _draw_raw(ax, result, scale)
    ax.set(xlabel="frequency (Hz)", ylabel=f"density ({unit}/√Hz)", xscale="log")
    ax.set_yscale("log" if np.any(density > 0) else "linear")
    tesla, base = in_base_unit(unit)
    if "predicted_sensitivity" in result and base == "T":
        _draw_prediction(ax, result, 1 / tesla)
    legend(ax, columns=3)


def _draw_raw(ax: Axes, result: xr.Dataset, scale: float) -> None:
    raw = scale * result["raw_density"].where(result["is_reference"] == 0)
    if raw.notnull().any():
        label = "before regression"
        if raw.size > np.size(result["frequency"]):
            label += ", median" * bool((result["is_reference"] == 0).sum() > 1)
            raw = raw.median("channel")
        ax.plot(
            result["frequency"], raw.squeeze(), color="0.6", linewidth=0.7, label=label, zorder=1
        )


def _draw_prediction(ax: Axes, result: xr.Dataset, per_tesla: float) -> None:
    """Within the record's frequencies, to which it must not add any."""
    low, high = result["frequency"].values[[0, -1]]
    curves = result["predicted_sensitivity"].sel(predicted_frequency=slice(low, high))
    names = [f" along {name}" for name in curves["component"].values] if curves.ndim > 1 else [""]
    rows = np.atleast_2d(curves.values.T)
    for name, row, dashes in zip(names, rows, ("--", ":", "-."), strict=False):
        label = f"predicted{name}"
        ax.plot(curves["predicted_frequency"], per_tesla * row, dashes, color="k", label=label)


def _draw_channels(ax: Axes, x: np.ndarray, curves: xr.DataArray, marker: str = "") -> None:
    """A few have a line each. Many are a band, beside those that lie far from it."""
    curves = curves.isel(channel=(curves.values > 0).any(axis=1))
    look = {"linewidth": 0.8, "marker": marker, "markersize": 3}
    colors = CYCLE
    if len(curves) > _MOST_NAMED:
        low, middle, high = curves.quantile(_SPREAD, "channel").values
        label = f"90 % of {len(curves)} channels"
        ax.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label=label)
        ax.plot(x, middle, color=BLUE, label="median", **look)
        with np.errstate(all="ignore"):
            distances = np.abs(np.nanmedian(np.log(curves.values / middle), axis=1))
        furthest = np.argsort(-distances)[:_OUTLIERS]
        curves = curves.isel(channel=furthest[distances[furthest] > math.log(_OUTLYING)])
        colors = CYCLE[1:]
    for curve, color in zip(curves, colors, strict=False):
        ax.plot(x, curve, color=color, label=f" {literal(curve['channel'].item())}", **look)


def _draw_coherence(ax: Axes, result: xr.Dataset) -> None:
    """Of a pair over the frequency, and of more as a matrix."""
    coherence = result["coherence"]
    for dim in {"channel", "other_channel"}.intersection(coherence.dims):
        sound = coherence.dropna(dim, how="all")
        coherence = sound if sound.sizes[dim] > 1 else coherence
    if coherence.ndim < 3 or coherence.shape[:2] == (2, 2):
        pair = coherence.isel(channel=0, other_channel=1) if coherence.ndim == 3 else coherence
        ax.plot(result["frequency"], pair.T, color=GREEN, linewidth=0.7)
        ax.set(xlabel="frequency (Hz)", ylabel="coherence", xscale="log", ylim=(0, 1))
        return
    # Each decade counts alike, as on the densities' axis.
    mean = coherence.weighted(1 / result["frequency"]).mean("frequency")
    image = ax.pcolormesh(mean.values, vmin=0, vmax=1, cmap="viridis", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="mean coherence")
    ax.grid(False)
    for axis, dim, most in (
        (ax.xaxis, "other_channel", _MOST_TICKS),
        (ax.yaxis, "channel", _MOST_TICKS / 2),
    ):
        places = np.arange(0, mean.sizes[dim], math.ceil(mean.sizes[dim] / most))
        axis.set_ticks(places + 0.5, list(map(literal, mean[dim].values[places])), fontsize=8)
    ax.tick_params("x", rotation=90 if mean.sizes["other_channel"] > _MOST_NAMED else 0)


def _draw_allan_deviation(ax: Axes, result: xr.Dataset, unit: str, scale: float) -> None:
    deviation = scale * result["allan_deviation"]
    if "channel" in result.dims:
        _draw_channels(ax, result["tau"].values, deviation, marker="o")
    else:
        stderr = scale * result["allan_deviation_stderr"]
        label = style.with_band("overlapping")
        ax.plot(result["tau"], deviation, "o-", color=RED, markersize=3, linewidth=1, label=label)
        style.error_band(ax, result["tau"], deviation, stderr, lambda x: x, RED)
    ax.set(xlabel="averaging time τ (s)", ylabel=f"Allan deviation ({unit})", xscale="log")
    ax.set_yscale("log" if np.any(deviation > 0) else "linear")
    legend(ax)
