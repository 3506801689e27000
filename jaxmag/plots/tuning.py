"""The figure of a tuning."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from . import style
from .style import BLUE, CYCLE, RED, legend, literal, panels


def tuning_figure(result: xr.Dataset) -> Figure:
    figure, (top, middle, *bottom) = panels(2 + ("amse" in result))
    scale, name = (1e15, "sensitivity (fT/√Hz)") if "band" in result.attrs else (1.0, "objective")
    top.plot(result["iteration"], scale * result["objective"], "o-", color="k", markersize=3)
    top.set(
        xlabel="iteration",
        ylabel=name,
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
    return style.finish_figure(figure)
