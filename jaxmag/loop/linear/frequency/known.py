"""A loop whose numbers are known, settled and linearised: in the kernel, or else on XLA.

In the kernel each lane takes one column of a Jacobian, and the host does the rest.
"""

import math
import operator
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmag.compile.runner import NATIVE, Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Index, Scalar
from jaxmag.loop.closed_loop import Loop, compiles_faster_in_c
from jaxmag.loop.linear.fixed_point import Linearisation, State, find_fixed_point_on_host
from jaxmag.loop.linear.tangent import Layout
from jaxmag.loop.moves import Move, advance, loop_moves
from jaxmag.loop.order import OneStage, run_in_order
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.stages import Segment, count_stages, locate_stages

from .jacobians import LinearMoves, linear_move, linearise_on_xla
from .settling import (
    Settled,
    allowed_image,
    blank_like,
    count_plain_periods,
    flatten_state,
    padded,
    settle,
    start_silent,
    unweighted,
    without_report,
)
from .steady import Cycle

_LANES = 8  # in a tile
_SLOPES_IN_A_CALL = 2**19  # each lane writes out every move, so this bounds the memory


def _has_kernel(scan: Scan, loop: Loop, example: tuple[PyTree, PyTree, PyTree]) -> bool:
    """A linearised loop runs briefly, so it goes to whichever backend compiles it faster."""
    repays = compiles_faster_in_c(loop)
    return choose_backend(scan, "auto", lambda: example, repays=repays) == NATIVE


def _push_segment(
    parameters: tuple[Loop, Trajectory], paired: tuple[State, State], segment: Segment
) -> tuple[tuple[State, State], Batched]:
    """A state, and one direction in it, through a segment."""
    loop, blank = parameters
    _, unflatten = flatten_state(blank)

    def run(x: State) -> State:
        old = unflatten(x)
        return allowed_image(loop, old, advance(loop, old, segment, perform=without_report))

    return jax.jvp(run, paired[:1], paired[1:]), jnp.zeros(())


_PERIOD = Scan(_push_segment, lanes=_LANES, rows_in_a_call=1)


@partial(compile_cached, optimise=False)
def _as_vector(state: Trajectory) -> State:
    return flatten_state(state)[0]


@partial(compile_cached, optimise=False)
def _as_state(blank: Trajectory, vector: State) -> Trajectory:
    return flatten_state(blank)[1](vector)


