"""Running one chunk of trajectories on one device."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.compiling import compiled
from ..base.context import list_devices
from ..base.keys import derive_keys
from ..loop.closed_loop import Loop, close_loop
from ..loop.experiment import Experiment
from ..loop.grid import Grid, time_grid
from ..loop.scan import Observables, Snapshot, scan_stretches, smoothed
from ..loop.step import Stretch, Trajectory, begin
from ..physics.exact import ExactAtoms
from . import advice
from .tally import Tally, tally

# Every call takes this many stretches, padded with empty ones, so one compilation serves any
# duration and step. Between calls the host reports progress and can be interrupted.
_STRETCHES, _EXACT_STRETCHES = 256, 16
_WORK_IN_A_CALL = 4e6
_CHUNK_BYTES = 2**27


class Job(NamedTuple):
    """One experiment, ready to run."""

    experiment: Experiment
    loop: Loop
    grid: Grid
    weights: np.ndarray | None = None


def prepared(experiment: Experiment) -> Job:
    grid = time_grid(experiment)
    loop = close_loop(experiment, grid.period)
    advice.check_size(experiment, loop, grid)
    return Job(experiment, loop, grid)


def chunk_size(job: Job, platform: str, workers: int) -> int:
    """A size that suits the device and the memory, from a short list, to spare compilations."""
    trajectories, atoms = job.experiment.run.trajectories, job.loop.atoms
    each = 8 * len(job.grid.times) * (30 + 2 * len(job.loop.ekf.tracked) ** 2 * job.loop.ekf.smooth)
    sizes, memory = (128, 16, 1), _CHUNK_BYTES
    if platform != "cpu":
        sizes, memory = (16384, 2048, *sizes), 8 * _CHUNK_BYTES
    if isinstance(atoms, ExactAtoms):  # on a CPU, a chunk must stay in the cache
        each += atoms.basis.nbytes * (768 if platform == "cpu" else 16)
    if platform != "cpu":
        enough = [size for size in sizes if size * workers >= trajectories] or [sizes[0]]
        sizes = [size for size in sizes if size <= enough[-1]]
    else:
        sizes = [size for size in sizes if size < 4 * trajectories or size == 1]
    return next((size for size in sizes if size * each <= memory), 1)


def keys_for(seed: Any, indices: Any) -> jax.Array:
    return derive_keys(seed, indices)


@compiled
def _begin(loop: Loop, seed: Any, indices: Any) -> Trajectory:
    state = jax.vmap(lambda key: begin(loop, key))(keys_for(seed, indices))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)


@compiled
def _advance(
    loop: Loop, state: Trajectory, stretches: Stretch, saved: Any
) -> tuple[Trajectory, Snapshot]:
    return jax.vmap(lambda own: scan_stretches(loop, own, stretches, saved))(state)


_smoothed = eqx.filter_jit(jax.vmap(smoothed))


def calls(job: Job, size: int) -> Iterator[tuple[Stretch, np.ndarray, float]]:
    """The grid in pieces of one shape, each with its share of the work."""
    stretches = job.grid.stretches
    rows = _EXACT_STRETCHES if isinstance(job.loop.atoms, ExactAtoms) else _STRETCHES
    done = np.concatenate([[0], np.cumsum(stretches.steps * stretches.samples)])
    most, first = _WORK_IN_A_CALL / (size * advice.step_cost(job.loop)), 0
    while first < len(done) - 1:
        fits = int(np.searchsorted(done, done[first] + most, side="right")) - 1
        last = min(max(fits, first + 1), first + rows)

        def piece(column: Any, first: int = first, last: int = last) -> np.ndarray:
            return np.pad(column[first:last], (0, rows - (last - first)))

        yield (
            Stretch(*map(piece, stretches)),
            piece(job.grid.saved),
            (done[last] - done[first]) / done[-1],
        )
        first = last


def _started(job: Job, first: int, size: int, device: Any) -> tuple[Loop, Trajectory]:
    arrays, rest = eqx.partition(job.loop, eqx.is_array)
    loop = eqx.combine(jax.device_put(arrays, device or list_devices()[0]), rest)
    indices = np.arange(first, first + size, dtype=np.uint32)
    return loop, _begin(loop, np.asarray(job.experiment.run.seed, np.uint32), indices)


def warm_up(job: Job, size: int, device: Any) -> None:
    """Compile before the threads start, so that they do not each do it."""
    stretches, saved, _ = next(calls(job, size))
    _advance(*_started(job, 0, size, device), jax.tree.map(np.zeros_like, stretches), saved)


def trajectories(
    job: Job,
    first: int,
    size: int,
    device: Any = None,
    report: Callable[[float], None] | None = None,
) -> tuple[Observables, Trajectory]:
    """Trajectories first … first + size − 1 at the saved times, and their final states."""
    loop, state = _started(job, first, size, device)
    pieces = []
    for stretches, saved, share in calls(job, size):
        state, snapshots = _advance(loop, state, stretches, saved)
        kept = jax.tree.map(lambda leaf, saved=saved: np.asarray(leaf)[:, saved], snapshots)
        pieces += [kept] if saved.any() else []
        if report:
            report(share)
    snapshots = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *pieces)
    return _smoothed(snapshots) if loop.ekf.smooth else snapshots.seen, state


def run_chunk(
    job: Job,
    first: int,
    size: int,
    device: Any = None,
    report: Callable[[float], None] | None = None,
) -> Tally:
    """The statistics of a chunk. Trajectories beyond the run's last only pad it."""
    run = job.experiment.run
    real = min(size, run.trajectories - first)
    seen, _ = trajectories(
        job, first, size, device, report and (lambda share: report(share * real))
    )
    seen = jax.tree.map(lambda leaf: np.asarray(leaf)[:real], seen)
    return tally(seen, max(run.examples - first, 0), job.weights)
