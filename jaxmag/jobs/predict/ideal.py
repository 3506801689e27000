"""`predict` for the paper's ideal loop, whose equations are solved far faster than by stepping."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.core.tracing import is_traced
from jaxmag.loop.averages import Averages, Reference, Window, later_half, quadrature
from jaxmag.loop.closed_loop import Loop, close_loop
from jaxmag.loop.linear.covariance.ideal import MOST_SOLVER_STEPS, solve_curves
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.linear.frequency.premises import WIDEST_ANGLE
from jaxmag.loop.timing.grid import saved_times
from jaxmag.model.model import Model
from jaxmag.model.sensors.vector import has_three_axes

from .causes import refuse

_FEWEST_TIMES = 576  # the solver's times are padded to this times a power of two
_EARLY_SHARES = np.geomspace(1e-7, 1, 22)  # of the run, three a decade: lock is checked there too
_KINDS = {
    "field": "ou",
    "filter.field": "ou",
    "control": "lqr",
    "filter": "ekf",
    "sensor": "orientation",
    "filter.sensor": "orientation",
}


def is_ideal(model: Model) -> bool:
    if not model.truth.is_plain:
        return False
    if any(part.kind != _KINDS.get(name) for name, part in model.parts.items()):
        return False
    sensor = model.truth.sensor
    clocks = (sensor.repump_period, sensor.pump_duty, model.readout.sample_period)
    if any(clock is not None for clock in clocks) or model.readout.latency > 0:
        return False
    if has_three_axes(sensor) or model.run.smooth or model.run.atoms != "gaussian":
        return False
    # Ideal electronics hold no numbers.
    readouts = (model.readout, model.belief.readout)
    detectors = [readout.as_block(1.0, 1.0, sampled=False) for readout in readouts]
    coils = [coil.as_driver() for coil in (model.truth.coil, model.belief.coil)]
    return not jax.tree.leaves((detectors, coils))


def predict_ideal(model: Model) -> Curves:
    loop, saved, detuned = close_ideal_loop(model)
    schedule = make_schedule(saved, later_half(model.run.duration))
    curves = solve_curves(loop, schedule.times, detuned)
    if is_traced(curves):
        curves = blank_out_of_lock(curves)
    else:
        curves = jax.tree.map(np.asarray, curves)
        _check_solved(curves, schedule.times)
    return dataclasses.replace(schedule.apply(curves), time=saved)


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
    if reference is not None:
        shares = shares / reference(nodes)
    times = np.unique(np.concatenate([saved, nodes, saved[-1] * _EARLY_SHARES]))
    # Few different lengths spare compilations.
    doublings = max(math.ceil(math.log2(len(times) / _FEWEST_TIMES)), 0)
    padding = _FEWEST_TIMES * 2**doublings - len(times)
    times = np.pad(times, (0, padding), "edge")
    return Schedule(
        times=times,
        rows=np.searchsorted(times, saved),
        weights=np.bincount(np.searchsorted(times, nodes), shares, len(times)),
    )


def _check_solved(curves: Curves, times: np.ndarray) -> None:
    sound = _in_lock(curves)
    if np.all(sound):
        return
    first = np.argmin(sound)
    if _near_x(curves)[first]:
        refuse(
            f"its solver did not reach t = {times[first]:.3g} s in {MOST_SOLVER_STEPS:,} steps, "
            "although the loop was still in lock"
        )
    refuse(
        f"it needs a loop in lock, but by t = {times[first]:.3g} s the spin has decayed, or strays "
        f"from x by more than {WIDEST_ANGLE} rad rms"
    )


def close_ideal_loop(model: Model) -> tuple[Loop, np.ndarray, bool]:
    """The loop, the saved times, and whether the filter may misjudge the Larmor frequency."""
    loop = close_loop(model.with_run(precision="double"), None)
    return loop, saved_times(model.run), model.sets_larmor


def _near_x(curves: Curves) -> Array:
    return curves.spin_deviation < (WIDEST_ANGLE * curves.spin_x) ** 2


def _in_lock(curves: Curves) -> Array:
    return _near_x(curves) & (curves.amse < np.inf)


def blank_out_of_lock(curves: Curves) -> Curves:
    factor = jnp.where(jnp.all(_in_lock(curves)), 1.0, jnp.nan)
    return jax.tree.map(lambda curve: curve * factor, curves)
