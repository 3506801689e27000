"""The paper's figures that are not the standard one of a run."""

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxmag.jobs.experiment.files import preset
from jaxmag.jobs.experiment.limits import quantum_limit
from jaxmag.jobs.results import datasets
from jaxmag.plots import runs
from jaxmag.plots.style import legend, panel_grid, panels

_INSET = slice(0, 2e-3)  # s: the start of a trajectory, short enough to see the estimate follow
_THIRD_R_WAVE = slice(0.052, 0.062)  # s


def at_the_limit(results: dict[str, xr.Dataset]) -> Figure:
    """The paper's insets stand beside the errors here, where they cannot cover them."""
    figure, rows = panel_grid(2, 2, height=2.5, width=10, sharex="col", sharey="col")
    titles = {
        "ou-collective": "Matched filter",
        "ou-mismatched": r"Mismatched filter, $q_K=q/2$ and $\chi_K=10\chi$",
    }
    for (left, right), (name, title) in zip(rows, titles.items(), strict=True):
        runs.draw_error(left, results[f"{name}-log"])
        left.set_yscale("linear")
        left.text(0.98, 0.94, title, ha="right", va="top", transform=left.transAxes)
        runs.draw_trajectory(right, results[name].sel(time=_INSET))
    for ax in rows[0]:
        ax.set_xlabel("")
        legend(ax)
    return figure


def cardiac(result: xr.Dataset) -> Figure:
    figure, (whole, beat) = panels(2, height=2.8)
    runs.draw_trajectory(whole, result)
    runs.draw_trajectory(beat, result.sel(time=_THIRD_R_WAVE))
    for ax in (whole, beat):
        runs.add_field_axis(ax, result, "field")
    legend(whole)
    beat.set_title("the third R-wave", loc="right", fontsize=9)
    return figure


def limit_data() -> xr.Dataset:
    """The limit for an infinitely wide prior, over N and t."""
    experiment = preset("ou").replace({"sensor.n_atoms_std": 0.0})
    atoms = np.geomspace(1e3, 1e15, 97)  # eight to a decade
    times = np.geomspace(1e-10, 1e-2, 81)  # ten to a decade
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
