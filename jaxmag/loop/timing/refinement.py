"""Refining a step until the answer no longer depends on it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxmag.core.memo import Memo
from jaxmag.core.ownership import has_users_parts
from jaxmag.core.settings import copy_with
from jaxmag.loop import diagnostics
from jaxmag.model.model import Model

from .grid import MOST_STEPS, Grid, count_steps, refine_grid, weigh_grid
from .rates import Rates, shortest_step

_Outcome = TypeVar("_Outcome")

# The rates of the built-in models are known, and their loop is at its fastest at the start.
_TRIED_STEPS_BUILT_IN = 128
_TRIED_STEPS_USERS = 2**14
_SAVED = 8  # times at which a trial's curves are compared
_FACTORS = (2, 4, 8, 16, 64, 256)
_MOST_TRIED_STEPS = 2**21
_FINEST_RATIO = 4  # between the two steps that any trial compares


class Discrepancy(NamedTuple):
    """What differs between two steps, and the relative error of the coarser one."""

    quantity: str
    size: float


class StepCheck(NamedTuple):
    """Each step must be cut into `factor`. `discrepancy` is what is still off, if anything."""

    factor: int
    discrepancy: Discrepancy | None = None


def refine_step(
    factors: Sequence[int],
    solve: Callable[[int], _Outcome],
    compare: Callable[[_Outcome, _Outcome], Discrepancy | None],
    *,
    ratio: int = 2,
    first_order_tolerance: float = math.inf,
) -> StepCheck:
    """The first factor whose outcome agrees with that of steps `ratio` times finer, or the last.

    `solve` runs with each step cut into a factor. An error of first order falls so slowly that it
    may be too small to see and still too large. With a `first_order_tolerance`, the last one that
    was seen must therefore have shrunk below that.
    """
    solve = functools.cache(solve)
    check = StepCheck(1)
    unrefined_error = 0.0
    for factor in factors:
        found = compare(solve(factor), solve(ratio * factor))
        if found is not None:
            unrefined_error = found.size * factor
        elif unrefined_error <= first_order_tolerance * factor:
            return StepCheck(factor)
        check = StepCheck(factor, found or check.discrepancy)
    return check


class Trial(NamedTuple):
    """A way to try a grid. `search` takes the grid's start, and the factors that it may try.

    `known` remembers its answers, which hold for any run of the same `model`. `veto` warns of a
    loop that no step would settle.
    """

    model: Model
    search: Callable[[Grid, Sequence[int]], StepCheck]
    known: Memo[StepCheck]
    veto: Callable[[], list[str]] = list


def try_grid(grid: Grid, rates: Rates, trial: Trial, *, fixed: bool) -> tuple[Grid, list[str]]:
    """The grid, refined unless its step is `fixed`, and the warnings if that does not suffice."""
    notes = diagnostics.explain_rates(rates, grid.dt if fixed else None) or trial.veto()
    if notes:
        return grid, notes
    model = trial.model
    head = _shorten(grid, _TRIED_STEPS_USERS if has_users_parts(model) else _TRIED_STEPS_BUILT_IN)
    factors = (1,) if fixed else _affordable_factors(grid, head, model.run.duration)
    key = (model.digest, grid.dt, len(factors), jax.dtypes.canonicalize_dtype(float))
    factor, discrepancy = trial.known.get(key, lambda: trial.search(head, factors))
    grid = refine_grid(grid, factor)
    if discrepancy is None:
        return grid, []
    return grid, [diagnostics.explain_discrepancy(discrepancy.quantity, grid.dt, fixed=fixed)]


def _affordable_factors(grid: Grid, head: Grid, duration: float) -> tuple[int, ...]:
    most = min(
        grid.dt / shortest_step(grid.dt, duration),
        MOST_STEPS / count_steps(grid)[-1],
        _MOST_TRIED_STEPS / (_FINEST_RATIO * count_steps(head)[-1]),
    )
    return (1, *(factor for factor in _FACTORS if factor <= most))


def _shorten(grid: Grid, steps: int) -> Grid:
    """The grid's start, saved a few times, with averages that run from t = 0."""
    done = count_steps(grid)
    done = done[: np.searchsorted(done, steps) + 1]
    rows = np.unique(np.searchsorted(done, np.linspace(0, done[-1], _SAVED + 1)[1:]))
    head = jax.tree.map(lambda column: column[: len(done)], grid.segments)
    times = head.end[rows]
    changes = {"segments": head, "saved": np.isin(np.arange(len(done)), rows), "times": times}
    return weigh_grid(copy_with(grid, changes | {"saved_rows": rows}), (0.0, float(times[-1])))
