"""How many trajectories a chunk holds."""

from jaxmag.compile.runner import NATIVE
from jaxmag.core.context import local_devices
from jaxmag.jobs.simulate.job import Job
from jaxmag.loop.timing.grid import SEGMENTS_IN_A_CALL, count_steps

from . import accelerators

_CHUNK_BYTES = 2**27  # on a CPU, where each core holds a chunk
_MOST_CHUNK_BYTES = 8 * _CHUNK_BYTES  # for a size that the user asks for
_CPU_SIZES = (128, 16, 1)
_ACCELERATOR_SIZES = (131072, 16384, 2048, *_CPU_SIZES)
# In a run with fewer steps, padding the usual chunk costs less than compiling a smaller one.
_WORTH_A_COMPILATION = 2**13
_WORTH_A_NATIVE_COMPILATION = 2**16
_MOST_PADDING = 4  # a chunk's size over the run's, from which on a smaller chunk is compiled
# How many times the exact atoms' state is counted: for its working copies, or on a CPU so that it
# stays in the cache.
_ATOM_COPIES = 16
_ATOM_COPIES_ON_A_CPU = 768
_SNAPSHOT_NUMBERS = 34  # a rough allowance for a saved time, without the smoother
_NUMBERS_OF_A_CELL = 16  # what each further cell adds to that


def _bytes_each(job: Job) -> int:
    """The memory that one trajectory takes."""
    loop = job.loop
    numbers = _SNAPSHOT_NUMBERS + _NUMBERS_OF_A_CELL * (len(loop.cells) - 1)
    states = len(loop.filter.field.noise())
    for cell in loop.filter.cells:
        states += len(cell.sensor.pumped()[0]) + 1
        states += loop.detector.size if loop.detector else 0
    if loop.filter.smooth:
        numbers += 2 * states**2
    snapshots = len(job.grid.times) + SEGMENTS_IN_A_CALL // 2
    queue_bytes = 32 * loop.sampling.slots * len(loop.cells) if loop.sampling else 0
    return 8 * numbers * snapshots + queue_bytes


def limit_chunk(job: Job, wanted: int) -> int:
    """A user's chunk size, cut to the run's size and to what fits in memory."""
    each = _bytes_each(job) + _ATOM_COPIES * job.loop.atoms_bytes
    return max(min(wanted, job.model.run.trajectories, _MOST_CHUNK_BYTES // each), 1)


def chunk_size(job: Job, platform: str, workers: int) -> int:
    """A size that suits the device and the memory, from a short list, to spare compilations."""
    if platform == "cpu":
        sizes = _cpu_sizes(job)
        memory = _CHUNK_BYTES
        copies = _ATOM_COPIES_ON_A_CPU
    else:
        sizes = _accelerator_sizes(job.model.run.trajectories, workers)
        memory = accelerators.count_memory(local_devices()[0]) // 4
        copies = _ATOM_COPIES
    each = _bytes_each(job) + copies * job.loop.atoms_bytes
    return next((size for size in sizes if size * each <= memory), 1)


def _cpu_sizes(job: Job) -> list[int]:
    """Largest first. Those that would be mostly padding are left out, if padding is costly."""
    threshold = _WORTH_A_NATIVE_COMPILATION if job.backend == NATIVE else _WORTH_A_COMPILATION
    is_costly = count_steps(job.grid)[-1] > threshold or job.loop.atoms_bytes > 0
    if not is_costly:
        return list(_CPU_SIZES)
    return [size for size in _CPU_SIZES if size < _MOST_PADDING * job.model.run.trajectories]


def _accelerator_sizes(trajectories: int, workers: int) -> list[int]:
    """Largest first, from the smallest that takes the whole run at once."""
    enough = [size for size in _ACCELERATOR_SIZES if size * workers >= trajectories]
    largest = min(enough, default=_ACCELERATOR_SIZES[0])
    return [size for size in _ACCELERATOR_SIZES if size <= largest]
