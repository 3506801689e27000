"""A job's output folder."""

import contextlib
import hashlib
import shutil
import tempfile
from pathlib import Path

from jaxmag.core.files import write_whole
from jaxmag.core.messages import quote

from .files import load_result
from .locks import lock_folder

_ID_DIGITS = 16  # hexadecimal: short enough for a folder's name, and still unique


class Folder:
    """Claims a folder for a job, or refuses before any work is done.

    The job's `identity` is kept in its `marker` result, and in the name of its checkpoint.
    """

    def __init__(
        self,
        path: str,
        identity: str,
        outputs: list[str],
        *,
        force: bool,
        marker: str = "result.nc",
    ) -> None:
        self.path = Path(path)
        self.marker = marker
        self.job_id = hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:_ID_DIGITS]
        self.checkpoint = self.path / f"checkpoint-{self.job_id}"
        self.outputs = [self.path / name for name in outputs]
        self._held = contextlib.ExitStack()
        try:
            self.is_new = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            # A full or read-only disk should show now, and not after the work is done.
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as trial:
                trial.write(b"0")
            self._held.enter_context(lock_folder(self.path))
        except OSError as error:
            raise ValueError(
                f"Cannot write to the folder {quote(path)}: {error.strerror}. Choose "
                "another with --out."
            ) from None
        with self._held:  # a refusal frees the lock
            self._check_free(force)
            self._held = self._held.pop_all()

    def _check_free(self, force: bool) -> None:
        for output in self.outputs:
            if output.is_dir():
                raise ValueError(
                    f"{quote(str(output))} is a folder. Move it, or choose another --out."
                )
        is_used = any(output.exists() for output in self.outputs) or self._checkpoints()
        if force or not is_used:
            return
        if not (self.checkpoint.exists() or self._holds_this_job()):
            raise ValueError(
                f"The folder {quote(str(self.path))} holds a different job. Choose another with "
                "--out, or replace it with --force."
            )

    def _checkpoints(self) -> list[Path]:
        pattern = "checkpoint-" + "[0-9a-f]" * _ID_DIGITS
        return [path for path in self.path.glob(pattern) if path.is_dir()]

    def _holds_this_job(self) -> bool:
        try:
            return load_result(self.path / self.marker).attrs.get("job_id") == self.job_id
        except ValueError:
            return False

    def fill(self, files: dict[str, bytes]) -> None:
        """Write the job's files, and only then clear what they supersede."""
        # The marker comes last, so that it never claims a job whose other files are not there.
        ordered = sorted(files, key=lambda name: name == self.marker)
        write_whole({self.path / name: files[name] for name in ordered})
        for output in self.outputs:
            if output.name not in files:
                output.unlink(missing_ok=True)
        for checkpoint in self._checkpoints():
            shutil.rmtree(checkpoint, ignore_errors=True)

    def __enter__(self) -> "Folder":
        return self

    def __exit__(self, *error: object) -> None:
        """A job that ended with nothing to show leaves no empty folder behind."""
        with self._held, contextlib.suppress(OSError):  # only an empty folder can be removed
            self.checkpoint.rmdir()
        if self.is_new:
            with contextlib.suppress(OSError):
                self.path.rmdir()
