"""How many trajectories a chunk holds, and how many segments a call."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxmag.core.context import list_devices
from jaxmag.core.numerics.algebra import Batched
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.sizes import find_step_cost
from jaxmag.loop.timing.grid import count_steps
from jaxmag.loop.timing.stages import Segment

from . import accelerators

# Every call takes this many segments, padded with empty ones, so one compilation serves any
# duration and step. Between calls the host reports progress and can be interrupted.
_SEGMENTS, _EXACT_SEGMENTS = 256, 16
_WORK_IN_A_CALL = 4e6
_CHUNK_BYTES = 2**27
# In a run with fewer steps, padding the usual chunk costs less than compiling a smaller one.
_WORTH_A_COMPILATION = 2**13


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


def cut_calls(job: Job, size: int, most_rows: int) -> Iterator[tuple[slice, float]]:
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
    for rows, share in cut_calls(job, size, count):

        def piece(column: Batched, rows: slice = rows) -> np.ndarray:
            return np.pad(column[rows], (0, count - (rows.stop - rows.start)))

        yield jax.tree.map(piece, job.grid.segments), piece(job.grid.saved), share
