"""Forward-mode derivatives of compiled functions, with respect to a few coordinates.

The map from coordinates to a model runs outside the compiled function, so that one compilation
serves every experiment in which the same leaves move.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

Point: TypeAlias = Float[Array, " free"] | np.ndarray


class Varied(NamedTuple):
    """A model, and its derivatives along a leading axis: None where a leaf does not move."""

    model: PyTree
    slopes: PyTree


def linearise(
    build: Callable[[Point], PyTree], point: np.ndarray, moving: PyTree
) -> tuple[Varied, PyTree]:
    """`moving` marks the leaves that depend on the point. Pass None first, and then keep it."""
    build(point)  # only plain numbers are checked against their settings' ranges
    fixed = []

    def floats(point: Point) -> tuple[PyTree, PyTree]:
        # The model too comes from here: one with a traced setting may have parts that a 0 omits.
        model = build(point)
        arrays, rest = eqx.partition(model, eqx.is_array)
        fixed.append(rest)
        return eqx.filter(model, eqx.is_inexact_array if moving is None else moving), arrays

    jacobian, arrays = jax.jacfwd(floats, has_aux=True)(point)
    model = eqx.combine(jax.tree.map(np.asarray, arrays), fixed[0])
    slopes = jax.tree.map(lambda j: np.moveaxis(np.asarray(j), -1, 0), jacobian)
    if moving is None:
        moving = jax.tree.map(lambda _, j: j is not None and bool(j.any()), model, slopes)
        slopes = jax.tree.map(lambda keep, j: j if keep else None, moving, slopes)
    return Varied(model, slopes), moving


def push(
    function: Callable[..., PyTree], varied: Varied, state: PyTree, state_slopes: PyTree
) -> PyTree:
    """function(model, state), and its derivatives along a leading axis."""
    along = partial(push_one, function, varied.model)
    return jax.vmap(lambda slope, own: along(slope, state, own), out_axes=(None, 0))(
        varied.slopes, state_slopes
    )


def push_one(
    function: Callable[..., PyTree],
    model: PyTree,
    slope: PyTree,
    state: PyTree,
    state_slope: PyTree,
) -> tuple[PyTree, PyTree]:
    """The same along one direction."""
    moving = jax.tree.map(lambda _, own: own is not None, model, slope)
    parameters, fixed = eqx.partition(model, moving)
    floats, rest = eqx.partition(state, eqx.is_inexact_array)

    def split(parameters: PyTree, floats: PyTree) -> PyTree:
        out = function(eqx.combine(parameters, fixed), eqx.combine(floats, rest))
        return eqx.partition(out, eqx.is_inexact_array)

    out, out_slope, others = jax.jvp(
        split, (parameters, floats), (slope, state_slope), has_aux=True
    )
    return eqx.combine(out, others), out_slope
