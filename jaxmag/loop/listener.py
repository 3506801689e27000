"""The loop's own filter, run on a recorded photocurrent instead of on simulated atoms."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import speed
from ..base.settings import modified
from ..base.speed import Scalar, Vector
from ..estimation.ekf import EKF, Estimate
from ..estimation.smoother import Trail
from . import electronics
from .closed_loop import Sampling, as_arrays, filter_for, sampling_for
from .experiment import Experiment
from .identity import digest_code
from .step import Stretch, stage_at, stage_count


class Listener(eqx.Module):
    """A record is gain·y + offset. `controlled` says that bias and control were applied."""

    ekf: EKF
    sampling: Sampling
    gain: Scalar
    offset: Scalar
    steps: Any
    controlled: bool = eqx.field(static=True)
    code: str = eqx.field(static=True)
    # For the usual record, with one step a sample and no pumping, the stages can be written out.
    # That runs faster but compiles slower, so a fit does without it.
    unrolled: bool = eqx.field(static=True, default=False)


class Samples(NamedTuple):
    """Arrays over a block of samples. Those that are not `real` only pad it."""

    start: Any
    value: Any
    command: Any
    pump: Any
    probing: Any
    real: Any


class Memory(NamedTuple):
    estimate: Estimate
    queue: Float[Array, " slots"]


class Heard(NamedTuple):
    """After each sample. The innovation is normalised, and `log_spread` is the logarithm of its
    standard deviation in the record's unit; both are 0 for a missing sample."""

    omega: Any
    variance: Any
    innovation: Any
    log_spread: Any
    trail: Trail | None
    omega_covariance: Vector | None


def listener_for(experiment: Experiment, period: float, steps: int, controlled: bool) -> Listener:
    readout = experiment.readout
    ekf = filter_for(experiment, sampled=True, free=not controlled)
    if readout.phase is not None:
        ekf = modified(ekf, {"phase": readout.phase})
    elif not controlled:  # the spin may start anywhere on the circle
        ekf = modified(ekf, {"spin_spread": (1.0, 1.0)})
    gain = 1.0 if readout.gain is None else readout.gain
    offset = 0.0 if readout.offset is None else readout.offset
    sampling = sampling_for(experiment, period)
    code = digest_code(ekf.field)
    return as_arrays(
        Listener(ekf, sampling, gain, offset, np.asarray(steps), controlled, code), float
    )


def first_memory(listener: Listener) -> Memory:
    return Memory(listener.ekf.init(), jnp.zeros(listener.sampling.slots))


def listen(listener: Listener, memory: Memory, samples: Samples) -> tuple[Memory, Heard]:
    ekf, period = listener.ekf, listener.sampling.period

    def hear(memory: Memory, sample: Samples) -> tuple[Memory, Heard]:
        estimate, queue = memory
        probing = np.True_ if listener.unrolled else sample.probing
        if not listener.unrolled:
            estimate = jax.lax.cond(sample.pump, lambda e: ekf.pump(e), lambda e: e, estimate)
        steps = 1 if listener.unrolled else listener.steps
        stretch = Stretch(sample.start, period / listener.steps, steps, 1, 0, False, probing)
        coil = electronics.coil(listener.sampling, queue)

        def run_stage(index: Any, estimate: Estimate, last: bool = False) -> Estimate:
            start, span, probe = stage_at(index, stretch, queue.dtype)
            angle = coil(start, span) if listener.controlled else ekf.field.larmor * span
            estimate = ekf.precess(estimate, sample.start + start, span, angle)
            return estimate if last else ekf.integrate(estimate, probe)

        if listener.unrolled:
            estimate = run_stage(2, run_stage(1, run_stage(0, estimate)), last=True)
        else:
            estimate = jax.lax.fori_loop(0, stage_count(steps), run_stage, estimate)
        present = sample.probing & jnp.isfinite(sample.value)
        to_integral = period / listener.gain
        integral = (jnp.where(present, sample.value, 0.0) - listener.offset) * to_integral
        estimate, innovation, variance = speed.settled(ekf.read_sample(estimate, integral, present))
        spread = jnp.sqrt(jnp.where(present, variance, 1.0))
        heard = Heard(
            ekf.omega(estimate),
            ekf.omega_variance(estimate),
            innovation / spread,
            jnp.where(present, jnp.log(spread / to_integral), 0.0),
            estimate.trail,
            ekf.omega_covariance(estimate) if ekf.smooth else None,
        )
        if listener.controlled:
            queue = electronics.pushed(queue, sample.command)
        return Memory(ekf.restart_trail(estimate), queue), heard

    def turn(index: Any, carry: tuple[Memory, Heard]) -> tuple[Memory, Heard]:
        memory, heard = hear(carry[0], jax.tree.map(lambda column: column[index], samples))
        return memory, jax.tree.map(
            lambda all_, one: jax.lax.dynamic_update_index_in_dim(all_, one, index, 0),
            carry[1],
            heard,
        )

    # The padding costs no time, and keeps values that the smoother and the likelihood pass over.
    zero = jnp.zeros(())
    blank = Heard(
        zero,
        zero,
        zero,
        zero,
        memory.estimate.trail,
        (zero,) * len(ekf.tracked) if ekf.smooth else None,
    )
    padded = jax.tree.map(lambda leaf: jnp.full(samples.real.shape, leaf), blank)
    return jax.lax.fori_loop(0, jnp.sum(samples.real), turn, (memory, padded))
