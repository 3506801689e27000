"""The outcome of a tuning, and its check by Monte Carlo on fresh noise."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.core.messages import announce
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results import datasets
from jaxmag.jobs.simulate.consistency import judge
from jaxmag.jobs.simulate.execution.executors import run_jobs
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.statistics import BatchStats
from jaxmag.model.model import resolve

from .objective import Objective, limit_reference, plan_scored


@dataclasses.dataclass(frozen=True, repr=False)
class Tuned:
    """What `tune` returns. Printing it gives a report, and `plot` draws it.

    Attributes:
        experiment: The experiment with the tuned settings.
        history: The objective and each parameter, over `iteration`.
        check: Monte Carlo runs on the next seed: their curves and their `score`, over `stage`
            ("before", "after") and `truth`. It is None for a `band`, and after an interrupt.
        sensitivity: For each parameter, the largest relative change of the objective on doubling
            or halving it. It may be empty after an interrupt.
        undetermined: The parameters for which that is below 0.1 %. They keep their first values.
        stopped: Why the descent ended, such as `"converged"`.

    Examples:
        >>> tuned = jm.tune(jm.preset("ou-mismatched"))
        >>> tuned.stopped, tuned.undetermined
        ('converged', ('filter.field.chi', 'control.gain'))
    """

    experiment: Experiment
    history: xr.Dataset
    check: xr.Dataset | None
    sensitivity: dict[str, float]
    undetermined: tuple[str, ...]
    stopped: str

    def __repr__(self) -> str:
        history = self.history
        what, scale, unit = "objective", 1.0, ""
        if "band" in history.attrs:
            what, scale, unit = (
                "rms sensitivity from {:g} to {:g} Hz".format(*history.attrs["band"]),
                1e15,
                " fT/√Hz",
            )
        lines = [
            f"Tuning through {history.attrs['route']} {self.stopped} after "
            f"{history.sizes['iteration'] - 1} steps: {what} "
            f"{scale * float(history['objective'][0]):.5g} "
            f"→ {scale * history.attrs['objective']:.5g}{unit}."
        ]
        for name in history.attrs["free"].split(","):
            line = f"  {name:<24} {float(history[name][0]):.5g} → {self.experiment[name]:.5g}"
            if name in self.sensitivity:
                percent = 100 * self.sensitivity[name]
                line += f"; doubling or halving it moves the objective by {percent:.3g} %"
            lines.append(line)
        if self.undetermined:
            lines.append(f"The objective leaves undetermined: {', '.join(self.undetermined)}.")
        if self.check is not None:
            relative = self.check["score"].attrs["units"] == "1"
            lines.append(
                f"{'aMSE over the untuned quantum limit' if relative else 'aMSE (rad²/s²)'}, "
                "averaged over the window, "
                f"on {self.check.attrs['trajectories']} fresh trajectories:"
            )
            for truth in self.check["truth"].values:
                own = self.check.sel(truth=truth)
                scores = zip(own["score"].values, own["score_stderr"].values, strict=True)
                before, after = (f"{score:.5g} ± {error:.2g}" for score, error in scores)
                lines.append(f"  {truth}: {before} before, {after} after")
        return "\n".join(lines)

    def to_dataset(self) -> xr.Dataset:
        """Gather the whole tuning in one result.

        Returns:
            A dataset for `save_result`, whose experiment is the tuned one.
        """
        variables: dict[Any, xr.Variable] = dict(self.history.variables)
        attrs = self.history.attrs | {
            "report": repr(self),
            "undetermined": ",".join(self.undetermined),
            "stopped": self.stopped,
        }
        notes = attrs.pop("warnings").splitlines()
        if self.check is not None:
            variables |= self.check.variables
            attrs |= self.check.attrs
            notes += attrs.pop("warnings").splitlines()
        if self.sensitivity:
            moved = {
                "parameter": list(self.sensitivity),
                "sensitivity": list(self.sensitivity.values()),
            }
            variables |= datasets.over("parameter", moved)
        return datasets.make_result("tune", self.experiment, variables, notes, **attrs)


def fresh_runs(stage: Experiment, truths: list[Mapping[str, Any]]) -> list[Experiment]:
    """The runs that check one stage of a tuning, on the next seed."""
    fresh = {"run.seed": (stage.run.seed + 1) % 2**32, "run.examples": 0, "run.record": False}
    return [stage.replace(truth).replace(fresh) for truth in truths]


def check_on_fresh_noise(
    objective: Objective, tuned: Experiment, progress: bool | None
) -> xr.Dataset:
    truths, trajectories = objective.truths, tuned.run.trajectories
    jobs = (
        plan_scored(
            resolve(run), objective.window, objective.reference(truth), backend=objective.backend
        )
        for stage in (objective.experiment, tuned)
        for run, truth in zip(fresh_runs(stage, truths), truths, strict=True)
    )
    each: dict[str, list[Any]] = collections.defaultdict(list)
    notes, verdicts, grids = [], [], []

    def finish(job: Job, batch: BatchStats) -> None:
        times, stats = np.asarray(job.grid.times), batch.stats
        stage = "Before" if len(verdicts) < len(truths) else "After"
        verdicts.append(judge(job.model, batch, times, job.notes))
        notes.extend(job.notes)
        notes.extend(f"{stage} tuning: {note}" for note in verdicts[-1].notes)
        grids.append((times, job.grid.dt, job.backend))
        for name, source in (("amse", "amse"), ("score", "late_amse")):
            each[name].append(stats[source].mean)
            each[f"{name}_stderr"].append(stats[source].stderr)
        if "filter_variance" in stats:
            each["filter_variance"].append(stats["filter_variance"].mean)
        limit = limit_reference(job.model.truth)
        each["quantum_limit"].append(limit and limit(times))

    run_jobs(jobs, 2 * len(truths) * trajectories, finish, progress=progress)
    if any(limit is None for limit in each["quantum_limit"]):
        del each["quantum_limit"]
    times, dt, backend = grids[-1]
    labels = [
        ", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in t.items())
        or "as given"
        for t in truths
    ]
    axes = {"stage": ["before", "after"], "truth": labels, "time": times}
    variables = {name: datasets.label_variable(name, name, values) for name, values in axes.items()}
    for name, values in each.items():
        stack = np.reshape(values, (2, len(truths), *np.shape(values)[1:]))
        variables[name] = datasets.label_variable(name, tuple(axes)[: stack.ndim], stack)
    if not all(map(objective.reference, truths)):
        for name in ("score", "score_stderr"):
            variables[name].attrs["units"] = variables["amse"].attrs["units"]
    attrs = {
        "trajectories": trajectories,
        "failed_trajectories": sum(verdict.failed for verdict in verdicts[len(truths) :]),
        "dt": dt,
        "warnings": "\n".join(dict.fromkeys(announce(notes))),
    }
    return xr.Dataset(variables, attrs=attrs | backend.attrs)
