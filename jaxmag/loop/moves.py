"""The closed loop's moves, bound to a segment and run through it."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmag.core.numerics.algebra import Index, Scalar
from jaxmag.core.numerics.random import draw_words
from jaxmag.core.sharding import vary_like

from . import step
from .averages import accumulate
from .closed_loop import Loop
from .noise import Hashed, NoiseScales
from .order import Moves, Nested, run_in_order
from .report import Report
from .state import Trajectory
from .timing.stages import Segment, Stage, count_stages

Move: TypeAlias = Callable[[Trajectory], tuple[Trajectory, Report]]
# Carries out a move, and may do more with it, as a linearisation does.
Perform: TypeAlias = Callable[[Move, Trajectory], Trajectory]


def start_trajectory(
    loop: Loop, key: PRNGKeyArray, scales: NoiseScales | None = None
) -> Trajectory:
    """A trajectory at t = 0. The key decides all of its noise, which `scales` can turn down."""
    noise = Hashed(vary_like(draw_words(key), loop), loop.dtype, scales)
    return vary_like(step.start(loop, noise), noise)


def add_report(state: Trajectory, report: Report) -> Trajectory:
    if report.errors is None:
        return state
    averages = accumulate(state.averages, report.errors, report.share, report.spread)
    return state._replace(averages=averages)


def perform_and_average(move: Move, state: Trajectory) -> Trajectory:
    return add_report(*move(state))


def loop_moves(
    loop: Loop, segment: Segment, perform: Perform = perform_and_average
) -> Moves[Trajectory]:
    def elapsed(sample: Index) -> Scalar:
        return sample * segment.steps * segment.dt

    def start_time(sample: Index) -> Scalar:
        return jnp.asarray(segment.start + elapsed(sample), loop.dtype)

    def pump(state: Trajectory) -> Trajectory:
        return perform(partial(step.pump, loop, segment.counter), state)

    def run_stage(sample: Index, stage: Stage, state: Trajectory) -> Trajectory:
        first_counter = segment.counter + sample * count_stages(segment.steps)
        return perform(partial(step.run_stage, loop, segment, first_counter, stage), state)

    def close_sample(sample: Index, state: Trajectory) -> Trajectory:
        assert loop.sampling
        period = loop.sampling.period
        end = start_time(sample) + period
        share = segment.weight.of_sample(elapsed(sample), period)
        return perform(partial(step.close_sample, loop, end, segment.probing, share), state)

    return Moves(
        start_time,
        pump if loop.repumped else None,
        run_stage,
        close_sample if loop.sampling else None,
    )


def advance(
    loop: Loop,
    state: Trajectory,
    segment: Segment,
    bounds: tuple[int, int] | None = None,
    perform: Perform = perform_and_average,
) -> Trajectory:
    """Run one segment. `bounds` on its steps and samples allow reverse-mode differentiation."""
    # Each segment sums from zero, or single precision would lose small terms in a long run.
    earlier = state.averages
    zeros = jax.tree.map(lambda total: jnp.zeros_like(total, loop.dtype), earlier)
    state = state._replace(averages=zeros)
    traversal = Nested() if bounds is None else Nested(*bounds)
    state = run_in_order(loop_moves(loop, segment, perform), segment, state, traversal)
    return state._replace(averages=jax.tree.map(jnp.add, earlier, state.averages))
