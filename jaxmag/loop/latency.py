"""Held and delayed control: the queue of commands on their way to the coil, newest first."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import cos_sin

from .closed_loop import Loop, Sampling
from .timing.stages import Stage

Holds: TypeAlias = tuple[tuple[Scalar, Scalar], ...]  # commands in turn, each with its span


def enqueue(queue: Float[Array, " slots"], command: Scalar) -> Float[Array, " slots"]:
    return jnp.concatenate([jnp.asarray(command)[None], queue[:-1]])


def holds_in_stage(sampling: Sampling, queue: Float[Array, " slots"], stage: Stage) -> Holds:
    """The commands at the coil in a stage of the coming sample."""
    whole = jnp.floor(sampling.latency / sampling.period)
    arrival = sampling.latency - whole * sampling.period
    slot = whole.astype(jnp.int32)
    before = jnp.clip(arrival - stage.offset, 0, stage.span)
    return (queue[slot + 1], before), (queue[slot], stage.span - before)


def predict_arrival(
    loop: Loop,
    estimate: PyTree,
    coil: Vector,
    queue: Float[Array, " slots"],
    t: Scalar,
    pump_time: Scalar,
) -> tuple[Vector, Vector]:
    """What is expected when a control that is sent now arrives, after the queued ones.

    That is ⟨X⟩, ⟨Y⟩ and ω, and the coil's state. `pump_time` is `t` on the clock of a pulsed pump.
    """
    estimator = loop.filter
    driver = loop.believed_coil
    sampling = loop.believed_sampling
    assert sampling
    latency = sampling.latency
    period = sampling.period

    # Each queued command acts for a sample, or for what is left of that.
    ages = period * jnp.arange(sampling.slots, dtype=queue.dtype)
    spans = jnp.clip(latency - ages, 0, period)
    fields = driver.settle(queue)
    field_angle = estimator.field_angle(estimate, t, latency)
    control_angle = jnp.sum(spans * fields)
    bandwidth = driver.block.bandwidth
    if bandwidth is not None:  # the coil's field follows the commands with a first-order lag
        weights = -jnp.exp(-bandwidth * ages) * jnp.expm1(-bandwidth * spans)
        arrived = jnp.exp(-bandwidth * latency) * coil[0] + jnp.sum(weights * fields)
        control_angle = control_angle - (arrived - coil[0]) / bandwidth
        coil = (arrived,)

    x, y = loop.demodulate(estimator.quadratures(estimate, t), pump_time)
    cos, sin = cos_sin(field_angle + control_angle)
    omega = (estimator.field_angle(estimate, t, latency + period) - field_angle) / period
    return (cos * x - sin * y, sin * x + cos * y, omega), coil
