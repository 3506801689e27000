"""The manual's accuracy tables, and its figures, which this writes to docs/."""

from pathlib import Path

import numpy as np
import xarray as xr

import jaxmag as jm
from jaxmag.loop.closed_loop import close_loop
from jaxmag.montecarlo.consistency import judge
from jaxmag.montecarlo.executors import run_jobs
from jaxmag.montecarlo.planning import plan_job
from jaxmag.montecarlo.simulate import label_batch
from jaxmag.plots import style

from .timing import table

DOCS = Path(__file__).parents[1] / "docs"


def worst(a, b):
    return 100 * float(abs(a / b - 1).max())


def step_and_precision():
    rows = []
    for name in ("ou", "ou-collective", "ou-mismatched", "ou-strong", "mcg"):
        experiment = jm.preset(name).replace(
            {"run.spacing": "log", "run.trajectories": 128, "sensor.n_atoms_std": 0}
        )
        double, single = (
            jm.simulate(experiment.replace({"run.precision": p})) for p in ("double", "single")
        )
        if name == "mcg":  # from a right start the variance hardly depends on the noise
            calm = {"filter.field.initial_value": None, "filter.field.initial_std": 1e-3}
            calm = jm.preset(name).replace(calm | {"run.trajectories": 256})
            default, converged = (jm.simulate(calm.replace({"run.dt": dt})) for dt in (None, 1e-6))
        else:
            default, converged = double, jm.predict(experiment)
        curves = ("filter_variance", "squeezing")
        rows.append(
            (
                f"`{name}`",
                *(worst(default[c], converged[c]) for c in curves),
                *(worst(single[c], double[c]) for c in ("amse", *curves)),
            )
        )
    header = (
        "Preset",
        "Step: variance",
        "Step: ξ²",
        "Single: aMSE",
        "Single: variance",
        "Single: ξ²",
    )
    table("Largest error over the saved times (%).", header, rows)


def as_dataset(job, batch):
    return xr.Dataset(label_batch(job, batch, judge(job.experiment, batch, job.grid.times)))


def gaussian_against_exact(n, strength, kappa_loc):
    """The preset, rescaled so that the filter's bandwidth and the control's rate stay."""
    scale, size = 30 / n, 512
    sensor = {"n_atoms": n, "measurement_strength": strength, "kappa_loc": kappa_loc}
    field = {"q": 3e9 * scale**2 * 1e3 / strength, "initial_std": 2e3 * scale**0.5}
    run = {"trajectories": size, "examples": size, "points": 10}
    exact = jm.preset("ou-exact").replace(
        {"sensor": sensor, "field": field, "run": run, "control.gain": 1e4 * scale**0.5}
    )
    job = plan_job(exact)  # one grid gives both models the same noise
    jobs = [job, job._replace(loop=close_loop(exact.replace({"run.atoms": "gaussian"}), None))]
    true, model = run_jobs(jobs, 0, as_dataset)
    a, b = (
        ((r.omega - r.omega_estimate) ** 2 / r.filter_variance)[:, 5:].mean("time").values
        for r in (true, model)
    )
    spin, squeezing = (100 * float(model[c][-1] / true[c][-1] - 1) for c in ("spin_x", "squeezing"))
    spread = 100 * float(true.squeezing_stderr[-1] / true.squeezing[-1])
    amse = (
        f"{100 * (b - a).mean() / a.mean():+.2f} ± {100 * (b - a).std() / a.mean() / size**0.5:.2f}"
    )
    return (
        n,
        f"{strength * 3e-4:.2g}",
        kappa_loc,
        f"{spin:+.3f}",
        f"{squeezing:+.2f} ± {spread:.2f}",
        amse,
    )


def validity():
    cases = [(n, 3e4 / n, 0) for n in (10, 20, 30, 50, 100, 200)] + [
        (30, 1e3, 100),
        (60, 1e3, 0),
        (100, 1e3, 0),
    ]
    header = ("N", "M·t", "κ_loc", "⟨X⟩", "ξ²", "aMSE")
    table(
        "The Gaussian model's error (%).", header, [gaussian_against_exact(*case) for case in cases]
    )


def figures():
    jm.plot(jm.simulate(jm.preset("ou"))).savefig(DOCS / "tracking.png", dpi=100)
    jm.plot_state(jm.preset("ou-exact")).savefig(DOCS / "state.png", dpi=80)
    periods, rows = np.array([0.25, 0.5, 1, 2, 4, 8]), []
    for period in periods:
        changes = {"readout.sample_period": period * 1e-6, "run.duration": 1.6e-4, "run.points": 20}
        result = jm.simulate(jm.preset("ou").replace(changes | {"run.trajectories": 20_000}))[
            ["amse", "filter_variance"]
        ]
        result = result.sel(time=slice(4e-5, None)).mean() / jm.predict(
            jm.preset("ou")
        ).amse.interp(time=1e-4)
        rows.append((float(period), float(result.amse), float(result.filter_variance)))
    table(
        "The cost of sampling near 0.1 ms, over the continuous aMSE.",
        ("Period (µs)", "aMSE", "Filter's variance"),
        rows,
    )
    figure, (ax,) = style.panels(1, height=3)
    ax.semilogx(periods, [row[1] for row in rows], "o", color=style.GREEN, label="Monte Carlo")
    ax.semilogx(
        periods, [row[2] for row in rows], "--", color=style.ORANGE, label="the filter's prediction"
    )
    ax.set(xlabel="sample period (µs)", ylabel="aMSE over the continuous aMSE")
    ax.set_xticks(periods, [f"{period:g}" for period in periods])
    ax.minorticks_off()
    style.legend(ax)
    figure.savefig(DOCS / "sampling.png", dpi=100)


def main():
    figures()
    step_and_precision()
    validity()
