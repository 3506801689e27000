"""Held and delayed control: the queue of commands on their way to the coil, newest first."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.speed import Scalar
from ..estimation.ekf import Estimate
from ..physics import gaussian
from .closed_loop import Loop, Sampling


def pushed(queue: Float[Array, " slots"], command: Scalar) -> Float[Array, " slots"]:
    return jnp.concatenate([jnp.asarray(command)[None], queue[:-1]])


def coil(sampling: Sampling, queue: Float[Array, " slots"]) -> Callable[[Scalar, Scalar], Scalar]:
    """∫u dt over a stretch of the coming sample, from the stretch's start in it and its length."""
    whole = jnp.floor(sampling.latency / sampling.period)
    arrival = sampling.latency - whole * sampling.period
    slot = whole.astype(jnp.int32)
    new, old = queue[slot], queue[slot + 1]

    def angle(start: Scalar, span: Scalar) -> Scalar:
        before = jnp.clip(arrival - start, 0, span)
        return old * before + new * (span - before)

    return angle


def command(
    loop: Loop, sampling: Sampling, estimate: Estimate, queue: Float[Array, " slots"], t: Scalar
) -> Scalar:
    """The control for the state that is expected when it arrives, after those in the queue."""
    period, latency = sampling.period, sampling.latency
    left = jnp.clip(latency - period * jnp.arange(sampling.slots, dtype=queue.dtype), 0, period)
    waiting = loop.ekf.field_angle(estimate, t, latency)
    spin = gaussian.rotate(estimate.spin, waiting + jnp.sum(left * queue))
    omega = (loop.ekf.field_angle(estimate, t, latency + period) - waiting) / period
    return loop.control.law(spin.x, spin.y, omega, period)
