"""A run's check of its own step: pilot trajectories at that step and at a quarter of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmag.compile.runner import Backend
from jaxmag.core.memo import Memo
from jaxmag.core.ownership import is_built_in
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.scan import spin_length
from jaxmag.loop.timing.grid import Grid, refine_grid
from jaxmag.loop.timing.refinement import Discrepancy, StepCheck, refine_step
from jaxmag.model.controllers.hooks import is_memoryless
from jaxmag.model.model import Model
from jaxmag.model.parts.hooks import own_closed_forms

from .execution import chunks
from .job import Job
from .statistics import RUNAWAY_RATIO, summarise

TRAJECTORIES = 128  # a run's usual chunk, so that the two share their compiled code
FIRST_TRAJECTORY = 2**31  # beyond those of any run, so that a trial has noise of its own
_RATIO = 4  # of the two steps, so that even an error of first order shows nearly whole
_LARGEST_SMALL_ERROR = 0.3  # a larger one tells nothing of the next step's
_TOLERANCE = 0.008  # between the two steps, which leaves a margin to the 1 % that a run promises
_SIGMAS = 4.5  # standard errors that are put down to chance, since many times are compared
_COUNT_SIGMAS = 2.5  # likewise for the one number of failed trajectories
_FEWEST = 16  # sound trajectories, for a standard error to mean anything


class _Outcome(NamedTuple):
    values: dict[str, np.ndarray]  # over the trajectories, and then the times of each component
    failed: np.ndarray


known: Memo[StepCheck] = Memo()


def pilot_model(model: Model) -> Model:
    """It has its own seed, so that the step depends neither on the seed nor on the run's size."""
    return model.with_run(seed=0, trajectories=TRAJECTORIES, examples=0, atoms="gaussian")


def search_step(model: Model, backend: Backend, head: Grid, factors: Sequence[int]) -> StepCheck:
    """For a `pilot_model`, on the start of its grid."""
    loop = close_loop(model, head.period)

    def run(factor: int) -> _Outcome:
        return _observe(Job(model, loop, refine_grid(head, factor), backend=backend))

    has_users_updates = not is_built_in(model.estimator) or not is_memoryless(model.controller)
    is_first_order = has_users_updates and head.period is None
    tolerance = _TOLERANCE if is_first_order else math.inf
    return refine_step(factors, run, _compare, ratio=_RATIO, first_order_tolerance=tolerance)


@np.errstate(all="ignore")
def _observe(job: Job) -> _Outcome:
    snapshots, _ = chunks.take_snapshots(job, FIRST_TRAJECTORY, TRAJECTORIES)
    seen = snapshots.seen
    error = np.asarray(snapshots.averages.amse)  # a running sum over time
    values = {
        "the filter's variance": seen.filter_variance,
        "the squeezing": seen.squeezing,
        "the spin's length": spin_length(seen),
        "the time at the coil's limit": None if seen.saturation is None else 1 + seen.saturation,
        "the aMSE": np.hstack([np.diff(error, axis=1, prepend=0), error[:, -1:] - error[:, :1]]),
    }
    claimed = snapshots.averages.filter_variance
    # A stiff part that states a slow rate leaves the variance a sawtooth between the saved times.
    if claimed is not None and any(map(own_closed_forms, job.model.parts.values())):
        values["the filter's mean variance"] = np.diff(np.asarray(claimed), axis=1, prepend=0)
    values = {
        name: np.asarray(v, float).reshape(TRAJECTORIES, -1)
        for name, v in values.items()
        if v is not None
    }
    broken = np.any([~np.isfinite(v).all(axis=1) for v in values.values()], axis=0)
    # A few wild trajectories would pass for a large sampling error, so they are counted instead.
    if broken.all():
        return _Outcome(values, failed=broken)
    totals = error[:, -1].reshape(TRAJECTORIES, -1)
    wild = (totals > 2 * RUNAWAY_RATIO * np.nanmedian(totals, axis=0)).any(axis=1)
    return _Outcome(values, failed=broken | wild | np.asarray(seen.lost)[:, -1])


@np.errstate(all="ignore")
def _compare(coarse: _Outcome, fine: _Outcome) -> Discrepancy | None:
    """Both have the same atom numbers and start, so their differences are taken in pairs."""
    coarse_failures = int(coarse.failed.sum())
    fine_failures = int(fine.failed.sum())
    chance = _COUNT_SIGMAS * (coarse_failures + fine_failures) ** 0.5
    if abs(coarse_failures - fine_failures) > chance:
        return _discrepancy("the number of failed trajectories", 1.0)
    sound = ~coarse.failed & ~fine.failed
    if sound.sum() < _FEWEST:
        return None  # the run will report its failures
    for name, values in coarse.values.items():
        a = values[sound]
        b = fine.values[name][sound]
        # The second form is not swamped by a few wild trajectories.
        for difference in ((a - b) / b.mean(axis=0), 2 * (a - b) / (a + b)):
            stats = summarise(difference)
            sizes = np.abs(stats.mean)
            clear = sizes > _TOLERANCE + _SIGMAS * stats.stderr
            if np.any(clear):
                return _discrepancy(name, float(np.median(sizes[clear])))
    return None


def _discrepancy(quantity: str, difference: float) -> Discrepancy:
    """At first order, the finer step still has 1/_RATIO of the coarser one's error."""
    return Discrepancy(quantity, _RATIO / (_RATIO - 1) * min(difference, _LARGEST_SMALL_ERROR))
