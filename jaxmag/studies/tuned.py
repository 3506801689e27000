"""The outcome of a tuning, and its check by Monte Carlo on fresh noise."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..loop.experiment import Experiment
from . import advice, datasets, simulate
from .executors import run_jobs
from .objective import in_window


@dataclasses.dataclass(frozen=True, repr=False)
class Tuned:
    """What `tune` returns. Printing it gives the report.

    `history` has the objective and each parameter over `iteration`, and `check` has the curves
    and their `score` over `stage` ("before", "after") and `truth`. `sensitivity` is the largest
    relative change of the objective on doubling or halving a parameter. After an interrupt,
    `check` is None and `sensitivity` may be empty.
    """

    experiment: Experiment
    history: xr.Dataset
    check: xr.Dataset | None
    sensitivity: dict[str, float]
    undetermined: tuple[str, ...]
    stopped: str

    def __repr__(self) -> str:
        history = self.history
        lines = [
            f"Tuning through {history.attrs['route']} {self.stopped} after "
            f"{history.sizes['iteration'] - 1} steps: objective "
            f"{float(history['objective'][0]):.5g} "
            f"→ {history.attrs['objective']:.5g}."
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
            relative = "quantum_limit" in self.check
            lines.append(
                f"{'aMSE over the quantum limit' if relative else 'aMSE (rad²/s²)'} in the window, "
                f"on {self.check.attrs['trajectories']} fresh trajectories:"
            )
            for truth in self.check["truth"].values:
                own = self.check.sel(truth=truth)
                scores = zip(own["score"].values, own["score_stderr"].values, strict=True)
                before, after = (f"{score:.5g} ± {error:.2g}" for score, error in scores)
                lines.append(f"  {truth}: {before} before, {after} after")
        return "\n".join(lines)

    def to_dataset(self) -> xr.Dataset:
        """Everything in one result, for `save_result`."""
        variables: dict[Any, xr.Variable] = dict(self.history.variables)
        attrs = self.history.attrs | {
            "report": repr(self),
            "undetermined": ",".join(self.undetermined),
            "stopped": self.stopped,
        }
        notes = []
        if self.check is not None:
            variables |= self.check.variables
            attrs |= self.check.attrs
            notes = attrs.pop("warnings").splitlines()
        if self.sensitivity:
            moved = {
                "parameter": list(self.sensitivity),
                "sensitivity": list(self.sensitivity.values()),
            }
            variables |= datasets.over("parameter", moved)
        return datasets.result("tune", self.experiment, variables, notes, **attrs)


def checked_on_fresh_noise(
    stages: tuple[Experiment, Experiment],
    truths: list[Mapping[str, Any]],
    window: tuple[float, float],
    trajectories: int,
    progress: bool | None,
) -> xr.Dataset:
    fresh = {"run.seed": (stages[0].run.seed + 1) % 2**32, "run.trajectories": trajectories}
    fresh |= {"run.examples": 0, "run.record": False}
    jobs, limits, notes = [], [], []
    for stage in stages:
        for truth in truths:
            job, found = simulate.planned(stage.replace(truth).replace(fresh))
            times = np.asarray(job.grid.times)
            inside, limit = in_window(times, window), datasets.limit_curve(job.experiment, times)
            jobs.append(
                job._replace(weights=inside / inside.sum() / (1.0 if limit is None else limit))
            )
            limits.append(limit)
            notes += found
    if len({job.grid.times.tobytes() for job in jobs}) > 1:
        raise ValueError("The truths must share their saved times; set readout.sample_period.")
    tallies = run_jobs(jobs, progress=progress)
    for index, tally in enumerate(tallies):
        stage = "Before" if index < len(truths) else "After"
        notes += [f"{stage} tuning, {note}" for note in simulate.failures(tally)]
    each = {
        "amse": [tally.mean["amse"] for tally in tallies],
        "amse_stderr": [tally.stderr("amse") for tally in tallies],
        "filter_variance": [tally.mean["filter_variance"] for tally in tallies],
        "score": [tally.mean["score"] for tally in tallies],
        "score_stderr": [tally.stderr("score") for tally in tallies],
    }
    if all(limit is not None for limit in limits):
        each["quantum_limit"] = limits
    labels = [
        ", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in t.items())
        or "as given"
        for t in truths
    ]
    axes = {"stage": ["before", "after"], "truth": labels, "time": jobs[0].grid.times}
    variables = {name: datasets.labelled(name, name, values) for name, values in axes.items()}
    for name, values in each.items():
        stack = np.reshape(values, (2, len(truths), *np.shape(values)[1:]))
        variables[name] = datasets.labelled(name, tuple(axes)[: stack.ndim], stack)
    attrs = {
        "trajectories": trajectories,
        "failed_trajectories": int(sum(tally.failures.sum() for tally in tallies[len(truths) :])),
        "dt": jobs[-1].grid.dt,
        "warnings": "\n".join(dict.fromkeys(advice.announce(notes))),
    }
    return xr.Dataset(variables, attrs=attrs)
