"""The step that a field model needs, measured on the model itself.

Two trials serve. Noisy paths are integrated at a step and at half of it, under the same noise.
And a drift that depends on time is scanned densely, for pulses that both steps would jump over.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmag.compile.xla import compile_cached
from jaxmag.core.memo import Memo
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Index, Scalar
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.random import draw_normal_array
from jaxmag.model.fields.base import Field, start_field
from jaxmag.model.fields.hooks import advance_field, known_slopes, omegas_of
from jaxmag.model.inspection.digests import Traced, digest_code

_PATHS = 8  # more would meet rarer excursions, and cost more
PATH_TOLERANCE = 2e-3  # on ω, relative to its excursion
_MOST_SPANS = 2**20  # of a longer run, the paths cover the start
_FEW_SPANS = 2**14  # which a large model runs in less time than it takes to optimise
_SAME_LIFETIME = 0.01  # relative: two paths that diverge this close in time do so alike
# A variance below these shares of the squared move and the squared value is rounding.
_MOVE_ROUNDING = 1e-12
_VALUE_ROUNDING = 1e-14

_SCAN_POINTS = 2**21  # a pulse narrower than their spacing can go unseen
_SCAN_TOLERANCE = 1e-3  # on the drift's integral over a span
_MEDIAN_STRIDE = 64  # a share of the points is enough to find the drift's baseline

# From one trial to the next, the span shrinks by what a fourth-order error asks, with a margin.
_SHRINK_MARGIN = 1.1
_LEAST_SHRINK = 1.25
_MOST_SHRINK = 4.0

_SOLVER_TOLERANCE = 1e-6
_SOLVER_STEPS = 300  # enough for a median
_SOLVER_FIRST_STEP = 1e-9  # of the duration, so that it jumps over nothing
_GROWING_STEPS = 9  # the solver takes these to grow from there, tenfold each time


class FieldSpan(NamedTuple):
    span: float
    resolved: bool


class _Sums(NamedTuple):
    """Sums along a path, for ω and then each component. `finite` counts its finite spans."""

    drifted: Array  # (coarse − fine)², each path on its own
    slipped: Array  # |coarse − fine| over one span, from the same state
    moved: Array
    moved_squared: Array
    squared: Array
    finite: Scalar


_known_spans: Memo[FieldSpan] = Memo()
_known_guesses: Memo[float] = Memo()


def find_span(
    model: Traced[Field],
    duration: float,
    longest: float,
    shortest: float,
    tolerance: float = PATH_TOLERANCE,
) -> FieldSpan:
    """The first span from `longest` down that resolves the model, or else `shortest`.

    `tolerance` is on ω, relative to its excursion.
    """
    limits = (duration, longest, shortest, tolerance)
    return _known_spans.get((model.key, limits), lambda: _search(model, *limits))


@eqx.filter_jit
def _evaluate_drift(model: Traced[Field], t: ArrayLike, state: Float[ArrayLike, " n"]) -> Array:
    return jnp.asarray(model.part.drift(tuple(jnp.asarray(state)), jnp.asarray(t)))


def drift_slopes(field: Field) -> np.ndarray:
    """The drift's Jacobian at the start."""
    known = known_slopes(field)
    if known is not None:
        return known
    model = Traced(field, digest_code(field))
    mean, _ = start_field(field, float)
    jacobian = jax.jacfwd(lambda state: _evaluate_drift(model, np.zeros(()), state))
    return np.asarray(jacobian(jnp.asarray(mean)), float)


def guess_step(field: Field, duration: float) -> float:
    """A first guess for a nonlinear or driven model: what an adaptive solver makes of it."""
    model = Traced(field, digest_code(field))
    return _known_guesses.get((model.key, duration), lambda: _run_adaptive_solver(model, duration))


def _run_adaptive_solver(model: Traced[Field], duration: float) -> float:
    from scipy.integrate import RK45

    mean, std = np.asarray(start_field(model.part, float), float)
    state = mean + std
    solver = RK45(
        lambda t, y: np.asarray(_evaluate_drift(model, np.asarray(t, float), y)),
        t0=0.0,
        y0=state,
        t_bound=duration,
        rtol=_SOLVER_TOLERANCE,
        atol=_SOLVER_TOLERANCE * (np.abs(state).max() or _SOLVER_TOLERANCE),
        first_step=duration * _SOLVER_FIRST_STEP,
    )
    steps = []
    while solver.status == "running" and len(steps) < _SOLVER_STEPS:
        solver.step()
        steps.append(solver.step_size or math.nan)
    if solver.status == "failed" or not np.isfinite(steps).all():
        raise ValueError(
            f"The field model {type(model.part).__name__} turns non-finite near t = {solver.t:g} s "
            "even without noise. Check its drift and its start."
        )
    return float(np.median(steps[_GROWING_STEPS:] or steps))


