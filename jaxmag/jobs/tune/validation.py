"""A tuning's check by Monte Carlo, on noise that the descent has not seen."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxmag.core.messages import announce
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results import datasets
from jaxmag.jobs.simulate.consistency import Verdict, judge
from jaxmag.jobs.simulate.execution.executors import run_jobs
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.statistics import BatchStats
from jaxmag.model.model import resolve

from .objective import Objective, limit_reference, plan_scored

_STAGES = ("before", "after")


class _Run(NamedTuple):
    """What is kept of the run of one truth at one stage."""

    curves: dict[str, Any]
    times: np.ndarray
    verdict: Verdict
    notes: tuple[str, ...]
    attrs: dict[str, Any]


def fresh_runs(stage: Experiment, truths: list[Mapping[str, Any]]) -> list[Experiment]:
    """The runs that check one stage of a tuning, on the next seed."""
    fresh = {"run.seed": (stage.run.seed + 1) % 2**32, "run.examples": 0, "run.record": False}
    return [stage.replace(truth).replace(fresh) for truth in truths]


def check_on_fresh_noise(
    objective: Objective, tuned: Experiment, progress: bool | None
) -> xr.Dataset:
    truths = objective.truths
    trajectories = tuned.run.trajectories

    def plan(run: Experiment, truth: Mapping[str, Any]) -> Job:
        reference = objective.reference(truth)
        return plan_scored(resolve(run), objective.window, reference, backend=objective.backend)

    jobs = (
        plan(run, truth)
        for stage in (objective.experiment, tuned)
        for run, truth in zip(fresh_runs(stage, truths), truths, strict=True)
    )
    total = len(_STAGES) * len(truths) * trajectories
    runs = run_jobs(jobs, total, _summarise, progress=progress)
    before = runs[: len(truths)]
    after = runs[len(truths) :]

    variables = datasets.with_axes(resolve(tuned), _label(runs, truths))
    if not all(map(objective.reference, truths)):  # without a limit, the score is the aMSE itself
        for name in ("score", "score_stderr"):
            variables[name].attrs["units"] = variables["amse"].attrs["units"]
    notes = announce(_notes("Before", before) + _notes("After", after))
    attrs = {
        "trajectories": trajectories,
        "failed_trajectories": sum(run.verdict.failed for run in after),
        "warnings": "\n".join(dict.fromkeys(notes)),
    }
    return xr.Dataset(variables, attrs=attrs | runs[-1].attrs)


def _summarise(job: Job, batch: BatchStats) -> _Run:
    times = np.asarray(job.grid.times)
    stats = batch.stats
    curves = {
        "amse": stats["amse"].mean,
        "amse_stderr": stats["amse"].stderr,
        "score": stats["late_amse"].mean,
        "score_stderr": stats["late_amse"].stderr,
    }
    if "filter_variance" in stats:
        curves["filter_variance"] = stats["filter_variance"].mean
    limit = limit_reference(job.model.truth)
    if limit is not None:
        curves["quantum_limit"] = limit(times)
    verdict = judge(job.model, batch, times, job.notes)
    return _Run(curves, times, verdict, job.notes, {"dt": job.grid.dt} | job.backend.attrs)


def _notes(stage: str, runs: list[_Run]) -> list[str]:
    notes = []
    for run in runs:
        notes += run.notes
        notes += [f"{stage} tuning: {note}" for note in run.verdict.notes]
    return notes


def _label(runs: list[_Run], truths: list[Mapping[str, Any]]) -> dict[str, xr.Variable]:
    """The curves that every run has, over stage, truth and time."""
    axes = {"stage": list(_STAGES), "truth": list(map(_describe, truths)), "time": runs[-1].times}
    variables = {name: datasets.label_variable(name, name, values) for name, values in axes.items()}
    for name, first in runs[0].curves.items():
        if all(name in run.curves for run in runs):
            shape = (len(_STAGES), len(truths), *np.shape(first))
            stack = np.reshape([run.curves[name] for run in runs], shape)
            dims = tuple(axes)[:-1] if name.startswith("score") else tuple(axes)
            variables[name] = datasets.label_variable(name, dims, stack)
    return variables


def _describe(truth: Mapping[str, Any]) -> str:
    changes = [
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in truth.items()
    ]
    return ", ".join(changes) or "as given"
