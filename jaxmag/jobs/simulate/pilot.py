"""A run's check of its own step: pilot trajectories at that step and at a quarter of it."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxmag.compile.runner import Backend
from jaxmag.core.memo import Memo
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.timing.grid import Grid, refine_grid
from jaxmag.loop.timing.refinement import StepCheck, plan_trial
from jaxmag.model.settings.beliefs import has_users_parts
from jaxmag.model.settings.identity import identify
from jaxmag.model.settings.sections import change_run

from .execution import chunks
from .job import Job
from .statistics import RUNAWAY_RATIO, summarise

TRAJECTORIES = 128  # a run's usual chunk, so that the two share their compiled code
_LARGEST_SMALL_ERROR = 0.3  # a larger one tells nothing of the next step's
_TOLERANCE, _SIGMAS, _FEWEST = 0.008, 4.5, 16


class _Outcome(NamedTuple):
    values: dict[str, np.ndarray]  # over (trajectory, time)
    failed: np.ndarray


class _Discrepancy(NamedTuple):
    quantity: str
    size: float  # relative


known: Memo[StepCheck] = Memo()


def check_step(experiment: Experiment, grid: Grid, backend: Backend, *, refine: bool) -> StepCheck:
    """The pilot has its own seed, so the step depends neither on the seed nor on the run's size."""
    if experiment.run.atoms == "exact" and not has_users_parts(experiment):
        return StepCheck(1, None)
    experiment = change_run(
        experiment, seed=0, trajectories=TRAJECTORIES, examples=0, atoms="gaussian"
    )
    head, factors = plan_trial(experiment, grid, refine=refine)
    key = (identify(experiment), grid.dt, len(factors), jax.dtypes.canonicalize_dtype(float))
    return known.get(key, lambda: _search(experiment, head, factors, backend))


def _search(
    experiment: Experiment, head: Grid, factors: tuple[int, ...], backend: Backend
) -> StepCheck:
    loop = close_loop(experiment, head.period)

    @functools.cache
    def fly(factor: int) -> _Outcome:
        return _observe(Job(experiment, loop, refine_grid(head, factor), backend=backend))

    # Users' own updates are of first order, so an error too small to see can still be too large.
    first_order = not (experiment.filter._is_built_in and experiment.control._is_memoryless)
    first_order &= head.period is None
    check, seen = StepCheck(1, None), None
    for factor in factors:
        if found := _find_discrepancy(fly(factor), fly(4 * factor)):
            seen = found._replace(size=4 / 3 * min(found.size, _LARGEST_SMALL_ERROR) * factor)
        elif not (first_order and seen and seen.size > _TOLERANCE * factor):
            return StepCheck(factor, None)
        check = StepCheck(factor, seen and seen.quantity)
    return check


@np.errstate(all="ignore")
def _observe(job: Job) -> _Outcome:
    snapshots, _ = chunks.take_snapshots(job, 2**31, TRAJECTORIES)
    seen, averages = snapshots.seen, snapshots.averages
    error = np.asarray(averages.amse)
    values = {
        "the filter's variance": seen.filter_variance,
        "the squeezing": seen.squeezing,
        "the spin's length": np.hypot(seen.spin_x, seen.spin_y),
        "the time at the coil's limit": None if seen.saturation is None else 1 + seen.saturation,
        "the aMSE": np.hstack([np.diff(error, prepend=0), error[:, -1:] - error[:, :1]]),
    }
    values = {name: np.asarray(v, float) for name, v in values.items() if v is not None}
    broken = np.any([~np.isfinite(v).all(axis=1) for v in values.values()], axis=0)
    # A few wild trajectories would pass for a large sampling error, so they are counted instead.
    wild = (
        error[:, -1] > 2 * RUNAWAY_RATIO * np.nanmedian(error[:, -1])
        if not broken.all()
        else broken
    )
    return _Outcome(values, broken | wild | np.asarray(seen.lost)[:, -1])


@np.errstate(all="ignore")
def _find_discrepancy(coarse: _Outcome, fine: _Outcome) -> _Discrepancy | None:
    """Both have the same atom numbers and start, so their differences are taken in pairs."""
    lost, truly_lost = int(coarse.failed.sum()), int(fine.failed.sum())
    if abs(lost - truly_lost) > 2.5 * (lost + truly_lost) ** 0.5:
        return _Discrepancy("the number of failed trajectories", 1.0)
    if (sound := ~coarse.failed & ~fine.failed).sum() < _FEWEST:
        return None  # the run will report its failures
    for name, values in coarse.values.items():
        a, b = values[sound], fine.values[name][sound]
        # The second form is not swamped by a few wild trajectories.
        for difference in ((a - b) / b.mean(axis=0), 2 * (a - b) / (a + b)):
            stats = summarise(difference)
            sizes = np.abs(stats.mean)
            if np.any(clear := sizes > _TOLERANCE + _SIGMAS * stats.stderr):
                return _Discrepancy(name, float(np.median(sizes[clear])))
    return None
