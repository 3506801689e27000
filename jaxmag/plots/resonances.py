"""The figures of the settled atoms: at one point, and as resonance curves."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.jobs.results.datasets import polarisations

from . import style
from .style import AXIS_COLORS, CYCLE, axis_label, legend, literal, panels
from .sweeps import describe_point, shown_part

_MOST_HARMONICS = 3  # in a panel
_FEW_POINTS = 12  # under which each gets a marker
_DASHES = ("-", "--", ":", "-.")  # of the cells in turn
_PARTS = {"in_phase": ("--", "cos"), "quadrature": ("-", "sin")}


def _is_modulated(result: xr.Dataset) -> bool:
    return bool((result["harmonic_frequency"] > 0).any())


def point_figure(result: xr.Dataset) -> Figure:
    channels = result["channel"].values if _is_modulated(result) else []
    figure, (top, *others) = panels(1 + len(channels))
    bars = _polarisations(result)
    heights, colors, _ = zip(*bars.values(), strict=True)
    top.bar(list(bars), list(map(float, heights)), 0.5, color=colors)
    top.set(xlabel="axis", ylabel="mean polarisation")
    for ax, channel in zip(others, channels, strict=True):
        for shift, color, (name, (_, wave)) in zip(
            (-0.15, 0.15), CYCLE, _PARTS.items(), strict=False
        ):
            amplitudes = result[name].sel(channel=channel)
            ax.bar(result["harmonic"] + shift, amplitudes, 0.3, color=color, label=f"{wave} nΩt")
        ax.set(xlabel="harmonic n", ylabel=f"amplitude along {channel}", xticks=result["harmonic"])
        legend(ax)
    return style.finish_figure(figure)


def resonance_figure(result: xr.Dataset) -> Figure:
    """Over the first swept name. Under a second, each panel has its liveliest curve alone."""
    result, shown, notes = shown_part(result)
    groups = {"mean polarisation": _polarisations(result)}
    if _is_modulated(result):
        for channel in result["channel"].values:
            groups[f"amplitude along {channel}"] = _harmonics(result.sel(channel=channel), shown[0])
    figure, axes = panels(len(groups), height=2.7, sharex=True)
    for ax, (label, curves) in zip(axes, groups.items(), strict=True):
        if len(shown) > 1:
            name = max(curves, key=lambda name: _liveliness(curves[name][0], shown[0]))
            curves = _family(curves[name][0], shown[1])
            label = f"{label}: {name}"
        _draw_curves(ax, result[shown[0]], curves)
        ax.set_ylabel(label)
    axes[-1].set_xlabel(axis_label(result[shown[0]]))
    if notes:
        figure.suptitle("; ".join(notes), fontsize=10)
    return style.finish_figure(figure)


# By its label, each curve with its colour and its dashes.
_Curves = dict[str, tuple[xr.DataArray, str, str]]


def _liveliness(curve: xr.DataArray, name: str) -> float:
    return float((curve.max(name) - curve.min(name)).fillna(0).max())


def _polarisations(result: xr.Dataset) -> _Curves:
    return {
        name: (curve, AXIS_COLORS[name[-1]], _DASHES[place // result.sizes["axis"] % len(_DASHES)])
        for place, (name, curve) in enumerate(polarisations(result).items())
    }


def _harmonics(result: xr.Dataset, name: str) -> _Curves:
    """Those that vary most along the sweep."""

    def liveliness(order: int) -> float:
        return max(_liveliness(result[part].sel(harmonic=order), name) for part in _PARTS)

    orders = sorted(result["harmonic"].values, key=liveliness, reverse=True)[:_MOST_HARMONICS]
    return {
        f"{wave} {order}Ωt": (result[part].sel(harmonic=order), color, dashes)
        for order, color in zip(sorted(orders), CYCLE, strict=False)
        for part, (dashes, wave) in _PARTS.items()
    }


def _family(curve: xr.DataArray, name: str) -> _Curves:
    members = [curve.isel({name: place}) for place in range(curve.sizes[name])]
    return {
        describe_point(member[name]): (member, CYCLE[place % len(CYCLE)], "-")
        for place, member in enumerate(members)
    }


def _draw_curves(ax: Axes, axis: xr.DataArray, curves: _Curves) -> None:
    x = axis.values if axis.dtype.kind in "fiu" else np.array(list(map(literal, axis.values)))
    marker = "o" if len(x) < _FEW_POINTS else ""
    for label, (curve, color, dashes) in curves.items():
        ax.plot(x, curve, color=color, linestyle=dashes, marker=marker, linewidth=1.2, label=label)
    if style.is_geometric(axis.values):
        ax.set_xscale("log")
    legend(ax, columns=3)
