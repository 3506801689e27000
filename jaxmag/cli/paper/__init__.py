"""The paper's figures and numbers, in one go."""

import xarray as xr

from jaxmag.jobs.experiment.files import preset
from jaxmag.jobs.results.files import encode_netcdf
from jaxmag.jobs.results.folders import Folder
from jaxmag.jobs.simulate.simulate import simulate
from jaxmag.plots.runs import run_figure
from jaxmag.plots.style import render

from . import figures, numbers

_OU_PRESETS = ("ou", "ou-collective", "ou-mismatched", "ou-strong")


def reproduce(path: str, *, quick: bool, force: bool) -> str:
    """Fill a folder, and return the table that compares the paper's numbers with these."""
    size = {"run.trajectories": 64 if quick else 1000}
    experiments = {name: preset(name).replace(size) for name in (*_OU_PRESETS, "mcg")}
    logarithmic = {"run.spacing": "log", "run.points": 200}
    experiments |= {f"{name}-log": experiments[name].replace(logarithmic) for name in _OU_PRESETS}
    titles = ("tracking", "quantum-limit", "cardiac", "strong-measurement", "limit-over-n-and-t")
    outputs = [f"{title}.{kind}" for title in titles for kind in ("png", "pdf")]
    outputs += [f"{name}.nc" for name in (*experiments, titles[-1])] + ["numbers.txt"]
    with Folder(path, f"paper {size}", outputs, force=force, marker="ou.nc") as folder:
        results: dict[str, xr.Dataset] = {}
        for name, experiment in experiments.items():
            print(f"Running {name} ({len(results) + 1} of {len(experiments)})", flush=True)
            results[name] = simulate(experiment, checkpoint=folder.checkpoint)
        results[titles[-1]] = figures.limit_data()
        drawn = (
            run_figure(results["ou-log"], results["ou"]),
            figures.at_the_limit(results),
            figures.cardiac(results["mcg"]),
            run_figure(results["ou-strong-log"], results["ou-strong"]),
            figures.limit_map(results[titles[-1]]),
        )
        table = numbers.table(results)
        files = {
            f"{name}.nc": encode_netcdf(r.assign_attrs(job_id=folder.job_id))
            for name, r in results.items()
        }
        for title, figure in zip(titles, drawn, strict=True):
            files[f"{title}.png"], files[f"{title}.pdf"] = render(figure, "png", "pdf")
        folder.fill(files | {"numbers.txt": table.encode()})
    return f"\n{table}\nFigures and data are in {folder.path}"
