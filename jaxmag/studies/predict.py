"""Error curves without Monte Carlo."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..base.context import compute_in_double
from ..base.settings import is_traced, modified
from ..estimation.control import LQR
from ..loop import names
from ..loop.averages import Averages, Reference, Window, later_half, quadrature
from ..loop.bounds import quantum_limit
from ..loop.closed_loop import Loop, close_loop
from ..loop.experiment import Experiment, verified
from ..loop.grid import saved_times
from ..loop.linear import MOST_SOLVER_STEPS, Curves, linear_curves
from ..physics.fields import OrnsteinUhlenbeck
from . import advice, datasets

_WIDEST_ANGLE = 0.1  # rms, in rad: the terms that the linearisation drops are then about 1 %
_REMEDY = "Use `jaxmag run` (simulate) instead."
_REPORTED = (
    "amse",
    "filter_variance",
    "squeezing",
    "squeezing_estimate",
    "spin_x",
    "spin_y_variance",
)


@compute_in_double
def predict(experiment: Experiment) -> Any:
    """The curves of `simulate`, from the covariance equations of the loop linearised about lock.

    Under `jit`, `vmap` or `grad` it returns the curves as attributes of a plain pytree instead
    of a Dataset, and they are NaN where it would have refused for lack of lock.
    """
    experiment = verified(experiment)
    loop, saved, detuned = linearised(experiment)
    schedule = make_schedule(saved, later_half(experiment.run.duration))
    curves = linear_curves(loop, schedule.times, detuned)
    if is_traced(curves):
        curves = jax.tree.map(lambda curve: curve[schedule.rows], blanked_out_of_lock(curves))
        return dataclasses.replace(
            curves, time=saved, quantum_limit=quantum_limit(experiment, saved)
        )
    curves = jax.tree.map(np.asarray, curves)
    _check_solved(curves, schedule.times)
    return _as_dataset(experiment, saved, schedule.apply(curves))


class Schedule(NamedTuple):
    """Times that include the saved ones, at `rows`, and the nodes of a time average."""

    times: np.ndarray
    rows: np.ndarray
    weights: np.ndarray

    def apply(self, curves: Curves) -> Curves:
        """The curves at the saved times, with their averages."""
        averages = Averages(*(self.weights @ curves[name] for name in Averages._fields))
        saved = jax.tree.map(lambda curve: curve[self.rows], curves)
        return dataclasses.replace(saved, averages=averages)


def make_schedule(
    saved: np.ndarray, window: Window, reference: Reference | None = None
) -> Schedule:
    nodes, shares = quadrature(window)
    early = saved[-1] * np.geomspace(1e-7, 1, 22)  # lock is checked at these too
    times = np.unique(np.concatenate([saved, nodes, early]))
    shares = shares if reference is None else shares / reference(nodes)
    return Schedule(
        times,
        np.searchsorted(times, saved),
        np.bincount(np.searchsorted(times, nodes), shares, len(times)),
    )


def _check_solved(curves: Curves, times: np.ndarray) -> None:
    if np.all(sound := in_lock(curves)):
        return
    first = np.argmin(sound)
    if _near_x(curves)[first]:
        raise ValueError(
            f"predict's solver did not reach t = {times[first]:.3g} s in {MOST_SOLVER_STEPS:,} "
            f"steps, although the loop was still in lock. {_REMEDY}"
        )
    raise ValueError(
        f"predict needs a loop in lock, but by t = {times[first]:.3g} s the spin has decayed, or "
        f"strays from x by more than {_WIDEST_ANGLE} rad rms. {_REMEDY}"
    )


@np.errstate(all="ignore")  # a filter that is certain has no error ratio
def _as_dataset(experiment: Experiment, times: np.ndarray, curves: Curves) -> xr.Dataset:
    assert curves.averages
    real, claimed = curves.averages[:2]
    late = {
        "late_amse": real,
        "late_filter_variance": claimed,
        "error_ratio": np.sqrt(real / claimed),
    }
    variables = datasets.over("time", {name: curves[name] for name in _REPORTED} | {"time": times})
    variables |= datasets.over((), late) | datasets.label_limits(experiment, times)
    notes = advice.announce(advice.beyond_gaussian(experiment))
    return datasets.result("predict", experiment, variables, notes)


def obstacle(experiment: Experiment) -> str | None:
    """The setting, if any, that puts an experiment beyond the linearised loop."""
    field, belief, readout = experiment.field, experiment.filter.field, experiment.readout
    obstacles = {
        f"field.kind = {names.kind_of(field)!r}": type(field) is not OrnsteinUhlenbeck,
        f"filter.field.kind = {names.kind_of(belief)!r}": type(belief) is not OrnsteinUhlenbeck,
        f"control.kind = {names.kind_of(experiment.control)!r}": type(experiment.control)
        is not LQR,
        "run.atoms = 'exact'": experiment.run.atoms == "exact",
        "sensor.repump_period": experiment.sensor.repump_period is not None,
        "readout.sample_period": readout.sample_period is not None,
        "readout.latency": readout.latency > 0,
    }
    return next((name for name, found in obstacles.items() if found), None)


def check_covered(experiment: Experiment) -> None:
    if found := obstacle(experiment):
        raise ValueError(
            f"predict does not cover {found}: it needs an 'ou' field, the LQR, Gaussian atoms "
            f"pumped once and a continuous readout. {_REMEDY}"
        )


def linearised(experiment: Experiment) -> tuple[Loop, np.ndarray, bool]:
    """The arguments of `linear_curves`."""
    check_covered(experiment)
    run = modified(experiment.run, {"precision": "double", "smooth": False})
    loop = close_loop(modified(experiment, {"run": run}), None)
    return loop, saved_times(run), experiment.filter.field.larmor is not None


def _near_x(curves: Curves) -> Any:
    return curves.spin_deviation < (_WIDEST_ANGLE * curves.spin_x) ** 2


def in_lock(curves: Curves) -> Any:
    return _near_x(curves) & (curves.amse < np.inf)


def blanked_out_of_lock(curves: Curves) -> Curves:
    factor = jnp.where(jnp.all(in_lock(curves)), 1.0, jnp.nan)
    return jax.tree.map(lambda curve: curve * factor, curves)
