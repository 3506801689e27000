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
from jaxmag.core.numerics.algebra import Index, Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.random import draw_normals
from jaxmag.model.fields.base import Field, start_field
from jaxmag.model.fields.hooks import advance_field, known_slopes
from jaxmag.model.inspection.digests import Traced, digest_code

_PATHS = 8
_SCAN_TOLERANCE = 1e-3
_MOST_SPANS = 2**20  # of a longer run, the paths cover the start
_SCAN_POINTS = 2**21


class FieldSpan(NamedTuple):
    span: float
    resolved: bool


class _Sums(NamedTuple):
    """Sums along a path, for ω and then each component. `finite` counts its finite spans."""

    drifted: Vector  # (coarse − fine)², each path on its own
    slipped: Vector  # |coarse − fine| over one span, from the same state
    moved: Vector
    moved_squared: Vector
    squared: Vector
    finite: Scalar


_steps: Memo[FieldSpan] = Memo()
_rates: Memo[float] = Memo()


def find_span(
    model: Traced[Field], duration: float, longest: float, shortest: float, tolerance: float = 2e-3
) -> FieldSpan:
    """The first span from `longest` down that resolves the model, or else `shortest`.

    `tolerance` is on ω, relative to its excursion.
    """
    limits = (duration, longest, shortest, tolerance)
    return _steps.get((model.key, limits), lambda: _search(model, *limits))


@eqx.filter_jit
def _evaluate_drift(model: Traced[Field], t: ArrayLike, state: Float[ArrayLike, " n"]) -> Array:
    return jnp.asarray(model.part.drift(tuple(jnp.asarray(state)), jnp.asarray(t)))


def drift_slopes(field: Field) -> np.ndarray:
    """The drift's Jacobian at the start."""
    if (known := known_slopes(field)) is not None:
        return known
    model, mean = Traced(field, digest_code(field)), jnp.asarray(start_field(field, float)[0])
    return np.asarray(jax.jacfwd(lambda x: _evaluate_drift(model, np.zeros(()), x))(mean), float)


def guess_step(field: Field, duration: float) -> float:
    """A first guess for a nonlinear or driven model: what an adaptive solver makes of it."""
    model = Traced(field, digest_code(field))
    return _rates.get((model.key, duration), lambda: _run_adaptive_solver(model, duration))


def _run_adaptive_solver(model: Traced[Field], duration: float) -> float:
    from scipy.integrate import RK45

    state = np.sum(np.asarray(start_field(model.part, float), float), axis=0)
    solver = RK45(
        lambda t, y: np.asarray(_evaluate_drift(model, np.asarray(t, float), y)),
        0.0,
        state,
        duration,
        rtol=1e-6,
        atol=1e-6 * (np.abs(state).max() or 1e-6),
        first_step=duration * 1e-9,
    )
    steps = []
    while solver.status == "running" and len(steps) < 300:
        solver.step()
        steps.append(solver.step_size or math.nan)
    if solver.status == "failed" or not np.isfinite(steps).all():
        raise ValueError(
            f"The field model {type(model.part).__name__} turns non-finite near t = {solver.t:g} s "
            "even without noise. Check its drift and its start."
        )
    return float(np.median(steps[9:] or steps))  # the first ones only grow


def _search(
    model: Traced[Field], duration: float, span: float, shortest: float, tolerance: float
) -> FieldSpan:
    scan = _DriftScan(model, duration) if _depends_on_time(model.part) else None
    lifetimes = np.full(_PATHS, np.nan)
    while True:
        excess = scan.error(span) / _SCAN_TOLERANCE if scan else 0.0
        if excess <= 1:
            errors, reached = _path_errors(model, duration, span)
            # A path that diverges at the same time at two steps does so by the model's own doing.
            errors[np.isnan(errors) & (np.abs(reached - lifetimes) < 0.01 * reached)] = 0
            excess, lifetimes = float(errors.max()) / tolerance, reached
        if excess <= 1 or span <= shortest:
            return FieldSpan(span, excess <= 1)
        factor = min(max(1.1 * excess**0.25, 1.25), 4.0) if math.isfinite(excess) else 4.0
        span = max(span / factor, shortest)


