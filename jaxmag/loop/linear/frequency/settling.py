"""The periodic state of the noise-free loop, as the fixed point of one period's steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxmag.compile.runner import NATIVE, Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Flag, Index
from jaxmag.loop import step
from jaxmag.loop.averages import Weight
from jaxmag.loop.closed_loop import Loop, compiles_faster_in_c
from jaxmag.loop.linear.fixed_point import (
    Linearisation,
    State,
    find_fixed_point,
    find_fixed_point_on_host,
)
from jaxmag.loop.linear.tangent import Layout
from jaxmag.loop.moves import Move, Perform, advance
from jaxmag.loop.noise import Silent
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import count_steps
from jaxmag.loop.timing.stages import Segment

from .steady import Cycle

COLUMN_LANES = 8  # in a tile of a kernel whose lanes are a Jacobian's columns
_TRANSIENT_STEPS = 256  # in which a wide prior collapses
_FEWEST_PLAIN_PERIODS = 4
_FEWEST_ROWS = 64  # to which a period is padded, so that most periods share one compilation


class Settled(NamedTuple):
    """The state at the start of a period. It is only the periodic one if it has `converged`."""

    state: Trajectory
    converged: Flag
    iterations: Index


@compile_cached
def start_silent(loop: Loop) -> Trajectory:
    state = step.start(loop, Silent())
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def unweighted(segments: Segment) -> Segment:
    """Of one set of types, however it was made, so that it needs no compilation."""
    zeros = np.zeros(len(segments.start))
    weight = Weight(*(zeros for _ in Weight._fields))
    return segments._replace(counter=zeros.astype(int), weight=weight)


def padded(segments: Segment) -> Segment:
    """With empty rows after them, up to a power of two."""
    length = len(segments.start)
    spare = max(1 << (length - 1).bit_length(), _FEWEST_ROWS) - length
    return jax.tree.map(lambda column: np.pad(column, (0, spare)), unweighted(segments))


def count_plain_periods(segments: Segment) -> np.int64:
    """How many periods a loop is stepped through from its start, before it is solved for."""
    return np.int64(max(_TRANSIENT_STEPS // count_steps(segments)[-1], _FEWEST_PLAIN_PERIODS))


def run_rows(loop: Loop, state: Trajectory, rows: Segment, perform: Perform) -> Trajectory:
    """The state after all the rows that are not empty."""

    def run(index: Index, state: Trajectory) -> Trajectory:
        segment = jax.tree.map(lambda column: jnp.asarray(column)[index], rows)
        return advance(loop, state, segment, perform=perform)

    return jax.lax.fori_loop(0, jnp.count_nonzero(rows.steps), run, state)


def _plainly(move: Move, state: Trajectory) -> Trajectory:
    return move(state)[0]


def _blank(state: Trajectory) -> Trajectory:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)


def has_kernel(scan: Scan, loop: Loop, example: tuple[PyTree, PyTree, PyTree]) -> bool:
    """A linearised loop runs briefly, so it goes to whichever backend compiles it faster."""
    repays = compiles_faster_in_c(loop)
    return choose_backend(scan, "auto", lambda: example, repays=repays) == NATIVE


@compile_cached
def settle(loop: Loop, state: Trajectory, rows: Segment, plain_periods: Batched) -> Settled:
    """The periodic state that the rows lead to. Without `plain_periods`, `state` is close to it."""
    Layout(loop, state, atom_number=loop.repumped)  # which refuses a loop that is too large
    start, _ = _flatten(state)
    _, unflatten = _flatten(_blank(state))

    def run_period(parameters: tuple[Loop, Segment], x: State) -> State:
        loop, rows = parameters
        old = unflatten(x)
        new = run_rows(loop, old, rows, _plainly)
        return _image(loop, old, new)

    found = find_fixed_point(run_period, (loop, rows), start, plain_periods)
    return Settled(unflatten(found.state), found.converged, found.iterations)


def _image(loop: Loop, old: Trajectory, new: Trajectory) -> State:
    """A Riccati equation also has roots that are no covariance, which NaN rules out."""
    variances = jax.tree.leaves(loop.filter.omega_variance(old.estimate))
    return jnp.where(jnp.any(jnp.array(variances) < 0), jnp.nan, _flatten(new)[0])


def _push_segment(
    parameters: tuple[Loop, Trajectory], paired: tuple[State, State], segment: Segment
) -> tuple[tuple[State, State], Batched]:
    """A state, and one direction in it, through a segment."""
    loop, blank = parameters
    _, unflatten = _flatten(blank)

    def run(x: State) -> State:
        old = unflatten(x)
        return _image(loop, old, advance(loop, old, segment, perform=_plainly))

    return jax.jvp(run, paired[:1], paired[1:]), jnp.zeros(())


_COLUMNS = Scan(_push_segment, lanes=COLUMN_LANES, rows_in_a_call=1)


@partial(compile_cached, optimise=False)
def _as_vector(state: Trajectory) -> State:
    return _flatten(state)[0]


@partial(compile_cached, optimise=False)
def _as_state(blank: Trajectory, vector: State) -> Trajectory:
    return _flatten(blank)[1](vector)


def _settle_in_kernel(
    loop: Loop, state: Trajectory, rows: Segment, plain_periods: Batched
) -> Settled | None:
    """As `settle`, with a column of the Jacobian in each lane. None if there can be no kernel."""
    Layout(loop, state, atom_number=loop.repumped)
    parameters = (loop, _blank(state))
    rows = unweighted(rows)
    start = np.asarray(_as_vector(state))

    def push(x: np.ndarray, directions: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
        paired = (np.broadcast_to(x, directions.shape), directions)
        repeated = jax.tree.map(lambda column: np.tile(column, periods), rows)
        unkept = np.zeros(len(repeated.start), bool)
        (images, slopes), _ = run_scan(_COLUMNS, NATIVE, parameters, paired, repeated, kept=unkept)
        return images[0], slopes

    def linearise(x: np.ndarray, plain_periods: int) -> Linearisation:
        if plain_periods:
            x, _ = push(x, np.zeros((1, len(x))), plain_periods)
        image, slopes = push(x, np.eye(len(x)), 1)
        return Linearisation(*cast(Any, (x, image, slopes.T)))

    if not has_kernel(_COLUMNS, loop, (parameters, (start[None],) * 2, rows)):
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


def _flatten(state: Trajectory) -> tuple[State, Callable[[State], Trajectory]]:
    """All that acts on the future as one vector, and a way to put such a vector in its place."""
    memory = state._replace(
        # A sample's photocurrent is used at once, and is NaN in the dark.
        photocurrents=None if state.sampler else state.photocurrents,
        electronics=state.electronics._replace(saturated=None),
        white_phase=None,
        averages=None,
        lost=jnp.asarray(state.lost, float),
    )
    vector, unravel = ravel_pytree(memory)

    def unflatten(vector: State) -> Trajectory:
        new = unravel(vector)
        return new._replace(
            photocurrents=state.photocurrents if state.sampler else new.photocurrents,
            electronics=new.electronics._replace(saturated=state.electronics.saturated),
            white_phase=state.white_phase,
            averages=state.averages,
            lost=new.lost > 0.5,
        )

    return vector, unflatten
