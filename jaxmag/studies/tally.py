"""Statistics over trajectories that merge exactly, chunk by chunk."""

from typing import NamedTuple

import numpy as np

from ..loop.scan import Observables

EXAMPLES = ("omega", "omega_estimate", "omega_smoothed", "control", "white_phase")
_AVERAGED = (
    "filter_variance",
    "smoothed_variance",
    "squeezing",
    "squeezing_estimate",
    "spin_x",
    "spin_y_variance",
)


class Tally(NamedTuple):
    """`scatter` holds sums of squared deviations from `mean`; `failures` is (lost, non-finite)."""

    size: int
    mean: dict[str, np.ndarray]
    scatter: dict[str, np.ndarray]
    examples: dict[str, np.ndarray]
    failures: np.ndarray

    def stderr(self, name: str) -> np.ndarray:
        if self.size == 1:
            return np.full_like(self.scatter[name], np.nan)
        return np.sqrt(self.scatter[name] / (self.size * (self.size - 1)))


@np.errstate(all="ignore")  # a diverged trajectory is counted, and its NaN is passed on
def tally(seen: Observables, examples: int, weights: np.ndarray | None) -> Tally:
    """Reduce arrays over (trajectory, time). `weights` over time define a score for each."""
    omega = np.asarray(seen.omega, float)
    values = {name: getattr(seen, name) for name in _AVERAGED}
    values["amse"] = (np.asarray(seen.omega_estimate) - omega) ** 2
    if seen.omega_smoothed is not None:
        values["smoothed_amse"] = (np.asarray(seen.omega_smoothed) - omega) ** 2
    values = {name: np.asarray(v, float) for name, v in values.items() if v is not None}
    core = ("amse", "filter_variance", "spin_x", "spin_y_variance")
    broken = np.any([~np.isfinite(values[name]).all(axis=1) for name in core], axis=0)
    if weights is not None:
        values["score"] = values["amse"] @ weights
    mean = {name: v.mean(axis=0) for name, v in values.items()}
    kept = {name: getattr(seen, name) for name in EXAMPLES}
    return Tally(
        len(omega),
        mean,
        {name: ((v - mean[name]) ** 2).sum(axis=0) for name, v in values.items()},
        {name: np.array(v[:examples], float) for name, v in kept.items() if v is not None},
        np.array([np.sum(np.asarray(seen.lost)[:, -1] & ~broken), np.sum(broken)]),
    )


@np.errstate(all="ignore")
def merged(a: Tally | None, b: Tally) -> Tally:
    """Chan's pairwise update."""
    if a is None:
        return b
    size = a.size + b.size
    shift = {name: b.mean[name] - a.mean[name] for name in a.mean}
    return Tally(
        size,
        {name: a.mean[name] + d * (b.size / size) for name, d in shift.items()},
        {
            name: a.scatter[name] + b.scatter[name] + d * d * (a.size * b.size / size)
            for name, d in shift.items()
        },
        {name: np.concatenate([v, b.examples[name]]) for name, v in a.examples.items()},
        a.failures + b.failures,
    )