@compile_cached
def _compare_paths(model: Traced[Field], span: Scalar, count: Index) -> _Sums:
    field, dtype = model.part, jnp.result_type(span)
    mean, std = start_field(field, dtype)
    size, spreads = len(mean), [safe_sqrt(algebra.times(q, span)) for q in field.noise()]

    def follow(path: Array) -> _Sums:
        key = (path, jnp.zeros_like(path))
        draws = draw_normals(key, 0, size, dtype, stream=1)
        start = tuple(m + s * n for m, s, n in zip(mean, std, draws, strict=True))

        def advance(index: Array, carry: tuple[Vector, Vector, _Sums]) -> tuple:
            (coarse, fine, sums), t = carry, index * span
            draws = draw_normals(key, index, 2 * size, dtype)
            noise = tuple(map(algebra.times, spreads * 2, draws))
            coarse, direct = (
                advance_field(field, state, t, span, (*noise, 0.0))[0] for state in (coarse, fine)
            )
            for half, sign in enumerate((-1, 1)):  # the same forcing, in two halves
                kicks = (
                    k / 2 + sign * 3**0.5 / 4 * noise[size + i] for i, k in enumerate(noise[:size])
                )
                halved = (*kicks, *(tilt / 4 for tilt in noise[size:]), 0.0)
                fine = fusion_barrier(
                    advance_field(field, fine, t + half * span / 2, span / 2, halved)[0]
                )
            drifting, stepped, exact, origin = (
                (field.omega_of(state), *state) for state in (coarse, direct, fine, start)
            )
            terms = _Sums(
                tuple((a - b) ** 2 for a, b in zip(drifting, exact, strict=True)),
                tuple(jnp.abs(a - b) for a, b in zip(stepped, exact, strict=True)),
                tuple(x - x0 for x, x0 in zip(exact, origin, strict=True)),
                tuple((x - x0) ** 2 for x, x0 in zip(exact, origin, strict=True)),
                tuple(x * x for x in exact),
                jnp.isfinite(algebra.total(fine)).astype(dtype),
            )
            return coarse, fine, jax.tree.map(jnp.add, sums, terms)

        zeros = (jnp.zeros((), dtype),) * (1 + size)
        empty = _Sums(zeros, zeros, zeros, zeros, zeros, zeros[0])
        return jax.lax.fori_loop(0, count, advance, (start, start, empty))[2]

    return jax.vmap(follow)(jnp.arange(_PATHS, dtype=jnp.uint32))


@np.errstate(all="ignore")
def _path_errors(
    model: Traced[Field], duration: float, span: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each path's error relative to its excursion, and the time for which it stayed finite."""
    count = min(math.ceil(duration / span), _MOST_SPANS)
    sums = _compare_paths(model, jnp.asarray(span, float), jnp.asarray(count, int))
    drifted, slipped, moved, squared, level, finite = (np.array(part, float) for part in sums)
    variance = np.maximum(
        squared / count - (moved / count) ** 2, (1e-12 * squared + 1e-14 * level) / count
    )
    excursion = np.where(variance == 0, np.inf, np.sqrt(variance))
    apart = (np.sqrt(drifted / count) / excursion)[0]
    # Chaotic paths part at any step. For them it is enough that the local errors sum to little.
    errors = np.fmin(apart, (slipped / excursion).max(axis=0))
    return np.where(np.isfinite(variance).all(axis=0), errors, np.nan), finite * span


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
        self.rows = [row - np.median(row[::64]) for row in rows if 0 < np.ptp(row) < np.inf]
        self.integrals = [np.cumsum(row) - row / 2 for row in self.rows]

    def error(self, span: float) -> float:
        """The error of Simpson's rule over a span, wherever it falls, relative to the integral."""
        m = min(max(math.ceil(span / self.spacing / 2), 1), _SCAN_POINTS // 4)
        errors = [
            np.abs(m / 3 * (f[: -2 * m] + 4 * f[m:-m] + f[2 * m :]) - (F[2 * m :] - F[: -2 * m]))
            / np.ptp(F)
            for f, F in zip(self.rows, self.integrals, strict=True)
        ]
        return max((float(error.max()) for error in errors), default=0.0)
