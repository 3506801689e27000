"""A scan over rows as a native function, for one state or for many side by side."""

import contextlib
import ctypes
import math
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from . import cache, timing
from .codegen.compiler import (
    NoCompiler,
    Program,
    build_library,
    compiler_identity,
    find_compiler,
    processor_identity,
)
from .codegen.graph import Unsupported
from .source import is_ours, with_offsets, write_kernel
from .structures import decode_structure, encode_structure
from .trial import Trial
from .xla import Body

_DOUBLE_BYTES = 8
_CACHE_LINE_BYTES = 64
_BYTES_IN_A_CALL = 2**18  # of the tiles' own rows, which should stay in the second-level cache


def _allocate(*shape: int) -> np.ndarray:
    """On a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + _CACHE_LINE_BYTES // _DOUBLE_BYTES)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE_BYTES
    skip = bytes_to_next_line // _DOUBLE_BYTES
    return memory[skip : skip + size].reshape(shape)


def _as_columns(leaves: list[Any], count: int) -> np.ndarray:
    return np.concatenate(
        [np.asarray(leaf).reshape(count, -1) for leaf in leaves], axis=1, dtype=float
    )


def _from_columns(columns: np.ndarray, like: list[Any]) -> list[np.ndarray]:
    """The last axis is cut into these shapes."""
    return [
        columns[..., place : place + math.prod(leaf.shape)]
        .reshape(*columns.shape[:-1], *leaf.shape)
        .astype(leaf.dtype, copy=False)
        for leaf, place in with_offsets(like)
    ]


class Kernel(NamedTuple):
    """A tile is so many `lanes`. A call runs several tiles, which share its uniform work."""

    library: ctypes.CDLL
    lanes: int
    output: PyTree

    def run(
        self, parameters: PyTree, states: PyTree, rows: PyTree, kept: np.ndarray
    ) -> tuple[PyTree, PyTree]:
        """The states after the rows, and the outputs over (state, kept row). It frees the GIL."""
        leaves, structure = jax.tree.flatten(states)
        shapes, output_structure = jax.tree.flatten(self.output)
        count = len(leaves[0])
        lanes = self.lanes
        n_tiles = math.ceil(count / lanes)
        n_kept = int(kept.sum())
        numbers = _as_columns(jax.tree.leaves(eqx.filter(parameters, eqx.is_array)), 1)
        table = _as_columns([*jax.tree.leaves(rows), kept], len(kept))

        # The lanes are the last axis. Repeated states fill up the last tile.
        given = _as_columns(leaves, count)
        state = _allocate(n_tiles, given.shape[1], lanes)
        state[:] = np.resize(given, (n_tiles, lanes, given.shape[1])).transpose(0, 2, 1)
        width = sum(math.prod(leaf.shape) for leaf in shapes)
        outputs = np.empty((width, n_kept, n_tiles, lanes))

        tile_bytes = self.library.tile_bytes()
        together = max(_BYTES_IN_A_CALL // tile_bytes, 1) if lanes > 1 else 1
        workspace = _allocate(min(together, n_tiles), tile_bytes // _DOUBLE_BYTES)
        scratch = _allocate(self.library.scratch_bytes() // _DOUBLE_BYTES)
        for first in range(0, n_tiles, together):
            tiles = state[first : first + together]
            # One more row takes the outputs that follow the last kept one.
            written = _allocate(n_kept + 1, len(tiles), width, lanes)
            self.library.run(
                numbers.ctypes,
                tiles.ctypes,
                table.ctypes,
                ctypes.c_int64(len(kept)),
                written.ctypes,
                ctypes.c_int64(len(tiles)),
                workspace.ctypes,
                scratch.ctypes,
            )
            outputs[:, :, first : first + together] = written[:n_kept].transpose(2, 0, 1, 3)

        outputs = outputs.reshape(width, n_kept, n_tiles * lanes).T
        state = state.transpose(0, 2, 1).reshape(n_tiles * lanes, -1)
        return (
            structure.unflatten(_from_columns(state[:count], list(map(_describe_one, leaves)))),
            output_structure.unflatten(_from_columns(outputs[:count], shapes)),
        )


def _describe_one(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


_loaded: dict[Any, Kernel | str] = {}
_building = threading.Lock()


def load_kernel(
    body: Body, parameters: PyTree, states: PyTree, rows: PyTree, lanes: int, *, check: bool = True
) -> Kernel | str:
    """The kernel for states and rows like these, or else the reason why there is none.

    With a user's equations it must first repeat XLA on these very ones. A job that has seen it do
    so leaves out the `check` for its other chunks. A kernel that fails once is never used again.
    """
    state, row = jax.tree.map(_describe_one, (states, rows))
    call = cache.describe_call(parameters, state, row)
    key = (body, call, lanes, str(find_compiler()))
    trial = None if is_ours(body, parameters) else Trial(body, parameters, states, rows)
    with _building:
        is_new = key not in _loaded
        if is_new:
            with timing.timed():
                _loaded[key] = _load_or_explain(body, call, (parameters, state, row), lanes, trial)
        kernel = _loaded[key]
        if isinstance(kernel, Kernel) and (check or is_new) and trial is not None:
            _loaded[key] = trial.find_disagreement(kernel.run) or kernel
        return _loaded[key]


def _load_or_explain(
    body: Body, call: tuple, args: tuple[PyTree, PyTree, PyTree], lanes: int, trial: Trial | None
) -> Kernel | str:
    try:
        return _load(body, call, args, lanes, trial)
    except Unsupported as error:
        return f"the C generator does not know {error}"
    except NoCompiler as error:
        return str(error)
    except OSError as error:
        return f"the compiled kernel could not be loaded ({error})"


def _load(
    body: Body, call: tuple, args: tuple[PyTree, PyTree, PyTree], lanes: int, trial: Trial | None
) -> Kernel:
    key = (call, lanes, processor_identity(), compiler_identity())
    entry = cache.entry_path(body, key, "kernel")
    stored = cache.read_entry(entry)
    if stored is not None:
        structure, content = stored
        # One from a machine with other libraries may not load here, and is then built again.
        with contextlib.suppress(OSError):
            return Kernel(_open_library(content), lanes, decode_structure(structure))
    source, output = write_kernel(body, *args, lanes)
    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(_build, source)
        if trial is not None:
            _ = trial.bursts  # XLA compiles while the C compiler does
        content = building.result()
    kernel = Kernel(_open_library(content), lanes, output)
    cache.write_entry(entry, encode_structure(output), content)
    return kernel


def _build(source: Program) -> bytes:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return build_library(source, Path(folder)).read_bytes()


def _open_library(content: bytes) -> ctypes.CDLL:
    """From a private copy, which nothing can damage while it is in use."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "kernel.so"
        path.write_bytes(content)
        library = ctypes.CDLL(str(path))
    if not hasattr(library, "run"):
        raise OSError("it has no entry point")
    return library
