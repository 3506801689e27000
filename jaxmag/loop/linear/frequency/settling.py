"""The noise-free loop, run through its period again and again."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.compile.runner import Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Index, Scalar
from jaxmag.loop import step
from jaxmag.loop.averages import Weight
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.moves import advance
from jaxmag.loop.noise import Silent
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.stages import Segment

from .steady import count_steps

_WORTH_A_KERNEL = 2**21  # steps
_STEPS_IN_A_CALL = 2**19  # Ctrl-C is heard between calls
_ROWS_IN_A_CALL = 2**13
_FEWEST_TRIED = 64  # rows on which a kernel of users' equations is tried


@compile_cached
def start_silent(loop: Loop) -> Trajectory:
    state = step.start(loop, Silent())
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def unweighted(segments: Segment) -> Segment:
    """Of one set of types, however it was made, so that it needs no compilation."""
    zeros = np.zeros(len(segments.start))
    weight = Weight(*(zeros for _ in Weight._fields))
    return segments._replace(counter=zeros.astype(int), weight=weight)


def settle(loop: Loop, state: Trajectory, segments: Segment, times: int) -> Trajectory:
    """The state after these segments have run so many times."""
    scan = Scan(_run_row, lanes=None, rows_in_a_call=_ROWS_IN_A_CALL, on_xla=_run_rows)
    length = len(segments.start)
    steps = count_steps(segments)
    backend = choose_backend(
        scan,
        "auto",
        lambda: (loop, state, _tile(segments, max(length, _FEWEST_TRIED))),
        repays=times * steps >= _WORTH_A_KERNEL,
    )
    times_in_a_call = max(min(_STEPS_IN_A_CALL // steps, _ROWS_IN_A_CALL // length), 1)
    for done in range(0, times, times_in_a_call):
        rows = length * min(times_in_a_call, times - done)
        nothing = np.zeros(rows, bool)
        state, _ = run_scan(scan, backend, loop, state, _tile(segments, rows), kept=nothing)
    return jax.tree.map(jnp.asarray, state)


def _tile(segments: Segment, rows: int) -> Segment:
    return jax.tree.map(lambda column: np.resize(column, rows), unweighted(segments))


def _run_row(loop: Loop, state: Trajectory, segment: Segment) -> tuple[Trajectory, list[Scalar]]:
    """The output is what a kernel's trial compares."""
    state = advance(loop, state, segment, perform=lambda move, old: move(old)[0])
    return state, jax.tree.leaves((state.atoms, state.estimate, state.controller))


@compile_cached
def _run_rows(loop: Loop, state: Trajectory, rows: Segment) -> tuple[Trajectory, None]:
    """Without outputs, and without the rows that only fill the call."""

    def run(index: Index, state: Trajectory) -> Trajectory:
        segment = jax.tree.map(lambda column: column[index], rows)
        return _run_row(loop, state, segment)[0]

    return jax.lax.fori_loop(0, jnp.count_nonzero(rows.steps), run, state), None
