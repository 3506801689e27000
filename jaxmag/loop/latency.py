"""Held and delayed control: the queue of commands on their way to the coil, newest first."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import cos_sin
from jaxmag.model.axes import Axes, Components, added
from jaxmag.model.electronics.coil import Driver
from jaxmag.model.electronics.modulation import peak_field
from jaxmag.model.sensors.hooks import inner_field

from .closed_loop import Loop, Sampling
from .state import CoilStates, Queues
from .steering import Aim, WorkingPoints, offset_in_space
from .timing.stages import Stage

Holds: TypeAlias = tuple[tuple[Components, Scalar], ...]  # commands in turn, each with its span

# In rad. If known fields turn the spin further over the delay, steering may no longer damp it.
_WIDEST_UNFORESEEN_TURN = 0.5


def empty_queues(axes: Axes, sampling: Sampling, dtype: np.dtype | type) -> Queues:
    return dict.fromkeys(axes.coils, jnp.zeros(sampling.slots, dtype))


def enqueue(queues: Queues, commands: Components) -> Queues:
    return {
        axis: jnp.concatenate([jnp.asarray(commands[axis], queue.dtype)[None], queue[:-1]])
        for axis, queue in queues.items()
    }


def holds_in_stage(sampling: Sampling, queues: Queues, stage: Stage) -> Holds:
    """The commands at the coils in a stage of the coming sample."""
    whole = jnp.floor(sampling.latency / sampling.period)
    arrival = sampling.latency - whole * sampling.period
    slot = whole.astype(jnp.int32)
    before = jnp.clip(arrival - stage.offset, 0, stage.span)
    older = {axis: queue[slot + 1] for axis, queue in queues.items()}
    newer = {axis: queue[slot] for axis, queue in queues.items()}
    return (older, before), (newer, stage.span - before)


def drive_coils(driver: Driver, coils: CoilStates, holds: Holds) -> tuple[CoilStates, Components]:
    """The coils' states after these commands, and each one's ∫u dt."""
    states = {}
    angles = {}
    for axis, coil in coils.items():
        own = ((commands[axis], span) for commands, span in holds)
        states[axis], angles[axis] = driver.drive(coil, *own)
    return states, angles


def _after_queue(
    driver: Driver, sampling: Sampling, coil: Vector, queue: Float[Array, " slots"]
) -> tuple[Vector, Scalar]:
    """A coil's state once all the queued commands have acted, and their ∫u dt."""
    # Each acts for a sample, or for what is left of that.
    ages = sampling.period * jnp.arange(sampling.slots, dtype=queue.dtype)
    spans = jnp.clip(sampling.latency - ages, 0, sampling.period)
    fields = driver.settle(queue)
    angle = jnp.sum(spans * fields)
    bandwidth = driver.block.bandwidth
    if bandwidth is None:
        return coil, angle
    # The coil's field follows the commands with a first-order lag.
    weights = -jnp.exp(-bandwidth * ages) * jnp.expm1(-bandwidth * spans)
    arrived = jnp.exp(-bandwidth * sampling.latency) * coil[0] + jnp.sum(weights * fields)
    return (arrived,), angle - (arrived - coil[0]) / bandwidth


def _foreseen_share(loop: Loop, cell: int, axis: str) -> Scalar:
    """How far the angle about an axis can be predicted. Known fields across it turn it away."""
    assert loop.sampling
    delay = loop.sampling.latency + loop.sampling.period
    own = loop.filter.cells[cell]
    carrier = added(loop.filter.carrier(cell), inner_field(own.sensor))
    peak = peak_field(carrier, own.felt_tones(loop.filter.tones))
    across = algebra.total(size for other, size in peak.items() if other != axis)
    return jnp.maximum(1 - own.sensor.harmonic * across * delay / _WIDEST_UNFORESEEN_TURN, 0)


def predict_arrival(
    loop: Loop,
    estimate: PyTree,
    points: WorkingPoints,
    coils: CoilStates,
    queues: Queues,
    t: Scalar,
    pump_times: Vector,
) -> tuple[list[Aim], CoilStates]:
    """What is expected when a control that is sent now arrives, after the queued ones.

    `pump_times` has `t` on the clock of each cell's pulsed pump.
    """
    estimator = loop.filter
    sampling = loop.believed_sampling
    assert sampling
    arrived = {}
    control_angles = {}
    for axis, queue in queues.items():
        arrived[axis], control_angles[axis] = _after_queue(
            loop.believed_coil, sampling, coils[axis], queue
        )
    field_angles = estimator.field_angle(estimate, t, sampling.latency)
    later = estimator.field_angle(estimate, t, sampling.latency + sampling.period)
    omega = {axis: (later[axis] - angle) / sampling.period for axis, angle in field_angles.items()}

    def aim(cell: int) -> Aim:
        here = estimator.cells[cell].field_here(omega)
        turns = estimator.cells[cell].felt(added(field_angles, control_angles))
        if points:
            x, y = offset_in_space(estimator, estimate, points, t, cell, turns)
            return Aim(x, {axis: y[axis] * _foreseen_share(loop, cell, axis) for axis in y}, here)
        x, y, _ = loop.demodulate(estimator.quadratures(estimate, t, cell), pump_times[cell], cell)
        cos, sin = cos_sin(turns.get("z", jnp.zeros_like(x)))
        return Aim(cos * x - sin * y, {"z": sin * x + cos * y}, here)

    return list(map(aim, loop.cell_numbers)), arrived
