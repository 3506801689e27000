"""The folder of compiled code.

An entry is named after all that decides it: jaxmag's source, the versions and options of JAX, and
the structure of the arguments. That structure holds a digest of what users' own parts compute, so
an edited model never meets old code.
"""

import contextlib
import hashlib
import importlib.resources
import json
import os
import stat
import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jax._src.compilation_cache import decompress_executable
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import PyTree

from jaxmag.core.files import write_whole

_MOST_BYTES = 2**29  # a larger cache is emptied: it trades disk space against compiling again
_CHECKSUM_BYTES = 32  # an entry starts with the SHA-256 of the rest
_JAX_ENTRIES = "jit_*-cache"
_PATTERNS = ("*.traced", "*.kernel", ".*.part", _JAX_ENTRIES)
_CACHE_FAULT = "Error (reading|writing) persistent compilation cache entry"

# Taken on import, so that it stands for the code that runs even if the files are edited later.
_PACKAGE = Path(str(importlib.resources.files("jaxmag")))
SOURCE_DIGEST = hashlib.sha256(
    b"".join(
        path.read_bytes().replace(b"\r\n", b"\n")
        for path in sorted(
            [*_PACKAGE.rglob("[a-z_]*.py"), *_PACKAGE.rglob("[a-z]*.h")], key=Path.as_posix
        )
        if not path.parent.name.startswith(".")  # an editor's copies are not the code
    )
).digest()

_folders: dict[str, Path | None] = {}
_opening = threading.Lock()


def cache_folder() -> Path | None:
    """The cache, opened on first use. Without one, a job only starts more slowly."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmag"
    except RuntimeError:
        home = ""
    chosen = os.environ.get("JAXMAG_CACHE", str(home))
    with _opening:
        if chosen not in _folders:
            _folders[chosen] = _open(Path(chosen)) if chosen else None
        return _folders[chosen]


def _open(folder: Path) -> Path | None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:  # it shows that we may write, too
            now = os.fstat(trial.fileno()).st_mtime_ns  # by the file system's own clock
        is_public = os.name == "posix" and folder.stat().st_mode & stat.S_IWOTH
        if is_public:  # anyone could put code there
            return None
        _empty_if_full(folder)
        _delete_truncated(folder, now)
    except OSError:
        return None
    if jax.config.values["jax_compilation_cache_dir"] is None:
        _share_with_jax(folder)
    return folder.absolute()


def _empty_if_full(folder: Path) -> None:
    files = [file for pattern in _PATTERNS for file in folder.glob(pattern)]
    if sum(file.stat().st_size for file in files) > _MOST_BYTES:
        for file in files:
            file.unlink(missing_ok=True)


def _delete_truncated(folder: Path, now: int) -> None:
    """JAX writes its entries in place, so a full disk or a kill leaves some cut short.

    It never replaces one. So each is read once, by the first process that starts after its writing.
    """
    marker = folder / ".checked"
    checked_until = marker.stat().st_mtime_ns if marker.exists() else 0
    for entry in folder.glob(_JAX_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # another process may have deleted it
            if entry.stat().st_mtime_ns >= checked_until and not _is_whole(entry.read_bytes()):
                entry.unlink()
    marker.touch()
    os.utime(marker, ns=(now, now))


def _is_whole(entry: bytes) -> bool:
    try:
        return bool(decompress_executable(entry))
    except Exception:  # each of JAX's compressors has an error of its own
        return False


def _share_with_jax(folder: Path) -> None:
    jax.config.update("jax_compilation_cache_dir", str(folder.absolute()))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX may have settled for having none
    # A fault in a cache that the user never asked for only costs time, and the next start mends it.
    warnings.filterwarnings("ignore", _CACHE_FAULT)


def describe_call(*args: PyTree) -> tuple:
    """All but the source and the numbers that may change a traced program."""
    leaves, structure = jax.tree.flatten(args)
    kinds = tuple((x.shape, x.dtype) if hasattr(x, "dtype") else repr(x) for x in leaves)
    options = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    versions = (jax.__version__, jaxlib.version.__version__, eqx.__version__, np.__version__)
    return structure, kinds, repr((versions, jax.default_backend(), options))


def entry_path(function: Callable[..., Any], key: object, suffix: str) -> Path | None:
    name = f"{function.__module__}.{function.__qualname__} {key}"
    # Only our own source is in the digest, and an address says nothing in another process.
    has_lasting_name = name.startswith("jaxmag.") and " at 0x" not in name
    folder = cache_folder()
    if folder is None or not has_lasting_name:
        return None
    digest = hashlib.sha256(SOURCE_DIGEST + name.encode(errors="replace")).hexdigest()
    return folder / f"{digest}.{suffix}"


def read_entry(path: Path | None) -> tuple[Any, bytes] | None:
    """Its JSON and its code, unless it is absent or damaged."""
    try:
        stored = path.read_bytes() if path else b""
    except OSError:
        return None
    checksum = stored[:_CHECKSUM_BYTES]
    payload = stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(payload).digest() != checksum:
        return None
    text, _, content = payload.partition(b"\n")
    return json.loads(text), content


def write_entry(path: Path | None, structure: Any, content: bytes) -> None:
    stored = json.dumps(structure).encode() + b"\n" + content
    with contextlib.suppress(OSError):
        write_whole({path: hashlib.sha256(stored).digest() + stored} if path else {})
