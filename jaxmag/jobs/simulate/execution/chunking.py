"""How many trajectories a chunk holds."""

from jaxmag.compile.runner import NATIVE
from jaxmag.core.context import local_devices
from jaxmag.jobs.simulate.job import Job
from jaxmag.loop.timing.grid import SEGMENTS_IN_A_CALL, count_steps

from . import accelerators

_CHUNK_BYTES = 2**27
# In a run with fewer steps, padding the usual chunk costs less than compiling a smaller one.
_WORTH_A_COMPILATION = 2**13


def _bytes_each(job: Job) -> int:
    """The memory that one trajectory takes."""
    loop = job.loop
    smoother = len(loop.filter.field.noise()) + len(loop.filter.sensor.pumped()[0]) + 1
    smoother += loop.detector.size if loop.detector else 0
    numbers = 34 + 2 * smoother**2 * loop.filter.smooth
    return 8 * numbers * (len(job.grid.times) + SEGMENTS_IN_A_CALL // 2) + 32 * (
        loop.sampling.slots if loop.sampling else 0
    )


def limit_chunk(job: Job, wanted: int) -> int:
    """A user's chunk size, cut to the run's size and to what fits in memory."""
    each = _bytes_each(job) + 16 * job.loop.atoms.nbytes
    return max(min(wanted, job.model.run.trajectories, 8 * _CHUNK_BYTES // each), 1)


def chunk_size(job: Job, platform: str, workers: int) -> int:
    """A size that suits the device and the memory, from a short list, to spare compilations."""
    trajectories, atoms, each = job.model.run.trajectories, job.loop.atoms, _bytes_each(job)
    sizes, memory = (128, 16, 1), _CHUNK_BYTES
    if platform != "cpu":
        sizes, memory = (
            (131072, 16384, 2048, *sizes),
            accelerators.count_memory(local_devices()[0]) // 4,
        )
    each += atoms.nbytes * (768 if platform == "cpu" else 16)  # on a CPU it must stay in the cache
    if platform != "cpu":
        enough = [size for size in sizes if size * workers >= trajectories] or [sizes[0]]
        sizes = [size for size in sizes if size <= enough[-1]]
    elif (
        count_steps(job.grid)[-1] > _WORTH_A_COMPILATION * (1 + 7 * (job.backend == NATIVE))
        or atoms.nbytes
    ):
        sizes = [size for size in sizes if size < 4 * trajectories or size == 1]
    return next((size for size in sizes if size * each <= memory), 1)
