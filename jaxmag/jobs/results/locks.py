"""One job at a time in a folder."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxmag.core.messages import quote, warn

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold the folder, or refuse. The system frees the lock when its process dies."""
    path = folder / ".jaxmag.lock"
    with contextlib.ExitStack() as stack:
        while True:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            try:
                _lock(descriptor)
            except (BlockingIOError, PermissionError):
                raise ValueError(
                    f"Another job is running in the folder {quote(str(folder))}. Wait for it, "
                    "or choose another with --out."
                ) from None
            except OSError as error:  # some clusters mount their file systems without locks
                warn(
                    f"Cannot lock the folder {quote(str(folder))}: {error.strerror}. Start no "
                    "other job in it while this one runs."
                )
                break
            # The last holder deletes the file, and a lock on a deleted file guards nothing.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    break
        try:
            yield
        finally:
            if sys.platform == "win32":  # an open file cannot be deleted there
                stack.close()
            with contextlib.suppress(OSError):
                path.unlink()
