"""Running one chunk of trajectories on one device."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxmag.compile.runner import NATIVE, Progress, Scan, choose_backend, run_scan, warm_up
from jaxmag.compile.xla import compile_cached
from jaxmag.core import context
from jaxmag.core.context import Device, local_devices
from jaxmag.core.numerics.random import derive_keys
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.sizes import step_cost
from jaxmag.jobs.simulate.statistics import BatchStats, summarise_batch
from jaxmag.loop.closed_loop import Loop, compiles_faster_in_c
from jaxmag.loop.moves import start_trajectory
from jaxmag.loop.scan import Observables, Snapshot, apply_smoother, run_segment
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import SEGMENTS_IN_A_CALL, count_steps

from . import accelerators
from .chunking import chunk_size

LANES = 32  # in a tile: fewer repeat more work, and more leave the first-level cache
WORTH_A_KERNEL = 2e6  # steps × trajectories; a smaller job is over in a tenth of a second
_EXACT_SEGMENTS_IN_A_CALL = 16  # each takes long
_WORK_IN_A_CALL = 4e6  # likewise; between calls the host reports progress and can be interrupted


def start_batch(loop: Loop, seed: ArrayLike, indices: ArrayLike) -> Trajectory:
    state = jax.vmap(lambda key: start_trajectory(loop, key))(derive_keys(seed, indices))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)


_start_batch = compile_cached(start_batch)
_smooth_batch = eqx.filter_jit(jax.vmap(apply_smoother))


def count_lanes(size: int) -> int:
    """One kernel serves all sizes of chunk, but for those that would leave most lanes idle."""
    return LANES if size > 2 else 1


def segment_scan(loop: Loop, size: int) -> Scan:
    """A chunk of this size, segment by segment."""
    is_large = loop.atoms_bytes > 0
    return Scan(
        run_segment,
        lanes=count_lanes(size),
        rows_in_a_call=_EXACT_SEGMENTS_IN_A_CALL if is_large else SEGMENTS_IN_A_CALL,
        on_accelerator=partial(accelerators.run_flat, accelerators.advance_batch),
        obstacle=max(atoms.obstacle for atoms in loop.atoms),
    )


def count_work(job: Job) -> int:
    """Steps × trajectories."""
    return int(count_steps(job.grid)[-1]) * job.model.run.trajectories


def assign_backend(job: Job, wanted: str) -> Job:
    size = chunk_size(job._replace(backend=NATIVE), "cpu", 1)
    backend = choose_backend(
        segment_scan(job.loop, size),
        wanted,
        lambda: (*start_chunk(job, 0, size, None), job.grid.rows),
        repays=count_work(job) >= WORTH_A_KERNEL or compiles_faster_in_c(job.loop),
    )
    return job._replace(backend=backend)


def start_chunk(job: Job, first: int, size: int, device: Device | None) -> tuple[Loop, Trajectory]:
    loop = job.loop
    devices = local_devices()
    if len(devices) > 1 or context.is_accelerator(device):  # a lone CPU reads them where they are
        arrays, rest = eqx.partition(loop, eqx.is_array)
        loop = eqx.combine(jax.device_put(arrays, device or devices[0]), rest)
    seed = np.asarray(job.model.run.seed, np.uint32)
    indices = np.arange(first, first + size, dtype=np.uint32)
    return loop, _start_batch(loop, seed, indices)


def compile_chunk(job: Job, size: int, device: Device | None) -> None:
    loop, states = start_chunk(job, 0, size, device)
    warm_up(segment_scan(loop, size), job.backend, loop, states, job.grid.rows)


def run_grid(
    scan: Scan,
    job: Job,
    parameters: PyTree,
    states: PyTree,
    cost: float,
    report: Progress | None = None,
) -> tuple[PyTree, PyTree]:
    """The final states, and the outputs over (trajectory, saved time).

    `cost` is that of a step of all the states, in trajectories.
    """
    segments = job.grid.segments
    return run_scan(
        scan,
        job.backend,
        parameters,
        states,
        job.grid.rows,
        kept=np.asarray(job.grid.saved),
        work=segments.steps * segments.samples,
        most_work=_WORK_IN_A_CALL / (cost * step_cost(job.model)),
        report=report,
    )


def continue_chunk(
    job: Job, loop: Loop, size: int, states: Trajectory, report: Progress | None = None
) -> tuple[Snapshot, Trajectory]:
    states, snapshots = run_grid(segment_scan(loop, size), job, loop, states, size, report)
    return snapshots, states


def take_snapshots(
    job: Job, first: int, size: int, device: Device | None = None, report: Progress | None = None
) -> tuple[Snapshot, Trajectory]:
    """Trajectories first … first + size − 1 at the saved times, and their final states."""
    loop, states = start_chunk(job, first, size, device)
    return continue_chunk(job, loop, size, states, report)


def run_trajectories(
    job: Job,
    first: int,
    size: int,
    device: Device | None = None,
    report: Callable[[float], None] | None = None,
) -> tuple[Observables, Trajectory]:
    """`take_snapshots`, with the smoother's backward pass done."""
    snapshots, state = take_snapshots(job, first, size, device, report)
    seen = _smooth_batch(snapshots) if job.loop.filter.smooth else snapshots.seen
    return seen, state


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
    if not context.is_accelerator(device) or job.backend == NATIVE:
        seen, state = jax.tree.map(np.asarray, (seen, state))
    seen, averages = jax.tree.map(lambda leaf: leaf[:real], (seen, state.averages))
    return summarise_batch(seen, averages, max(job.model.run.examples - first, 0))


def run_chunk(
    job: Job,
    first: int,
    size: int,
    device: Device | None = None,
    report: Callable[[float], None] | None = None,
) -> BatchStats:
    real = min(size, job.model.run.trajectories - first)
    return summarise_chunk(job, first, size, real, device, report)
