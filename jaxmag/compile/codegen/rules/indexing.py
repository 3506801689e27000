"""JAX's slices and gathers: loads from a table, or selections among an array's nodes."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmag.compile.codegen.graph import BOOL, INT, Node, Unsupported
from jaxmag.compile.codegen.values import (
    MOST_ELEMENTS,
    Table,
    Value,
    elementwise,
    node_array,
    written_out,
)

from .composites import Composites


def _details(constants: np.ndarray) -> np.ndarray:
    return np.array([node.detail for node in constants.flat], np.int64).reshape(constants.shape)


def _is_plain_lookup(params: dict[str, Any], array: Value, indices: np.ndarray) -> bool:
    """Whether it takes many single entries of a vector, at known places within it."""
    if isinstance(array, Table) or array.ndim != 1 or indices.ndim < 2:
        return False
    if params["dimension_numbers"].offset_dims or not all(x.is_constant for x in indices.flat):
        return False
    places = _details(indices)
    return bool(np.all((places >= 0) & (places < len(array))))


class Indexing:
    """Each public method takes the `params` and the operands of JAX's primitive."""

    def __init__(self, composites: Composites) -> None:
        self.composites = composites
        self.graph = composites.graph

    def static_slice(self, params: dict[str, Any], array: Value) -> np.ndarray:
        starts = params["start_indices"]
        limits = params["limit_indices"]
        strides = params["strides"]
        sizes = np.subtract(limits, starts)
        if isinstance(array, Table) and not strides and np.prod(sizes) <= MOST_ELEMENTS:
            return self._load(array, [self._index(start) for start in starts], sizes.tolist())
        slices = tuple(map(slice, starts, limits, strides or [1] * len(starts)))
        return node_array(written_out(array, "slice")[slices])

    def dynamic_slice(
        self, params: dict[str, Any], array: Value, *starts: np.ndarray
    ) -> np.ndarray:
        sizes = params["slice_sizes"]
        clamped = [
            self._clamp(start.item(), extent - size)
            for start, extent, size in zip(starts, array.shape, sizes, strict=True)
        ]
        if isinstance(array, Table):
            return self._load(array, clamped, sizes)
        for axis, (start, size) in enumerate(zip(clamped, sizes, strict=True)):
            possible = range(array.shape[axis] - size + 1)
            places = [int(start.detail)] if start.is_constant else possible
            windows = [np.take(array, range(place, place + size), axis) for place in places]
            array = self._select_among(start, windows)
        return array

    def gather(self, params: dict[str, Any], array: Value, indices: np.ndarray) -> np.ndarray:
        numbers = params["dimension_numbers"]
        if numbers.operand_batching_dims:
            raise Unsupported("the operation 'gather' with batch dimensions")
        fills = params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        if fills:  # JAX then lets an index wrap into 32 bits
            indices = elementwise(lambda x: self.composites.cast(x, np.dtype(np.int32)), indices)

        if _is_plain_lookup(params, array, indices):
            return written_out(array, "gather")[_details(indices[..., 0])]

        axes = range(len(array.shape))
        windows = np.empty(indices.shape[:-1], object)
        for place in np.ndindex(windows.shape):
            given = dict(zip(numbers.start_index_map, indices[place], strict=True))
            starts = [node_array(given.get(axis, self._index(0))) for axis in axes]
            window = self.dynamic_slice(params, array, *starts)
            if fills:
                window = self._fill_outside(params, array.shape, given, window)
            windows[place] = np.squeeze(window, numbers.collapsed_slice_dims)

        stacked = np.stack([node_array(window) for window in windows.ravel()])
        stacked = stacked.reshape(windows.shape + stacked.shape[1:])
        return np.moveaxis(stacked, range(windows.ndim, stacked.ndim), numbers.offset_dims)

    def _index(self, number: int) -> Node:
        return self.graph.constant(number, INT)

    def _load(self, table: Table, starts: list[Node], sizes: Sequence[int]) -> np.ndarray:
        apply = self.graph.apply
        window = np.empty(sizes, object)
        for place in itertools.product(*map(range, sizes)):
            flat = self._index(0)  # in row-major order
            for start, offset, extent in zip(starts, place, table.shape, strict=True):
                along_axis = apply("add", start, self._index(offset))
                row_start = apply("mul", flat, self._index(extent))
                flat = apply("add", row_start, along_axis)
            window[place] = apply("load", flat, dtype=table.dtype, detail=table.start)
        return window

    def _clamp(self, index: Node, last: int) -> Node:
        """An index of any type of integer, moved into the range from 0 to `last`."""
        graph = self.graph
        if not last:
            return graph.constant(0, INT)
        if index.is_constant and index.dtype.kind == "u" and index.detail >= 2**31:
            raise Unsupported(f"the index {index.detail}")  # XLA takes it for a negative one
        highest = graph.constant(min(last, np.iinfo(index.dtype).max), index.dtype)
        if index.dtype.kind == "i":
            index = graph.apply("max", index, graph.constant(0, index.dtype))
        return graph.apply("cast", graph.apply("min", index, highest), dtype=INT)

    def _select_among(self, start: Node, windows: list[Any]) -> np.ndarray:
        chosen = np.empty(windows[0].shape, object)
        for place in np.ndindex(chosen.shape):
            chosen[place] = self.composites.select(start, *(window[place] for window in windows))
        return chosen

    def _fill_outside(
        self, params: dict[str, Any], shape: Sequence[int], starts: dict[int, Node], window: Any
    ) -> np.ndarray:
        """The window, or the fill value where it does not lie within the array."""
        graph = self.graph
        inside = graph.constant(True, BOOL)
        for axis, start in starts.items():
            clamped = self._clamp(start, shape[axis] - params["slice_sizes"][axis])
            unmoved = graph.apply("eq", clamped, graph.apply("cast", start, dtype=INT))
            inside = graph.apply("and", inside, unmoved)

        def fill(entry: Node) -> Node:
            filler = graph.constant(params["fill_value"], entry.dtype)
            return graph.apply("select", inside, entry, filler)

        return elementwise(fill, window)