def _search(
    model: Traced[Field], duration: float, span: float, shortest: float, tolerance: float
) -> FieldSpan:
    scan = _DriftScan(model, duration) if _depends_on_time(model.part) else None
    last_lifetimes = np.full(_PATHS, np.nan)
    while True:
        excess = scan.error(span) / _SCAN_TOLERANCE if scan else 0.0
        if excess <= 1:
            errors, lifetimes = _path_errors(model, duration, span)
            # A path that diverges at the same time at two steps does so by the model's own doing.
            ends_as_before = np.abs(lifetimes - last_lifetimes) < _SAME_LIFETIME * lifetimes
            errors[np.isnan(errors) & ends_as_before] = 0
            excess = float(errors.max()) / tolerance
            last_lifetimes = lifetimes
        if excess <= 1 or span <= shortest:
            return FieldSpan(span, resolved=excess <= 1)
        span = max(span / _shrink_factor(excess), shortest)


def _shrink_factor(excess: float) -> float:
    if not math.isfinite(excess):
        return _MOST_SHRINK
    return min(max(_SHRINK_MARGIN * excess**0.25, _LEAST_SHRINK), _MOST_SHRINK)


def _compare_paths(model: Traced[Field], span: Scalar, count: Index) -> _Sums:
    """Over (component, path)."""
    field = model.part
    dtype = jnp.result_type(span)
    means, stds = (algebra.stack(x, dtype) for x in start_field(field, dtype))
    size = len(means)
    spreads = algebra.stack([safe_sqrt(algebra.times(q, span)) for q in field.noise()], dtype)

    is_noisy = not all(map(algebra.is_zero, field.noise()))

    def follow(path: Array) -> _Sums:
        key = (path, jnp.zeros_like(path))
        start = means + stds * draw_normal_array(key, 0, size, dtype, stream=1)

        def advance(index: Array, carry: tuple[Array, Array, _Sums]) -> tuple:
            coarse, fine, sums = carry
            normals = jnp.zeros(2 * size, dtype)
            if is_noisy:
                normals = draw_normal_array(key, index, 2 * size, dtype)
            kicks, tilts = spreads * normals.reshape(2, size)
            ends = _advance_paths(field, coarse, fine, index * span, span, kicks, tilts)
            coarse, _, fine = ends
            return coarse, fine, jax.tree.map(jnp.add, sums, _terms(field, *ends, start))

        zeros = jnp.zeros(1 + size, dtype)
        empty = _Sums(zeros, zeros, zeros, zeros, zeros, finite=zeros[0])
        _, _, sums = jax.lax.fori_loop(0, count, advance, (start, start, empty))
        return sums

    return jax.vmap(follow, out_axes=-1)(jnp.arange(_PATHS, dtype=jnp.uint32))


_compare_long_paths = compile_cached(_compare_paths)
_compare_short_paths = compile_cached(_compare_paths, optimise=False)


