"""What firmware does with one sample: `Tracker`'s filter, and then the loop's controller."""

import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.core.numerics.algebra import Batched, Scalar, Vector
from jaxmag.core.settings import copy_with
from jaxmag.jobs.track import blocks
from jaxmag.jobs.track.blocks import record_period
from jaxmag.jobs.track.fitting.model import Memory
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.latency import enqueue, predict_arrival
from jaxmag.loop.record_filter import (
    FilterState,
    Samples,
    filter_step,
    follows_template,
    start_filter,
)
from jaxmag.loop.state import steer
from jaxmag.loop.timing.schedule import probe_schedule
from jaxmag.model.controllers.hooks import start_controller
from jaxmag.model.model import Model

_FULL_TURN = 2**64  # of the phase accumulator, which wraps by itself


class State(NamedTuple):
    filter: FilterState
    controller: Vector
    photocurrent: Scalar | None
    memory: Memory | None


class Output(NamedTuple):
    omega: Batched
    variance: Batched
    control: Batched


class Program:
    """For an experiment that has a sample period, and neither a smoother nor single precision.

    What repeats, the cycles and the pump's phase, comes from the count of samples in integers.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.period = record_period(model)
        self.filter = blocks.prepare_filter(model)
        self.front = blocks.front_end_of(model)
        self.whitens = follows_template(model)
        self.loop = copy_with(close_loop(model, self.period), {"filter": self.filter.filter})
        self.schedule = probe_schedule(model.truth.sensor, self.period)
        self.larmor = float(model.belief.field.larmor)
        self.is_pulsed = self.filter.filter.sensor.pump_duty is not None

    def start(self) -> State:
        memory = self.front.initial_memory() if self.front and self.whitens else None
        state = State(
            start_filter(self.filter),
            start_controller(self.loop.control, jnp.zeros(())),
            None,
            memory,
        )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state)

    def pump_time(self, count: Array) -> Scalar:
        """The time after so many samples, less whole Larmor periods."""
        turns = Fraction(abs(self.larmor)) * Fraction(self.period) / Fraction(math.tau)
        increment = np.uint64(round(turns * _FULL_TURN) % _FULL_TURN)
        accumulator = count.astype(np.uint64) * increment
        return accumulator.astype(float) * (math.tau / abs(self.larmor) / _FULL_TURN)

    def _prepare(
        self, count: Array, value: Array, memory: Memory | None
    ) -> tuple[Samples, Memory | None]:
        k = count.astype(float)
        marks = (jnp.array(False), jnp.array(True))
        if self.schedule.period is not None:
            marks = self.schedule.ticks.mark(count)
        sample = Samples(k * self.period, value, jnp.zeros(()), *marks, True)
        if self.is_pulsed:
            sample = sample._replace(pump_time=self.pump_time(count))
        if self.front and memory:
            memory, found = self.front.condition_one(
                k, value - (self.model.readout.offset or 0.0), memory
            )
            sample = sample._replace(
                value=found.value, pump=found.restart, phasor=(found.real, found.imaginary)
            )
        elif self.front:
            sample = sample._replace(value=self.front.clean(k, value))
        return sample, memory

    def _command(
        self, state: State, filtered: FilterState, sample: Samples
    ) -> tuple[Vector, Scalar]:
        own = self.filter
        present = sample.probing & jnp.isfinite(sample.value)
        current = jnp.where(present, (sample.value - own.offset) / own.gain, jnp.nan)
        t = sample.start + self.period
        pump_time = t
        if sample.pump_time is not None:
            pump_time = sample.pump_time + self.period + own.phase / self.larmor
        expected = predict_arrival(
            self.loop, filtered.estimate, filtered.coil, state.filter.queue, t, pump_time
        )
        return steer(self.loop, state._replace(photocurrent=current), t, self.period, *expected)

    def step(self, state: State, count: Array, value: Array) -> tuple[State, Output]:
        """`count` samples came before this one."""
        sample, memory = self._prepare(count, value, state.memory)
        filtered, found = filter_step(self.filter, state.filter, sample)
        controller = state.controller
        command = jnp.zeros(())
        if self.filter.controlled:
            controller, command = self._command(state, filtered, sample)
            filtered = filtered._replace(queue=enqueue(state.filter.queue, command))
        variance = np.nan
        if found.variance is not None:
            variance = found.variance + blocks.unseen_variance(self.model)
        new = State(filtered, controller, None, memory)
        output = Output(found.omega + blocks.larmor_shift(self.model), variance, command)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (new, output))
