"""The manual's accuracy tables."""

import xarray as xr

import jaxmag as jm
from jaxmag.jobs.simulate.consistency import judge
from jaxmag.jobs.simulate.execution.executors import run_jobs
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.jobs.simulate.simulate import label_batch
from jaxmag.loop.closed_loop import close_loop
from jaxmag.model.model import resolve

from .timing import table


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
    return xr.Dataset(label_batch(job, batch, judge(job.model, batch, job.grid.times)))


def gaussian_against_exact(n, strength, kappa_loc):
    """The preset, rescaled so that the filter's bandwidth and the control's rate stay."""
    scale, size = 30 / n, 512
    sensor = {"n_atoms": n, "measurement_strength": strength, "kappa_loc": kappa_loc}
    field = {"q": 3e9 * scale**2 * 1e3 / strength, "initial_std": 2e3 * scale**0.5}
    run = {"trajectories": size, "examples": size, "points": 10}
    exact = jm.preset("ou-exact").replace(
        {"sensor": sensor, "field": field, "run": run, "control.gain": 1e4 * scale**0.5}
    )
    job = plan_job(resolve(exact))  # one grid gives both models the same noise
    jobs = [
        job,
        job._replace(loop=close_loop(resolve(exact.replace({"run.atoms": "gaussian"})), None)),
    ]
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


def main():
    step_and_precision()
    validity()
