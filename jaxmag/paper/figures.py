"""The paper's figures that are not the standard one of a run."""

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..experiment import datasets
from ..experiment.bounds import quantum_limit
from ..io.experiments import preset
from ..plots import runs
from ..plots.style import legend, panels


def at_the_limit(results: dict[str, xr.Dataset]) -> Figure:
    figure, axes = panels(2, height=3.0)
    titles = {"ou-collective": "matched filter", "ou-mismatched": r"$q_K=q/2$, $\chi_K=10\chi$"}
    entries = ([], [])
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        runs.error(ax, results[f"{name}-log"])
        ax.set(yscale="linear", ylim=(1.3, 4.2))
        ax.set_title(title, loc="right", fontsize=9)
        legend(ax)
        inset = ax.inset_axes((0.42, 0.52, 0.55, 0.44))
        runs.trajectory(inset, results[name].sel(time=slice(0, 2e-3)))
        entries = inset.get_legend_handles_labels()
        inset.tick_params(labelsize=7)
        for label in (inset.xaxis.label, inset.yaxis.label):
            label.set_fontsize(8)
    figure.legend(
        *entries,
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
        title="insets",
        title_fontsize=9,
    )
    return figure


def cardiac(result: xr.Dataset) -> Figure:
    figure, (whole, beat) = panels(2, height=2.8)
    runs.trajectory(whole, result)
    runs.trajectory(beat, result.sel(time=slice(0.052, 0.062)))
    for ax in (whole, beat):
        runs.tesla_axis(ax, result, "field (pT)")
    legend(whole)
    beat.set_title("the third R-wave", loc="right", fontsize=9)
    return figure


def limit_data() -> xr.Dataset:
    """The limit for an infinitely wide prior, over N and t."""
    experiment = preset("ou").replace({"sensor.n_atoms_std": 0.0})
    atoms, times = np.geomspace(1e3, 1e15, 97), np.geomspace(1e-10, 1e-2, 81)
    limits = [
        quantum_limit(experiment.replace({"sensor.n_atoms": n}), times, initial_std=np.inf)
        for n in atoms
    ]
    variables = {
        "sensor.n_atoms": datasets.label_setting(
            experiment, "sensor.n_atoms", "sensor.n_atoms", atoms
        ),
        "time": datasets.label_variable("time", "time", times),
        "quantum_limit": datasets.label_variable(
            "quantum_limit", ("sensor.n_atoms", "time"), limits
        ),
    }
    return datasets.make_result("paper", experiment, variables, [])


def limit_map(data: xr.Dataset) -> Figure:
    figure, (ax,) = panels(1, height=4.2)
    grid = (data["time"].values, data["sensor.n_atoms"].values, data["quantum_limit"].values)
    image = ax.pcolormesh(*grid, norm=LogNorm(), cmap="viridis", shading="gouraud", rasterized=True)
    lines = ax.contour(*grid, levels=10.0 ** np.arange(-2, 9, 2), colors="w", linewidths=0.7)
    figure.colorbar(image, label=r"quantum limit $V_\infty$ (rad²/s²)").add_lines(lines)
    ax.set(xscale="log", yscale="log", xlabel="time (s)", ylabel="atom number N")
    ax.grid(False)
    return figure
