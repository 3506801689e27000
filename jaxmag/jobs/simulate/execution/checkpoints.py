"""Checkpoints: for each experiment, the merged statistics of its first trajectories."""

import functools
import io
import time
from pathlib import Path

import numpy as np

from jaxmag.core.files import PathLike, write_whole
from jaxmag.core.messages import quote, warn
from jaxmag.core.ownership import has_users_parts
from jaxmag.jobs.simulate.consistency import judge
from jaxmag.jobs.simulate.job import Job
from jaxmag.jobs.simulate.statistics import CURVES, BatchStats, RunningStats, merge_batches

from . import chunking, chunks

FORMAT_VERSION = 2
_SECONDS_BETWEEN = 2.0  # saves; it trades the time spent writing against the work that can be lost
_REPLAYED = 128  # trajectories that are run again, to test a checkpoint of version 1
_SLACK = 0.01  # the accuracy that a run promises, within which such a checkpoint still serves
_SIGMAS = 10  # standard errors of the replayed means that are put down to chance

_Arrays = dict[str, np.ndarray]


class Checkpoints:
    """A folder of checkpoints. A fault in it costs time, and never a result."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.due = 0.0
        self.complained = False
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"Cannot use {quote(str(folder))} for checkpoints: {error.strerror}."
            ) from None

    def _path(self, job: Job, name: str) -> Path:
        return self.folder / f"{name}-{job.loop.dtype}.npz"

    def load(self, job: Job) -> BatchStats | None:
        paths = (self._path(job, name) for name in job.checkpoint_names)
        path = next(filter(Path.exists, paths), None)
        if path is None:
            return None
        try:
            with np.load(io.BytesIO(path.read_bytes())) as archive:  # the zip checks its CRCs
                stored = dict(archive)
            version = int(stored["format_version"])
            batch = _unpack(stored) if version <= FORMAT_VERSION else None
        except Exception as error:  # damage can surface as nearly any error of the zip reader
            warn(
                f"The checkpoint {quote(str(path))} is damaged ({type(error).__name__}), "
                "so its trajectories are run again."
            )
            return None
        if batch is None:
            raise ValueError(
                f"The checkpoint {quote(str(path))} has format version {version}, from a newer "
                "jaxmag. Upgrade, or delete it to start again."
            )
        if version != 1:
            return batch
        batch = _migrate(job, batch)
        if batch is None:
            warn(
                f"The checkpoint {quote(str(path))} is from an earlier jaxmag, and cannot be shown "
                "to hold what this experiment now gives, so its trajectories are run again."
            )
        return batch

    def save(self, job: Job, batch: BatchStats) -> None:
        if batch.size < job.model.run.trajectories and time.monotonic() < self.due:
            return
        arrays = _pack(batch)
        buffer = io.BytesIO()
        np.savez(buffer, entries=len(arrays) + 1, **arrays)  # pyright: ignore[reportArgumentType]
        try:
            write_whole({self._path(job, job.checkpoint_names[0]): buffer.getvalue()})
        except OSError as error:
            if not self.complained:
                warn(f"{error.strerror}. The run goes on, but may not resume from here.")
            self.complained = True
        self.due = time.monotonic() + _SECONDS_BETWEEN


def _pack(batch: BatchStats) -> _Arrays:
    arrays = {
        f"{part}.{name}": value
        for name, stats in batch.stats.items()
        for part, value in stats._asdict().items()
    }
    arrays |= {f"examples.{name}": values for name, values in batch.examples.items()}
    whole = {"size": batch.size, "failures": batch.failures, "ratios": batch.ratios}
    return arrays | whole | {"format_version": np.asarray(FORMAT_VERSION)}


def _unpack(stored: _Arrays) -> BatchStats:
    """Version 1 has one size for all its statistics, squared spreads, and no `ratios`."""
    if len(stored) != stored["entries"]:
        raise ValueError("entries are missing")

    def group(prefix: str) -> _Arrays:
        return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}

    size = int(stored["size"])
    spreads = group("spread.") | {name: np.sqrt(v) for name, v in group("scatter.").items()}
    stats = {
        name: RunningStats(int(stored.get(f"size.{name}", size)), mean, spreads[name])
        for name, mean in group("mean.").items()
    }
    ratios = stored.get("ratios", np.zeros(0, int))
    return BatchStats(size, stats, group("examples."), stored["failures"], ratios)


def _migrate(job: Job, old: BatchStats) -> BatchStats | None:
    """Complete a checkpoint of version 1 from its first trajectories, run once more.

    They supply the time averages, which it lacks. They also show whether it still belongs to the
    job: its name took in too little of a user's model, and the step or the filter may be better.
    """
    count = min(old.size, _REPLAYED)
    size = chunking.chunk_size(job, "cpu", 1)
    parts = (
        chunks.summarise_chunk(job, first, size, min(size, count - first))
        for first in range(0, count, size)
    )
    new: BatchStats = functools.reduce(merge_batches, parts)
    if not _agrees(job, old, new):
        return None
    return old._replace(stats=new.stats | old.stats, ratios=new.ratios)


@np.errstate(all="ignore")
def _agrees(job: Job, old: BatchStats, new: BatchStats) -> bool:
    model = job.model
    kept = len(new.examples["omega"])
    own = has_users_parts(model)
    if old.stats.keys() != new.stats.keys() & set(CURVES):
        return False
    if old.size > new.size and judge(model, new, np.asarray(job.grid.times)).runaway:
        # Those among the rest were never counted.
        return False
    # A built-in filter may have changed by far less than its error. A user's model may not.
    slack = 0.0 if own else _SLACK * np.sqrt(new.stats["filter_variance"].mean)

    def is_repeated(name: str) -> bool:
        values = new.examples[name]
        atol = slack + 1e-6 * np.nanstd(values)
        return np.allclose(old.examples[name][:kept], values, rtol=1e-6, atol=atol, equal_nan=True)

    if kept and all(is_repeated(name) for name in new.examples if own or name != "control"):
        return True
    pairs = [(old.stats[name], new.stats[name]) for name in ("amse", "filter_variance")]
    if old.size == new.size and all(
        np.allclose(a.mean, b.mean, rtol=1e-9, atol=0) for a, b in pairs
    ):
        return not kept
    # Other steps give other noise, which does no harm if the statistics are the same.
    alike = all(
        np.all(abs(a.mean - b.mean) <= _SLACK * b.mean + _SIGMAS * b.stderr) for a, b in pairs
    )
    return alike and not own and new.size == _REPLAYED
