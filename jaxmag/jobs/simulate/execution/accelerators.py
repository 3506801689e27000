"""The loop in the form that suits a GPU: a fixed number of stages a call, and no branch in them.

A GPU hands every dynamic loop bound and every condition back to the host. So the host lists the
stages beforehand, and what happens between them is always computed and then selected.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.compile.xla import compile_cached
from jaxmag.core.context import Device
from jaxmag.core.numerics.algebra import Batched, Flag
from jaxmag.loop import step
from jaxmag.loop.advance import add_report
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.scan import Snapshot, restart_smoother, take_snapshot
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import Grid
from jaxmag.loop.timing.stages import Segment, count_stages, make_stage

_State = TypeVar("_State")
_STAGES, _SLOTS = 1024, 64  # in a call; and the saved times that it can hold
_USUAL_MEMORY = 2**34


class Row(NamedTuple):
    """Stage `number` of a segment's `sample`. The last `slot` is for what is not saved."""

    segment: Segment
    sample: Batched
    number: Batched
    slot: Batched
    real: Batched


def is_accelerator(device: Device) -> bool:
    return device.platform != "cpu"


def count_memory(device: Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def _choose(condition: Flag, new: _State, old: _State) -> _State:
    return jax.tree.map(
        lambda a, b: b if a is b else jnp.where(condition, a, b).astype(b.dtype), new, old
    )


def _run_stage(loop: Loop, before: Trajectory, row: Row) -> Trajectory:
    """As `advance` does it."""
    (segment, sample, number, _, real), state = row, before
    if loop.repumped:
        pumped = step.pump(loop, segment.counter, state)[0]
        state = _choose(segment.pump & (sample == 0) & (number == 0), pumped, state)
    elapsed = sample * segment.steps * segment.dt
    first, t = (
        segment.counter + sample * count_stages(segment.steps),
        jnp.asarray(segment.start + elapsed, loop.dtype),
    )
    state = add_report(*step.run_stage(loop, segment, first, make_stage(number, segment, t), state))
    if loop.sampling is not None:
        period = loop.sampling.period
        share = segment.weight.of_sample(elapsed, period)
        closed = add_report(*step.close_sample(loop, t + period, segment.probing, share, state))
        state = _choose(number == 2 * segment.steps, closed, state)
    return _choose(real, state, before)


def scan_stages(loop: Loop, state: Trajectory, rows: Row) -> tuple[Trajectory, Snapshot]:
    def run(
        carry: tuple[Trajectory, Snapshot], row: Row
    ) -> tuple[tuple[Trajectory, Snapshot], None]:
        state = _run_stage(loop, carry[0], row)
        snapshot = take_snapshot(loop, state, row.segment.end)
        slots = jax.tree.map(
            lambda kept, one: jax.lax.dynamic_update_index_in_dim(
                kept, jnp.asarray(one, kept.dtype), row.slot, 0
            ),
            carry[1],
            snapshot,
        )
        return (restart_smoother(loop, state, row.slot < _SLOTS), slots), None

    like = jax.eval_shape(lambda: take_snapshot(loop, state, rows.segment.end[0]))
    slots = jax.tree.map(lambda x: jnp.zeros((_SLOTS + 1, *x.shape), x.dtype), like)
    return jax.lax.scan(run, (state, slots), rows)[0]


@compile_cached
def advance_batch(loop: Loop, state: Trajectory, rows: Row) -> tuple[Trajectory, Snapshot]:
    return jax.vmap(lambda own: scan_stages(loop, own, rows))(state)


def list_calls(grid: Grid) -> Iterator[tuple[Row, int, float]]:
    """Each call's rows, the number of its saved times, and its share of the work."""
    stages = count_stages(grid.segments.steps)
    ends, first = np.cumsum(stages * grid.segments.samples), 0
    saves = ends[grid.saved]
    while first < ends[-1]:
        earlier = np.searchsorted(saves, first, side="right")
        last = min(
            first + _STAGES,
            saves[earlier + _SLOTS - 1] if earlier + _SLOTS <= len(saves) else ends[-1],
        )
        index = np.minimum(first + np.arange(_STAGES), last - 1)
        owner, real = np.searchsorted(ends, index, side="right"), first + np.arange(_STAGES) < last
        sample, number = np.divmod(
            index - (ends - stages * grid.segments.samples)[owner], stages[owner]
        )
        saved = real & (index + 1 == ends[owner]) & grid.saved[owner]
        segments = jax.tree.map(lambda column, owner=owner: column[owner], grid.segments)
        slots = np.where(saved, np.cumsum(saved) - 1, _SLOTS)
        yield (
            Row(segments, sample, number, slots, real),
            int(saved.sum()),
            (last - first) / ends[-1],
        )
        first = last


def run_stages(
    advance: Callable[[PyTree, _State, Row], tuple[_State, PyTree]],
    parameters: PyTree,
    grid: Grid,
    state: _State,
    report: Callable[[float], None] | None,
) -> tuple[PyTree, _State]:
    """What a chunk gives at the saved times, along its second axis. It all stays on the device."""
    pieces, earlier = [], state
    for rows, count, share in list_calls(grid):
        state, slots = advance(parameters, state, rows)
        pieces += [jax.tree.map(lambda leaf, count=count: leaf[:, :count], slots)] if count else []
        jax.block_until_ready(earlier)  # one call runs while the next is prepared
        earlier = state
        if report:
            report(share)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *pieces), state
