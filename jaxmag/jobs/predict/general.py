"""`predict` for any loop: the real step, linearised about its noise-free trajectory."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.core.context import ContextPool
from jaxmag.core.memo import Memo
from jaxmag.core.settings import copy_with, unless
from jaxmag.loop import diagnostics
from jaxmag.loop.averages import Window
from jaxmag.loop.closed_loop import Loop, close_loop
from jaxmag.loop.linear.covariance.expectation import Expectation, expected_curves, pick_saved
from jaxmag.loop.linear.covariance.propagation import propagate, start_covariance
from jaxmag.loop.linear.covariance.validity import SECONDARY, Validity, judge_pairs, run_pairs
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.linear.derivatives import allow_reverse_mode
from jaxmag.loop.linear.tangent import TooManyCoordinates
from jaxmag.loop.timing.grid import Grid, build_grid, refine_grid
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.loop.timing.refinement import Discrepancy, StepCheck, Trial, refine_step, try_grid
from jaxmag.model.model import Model
from jaxmag.model.sensors.vector import has_three_axes

from . import causes
from .causes import refuse

_TOLERANCE = 0.008  # between a step and half of it
_MOST_SMOOTHER_NUMBERS = 2**25  # in the covariances of all the segments: 256 MiB


class Plan(NamedTuple):
    """`free` says that nothing holds the spin's phase. `notes` are the reasons for distrust."""

    loop: Loop
    grid: Grid
    free: bool
    notes: list[str]


known: Memo[StepCheck] = Memo()


def is_free(model: Model) -> bool:
    """With several phases, the noise-free trajectory must serve. The trials show if it does."""
    sensor = model.truth.sensor
    has_one_phase = model.truth.is_plain and not has_three_axes(sensor)
    return model.is_turning and unless(sensor.pump_rate, 0) is None and has_one_phase


def close_double_loop(model: Model, grid: Grid, *, costs: bool = False) -> Loop:
    if model.run.atoms != "gaussian":
        refuse(f'run.atoms = "{model.run.atoms}" has a density matrix, which it does not linearise')
    return close_loop(model.with_run(precision="double"), grid.period, costs=costs)


def make_plan(
    model: Model, window: Window | None = None, *, costs: bool = False, refine: bool = False
) -> Plan:
    """A run's grid, refined until the curves stay put. `refine` allows that below `run.dt`."""
    model = model.with_run(precision="double")
    rates = loop_rates(model)
    grid = build_grid(model, rates, window)
    loop = close_double_loop(model, grid, costs=costs)
    _check_size(loop, grid)
    fixed = model.run.dt is not None and not refine
    trial = Trial(model, partial(_search_step, loop), known)
    grid, step_notes = try_grid(grid, rates, trial, fixed=fixed)
    notes = diagnostics.known_warnings(model, loop, grid) + step_notes
    return Plan(loop, grid, is_free(model), notes)


def _check_size(loop: Loop, grid: Grid) -> None:
    try:
        size = start_covariance(loop).tangent.covariance.size
    except TooManyCoordinates as error:
        refuse(str(error))
    if loop.filter.smooth and size * len(grid.saved) > _MOST_SMOOTHER_NUMBERS:
        refuse("the smoother's covariances at all these times would not fit in memory")


@np.errstate(all="ignore")
def _search_step(loop: Loop, head: Grid, factors: Sequence[int]) -> StepCheck:
    def solve(factor: int) -> dict[str, np.ndarray]:
        rows = pick_saved(propagate(loop, refine_grid(head, factor)), head)
        curves = {
            "the aMSE": np.diff(rows.averages.amse, axis=0, prepend=0),
            "the filter's variance": rows.seen.filter_variance,
            "the squeezing": rows.seen.squeezing,
        }
        return {name: curve for name, curve in curves.items() if curve is not None}

    def compare(coarse: dict[str, np.ndarray], fine: dict[str, np.ndarray]) -> Discrepancy | None:
        for name in coarse:
            changes = np.abs(coarse[name] / fine[name] - 1)
            if np.any(changes > _TOLERANCE):
                return Discrepancy(name, float(np.nanmax(changes)))
        return None

    return refine_step(factors, solve, compare)


def _solve_and_check(plan: Plan) -> tuple[Expectation, Validity]:
    loop, grid, free, _ = plan
    with ContextPool(1) as pool:
        pairs = pool.submit(run_pairs, loop, grid, free=free)
        expected = expected_curves(loop, grid, free=free)
        return expected, judge_pairs(loop, grid, expected, pairs.result(), free=free)


@np.errstate(all="ignore")
def predict_general(plan: Plan) -> tuple[Curves, list[str]]:
    """The curves, and notes on those that are left out. Raises `NotLinear` with the cause."""
    expected, validity = _solve_and_check(plan)
    curves = copy_with(expected.curves, {"time": plan.grid.times})
    if not validity.holds or causes.saturates(plan.loop, expected):

        def holds(loop: Loop) -> bool:
            _, retried = _solve_and_check(plan._replace(loop=loop))
            return bool(retried.holds)

        expected = expected._replace(curves=curves)
        refuse(causes.explain(plan.loop, expected, validity, holds, free=plan.free))
    wrong = [name for name in SECONDARY if not validity.curves.get(name, 0) <= 1]
    if not wrong:
        return curves, []
    note = (
        f"predict leaves out {', '.join(wrong)}: the mean over trajectories differs from the "
        "noise-free value. `jaxmag run` (simulate) gives it."
    )
    return copy_with(curves, dict.fromkeys(wrong)), [note]


@eqx.filter_jit
def predict_traced(loop: Loop, grid: Grid, free: bool) -> Curves:
    """A curve is NaN where `predict_general` would have refused it or left it out."""

    def solve(loop: Loop, grid: Grid) -> Curves:
        expected = expected_curves(loop, grid, free=free)
        frozen, still = jax.lax.stop_gradient((loop, expected))
        validity = judge_pairs(frozen, grid, still, run_pairs(frozen, grid, free=free), free=free)
        curves = expected.curves
        checked = {
            name: jnp.where(departure <= 1, 1.0, jnp.nan) * curves[name]
            for name, departure in validity.curves.items()
        }
        factor = jnp.where(validity.holds, 1.0, jnp.nan)
        return jax.tree.map(lambda curve: factor * curve, copy_with(curves, checked))

    return copy_with(allow_reverse_mode(solve, loop, grid), {"time": grid.times})
