"""The state that a map settles in, by pseudo-transient continuation, and its implicit derivative.

Near x, the map P has the Jacobian J, and its next steps are r, Jr, J²r, … with r = P(x) − x. One
iteration takes them all at once, discounted over a *horizon* of τ steps:

    δ = (1 − βJ)⁻¹ r,    β = 1 − 1/τ.

For τ = 1 that is a plain step, and for τ → ∞ it is Newton's. The horizon grows as fast as the map
stays linear over δ. So the iteration keeps to the branch that stepping reaches, which Newton's
method alone does not, and what the map conserves stays as it was.

See Kelley and Keyes, SIAM J. Numer. Anal. 35, 508 (1998).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, PyTree

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Flag, Index, Scalar
from jaxmag.core.numerics.arrays import array_module

State: TypeAlias = Float[Array, " n"]
Square: TypeAlias = Float[Array, "n n"]
Map: TypeAlias = Callable[[PyTree, State], State]  # of the parameters and the state

# In steps. Rounding adds up over the horizon, and moves a conserved sum of entries by about 1e-4.
LONGEST_HORIZON = 1e12
_TOLERANCE = 1e-7  # on the last update, relative. Newton's method leaves about its square
_ROUNDING = 1e-13  # of a step, relative to its terms: it has hundreds of operations or more
_VANISHED = 1e-20  # of the largest value that an entry has had; it is then on its way to 0
# An update's relative error from the map's curvature: what is aimed for, and what is accepted.
_USUAL_ERROR = 0.1
_LARGEST_ERROR = 0.3
_FASTEST_GROWTH = 1e4  # of the horizon, in one iteration
_RETREAT = 4  # the least factor by which a rejected horizon shrinks
_FORGETTING = 4  # by which an entry's scale may fall in one iteration
_MOST_ITERATIONS = 200  # a variance that falls for ever takes about 50, halving in each
_REFINEMENTS = 3  # of the derivative; each multiplies its bias by the slowest time over the horizon


class FixedPoint(NamedTuple):
    """`state` is the last iterate, whether or not it has `converged`. It may be unstable."""

    state: State
    converged: Flag
    iterations: Index


class Linearisation(NamedTuple):
    state: State
    image: State
    jacobian: Square


class _Update(NamedTuple):
    """`inverse` is (1 − βJ)⁻¹, and `rounding` is as much of `step` as rounding could explain."""

    step: State
    inverse: Square
    rounding: State
    is_backwards: Flag


class _Search(NamedTuple):
    """`scale` is each entry's recent size, and `peak` its largest ever.

    `is_close` says that rounding could explain the update.
    """

    at: Linearisation
    update: _Update
    horizon: Scalar
    accepted_horizon: Scalar
    scale: State
    peak: State
    is_close: Flag
    converged: Flag
    iterations: Index


def find_fixed_point(
    function: Map, parameters: PyTree, start: State, plain_steps: Index
) -> FixedPoint:
    """Where x → function(parameters, x) leads from `start`. NaN marks an x that is not allowed.

    The first `plain_steps` are taken as they are, which is the cheapest way through a violent
    transient. With none, `start` counts as a good guess. The derivative is implicit, so its cost
    does not depend on the way there.
    """

    @eqx.filter_custom_jvp
    def solve(inputs: tuple[PyTree, State, Index]) -> tuple[FixedPoint, Square]:
        parameters, start, plain_steps = inputs
        search = _search(lambda x: function(parameters, x), start, plain_steps)
        return _outcome(search), search.update.inverse

    @solve.def_jvp
    def differentiate(primals: PyTree, tangents: PyTree) -> PyTree:
        found, inverse = solve(*primals)
        parameters, _, _ = primals[0]
        moved, start_slope, _ = tangents[0]
        slope = jnp.zeros_like(found.state) if start_slope is None else start_slope
        forcing = None
        if jax.tree.leaves(moved):
            _, forcing = eqx.filter_jvp(lambda p: function(p, found.state), (parameters,), (moved,))
        if forcing is None:  # the map does not depend on what has moved
            forcing = 0.0
        # This solves dx = J dx + dP, where what the map conserves keeps the start's derivative.
        discount = _discount(LONGEST_HORIZON)
        for _ in range(_REFINEMENTS):
            slope = inverse @ (discount * forcing + (1 - discount) * slope)
        return (found, inverse), (FixedPoint(slope, None, None), jnp.zeros_like(inverse))  # pyright: ignore[reportArgumentType]

    return solve((parameters, start, jnp.asarray(plain_steps)))[0]


def _discount(horizon: Scalar) -> Scalar:
    return 1 - 1 / horizon


def _linearise(function: Callable[[State], State], x: State, plain_steps: Index) -> Linearisation:
    """After some plain steps. One loop takes those and the columns, so the map compiles once."""
    size = len(x)

    def evaluate(column: Index, old: Linearisation) -> Linearisation:
        direction = (jnp.arange(size) == column).astype(x.dtype)
        image, slope = jax.jvp(function, (old.state,), (direction,))
        jacobian = old.jacobian.at[jnp.maximum(column, 0)].set(slope)
        return Linearisation(jnp.where(column < 0, image, old.state), image, jacobian)

    blank = Linearisation(x, x, jnp.zeros((size, size)))
    transposed = jax.lax.fori_loop(-plain_steps, size, evaluate, blank)
    return transposed._replace(jacobian=transposed.jacobian.T)


def _reach(matrix: Square) -> Bool[Array, "n n"]:
    """The transitive closure of the nonzero entries, outside which the inverse is exactly 0."""

    def widen(patterns: tuple[Array, Array]) -> tuple[Array, Array]:
        _, pattern = patterns
        counts = pattern.astype(jnp.float32)
        return pattern, counts @ counts > 0

    direct = (matrix != 0) | jnp.eye(len(matrix), dtype=bool)
    start = (jnp.zeros_like(direct), direct)
    return jax.lax.while_loop(lambda pair: jnp.any(pair[0] != pair[1]), widen, start)[1]


def _invert(matrix: Square, sizes: State) -> tuple[Square, Flag]:
    """The inverse, for unknowns of about these sizes, and whether the determinant is negative."""
    identity = jnp.eye(len(matrix))
    # The entries have any units, and a conserved one's row is tiny. With Skeel's scaling of the
    # rows and one refinement, neither costs accuracy.
    weights = 1 / (jnp.abs(matrix) @ jnp.where(sizes > 0, sizes, 1.0))
    factors, pivots = lu_factor(weights[:, None] * matrix)
    # Pivoting would leak rounding into an entry that must stay 0, such as a variance without noise.
    inverse = jnp.where(_reach(matrix), lu_solve((factors, pivots), jnp.diag(weights)), 0.0)
    sign_changes = jnp.sum(jnp.diag(factors) < 0) + jnp.sum(pivots != jnp.arange(len(matrix)))
    return inverse + inverse @ (identity - matrix @ inverse), sign_changes % 2 == 1


def _propose(at: Linearisation, horizon: Scalar, scale: State) -> _Update:
    terms = jnp.abs(at.image) + jnp.abs(at.jacobian) @ jnp.abs(at.state)
    matrix = jnp.eye(len(terms)) - _discount(horizon) * at.jacobian
    inverse, is_negative = _invert(matrix, terms)
    step = inverse @ (at.image - at.state)
    rounding = _ROUNDING * jnp.abs(inverse) @ terms

    # A mode that grows within the horizon makes the determinant negative. If the step lies along
    # it, it leads back to the unstable state that the map is leaving.
    units = scale + rounding / _TOLERANCE
    overlap = _relative(step, units) @ _relative(inverse @ step, units)
    return _Update(step, inverse, rounding, is_negative & (overlap < 0))


def _relative(change: State, scale: State) -> State:
    return jnp.where(change == 0, 0.0, change / scale)


def _curvature_error(search: _Search, new: Linearisation) -> Scalar:
    """The largest relative change that the map's curvature would make to the last update."""
    at = search.at
    update = search.update
    remainder = new.image - at.image - at.jacobian @ update.step
    correction = _discount(search.horizon) * update.inverse @ remainder
    scale = jnp.maximum(search.scale, jnp.abs(new.state)) + update.rounding / _USUAL_ERROR
    error = jnp.max(jnp.abs(_relative(correction, scale)))
    is_sound = jnp.isfinite(error) & jnp.isfinite(new.jacobian).all() & ~update.is_backwards
    return jnp.where(is_sound, error, jnp.inf)


