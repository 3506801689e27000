"""One job at a time in a folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxmag.core.messages import quote, warn

# A job that is just ending deletes the lock file. filelock rejects a lock on a deleted file, and
# needs this long (s) to try again with a new one. A refusal is delayed by as much.
_PATIENCE = 0.2


@contextlib.contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold the folder, or refuse. The system frees the lock when its process dies."""
    path = folder / ".jaxmag.lock"
    # A soft lock is only a file, which can outlive a job that was killed.
    lock = filelock.FileLock(path, timeout=_PATIENCE, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"Another job is running in the folder {quote(str(folder))}. Wait for it, "
            "or choose another with --out."
        ) from None
    except OSError as error:
        if error.filename:  # the file could not be opened, so locking was never tried
            raise
        # Some clusters mount their file systems without locks.
        warn(
            f"Cannot lock the folder {quote(str(folder))}: {error.strerror}. Start no "
            "other job in it while this one runs."
        )
    try:
        yield
    finally:
        # While it is still held, or this could delete the next job's file. Where an open file
        # cannot be deleted, as on Windows, filelock does it on release.
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
