"""Error curves without Monte Carlo."""

import dataclasses

import jax
import numpy as np
import xarray as xr

from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import announce
from jaxmag.core.tracing import is_traced
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.results import datasets
from jaxmag.loop.diagnostics import explain_atoms, explain_saturation
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.timing.grid import Grid, check_grid_fits
from jaxmag.loop.timing.rates import use_known_numbers
from jaxmag.model.limits import knows_limit, limit_curve
from jaxmag.model.model import Model, resolve

from . import general
from .ideal import is_ideal, predict_ideal

_FEWEST_CHECKED = 32  # times at which the linearisation is tested, however few are saved
_REPORTED = (
    "time",
    "amse",
    "filter_variance",
    "smoothed_amse",
    "smoothed_variance",
    "squeezing",
    "squeezing_estimate",
    "spin_x",
    "spin_y_variance",
    "saturation",
)


@compute_in_double
def predict(experiment: Experiment, grid: Grid | None = None) -> xr.Dataset | Curves:
    """Compute the mean curves of `simulate` without sampling noise.

    The loop is linearised about its noise-free trajectory, and the covariance of its fluctuations
    is carried along. The linearisation is tested before its answer is given.

    Args:
        experiment: What to predict. Its numbers may be traced.
        grid: The steps, from `time_grid`. Under `jit` and `vmap`, any loop but the paper's ideal
            one needs them.

    Returns:
        A dataset like that of `simulate`, without standard errors and example trajectories. Under
        `jit`, `vmap` or `grad` it is a `Curves` instead, which holds NaN in place of a refusal.

    Raises:
        ValueError: If the loop is not linear in its noise, as when it loses lock or its coil
            saturates. The message names the cause, and `simulate` still answers.

    Examples:
        >>> curves = jm.predict(jm.preset("ou"))
        >>> print(f"{curves.late_amse ** 0.5:.3f} rad/s")
        1.436 rad/s
    """
    experiment = validate(experiment)
    model = resolve(experiment)
    if grid is not None:
        check_grid_fits(grid, model)
    if is_traced((model, grid, jax.device_put(0))):  # the last shows a jit
        return _solve_traced(model, grid)
    curves, notes, left_out = solve(model, grid)
    return label_curves(experiment, model, curves, announce(notes + left_out))


def _solve_traced(model: Model, grid: Grid | None) -> Curves:
    if grid is None and is_ideal(model):
        curves = predict_ideal(model)
    else:
        if grid is None:
            with use_known_numbers(model) as known:
                grid = general.make_plan(known).grid
        loop = general.close_double_loop(model, grid)
        curves = general.predict_traced(loop, grid, general.is_free(model))
    limit = limit_curve(model.truth, curves["time"]) if knows_limit(model.truth) else None
    return dataclasses.replace(curves, quantum_limit=limit, averages=None)


def solve(model: Model, grid: Grid | None = None) -> tuple[Curves, list[str], list[str]]:
    """The curves at known numbers, the reasons to distrust them, and a note on any left out."""
    if grid is None and is_ideal(model):
        notes = explain_atoms(model, model.run.duration, [0.0])
        return predict_ideal(model), notes, []
    if model.run.points < _FEWEST_CHECKED:  # the time averages need the times between too
        denser = model.with_run(points=_FEWEST_CHECKED, spacing="linear")
        general.predict_general(general.make_plan(denser))
    plan = general.make_plan(model)
    if grid is not None:
        plan = plan._replace(grid=grid)
    curves, left_out = general.predict_general(plan)
    saturation = 0.0 if curves.saturation is None else float(curves.saturation[-1])
    return curves, plan.notes + explain_saturation(saturation), left_out


@np.errstate(all="ignore")  # a filter that is certain has no error ratio
def label_curves(
    experiment: Experiment, model: Model, curves: Curves, notes: list[str]
) -> xr.Dataset:
    assert curves.averages
    real = curves.averages.amse
    claimed = curves.averages.filter_variance
    ratio = None if claimed is None else np.sqrt(np.divide(real, claimed))
    late = {"late_amse": real, "late_filter_variance": claimed, "error_ratio": ratio}
    variables = datasets.over("time", {name: curves[name] for name in _REPORTED})
    variables |= datasets.over((), late)
    variables |= datasets.label_limits(model, curves["time"])
    return datasets.make_result("predict", experiment, datasets.with_axes(model, variables), notes)
