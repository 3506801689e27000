"""Running one chunk of trajectories on one device."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxmag.compile.kernel import Kernel, find_kernel
from jaxmag.compile.runner import Backend, choose_backend
from jaxmag.compile.xla import compile_cached
from jaxmag.core.context import Device, list_devices
from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.numerics.random import derive_keys
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.statistics import BatchStats, summarise_batch
from jaxmag.loop.advance import begin
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.scan import Observables, Snapshot, apply_smoother, run_segment, scan_segments
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import Grid, count_steps
from jaxmag.loop.timing.stages import Segment

from . import accelerators
from .chunking import chunk_size, cut_calls, split_calls

_LANES = 128
WORTH_A_KERNEL = 2e6  # steps × trajectories; a smaller job is over in a tenth of a second

NOT_SCALAR = "the exact model is no program in scalars"
_State = TypeVar("_State")
_Output = TypeVar("_Output")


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


def _find_kernel(loop: Loop, state: Trajectory, grid: Grid, *, check: bool) -> Kernel | str:
    if loop.atoms.nbytes:
        return NOT_SCALAR
    lanes = count_lanes(len(state.n_atoms))  # pyright: ignore[reportArgumentType]
    return find_kernel(run_segment, loop, state, (grid.segments, grid.saved), lanes, check=check)


def assign_backend(job: Job, wanted: str) -> Job:
    def find() -> Kernel | str:
        size = chunk_size(job._replace(backend=Backend("native")), "cpu", 1)
        return _find_kernel(*start_chunk(job, 0, size, None), job.grid, check=True)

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
    for rows, share in cut_calls(job, size, len(job.grid.saved)):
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
        kernel := _find_kernel(loop, state, job.grid, check=False), Kernel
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
