"""Checkpoints: for each experiment, the merged statistics of its first trajectories."""

import io
import time
from pathlib import Path

import numpy as np

from ..base.files import PathLike, write_whole
from ..base.messages import shown, warn
from ..loop.describe import fingerprint
from .chunks import Job
from .tally import Tally

FORMAT_VERSION = 1
_GROUPS = ("mean", "scatter", "examples")
_SECONDS_BETWEEN = 2.0


class Checkpoints:
    """A folder of checkpoints. A fault in it costs time, and never a result."""

    def __init__(self, folder: PathLike) -> None:
        self.folder, self.due, self.complained = Path(folder), 0.0, False
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"Cannot use {shown(str(folder))} for checkpoints: {error.strerror}."
            ) from None

    def _path(self, job: Job) -> Path:
        return self.folder / f"{fingerprint(job.experiment)}-{job.loop.dtype}.npz"

    def load(self, job: Job) -> Tally | None:
        path = self._path(job)
        if not path.exists():
            return None
        try:
            with np.load(io.BytesIO(path.read_bytes())) as archive:  # the zip checks its CRCs
                stored = dict(archive)
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                groups = [
                    {key.partition(".")[2]: v for key, v in stored.items() if key.startswith(group)}
                    for group in _GROUPS
                ]
                if len(stored) != stored["entries"]:
                    raise ValueError("entries are missing")
                return Tally(int(stored["size"]), *groups, stored["failures"])  # pyright: ignore[reportCallIssue]
        except Exception as error:  # damage can surface as nearly any error of the zip reader
            warn(
                f"The checkpoint {shown(str(path))} is damaged ({type(error).__name__}), "
                "so its trajectories are run again."
            )
            return None
        raise ValueError(
            f"The checkpoint {shown(str(path))} has format version {version}, from a newer "
            "jaxmag. Upgrade, or delete it to start again."
        )

    def save(self, job: Job, tally: Tally) -> None:
        if tally.size < job.experiment.run.trajectories and time.monotonic() < self.due:
            return
        arrays = {f"{group}.{k}": v for group in _GROUPS for k, v in getattr(tally, group).items()}
        arrays |= {"format_version": FORMAT_VERSION, "size": tally.size, "failures": tally.failures}
        np.savez(buffer := io.BytesIO(), entries=len(arrays) + 1, **arrays)
        try:
            write_whole({self._path(job): buffer.getvalue()})
        except OSError as error:
            if not self.complained:
                warn(f"{error.strerror}. The run goes on, but may not resume from here.")
            self.complained = True
        self.due = time.monotonic() + _SECONDS_BETWEEN
