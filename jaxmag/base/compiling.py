"""Compiling once: counting the time that it takes, and keeping its results between processes."""

import os
import tempfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

compiled = eqx.filter_jit
_seconds: list[float] = []


def keep_compiled_code() -> None:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmag"
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.monitoring.register_event_duration_secs_listener(lambda e,s,**k: (_seconds.append(s), s>.05 and print(e,s,k)) if "/compile/" in e else None)


def seconds_spent() -> float:
    return sum(_seconds)
