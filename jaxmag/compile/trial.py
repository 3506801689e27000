"""A kernel held against XLA, on the same states, rows and noise."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from .codegen.memory import is_long
from .source import traced_once
from .xla import Body, compile_scan

_Run: TypeAlias = Callable[[PyTree, PyTree, PyTree, np.ndarray], tuple[PyTree, PyTree]]

_STATES = 16  # that are tried; more would make XLA's side of the trial slow
_LARGE_STATES = 2  # likewise, of a model for which XLA does not optimise
# Rows are tried in bursts, which cover a run of the usual length and are spread over a longer one.
_BURSTS = 8
_ROWS_IN_A_BURST = 64
# Of an output's largest size. The two round their normal numbers differently, in the seventh digit.
_TOLERANCE = 1e-4
_ROUNDING = 30  # times what a change in the last bit does to XLA's own result


class _Burst(NamedTuple):
    states: PyTree
    rows: PyTree
    outputs: PyTree
    kept: np.ndarray


class Trial:
    """Both sides start each burst from the same states, so rounding has no time to grow."""

    def __init__(self, body: Body, parameters: PyTree, states: PyTree, rows: PyTree) -> None:
        is_large = any(is_long(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(states))
        tried = slice(_LARGE_STATES if is_large else _STATES)
        self.parameters = parameters
        self.states = jax.tree.map(lambda leaf: np.asarray(leaf)[tried], states)
        self.rows = rows
        # Optimising a large model would take far longer than to run it.
        scan = compile_scan(traced_once(body), batched=True, optimise=not is_large)
        self.scan_with_xla = functools.partial(scan, parameters)

    @functools.cached_property
    def bursts(self) -> list[_Burst]:
        """XLA's side, which needs no kernel yet."""
        count = len(jax.tree.leaves(self.rows)[0])
        length = min(count, _ROWS_IN_A_BURST)
        n_bursts = min(math.ceil(count / length), _BURSTS)
        states = self.states
        bursts = []
        for first in np.linspace(0, count - length, n_bursts).astype(int):
            rows = jax.tree.map(operator.itemgetter(slice(first, first + length)), self.rows)
            later, outputs = self.scan_with_xla(states, rows)
            bursts.append(_Burst(states, rows, outputs, kept=np.ones(length, bool)))
            states = jax.tree.map(np.asarray, later)
        return bursts

    def find_disagreement(self, run: _Run) -> str | None:
        """What the kernel gets wrong, if anything."""
        for states, rows, xla, kept in self.bursts:
            _, native = run(self.parameters, states, rows, kept)
            if _first_difference(native, xla, xla) is not None:
                # An output may be all rounding, as the derivative in a setting without effect is.
                _, nudged = self.scan_with_xla(jax.tree.map(_nudge, states), rows)
                name = _first_difference(native, xla, nudged)
                if name is not None:
                    return f"the generated C did not repeat XLA on your equations, in {name}"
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
