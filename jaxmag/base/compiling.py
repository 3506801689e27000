"""Compiling once: counting the time that it takes, and keeping its results between processes.

JAX's persistent cache spares XLA's work, but each process would still trace the loop again,
which takes half as long. So the traced program is kept too, as exported StableHLO.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jaxtyping import Array, PyTree

from .files import write_whole

_Function = TypeVar("_Function", bound=Callable[..., Any])
_MOST_BYTES = 2**28
_CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'"

# Taken on import, so that it stands for the code that runs even if the files are edited later.
_PACKAGE = Path(__file__).parents[1]
SOURCE_DIGEST = hashlib.sha256(
    b"".join(
        path.read_bytes().replace(b"\r\n", b"\n")
        for path in sorted(_PACKAGE.rglob("[a-z_]*.py"), key=Path.as_posix)
        if not path.parent.name.startswith(".")  # an editor's copies are not the code
    )
).digest()

_folder: Path | None = None
_spans: list[tuple[float, float]] = []


def keep_compiled_code() -> None:
    """Start using the cache. It is for the command line, where no model is a user's own code."""
    global _folder
    if _folder is not None:
        return
    _spans.clear()
    jax.monitoring.register_event_time_span_listener(_note_span)
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmag"
        chosen = os.environ.get("JAXMAG_CACHE", str(home))
        if not chosen:
            return
        Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=chosen).close()
        _trim(Path(chosen))
    except (OSError, RuntimeError):  # without a cache, a job only starts more slowly
        return
    _folder = Path(chosen)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", chosen)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        _heal_on_fault(_folder)


def _heal_on_fault(folder: Path) -> None:
    """Delete the entries that JAX fails to read or write, so that it writes them anew.

    JAX writes them in place, so a full disk or a kill leaves stumps, and it never replaces one.
    Its only sign of a fault is a warning that names the function.
    """
    show = warnings.showwarning

    def heal(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (fault := re.match(_CACHE_FAULT, str(message))):
            return show(message, *where, **more)
        for entry in folder.glob(f"{fault[2]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _CACHE_FAULT)
    warnings.showwarning = heal


def _trim(folder: Path) -> None:
    patterns = ("*.traced", ".*.traced.*.part", "jit_*-cache")
    files = [file for pattern in patterns for file in folder.glob(pattern)]
    if sum(file.stat().st_size for file in files) > _MOST_BYTES:
        for file in files:
            file.unlink(missing_ok=True)


def _note_span(event: str, start_time: float, end_time: float, **details: object) -> None:
    if "/compile/" in event:
        _spans.append((start_time, end_time))


def seconds_spent() -> float:
    """The time spent tracing, compiling and loading compiled code. Spans may nest."""
    total, reached = 0.0, 0.0
    for start, end in sorted(_spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def _describe_environment() -> str:
    """All but the source that may change a traced program. Any of JAX's options might."""
    options = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    versions = (jax.__version__, jaxlib.version.__version__, eqx.__version__, np.__version__)
    return repr((versions, jax.default_backend(), options))


def compile_cached(function: _Function) -> _Function:
    """`equinox.filter_jit` for a function of arrays that only the host calls."""
    plain, loaded = eqx.filter_jit(function), {}

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        if _folder is None:
            return plain(*args)
        leaves, structure = jax.tree.flatten(args)
        key = (
            structure,
            tuple((leaf.shape, leaf.dtype) for leaf in leaves),
            _describe_environment(),
        )
        if key not in loaded:
            began = time.time()
            loaded[key] = _load_traced(function, key, _folder)
            _spans.append((began, time.time()))
        program, result = loaded[key]
        return result.unflatten(program(*leaves))

    return cast(_Function, call)


def _load_traced(
    function: Callable[..., PyTree], key: tuple[PyTree, ...], folder: Path
) -> tuple[Any, Any]:
    name = f"{function.__module__}.{function.__name__} {key}".encode()
    path, stored = folder / f"{hashlib.sha256(SOURCE_DIGEST + name).hexdigest()}.traced", b""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
    digest, content = stored[:32], stored[32:]
    if hashlib.sha256(content).digest() != digest:
        outlines = []

        def flat(*leaves: Array) -> list[Array]:
            result = function(*key[0].unflatten(leaves))
            outlines.append(jax.tree.map(lambda _: 0, result))
            return jax.tree.leaves(result)

        exported = jax.export.export(jax.jit(flat))(
            *(jax.ShapeDtypeStruct(*leaf) for leaf in key[1])
        )
        content = pickle.dumps((exported.serialize(), outlines[0]))
        with contextlib.suppress(OSError):
            write_whole({path: hashlib.sha256(content).digest() + content})
    program, outline = pickle.loads(content)
    return jax.jit(jax.export.deserialize(program).call), jax.tree.structure(outline)
