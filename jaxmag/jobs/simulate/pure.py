"""The public pure functions. They work under `jit`, `vmap` and `grad`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmag.compile.xla import run_once
from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.core.numerics.random import validate_key
from jaxmag.core.rules import POSITIVE, check_value
from jaxmag.core.sharding import vary_like
from jaxmag.core.tracing import is_traced
from jaxmag.jobs.experiment.experiment import Experiment, require_experiment
from jaxmag.loop.closed_loop import Loop, close_loop
from jaxmag.loop.linear.derivatives import allow_reverse_mode
from jaxmag.loop.moves import advance, start_trajectory
from jaxmag.loop.scan import Observables, apply_smoother, observe, scan_segments
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import Grid, build_grid, check_grid_fits, sample_period_of
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.loop.timing.schedule import probe_schedule
from jaxmag.loop.timing.segments import count_whole_steps
from jaxmag.loop.timing.stages import Segment, count_stages
from jaxmag.model.model import Model, resolve

from .planning import plan_grid

# Numbers of the loop. In so few, forward mode runs as fast as reverse mode, and compiles faster.
_MOST_FORWARD = 12
_NUDGE = 1e-6  # of a step: the sum of many steps may fall short of a cycle's edge by rounding


class State(eqx.Module):
    """One trajectory between steps, from `init` or `step`. It is a pytree, so it can be scanned.

    Attributes:
        observables: What can be seen of the trajectory now. All else in it is internal.

    Examples:
        >>> import jax
        >>> state = jm.init(jm.preset("ou"), jax.random.key(0))
        >>> print(state.observables.time, state.observables.lost)
        0.0 False
    """

    observables: Observables
    _trajectory: Trajectory
    _counter: Int[Array, ""]
    _cycle: Float[Array, ""]


def time_grid(experiment: Experiment) -> Grid:
    """Choose the steps for an experiment, and try them.

    This needs the experiment's numbers, so call it outside `jit` and `vmap`.

    Args:
        experiment: The one whose rates decide the steps.

    Returns:
        The grid. It serves `rollout` and `predict` for any experiment with the same timing whose
        rates are no faster.

    Warns:
        JaxmagWarning: If no affordable step resolves the model.

    Examples:
        >>> grid = jm.time_grid(jm.preset("ou"))
        >>> print(f"{len(grid.times)} saved times, in steps of {grid.dt:.3g} s")
        500 saved times, in steps of 1.25e-06 s
    """
    return plan_grid(resolve(require_experiment(experiment)))


def init(experiment: Experiment, key: PRNGKeyArray) -> State:
    """Start one trajectory at t = 0. It works under `jit`, `vmap` and `grad`.

    Args:
        experiment: What to run. Its numbers may be traced.
        key: One random key. It decides the atom number, the field and all later noise.

    Returns:
        The state, for `step`.

    Examples:
        The filter starts from its prior of (10 rad/s)²:

        >>> import jax
        >>> print(jm.init(jm.preset("ou"), jax.random.key(0)).observables.filter_variance)
        100.0
    """
    model = resolve(require_experiment(experiment))
    return _init(close_loop(model, sample_period_of(model)), validate_key(key))


@eqx.filter_jit
def _init(loop: Loop, key: PRNGKeyArray) -> State:
    trajectory = start_trajectory(loop, key)
    zero = jnp.zeros((), float)
    return State(observe(loop, trajectory, zero), trajectory, jnp.zeros((), int), zero)


def step(experiment: Experiment, state: State, dt: Scalar) -> State:
    """Advance one trajectory. It works under `jit`, `vmap` and `grad`.

    Nothing checks the step: take it from `time_grid`, and shorter just after a pumping. Pumping and
    dead time begin with the first step that starts at or after their time.

    Args:
        experiment: The one that the state was made with, or one with other numbers.
        state: From `init`, or from the last step.
        dt: The step (s). A sampled readout advances by one whole sample, in steps of at most `dt`.

    Returns:
        The next state.

    Examples:
        >>> import jax
        >>> experiment = jm.preset("ou")
        >>> state = jm.init(experiment, jax.random.key(0))
        >>> for _ in range(100):
        ...     state = jm.step(experiment, state, 1e-7)
        >>> print(f"{state.observables.filter_variance ** 0.5:.2f} rad/s")
        1.19 rad/s
    """
    model = resolve(require_experiment(experiment))
    if not isinstance(state, State):
        raise ValueError(f"state must come from init or step, not be a {type(state).__name__}.")
    dt = check_value("dt", dt, POSITIVE)
    period = sample_period_of(model)
    steps = 1
    if period is not None:
        if is_traced(dt):
            raise ValueError("With a sampled readout, dt counts the steps and cannot be traced.")
        steps = int(count_whole_steps(period, float(dt)))
        dt = period / steps
    t = state.observables.time
    cycle, probing = probe_schedule(model.truth.sensor).locate(t + _NUDGE * dt)
    segment = Segment(
        start=t,
        dt=jnp.asarray(dt, float),
        steps=jnp.asarray(steps),
        samples=jnp.asarray(1),
        counter=state._counter,
        pump=cycle > state._cycle,
        probing=probing,
    )
    seen, trajectory = _step(close_loop(model, period), state._trajectory, segment, steps)
    return State(seen, trajectory, state._counter + count_stages(steps), cycle)


@eqx.filter_jit
def _step(
    loop: Loop, state: Trajectory, segment: Segment, steps: int
) -> tuple[Observables, Trajectory]:
    state = advance(loop, vary_like(state, (loop, state, segment)), segment, (steps, 1))
    return observe(loop, state, segment.start + steps * segment.dt), state


def rollout(experiment: Experiment, key: PRNGKeyArray, grid: Grid | None = None) -> Observables:
    """Run one whole trajectory. It works under `jit`, `vmap`, `grad` and `shard_map`.

    It gives no warning of a trajectory that fails, so check `lost` yourself.

    Args:
        experiment: What to run. Its numbers may be traced.
        key: One random key. Under JAX's default options, trajectory i of `simulate` has the key
            `jax.random.fold_in(jax.random.key(seed), i)`.
        grid: The steps, from `time_grid`. They are needed where `jit` or `vmap` traces the
            experiment's numbers.

    Returns:
        The trajectory, with each attribute over the saved times.

    Examples:
        >>> import jax
        >>> experiment = jm.preset("ou").replace({"run.duration": 1e-4, "run.points": 20})
        >>> keys = jax.random.split(jax.random.key(0), 8)
        >>> jax.vmap(lambda key: jm.rollout(experiment, key))(keys).omega_estimate.shape
        (8, 20)
    """
    model = resolve(require_experiment(experiment))
    key = validate_key(key)
    if grid is None:
        grid = plan_grid(model)
    check_grid_fits(grid, model)
    return run_trajectory(model, key, grid)


def run_trajectory(model: Model, key: PRNGKeyArray, grid: Grid) -> Observables:
    return allow_reverse_mode(
        _rollout,
        close_loop(model, grid.period),
        key,
        grid.segments,
        grid.saved,
        grid.saved_rows,
        grid.bounds,
        most=_MOST_FORWARD,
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
    state = start_trajectory(loop, key)
    # What starts alike for all keys soon differs. Told so, vmap need not find it out by trials.
    coin = jax.random.key_data(key)[0] > 0
    state = jax.tree.map(lambda leaf: jnp.where(coin, leaf, leaf), state)
    _, snapshots = scan_segments(loop, state, segments, saved, bounds)
    return apply_smoother(jax.tree.map(lambda leaf: leaf[rows], snapshots))


def sample_trajectory(model: Model, samples: int, *, optimise: bool = True) -> Observables:
    """One trajectory of a sampled loop, at each of its first samples. The step is not tried."""
    period = sample_period_of(model)
    assert period is not None
    short = model.with_run(
        duration=samples * period, points=samples, spacing="linear", atoms="gaussian"
    )
    grid = build_grid(short, loop_rates(short))
    return run_once(lambda: run_trajectory(short, jax.random.key(0), grid), optimise=optimise)
