"""The figure of a sensitivity."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.model.units import units_of

from . import style
from .style import BLUE, GREEN, ORANGE, PURPLE, RED, SKY, legend

_FEW_POINTS = 12  # under which each gets a marker
_LEAST_CROSSTALK = 1e-6  # that is drawn
_MOST_REJECTION = 1e12  # that is drawn; beyond it there is only rounding
# The colour and the dashes of each source of noise.
_LINES = {
    "shot": (BLUE, "--"),
    "spin": (RED, "-."),
    "backaction": (RED, ":"),
    "electronic": (GREEN, "--"),
    "flicker": (ORANGE, ":"),
    "hum": (PURPLE, "-"),
    "coil": (SKY, "-."),
    "field": ("0.5", "--"),
    "atom_number": ("0.5", ":"),
}


def sensitivity_figure(result: xr.Dataset) -> Figure:
    marker = "o" if result.sizes["frequency"] < _FEW_POINTS else ""

    def draw(axes: list[Axes], part: xr.Dataset) -> None:
        top, *middle, gain, phase = axes
        _draw_budget(top, part, marker)
        _draw_response(gain, phase, part, marker)
        for ax in middle:
            _draw_rejection(ax, part, marker)

    heights = (2.2, 1, 1, 1) if "rejection" in result else (2.2, 1, 1)
    options = {"sharex": True, "height_ratios": heights, "height": 2.0}
    figure = style.component_figure(result.sortby("frequency"), len(heights), draw, **options)
    return style.finish_figure(figure)


def _draw_rejection(ax: Axes, result: xr.Dataset, marker: str) -> None:
    rejection = result["rejection"]
    if rejection.isnull().all():
        ax.set_axis_off()
    elif (rejection < _MOST_REJECTION).any():
        shown = rejection.where(rejection < _MOST_REJECTION)
        ax.plot(result["frequency"], shown, color="k", linewidth=1.2, marker=marker)
        ax.set(ylabel="rejection", yscale="log")
    else:
        ax.text(0.5, 0.5, "no uniform field gets through", transform=ax.transAxes, ha="center")
        ax.set(ylabel="rejection", yticks=[])


def _draw_crosstalk(ax: Axes, result: xr.Dataset, marker: str) -> None:
    for place, name in enumerate(result["other_component"].values):
        gain = result["crosstalk"].sel(other_component=name)
        is_rejection = "rejection" in result and units_of(name) != style.units_in(result)
        if (gain > _LEAST_CROSSTALK).any() and not is_rejection:
            line = {"color": style.color_of(name, place), "linewidth": 1, "marker": marker}
            ax.plot(result["frequency"], gain, "--", label=f"from {name}", **line)


def _draw_budget(ax: Axes, result: xr.Dataset, marker: str) -> None:
    hertz = result["frequency"].values
    units = style.units_in(result)
    total = units.in_density * result["sensitivity"].values
    ax.plot(hertz, total, color="k", linewidth=1.8, marker=marker, label="total")
    for source in result["source"].values:
        color, dashes = _LINES[str(source)]
        part = units.in_density * result["budget"].sel(source=source)
        ax.plot(hertz, part, dashes, color=color, linewidth=1.1, label=source.replace("_", " "))
    ax.set_ylabel(f"sensitivity ({units.density})")
    finite = total[np.isfinite(total)]
    if finite.size:  # a negligible source must not set the scale
        ax.set(yscale="log", ylim=(finite.min() / 20, finite.max() * 1.5))
    else:
        ax.text(0.5, 0.5, "no response", transform=ax.transAxes, ha="center")
    legend(ax, columns=5)


def _draw_response(gain: Axes, phase: Axes, result: xr.Dataset, marker: str) -> None:
    hertz = result["frequency"].values
    gain.plot(hertz, result["response"], color="k", linewidth=1.2, marker=marker)
    gain.set(ylabel="response", yscale="log" if (result["response"] > 0).any() else "linear")
    if "crosstalk" in result:
        _draw_crosstalk(gain, result, marker)
    bandwidth = result.attrs["bandwidth"]
    if math.isfinite(bandwidth):
        gain.plot([], [], " ", label=f"bandwidth {bandwidth:.4g} Hz")  # only for the legend
        handles = 1.8 if len(gain.lines) > 2 else 0
        gain.legend(loc="lower left", fontsize=9, handlelength=handles, edgecolor="none")
    phase.plot(hertz, np.degrees(result["response_phase"]), color="k", linewidth=1.2, marker=marker)
    phase.set(xlabel="frequency (Hz)", ylabel="phase (°)")
    phase.set_xscale("log" if hertz[0] > 0 else "linear")
    phase.margins(x=0)
