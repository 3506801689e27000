"""Error curves without Monte Carlo."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..base.context import compute_in_double
from ..base.settings import is_traced, modified
from ..estimation.control import LQR
from ..loop import names
from ..loop.closed_loop import Loop, close_loop
from ..loop.experiment import Experiment, verified
from ..loop.grid import saved_times
from ..loop.linear import Curves, linear_curves
from ..loop.pure import quantum_limit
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
    loop, times, detuned = linearised(experiment)
    curves = linear_curves(loop, times, detuned)
    if is_traced(curves):
        limit = quantum_limit(experiment, times)
        return dataclasses.replace(blanked_out_of_lock(curves), time=times, quantum_limit=limit)
    curves = jax.tree.map(np.asarray, curves)
    if not np.all(locked := in_lock(curves)):
        raise ValueError(
            f"predict needs a loop in lock, but by t = {times[np.argmin(locked)]:.3g} s the spin "
            f"strays from x by more than {_WIDEST_ANGLE} rad rms, or the equations "
            f"diverge. {_REMEDY}"
        )
    return _as_dataset(experiment, times, curves)


def _as_dataset(experiment: Experiment, times: np.ndarray, curves: Curves) -> xr.Dataset:
    values = {name: curves[name] for name in _REPORTED}
    values |= {"time": times, "quantum_limit": datasets.limit_curve(experiment, times)}
    notes = advice.announce(advice.beyond_gaussian(experiment))
    return datasets.result("predict", experiment, datasets.over("time", values), notes)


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


def linearised(experiment: Experiment) -> tuple[Loop, np.ndarray, bool]:
    """The arguments of `linear_curves`."""
    if found := obstacle(experiment):
        raise ValueError(
            f"predict does not cover {found}: it needs an 'ou' field, the LQR, Gaussian atoms "
            f"pumped once and a continuous readout. {_REMEDY}"
        )
    run = modified(experiment.run, {"precision": "double", "smooth": False})
    loop = close_loop(modified(experiment, {"run": run}), None)
    return loop, saved_times(run), experiment.filter.field.larmor is not None


def in_lock(curves: Curves) -> Any:
    return (curves.spin_deviation < (_WIDEST_ANGLE * curves.spin_x) ** 2) & (curves.amse < np.inf)


def blanked_out_of_lock(curves: Curves) -> Curves:
    factor = jnp.where(jnp.all(in_lock(curves)), 1.0, jnp.nan)
    return jax.tree.map(lambda curve: curve * factor, curves)
