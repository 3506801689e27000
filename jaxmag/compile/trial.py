"""A kernel held against XLA, on the same states, rows and noise."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from .xla import Body, compile_scan

_Run: TypeAlias = Callable[[PyTree, PyTree, PyTree, np.ndarray], tuple[PyTree, PyTree]]

_STATES = 16  # that are tried; more would make XLA's side of the trial slow
# Rows are tried in bursts, which cover a run of the usual length and are spread over a longer one.
_BURSTS = 8
_ROWS_IN_A_BURST = 64
# Of an output's largest size. The two round their normal numbers differently, in the seventh digit.
_TOLERANCE = 1e-4
_ROUNDING = 30  # times what a change in the last bit does to XLA's own result


def find_disagreement(
    run: _Run, body: Body, parameters: PyTree, states: PyTree, rows: PyTree
) -> str | None:
    """What the kernel gets wrong, if anything.

    Both start each burst from the same states, so that their rounding has little time to grow.
    """
    states = jax.tree.map(lambda leaf: np.asarray(leaf)[:_STATES], states)
    count = len(jax.tree.leaves(rows)[0])
    length = min(count, _ROWS_IN_A_BURST)
    bursts = min(math.ceil(count / length), _BURSTS)
    scan_with_xla = compile_scan(body, batched=True)
    for first in np.linspace(0, count - length, bursts).astype(int):
        burst = jax.tree.map(lambda column, first=first: column[first : first + length], rows)
        _, native = run(parameters, states, burst, np.ones(length, bool))
        later, xla = scan_with_xla(parameters, states, burst)
        if _first_difference(native, xla, xla) is not None:
            # An output may be all rounding, as the derivative in a setting without effect is.
            _, nudged = scan_with_xla(parameters, jax.tree.map(_nudge, states), burst)
            name = _first_difference(native, xla, nudged)
            if name is not None:
                return f"the generated C did not repeat XLA on your equations, in {name}"
        states = jax.tree.map(np.asarray, later)
    return None


def _nudge(leaf: np.ndarray) -> np.ndarray:
    return np.nextafter(leaf, 2 * leaf) if leaf.dtype.kind == "f" else leaf


@np.errstate(all="ignore")
def _first_difference(native: PyTree, xla: PyTree, nudged: PyTree) -> str | None:
    """The name of an output that differs. The axes are the state, the row, and its own."""
    named = jax.tree.leaves_with_path(xla)
    for (path, wanted), found, moved in zip(
        named, jax.tree.leaves(native), jax.tree.leaves(nudged), strict=True
    ):
        wanted, found, moved = (np.asarray(x, float) for x in (wanted, found, moved))
        allowed = _TOLERANCE * _largest(wanted) + _ROUNDING * _largest(moved - wanted)
        if not np.isclose(found, wanted, rtol=0, atol=allowed, equal_nan=True).all():
            return jax.tree_util.keystr(path[-1:]).lstrip(".") or "its output"
    return None


def _largest(values: np.ndarray) -> np.ndarray:
    """The largest finite size over each state's rows."""
    return np.max(np.abs(values), axis=1, keepdims=True, where=np.isfinite(values), initial=0)
