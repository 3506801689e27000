"""Statistics over trajectories that merge exactly, chunk by chunk."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics.algebra import Batched
from jaxmag.loop.averages import Averages
from jaxmag.loop.scan import Observables

EXAMPLES = ("omega", "omega_total", "omega_estimate", "omega_smoothed", "control", "white_phase")
_AVERAGED = (
    "filter_variance",
    "smoothed_variance",
    "squeezing",
    "squeezing_estimate",
    "spin_x",
    "spin_y_variance",
    "saturation",
)
CURVES = (*_AVERAGED, "amse", "smoothed_amse")
# Six standard deviations, which an honest filter reaches in 2 of 10⁹ trajectories at most.
RUNAWAY_RATIO = 36.0
# Twenty bins a decade over fifty decades, so that a threshold can be chosen after the run.
RATIO_EDGES = RUNAWAY_RATIO * 10.0 ** (np.arange(-500, 501) / 20)
_MUST_BE_FINITE = ("amse", "filter_variance", "spin_x", "spin_y_variance")


class RunningStats(NamedTuple):
    """`spread` is the root of the sum of squared deviations from `mean`, over `size` trajectories.

    The sum itself would underflow for an error that has decayed, or overflow for a diverged one.
    """

    size: int
    mean: np.ndarray
    spread: np.ndarray

    @property
    def stderr(self) -> np.ndarray:
        if self.size == 1:
            return np.full_like(self.spread, np.nan)
        return self.spread / (self.size * (self.size - 1)) ** 0.5

    def component(self, index: int) -> "RunningStats":
        return RunningStats(self.size, self.mean[..., index], self.spread[..., index])

    def merge(self, other: "RunningStats") -> "RunningStats":
        """Chan's pairwise update."""
        size = self.size + other.size
        shift = other.mean - self.mean
        between = shift * (self.size * other.size / size) ** 0.5
        spread = np.hypot(np.hypot(self.spread, other.spread), between)
        return RunningStats(size, self.mean + shift * (other.size / size), spread)


def summarise(values: Batched) -> RunningStats:
    """On the device that holds the values, so that only the statistics are copied to the host."""
    xp = jnp if isinstance(values, jax.Array) else np
    mean = values.mean(axis=0)
    deviations = xp.abs(values - mean)
    unit = xp.maximum(deviations.max(axis=0), np.finfo(values.dtype).tiny)
    scaled = deviations / unit
    spread = unit * xp.sqrt(xp.einsum("i...,i...->...", scaled, scaled))
    return RunningStats(len(values), np.asarray(mean, float), np.asarray(spread, float))


class BatchStats(NamedTuple):
    """`stats` has the `CURVES`, and these, of which the last three are time averages:

    `nees`, the squared error over the filter's variance; `late_amse`; `late_filter_variance`; and
    `late_nees`, each trajectory's ratio of those two. `failures` is (lost, non-finite), and
    `ratios` counts the other trajectories by their `late_nees`, between the `RATIO_EDGES`; by
    their `late_amse` if the estimator claims no variance.
    """

    size: int
    stats: dict[str, RunningStats]
    examples: dict[str, np.ndarray]
    failures: np.ndarray
    ratios: np.ndarray


@np.errstate(all="ignore")  # a diverged trajectory is counted, and its NaN is passed on
def summarise_batch(seen: Observables, averages: Averages, examples: int) -> BatchStats:
    """Reduce arrays over (trajectory, time, …), and each trajectory's time averages."""
    xp = jnp if isinstance(seen.omega, jax.Array) else np
    omega = xp.asarray(seen.omega, float)
    values = {name: getattr(seen, name) for name in _AVERAGED}
    values["amse"] = (seen.omega_estimate - omega) ** 2
    if seen.omega_smoothed is not None:
        values["smoothed_amse"] = (seen.omega_smoothed - omega) ** 2
    values |= {"late_amse": averages.amse, "late_filter_variance": averages.filter_variance}
    values = {name: xp.asarray(v, float) for name, v in values.items() if v is not None}
    if "filter_variance" in values:
        values["nees"] = values["amse"] / values["filter_variance"]
        values["late_nees"] = values["late_amse"] / values["late_filter_variance"]

    checked = [values[name] for name in _MUST_BE_FINITE if name in values]
    broken = np.any(
        [np.asarray(~xp.isfinite(v).reshape(len(v), -1).all(axis=1)) for v in checked], axis=0
    )
    lost = np.asarray(seen.lost[:, -1]) & ~broken
    late = np.asarray(values.get("late_nees", values["late_amse"]))
    worst = np.abs(np.nan_to_num(late)).reshape(len(late), -1).max(axis=1)  # of the components
    ratios = worst[~lost & ~broken]
    kept = {name: getattr(seen, name) for name in EXAMPLES}
    return BatchStats(
        size=len(omega),
        stats={name: summarise(v) for name, v in values.items()},
        examples={name: np.array(v[:examples], float) for name, v in kept.items() if v is not None},
        failures=np.array([np.sum(lost), np.sum(broken)]),
        ratios=np.bincount(np.searchsorted(RATIO_EDGES, ratios), minlength=len(RATIO_EDGES) + 1),
    )


@np.errstate(all="ignore")
def merge_batches(a: BatchStats | None, b: BatchStats) -> BatchStats:
    if a is None:
        return b
    return BatchStats(
        size=a.size + b.size,
        stats={name: stats.merge(b.stats[name]) for name, stats in a.stats.items()},
        examples={name: np.concatenate([v, b.examples[name]]) for name, v in a.examples.items()},
        failures=a.failures + b.failures,
        ratios=a.ratios + b.ratios,
    )
