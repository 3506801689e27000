"""Whether delays make a loop unstable, from pairs of trajectories that get the same noise.

The two of a pair differ in their noise at the very start alone. In a stable loop their difference
then dies away, and in an unstable one it grows. The coil's limit is lifted for this trial, since it
would hold that growth in a limit cycle.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxmag.compile.runner import Backend
from jaxmag.core.memo import Memo
from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.ownership import has_users_parts
from jaxmag.core.settings import copy_with
from jaxmag.loop.closed_loop import Loop, close_loop
from jaxmag.loop.diagnostics import UNSTABLE
from jaxmag.loop.scan import Snapshot
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import Grid, count_steps, cut_grid
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.model import Model, misjudged_electronics

from .execution import chunks
from .job import Job
from .pilot import FIRST_TRAJECTORY, TRAJECTORIES

_HORIZONS = (2**9, 2**14)  # steps; the longer is for a difference that has not yet died away
_POINTS = 128  # times at which the difference is taken
_BLOCKS = 8  # of those times; the largest in each stands for it, since the difference oscillates
# Relative to the largest difference in the same loop without delays:
_GROWN = 10.0
_GONE = 1e-3
_SUSTAINED = 0.3  # of the difference at half time; one that has fallen further is dying away
_SPEED_UP = 1e3  # of a bandwidth, for its lag not to matter

_Tree = TypeVar("_Tree")
_known: Memo[list[str]] = Memo()


def _without_lag(block: StateSpace | None) -> StateSpace | None:
    """The same structure with a very short lag, so that it needs no compilation."""
    if block is None or block.bandwidth is None:
        return block
    return copy_with(block, {"bandwidth": np.asarray(_SPEED_UP * block.bandwidth)})


def _change_coils(loop: Loop, change: Callable[[Any], object], name: str) -> Loop:
    """The loop with this attribute changed, in each of the two coils that has it."""
    changed = {}
    for key, coil in (("coil", loop.coil), ("believed_coil", loop.believed_coil)):
        value = getattr(coil, name)
        if value is not None:
            changed[key] = copy_with(coil, {name: change(value)})
    return copy_with(loop, changed)


def _without_latency(loop: Loop) -> Loop:
    assert loop.sampling
    zero = np.zeros_like(loop.sampling.latency)
    return copy_with(loop, {"sampling": copy_with(loop.sampling, {"latency": zero})})


def _without_coil(loop: Loop) -> Loop:
    return _change_coils(_change_coils(loop, _without_lag, "block"), np.ones_like, "scale")


def _without_detector(loop: Loop) -> Loop:
    def faster(side: _Tree) -> _Tree:
        cells = cast(Loop, side).cells
        cells = (copy_with(cell, {"detector": _without_lag(cell.detector)}) for cell in cells)
        return copy_with(side, {"cells": tuple(cells)})

    return copy_with(faster(loop), {"filter": faster(loop.filter)})


def _suspects(model: Model, loop: Loop) -> dict[str, Callable[[Loop], Loop]]:
    """A Kalman filter and an LQR that know of a delay are stable whatever its size."""
    unaware = has_users_parts(model) or not loop.filter.knows_delays
    misjudged = any(name.endswith(("bandwidth", "scale")) for name in misjudged_electronics(model))
    if not unaware and not misjudged:
        return {}
    coils = (loop.coil, loop.believed_coil)
    detectors = (loop.detector, loop.filter.detector)
    suspects = {
        "the latency": (model.readout.latency > 0, _without_latency),
        "the coil": (any(c.block.lags or c.scale is not None for c in coils), _without_coil),
        "the detector's bandwidth": (any(d and d.lags for d in detectors), _without_detector),
    }
    return {name: remove for name, (present, remove) in suspects.items() if present}


def check_stability(model: Model, grid: Grid, backend: Backend) -> list[str]:
    """A warning, if the latency, the coil or the detector makes a `pilot_model` unstable."""
    loop = close_loop(model, grid.period)
    suspects = _suspects(model, loop)
    if not suspects:
        return []
    loop = loop.lift_limits()
    key = (model.digest, grid.dt, loop.dtype)
    return _known.get(key, lambda: _run_trials(Job(model, loop, grid, backend=backend), suspects))


@np.errstate(all="ignore")
def _run_trials(job: Job, suspects: dict[str, Callable[[Loop], Loop]]) -> list[str]:
    ideal = job.loop
    for remove in suspects.values():
        ideal = remove(ideal)
    for steps in _HORIZONS:
        head = job._replace(grid=cut_grid(job.grid, steps, _POINTS))
        if len(head.grid.times) <= _BLOCKS:
            break
        usual = _pair_differences(head._replace(loop=ideal))
        if not np.isfinite(usual).all() or not usual.any():
            return []  # it fails without them too, which the run reports
        sizes = _relative_differences(head, usual)
        if _grows(sizes):
            causes = []
            for name, remove in suspects.items():
                without = head._replace(loop=remove(job.loop))
                if not _grows(_relative_differences(without, usual)):
                    causes.append(name)
            return [_explain(causes or list(suspects))]
        if sizes[-1] < _GONE or steps >= count_steps(job.grid)[-1]:
            break
    return []


def _relative_differences(job: Job, usual: np.ndarray) -> np.ndarray:
    """In each block, the larger of the two differences, each over the peak of its `usual` one."""
    return np.nanmax(_pair_differences(job) / usual.max(axis=1, keepdims=True), axis=0)


def _grows(sizes: np.ndarray) -> bool:
    return sizes[-1] > _GROWN and sizes[-1] >= _SUSTAINED * sizes[len(sizes) // 2]


def _pair_differences(job: Job) -> np.ndarray:
    """The typical pair's difference in the estimate and in the control, over blocks of time."""
    half = TRAJECTORIES // 2
    loop, state = chunks.start_chunk(job, FIRST_TRAJECTORY, TRAJECTORIES, None)

    def pair(tree: _Tree) -> _Tree:
        return jax.tree.map(lambda leaf: np.concatenate([np.asarray(leaf)[:half]] * 2), tree)

    def run(state: Trajectory, rows: slice) -> tuple[Snapshot, Trajectory]:
        segments, saved = jax.tree.map(lambda c: c[rows], (job.grid.segments, job.grid.saved))
        part = job._replace(grid=copy_with(job.grid, {"segments": segments, "saved": saved}))
        return chunks.continue_chunk(part, loop, TRAJECTORIES, state)

    # The two of a pair start alike, get different noise in the first segment, and then the same.
    _, kicked = run(pair(state)._replace(noise=state.noise), slice(1))
    same = {name: pair(getattr(kicked, name)) for name in ("noise", "field", "n_atoms")}
    snapshots, _ = run(kicked._replace(**same), slice(1, None))
    seen = snapshots.seen

    def widest_gap(values: Batched) -> np.ndarray:
        """Of the components or the coils."""
        values = np.asarray(values, float)
        gaps = np.nan_to_num(np.abs(values[:half] - values[half:]), nan=np.inf, posinf=np.inf)
        return gaps.reshape(*gaps.shape[:2], -1).max(axis=-1)

    gaps = np.array([widest_gap(seen.omega_estimate), widest_gap(seen.control)])
    medians = np.sort(gaps, axis=1)[:, half // 2]
    blocks = np.array_split(medians, _BLOCKS, axis=1)
    return np.stack([block.max(axis=1) for block in blocks], axis=1)


def _explain(causes: list[str]) -> str:
    return (
        f"{UNSTABLE}, because of {' and '.join(causes)}: a disturbance grows until the "
        "coil saturates or lock is lost. The results show that oscillation. Lower the loop's "
        "bandwidth or gain, or correct the filter's beliefs about the electronics."
    )
