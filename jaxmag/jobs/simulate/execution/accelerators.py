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
from jaxmag.core.numerics.algebra import Batched
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.moves import loop_moves
from jaxmag.loop.order import OneStage, run_in_order, select
from jaxmag.loop.scan import Snapshot, restart_smoother, take_snapshot
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.stages import Segment, count_stages, locate_stages

_State = TypeVar("_State")
_STAGES = 1024  # in a call: more spare the host's work, and pad the last call further
_SLOTS = 64  # the saved times that a call can hold
_USUAL_MEMORY = 2**34  # bytes, for a device that does not tell its own


class Row(NamedTuple):
    """Stage `number` of a segment's `sample`. The last `slot` is for what is not saved."""

    segment: Segment
    sample: Batched
    number: Batched
    slot: Batched
    real: Batched


def count_memory(device: Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def _run_stage(loop: Loop, state: Trajectory, row: Row) -> Trajectory:
    moves = loop_moves(loop, row.segment)
    moved = run_in_order(moves, row.segment, state, OneStage(row.sample, row.number))
    return select(row.real, moved, state)


def scan_stages(loop: Loop, state: Trajectory, rows: Row) -> tuple[Trajectory, Snapshot]:
    def run(
        carry: tuple[Trajectory, Snapshot], row: Row
    ) -> tuple[tuple[Trajectory, Snapshot], None]:
        state, slots = carry
        state = _run_stage(loop, state, row)
        snapshot = take_snapshot(loop, state, row.segment.end)
        slots = jax.tree.map(
            lambda kept, one: jax.lax.dynamic_update_index_in_dim(
                kept, jnp.asarray(one, kept.dtype), row.slot, 0
            ),
            slots,
            snapshot,
        )
        return (restart_smoother(loop, state, row.slot < _SLOTS), slots), None

    like = jax.eval_shape(lambda: take_snapshot(loop, state, rows.segment.end[0]))
    slots = jax.tree.map(lambda x: jnp.zeros((_SLOTS + 1, *x.shape), x.dtype), like)
    return jax.lax.scan(run, (state, slots), rows)[0]


@compile_cached
def advance_batch(loop: Loop, state: Trajectory, rows: Row) -> tuple[Trajectory, Snapshot]:
    return jax.vmap(lambda own: scan_stages(loop, own, rows))(state)


def flat_calls(segments: Segment, saved: np.ndarray) -> Iterator[tuple[Row, int, float]]:
    """Each call's rows, the number of its saved times, and its share of the work."""
    stages = count_stages(segments.steps)
    # The stages are numbered through the whole run.
    lengths = stages * segments.samples
    ends = np.cumsum(lengths)
    saves = ends[saved]
    first = 0
    while first < ends[-1]:
        # A call ends when it runs out of stages, or of slots.
        last_save = np.searchsorted(saves, first, side="right") + _SLOTS - 1
        last = min(first + _STAGES, saves[last_save] if last_save < len(saves) else ends[-1])
        wanted = first + np.arange(_STAGES)
        real = wanted < last
        index = np.minimum(wanted, last - 1)  # the padding repeats the last real stage
        owner, sample, number = locate_stages(segments, index)
        is_saved = real & (index + 1 == ends[owner]) & saved[owner]
        rows = Row(
            segment=jax.tree.map(lambda column, owner=owner: column[owner], segments),
            sample=sample,
            number=number,
            slot=np.where(is_saved, np.cumsum(is_saved) - 1, _SLOTS),
            real=real,
        )
        yield rows, int(is_saved.sum()), (last - first) / ends[-1]
        first = last


def run_flat(
    advance: Callable[[PyTree, _State, Row], tuple[_State, PyTree]],
    parameters: PyTree,
    state: _State,
    rows: tuple[Segment, np.ndarray],
    report: Callable[[float], None] | None,
) -> tuple[_State, PyTree]:
    """What a chunk gives at the saved times, along its second axis. It all stays on the device."""
    pieces = []
    earlier = state
    for stages, count, share in flat_calls(*rows):
        state, slots = advance(parameters, state, stages)
        if count:
            pieces.append(jax.tree.map(lambda leaf, count=count: leaf[:, :count], slots))
        jax.block_until_ready(earlier)  # one call runs while the next is prepared
        earlier = state
        if report:
            report(share)
    return state, jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *pieces)
