"""The shape of a step.

A step precesses for part of `dt`, measures, precesses, measures and precesses, with the two
measurements at the step's Gauss–Legendre points, which makes it fourth order. A precession with the
measurement after it is a *stage*. Neighbouring steps share a precession, so n steps take 2n + 1
stages.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched, Flag, Index, Scalar
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.programs import condensed
from jaxmag.core.sharding import vary_like
from jaxmag.loop.averages import Weight
from jaxmag.model.cell import Cell
from jaxmag.model.fields.base import Field
from jaxmag.model.sensors.light import Clock, lit_interval
from jaxmag.model.sensors.models import Interval, Probe

_Carry = TypeVar("_Carry")
FIRST_POINT = 1 / 2 - 3**0.5 / 6  # the earlier Gauss–Legendre point, in steps
LONGEST_STAGE = 1 - 2 * FIRST_POINT  # in steps


class Segment(NamedTuple):
    """`samples` × `steps` equal steps from `start`; a continuous readout has one sample.

    `counter` numbers its first stage, for the random numbers. `pump` acts at its start.
    `weight` says how much it counts in the time averages.
    """

    start: Batched
    dt: Batched
    steps: Batched
    samples: Batched = 1
    counter: Batched = 0
    pump: Batched = False
    probing: Batched = True
    weight: Weight = Weight()

    @property
    def end(self) -> Batched:
        return self.start + self.samples * self.steps * self.dt


class Stage(NamedTuple):
    """Precession for `span` from time `t`, `offset` into the sample; then a measurement."""

    number: Index
    t: Scalar
    offset: Scalar
    span: Scalar
    probing: Flag
    probe: Probe


def light_stage(cell: Cell, field: Field, clock: Clock, stage: Stage) -> Interval:
    larmor = algebra.times(cell.ratio, field.larmor)
    return lit_interval(cell.sensor, larmor, clock, stage.t, stage.span, stage.probing)


def count_stages(steps: Batched) -> Batched:
    return 2 * steps + (steps > 0)


def locate_stages(segments: Segment, index: np.ndarray) -> tuple[np.ndarray, ...]:
    """The segment, the sample and the number of stages that are counted through all segments."""
    stages = np.asarray(count_stages(segments.steps))
    lengths = stages * segments.samples
    ends = np.cumsum(lengths)
    owner = np.searchsorted(ends, index, side="right")
    return owner, *np.divmod(index - (ends - lengths)[owner], stages[owner])


def stage_at(index: Index, segment: Segment, start: Scalar) -> Stage:
    """Stage `index` of the sample that begins at `start`. Odd ones lie inside a step."""
    is_first = index == 0
    is_last = index == 2 * segment.steps
    is_inner = index % 2 == 1

    # In steps. An even stage joins two steps, except at either end of the sample.
    outer_span = jnp.where(is_first | is_last, 1, 2) * FIRST_POINT
    span = jnp.where(is_inner, LONGEST_STAGE, outer_span)
    last_point = index // 2 + jnp.where(is_inner, FIRST_POINT, -FIRST_POINT)
    offset = jnp.where(is_first, 0, last_point)
    share = jnp.where(is_last, 0, 1 / 2)  # the last stage ends without a measurement

    def seconds(steps: Batched) -> Scalar:
        return jnp.asarray(steps * segment.dt, jnp.result_type(start))

    offset = seconds(offset)
    span = seconds(span)
    t = start + offset
    probe = Probe(
        t + span, exposure=seconds(share * segment.probing), share=seconds(share), dt=seconds(1)
    )
    return fusion_barrier(Stage(index, t, offset, span, segment.probing, probe))


def run_stages(
    segment: Segment,
    start: Scalar,
    body: Callable[[Stage, _Carry], _Carry],
    carry: _Carry,
    most_steps: int | None = None,
) -> _Carry:
    """Run the stages of one sample from time `start`, whose type is the loop's precision.

    A bound on the steps allows reverse-mode differentiation. Steps that are a Python number are
    written out, which runs faster and compiles slower.
    """

    def run(index: Index, carry: _Carry) -> _Carry:
        return body(stage_at(index, segment, start), carry)

    count = count_stages(segment.steps)
    if isinstance(segment.steps, int):
        for index in range(count):
            carry = run(index, carry)
        return carry
    bound = count_stages(most_steps) if most_steps else most_steps
    return repeat(count, bound, run, carry)


def repeat(
    count: Index, bound: int | None, body: Callable[[Index, _Carry], _Carry], carry: _Carry
) -> _Carry:
    """A loop of `count` turns. With a static bound, it allows reverse-mode differentiation."""

    # vmap and jvp go over a loop's body several times, but remember a jitted function.
    @jax.jit
    def typed(index: Index, carry: _Carry) -> _Carry:
        return vary_like(condensed(body, index, carry, barriers=False), carry)

    if bound is None:
        return jax.lax.fori_loop(0, count, typed, carry)

    def turn(index: Index, carry: _Carry) -> _Carry:
        return jax.lax.cond(index < count, typed, lambda _, same: same, index, carry)

    return jax.lax.fori_loop(0, bound, jax.checkpoint(turn, prevent_cse=False), carry)  # pyright: ignore[reportPrivateImportUsage]
