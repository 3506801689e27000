"""One function of scalars on every row of a matrix, in code that does not grow with the rows."""

import contextlib
import contextvars
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxmag.core.context import set_within

_as_loops = contextvars.ContextVar("as_loops", default=False)


def map_rows(function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """The function along the arrays' first axis: vectorised for XLA, and as a loop for C."""
    if _as_loops.get():
        return jax.lax.map(lambda rows: function(*rows), arrays)
    return jax.vmap(function)(*arrays)


def as_loops() -> contextlib.AbstractContextManager[None]:
    """For tracing a program that will become C."""
    return set_within(_as_loops, True)
