"""What keeps a firmware's command finite and within the coil's limit, whatever the samples."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.loop.latency import enqueue

from .program import Output, Program, State

_HEADROOM = 100  # times the largest sample that the model can give


class Faults(NamedTuple):
    rejected: Flag
    restarts: Flag


class Guard:
    """A program that passes over impossible samples, and starts again if its numbers break down.

    `usual` are samples such as it expects.
    """

    def __init__(self, program: Program, usual: np.ndarray, *, single: bool) -> None:
        self.program = program
        self.start: State = jax.tree.map(np.asarray, jax.jit(program.start)())
        readout = program.model.readout
        self.offset = readout.offset or 0.0
        sensors = (cell.sensor for cell in program.filter.filter.cells)
        # The signal of fully polarised atoms, which a locked loop never shows.
        full_scale = max(float(sensor.responsivity * sensor.n_atoms**0.5) for sensor in sensors)
        full_scale *= abs(readout.gain or 1.0)
        self.sample_range = _HEADROOM * max(full_scale, np.nanmax(np.abs(usual - self.offset)))
        self.largest_command = _round_down(program.loop.largest_command, single=single)

    def step(self, state: State, count: Array, values: Vector) -> tuple[State, Output, Faults]:
        are_wild = [jnp.abs(value - self.offset) > self.sample_range for value in values]
        rejected = functools.reduce(jnp.logical_or, are_wild)
        taken = tuple(map(jnp.where, are_wild, itertools.repeat(jnp.nan), values))
        new, output = fusion_barrier(self.program.step(state, count, taken))
        sound = fusion_barrier(self._is_sound(new, output))
        new = jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, self._restart(state))
        command = jnp.where(sound, output.control, 0.0)
        if math.isfinite(self.largest_command):
            command = jnp.clip(command, -self.largest_command, self.largest_command)
        output = Output(
            jnp.where(sound, output.omega, jnp.nan),
            jnp.where(sound, output.variance, jnp.nan),
            command,
        )
        return new, output, Faults(rejected, jnp.logical_not(sound))

    def _is_sound(self, state: State, output: Output) -> Flag:
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(self.start), strict=True)
        # A user's state may hold an infinity on purpose, as a least value so far does.
        sums = [leaf.sum() for leaf, first in pairs if leaf.size and np.isfinite(first).all()]
        total = algebra.total((*sums, output.omega.sum(), output.control.sum()))
        is_negative = functools.reduce(jnp.logical_or, jnp.unstack(output.variance < 0))
        return jnp.isfinite(total) & ~is_negative

    def _restart(self, state: State) -> State:
        """The commands that are on their way still reach the coil."""
        queues = enqueue(state.filter.queues, dict.fromkeys(state.filter.queues, 0.0))
        return self.start._replace(filter=self.start.filter._replace(queues=queues))


def _round_down(value: float, *, single: bool) -> float:
    """The nearest `float` may lie above a limit."""
    if not single:
        return value
    with np.errstate(over="ignore"):
        rounded = np.float32(value)
    return float(np.nextafter(rounded, np.float32(0)) if float(rounded) > value else rounded)
