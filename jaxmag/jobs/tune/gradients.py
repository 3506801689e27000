"""Mean curves and their derivatives, by Monte Carlo or from the ideal loop's equations.

Both routes use forward mode: there are few parameters, and memory stays flat in the duration.
"""

import abc
import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxmag.compile.runner import Progress, choose_backend, warm_up
from jaxmag.compile.xla import compile_cached
from jaxmag.core import context
from jaxmag.core.context import Device, count_cores, local_devices
from jaxmag.jobs.predict.ideal import Schedule, blank_out_of_lock, close_ideal_loop, make_schedule
from jaxmag.jobs.simulate.execution import accelerators, chunking, chunks
from jaxmag.jobs.simulate.execution.executors import LocalPool
from jaxmag.jobs.simulate.job import Job
from jaxmag.loop.averages import Reference, Window
from jaxmag.loop.closed_loop import Loop, close_loop, compiles_faster_in_c
from jaxmag.loop.linear.covariance.ideal import solve_curves
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.scan import Snapshot, apply_smoother, run_segment
from jaxmag.loop.state import Trajectory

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


@compile_cached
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


_MOST_ON_A_CORE = 32  # trajectories; with their derivatives, more would leave the cache
_LANES = 16  # in a tile, likewise
_COST_OF_DERIVATIVES = 8  # a step with them, over one without
_USUAL_EVALUATIONS = 10  # in a tuning, which all share one kernel
_Paired: TypeAlias = tuple[Trajectory, Trajectory]  # values, and their derivatives


@compile_cached
def _start_batch(varied: Varied, seed: ArrayLike, indices: ArrayLike) -> _Paired:
    values, slopes = push(
        lambda loop, _: chunks.start_batch(loop, seed, indices), varied, None, None
    )
    return values, _move_axis(slopes, 0, -1)


def _move_axis(tree: PyTree, source: int, target: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, target), tree)


def _differentiate(
    advance: Callable[..., PyTree], varied: Varied, paired: _Paired, *rows: PyTree
) -> tuple[_Paired, tuple[Snapshot, Snapshot]]:
    """advance(loop, state, *rows), with the derivatives along the last axis."""
    state, state_slopes = paired
    (state, snapshot), slopes = push(
        lambda loop, own: advance(loop, own, *rows), varied, state, _move_axis(state_slopes, -1, 0)
    )
    state_slopes, snapshot_slopes = _move_axis(slopes, 0, -1)
    return (state, state_slopes), (snapshot, snapshot_slopes)


def _run_segment(varied: Varied, state: _Paired, row: PyTree) -> PyTree:
    return _differentiate(run_segment, varied, state, row)


@compile_cached
def _advance_stages(varied: Varied, state: _Paired, rows: accelerators.Row) -> PyTree:
    return _differentiate(accelerators.advance_batch, varied, state, rows)


@eqx.filter_jit
def _means(snapshots: Snapshot, slopes: Snapshot, share: np.ndarray) -> tuple[Curves, Curves]:
    """A chunk's part of the mean curves and of their derivatives; `share` weighs its members."""

    def means(floats: Snapshot) -> Curves:
        seen = jax.vmap(apply_smoother)(floats)
        smoothed = seen.omega_smoothed
        each = Curves(
            amse=(seen.omega_estimate - seen.omega) ** 2,
            filter_variance=seen.filter_variance,
            squeezing=seen.squeezing,
            squeezing_estimate=seen.squeezing_estimate,
            spin_x=seen.spin_x,
            spin_y_variance=seen.spin_y_variance,
            spin_deviation=seen.spin_y**2,
            control_effort=(seen.control + seen.omega_estimate) ** 2,
            smoothed_amse=None if smoothed is None else (smoothed - seen.omega) ** 2,
            averages=jax.tree.map(lambda so_far: so_far[:, -1], floats.averages),
        )
        return jax.tree.map(lambda curve: jnp.tensordot(share, curve, axes=1), each)

    floats = eqx.filter(snapshots, eqx.is_inexact_array)
    return jax.vmap(lambda slope: jax.jvp(means, (floats,), (slope,)), -1, (None, 0))(slopes)


class Sampled(Forward):
    """The same trajectories on the same grid at every point, so that the curves are smooth."""

    def __init__(
        self, family: Family, job: Job, *, costs: bool = False, backend: str = "auto"
    ) -> None:
        super().__init__(family)
        self.job = job
        self.costs = costs
        self.wanted = backend
        self.is_compiled = False
        self.times = np.asarray(job.grid.times)
        self.size = _chunk_size(job)
        self.scan = chunks.segment_scan(job.loop, self.size)._replace(
            body=_run_segment,
            lanes=_LANES,
            on_accelerator=partial(accelerators.run_flat, _advance_stages),
        )

    def loop_at(self, point: Point) -> Loop:
        return close_loop(self.family(point), self.job.grid.period, costs=self.costs)

    def _start_chunk(self, varied: Varied, first: int) -> _Paired:
        run = self.job.model.run
        indices = np.arange(first, first + self.size, dtype=np.uint32)
        # The padding repeats a real trajectory, so that a weight of zero removes it.
        indices = np.minimum(indices, run.trajectories - 1)
        return _start_batch(varied, np.asarray(run.seed, np.uint32), indices)

    def _compile(self, varied: Varied, *_: object) -> None:
        """Before the threads start, so that they do not each do it."""
        example = (varied, self._start_chunk(varied, 0), self.job.grid.rows)
        repays = _USUAL_EVALUATIONS * chunks.count_work(self.job) >= chunks.WORTH_A_KERNEL
        repays = repays or compiles_faster_in_c(self.job.loop)
        backend = choose_backend(self.scan, self.wanted, lambda: example, repays=repays)
        warm_up(self.scan, backend, *example)
        self.job = self.job._replace(backend=backend)
        self.is_compiled = True

    def _run_chunk(
        self, varied: Varied, first: int, _: Device, report: Progress
    ) -> tuple[Curves, Curves]:
        states = self._start_chunk(varied, first)
        cost = _COST_OF_DERIVATIVES * self.size
        _, (snapshots, slopes) = chunks.run_grid(self.scan, self.job, varied, states, cost, report)
        count = self.job.model.run.trajectories
        is_real = first + np.arange(self.size) < count
        return _means(snapshots, slopes, is_real / count)

    def solve(self, varied: Varied) -> tuple[Curves, Curves]:
        with contextlib.closing(LocalPool()) as pool:
            if not self.is_compiled:
                pool.submit(partial(self._compile, varied)).result()
            firsts = range(0, self.job.model.run.trajectories, self.size)
            futures = [pool.submit(partial(self._run_chunk, varied, first)) for first in firsts]
            parts = [future.result() for future in futures]
        return jax.tree.map(lambda *leaves: jnp.sum(jnp.stack(leaves), axis=0), *parts)


def _chunk_size(job: Job) -> int:
    """A gradient has few trajectories, so they are shared out evenly."""
    devices = local_devices()
    size = chunking.chunk_size(job, devices[0].platform, 1)
    trajectories = job.model.run.trajectories
    if context.is_accelerator():
        return min(size, math.ceil(trajectories / len(devices)))
    return min(size, math.ceil(trajectories / count_cores()), _MOST_ON_A_CORE)
