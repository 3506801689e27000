"""What firmware does with one sample: `Tracker`'s filter, and then the loop's controller."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base.algebra import Batched, Scalar, Vector
from ..base.settings import copy_with
from ..experiment.experiment import Experiment
from ..fitting.model import Memory
from ..loop.closed_loop import close_loop
from ..loop.latency import enqueue, predict_arrival
from ..loop.record_filter import FilterState, Samples, filter_step, follows_template, start_filter
from ..loop.schedule import make_probe_schedule
from ..loop.state import steer
from ..tracking import blocks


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
    """For an experiment that has a sample period, and neither a smoother nor single precision."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.period = experiment, experiment["readout.sample_period"]
        self.filter, self.front = (
            blocks.prepare_filter(experiment),
            blocks.make_front_end(experiment),
        )
        self.whitens = follows_template(experiment)
        self.loop = copy_with(close_loop(experiment, self.period), {"filter": self.filter.filter})

    def start(self) -> State:
        memory = self.front.start_memory() if self.front and self.whitens else None
        state = State(
            start_filter(self.filter), self.loop.control._start_state(jnp.zeros(())), None, memory
        )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state)

    def _prepare(
        self, count: Array, value: Array, memory: Memory | None
    ) -> tuple[Samples, Memory | None]:
        schedule, k = make_probe_schedule(self.experiment.sensor, self.period), count.astype(float)
        pump, probing = jnp.array(False), jnp.array(True)
        if schedule.period is not None:
            cycle, probing = schedule.locate((k + 0.5) * self.period)
            pump = cycle > schedule.locate(jnp.maximum(k - 0.5, 0.5) * self.period)[0]
        sample = Samples(k * self.period, value, jnp.zeros(()), pump, probing, True)
        if self.front and memory:
            memory, found = self.front.condition_one(
                k, value - (self.experiment.readout.offset or 0.0), memory
            )
            sample = sample._replace(
                value=found.value, pump=found.restart, phasor=(found.real, found.imaginary)
            )
        elif self.front:
            sample = sample._replace(value=self.front.clean(k, value))
        return sample, memory

    def step(self, state: State, count: Array, value: Array) -> tuple[State, Output]:
        """`count` samples came before this one."""
        (sample, memory), own = self._prepare(count, value, state.memory), self.filter
        (estimate, coil, queue), found = filter_step(own, state.filter, sample)
        controller, command = state.controller, jnp.zeros(())
        if own.controlled:
            present = sample.probing & jnp.isfinite(sample.value)
            current = jnp.where(present, (sample.value - own.offset) / own.gain, jnp.nan)
            t = sample.start + self.period
            expected = predict_arrival(self.loop, estimate, coil, state.filter.queue, t)
            controller, command = steer(
                self.loop, state._replace(photocurrent=current), t, self.period, *expected
            )
            queue = enqueue(state.filter.queue, command)
        variance = (
            np.nan
            if found.variance is None
            else found.variance + blocks.find_unseen_variance(self.experiment)
        )
        new = State(FilterState(estimate, coil, queue), controller, None, memory)
        output = Output(found.omega + blocks.find_shift(self.experiment), variance, command)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (new, output))
