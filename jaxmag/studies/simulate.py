"""Monte Carlo over trajectories and atom numbers."""

from typing import Any

import numpy as np
import xarray as xr

from ..base.files import PathLike, validate_path
from ..base.settings import checked, count, is_traced
from ..loop.experiment import Experiment, verified
from ..loop.grid import every_sample
from . import advice, chunks, datasets
from .checkpoints import Checkpoints
from .chunks import Job
from .executors import run_jobs
from .tally import Tally


def simulate(
    experiment: Experiment,
    *,
    progress: bool | None = None,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Run the experiment's trajectories on all local devices, and average them.

    `progress` forces the bar on or off. `checkpoint` is a folder from which the same call
    resumes. `client` is a Dask client to run on instead. `chunk_size` is the number of
    trajectories that a device takes at once. None of these changes the result beyond rounding.
    """
    job, notes = planned(experiment)
    advice.announce(notes)
    (tally,) = run_jobs([job], progress=progress, **execution(chunk_size, checkpoint, client))
    return as_dataset(job, tally, notes + advice.announce(failures(tally)))


def planned(experiment: Experiment) -> tuple[Job, list[str]]:
    """The checked job, and the reasons to distrust it that are known beforehand."""
    if is_traced(experiment):
        raise ValueError("simulate cannot be traced. Under jit, vmap or grad, use rollout.")
    job = chunks.prepared(verified(experiment))
    return job, advice.before_simulating(job.experiment, job.loop, job.grid)


def execution(chunk_size: int | None, checkpoint: PathLike | None, client: Any) -> dict[str, Any]:
    size = None if chunk_size is None else checked("chunk_size", chunk_size, count(1, 10**6))
    folder = None if checkpoint is None else Checkpoints(validate_path("checkpoint", checkpoint))
    return {"chunk_size": size, "checkpoints": folder, "client": client}


def failures(tally: Tally) -> list[str]:
    return advice.about_failures(tally.size, *tally.failures)


def as_dataset(job: Job, tally: Tally, notes: list[str]) -> xr.Dataset:
    experiment, times = job.experiment, np.asarray(job.grid.times)
    curves = {name: values for name, values in tally.mean.items() if name != "score"}
    curves |= {
        f"{name}_stderr": tally.stderr(name)
        for name in ("amse", "smoothed_amse", "squeezing")
        if name in curves
    }
    curves |= {"time": times, "quantum_limit": datasets.limit_curve(experiment, times)}
    variables = datasets.over("time", curves)
    if experiment.run.examples:
        examples: dict[str, Any] = dict(tally.examples)
        if job.loop.free:
            examples["control"] = None
        white = examples.pop("white_phase")
        if experiment.field.white_noise > 0:
            noise = np.diff(white, prepend=0) / np.diff(times, prepend=0)
            examples["omega_noisy"] = examples["omega"] + noise
        variables |= datasets.over(("example", "time"), examples)
        variables |= datasets.over("example", {"example": np.arange(len(white))})
    if experiment.run.record:
        variables |= _record(job)
    lost, non_finite = map(int, tally.failures)
    attrs: dict[str, Any] = {} if job.grid.period is None else {"sample_period": job.grid.period}
    return datasets.result(
        "run",
        experiment,
        variables,
        notes,
        trajectories=tally.size,
        failed_trajectories=lost + non_finite,
        non_finite_trajectories=non_finite,
        dt=job.grid.dt,
        **attrs,
    )


def _record(job: Job) -> dict[str, xr.Variable]:
    """The first trajectory once more, kept at every sample."""
    grid, readout = every_sample(job.grid), job.experiment.readout
    seen, _ = chunks.trajectories(job._replace(grid=grid), 0, 1)
    photocurrent = (readout.gain or 1.0) * np.asarray(seen.photocurrent)[0] + (
        readout.offset or 0.0
    )
    record = {
        "sample_time": grid.times,
        "photocurrent": photocurrent,
        "recorded_control": None if job.loop.free else seen.control[0],
        "recorded_omega": seen.omega[0],
        "recorded_estimate": seen.omega_estimate[0],
    }
    return datasets.over("sample_time", record)