def _settle_in_kernel(
    loop: Loop, state: Trajectory, rows: Segment, plain_periods: Batched
) -> Settled | None:
    """As `settle`, with a column of the Jacobian in each lane. None if there can be no kernel."""
    Layout(loop, state, atom_number=loop.repumped)  # which refuses a loop that is too large
    parameters = (loop, blank_like(state))
    rows = unweighted(rows)
    start = np.asarray(_as_vector(state))

    def push(x: np.ndarray, directions: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
        paired = (np.broadcast_to(x, directions.shape), directions)
        repeated = jax.tree.map(lambda column: np.tile(column, periods), rows)
        unkept = np.zeros(len(repeated.start), bool)
        (images, slopes), _ = run_scan(_PERIOD, NATIVE, parameters, paired, repeated, kept=unkept)
        return images[0], slopes

    def linearise(x: np.ndarray, plain_periods: int) -> Linearisation:
        if plain_periods:
            x, _ = push(x, np.zeros((1, len(x))), plain_periods)
        image, slopes = push(x, np.eye(len(x)), 1)
        return Linearisation(*cast(Any, (x, image, slopes.T)))

    if not _has_kernel(_PERIOD, loop, (parameters, (start[None],) * 2, rows)):
        return None
    found = find_fixed_point_on_host(linearise, start, int(plain_periods))
    return Settled(_as_state(parameters[1], found.state), found.converged, found.iterations)


def _settle_known(loop: Loop, state: Trajectory, rows: Segment, plain_periods: Batched) -> Settled:
    in_kernel = _settle_in_kernel(loop, state, rows, plain_periods)
    return in_kernel or settle(loop, state, padded(rows), plain_periods)


def settle_from_start(loop: Loop, cycle: Cycle) -> Settled:
    """The periodic state on the fine steps, by way of that on the coarse ones."""
    plain_periods = count_plain_periods(cycle.coarse)
    rough = _settle_known(loop, start_silent(loop), cycle.coarse, plain_periods)
    return settle_nearby(loop, rough.state, cycle)


def settle_nearby(loop: Loop, guess: Trajectory, cycle: Cycle) -> Settled:
    return _settle_known(loop, guess, cycle.fine, np.int64(0))


def _push_stage(
    loop: Loop, carry: tuple[Trajectory, Scalar], row: tuple[Segment, Index, Index]
) -> tuple[tuple[Trajectory, Scalar], list[LinearMoves]]:
    """One column of each move that may fall in a stage: the pumping, itself, the sample's end."""
    state, column = carry
    segment, sample, number = row
    layout = Layout(loop, state, atom_number=loop.repumped)
    moves = []

    def direction(inputs: int) -> Array:
        return (np.arange(inputs) == column).astype(float)[:, None]

    def record_move(move: Move, state: Trajectory) -> Trajectory:
        new, this, _ = linear_move(loop, layout, move, state, direction)
        moves.append(this)
        return new

    traversal = OneStage(sample, number)
    state = run_in_order(loop_moves(loop, segment, record_move), segment, state, traversal)
    return (state, column), moves


_STAGES = Scan(_push_stage, lanes=_LANES, rows_in_a_call=1)


def _linearise_in_kernel(loop: Loop, state: Trajectory, cycle: Cycle) -> LinearMoves | None:
    """Each lane takes one column of every move. None if there can be no kernel."""
    segments = unweighted(cycle.fine)
    stages = count_stages(segments.steps)
    owner, sample, number = locate_stages(segments, np.arange(np.sum(stages * segments.samples)))
    rows = (jax.tree.map(lambda column: column[owner], segments), sample, number)

    def in_lanes(count: int) -> tuple[Trajectory, np.ndarray]:
        copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), state)
        return copies, np.arange(count, dtype=float)

    if not _has_kernel(_STAGES, loop, (loop, in_lanes(1), rows)):
        return None
    first_row = jax.tree.map(lambda column: column[:1], rows)
    _, kinds = run_scan(_STAGES, NATIVE, loop, in_lanes(1), first_row)
    drawn = max(int(np.sum(kind.sources >= 0)) for kind in kinds)
    size = kinds[0].jacobian.shape[2]

    happens = [np.ones(len(owner), bool)]
    if loop.repumped:
        happens.insert(0, segments.pump[owner] & (sample == 0) & (number == 0))
    if loop.sampling:
        happens.append(number == stages[owner] - 1)
    happens = np.stack(happens, axis=1)

    pieces = []
    carry = in_lanes(size + drawn)
    in_a_call = math.ceil(_SLOPES_IN_A_CALL / (size * (size + drawn)))
    for first in range(0, len(owner), in_a_call):
        these = slice(first, first + in_a_call)
        own_rows = jax.tree.map(operator.itemgetter(these), rows)
        carry, kinds = run_scan(_STAGES, NATIVE, loop, carry, own_rows)
        pieces.append(_joined_columns(kinds, happens[these], drawn))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)


def _joined_columns(kinds: list[LinearMoves], happens: np.ndarray, drawn: int) -> LinearMoves:
    """The moves that happen, in order, from each kind's arrays over (lane, stage)."""
    lanes = jax.tree.map(lambda *leaves: np.stack(leaves, axis=2)[:, happens], *kinds)
    columns = (lanes.jacobian, lanes.slopes)
    jacobian, slopes = jax.tree.map(lambda leaf: np.moveaxis(leaf[..., 0], 0, -1), columns)
    shared = jax.tree.map(lambda leaf: leaf[0].copy(), lanes)
    return shared._replace(jacobian=jacobian, slopes=slopes, sources=shared.sources[:, :drawn])


def linearise_period(loop: Loop, state: Trajectory, cycle: Cycle) -> LinearMoves:
    return _linearise_in_kernel(loop, state, cycle) or linearise_on_xla(loop, state, cycle)