def _begin(start: State, plain_steps: Index) -> _Search:
    zeros = jnp.zeros_like(start)
    square = jnp.zeros((len(start),) * 2)
    return _Search(
        at=Linearisation(start, start, square),
        update=_Update(zeros, square, zeros, jnp.array(False)),
        horizon=jnp.where(plain_steps > 0, plain_steps, LONGEST_HORIZON).astype(start.dtype),
        accepted_horizon=jnp.ones(()),
        scale=zeros,
        peak=zeros,
        is_close=jnp.array(False),
        converged=jnp.array(False),
        iterations=jnp.zeros((), int),
    )


def _candidate(search: _Search, plain_steps: Index) -> tuple[State, Index]:
    """Where the map is linearised next, and after how many plain steps."""
    return search.at.state + search.update.step, plain_steps * (search.iterations == 0)


def _iterate(old: _Search, new: Linearisation) -> _Search:
    is_first = old.iterations == 0
    error = _curvature_error(old, new)
    accepted = is_first | (old.horizon == 1) | (error < _LARGEST_ERROR)

    # At an inflection, the error grows as the cube of the horizon.
    growth = jnp.clip(jnp.cbrt(_USUAL_ERROR / error), 1, _FASTEST_GROWTH)
    shorter = jnp.sqrt(old.horizon * jnp.minimum(old.horizon, old.accepted_horizon)) / _RETREAT
    horizon = jnp.where(accepted, old.horizon * growth, shorter)
    horizon = jnp.clip(jnp.where(is_first, old.horizon, horizon), 1, LONGEST_HORIZON)

    at = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old.at)
    size = jnp.maximum(jnp.abs(at.state), jnp.abs(at.image))
    scale = jnp.where(accepted, jnp.maximum(size, old.scale / _FORGETTING), old.scale)
    peak = jnp.maximum(size, old.peak)
    update = _propose(at, horizon, scale)

    # The bound on rounding is generous, so an update within it is still taken once.
    tolerance = _TOLERANCE * size + _VANISHED * peak
    is_longest = horizon == LONGEST_HORIZON
    is_exact = is_longest & jnp.all(jnp.abs(update.step) <= tolerance)
    is_close = is_longest & jnp.all(jnp.abs(update.step) <= tolerance + update.rounding)
    return _Search(
        at=at,
        update=update,
        horizon=horizon,
        accepted_horizon=jnp.where(accepted & ~is_first, old.horizon, old.accepted_horizon),
        scale=scale,
        peak=peak,
        is_close=is_close,
        converged=is_exact | (is_close & old.is_close),
        iterations=old.iterations + 1,
    )


