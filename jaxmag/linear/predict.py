"""Error curves without Monte Carlo."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from ..base.context import compute_in_double
from ..base.messages import announce
from ..base.settings import is_traced
from ..config.beliefs import list_parts
from ..config.sections import change_run
from ..experiment import datasets
from ..experiment.bounds import quantum_limit
from ..experiment.experiment import Experiment, validate
from ..loop.averages import Averages, Reference, Window, later_half, quadrature
from ..loop.closed_loop import Loop, close_loop
from ..loop.grid import list_saved_times
from .covariance import MOST_SOLVER_STEPS, solve_curves
from .curves import Curves

_WIDEST_ANGLE = 0.1  # rms, in rad: the terms that the linearisation drops are then about 1 %
_ROUND = 576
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
def predict(experiment: Experiment) -> xr.Dataset | Curves:
    """The curves of `simulate`, from the covariance equations of the loop linearised about lock.

    Under `jit`, `vmap` or `grad` it returns the curves as attributes of a plain pytree instead
    of a Dataset, and they are NaN where it would have refused for lack of lock.
    """
    experiment = validate(experiment)
    loop, saved, detuned = close_linear_loop(experiment)
    schedule = make_schedule(saved, later_half(experiment.run.duration))
    curves = solve_curves(loop, schedule.times, detuned)
    if is_traced(curves):
        curves = jax.tree.map(lambda curve: curve[schedule.rows], blank_out_of_lock(curves))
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
    # Few different lengths spare compilations.
    times = np.pad(
        times,
        (0, _ROUND * 2 ** max(math.ceil(math.log2(len(times) / _ROUND)), 0) - len(times)),
        "edge",
    )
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
    real, claimed = np.array(curves.averages[:2])
    late = {
        "late_amse": real,
        "late_filter_variance": claimed,
        "error_ratio": np.sqrt(real / claimed),
    }
    variables = datasets.over("time", {name: curves[name] for name in _REPORTED} | {"time": times})
    variables |= datasets.over((), late) | datasets.label_limits(experiment, times)
    notes = announce(experiment.sensor._list_warnings(experiment.run.duration, 0.0))
    return datasets.make_result("predict", experiment, variables, notes)


def find_obstacle(experiment: Experiment) -> str | None:
    """The setting, if any, that puts an experiment beyond the linearised loop."""
    readout, loop = experiment.readout, close_loop(experiment, None)
    covered = {"field": "ou", "filter.field": "ou", "control": "lqr", "filter": "ekf"}
    covered |= {"sensor": "orientation", "filter.sensor": "orientation"}
    obstacles = {
        f"{name}.kind = {part.kind!r}": part.kind != covered.get(name)
        for name, part in list_parts(experiment).items()
    } | {
        "run.atoms = 'exact'": experiment.run.atoms == "exact",
        "sensor.repump_period": experiment.sensor.repump_period is not None,
        "sensor.pump_duty": experiment.sensor.pump_duty is not None,
        "readout.sample_period": readout.sample_period is not None,
        "readout.latency": readout.latency > 0,
        "the detector's electronics": loop.detector is not None or loop.filter.detector is not None,
        "the coil's electronics": bool(jax.tree.leaves((loop.coil, loop.believed_coil))),
    }
    return next((name for name, found in obstacles.items() if found), None)


def check_covered(experiment: Experiment) -> None:
    if found := find_obstacle(experiment):
        raise ValueError(
            f"predict does not cover {found}: it needs an 'ou' field, the EKF and the LQR, the "
            f"paper's Gaussian atoms pumped once or steadily, and a continuous readout. {_REMEDY}"
        )


def close_linear_loop(experiment: Experiment) -> tuple[Loop, np.ndarray, bool]:
    """The arguments of `linear_curves`."""
    check_covered(experiment)
    run = experiment.run
    loop = close_loop(change_run(experiment, precision="double", smooth=False), None)
    return loop, list_saved_times(run), experiment.filter.field.larmor is not None


def _near_x(curves: Curves) -> Array:
    return curves.spin_deviation < (_WIDEST_ANGLE * curves.spin_x) ** 2


def in_lock(curves: Curves) -> Array:
    return _near_x(curves) & (curves.amse < np.inf)


def blank_out_of_lock(curves: Curves) -> Curves:
    factor = jnp.where(jnp.all(in_lock(curves)), 1.0, jnp.nan)
    return jax.tree.map(lambda curve: curve * factor, curves)
