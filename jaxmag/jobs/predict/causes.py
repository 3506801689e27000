"""Why a linearisation fails."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
from scipy import special

from jaxmag.core.settings import copy_with
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.covariance.expectation import Expectation
from jaxmag.loop.linear.covariance.validity import PAIRS, Validity
from jaxmag.loop.linear.frequency.premises import MOST_SATURATION, WIDEST_ANGLE

_EXPONENTIAL_GROWTH = 100  # of a variance, from each third of a run to the next


class NotLinear(ValueError):
    """A refusal of `predict` that Monte Carlo can get round."""


def refuse(cause: str) -> NoReturn:
    raise NotLinear(f"predict cannot answer: {cause}. Use `jaxmag run` (simulate) instead.")


def saturated_share(loop: Loop, expected: Expectation) -> float:
    """The share of the time for which noise takes the command across the coil's limit."""
    rows = expected.rows
    margin = np.abs(loop.largest_command - np.abs(rows.means.command))
    chance = 2 * special.ndtr(-margin / np.sqrt(rows.variances.command))
    spans = np.diff(rows.seen.time, prepend=0)
    return float(np.average(np.nan_to_num(chance), axis=0, weights=spans).sum())


def saturates(loop: Loop, expected: Expectation) -> bool:
    return loop.has_limit and saturated_share(loop, expected) > MOST_SATURATION


def explain(
    loop: Loop,
    expected: Expectation,
    validity: Validity,
    holds: Callable[[Loop], bool],
    *,
    free: bool,
) -> str:
    """The cause of a failed check. `holds` repeats it on a loop with a suspect taken out."""
    rows = expected.rows
    times = rows.seen.time
    failed = ~np.isfinite(rows.means.error).reshape(len(times), -1).all(axis=1) | rows.seen.lost
    if failed.any():
        first = times[np.argmax(failed)]
        return f"even without noise the filter loses the spin, by t = {first:.3g} s"
    if any(map(_grows, rows.variances.error.reshape(len(times), -1).T)):
        return "the loop is unstable, and a disturbance grows until it is no longer small"
    if saturates(loop, expected):
        share = 100 * min(saturated_share(loop, expected), 1)
        return f"noise drives the coil into its limit, for about {share:.2g} % of the time"
    if loop.has_limit and holds(loop.lift_limits()):
        return "the coil reaches its limit"
    if any(cell.sensor.n_atoms_std for cell in loop.cells) and holds(_with_fixed_atom_number(loop)):
        return "the error does not depend linearly on the atom number, over sensor.n_atoms_std"
    strays = loop.sensor.harmonic**2 * rows.variances.phase > WIDEST_ANGLE**2
    if strays.any() and not free:
        return (
            f"it needs a loop in lock, but by t = {times[np.argmax(strays)]:.3g} s the spin has "
            f"decayed, or its phase strays by more than {WIDEST_ANGLE} rad rms"
        )
    if validity.lost:
        return f"{validity.lost} of {PAIRS} trial trajectories lost lock"
    if not validity.error.max() <= 1:
        late = np.asarray(expected.curves.time)[~(validity.error <= 1)]
        return (
            f"from t = {late[0]:.3g} to {late[-1]:.3g} s the field or its estimate scatters too "
            "widely for the models' nonlinear terms to be left out, as when a nonlinear filter "
            "starts from a wide prior"
        )
    return "the filter's gain depends on its estimate, and so differs between trajectories"


def _with_fixed_atom_number(loop: Loop) -> Loop:
    zero = 0 * loop.sensor.n_atoms_std  # of the same type, so that it needs no compilation
    cells = (cell.with_sensor(copy_with(cell.sensor, {"n_atoms_std": zero})) for cell in loop.cells)
    return copy_with(loop, {"cells": tuple(cells)})


def _grows(variance: np.ndarray) -> bool:
    """Faster than any power of the time that a stable loop could show."""
    early, middle, late = (np.max(part, initial=0) for part in np.array_split(variance, 3))
    if not np.isfinite(late):
        return True
    return bool(late > _EXPONENTIAL_GROWTH * middle > _EXPONENTIAL_GROWTH**2 * early)
