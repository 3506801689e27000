"""Mean curves of any loop, from its noise-free trajectory and the covariance about it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.numerics.arrays import array_module
from jaxmag.core.settings import copy_with
from jaxmag.loop.averages import Averages
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.timing.grid import Grid

from .propagation import Row, propagate
from .smoothing import smooth

_PHASES, _WIDTH = 16, 9.0  # they span this many standard deviations, or else half a turn
_SHARP_PHASE = 0.02  # rms, in rad: averaging over less changes no curve by 0.1 %


class Expectation(NamedTuple):
    """The curves at the saved times, and the rows of the noise-free trajectory behind them.

    `ripple` is the relative range of the aMSE over the phases of a free spin, at each saved time.
    """

    curves: Curves
    rows: Row
    ripple: Batched


def pick_saved(rows: PyTree, grid: Grid) -> PyTree:
    xp = array_module((rows, grid))
    return jax.tree.map(lambda column: xp.asarray(column)[grid.saved_rows], rows)


def _describe(rows: Row, grid: Grid) -> Curves:
    """The averages are still running sums, one for each segment."""
    (seen, means, variances, _, smoother) = pick_saved(rows, grid)
    smoothed = (
        (None, None) if smoother is None else smooth(smoother, means.error, seen.filter_variance)
    )
    return Curves(
        amse=means.error**2 + variances.error,
        filter_variance=seen.filter_variance,
        squeezing=seen.squeezing,
        squeezing_estimate=seen.squeezing_estimate,
        spin_x=seen.spin_x,
        spin_y_variance=seen.spin_y_variance,
        spin_deviation=means.deviation**2 + variances.deviation,
        control_effort=means.effort**2 + variances.effort,
        smoothed_amse=smoothed[0],
        smoothed_variance=smoothed[1],
        saturation=seen.saturation,
    )


def expected_curves(loop: Loop, grid: Grid, *, free: bool) -> Expectation:
    """`free` says that nothing holds the spin's phase, so that it wanders with the field."""
    rows = propagate(loop, grid)
    xp, curves = array_module(rows), _describe(rows, grid)
    spread = loop.sensor.harmonic**2 * xp.abs(rows.variances.phase)
    averages, ripple = jax.tree.map(lambda sums: sums[-1], rows.averages), 0 * curves.amse
    spin_x = curves.spin_x * xp.exp(-pick_saved(spread, grid) / 2)
    if free and (xp is jnp or _SHARP_PHASE**2 < spread.max() < np.inf):
        curves, averages, ripple = _average_over_phases(loop, grid, spread)
    return Expectation(copy_with(curves, {"spin_x": spin_x, "averages": averages}), rows, ripple)


def _average_over_phases(
    loop: Loop, grid: Grid, spread: Batched
) -> tuple[Curves, Averages, Batched]:
    """The mean over noise-free trajectories that fan out as the signal's phase does.

    A filter learns least where the signal has an extreme, so its error depends on the phase, with
    a period of π. The trapezoidal rule takes the mean over a wrapped normal distribution.
    """
    xp, segments = array_module((spread, grid)), grid.segments
    sigma = xp.sqrt(spread + 1e-20)
    phases = (np.arange(_PHASES) / _PHASES - (1 - 1 / _PHASES) / 2)[:, None]
    phases = phases * xp.minimum(_WIDTH * sigma, np.pi)[None]
    weights = sum(
        xp.exp(-(((phases + np.pi * turn) / xp.minimum(sigma, 2.0)[None]) ** 2) / 2)
        for turn in range(-3, 4)
    )
    weights = weights / xp.sum(weights, axis=0, keepdims=True)
    earlier = xp.where(segments.pump[None], 0.0, xp.pad(phases, ((0, 0), (1, 0)))[:, :-1])
    shifts = (phases - earlier) / (loop.sensor.harmonic * (segments.end - segments.start))[None]

    def solve(shifts: Batched) -> tuple[Curves, Averages]:
        rows = propagate(loop, grid, shifts)
        return _describe(rows, grid), rows.averages

    if xp is jnp:
        curves, sums = jax.lax.map(solve, shifts)
    else:
        curves, sums = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, shifts))
    saved = weights[:, grid.saved_rows]
    mean = jax.tree.map(lambda curve: (saved * curve).sum(axis=0), curves)
    averages = jax.tree.map(lambda s: (weights * xp.diff(s, axis=1, prepend=0.0)).sum(), sums)
    return mean, averages, xp.ptp(curves.amse, axis=0) / (mean.amse + np.finfo(float).tiny)
