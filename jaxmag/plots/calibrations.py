"""The figures of a calibration: a sweep with its slope, and a fitted model's check."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.jobs.spectrum.density import band_factors

from . import style
from .style import BLUE, GREEN, RED, legend, literal, panels

_SHOWN_WIDTHS = 3  # to either side of the zero


def calibration_figure(result: xr.Dataset) -> Figure:
    if "sweep_signal" in result:
        figure, (ax,) = panels(1, height=3.5)
        draw_sweep(ax, result)
        return style.finish_figure(figure)
    has_innovations = "innovation_power" in result
    figure, axes = panels(1 + int(has_innovations), height=2.9)
    if has_innovations:
        _draw_innovations(axes[0], result)
    _draw_correlations(axes[-1], result)
    return style.finish_figure(figure)


def draw_sweep(ax: Axes, result: xr.Dataset) -> None:
    zero, width, slope, level = (
        float(result[n]) for n in ("zero_field", "width", "slope", "signal_level")
    )
    field = result["sweep_field"].values
    unit, scale = style.tesla_unit(float(np.abs(field).max()))
    ax.plot(scale * field, result["sweep_signal"], color=BLUE, linewidth=0.9, label="sweep")
    reach = float(np.nan_to_num(result["signal_height"] / abs(2 * slope), nan=np.ptp(field) / 2))
    tangent = np.array([-reach, reach])
    ax.plot(scale * (zero + tangent), level + slope * tangent, "--", color=RED, label="slope")
    ax.plot(scale * zero, level, "o", color=RED, label=f"zero at {scale * zero:.4g} {unit}")
    if np.isfinite(width):
        edges = scale * (zero + np.array([-width, width]) / 2)
        ax.axvspan(
            *edges, color=GREEN, alpha=0.15, linewidth=0, label=f"width {scale * width:.3g} {unit}"
        )
        shown = np.clip(zero + _SHOWN_WIDTHS * np.array([-width, width]), field.min(), field.max())
        ax.set_xlim(*scale * shown)
    ax.set(xlabel=f"field ({unit})", ylabel=f"signal ({literal(result['sweep_signal'].units)})")
    legend(ax)


def _draw_innovations(ax: Axes, result: xr.Dataset) -> None:
    power = result["innovation_power"]
    lower, upper = band_factors(power.attrs["degrees_of_freedom"])
    ax.axhspan(1 / upper, 1 / lower, color="k", alpha=0.2, linewidth=0, label="a right model, 95 %")
    ax.plot(result["frequency"], power, color=GREEN, linewidth=0.9, label="innovations")
    ax.set(xlabel="frequency (Hz)", ylabel="power over the expected")
    ax.set_yscale("log" if (power > 0).all() else "linear")
    legend(ax)


def _draw_correlations(ax: Axes, result: xr.Dataset) -> None:
    correlation = result["correlation"].values
    names = list(map(literal, result["setting"].values))
    image = ax.pcolormesh(correlation, vmin=-1, vmax=1, cmap="RdBu_r")
    ax.figure.colorbar(image, ax=ax, label="correlation of the errors")
    for (row, column), value in np.ndenumerate(correlation):
        color = "w" if abs(value) > 0.6 else "k"
        ax.text(column + 0.5, row + 0.5, f"{value:.2f}", ha="center", va="center", color=color)
    places = np.arange(len(names)) + 0.5
    ax.set_xticks(places, [str(number + 1) for number in range(len(names))])
    ax.set_yticks(places, [f"{name}  {number + 1}" for number, name in enumerate(names)])
    ax.invert_yaxis()
    ax.grid(False)
