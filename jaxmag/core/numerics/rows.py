"""One function of scalars on every row of a matrix, in code that does not grow with the rows."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import jax
from jaxtyping import PyTree

_as_loops = contextvars.ContextVar("as_loops", default=False)


def map_rows(function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """The function along the arrays' first axis: vectorised for XLA, and as a loop for C."""
    if _as_loops.get():
        return jax.lax.map(lambda rows: function(*rows), arrays)
    return jax.vmap(function)(*arrays)


@contextlib.contextmanager
def as_loops() -> Iterator[None]:
    """For tracing a program that will become C."""
    token = _as_loops.set(True)
    try:
        yield
    finally:
        _as_loops.reset(token)
