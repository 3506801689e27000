"""The public pure functions. They work under `jit`, `vmap` and `grad`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..base.algebra import Batched, Scalar
from ..base.random import validate_key
from ..base.rules import POSITIVE, check_value
from ..base.sharding import vary_like
from ..base.tracing import is_traced
from ..experiment.experiment import Experiment, require_experiment
from ..loop.advance import advance, begin
from ..loop.closed_loop import Loop, close_loop
from ..loop.grid import Grid, check_grid_fits, count_whole_steps, find_sample_period
from ..loop.scan import Observables, apply_smoother, observe, scan_segments
from ..loop.schedule import make_probe_schedule
from ..loop.stages import Segment, count_stages
from ..loop.state import Trajectory
from .planning import time_grid


class State(eqx.Module):
    """One trajectory between steps. Read `observables`; the rest is internal."""

    observables: Observables
    _trajectory: Trajectory
    _counter: Int[Array, ""]
    _cycle: Float[Array, ""]


def init(experiment: Experiment, key: PRNGKeyArray) -> State:
    """A trajectory at t = 0. The key decides its atom number, its field and all later noise."""
    experiment, key = require_experiment(experiment), validate_key(key)
    return _init(close_loop(experiment, find_sample_period(experiment)), key)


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
    dt, steps, period = check_value("dt", dt, POSITIVE), 1, find_sample_period(experiment)
    if period is not None:
        if is_traced(dt):
            raise ValueError("With a sampled readout, dt counts the steps and cannot be traced.")
        steps = int(count_whole_steps(period, float(dt)))
        dt = period / steps
    t = state.observables.time
    # The sum of many steps is off by rounding.
    cycle, probing = make_probe_schedule(experiment.sensor).locate(t + 1e-6 * dt)
    counts = (jnp.asarray(steps), jnp.asarray(1), state._counter)
    segment = Segment(t, jnp.asarray(dt, float), *counts, cycle > state._cycle, probing)
    seen, trajectory = _step(close_loop(experiment, period), state._trajectory, segment, steps)
    return State(seen, trajectory, state._counter + count_stages(steps), cycle)


@eqx.filter_jit
def _step(
    loop: Loop, state: Trajectory, segment: Segment, steps: int
) -> tuple[Observables, Trajectory]:
    state = advance(loop, vary_like(state, (loop, state, segment)), segment, (steps, 1))
    return observe(loop, state, segment.start + steps * segment.dt), state


def rollout(experiment: Experiment, key: PRNGKeyArray, grid: Grid | None = None) -> Observables:
    """One whole trajectory, at the saved times.

    Where the experiment's numbers are traced by `jit` or `vmap`, pass `grid`, from `time_grid`.
    Trajectory i of `simulate` has the key `jax.random.fold_in(jax.random.key(seed), i)`,
    under JAX's default options for random numbers.
    """
    experiment, key = require_experiment(experiment), validate_key(key)
    grid = time_grid(experiment) if grid is None else grid
    check_grid_fits(grid, experiment)
    return _rollout(
        close_loop(experiment, grid.period),
        key,
        grid.segments,
        grid.saved,
        grid.saved_rows,
        grid.bounds,
    )


@eqx.filter_jit
def _rollout(
    loop: Loop,
    key: PRNGKeyArray,
    segments: Segment,
    saved: Batched,
    rows: Batched,
    bounds: tuple[int, int],
) -> Observables:
    _, snapshots = scan_segments(loop, begin(loop, key), segments, saved, bounds)
    return apply_smoother(jax.tree.map(lambda leaf: leaf[rows], snapshots))
