"""The runner: it chooses a backend for a scan, and drives the scan on it.

Every job's inner loop is a `Scan`. A further backend would be one more case in `choose_backend`
and in `run_scan`, and no job would change.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmag.core import context
from jaxmag.core.messages import warn
from jaxmag.core.rules import check_value, choice
from jaxmag.core.tracing import is_traced

from .kernel import Kernel, load_kernel
from .xla import Body, compile_scan

Progress: TypeAlias = Callable[[float], None]  # takes a share of the work, and may raise to stop it
_Call: TypeAlias = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
_Driver: TypeAlias = Callable[[PyTree, PyTree, PyTree, Progress | None], tuple[PyTree, PyTree]]


class Backend(NamedTuple):
    """`obstacle` says why a job that wanted the native kernel runs on XLA."""

    name: str = "xla"
    obstacle: str = ""

    @property
    def attrs(self) -> dict[str, str]:
        if self.obstacle:
            return {"backend": self.name, "backend_note": self.obstacle}
        return {"backend": self.name}


XLA = Backend("xla")
NATIVE = Backend("native")


class Scan(NamedTuple):
    """body(parameters, state, row) → (state, output), repeated over rows.

    With `lanes`, states and outputs have a leading axis, and the kernel runs tiles of so many.
    With None there is one state.

    XLA takes `rows_in_a_call` at a time, so that one compilation serves any number. A call is
    filled up with rows of zeros, which must change nothing; or else `on_xla` takes the place of the
    plain scan, and skips them. `on_accelerator` runs all the rows in a form that suits a GPU.
    `obstacle` says why there can be no kernel, if that is known beforehand.
    """

    body: Body
    lanes: int | None
    rows_in_a_call: int
    on_xla: _Call | None = None
    on_accelerator: _Driver | None = None
    obstacle: str = ""


def check_backend(wanted: object) -> str:
    return check_value("backend", wanted, choice("auto", "native", "xla"))


def choose_backend(
    scan: Scan,
    wanted: str,
    example: Callable[[], tuple[PyTree, PyTree, PyTree]],
    *,
    repays: bool,
) -> Backend:
    """`repays` says whether the job is large enough to be worth a compilation of its own.

    `example` gives parameters, states and rows, on which a kernel of users' equations is tried.
    """
    suits_kernel = repays and not scan.obstacle and _allows_native()
    if wanted == "xla" or (wanted == "auto" and not suits_kernel):
        return XLA
    found = scan.obstacle or _load_kernel(scan, *example(), check=True)
    if isinstance(found, Kernel):
        return NATIVE
    if wanted == "native":
        warn(f"The job runs on XLA, since {found}. That costs only time.")
    return Backend("xla", found)


def run_scan(
    scan: Scan,
    backend: Backend,
    parameters: PyTree,
    states: PyTree,
    rows: PyTree,
    *,
    kept: np.ndarray | None = None,
    work: np.ndarray | None = None,
    most_work: float = math.inf,
    report: Progress | None = None,
) -> tuple[PyTree, PyTree]:
    """The final states, and the outputs of the `kept` rows, which by default are all.

    A call holds at most `most_work` of the rows' `work`. Between calls the host reports progress,
    and can be interrupted. Under a JAX transformation there is one call, which keeps every row.
    """
    if is_traced((parameters, states, rows)):
        return _xla_form(scan)(parameters, states, rows)
    kernel = None
    if backend == NATIVE:  # a worker elsewhere may lack the compiler, and then falls back
        kernel = _load_kernel(scan, parameters, states, rows, check=False)
    if isinstance(kernel, Kernel):
        call = partial(_call_kernel, scan, kernel)
        most_rows = _count_rows(rows)
    elif scan.on_accelerator is not None and context.is_accelerator():
        return scan.on_accelerator(parameters, states, rows, report)
    else:
        call = partial(_call_xla, scan)
        most_rows = scan.rows_in_a_call
    kept = np.ones(_count_rows(rows), bool) if kept is None else np.asarray(kept)
    work = np.ones(len(kept)) if work is None else work
    pieces = []
    for span in _cut_calls(work, most_work, most_rows):
        states, outputs = call(parameters, states, _take_rows(rows, span), kept[span])
        pieces.append(outputs)
        if report:
            report(work[span].sum() / work.sum())
    return states, _join(pieces, axis=0 if scan.lanes is None else 1)


def warm_up(scan: Scan, backend: Backend, parameters: PyTree, states: PyTree, rows: PyTree) -> None:
    """Compile for XLA before threads start, so that they do not each do it."""
    if backend != NATIVE and not context.is_accelerator():
        _call_xla(scan, parameters, states, _take_rows(rows, slice(0)), np.zeros(0, bool))


def _allows_native() -> bool:
    """Several CPU devices are the user's own doing, and chunks then go to them."""
    platforms = [device.platform for device in context.local_devices()]
    return platforms == ["cpu"] and not context.is_debugged()


def _load_kernel(
    scan: Scan, parameters: PyTree, states: PyTree, rows: PyTree, *, check: bool
) -> Kernel | str:
    if scan.lanes is None:
        states = _add_lane(states)
    return load_kernel(scan.body, parameters, states, rows, scan.lanes or 1, check=check)


def _call_kernel(
    scan: Scan, kernel: Kernel, parameters: PyTree, states: PyTree, rows: PyTree, kept: np.ndarray
) -> tuple[PyTree, PyTree]:
    if scan.lanes is not None:
        return kernel.run(parameters, states, rows, kept)
    in_one_lane = kernel.run(parameters, _add_lane(states), rows, kept)
    return jax.tree.map(lambda leaf: leaf[0, ...], in_one_lane)


def _call_xla(
    scan: Scan, parameters: PyTree, states: PyTree, rows: PyTree, kept: np.ndarray
) -> tuple[PyTree, PyTree]:
    spare = scan.rows_in_a_call - len(kept)
    padded = jax.tree.map(lambda column: np.pad(column, (0, spare)), rows)
    states, outputs = _xla_form(scan)(parameters, states, padded)
    places = slice(len(kept)) if kept.all() else np.flatnonzero(kept)
    index = places if scan.lanes is None else (slice(None), places)
    return states, jax.tree.map(lambda leaf: np.asarray(leaf)[index], outputs)


def _xla_form(scan: Scan) -> _Call:
    return scan.on_xla or compile_scan(scan.body, batched=scan.lanes is not None)


def _cut_calls(work: np.ndarray, most_work: float, most_rows: int) -> Iterator[slice]:
    done = np.concatenate([[0], np.cumsum(work)])
    first = 0
    while first < len(work):
        affordable = int(np.searchsorted(done, done[first] + most_work, side="right")) - 1
        end = min(max(affordable, first + 1), first + most_rows)
        yield slice(first, end)
        first = end


def _count_rows(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def _take_rows(rows: PyTree, span: slice) -> PyTree:
    return jax.tree.map(lambda column: column[span], rows)


def _add_lane(state: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)


def _join(pieces: list[PyTree], axis: int) -> PyTree:
    if len(pieces) == 1:
        return pieces[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *pieces)
