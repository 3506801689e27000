"""The noise-free loop, run through its period again and again."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.compile.kernel import Kernel, find_kernel
from jaxmag.compile.runner import allows_native
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Index, Scalar
from jaxmag.loop import step
from jaxmag.loop.advance import advance
from jaxmag.loop.averages import Weight
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.noise import Silent
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.stages import Segment

from .steady import count_steps

_ROWS = 64  # in a call to XLA, or a power of 4 times that
_WORTH_A_KERNEL = 2**21  # steps
_NATIVE_CALL = 2**19  # steps; Ctrl-C is heard between calls
_NATIVE_ROWS = 2**15


@compile_cached
def begin(loop: Loop) -> Trajectory:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), step.start(loop, Silent())[0])


def _run_row(loop: Loop, state: Trajectory, segment: Segment) -> tuple[Trajectory, list[Scalar]]:
    """The output is what a kernel's trial compares."""
    state = advance(loop, state, segment, make=lambda move, own: move(own)[0])
    return state, jax.tree.leaves((state.atoms, state.estimate, state.controller))


@compile_cached
def _repeat(
    loop: Loop, state: Trajectory, rows: Segment, count: Batched, times: Batched
) -> Trajectory:
    def run(index: Index, state: Trajectory) -> Trajectory:
        return _run_row(loop, state, jax.tree.map(lambda column: column[index % count], rows))[0]

    return jax.lax.fori_loop(0, count * times, run, state)


def unweighted(segments: Segment) -> Segment:
    """Of one set of types, however it was made, so that it needs no compilation."""
    zero = np.zeros(len(segments.start))
    return segments._replace(counter=zero.astype(int), weight=Weight(*(zero,) * 5))


def _tile(segments: Segment, rows: int) -> Segment:
    return jax.tree.map(lambda column: np.resize(column, rows), unweighted(segments))


def _kernel(loop: Loop, state: Trajectory, segments: Segment) -> Kernel | None:
    if not allows_native():
        return None
    states = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
    found = find_kernel(_run_row, loop, states, _tile(segments, max(len(segments.start), _ROWS)), 1)
    return found if isinstance(found, Kernel) else None


def _settle_natively(
    kernel: Kernel, loop: Loop, state: Trajectory, segments: Segment, times: int
) -> Trajectory:
    count = len(segments.start)
    in_a_call = max(min(_NATIVE_CALL // count_steps(segments), _NATIVE_ROWS // count), 1)
    states = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
    for done in range(0, times, in_a_call):
        rows = count * min(in_a_call, times - done)
        states, _ = kernel.run(loop, states, _tile(segments, rows), np.zeros(rows, bool))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), states)


def settle(loop: Loop, state: Trajectory, segments: Segment, times: int) -> Trajectory:
    """The state after these segments have run so many times."""
    is_long = times * count_steps(segments) >= _WORTH_A_KERNEL
    kernel = _kernel(loop, state, segments) if is_long else None
    if kernel is not None:
        return _settle_natively(kernel, loop, state, segments, times)
    count = len(segments.start)
    rows = _ROWS * 4 ** math.ceil(math.log2(max(count / _ROWS, 1)) / 2)
    return _repeat(loop, state, _tile(segments, rows), *np.array([count, times]))
