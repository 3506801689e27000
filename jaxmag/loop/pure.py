"""The public pure functions. They work under `jit`, `vmap` and `grad`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..base.keys import validate_key
from ..base.messages import shown
from ..base.settings import POSITIVE, checked, fill_masked, is_traced
from ..base.sharding import vary_like
from ..base.speed import Scalar
from ..physics.fields import OrnsteinUhlenbeck
from ..physics.limits import effective_dephasing, variance_limit
from . import grid as grids
from . import names
from .closed_loop import Loop, close_loop
from .experiment import Experiment, require_experiment
from .grid import Grid, sample_period, whole_steps
from .scan import Observables, observe, scan_stretches, smoothed
from .step import Stretch, Trajectory, advance, begin, stage_count


class State(eqx.Module):
    """One trajectory between steps. Read `observables`; the rest is internal."""

    observables: Observables
    _trajectory: Trajectory
    _counter: Int[Array, ""]
    _cycle: Float[Array, ""]


@functools.wraps(grids.time_grid, assigned=["__doc__"])
def time_grid(experiment: Experiment) -> Grid:
    return grids.time_grid(require_experiment(experiment))


def init(experiment: Experiment, key: PRNGKeyArray) -> State:
    """A trajectory at t = 0. The key decides its atom number, its field and all later noise."""
    experiment, key = require_experiment(experiment), validate_key(key)
    return _init(close_loop(experiment, sample_period(experiment)), key)


@eqx.filter_jit
def _init(loop: Loop, key: PRNGKeyArray) -> State:
    trajectory, zero = begin(loop, key), jnp.zeros((), float)
    return State(observe(loop, trajectory, zero), trajectory, jnp.zeros((), int), zero)


def step(experiment: Experiment, state: State, dt: Scalar) -> State:
    """Advance by `dt` seconds; with a sampled readout, by one sample in steps of at most `dt`.

    Pumping and dead time begin with the first step that starts at or after their time.
    """
    require_experiment(experiment)
    if not isinstance(state, State):
        raise ValueError(f"state must come from init or step, not be a {type(state).__name__}.")
    dt, steps, period = checked("dt", dt, POSITIVE), 1, sample_period(experiment)
    if period is not None:
        if is_traced(dt):
            raise ValueError("With a sampled readout, dt counts the steps and cannot be traced.")
        steps = int(whole_steps(period, float(dt)))
        dt = period / steps
    t, sensor = state.observables.time, experiment.sensor
    cycle, probing = state._cycle, jnp.array(True)
    if sensor.repump_period is not None:
        nudged = t + 1e-6 * dt  # the sum of many steps is off by rounding
        cycle = jnp.floor(nudged / sensor.repump_period)
        probing = nudged < (cycle + 1) * sensor.repump_period - sensor.dead_time
    counts = (jnp.asarray(steps), jnp.asarray(1), state._counter)
    stretch = Stretch(t, jnp.asarray(dt, float), *counts, cycle > state._cycle, probing)
    seen, trajectory = _step(close_loop(experiment, period), state._trajectory, stretch, steps)
    return State(seen, trajectory, state._counter + stage_count(steps), cycle)


@eqx.filter_jit
def _step(loop: Loop, state: Trajectory, stretch: Stretch, steps: int) -> tuple[Observables, Any]:
    state = advance(loop, vary_like(state, (loop, state, stretch)), stretch, (steps, 1))
    return observe(loop, state, stretch.start + steps * stretch.dt), state


def rollout(experiment: Experiment, key: PRNGKeyArray, grid: Grid | None = None) -> Observables:
    """One whole trajectory, at the saved times.

    Where the experiment's numbers are traced by `jit` or `vmap`, pass `grid`, from `time_grid`.
    Trajectory i of `simulate` has the key `jax.random.fold_in(jax.random.key(seed), i)`,
    under JAX's default options for random numbers.
    """
    experiment, key = require_experiment(experiment), validate_key(key)
    grid = time_grid(experiment) if grid is None else grid
    return _rollout(
        close_loop(experiment, grid.period),
        key,
        grid.stretches,
        grid.saved,
        grid.saved_rows,
        grid.bounds,
    )


@eqx.filter_jit
def _rollout(
    loop: Loop, key: PRNGKeyArray, stretches: Stretch, saved: Any, rows: Any, bounds: Any
) -> Observables:
    _, snapshots = scan_stretches(loop, begin(loop, key), stretches, saved, bounds)
    return smoothed(jax.tree.map(lambda leaf: leaf[rows], snapshots))


def quantum_limit(
    experiment: Experiment, time: ArrayLike, *, initial_std: Scalar | None = None
) -> Float[Array, "..."]:
    """The least aMSE (rad²/s²) that dephasing allows any scheme, for an `ou` field.

    It solves dV/dt = q − 2χV − V²/κ with κ = κ_coll + 2κ_loc/N, from V(0) = σ₀². `initial_std`
    overrides the field's σ₀, and may be infinite.
    """
    field = require_experiment(experiment).field
    if not isinstance(field, OrnsteinUhlenbeck):
        raise ValueError(
            f"The quantum limit is known for field.kind = 'ou' only, not {names.kind_of(field)!r}."
        )
    if not _is_non_negative(time):
        raise ValueError(
            f"The quantum limit needs times that are 0 or more, and none missing: {shown(time)}."
        )
    if initial_std is not None and not _is_non_negative(initial_std):
        raise ValueError(
            f"initial_std = {shown(initial_std)} is not allowed: it must be 0 or more."
        )
    std = field.initial_std if initial_std is None else initial_std
    std = std if is_traced(std) else np.asarray(std, float)
    numbers = (time, field.q, field.chi, effective_dephasing(experiment.sensor), std * std)
    return _variance_limit(
        *numbers if is_traced(numbers) else (np.asarray(n, float) for n in numbers)
    )


_variance_limit = jax.jit(variance_limit)


def _is_non_negative(values: object) -> bool:
    if is_traced(values):
        return True
    array = fill_masked(values)
    return array.dtype.kind in "fiu" and bool((array >= 0).all())


def has_limit(experiment: Experiment) -> bool:
    """Whether there is a quantum limit above zero to compare with."""
    field = experiment.field
    uncertain = isinstance(field, OrnsteinUhlenbeck) and (field.q > 0 or field.initial_std > 0)
    return bool(uncertain and effective_dephasing(experiment.sensor) > 0)
