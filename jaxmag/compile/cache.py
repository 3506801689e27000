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
import re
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
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import PyTree

from jaxmag.core.files import write_whole

_MOST_BYTES = 2**29
_PATTERNS = ("*.traced", "*.kernel", ".*.part", "jit_*-cache")
_CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'"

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


def find_folder() -> Path | None:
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
        tempfile.TemporaryFile(dir=folder).close()
        if folder.stat().st_mode & 0o002 and os.name == "posix":  # anyone could put code there
            return None
        sizes = {
            file: file.stat().st_size for pattern in _PATTERNS for file in folder.glob(pattern)
        }
        full = sum(sizes.values()) > _MOST_BYTES
        for file, size in sizes.items():
            if full or (not size and file.name.endswith("-cache")):
                file.unlink(missing_ok=True)
    except OSError:
        return None
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder.absolute()))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        compilation_cache.reset_cache()  # JAX may have settled for having none
        _heal_on_fault(folder)
    return folder.absolute()


def _heal_on_fault(folder: Path) -> None:
    """Delete the entries that JAX fails to read or write, so that it writes them anew.

    JAX writes them in place, so a full disk or a kill leaves stumps, and it never replaces one.
    Its only sign of a fault is a warning that names the function.
    """
    show, inherited = warnings.showwarning, set(folder.glob("*-cache"))

    def heal(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (fault := re.match(_CACHE_FAULT, str(message))):
            return show(message, *where, **more)
        suspects = set(folder.glob(f"{fault[2]}-*-cache"))
        if fault[1] == "reading":  # programs share names, and those that we wrote are sound
            suspects &= inherited
        inherited.difference_update(suspects)
        for entry in suspects:
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _CACHE_FAULT)
    warnings.showwarning = heal


def describe_call(*args: PyTree) -> tuple:
    """All but the source and the numbers that may change a traced program."""
    leaves, structure = jax.tree.flatten(args)
    kinds = tuple((x.shape, x.dtype) if hasattr(x, "dtype") else repr(x) for x in leaves)
    options = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    versions = (jax.__version__, jaxlib.version.__version__, eqx.__version__, np.__version__)
    return structure, kinds, repr((versions, jax.default_backend(), options))


def find_entry(function: Callable[..., Any], key: object, suffix: str) -> Path | None:
    name = f"{function.__module__}.{function.__qualname__} {key}"
    # Only our own source is in the digest, and an address says nothing in another process.
    has_lasting_name = name.startswith("jaxmag.") and " at 0x" not in name
    folder = find_folder()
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
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        return None
    text, _, content = stored[32:].partition(b"\n")
    return json.loads(text), content


def write_entry(path: Path | None, outline: Any, content: bytes) -> None:
    stored = json.dumps(outline).encode() + b"\n" + content
    with contextlib.suppress(OSError):
        write_whole({path: hashlib.sha256(stored).digest() + stored} if path else {})
