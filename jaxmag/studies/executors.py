"""Spreading chunks over cores, devices or a Dask cluster, and merging them in order."""

import collections
import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from ..base.context import ContextPool, list_devices
from . import chunks
from .checkpoints import Checkpoints
from .chunks import Job
from .cluster import DaskExecutor
from .progress import progress_bar
from .tally import Tally, merged


def cores() -> int:
    """The cores that this process may use, which under a scheduler are fewer than the machine's."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class _Local:
    """One thread for each device; for a lone CPU device, one for each core."""

    def __init__(self, report: Callable[[float], None]) -> None:
        self.devices = list_devices()
        self.platform = self.devices[0].platform
        seats = self.devices * (cores() if self.platform == "cpu" and len(self.devices) == 1 else 1)
        self.workers, self.report = len(seats), report
        self.free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in seats:
            self.free.put(device)
        self.pool, self.stopping = ContextPool(self.workers), threading.Event()

    def _tick(self, done: float) -> None:
        if self.stopping.is_set():
            raise CancelledError
        self.report(done)

    def _run(self, job: Job, first: int, size: int) -> Tally:
        device = self.free.get()
        try:
            return chunks.run_chunk(job, first, size, device, self._tick)
        finally:
            self.free.put(device)

    def open(self, job: Job, size: int) -> Callable[[int], Any]:
        chunks.warm_up(job, size, self.devices[0])
        return lambda first: self.pool.submit(self._run, job, first, size)

    def collect(self, future: Any) -> Tally:
        return future.result()

    def close(self) -> None:
        self.stopping.set()
        self.pool.shutdown(cancel_futures=True)


def run_jobs(
    jobs: Sequence[Job],
    *,
    chunk_size: int | None = None,
    client: Any = None,
    checkpoints: Checkpoints | None = None,
    progress: bool | None = None,
) -> list[Tally]:
    """The statistics of each job. Only a few chunks are under way at once, so memory is flat."""
    totals = [job.experiment.run.trajectories for job in jobs]
    tallies = [checkpoints.load(job) if checkpoints else None for job in jobs]
    resumed = [tally.size if tally else 0 for tally in tallies]
    with progress_bar(sum(totals), "trajectories", progress, sum(resumed)) as report:
        executor = _Local(report) if client is None else DaskExecutor(client, report)

        def submitted() -> Iterator[tuple[int, Any]]:
            for index, job in enumerate(jobs):
                if resumed[index] < totals[index]:
                    size = chunk_size or chunks.chunk_size(job, executor.platform, executor.workers)
                    submit = executor.open(job, size)
                    yield from (
                        (index, submit(i)) for i in range(resumed[index], totals[index], size)
                    )

        def merge_oldest() -> None:
            index, future = under_way.popleft()
            tally = tallies[index] = merged(tallies[index], executor.collect(future))
            if checkpoints:
                checkpoints.save(jobs[index], tally)

        under_way: collections.deque[tuple[int, Any]] = collections.deque()
        with contextlib.closing(executor):
            for task in submitted():
                under_way.append(task)
                if len(under_way) > 3 * executor.workers:
                    merge_oldest()
            while under_way:
                merge_oldest()
    return [tally for tally in tallies if tally]
