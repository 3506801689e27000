"""Monte Carlo over trajectories and atom numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxmag.compile.runner import check_backend
from jaxmag.core.files import PathLike, validate_path
from jaxmag.core.messages import announce
from jaxmag.core.rules import check_value, count
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.results import datasets
from jaxmag.loop.timing.grid import save_every_sample
from jaxmag.model.controllers.hooks import drives_coil
from jaxmag.model.fields.hooks import white_noises
from jaxmag.model.model import resolve
from jaxmag.model.settings.identity import checkpoint_names

from .consistency import Verdict, judge
from .execution import chunking, chunks
from .execution.checkpoints import Checkpoints
from .execution.executors import run_jobs
from .job import Job
from .planning import plan_job
from .statistics import CURVES, BatchStats

if TYPE_CHECKING:
    from distributed import Client


_TINY = np.finfo(float).tiny  # in place of a density of 0, by which another of 0 is divided


def simulate(
    experiment: Experiment,
    *,
    progress: bool | None = None,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    client: "Client | None" = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Run an experiment by Monte Carlo, and average over its trajectories.

    The step is chosen and tried beforehand. A trajectory that fails is counted, and stays in every
    mean. The arguments after the first say only how the job runs, and do not change its statistics.

    Args:
        experiment: What to run. Its table `run` has the duration and the number of trajectories.
        progress: Whether to show a bar. By default it appears in a terminal or a notebook.
        chunk_size: The number of trajectories that a device takes at once.
        checkpoint: A folder in which progress is saved, and from which the same call resumes.
        client: A Dask client, on whose workers to run in place of the local devices.
        backend: `"native"` for a kernel in C, `"xla"`, or `"auto"` for whichever is faster.

    Returns:
        A dataset over `time` (s). It has the average squared error `amse` with `amse_stderr`, and
        the filter's own `filter_variance` (all in rad²/s²); a few whole trajectories, as `omega`
        and `omega_estimate` (rad/s); and `late_amse`, the time average over the later half. The
        attribute `failed_trajectories` counts those that lost lock, ran away or diverged. In a
        vector field these have a dimension `component`.

    Warns:
        JaxmagWarning: If a trajectory fails, the filter misjudges its error, the step is too
            coarse, or the model does not hold.

    Examples:
        >>> result = jm.simulate(jm.preset("ou"))
        >>> print(f"{result.late_amse ** 0.5:.2f} rad/s, {result.failed_trajectories} failed")
        1.44 rad/s, 0 failed
    """
    options = check_execution(chunk_size, checkpoint, client)
    check_backend(backend)
    experiment = validate(experiment)
    job = plan_job(resolve(experiment), backend=backend)
    if checkpoint is not None:
        job = job._replace(checkpoint_names=checkpoint_names(experiment))
    announce(job.notes)
    total = job.model.run.trajectories
    (batch,) = run_jobs([job], total, lambda _, batch: batch, progress=progress, **options)
    verdict = judge(job.model, batch, np.asarray(job.grid.times), job.notes)
    notes = [*job.notes, *announce(verdict.notes)]
    variables = label_batch(job, batch, verdict)
    if job.model.run.record:
        variables |= _record(job)
    attrs: dict[str, Any] = {} if job.grid.period is None else {"sample_period": job.grid.period}
    return datasets.make_result(
        "run",
        experiment,
        datasets.with_axes(job.model, variables),
        notes,
        trajectories=batch.size,
        failed_trajectories=verdict.failed,
        non_finite_trajectories=verdict.non_finite,
        runaway_trajectories=verdict.runaway,
        dt=job.grid.dt,
        **job.backend.attrs | attrs,
    )


def check_execution(
    chunk_size: int | None, checkpoint: PathLike | None, client: "Client | None"
) -> dict[str, Any]:
    size = None if chunk_size is None else check_value("chunk_size", chunk_size, count(1, 10**6))
    folder = None if checkpoint is None else Checkpoints(validate_path("checkpoint", checkpoint))
    return {"chunk_size": size, "checkpoints": folder, "client": client}


def label_batch(job: Job, batch: BatchStats, verdict: Verdict) -> dict[str, xr.Variable]:
    times = np.asarray(job.grid.times)
    stats = batch.stats
    curves = {name: stats[name].mean for name in CURVES if name in stats}
    curves |= {
        f"{name}_stderr": stats[name].stderr
        for name in ("amse", "smoothed_amse", "squeezing")
        if name in stats
    }
    late = {
        name: stats[name].mean for name in ("late_amse", "late_filter_variance") if name in stats
    }
    late |= {"late_amse_stderr": stats["late_amse"].stderr, "error_ratio": verdict.ratio}
    variables = datasets.over("time", curves | {"time": times}) | datasets.over((), late)
    variables |= datasets.label_limits(job.model, times)
    if job.model.run.examples:
        variables |= _label_examples(job, batch, times)
    return datasets.with_axes(job.model, variables)


def _label_examples(job: Job, batch: BatchStats, times: np.ndarray) -> dict[str, xr.Variable]:
    examples: dict[str, Any] = dict(batch.examples)
    if not drives_coil(job.loop.control):
        examples["control"] = None
    white_phase = examples.pop("white_phase")
    axes = job.model.axes
    white_noise = axes.as_result(white_noises(job.model.truth.field))
    if np.any(white_noise):
        spans = np.diff(times, prepend=0).reshape(-1, *[1] * np.ndim(white_noise))
        noise = np.diff(white_phase, axis=1, prepend=0) / spans
        # The loop's white noise includes the coil's, which is no part of the field.
        noise *= np.sqrt(white_noise / np.maximum(axes.as_result(job.loop.white_noise), _TINY))
        examples["omega_noisy"] = examples.get("omega_total", examples["omega"]) + noise
    numbers = datasets.over("example", {"example": np.arange(len(white_phase))})
    return datasets.over(("example", "time"), examples, axes.control_dimension) | numbers


def _record(job: Job) -> dict[str, xr.Variable]:
    """The first trajectory once more, kept at every sample."""
    grid = save_every_sample(job.grid)
    job = job._replace(model=job.model.with_run(trajectories=1), grid=grid)
    seen, _ = chunks.run_trajectories(job, 0, chunking.chunk_size(job, "cpu", 1))
    gain = job.model.readout.gain or 1.0
    offset = job.model.readout.offset or 0.0
    photocurrent = gain * np.asarray(seen.photocurrent)[0] + offset
    record = {
        "sample_time": grid.times,
        "photocurrent": photocurrent,
        "recorded_control": np.array(seen.control[0]) if drives_coil(job.loop.control) else None,
        "recorded_omega": np.array(seen.omega[0]),
        "recorded_estimate": np.array(seen.omega_estimate[0]),
    }
    return datasets.over("sample_time", record, job.model.axes.control_dimension)
