"""Running one chunk of trajectories on one device."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..base.algebra import Batched
from ..base.compiling import compile_cached
from ..base.context import Device, list_devices
from ..base.random import derive_keys
from ..codegen.backends import Backend, choose_backend
from ..codegen.kernel import Kernel, find_kernel
from ..experiment.experiment import Experiment
from ..loop.advance import begin
from ..loop.closed_loop import Loop
from ..loop.grid import Grid, count_steps
from ..loop.scan import Observables, Snapshot, apply_smoother, run_segment, scan_segments
from ..loop.stages import Segment
from ..loop.state import Trajectory
from . import accelerators
from .sizes import find_step_cost
from .statistics import BatchStats, summarise_batch

# Every call takes this many segments, padded with empty ones, so one compilation serves any
# duration and step. Between calls the host reports progress and can be interrupted.
_SEGMENTS, _EXACT_SEGMENTS = 256, 16
_WORK_IN_A_CALL = 4e6
_CHUNK_BYTES = 2**27
# In a run with fewer steps, padding the usual chunk costs less than compiling a smaller one.
_WORTH_A_COMPILATION = 2**13

_LANES = 128
WORTH_A_KERNEL = 2e6  # steps × trajectories; a smaller job is over in a tenth of a second

_State = TypeVar("_State")
_Output = TypeVar("_Output")


class Job(NamedTuple):
    """One experiment, ready to run."""

    experiment: Experiment
    loop: Loop
    grid: Grid
    notes: tuple[str, ...] = ()  # the reasons to distrust it that are known beforehand
    backend: Backend = Backend()


def _bytes_each(job: Job) -> int:
    """The memory that one trajectory takes."""
    loop = job.loop
    smoother = len(loop.filter.field.noise()) + len(loop.filter.sensor.pumped()[0]) + 1
    smoother += loop.detector.size if loop.detector else 0
    numbers = 34 + 2 * smoother**2 * loop.filter.smooth
    return 8 * numbers * (len(job.grid.times) + _SEGMENTS // 2) + 32 * (
        loop.sampling.slots if loop.sampling else 0
    )


def limit_chunk(job: Job, wanted: int) -> int:
    """A user's chunk size, cut to the run's size and to what fits in memory."""
    each = _bytes_each(job) + 16 * job.loop.atoms.nbytes
    return max(min(wanted, job.experiment.run.trajectories, 8 * _CHUNK_BYTES // each), 1)


def chunk_size(job: Job, platform: str, workers: int) -> int:
    """A size that suits the device and the memory, from a short list, to spare compilations."""
    trajectories, atoms, each = job.experiment.run.trajectories, job.loop.atoms, _bytes_each(job)
    sizes, memory = (128, 16, 1), _CHUNK_BYTES
    if platform != "cpu":
        sizes, memory = (
            (131072, 16384, 2048, *sizes),
            accelerators.count_memory(list_devices()[0]) // 4,
        )
    each += atoms.nbytes * (768 if platform == "cpu" else 16)  # on a CPU it must stay in the cache
    if platform != "cpu":
        enough = [size for size in sizes if size * workers >= trajectories] or [sizes[0]]
        sizes = [size for size in sizes if size <= enough[-1]]
    elif (
        count_steps(job.grid)[-1] > _WORTH_A_COMPILATION * (1 + 7 * (job.backend.name == "native"))
        or atoms.nbytes
    ):
        sizes = [size for size in sizes if size < 4 * trajectories or size == 1]
    return next((size for size in sizes if size * each <= memory), 1)


def begin_batch(loop: Loop, seed: ArrayLike, indices: ArrayLike) -> Trajectory:
    state = jax.vmap(lambda key: begin(loop, key))(derive_keys(seed, indices))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)


def advance_batch(
    loop: Loop, state: Trajectory, segments: Segment, saved: Batched
) -> tuple[Trajectory, Snapshot]:
    return jax.vmap(lambda own: scan_segments(loop, own, segments, saved))(state)


_begin, _advance = compile_cached(begin_batch), compile_cached(advance_batch)
_smoothed = eqx.filter_jit(jax.vmap(apply_smoother))


def count_lanes(size: int) -> int:
    return _LANES if size > 32 else 16 if size > 2 else 1


def _find_kernel(loop: Loop, state: Trajectory, grid: Grid) -> Kernel | str:
    if loop.atoms.nbytes:
        return "the exact model is no program in scalars"
    lanes = count_lanes(len(state.n_atoms))  # pyright: ignore[reportArgumentType]
    return find_kernel(run_segment, loop, state, (grid.segments, grid.saved), lanes)


def assign_backend(job: Job, wanted: str) -> Job:
    def find() -> Kernel | str:
        size = chunk_size(job._replace(backend=Backend("native")), "cpu", 1)
        return _find_kernel(*start_chunk(job, 0, size, None), job.grid)

    work = count_steps(job.grid)[-1] * job.experiment.run.trajectories
    repays = work >= WORTH_A_KERNEL and not job.loop.atoms.nbytes
    return job._replace(backend=choose_backend(wanted, repays, find))


def run_natively(
    kernel: Kernel,
    job: Job,
    parameters: PyTree,
    state: _State,
    report: Callable[[float], None] | None,
) -> tuple[PyTree, _State]:
    """As `run_calls`. A kernel takes any number of rows, and keeps only the saved ones."""
    size, pieces = len(jax.tree.leaves(state)[0]), []
    for rows, share in _cut_calls(job, size, len(job.grid.saved)):
        segments, saved = jax.tree.map(
            lambda column, rows=rows: column[rows], (job.grid.segments, job.grid.saved)
        )
        state, output = kernel.run(parameters, state, (segments, saved), saved)
        pieces.append(output)
        if report:
            report(share)
    return jax.tree.map(_join, *pieces), state


def _join(*leaves: np.ndarray) -> np.ndarray:
    return leaves[0] if len(leaves) == 1 else np.concatenate(leaves, axis=1)


def _cut_calls(job: Job, size: int, most_rows: int) -> Iterator[tuple[slice, float]]:
    """The segments of each call, with its share of the work."""
    done = np.concatenate([[0], count_steps(job.grid)])
    most, first = _WORK_IN_A_CALL / (size * find_step_cost(job.experiment)), 0
    while first < len(done) - 1:
        fits = int(np.searchsorted(done, done[first] + most, side="right")) - 1
        last = min(max(fits, first + 1), first + most_rows)
        yield slice(first, last), (done[last] - done[first]) / done[-1]
        first = last


def split_calls(job: Job, size: int) -> Iterator[tuple[Segment, np.ndarray, float]]:
    """The grid in pieces of one shape, each with its share of the work."""
    count = _EXACT_SEGMENTS if job.loop.atoms.nbytes else _SEGMENTS
    for rows, share in _cut_calls(job, size, count):

        def piece(column: Batched, rows: slice = rows) -> np.ndarray:
            return np.pad(column[rows], (0, count - (rows.stop - rows.start)))

        yield jax.tree.map(piece, job.grid.segments), piece(job.grid.saved), share


def run_calls(
    job: Job,
    size: int,
    advance: Callable[[_State, Segment, np.ndarray], tuple[_State, _Output]],
    state: _State,
    report: Callable[[float], None] | None = None,
) -> tuple[_Output, _State]:
    """Drive a chunk through the grid, and gather what it gives at the saved times on the host.

    Time is the second axis of the output. `report` may raise, to stop the chunk.
    """
    pieces = []
    for segments, saved, share in split_calls(job, size):
        state, output = advance(state, segments, saved)
        kept = jax.tree.map(lambda leaf, saved=saved: np.asarray(leaf)[:, saved], output)
        pieces += [kept] if saved.any() else []
        if report:
            report(share)
    return jax.tree.map(_join, *pieces), state


def _is_accelerator(device: Device | None) -> bool:
    return accelerators.is_accelerator(device or list_devices()[0])


def start_chunk(job: Job, first: int, size: int, device: Device | None) -> tuple[Loop, Trajectory]:
    arrays, rest = eqx.partition(job.loop, eqx.is_array)
    loop = eqx.combine(jax.device_put(arrays, device or list_devices()[0]), rest)
    indices = np.arange(first, first + size, dtype=np.uint32)
    return loop, _begin(loop, np.asarray(job.experiment.run.seed, np.uint32), indices)


def warm_up(job: Job, size: int, device: Device | None) -> None:
    """Compile before the threads start, so that they do not each do it."""
    if job.backend.name == "native" or _is_accelerator(device):
        return
    segments, saved, _ = next(split_calls(job, size))
    _advance(*start_chunk(job, 0, size, device), jax.tree.map(np.zeros_like, segments), saved)


def take_snapshots(
    job: Job,
    first: int,
    size: int,
    device: Device | None = None,
    report: Callable[[float], None] | None = None,
) -> tuple[Snapshot, Trajectory]:
    """Trajectories first … first + size − 1 at the saved times, and their final states."""
    loop, state = start_chunk(job, first, size, device)
    return continue_chunk(job, loop, size, state, report)


def continue_chunk(
    job: Job,
    loop: Loop,
    size: int,
    state: Trajectory,
    report: Callable[[float], None] | None = None,
) -> tuple[Snapshot, Trajectory]:
    # A worker elsewhere may lack the compiler.
    if job.backend.name == "native" and isinstance(
        kernel := _find_kernel(loop, state, job.grid), Kernel
    ):
        return run_natively(kernel, job, job.loop, state, report)
    if _is_accelerator(None):
        return accelerators.run_stages(accelerators.advance_batch, loop, job.grid, state, report)
    return run_calls(job, size, functools.partial(_advance, loop), state, report)


def run_trajectories(
    job: Job,
    first: int,
    size: int,
    device: Device | None = None,
    report: Callable[[float], None] | None = None,
) -> tuple[Observables, Trajectory]:
    """`take_snapshots`, with the smoother's backward pass done."""
    snapshots, state = take_snapshots(job, first, size, device, report)
    return _smoothed(snapshots) if job.loop.filter.smooth else snapshots.seen, state


def summarise_chunk(
    job: Job,
    first: int,
    size: int,
    real: int,
    device: Device | None = None,
    report: Callable[[float], None] | None = None,
) -> BatchStats:
    """The statistics of a chunk's first `real` trajectories. The others only pad it."""
    seen, state = run_trajectories(
        job, first, size, device, report and (lambda share: report(share * real))
    )
    if not _is_accelerator(device) or job.backend.name == "native":
        seen, state = jax.tree.map(np.asarray, (seen, state))
    seen, averages = jax.tree.map(lambda leaf: leaf[:real], (seen, state.averages))
    return summarise_batch(seen, averages, max(job.experiment.run.examples - first, 0))


def run_chunk(
    job: Job,
    first: int,
    size: int,
    device: Device | None = None,
    report: Callable[[float], None] | None = None,
) -> BatchStats:
    real = min(size, job.experiment.run.trajectories - first)
    return summarise_chunk(job, first, size, real, device, report)
