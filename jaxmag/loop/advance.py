"""The order of the loop's moves in a segment."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmag.core.numerics.algebra import Index
from jaxmag.core.numerics.random import draw_words
from jaxmag.core.sharding import vary_like

from . import step
from .averages import accumulate
from .closed_loop import Loop
from .noise import Hashed, Volumes
from .state import Trajectory
from .step import Report
from .timing.stages import Segment, Stage, count_stages, repeat, run_stages

Move: TypeAlias = Callable[[Trajectory], tuple[Trajectory, Report]]


def begin(loop: Loop, key: PRNGKeyArray, volumes: Volumes | None = None) -> Trajectory:
    """A trajectory at t = 0. The key decides all of its noise, which `volumes` can turn down."""
    noise = Hashed(vary_like(draw_words(key), loop), loop.dtype, volumes)
    return vary_like(step.start(loop, noise)[0], noise)


def add_report(state: Trajectory, report: Report) -> Trajectory:
    if report.errors is None:
        return state
    return state._replace(
        averages=accumulate(state.averages, report.errors, report.share, report.spread)
    )


def _make(move: Move, state: Trajectory) -> Trajectory:
    return add_report(*move(state))


def advance(
    loop: Loop,
    state: Trajectory,
    segment: Segment,
    bounds: tuple[int, int] | None = None,
    make: Callable[[Move, Trajectory], Trajectory] = _make,
) -> Trajectory:
    """Run one segment. `bounds` on its steps and samples allow reverse-mode differentiation.

    `make` carries out each move, and may do more with it, as a linearisation does.
    """
    most_steps, most_samples = bounds or (None, None)

    def pump(state: Trajectory) -> Trajectory:
        return vary_like(make(partial(step.pump, loop, segment.counter), state), state)

    def run_sample(sample: Index, state: Trajectory) -> Trajectory:
        elapsed = sample * segment.steps * segment.dt
        first = segment.counter + sample * count_stages(segment.steps)

        def run_stage(stage: Stage, state: Trajectory) -> Trajectory:
            return make(partial(step.run_stage, loop, segment, first, stage), state)

        t = jnp.asarray(segment.start + elapsed, loop.dtype)
        state = run_stages(segment, t, run_stage, state, most_steps)
        if loop.sampling is None:
            return state
        period = loop.sampling.period
        share = segment.weight.of_sample(elapsed, period)
        return make(partial(step.close_sample, loop, t + period, segment.probing, share), state)

    if loop.repumped:
        state = jax.lax.cond(segment.pump, pump, lambda same: same, state)
    # Each segment sums from zero, or single precision would lose small terms in a long run.
    earlier = state.averages
    state = state._replace(averages=jax.tree.map(lambda x: jnp.zeros_like(x, loop.dtype), earlier))
    if loop.sampling is None:
        state = run_sample(0, state)
    else:
        state = repeat(segment.samples, most_samples, run_sample, state)
    return state._replace(averages=jax.tree.map(jnp.add, earlier, state.averages))
