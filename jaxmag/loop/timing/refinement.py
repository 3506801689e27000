"""The part of a run on which its step is tried against finer ones."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmag.core.settings import copy_with
from jaxmag.model.settings.beliefs import has_users_parts
from jaxmag.model.settings.sections import Sections

from .grid import MOST_STEPS, Grid, count_steps, weigh_grid
from .rates import find_shortest_step

# The rates of the built-in models are known, and their loop is at its fastest at the start.
_STEPS_BUILT_IN, _STEPS_USERS = 128, 2**14
_SAVED = 8
_FACTORS, _MOST_TRIED_STEPS = (2, 4, 8, 16, 64, 256), 2**21


class StepCheck(NamedTuple):
    """Each step must be cut into `factor`. `discrepancy` names what is still off, if anything."""

    factor: int
    discrepancy: str | None


def plan_trial(experiment: Sections, grid: Grid, *, refine: bool) -> tuple[Grid, tuple[int, ...]]:
    """The grid's start, and the factors by which its steps can be cut at a bearable cost."""
    head = _shorten(grid, _STEPS_USERS if has_users_parts(experiment) else _STEPS_BUILT_IN)
    most = min(
        grid.dt / find_shortest_step(grid.dt, experiment.run.duration),
        MOST_STEPS / count_steps(grid)[-1],
        _MOST_TRIED_STEPS / (4 * count_steps(head)[-1]),
    )
    return head, (1, *(factor for factor in _FACTORS if refine and factor <= most))


def _shorten(grid: Grid, steps: int) -> Grid:
    """The grid's start, saved a few times, with averages that run from t = 0."""
    done = count_steps(grid)
    done = done[: np.searchsorted(done, steps) + 1]
    rows = np.unique(np.searchsorted(done, np.linspace(0, done[-1], _SAVED + 1)[1:]))
    head = jax.tree.map(lambda column: column[: len(done)], grid.segments)
    times = head.end[rows]
    changes = {"segments": head, "saved": np.isin(np.arange(len(done)), rows), "times": times}
    return weigh_grid(copy_with(grid, changes | {"saved_rows": rows}), (0.0, float(times[-1])))
