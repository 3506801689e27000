"""`predict` for any loop: the real step, linearised about its noise-free trajectory."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.compile.runner import allows_native
from jaxmag.core.context import ContextPool
from jaxmag.core.memo import Memo
from jaxmag.core.settings import copy_with, unless
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.loop import diagnostics
from jaxmag.loop.averages import Window
from jaxmag.loop.closed_loop import Loop, close_loop, is_turning
from jaxmag.loop.linear.covariance.expectation import Expectation, find_expectation
from jaxmag.loop.linear.covariance.propagation import begin, propagate
from jaxmag.loop.linear.covariance.validity import SECONDARY, Validity, fly_pairs, judge_pairs
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.linear.derivatives import allow_reverse_mode
from jaxmag.loop.linear.tangent import TooManyCoordinates
from jaxmag.loop.timing.grid import Grid, build_grid, refine_grid
from jaxmag.loop.timing.rates import find_rates
from jaxmag.loop.timing.refinement import StepCheck, plan_trial
from jaxmag.model.settings.identity import identify
from jaxmag.model.settings.sections import change_run

from . import causes
from .causes import refuse

_TOLERANCE = 0.008  # between a step and half of it
_MOST_SMOOTHER_NUMBERS = 2**25


class Plan(NamedTuple):
    """`free` says that nothing holds the spin's phase. `notes` are the reasons for distrust."""

    loop: Loop
    grid: Grid
    free: bool
    notes: list[str]


known: Memo[StepCheck] = Memo()


def is_free(experiment: Experiment) -> bool:
    return is_turning(experiment) and unless(experiment.sensor.pump_rate, 0) is None


def close_double_loop(experiment: Experiment, grid: Grid, *, costs: bool = False) -> Loop:
    if experiment.run.atoms == "exact":
        refuse('run.atoms = "exact" has a whole density matrix, which it does not linearise')
    return close_loop(change_run(experiment, precision="double"), grid.period, costs=costs)


def make_plan(
    experiment: Experiment,
    window: Window | None = None,
    *,
    costs: bool = False,
    refine: bool = False,
) -> Plan:
    """A run's grid, refined until the curves stay put. `refine` allows that below `run.dt`."""
    experiment, rates = change_run(experiment, precision="double"), find_rates(experiment)
    grid = build_grid(experiment, rates, window)
    loop, fixed = (
        close_double_loop(experiment, grid, costs=costs),
        experiment.run.dt is not None and not refine,
    )
    try:
        size = begin(loop).tangent.covariance.size
    except TooManyCoordinates as error:
        refuse(str(error))
    if experiment.run.smooth and size * len(grid.saved) > _MOST_SMOOTHER_NUMBERS:
        refuse("the smoother's covariances at all these times would not fit in memory")
    if not (notes := diagnostics.explain_rates(rates, grid.dt if fixed else None)):
        head, factors = plan_trial(experiment, grid, refine=not fixed)
        key = (identify(experiment), grid.dt, len(factors))
        factor, discrepancy = known.get(key, lambda: _check_step(loop, head, factors))
        grid = refine_grid(grid, factor)
        notes = diagnostics.explain_pilot(discrepancy, grid.dt, fixed=fixed)
    notes = diagnostics.list_warnings(experiment, loop, grid) + notes
    return Plan(loop, grid, is_free(experiment), notes)


@np.errstate(all="ignore")
def _check_step(loop: Loop, head: Grid, factors: tuple[int, ...]) -> StepCheck:
    @functools.cache
    def solve(factor: int) -> dict[str, np.ndarray]:
        rows = jax.tree.map(
            lambda x: x[head.saved_rows], propagate(loop, refine_grid(head, factor))
        )
        values = {
            "the aMSE": np.diff(rows.averages.amse, prepend=0),
            "the filter's variance": rows.seen.filter_variance,
            "the squeezing": rows.seen.squeezing,
        }
        return {name: curve for name, curve in values.items() if curve is not None}

    check = StepCheck(1, None)
    for factor in factors:
        coarse, fine = solve(factor), solve(2 * factor)
        off = (
            name for name in coarse if np.any(np.abs(coarse[name] / fine[name] - 1) > _TOLERANCE)
        )
        if (check := StepCheck(factor, next(off, None))).discrepancy is None:
            break
    return check


def _try(plan: Plan) -> tuple[Expectation, Validity]:
    loop, grid, free, _ = plan
    with ContextPool(1) as pool:
        pairs = pool.submit(fly_pairs, loop, grid, free=free, native=allows_native())
        expected = find_expectation(loop, grid, free=free)
        return expected, judge_pairs(loop, grid, expected, pairs.result(), free=free)


@np.errstate(all="ignore")
def predict_general(plan: Plan) -> tuple[Curves, list[str]]:
    """The curves, and notes on those that are left out. Raises `NotLinear` with the cause."""
    expected, validity = _try(plan)
    curves = copy_with(expected.curves, {"time": plan.grid.times})
    if not validity.holds or causes.saturates(plan.loop, expected):

        def holds(loop: Loop) -> bool:
            return bool(_try(plan._replace(loop=loop))[1].holds)

        expected = expected._replace(curves=curves)
        refuse(causes.explain(plan.loop, expected, validity, holds, free=plan.free))
    wrong = [name for name in SECONDARY if not validity.curves.get(name, 0) <= 1]
    note = (
        f"predict leaves out {', '.join(wrong)}: the mean over trajectories differs from the "
        "noise-free value. `jaxmag run` (simulate) gives it."
    )
    return copy_with(curves, dict.fromkeys(wrong)), [note] * bool(wrong)


@eqx.filter_jit
def predict_traced(loop: Loop, grid: Grid, free: bool) -> Curves:
    """A curve is NaN where `predict_general` would have refused it or left it out."""

    def solve(loop: Loop, grid: Grid) -> Curves:
        expected = find_expectation(loop, grid, free=free)
        frozen, still = jax.lax.stop_gradient((loop, expected))
        validity = judge_pairs(frozen, grid, still, fly_pairs(frozen, grid, free=free), free=free)
        curves = expected.curves
        checked = {
            name: jnp.where(departure <= 1, 1.0, jnp.nan) * curves[name]
            for name, departure in validity.curves.items()
        }
        factor = jnp.where(validity.holds, 1.0, jnp.nan)
        return jax.tree.map(lambda curve: factor * curve, copy_with(curves, checked))

    return copy_with(allow_reverse_mode(solve, loop, grid), {"time": grid.times})
