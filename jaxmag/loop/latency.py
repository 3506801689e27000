"""Held and delayed control: the queue of commands on their way to the coil, newest first."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..base.algebra import Scalar, Vector
from ..base.elementary import cos_sin
from .closed_loop import Loop, Sampling
from .stages import Stage


def enqueue(queue: Float[Array, " slots"], command: Scalar) -> Float[Array, " slots"]:
    return jnp.concatenate([jnp.asarray(command)[None], queue[:-1]])


def integrate_control(sampling: Sampling, queue: Float[Array, " slots"], stage: Stage) -> Scalar:
    """∫u dt over a stage of the coming sample."""
    whole = jnp.floor(sampling.latency / sampling.period)
    arrival = sampling.latency - whole * sampling.period
    slot = whole.astype(jnp.int32)
    before = jnp.clip(arrival - stage.offset, 0, stage.span)
    return queue[slot + 1] * before + queue[slot] * (stage.span - before)


def predict_arrival(
    loop: Loop,
    sampling: Sampling,
    estimate: PyTree,
    queue: Float[Array, " slots"],
    t: Scalar,
) -> Vector:
    """⟨X⟩, ⟨Y⟩ and ω as expected when a control that is sent now arrives, after the queued ones."""
    estimator, period, latency = loop.filter, sampling.period, sampling.latency
    left = jnp.clip(latency - period * jnp.arange(sampling.slots, dtype=queue.dtype), 0, period)
    waiting = estimator.field_angle(estimate, t, latency)
    (x, y), (cos, sin) = (
        loop.demodulate(estimator.find_quadratures(estimate, t), t),
        cos_sin(waiting + jnp.sum(left * queue)),
    )
    omega = (estimator.field_angle(estimate, t, latency + period) - waiting) / period
    return cos * x - sin * y, sin * x + cos * y, omega
