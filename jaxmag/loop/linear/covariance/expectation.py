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

_PHASES = 16  # each costs a propagation
_WIDTH = 9.0  # they span this many standard deviations, or else half a turn
_UNIFORM_PHASE = 2.0  # rms, in rad: wrapped over π, so wide a normal distribution is flat
_WRAPS = 3  # periods on each side, which hold nearly all of a distribution that wide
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


def _curves_of(rows: Row, grid: Grid) -> Curves:
    """The curves at the saved times, without their time averages."""
    seen, means, variances, _, smoother = pick_saved(rows, grid)
    smoothed_amse = smoothed_variance = None
    if smoother is not None:
        smoothed_amse, smoothed_variance = smooth(smoother, means.error, seen.filter_variance)
    return Curves(
        amse=means.error**2 + variances.error,
        filter_variance=seen.filter_variance,
        squeezing=seen.squeezing,
        squeezing_estimate=seen.squeezing_estimate,
        spin_x=seen.spin_x,
        spin_y_variance=seen.spin_y_variance,
        spin_deviation=(means.deviation**2 + variances.deviation)
        .reshape(len(seen.time), -1)
        .sum(1),
        control_effort=means.effort**2 + variances.effort,
        smoothed_amse=smoothed_amse,
        smoothed_variance=smoothed_variance,
        saturation=seen.saturation,
    )


def expected_curves(loop: Loop, grid: Grid, *, free: bool) -> Expectation:
    """`free` says that nothing holds the spin's phase, so that it wanders with the field."""
    rows = propagate(loop, grid)
    xp = array_module(rows)
    curves = _curves_of(rows, grid)
    spread = loop.sensor.harmonic**2 * xp.abs(rows.variances.phase)
    averages = jax.tree.map(lambda sums: sums[-1], rows.averages)
    ripple = 0 * curves.amse
    cells = (1,) * (curves.spin_x.ndim - 1)
    spin_x = curves.spin_x * xp.exp(-pick_saved(spread, grid) / 2).reshape(-1, *cells)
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
    xp = array_module((spread, grid))
    segments = grid.segments
    sigma = xp.sqrt(spread + 1e-20)  # the root has no derivative at 0
    nodes = np.arange(_PHASES) / _PHASES - (1 - 1 / _PHASES) / 2
    phases = nodes[:, None] * xp.minimum(_WIDTH * sigma, np.pi)[None]
    weights = sum(
        xp.exp(-(((phases + np.pi * turn) / xp.minimum(sigma, _UNIFORM_PHASE)[None]) ** 2) / 2)
        for turn in range(-_WRAPS, _WRAPS + 1)
    )
    weights = weights / xp.sum(weights, axis=0, keepdims=True)

    # In each segment, a detuning takes a trajectory from its last phase to its next.
    earlier = xp.where(segments.pump[None], 0.0, xp.pad(phases, ((0, 0), (1, 0)))[:, :-1])
    shifts = (phases - earlier) / (loop.sensor.harmonic * (segments.end - segments.start))[None]

    def solve(shifts: Batched) -> tuple[Curves, Averages]:
        rows = propagate(loop, grid, shifts)
        return _curves_of(rows, grid), rows.averages

    if xp is jnp:
        curves, sums = jax.lax.map(solve, shifts)
    else:
        curves, sums = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, shifts))
    saved = weights[:, grid.saved_rows]
    mean = jax.tree.map(lambda curve: xp.einsum("pt,pt...->t...", saved, curve), curves)
    gains = jax.tree.map(lambda so_far: xp.diff(so_far, axis=1, prepend=0.0), sums)
    averages = jax.tree.map(lambda gain: xp.einsum("pt,pt...->...", weights, gain), gains)
    return mean, averages, xp.ptp(curves.amse, axis=0) / (mean.amse + np.finfo(float).tiny)
