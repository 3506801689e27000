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
from ..loop.closed_loop import Loop
from ..loop.experiment import Experiment
from ..loop.grid import Grid
from ..loop.scan import Observables, Snapshot, scan_stretches, smoothed
from ..loop.step import Stretch, Trajectory, begin
from ..physics.exact import ExactAtoms
from .sizes import step_cost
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
    notes: tuple[str, ...] = ()  # the reasons to distrust it that are known beforehand


def _bytes_each(job: Job) -> int:
    """The memory that one trajectory takes."""
    ekf, sampling = job.loop.ekf, job.loop.sampling
    rows = len(job.grid.times) + _STRETCHES // 2
    return 8 * rows * (34 + 2 * len(ekf.tracked) ** 2 * ekf.smooth) + 32 * (
        sampling.slots if sampling else 0
    )


def limit_chunk(job: Job, wanted: int) -> int:
    """A user's chunk size, cut to the run's size and to what fits in memory."""
    atoms = job.loop.atoms
    each = _bytes_each(job) + (16 * atoms.basis.nbytes if isinstance(atoms, ExactAtoms) else 0)
    return max(min(wanted, job.experiment.run.trajectories, 8 * _CHUNK_BYTES // each), 1)


def chunk_size(job: Job, platform: str, workers: int) -> int:
    """A size that suits the device and the memory, from a short list, to spare compilations."""
    trajectories, atoms, each = job.experiment.run.trajectories, job.loop.atoms, _bytes_each(job)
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
    most, first = _WORK_IN_A_CALL / (size * step_cost(job.experiment)), 0
    while first < len(done) - 1:
        fits = int(np.searchsorted(done, done[first] + most, side="right")) - 1
        last = min(max(fits, first + 1), first + rows)

        def piece(column: Any, first: int = first, last: int = last) -> np.ndarray:
            return np.pad(column[first:last], (0, rows - (last - first)))

        yield (
            jax.tree.map(piece, stretches),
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


def take_snapshots(
    job: Job,
    first: int,
    size: int,
    device: Any = None,
    report: Callable[[float], None] | None = None,
) -> tuple[Snapshot, Trajectory]:
    """Trajectories first … first + size − 1 at the saved times, and their final states."""
    loop, state = _started(job, first, size, device)
    pieces = []
    for stretches, saved, share in calls(job, size):
        state, snapshots = _advance(loop, state, stretches, saved)
        kept = jax.tree.map(lambda leaf, saved=saved: np.asarray(leaf)[:, saved], snapshots)
        pieces += [kept] if saved.any() else []
        if report:
            report(share)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *pieces), state


def trajectories(
    job: Job,
    first: int,
    size: int,
    device: Any = None,
    report: Callable[[float], None] | None = None,
) -> tuple[Observables, Trajectory]:
    """`take_snapshots`, with the smoother's backward pass done."""
    snapshots, state = take_snapshots(job, first, size, device, report)
    return _smoothed(snapshots) if job.loop.ekf.smooth else snapshots.seen, state


def tally_chunk(
    job: Job,
    first: int,
    size: int,
    real: int,
    device: Any = None,
    report: Callable[[float], None] | None = None,
) -> Tally:
    """The statistics of a chunk's first `real` trajectories. The others only pad it."""
    seen, state = trajectories(
        job, first, size, device, report and (lambda share: report(share * real))
    )
    seen, averages = jax.tree.map(lambda leaf: np.asarray(leaf)[:real], (seen, state.averages))
    return tally(seen, averages, max(job.experiment.run.examples - first, 0))


def run_chunk(
    job: Job,
    first: int,
    size: int,
    device: Any = None,
    report: Callable[[float], None] | None = None,
) -> Tally:
    real = min(size, job.experiment.run.trajectories - first)
    return tally_chunk(job, first, size, real, device, report)
