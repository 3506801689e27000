"""The order of the moves in a segment. Simulations, linearisations and records all keep to it."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.core.numerics.algebra import Flag, Index, Scalar
from jaxmag.core.sharding import vary_like

from .timing.stages import Segment, Stage, count_stages, repeat, run_stages, stage_at

_State = TypeVar("_State")
_Move: TypeAlias = Callable[[_State], _State]


class Moves(NamedTuple, Generic[_State]):
    """What happens in a segment. All but `pump` take the number of their sample first.

    `pump` is None for atoms that are pumped only once, and `close_sample` for a continuous
    readout, whose whole segment is one sample. `start_time` is that of a sample.
    """

    start_time: Callable[[Index], Scalar]
    pump: _Move[_State] | None
    run_stage: Callable[[Index, Stage, _State], _State]
    close_sample: Callable[[Index, _State], _State] | None


def run_in_order(
    moves: Moves[_State], segment: Segment, state: _State, traversal: "Traversal"
) -> _State:
    """Pump if it is due. Then, for each sample, run its stages and close it."""

    def run_sample(sample: Index, state: _State) -> _State:
        t = moves.start_time(sample)
        state = traversal.each_stage(segment, t, partial(moves.run_stage, sample), state)
        if moves.close_sample is not None:
            state = traversal.after_stages(segment, partial(moves.close_sample, sample), state)
        return state

    if moves.pump is not None:
        state = traversal.before_samples(segment.pump, moves.pump, state)
    if moves.close_sample is None:
        return run_sample(0, state)
    return traversal.each_sample(segment, run_sample, state)


class Nested(NamedTuple):
    """The whole segment, in loops. Bounds on their lengths allow reverse-mode differentiation."""

    most_steps: int | None = None
    most_samples: int | None = None

    def before_samples(self, due: Flag, move: _Move[_State], state: _State) -> _State:
        return jax.lax.cond(due, lambda old: vary_like(move(old), old), lambda old: old, state)

    def each_sample(
        self, segment: Segment, run: Callable[[Index, _State], _State], state: _State
    ) -> _State:
        if isinstance(segment.samples, int) and segment.samples == 1:
            return run(0, state)
        return repeat(segment.samples, self.most_samples, run, state)

    def each_stage(
        self, segment: Segment, t: Scalar, run: Callable[[Stage, _State], _State], state: _State
    ) -> _State:
        return run_stages(segment, t, run, state, self.most_steps)

    def after_stages(self, segment: Segment, move: _Move[_State], state: _State) -> _State:
        return move(state)


class OneStage(NamedTuple):
    """Stage `number` of one `sample`, without a loop or a branch, as a GPU needs it.

    What may come before or after the stage is always computed, and then kept or not.
    """

    sample: Index
    number: Index

    def before_samples(self, due: Flag, move: _Move[_State], state: _State) -> _State:
        is_first = (self.sample == 0) & (self.number == 0)
        return select(due & is_first, move(state), state)

    def each_sample(
        self, segment: Segment, run: Callable[[Index, _State], _State], state: _State
    ) -> _State:
        return run(self.sample, state)

    def each_stage(
        self, segment: Segment, t: Scalar, run: Callable[[Stage, _State], _State], state: _State
    ) -> _State:
        return run(stage_at(self.number, segment, t), state)

    def after_stages(self, segment: Segment, move: _Move[_State], state: _State) -> _State:
        is_last = self.number == count_stages(segment.steps) - 1
        return select(is_last, move(state), state)


Traversal: TypeAlias = Nested | OneStage


def select(condition: Flag, new: _State, old: _State) -> _State:
    """`jnp.where` over a tree, which leaves alone what a move has not touched."""

    def choose(changed: Array, kept: Array) -> Array:
        if changed is kept:
            return kept
        return jnp.where(condition, changed, kept).astype(kept.dtype)

    return jax.tree.map(choose, new, old)