def _advance_paths(
    field: Field, coarse: Array, fine: Array, t: Scalar, span: Scalar, kicks: Array, tilts: Array
) -> tuple[Array, Array, Array]:
    """The coarse path after one span, the fine one after the same, and that after two halves.

    The halves have the forcing of the whole span, which is linear in time. All four moves are
    turns of one loop, so that the equations compile once.
    """
    shift = 3**0.5 / 4 * tilts
    moves = (
        jnp.stack([coarse, fine, fine, fine]),
        jnp.array([False, False, False, True]),  # whether it goes on from the move before
        jnp.stack([t, t, t, t + span / 2]),
        jnp.stack([span, span, span / 2, span / 2]),
        jnp.stack([kicks, kicks, kicks / 2 - shift, kicks / 2 + shift]),
        jnp.stack([tilts, tilts, tilts / 4, tilts / 4]),
    )

    def move(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        start, goes_on, t, span, kicks, tilts = row
        state = jnp.unstack(jnp.where(goes_on, last, start))
        end, _ = advance_field(field, state, t, span, (*kicks, *tilts))
        end = algebra.stack(end, last.dtype)
        return end, end

    _, ends = jax.lax.scan(move, fine, moves)
    return ends[0], ends[1], ends[3]


def _terms(
    field: Field, coarse: Array, coarse_from_fine: Array, fine: Array, start: Array
) -> _Sums:
    """What one span adds to a path's sums."""

    def with_omega(state: Array) -> Array:
        # Components mix with unequal weights, so that their errors do not cancel.
        omegas = enumerate(omegas_of(field, jnp.unstack(state)).values(), start=1)
        omega = jnp.asarray(algebra.total(x / n**0.5 for n, x in omegas), state.dtype)
        return jnp.concatenate([omega[None], state])

    value = with_omega(fine)
    moved = value - with_omega(start)
    return _Sums(
        drifted=(with_omega(coarse) - value) ** 2,
        slipped=jnp.abs(with_omega(coarse_from_fine) - value),
        moved=moved,
        moved_squared=moved**2,
        squared=value**2,
        finite=jnp.isfinite(fine.sum()).astype(fine.dtype),
    )


@np.errstate(all="ignore")
def _path_errors(
    model: Traced[Field], duration: float, span: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each path's error relative to its excursion, and the time for which it stayed finite."""
    count = min(math.ceil(duration / span), _MOST_SPANS)
    is_large = len(model.part.noise()) > algebra.MOST_WRITTEN_OUT
    compare = _compare_short_paths if is_large and count <= _FEW_SPANS else _compare_long_paths
    sums = compare(model, jnp.asarray(span, float), jnp.asarray(count, int))
    drifted, slipped, moved, moved_squared, squared, finite = (np.array(s, float) for s in sums)
    rounding = (_MOVE_ROUNDING * moved_squared + _VALUE_ROUNDING * squared) / count
    variance = np.maximum(moved_squared / count - (moved / count) ** 2, rounding)
    excursion = np.where(variance == 0, np.inf, np.sqrt(variance))
    omega_error = np.sqrt(drifted[0] / count) / excursion[0]
    # Chaotic paths part at any step. For them it is enough that the local errors sum to little.
    local_errors = (slipped / excursion).max(axis=0)
    errors = np.fmin(omega_error, local_errors)
    stayed_finite = np.isfinite(variance).all(axis=0)
    return np.where(stayed_finite, errors, np.nan), finite * span


def _depends_on_time(field: Field) -> bool:
    state = start_field(field, float)[0]
    program = jax.make_jaxpr(lambda t: field.drift(state, t))(0.0).jaxpr
    used = [*program.outvars, *(v for equation in program.eqns for v in equation.invars)]
    return any(variable is program.invars[0] for variable in used)


@compile_cached
def _drift_over(
    model: Traced[Field], times: Float[Array, " time"]
) -> Float[Array, "component time"]:
    # One unit away from the start too, or a drive that multiplies a state at rest would not show.
    mean, std = start_field(model.part, times.dtype)
    state = tuple(m + s + 1 / (i + 1) for i, (m, s) in enumerate(zip(mean, std, strict=True)))
    return jax.vmap(lambda t: jnp.asarray(model.part.drift(state, t)), out_axes=1)(times)


class _DriftScan:
    """The part of the drift that varies with time, and its integral, at closely spaced times."""

    def __init__(self, model: Traced[Field], duration: float) -> None:
        self.spacing = duration / _SCAN_POINTS
        rows = np.asarray(_drift_over(model, jnp.arange(_SCAN_POINTS + 1) * self.spacing), float)
        varying = [row for row in rows if 0 < np.ptp(row) < np.inf]
        self.rows = [row - np.median(row[::_MEDIAN_STRIDE]) for row in varying]
        self.integrals = [np.cumsum(row) - row / 2 for row in self.rows]

    def error(self, span: float) -> float:
        """The error of Simpson's rule over a span, wherever it falls, relative to the integral."""
        half = min(max(math.ceil(span / self.spacing / 2), 1), _SCAN_POINTS // 4)  # in points
        starts = slice(None, -2 * half)
        middles = slice(half, -half)
        ends = slice(2 * half, None)
        errors = []
        for drift, integral in zip(self.rows, self.integrals, strict=True):
            simpson = half / 3 * (drift[starts] + 4 * drift[middles] + drift[ends])
            exact = integral[ends] - integral[starts]
            errors.append(float((np.abs(simpson - exact) / np.ptp(integral)).max()))
        return max(errors, default=0.0)
