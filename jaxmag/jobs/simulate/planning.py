"""From an experiment to a job that is ready to run: its size checked, its step tried."""

from jaxmag.compile.runner import Backend
from jaxmag.core.messages import announce
from jaxmag.core.tracing import is_traced
from jaxmag.jobs.experiment.experiment import Experiment, require_experiment, validate
from jaxmag.loop import diagnostics
from jaxmag.loop.averages import Window
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.timing.grid import Grid, build_grid, refine_grid
from jaxmag.loop.timing.rates import Rates, find_rates, use_known_numbers

from .execution.chunks import assign_backend
from .job import Job
from .pilot import check_step
from .sizes import Budget
from .stability import check_stability


def check_size(experiment: Experiment, budget: Budget, repeats: float = 1.0) -> None:
    """Refuse a run that does not fit in what is left of a job's budget. Nothing is simulated."""
    budget.add(experiment, build_grid(experiment, find_rates(experiment)), repeats)


def plan_job(
    experiment: Experiment,
    window: Window | None = None,
    *,
    refine: bool = False,
    backend: str = "auto",
) -> Job:
    """The job, with its time averages over `window`. `refine` lets it go below `run.dt`."""
    if is_traced(experiment):
        raise ValueError("simulate cannot be traced. Under jit, vmap or grad, use rollout.")
    experiment = validate(experiment)
    rates = find_rates(experiment)
    Budget().add(experiment, grid := build_grid(experiment, rates, window))
    job = assign_backend(Job(experiment, close_loop(experiment, grid.period), grid), backend)
    grid, notes = _try_step(
        experiment, rates, grid, experiment.run.dt is not None and not refine, job.backend
    )
    Budget().add(experiment, grid)
    notes = (*diagnostics.list_warnings(experiment, job.loop, grid), *notes)
    return job._replace(grid=grid, notes=notes)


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
    with use_known_numbers(require_experiment(experiment)) as known:
        rates = find_rates(known)
        grid = build_grid(known, rates)
        if known.run.dt is None:
            grid, notes = _try_step(known, rates, grid, False, Backend())
            announce(notes)
        return grid


def _try_step(
    experiment: Experiment, rates: Rates, grid: Grid, fixed: bool, backend: Backend
) -> tuple[Grid, list[str]]:
    if notes := diagnostics.explain_rates(rates, grid.dt if fixed else None):
        return grid, notes
    if notes := check_stability(experiment, grid, backend):  # no step would settle such a loop
        return grid, notes
    factor, discrepancy = check_step(experiment, grid, backend, refine=not fixed)
    grid = refine_grid(grid, factor)
    return grid, diagnostics.explain_pilot(discrepancy, grid.dt, fixed=fixed)
