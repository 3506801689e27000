"""Spreading chunks over cores, devices or a Dask cluster, and merging them in order."""

import collections
import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import TYPE_CHECKING, Any, TypeVar

from jaxmag.core.context import ContextPool, Device, count_cores, local_devices
from jaxmag.core.progress import progress_bar
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.statistics import BatchStats, merge_batches

from . import chunking, chunks
from .checkpoints import Checkpoints
from .cluster import DaskExecutor

if TYPE_CHECKING:
    from distributed import Client

_Result = TypeVar("_Result")
_CHUNKS_AHEAD = 3  # for each worker, so that none idles while the oldest chunk is awaited


class LocalPool:
    """One thread for each device; for a lone CPU device, one for each core."""

    def __init__(self, report: Callable[[float], None] = lambda done: None) -> None:
        self.devices = local_devices()
        self.platform = self.devices[0].platform
        is_lone_cpu = self.platform == "cpu" and len(self.devices) == 1
        seats = self.devices * count_cores() if is_lone_cpu else self.devices
        self.workers = len(seats)
        self.report = report
        self.free: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for device in seats:
            self.free.put(device)
        self.pool = ContextPool(self.workers)
        self.stopping = threading.Event()

    def _tick(self, done: float) -> None:
        if self.stopping.is_set():
            raise CancelledError
        self.report(done)

    def submit(self, task: Callable[[Device, Callable[[float], None]], _Result]) -> Future[_Result]:
        """The task gets a device, and a function for reports that raises once the pool closes."""

        def run() -> _Result:
            device = self.free.get()
            try:
                return task(device, self._tick)
            finally:
                self.free.put(device)

        return self.pool.submit(run)

    def open(self, job: Job, size: int) -> Callable[[int], Future[BatchStats]]:
        chunks.compile_chunk(job, size, self.devices[0])
        return lambda first: self.submit(functools.partial(chunks.run_chunk, job, first, size))

    def collect(self, future: Future[BatchStats]) -> BatchStats:
        return future.result()

    def close(self) -> None:
        self.stopping.set()
        self.pool.shutdown(cancel_futures=True)


def run_jobs(
    jobs: Iterable[Job],
    total: int,
    finish: Callable[[Job, BatchStats], _Result],
    *,
    chunk_size: int | None = None,
    client: "Client | None" = None,
    checkpoints: Checkpoints | None = None,
    progress: bool | None = None,
) -> list[_Result]:
    """What `finish` makes of each job's statistics; `total` counts the trajectories of all.

    Jobs are drawn as they are needed, and few chunks are under way at once, so memory is flat.
    """
    results = []
    batch = None
    with progress_bar(total, "trajectories", progress) as report:
        executor = LocalPool(report) if client is None else DaskExecutor(client, report)

        def submit_all() -> Iterator[tuple[Job, Any]]:
            """Each job's checkpoint, if it has one, and then a future for each further chunk."""
            for job in jobs:
                resumed = checkpoints.load(job) if checkpoints else None
                done = resumed.size if resumed else 0
                wanted = job.model.run.trajectories
                if resumed:
                    report(done)
                    yield job, resumed
                if done < wanted:
                    size = chunking.chunk_size(job, executor.platform, executor.workers)
                    size = chunking.limit_chunk(job, chunk_size) if chunk_size else size
                    submit = executor.open(job, size)
                    yield from ((job, submit(first)) for first in range(done, wanted, size))

        def merge_oldest() -> None:
            nonlocal batch
            job, part = under_way.popleft()
            resumed = isinstance(part, BatchStats)
            batch = merge_batches(batch, part if resumed else executor.collect(part))
            if checkpoints and not resumed:
                checkpoints.save(job, batch)
            if batch.size >= job.model.run.trajectories:
                results.append(finish(job, batch))
                batch = None

        under_way: collections.deque[tuple[Job, Any]] = collections.deque()
        with contextlib.closing(executor):
            for task in submit_all():
                under_way.append(task)
                if len(under_way) > _CHUNKS_AHEAD * executor.workers:
                    merge_oldest()
            while under_way:
                merge_oldest()
    return results
