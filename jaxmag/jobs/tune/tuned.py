"""The outcome of a tuning, and its report."""

import dataclasses
import itertools
from typing import Any

import xarray as xr

from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results import datasets
from jaxmag.model.axes import AXES
from jaxmag.model.units import units_of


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
        lines = [_headline(self)]
        lines += [_parameter_line(self, name) for name in self.history.attrs["free"].split(",")]
        if self.undetermined:
            lines.append(f"The objective leaves undetermined: {', '.join(self.undetermined)}.")
        if self.check is not None:
            lines += _score_lines(self.check)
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


def _headline(tuned: Tuned) -> str:
    history = tuned.history
    before = float(history["objective"][0])
    after = history.attrs["objective"]
    if "band" in history.attrs:
        low, high = history.attrs["band"]
        units = units_of(history.attrs.get("components", "z").split(",")[0])
        change = f"{units.in_density * before:.5g} → {units.in_density * after:.5g} {units.density}"
        outcome = f"rms sensitivity from {low:g} to {high:g} Hz {change}"
    else:
        outcome = f"objective {before:.5g} → {after:.5g}"
    route = history.attrs["route"]
    steps = history.sizes["iteration"] - 1
    return f"Tuning through {route} {tuned.stopped} after {steps} steps: {outcome}."


def _parameter_line(tuned: Tuned, name: str) -> str:
    line = f"  {name:<24} {float(tuned.history[name][0]):.5g} → {tuned.experiment[name]:.5g}"
    if name not in tuned.sensitivity:
        return line
    percent = 100 * tuned.sensitivity[name]
    return f"{line}; doubling or halving it moves the objective by {percent:.3g} %"


def _score_lines(check: xr.Dataset) -> list[str]:
    is_relative = check["score"].attrs["units"] == "1"
    score = "aMSE over the untuned quantum limit" if is_relative else "aMSE (rad²/s²)"
    count = check.attrs["trajectories"]
    lines = [f"{score}, averaged over the window, on {count} fresh trajectories:"]
    parts = datasets.by_component(check).items()
    for truth, (axis, part) in itertools.product(check["truth"].values, parts):
        own = part.sel(truth=truth)
        label = f"{truth}, {'along' if axis in AXES else 'of'} {axis}" if axis else truth
        stages = zip(own["score"].values, own["score_stderr"].values, strict=True)
        before, after = (f"{mean:.5g} ± {stderr:.2g}" for mean, stderr in stages)
        lines.append(f"  {label}: {before} before, {after} after")
    return lines