def _goes_on(search: _Search) -> Flag:
    is_finite = array_module(search).isfinite(search.at.image).all()
    return is_finite & ~search.converged & (search.iterations < _MOST_ITERATIONS)


def _outcome(search: _Search) -> FixedPoint:
    step = array_module(search).where(search.converged, search.update.step, 0.0)
    return FixedPoint(search.at.state + step, search.converged, search.iterations)


def _search(function: Callable[[State], State], start: State, plain_steps: Index) -> _Search:
    def iterate(old: _Search) -> _Search:
        return _iterate(old, _linearise(function, *_candidate(old, plain_steps)))

    return jax.lax.while_loop(_goes_on, iterate, _begin(start, plain_steps))


_compiled_begin = compile_cached(_begin, optimise=False)
_compiled_iterate = compile_cached(_iterate)


def find_fixed_point_on_host(
    linearise: Callable[[Any, int], Linearisation], start: Any, plain_steps: int
) -> FixedPoint:
    """The same search, for a map that JAX does not run. It takes its own plain steps."""
    search = jax.device_get(_compiled_begin(start, cast(Any, np.int64(plain_steps))))
    while _goes_on(search):
        candidate, steps = _candidate(search, plain_steps)
        search = jax.device_get(_compiled_iterate(search, linearise(candidate, int(steps))))
    return _outcome(search)
