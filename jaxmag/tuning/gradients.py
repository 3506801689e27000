"""Mean curves and their derivatives, by Monte Carlo or from the ideal loop's equations.

Both routes use forward mode: there are few parameters, and memory stays flat in the duration.
"""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..analysis.ideal import Schedule, blank_out_of_lock, close_ideal_loop, make_schedule
from ..base.algebra import Batched
from ..base.context import Device, list_devices
from ..linear.curves import Curves
from ..linear.ideal import solve_curves
from ..loop.averages import Reference, Window
from ..loop.closed_loop import Loop, close_loop
from ..loop.scan import Snapshot, apply_smoother
from ..loop.stages import Segment
from ..loop.state import Trajectory
from ..montecarlo import chunks
from ..montecarlo.chunks import Job
from ..montecarlo.executors import LocalPool, count_cores
from .forward import Point, Varied, linearise, push
from .routes import Family, Route


class Forward(Route):
    """Derivatives by forward-mode differentiation."""

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        self.moving = None

    @abc.abstractmethod
    def loop_at(self, point: Point) -> Loop: ...

    @abc.abstractmethod
    def solve(self, varied: Varied) -> tuple[Curves, Curves]: ...

    def __call__(self, point: np.ndarray) -> tuple[Curves, Curves]:
        varied, self.moving = linearise(self.loop_at, point, self.moving)
        if not jax.tree.leaves(varied.slopes):
            raise ValueError("Nothing in the loop depends on the settings that are to be tuned.")
        return self.solve(varied)


@eqx.filter_jit
def _solve_predicted(varied: Varied, schedule: Schedule, detuned: bool) -> tuple[Curves, Curves]:
    def curves(loop: Loop, _: None) -> Curves:
        solved = solve_curves(loop, schedule.times, detuned)
        return schedule.apply(blank_out_of_lock(solved))

    return push(curves, varied, None, None)


class Ideal(Forward):
    has_steps = False

    def __init__(
        self, family: Family, point: np.ndarray, window: Window, reference: Reference | None
    ) -> None:
        super().__init__(family)
        _, self.times, self.detuned = close_ideal_loop(family(point))
        self.schedule = make_schedule(self.times, window, reference)

    def loop_at(self, point: Point) -> Loop:
        return close_ideal_loop(self.family(point))[0]

    def solve(self, varied: Varied) -> tuple[Curves, Curves]:
        return _solve_predicted(varied, self.schedule, self.detuned)


_Paired: TypeAlias = tuple[Trajectory, Trajectory]  # values, and their derivatives


@eqx.filter_jit
def _begin(varied: Varied, seed: ArrayLike, indices: ArrayLike) -> _Paired:
    return push(lambda loop, _: chunks.begin_batch(loop, seed, indices), varied, None, None)


@eqx.filter_jit
def _advance(
    varied: Varied, state: _Paired, segments: Segment, saved: Batched
) -> tuple[_Paired, tuple[Snapshot, Snapshot]]:
    values, slopes = push(
        lambda loop, own: chunks.advance_batch(loop, own, segments, saved), varied, *state
    )
    trailing = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), slopes[1])
    return (values[0], slopes[0]), (values[1], trailing)


@eqx.filter_jit
def _means(snapshots: Snapshot, slopes: Snapshot, share: np.ndarray) -> tuple[Curves, Curves]:
    def means(floats: Snapshot) -> Curves:
        seen = jax.vmap(apply_smoother)(floats)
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
    return jax.vmap(lambda slope: jax.jvp(means, (floats,), (slope,)), -1, (None, 0))(slopes)


class Sampled(Forward):
    """The same trajectories on the same grid at every point, so that the curves are smooth."""

    def __init__(self, family: Family, job: Job, *, costs: bool = False) -> None:
        super().__init__(family)
        self.job, self.costs, self.warm = job, costs, False
        self.times, count = np.asarray(job.grid.times), job.experiment.run.trajectories
        platform = list_devices()[0].platform
        self.size = min(chunks.chunk_size(job, platform, 1), -(-count // count_cores()))
        self.size = min(self.size, 32) if platform == "cpu" else self.size

    def loop_at(self, point: Point) -> Loop:
        return close_loop(self.family(point), self.job.grid.period, costs=self.costs)

    def _start_chunk(self, varied: Varied, first: int) -> _Paired:
        run, indices = self.job.experiment.run, np.arange(first, first + self.size, dtype=np.uint32)
        # The padding repeats a real trajectory, so that a weight of zero removes it.
        return _begin(
            varied, np.asarray(run.seed, np.uint32), np.minimum(indices, run.trajectories - 1)
        )

    def _warm_up(self, varied: Varied, *_: object) -> None:
        """Compile before the threads start, so that they do not each do it."""
        segments, saved, _share = next(chunks.split_calls(self.job, self.size))
        _advance(varied, self._start_chunk(varied, 0), jax.tree.map(np.zeros_like, segments), saved)

    def _run_chunk(
        self, varied: Varied, first: int, _: Device, report: Callable[[float], None]
    ) -> tuple[Curves, Curves]:
        count, state = self.job.experiment.run.trajectories, self._start_chunk(varied, first)
        output, _ = chunks.run_calls(
            self.job, 8 * self.size, functools.partial(_advance, varied), state, report
        )
        return _means(*output, (first + np.arange(self.size) < count) / count)

    def solve(self, varied: Varied) -> tuple[Curves, Curves]:
        with contextlib.closing(LocalPool()) as pool:
            if not self.warm:
                self.warm = pool.submit(functools.partial(self._warm_up, varied)).result() is None
            firsts = range(0, self.job.experiment.run.trajectories, self.size)
            futures = [
                pool.submit(functools.partial(self._run_chunk, varied, first)) for first in firsts
            ]
            parts = [future.result() for future in futures]
        return jax.tree.map(lambda *leaves: jnp.sum(jnp.stack(leaves), axis=0), *parts)
