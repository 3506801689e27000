"""Whether the linearisation holds, from a few trajectories of the real loop.

Each runs twice on the same random numbers: once as it is, and once with the noise turned far down.
The second, magnified, is what the linearised loop would have done. Their difference shows the
nonlinear terms directly, without the sampling error that a comparison of means would have.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.compile.runner import Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Flag, Scalar
from jaxmag.core.numerics.arrays import array_module
from jaxmag.core.numerics.random import derive_keys
from jaxmag.core.tracing import is_traced
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.moves import start_trajectory
from jaxmag.loop.noise import NoiseScales
from jaxmag.loop.scan import Observables, run_segment
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import SEGMENTS_IN_A_CALL, Grid
from jaxmag.loop.timing.stages import Segment

from .expectation import Expectation, pick_saved

PAIRS = 16
# So few draws could be far too tame. These atom numbers and starting fields have their full spread.
_FIRST_KEY = 2**31 + 5460
_QUIET = 1e-3
_BLOCKS = 8
# What the nonlinear terms may add to a curve: over a block of time, and at one time.
_TOLERANCE, _MOMENTARY_TOLERANCE = 0.02, 0.06
_SIGMAS = 5.0
SECONDARY = ("squeezing", "squeezing_estimate", "spin_x", "spin_y_variance")


class Validity(NamedTuple):
    """Each departure from linearity is in units of what is allowed, and NaN counts as too large.

    `error` is over the saved times, `curves` has the worst of each other curve, and `lost` counts
    the trajectories that lost lock.
    """

    error: Batched
    curves: dict[str, Scalar]
    lost: Scalar

    @property
    def holds(self) -> Flag:
        return (
            (self.error.max() <= 1)
            & (self.curves.get("filter_variance", 0) <= 1)
            & (self.lost == 0)
        )


@compile_cached
def _start_pairs(loop: Loop, scales: NoiseScales) -> Trajectory:
    keys = derive_keys(0, _FIRST_KEY + np.arange(2 * PAIRS) % PAIRS)
    state = jax.vmap(lambda key, own: start_trajectory(loop, key, own))(keys, scales)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)


def _run_segment(
    loop: Loop, state: Trajectory, row: tuple[Segment, Flag]
) -> tuple[Trajectory, Observables]:
    state, snapshot = run_segment(loop, state, row)
    return state, snapshot.seen


def run_pairs(loop: Loop, grid: Grid, *, free: bool) -> Observables:
    """Over (segment, trajectory); the quiet ones come second.

    A wandering phase makes the filter pick up another part of the shot noise, which is no fault of
    the linearisation. So a free spin gets the field's noise and the readout's in separate pairs.
    """
    level = np.repeat([1.0, _QUIET], PAIRS)
    scales = NoiseScales(level, level)
    if free:
        is_even = np.arange(2 * PAIRS) % 2 == 0
        scales = NoiseScales(level * is_even, level * ~is_even)
    states = _start_pairs(loop, scales)
    scan = Scan(_run_segment, lanes=2 * PAIRS, rows_in_a_call=SEGMENTS_IN_A_CALL)
    arguments = (loop, states, grid.rows)
    backend = choose_backend(scan, "auto", lambda: arguments, repays=not is_traced(arguments))
    _, seen = run_scan(scan, backend, *arguments)
    return jax.tree.map(lambda leaf: leaf.T, seen)


def judge_pairs(
    loop: Loop, grid: Grid, expected: Expectation, pairs: Observables, *, free: bool
) -> Validity:
    xp, curves = array_module((expected, pairs)), expected.curves
    still, phase, pairs = pick_saved(
        (expected.rows.seen, expected.rows.variances.phase, pairs), grid
    )
    count = len(curves.amse)
    blocks = (
        np.arange(min(count, _BLOCKS))[:, None] == np.arange(count) * min(count, _BLOCKS) // count
    )
    blocks = blocks / blocks.sum(axis=1, keepdims=True)
    halves, tiny = 1 + free, np.finfo(float).tiny

    def split(values: Batched, centre: Batched) -> tuple[Batched, Batched]:
        """The real trajectories, and the linearised ones."""
        return values[:, :PAIRS], centre[:, None] + (values[:, PAIRS:] - centre[:, None]) / _QUIET

    def significant_bias(differences: Batched, sigmas: Batched) -> Batched:
        """The mean of each row, less so many of its standard errors."""
        chance = sigmas * differences.std(axis=1, ddof=1) / PAIRS**0.5
        return halves * (xp.abs(differences.mean(axis=1)) - chance)

    real, linear = split(pairs.omega_estimate - pairs.omega, still.omega_estimate - still.omega)
    # Rounding, which the magnification raises too, must not pass for a nonlinear term.
    floor = (1e-13 / _QUIET) ** 2 * (pairs.omega**2).max() + tiny
    scale = (curves.amse + floor)[:, None]
    gap = halves * ((real - linear) ** 2 / scale).mean(axis=1)
    # Where the error depends on the phase, a trajectory at another phase is rightly different.
    wander = 2 * loop.sensor.harmonic**2 * xp.abs(phase) * free
    gap -= 4 * xp.minimum(wander, 1) * ((blocks > 0).T @ (blocks @ expected.ripple))
    overall = xp.maximum(
        blocks @ gap, significant_bias(blocks @ ((real**2 - linear**2) / scale), _SIGMAS)
    )
    error = xp.maximum(gap / _MOMENTARY_TOLERANCE, (blocks > 0).T @ overall / _TOLERANCE)
    others = {}
    for name in ("filter_variance", *SECONDARY):
        if (mean := curves[name]) is not None:
            centre = getattr(still, name)
            real, linear = split(getattr(pairs, name), centre)
            size = xp.hypot(still.spin_x, still.spin_y) if name == "spin_x" else xp.abs(mean)
            shift = (real - linear - (mean - centre)[:, None] / halves) / (size[:, None] + tiny)
            others[name] = (
                significant_bias(shift, 2 * _SIGMAS * xp.minimum(50 * wander, 1)).max() / _TOLERANCE
            )
    return Validity(error, others, pairs.lost[-1, :PAIRS].sum())
