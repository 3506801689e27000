"""Whether the linearisation holds, from a few trajectories of the real loop.

Each runs twice on the same random numbers: once as it is, and once with the noise turned far down.
The second, magnified, is what the linearised loop would have done. Their difference shows the
nonlinear terms directly, without the sampling error that a comparison of means would have.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.compile.runner import Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Flag, Scalar
from jaxmag.core.numerics.arrays import array_module
from jaxmag.core.numerics.random import derive_keys
from jaxmag.core.settings import copy_with, declared_fields
from jaxmag.core.tracing import is_traced
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.curves import Curves
from jaxmag.loop.moves import start_trajectory
from jaxmag.loop.noise import NoiseScales
from jaxmag.loop.scan import OF_EACH_CELL, Observables, run_segment, spin_length
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.grid import SEGMENTS_IN_A_CALL, Grid
from jaxmag.loop.timing.stages import Segment

from .expectation import Expectation, pick_saved

PAIRS = 16  # more would reveal rarer failures, and cost more
# So few draws could be far too tame. These atom numbers and starting fields have their full spread.
_FIRST_KEY = 2**31 + 5460
_QUIET = 1e-3  # the factor on the noise, and so on the share of the nonlinear terms
_ROUNDING = 1e-13  # of an estimate, relative to the field
_BLOCKS = 8  # of saved times
# What the nonlinear terms may add to a curve: over a block of time, and at one time.
_TOLERANCE = 0.02
_MOMENTARY_TOLERANCE = 0.06
_SIGMAS = 5.0  # standard errors of a bias that are put down to chance
# The other curves scatter only if the phase wanders. Their allowance for chance grows this fast.
_WANDER_WEIGHT = 50
SECONDARY = ("squeezing", "squeezing_estimate", "spin_x", "spin_y_variance")
_OF_EACH_COMPONENT = ("amse", "filter_variance", "omega", "omega_estimate")

_Curves = TypeVar("_Curves", Curves, Observables)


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
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), seen)


def judge_pairs(
    loop: Loop, grid: Grid, expected: Expectation, pairs: Observables, *, free: bool
) -> Validity:
    """Each component and each cell is judged alone, and the worst counts."""
    xp = array_module((expected, pairs))
    n_components = len(loop.axes.components)
    verdicts = []
    for case in range(max(n_components, len(loop.cells))):
        pick = partial(_picked, component=case % n_components, cell=case % len(loop.cells))
        own = expected._replace(
            curves=pick(expected.curves, 1),
            rows=expected.rows._replace(seen=pick(expected.rows.seen, 1)),
            ripple=_last_index(expected.ripple, 1, case % n_components),
        )
        verdicts.append(_judge_component(loop, grid, own, pick(pairs, 2), free=free))
    return jax.tree.map(lambda *each: xp.max(xp.stack(each), axis=0), *verdicts)


def _last_index(values: Batched, rank: int, index: int) -> Batched:
    return values[..., index] if values is not None and values.ndim > rank else values


def _picked(curves: _Curves, rank: int, *, component: int, cell: int) -> _Curves:
    """Those that are judged, of one component or cell. A lone one has this rank."""
    indices = dict.fromkeys(_OF_EACH_COMPONENT, component) | dict.fromkeys(OF_EACH_CELL, cell)
    present = indices.keys() & declared_fields(curves).keys()
    return copy_with(
        curves, {n: _last_index(getattr(curves, n), rank, indices[n]) for n in present}
    )


def _judge_component(
    loop: Loop, grid: Grid, expected: Expectation, pairs: Observables, *, free: bool
) -> Validity:
    xp = array_module((expected, pairs))
    curves = expected.curves
    still = pick_saved(expected.rows.seen, grid)
    phase_variance = pick_saved(expected.rows.variances.phase, grid)
    pairs = pick_saved(pairs, grid)
    block_means = _block_means(len(curves.amse))
    to_times = (block_means > 0).T  # gives each time the value of its block
    halves = 2 if free else 1  # a free spin's pairs each have only one of the two kinds of noise
    tiny = np.finfo(float).tiny

    def split(values: Batched, centre: Batched) -> tuple[Batched, Batched]:
        """The real trajectories, and the linearised ones."""
        return values[:, :PAIRS], centre[:, None] + (values[:, PAIRS:] - centre[:, None]) / _QUIET

    def significant_bias(differences: Batched, sigmas: Batched) -> Batched:
        """The mean of each row, less so many of its standard errors."""
        chance = sigmas * differences.std(axis=1, ddof=1) / PAIRS**0.5
        return halves * (xp.abs(differences.mean(axis=1)) - chance)

    real, linear = split(pairs.omega_estimate - pairs.omega, still.omega_estimate - still.omega)
    # Rounding, which the magnification raises too, must not pass for a nonlinear term.
    floor = (_ROUNDING / _QUIET) ** 2 * (pairs.omega**2).max() + tiny
    scale = (curves.amse + floor)[:, None]
    gap = halves * ((real - linear) ** 2 / scale).mean(axis=1)
    # Where the error depends on the phase, a trajectory at another phase is rightly different.
    wander = 2 * loop.sensor.harmonic**2 * xp.abs(phase_variance) * free
    gap -= 4 * xp.minimum(wander, 1) * (to_times @ (block_means @ expected.ripple))
    bias = significant_bias(block_means @ ((real**2 - linear**2) / scale), _SIGMAS)
    overall = xp.maximum(block_means @ gap, bias)
    error = xp.maximum(gap / _MOMENTARY_TOLERANCE, to_times @ overall / _TOLERANCE)

    others = {}
    sigmas = 2 * _SIGMAS * xp.minimum(_WANDER_WEIGHT * wander, 1)
    for name in ("filter_variance", *SECONDARY):
        mean = curves[name]
        if mean is None:
            continue
        centre = getattr(still, name)
        real, linear = split(getattr(pairs, name), centre)
        size = spin_length(still) if name == "spin_x" else xp.abs(mean)
        shift = (real - linear - (mean - centre)[:, None] / halves) / (size[:, None] + tiny)
        others[name] = significant_bias(shift, sigmas).max() / _TOLERANCE
    return Validity(error=error, curves=others, lost=pairs.lost[-1, :PAIRS].sum())


def _block_means(count: int) -> np.ndarray:
    """The matrix that takes a curve at `count` times to its mean in each block."""
    blocks = min(count, _BLOCKS)
    block_of_time = np.arange(count) * blocks // count
    members = np.arange(blocks)[:, None] == block_of_time
    return members / members.sum(axis=1, keepdims=True)
