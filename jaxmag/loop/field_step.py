"""The step that a field model needs, measured on the model itself.

Two trials serve. Noisy paths are integrated at a step and at half of it, under the same noise.
And a drift that depends on time is scanned densely, for pulses that both steps would jump over.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base import speed
from ..base.compiling import compiled
from ..base.digests import Memo, digest_numbers
from ..base.speed import Scalar, Vector
from ..physics import fields
from ..physics.fields import Field
from .identity import digest_code
from .step import LONGEST_STAGE

_PATHS = 8
_PATH_TOLERANCE, _SCAN_TOLERANCE = 2e-3, 1e-3
_MOST_SPANS = 2**20  # of a longer run, the paths cover the start
_SCAN_POINTS = 2**21


class FieldStep(NamedTuple):
    dt: float
    resolved: bool


class Model(eqx.Module):
    """A field model, with the digest of its code for the sake of compilation."""

    field: Field
    code: str = eqx.field(static=True)

    @property
    def key(self) -> Hashable:
        return jax.tree.structure(self), digest_numbers(self.field)


class _Sums(NamedTuple):
    """Sums along a path, for each component. `finite` counts the spans before it diverged."""

    drifted: Vector  # (coarse − fine)², each path on its own
    slipped: Vector  # |coarse − fine| over one span, from the same state
    moved: Vector
    moved_squared: Vector
    finite: Scalar


_known: Memo[FieldStep] = Memo()


def find_field_step(field: Field, duration: float, longest: float, shortest: float) -> FieldStep:
    """The first step from `longest` down that resolves the model, or else `shortest`."""
    model = Model(field, digest_code(field))
    key = (model.key, duration, longest, shortest)
    return _known.get(key, lambda: _search(model, duration, longest, shortest))


def _search(model: Model, duration: float, dt: float, shortest: float) -> FieldStep:
    scan = _DriftScan(model, duration) if _depends_on_time(model.field) else None
    lifetimes = np.full(_PATHS, np.nan)
    while True:
        span = LONGEST_STAGE * dt
        excess = scan.error(span) / _SCAN_TOLERANCE if scan else 0.0
        if excess <= 1:
            errors, reached = _path_errors(model, duration, span)
            # A path that diverges at the same time at two steps does so by the model's own doing.
            errors[np.isnan(errors) & (np.abs(reached - lifetimes) < 0.01 * reached)] = 0
            excess, lifetimes = float(errors.max()) / _PATH_TOLERANCE, reached
        if excess <= 1 or dt <= shortest:
            return FieldStep(dt, excess <= 1)
        factor = min(max(1.1 * excess**0.25, 1.25), 4.0) if math.isfinite(excess) else 4.0
        dt = max(dt / factor, shortest)


@compiled
def _compare_paths(model: Model, span: Scalar, count: Int[Array, ""]) -> _Sums:
    field, dtype = model.field, jnp.result_type(span)
    mean, std = fields.start(field, dtype)
    size, spreads = len(mean), [speed.root(speed.times(q, span)) for q in field.noise()]

    def follow(path: Array) -> _Sums:
        key = (path, jnp.zeros_like(path))
        draws = speed.normals(key, 0, size, dtype, stream=1)
        start = tuple(m + s * n for m, s, n in zip(mean, std, draws, strict=True))

        def advance(index: Array, carry: tuple[Vector, Vector, _Sums]) -> tuple:
            (coarse, fine, sums), t = carry, index * span
            draws = speed.normals(key, index, 2 * size, dtype)
            noise = tuple(map(speed.times, spreads * 2, draws))
            coarse, direct = (
                fields.flow(field, state, t, span, (*noise, 0.0))[0] for state in (coarse, fine)
            )
            for half, sign in enumerate((-1, 1)):  # the same forcing, in two halves
                kicks = (
                    k / 2 + sign * 3**0.5 / 4 * noise[size + i] for i, k in enumerate(noise[:size])
                )
                halved = (*kicks, *(tilt / 4 for tilt in noise[size:]), 0.0)
                fine = speed.settled(
                    fields.flow(field, fine, t + half * span / 2, span / 2, halved)[0]
                )
            terms = _Sums(
                tuple((a - b) ** 2 for a, b in zip(coarse, fine, strict=True)),
                tuple(jnp.abs(a - b) for a, b in zip(direct, fine, strict=True)),
                tuple(x - x0 for x, x0 in zip(fine, start, strict=True)),
                tuple((x - x0) ** 2 for x, x0 in zip(fine, start, strict=True)),
                jnp.isfinite(speed.total(fine)).astype(dtype),
            )
            return coarse, fine, jax.tree.map(jnp.add, sums, terms)

        zeros = (jnp.zeros((), dtype),) * size
        empty = _Sums(zeros, zeros, zeros, zeros, zeros[0])
        return jax.lax.fori_loop(0, count, advance, (start, start, empty))[2]

    return jax.vmap(follow)(jnp.arange(_PATHS, dtype=jnp.uint32))


@np.errstate(all="ignore")
def _path_errors(model: Model, duration: float, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Each path's error relative to its excursion, and the time for which it stayed finite."""
    count = min(math.ceil(duration / span), _MOST_SPANS)
    sums = _compare_paths(model, np.asarray(span), np.asarray(count))
    drifted, slipped, moved, squared, finite = (np.array(part, float) for part in sums)
    variance = np.maximum(squared / count - (moved / count) ** 2, 1e-12 * squared / count)
    excursion = np.where(variance == 0, np.inf, np.sqrt(variance))
    apart = (np.sqrt(drifted / count) / excursion)[model.field.omega_index]
    # Chaotic paths part at any step. For them it is enough that the local errors sum to little.
    errors = np.fmin(apart, (slipped / excursion).max(axis=0))
    return np.where(np.isfinite(variance).all(axis=0), errors, np.nan), finite * span


def _depends_on_time(field: Field) -> bool:
    state = fields.start(field, float)[0]
    program = jax.make_jaxpr(lambda t: field.drift(state, t))(0.0).jaxpr
    used = [*program.outvars, *(v for equation in program.eqns for v in equation.invars)]
    return any(variable is program.invars[0] for variable in used)


@compiled
def _drift_over(model: Model, times: Float[Array, " time"]) -> Float[Array, "component time"]:
    # One unit away from the start too, or a drive that multiplies a state at rest would not show.
    mean, std = fields.start(model.field, times.dtype)
    state = tuple(m + s + 1 / (i + 1) for i, (m, s) in enumerate(zip(mean, std, strict=True)))
    return jax.vmap(lambda t: jnp.asarray(model.field.drift(state, t)), out_axes=1)(times)


class _DriftScan:
    """The part of the drift that varies with time, and its integral, at closely spaced times."""

    def __init__(self, model: Model, duration: float) -> None:
        self.spacing = duration / _SCAN_POINTS
        rows = np.asarray(_drift_over(model, np.arange(_SCAN_POINTS + 1) * self.spacing), float)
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
