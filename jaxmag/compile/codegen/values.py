"""What stands for a JAX array during translation: an array of scalar nodes, or a table."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .graph import Node, Unsupported

MOST_ELEMENTS = 128  # of an array that is written out, if it is an input


class Table(NamedTuple):
    """A long array that stays in memory, from the C expression `start` on."""

    start: str
    shape: tuple[int, ...]
    dtype: np.dtype


Value: TypeAlias = np.ndarray | Table


def node_array(nodes: object) -> np.ndarray:
    """NumPy gives a bare node where an array has no axes left."""
    return np.asarray(nodes, object)


def elementwise(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    if all(array.ndim == 0 for array in arrays):
        return node_array(function(*(array[()] for array in arrays)))
    return node_array(np.frompyfunc(function, len(arrays), 1)(*arrays))


def written_out(value: Value, operation: str) -> np.ndarray:
    """The value's nodes, for an operation that cannot take a table."""
    if isinstance(value, Table):
        raise Unsupported(f"the operation {operation!r} on an array of shape {value.shape}")
    return value
