"""The figures of a sensitivity, and of a record's noise."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from . import style
from .style import BLUE, GREEN, ORANGE, PURPLE, RED, SKY, legend, literal, panels

_LINES = {
    "shot": (BLUE, "--"),
    "spin": (RED, "-."),
    "electronic": (GREEN, "--"),
    "flicker": (ORANGE, ":"),
    "hum": (PURPLE, "-"),
    "coil": (SKY, "-."),
    "field": ("0.5", "--"),
    "atom_number": ("0.5", ":"),
}


def spectrum_figure(result: xr.Dataset) -> Figure:
    return _draw_noise(result) if "density" in result else _draw_sensitivity(result)


def _draw_sensitivity(result: xr.Dataset) -> Figure:
    figure, (top, gain, phase) = panels(3, height=2.0, sharex=True, height_ratios=(2.2, 1, 1))
    result = result.sortby("frequency")
    hertz, total = result["frequency"].values, 1e15 * result["sensitivity"].values
    marker = "o" if len(hertz) < 12 else ""
    top.plot(hertz, total, color="k", linewidth=1.8, marker=marker, label="total")
    for source in result["source"].values:
        color, dashes = _LINES[str(source)]
        part = 1e15 * result["budget"].sel(source=source)
        top.plot(hertz, part, dashes, color=color, linewidth=1.1, label=source.replace("_", " "))
    top.set(ylabel="sensitivity (fT/√Hz)", yscale="log")
    if (finite := total[np.isfinite(total)]).size:
        top.set_ylim(finite.min() / 20, finite.max() * 1.5)
    legend(top, 5)
    gain.plot(hertz, result["response"], color="k", linewidth=1.2, marker=marker)
    gain.set(ylabel="response", yscale="log")
    if math.isfinite(bandwidth := result.attrs["bandwidth"]):
        gain.plot([], [], " ", label=f"bandwidth {bandwidth:.4g} Hz")
        gain.legend(loc="lower left", frameon=False, fontsize=9, handlelength=0)
    phase.plot(hertz, np.degrees(result["response_phase"]), color="k", linewidth=1.2, marker=marker)
    phase.set(xlabel="frequency (Hz)", ylabel="phase (°)")
    phase.set_xscale("log" if hertz[0] > 0 else "linear")
    phase.margins(x=0)
    return style.finish_figure(figure)


def _draw_noise(result: xr.Dataset) -> Figure:
    figure, (top, bottom) = panels(2, height=2.7)
    unit, scale = literal(result.attrs["record_units"]), 1.0
    if unit == "T":
        unit, scale = style.choose_tesla_unit(float(result["density"].median()))
    hertz, density = result["frequency"].values, scale * result["density"].values
    band = f"{100 * result.attrs['confidence']:g} % band"
    top.fill_between(
        hertz,
        scale * result["density_lower"],
        scale * result["density_upper"],
        color=BLUE,
        alpha=0.25,
        linewidth=0,
        label=band,
        rasterized=True,
    )
    top.plot(hertz, density, color=BLUE, linewidth=0.7, label=literal(result.attrs["variable"]))
    top.set(xlabel="frequency (Hz)", ylabel=f"density ({unit}/√Hz)", xscale="log")
    deviation, stderr = (scale * result[f"allan_deviation{end}"] for end in ("", "_stderr"))
    bottom.plot(
        result["tau"],
        deviation,
        "o-",
        color=RED,
        markersize=3,
        linewidth=1,
        label=style.with_band("overlapping"),
    )
    style.error_band(bottom, result["tau"], deviation, stderr, lambda x: x, RED)
    bottom.set(xlabel="averaging time τ (s)", ylabel=f"Allan deviation ({unit})", xscale="log")
    for ax, values in ((top, density), (bottom, deviation)):
        ax.set_yscale("log" if np.any(values > 0) else "linear")
        legend(ax)
    return style.finish_figure(figure)
