"""Mean curves and their derivatives, through the Monte Carlo loop or through `predict`.

Both routes use forward mode: there are few parameters, and memory stays flat in the duration.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.context import ContextPool, list_devices
from ..loop.averages import Reference, Window
from ..loop.closed_loop import Loop, close_loop
from ..loop.experiment import Experiment
from ..loop.linear import Curves, linear_curves
from ..loop.scan import scan_stretches, smoothed
from ..loop.step import begin
from . import chunks, predict
from .chunks import Job
from .executors import cores
from .forward import Varied, linearise, push

Family = Callable[[Any], Experiment]  # from coordinates to an experiment


class Route(abc.ABC):
    """Called with a point, it gives the curves there and their derivatives, one row a parameter."""

    times: np.ndarray

    def __init__(self, family: Family) -> None:
        self.family, self.moving = family, None

    @abc.abstractmethod
    def loop_at(self, point: Any) -> Loop: ...

    @abc.abstractmethod
    def solve(self, varied: Varied) -> tuple[Curves, Curves]: ...

    def __call__(self, point: np.ndarray) -> tuple[Curves, Curves]:
        varied, self.moving = linearise(self.loop_at, point, self.moving)
        if not jax.tree.leaves(varied.slopes):
            raise ValueError("Nothing in the loop depends on the settings that are to be tuned.")
        return self.solve(varied)


@eqx.filter_jit
def _predicted(varied: Varied, schedule: predict.Schedule, detuned: bool) -> tuple[Curves, Curves]:
    def curves(loop: Loop, _: None) -> Curves:
        solved = linear_curves(loop, schedule.times, detuned)
        return schedule.apply(predict.blanked_out_of_lock(solved))

    return push(curves, varied, None, None)


class Predicted(Route):
    def __init__(
        self, family: Family, point: np.ndarray, window: Window, reference: Reference | None
    ) -> None:
        super().__init__(family)
        _, self.times, self.detuned = predict.linearised(family(point))
        self.schedule = predict.make_schedule(self.times, window, reference)

    def loop_at(self, point: Any) -> Loop:
        return predict.linearised(self.family(point))[0]

    def solve(self, varied: Varied) -> tuple[Curves, Curves]:
        return _predicted(varied, self.schedule, self.detuned)


@eqx.filter_jit
def _begin(varied: Varied, keys: Any) -> Any:
    return push(lambda loop, _: jax.vmap(lambda key: begin(loop, key))(keys), varied, None, None)


@eqx.filter_jit
def _advance(varied: Varied, state: Any, slopes: Any, stretches: Any, saved: Any) -> Any:
    def run(loop: Loop, state: Any) -> Any:
        return jax.vmap(lambda own: scan_stretches(loop, own, stretches, saved))(state)

    return push(run, varied, state, slopes)


@eqx.filter_jit
def _means(snapshots: Any, slopes: Any, share: Any) -> tuple[Curves, Curves]:
    def means(floats: Any) -> Curves:
        seen = jax.vmap(smoothed)(floats)
        late = seen.omega_smoothed
        each = Curves(
            amse=(seen.omega_estimate - seen.omega) ** 2,
            filter_variance=seen.filter_variance,
            squeezing=seen.squeezing,
            squeezing_estimate=seen.squeezing_estimate,
            spin_x=seen.spin_x,
            spin_y_variance=seen.spin_y_variance,
            spin_deviation=seen.spin_y**2,
            control_effort=(seen.control + seen.omega_estimate) ** 2,
            smoothed_amse=None if late is None else (late - seen.omega) ** 2,
            averages=jax.tree.map(lambda so_far: so_far[:, -1], floats.averages),
        )
        return jax.tree.map(lambda curve: share @ curve, each)

    floats = eqx.filter(snapshots, eqx.is_inexact_array)
    return jax.vmap(lambda slope: jax.jvp(means, (floats,), (slope,)), out_axes=(None, 0))(slopes)


class Sampled(Route):
    """The same trajectories on the same grid at every point, so that the curves are smooth."""

    def __init__(self, family: Family, job: Job, *, costs: bool = False) -> None:
        super().__init__(family)
        self.job, self.costs, self.stopping = job, costs, False
        self.times, count = np.asarray(job.grid.times), job.experiment.run.trajectories
        platform = list_devices()[0].platform
        self.size = min(chunks.chunk_size(job, platform, 1), -(-count // cores()))
        self.size = min(self.size, 32) if platform == "cpu" else self.size

    def loop_at(self, point: Any) -> Loop:
        return close_loop(self.family(point), self.job.grid.period, costs=self.costs)

    def _chunk(self, varied: Varied, first: int) -> Any:
        run, indices = self.job.experiment.run, np.arange(first, first + self.size, dtype=np.uint32)
        # The padding repeats a real trajectory, so that a weight of zero removes it.
        state, slopes = _begin(
            varied, chunks.keys_for(run.seed, np.minimum(indices, run.trajectories - 1))
        )
        pieces = []
        for stretches, saved, _ in chunks.calls(self.job, 8 * self.size):
            if self.stopping:
                return None
            (state, seen), (slopes, seen_slopes) = _advance(varied, state, slopes, stretches, saved)
            both = (seen, seen_slopes)
            kept = jax.tree.map(lambda x, saved=saved: np.asarray(x)[..., saved], both)
            pieces += [kept] if saved.any() else []
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *pieces)
        return _means(whole[0], whole[1], (indices < run.trajectories) / run.trajectories)

    def solve(self, varied: Varied) -> tuple[Curves, Curves]:
        firsts = range(0, self.job.experiment.run.trajectories, self.size)
        self.stopping = False
        with ContextPool(cores()) as pool:
            try:
                parts = list(pool.map(lambda first: self._chunk(varied, first), firsts))
            finally:
                self.stopping = True  # after an interrupt, the other threads give up at once
        return jax.tree.map(lambda *leaves: jnp.sum(jnp.stack(leaves), axis=0), *parts)
