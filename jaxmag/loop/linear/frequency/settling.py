"""The periodic state of the noise-free loop, as the fixed point of one period's steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Flag, Index
from jaxmag.loop import step
from jaxmag.loop.averages import Weight
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.fixed_point import State, find_fixed_point
from jaxmag.loop.linear.tangent import Layout
from jaxmag.loop.moves import Move, Perform, advance
from jaxmag.loop.noise import Silent
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import count_steps
from jaxmag.loop.timing.stages import Segment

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


def without_report(move: Move, state: Trajectory) -> Trajectory:
    return move(state)[0]


def blank_like(state: Trajectory) -> Trajectory:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)


@compile_cached
def settle(loop: Loop, state: Trajectory, rows: Segment, plain_periods: Batched) -> Settled:
    """The periodic state that the rows lead to. Without `plain_periods`, `state` is close to it."""
    Layout(loop, state, atom_number=loop.repumped)  # which refuses a loop that is too large
    start, _ = flatten_state(state)
    _, unflatten = flatten_state(blank_like(state))

    def run_period(parameters: tuple[Loop, Segment], x: State) -> State:
        loop, rows = parameters
        old = unflatten(x)
        new = run_rows(loop, old, rows, without_report)
        return allowed_image(loop, old, new)

    found = find_fixed_point(run_period, (loop, rows), start, plain_periods)
    return Settled(unflatten(found.state), found.converged, found.iterations)


def allowed_image(loop: Loop, old: Trajectory, new: Trajectory) -> State:
    """A Riccati equation also has roots that are no covariance, which NaN rules out."""
    variances = jax.tree.leaves(loop.filter.omega_variance(old.estimate))
    return jnp.where(jnp.any(jnp.array(variances) < 0), jnp.nan, flatten_state(new)[0])


def flatten_state(state: Trajectory) -> tuple[State, Callable[[State], Trajectory]]:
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
