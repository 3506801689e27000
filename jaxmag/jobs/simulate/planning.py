"""From a model to a job that is ready to run: its size checked, its step tried."""

from functools import partial

from jaxmag.compile.runner import Backend
from jaxmag.core.messages import announce
from jaxmag.core.ownership import has_users_parts
from jaxmag.core.tracing import is_traced
from jaxmag.loop import diagnostics
from jaxmag.loop.averages import Window
from jaxmag.loop.closed_loop import close_loop, compiles_faster_in_c
from jaxmag.loop.timing.grid import Grid, build_grid
from jaxmag.loop.timing.rates import Rates, loop_rates, use_known_numbers
from jaxmag.loop.timing.refinement import Trial, try_grid
from jaxmag.model.model import Model

from . import pilot
from .execution.chunks import assign_backend
from .job import Job
from .sizes import Budget
from .stability import check_stability


def check_size(model: Model, budget: Budget, repeats: float = 1.0) -> None:
    """Refuse a run that does not fit in what is left of a job's budget. Nothing is simulated."""
    budget.add(model, build_grid(model, loop_rates(model)), repeats)


def plan_job(
    model: Model, window: Window | None = None, *, refine: bool = False, backend: str = "auto"
) -> Job:
    """The job, with its time averages over `window`. `refine` lets it go below `run.dt`."""
    if is_traced(model):
        raise ValueError("simulate cannot be traced. Under jit, vmap or grad, use rollout.")
    rates = loop_rates(model)
    grid = build_grid(model, rates, window)
    Budget().add(model, grid)
    job = assign_backend(Job(model, close_loop(model, grid.period), grid), backend)
    fixed = model.run.dt is not None and not refine
    has_own_pilot = model.run.atoms == "hyperfine" and backend != "xla"
    for_pilot = _pilot_backend(model, grid) if has_own_pilot else job.backend
    grid, step_notes = _try_step(model, rates, grid, for_pilot, fixed=fixed)
    Budget().add(model, grid)
    notes = diagnostics.known_warnings(model, job.loop, grid) + step_notes
    return job._replace(grid=grid, notes=tuple(notes))


def plan_grid(model: Model) -> Grid:
    """The steps alone, for a model whose numbers are known."""
    with use_known_numbers(model) as known:
        rates = loop_rates(known)
        grid = build_grid(known, rates)
        if known.run.dt is None:
            grid, notes = _try_step(known, rates, grid, _pilot_backend(known, grid), fixed=False)
            announce(notes)
        return grid


def _pilot_backend(model: Model, grid: Grid) -> Backend:
    """For a pilot that shares its code with no run."""
    tried = pilot.pilot_model(model)
    job = Job(tried, close_loop(tried, grid.period), grid)
    return assign_backend(job, "auto").backend if compiles_faster_in_c(job.loop) else job.backend


def _try_step(
    model: Model, rates: Rates, grid: Grid, backend: Backend, *, fixed: bool
) -> tuple[Grid, list[str]]:
    tried = pilot.pilot_model(model)
    veto = partial(check_stability, tried, grid, backend)
    # The exact model's step is already far shorter than the pilot's Gaussian atoms need.
    if model.run.atoms == "exact" and not has_users_parts(model):
        return grid, diagnostics.explain_rates(rates, grid.dt if fixed else None) or veto()
    trial = Trial(tried, partial(pilot.search_step, tried, backend), pilot.known, veto)
    return try_grid(grid, rates, trial, fixed=fixed)
