"""Whether a part's equations depend on the time, and whether they repeat."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import ArrayLike

from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.core.numerics.arrays import array_module
from jaxmag.core.tracing import trace_program
from jaxmag.model.controllers.base import Controller
from jaxmag.model.parts.base import Part

from .equations import call_equations, count_arguments, signals_from

_TRIALS = 512  # pairs of times, each at a random state; more would catch a briefer difference
_DECADES = 6  # over which the states' sizes range on each side of 1, and the times below `horizon`
_SAME = 1e-6  # relative; far below any effect on a result
_ROUNDING = 1e-14  # of a late time, relative


def _used_arguments(part: Part) -> Sequence[bool]:
    """Which of the numbers of `call_equations`, and then the time, enter what it computes."""
    zeros = (0.0,) * count_arguments(part)
    program, _ = trace_program(partial(call_equations, part), zeros, 0.0)
    return partial_eval.dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))[1]


def reads_time(part: Part) -> bool:
    return _used_arguments(part)[-1]


def has_period(part: Part, period: Scalar | None, horizon: float) -> Batched:
    """Whether the equations repeat with this period until `horizon`. None asks for any period.

    They are compared at random states of all sizes, so that no saturation hides the time.
    """
    if not reads_time(part):
        return True
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-_DECADES, _DECADES, (_TRIALS, 1))
    states = jnp.asarray(sizes * rng.normal(size=(_TRIALS, count_arguments(part))))
    if period is None:
        early = np.zeros(_TRIALS)
        late = horizon * 10 ** rng.uniform(-_DECADES, 0, _TRIALS)
    else:
        early = period * rng.random(_TRIALS)
        whole_periods = np.rint(max(horizon / period, 2) ** rng.random(_TRIALS))
        late = early + period * whole_periods

    def evaluate(times: ArrayLike) -> np.ndarray:
        rows = (states, jnp.asarray(times))
        results = jax.lax.map(lambda row: call_equations(part, tuple(row[0]), row[1]), rows)
        xp = array_module(results)
        return xp.hstack([xp.reshape(x, (_TRIALS, -1)) for x in jax.tree.leaves(results)])

    before = evaluate(early)
    after = evaluate(late)
    nudged = evaluate(late * (1 + _ROUNDING))
    with np.errstate(all="ignore"):  # a random state may lie outside the equations' domain
        allowed = _SAME * abs(after) + abs(nudged - after)
        return ~(abs(after - before) > allowed).any()


def reads_photocurrent(controller: Controller) -> bool:
    """For a controller of one coil."""
    used = signals_from(controller, 0.0, iter(_used_arguments(controller)))
    return bool(used.photocurrent)
