"""The paper's figures and numbers, in one go."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.experiment.files import preset
from jaxmag.jobs.results.files import encode_netcdf
from jaxmag.jobs.results.folders import Folder
from jaxmag.jobs.simulate.simulate import simulate
from jaxmag.plots.runs import run_figure
from jaxmag.plots.style import render

from . import figures, numbers

_OU_PRESETS = ("ou", "ou-collective", "ou-mismatched", "ou-strong")
_TRAJECTORIES = 1000
_QUICK_TRAJECTORIES = 64
_LOGARITHMIC_TIMES = {"run.spacing": "log", "run.points": 200}
_LIMIT = "limit-over-n-and-t"  # names both a figure and its data
_FIGURES: dict[str, Callable[[dict[str, xr.Dataset]], Figure]] = {
    "tracking": lambda results: run_figure(results["ou-log"], results["ou"]),
    "quantum-limit": figures.at_the_limit,
    "cardiac": lambda results: figures.cardiac(results["mcg"]),
    "strong-measurement": lambda results: run_figure(
        results["ou-strong-log"], results["ou-strong"]
    ),
    _LIMIT: lambda results: figures.limit_map(results[_LIMIT]),
}
_FORMATS = ("png", "pdf")


def reproduce(path: str, *, quick: bool, force: bool) -> str:
    """Fill a folder, and return the table that compares the paper's numbers with these."""
    size = {"run.trajectories": _QUICK_TRAJECTORIES if quick else _TRAJECTORIES}
    experiments = _experiments(size)
    outputs = [f"{title}.{kind}" for title in _FIGURES for kind in _FORMATS]
    outputs += [f"{name}.nc" for name in (*experiments, _LIMIT)]
    outputs.append("numbers.txt")
    with Folder(path, f"paper {size}", outputs, force=force, marker="ou.nc") as folder:
        results = _simulate_all(experiments, folder.checkpoint)
        results[_LIMIT] = figures.limit_data()
        table = numbers.table(results)
        files = {
            f"{name}.nc": encode_netcdf(result.assign_attrs(job_id=folder.job_id))
            for name, result in results.items()
        }
        for title, draw in _FIGURES.items():
            images = render(draw(results), *_FORMATS)
            for kind, image in zip(_FORMATS, images, strict=True):
                files[f"{title}.{kind}"] = image
        files["numbers.txt"] = table.encode()
        folder.fill(files)
    return f"\n{table}\nFigures and data are in {folder.path}"


def _experiments(size: dict[str, int]) -> dict[str, Experiment]:
    """The presets, and those of a wandering field again for the figures over logarithmic time."""
    experiments = {name: preset(name).replace(size) for name in (*_OU_PRESETS, "mcg")}
    for name in _OU_PRESETS:
        experiments[f"{name}-log"] = experiments[name].replace(_LOGARITHMIC_TIMES)
    return experiments


def _simulate_all(experiments: dict[str, Experiment], checkpoint: Path) -> dict[str, xr.Dataset]:
    results = {}
    for number, (name, experiment) in enumerate(experiments.items(), 1):
        print(f"Running {name} ({number} of {len(experiments)})", flush=True)
        results[name] = simulate(experiment, checkpoint=checkpoint)
    return results
