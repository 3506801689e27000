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
from jaxmag.loop.steering import start_controllers, start_working_points, steer
from jaxmag.loop.timing.schedule import probe_schedule
from jaxmag.model.axes import Components
from jaxmag.model.model import Model

_FULL_TURN = 2**64  # of the phase accumulator, which wraps by itself


class State(NamedTuple):
    filter: FilterState
    controllers: tuple[Vector, ...]
    photocurrents: Vector | None
    memory: Memory | None


class Output(NamedTuple):
    """Arrays over the components, and over the controls."""

    omega: Batched
    variance: Batched
    control: Batched


class Program:
    """For an experiment that has a sample period, and neither a smoother nor single precision.

    What repeats, from the cycles to each phase, comes from the count of samples in integers.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.period = record_period(model)
        self.filter = blocks.prepare_filter(model)
        self.front = blocks.front_end_of(model)
        self.whitens = follows_template(model)
        self.loop = copy_with(close_loop(model, self.period), {"filter": self.filter.filter})
        self.schedule = probe_schedule(model.truth.sensor, self.period)
        self.larmors = [float(self.filter.filter.larmor(cell)) for cell in self.loop.cell_numbers]
        self.is_pulsed = self.filter.filter.sensor.pump_duty is not None

    def start(self) -> State:
        memory = self.front.initial_memory() if self.front and self.whitens else None
        state = State(
            start_filter(self.filter)._replace(
                working_points=start_working_points(self.loop.filter)
            ),
            start_controllers(self.loop, jnp.zeros(())),
            None,
            memory,
        )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state)

    def time_within_period(self, count: Array, frequency: float) -> Scalar:
        """The time after so many samples, less whole periods of this angular frequency."""
        turns = Fraction(abs(frequency)) * Fraction(self.period) / Fraction(math.tau)
        increment = np.uint64(round(turns * _FULL_TURN) % _FULL_TURN)
        accumulator = count.astype(np.uint64) * increment
        return accumulator.astype(float) * (math.tau / (abs(frequency) or 1.0) / _FULL_TURN)

    def _prepare(
        self, count: Array, values: Vector, memory: Memory | None
    ) -> tuple[Samples, Memory | None]:
        k = count.astype(float)
        marks = (jnp.array(False), jnp.array(True))
        if self.schedule.period is not None:
            marks = self.schedule.ticks.mark(count)
        no_commands = dict.fromkeys(self.loop.axes.coils, jnp.zeros(()))
        tones = self.model.modulation.tones.items()
        tone_times = {axis: self.time_within_period(count, tone.frequency) for axis, tone in tones}
        sample = Samples(k * self.period, values, no_commands, *marks, True, tone_times=tone_times)
        if self.is_pulsed:
            times = tuple(self.time_within_period(count, larmor) for larmor in self.larmors)
            sample = sample._replace(pump_times=times)
        if self.front and memory:
            memory, found = self.front.condition_one(
                k, values[0] - (self.model.readout.offset or 0.0), memory
            )
            sample = sample._replace(
                values=(found.value,), pump=found.restart, phasor=(found.real, found.imaginary)
            )
        elif self.front:
            sample = sample._replace(values=(self.front.clean(k, values[0]),))
        return sample, memory

    def _commands(
        self, state: State, filtered: FilterState, sample: Samples
    ) -> tuple[tuple[Vector, ...], Components]:
        own = self.filter
        currents = tuple(
            jnp.where(
                sample.probing & jnp.isfinite(value), (value - own.offset) / own.gain, jnp.nan
            )
            for value in sample.values
        )
        t = sample.start + self.period
        pump_times = (t,) * len(self.larmors)
        if sample.pump_times is not None:
            each = zip(sample.pump_times, self.larmors, strict=True)
            pump_times = tuple(start + self.period + own.phase / larmor for start, larmor in each)
        estimate, coils, _, points = filtered
        queues = state.filter.queues
        expected = predict_arrival(self.loop, estimate, points, coils, queues, t, pump_times)
        return steer(self.loop, state._replace(photocurrents=currents), t, self.period, *expected)

    def step(self, state: State, count: Array, values: Vector) -> tuple[State, Output]:
        """`count` samples came before this one, which has a value for each channel."""
        sample, memory = self._prepare(count, values, state.memory)
        filtered, found = filter_step(self.filter, state.filter, sample)
        controllers, commands = self._commands(state, filtered, sample)
        filtered = filtered._replace(queues=enqueue(state.filter.queues, commands))
        omega = found.omega + blocks.larmor_shift(self.model)
        variance = np.full(jnp.shape(omega), np.nan)
        if found.variance is not None:
            variance = found.variance + blocks.unseen_variance(self.model)
        new = State(filtered, controllers, None, memory)
        output = Output(*map(jnp.atleast_1d, (omega, variance, self.loop.over_controls(commands))))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (new, output))
