"""Long arrays in memory, and rolled loops over them, whose code does not grow with their length.

An array stays an array of scalar nodes, each of which is a *cell* of memory. So slices, transposes
and padding cost nothing: a rolled loop looks up in a table which cell it reads in each turn.

- A `strip` is the cells that a loop fills, one in each turn.
- A `cell` is one place in a strip, or in a long variable of a `while` loop.
- A `keep` puts one number into a cell of its own.
- A `fetch` reads one of its cells in each turn.
- `cells` lists those that a `Store` copies.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .graph import INT, Graph, Node, Scope
from .values import elementwise, node_array

MEMORY_OPERATIONS = ("cell", "keep", "fetch")
# Of an array that is held in variables. The triangle of a covariance of nine states has 45.
MOST_IN_VARIABLES = 44

_Body = Callable[[list[np.ndarray]], Sequence[np.ndarray]]


def is_long(shape: Sequence[int], dtype: np.dtype) -> bool:
    """Whether such an array belongs in memory, which holds floats."""
    return dtype.kind == "f" and math.prod(shape) > MOST_IN_VARIABLES


def is_in_memory(array: np.ndarray) -> bool:
    """Whether it is long, and more of it lies in cells than is worth writing out."""
    return array.size > MOST_IN_VARIABLES and (
        sum(node.op == "cell" for node in array.flat) > MOST_IN_VARIABLES
    )


def can_roll(arrays: Sequence[np.ndarray]) -> bool:
    """Whether all that changes along their first axis is floats, or counts up."""
    return all(
        column[0].dtype.kind == "f" or _is_one_node(column) or _counts_up(column)
        for array in arrays
        for column in _columns(array)
    )


def _columns(array: np.ndarray) -> np.ndarray:
    """For each place in a turn's slice, its nodes over the turns."""
    return array.reshape(len(array), -1).T


def _is_one_node(column: np.ndarray) -> bool:
    return all(node is column[0] for node in column)


def _counts_up(column: np.ndarray) -> bool:
    if column[0].dtype.kind not in "iu" or not all(node.is_constant for node in column):
        return False
    return all(int(node.detail) == int(column[0].detail) + k for k, node in enumerate(column))


def counter_name(loop: Scope) -> str:
    return f"j{loop.depth}"


class Memory:
    """With `lanes`, each lane has cells of its own."""

    def __init__(self, graph: Graph, *, lanes: bool) -> None:
        self.graph = graph
        self.lanes = lanes

    def roll(
        self, loop: Scope, outer: Scope, arrays: Sequence[np.ndarray], body: _Body
    ) -> list[np.ndarray]:
        """body(slices) for each slice along the arrays' first axis, stacked. It fills `loop`."""
        counter = Node("counter", (), INT, loop, varying=False)
        fetched: dict[Node, np.ndarray] = {}

        def fetch(column: np.ndarray) -> Node:
            if _is_one_node(column):
                return column[0]
            if _counts_up(column):
                turn = self.graph.apply("cast", counter, dtype=column[0].dtype)
                return self.graph.apply("add", column[0], turn)
            cells = map(self._in_cell, column)
            node = self._node("fetch", counter, *cells, scope=loop)
            fetched[node] = column
            return node

        slices = [
            node_array(list(map(fetch, _columns(array)))).reshape(array.shape[1:])
            for array in arrays
        ]
        results = body(slices)
        outer.steps.append(loop)

        def over_turns(node: Node) -> np.ndarray:
            if node.scope is not loop:
                return np.full(loop.turns, node)
            if node not in fetched:  # what the body hands on unchanged stays where it is
                fetched[node] = self._fill_strip(node, loop, outer)
            return fetched[node]

        return [
            node_array([over_turns(node) for node in result.flat]).T.reshape(
                loop.turns, *result.shape
            )
            for result in results
        ]

    def read_source(self, form: str, size: int, dtype: np.dtype, outer: Scope) -> np.ndarray:
        """The cells of an array that the C expression `form` gives, with {} for the index."""
        loop = Scope(outer.depth + 1, turns=size)
        element = form.format(counter_name(loop))
        value = self.graph.source(element, dtype, loop, varying=self.lanes)
        outer.steps.append(loop)
        return self._fill_strip(value, loop, outer)

    def cells_of(self, block: Node, size: int) -> np.ndarray:
        """Those of a strip or a long variable. They must be made where it has its values."""
        cells = [self._node("cell", block, scope=block.scope, detail=k) for k in range(size)]
        return node_array(cells)

    def listed(self, array: np.ndarray, scope: Scope) -> Node:
        """A whole array as one node, which a `Store` can copy."""
        cells = tuple(map(self._in_cell, array.flat))
        return Node("cells", cells, cells[0].dtype, scope, self.lanes)

    def map(self, operation: Callable[..., Node], outer: Scope, *arrays: np.ndarray) -> np.ndarray:
        """An operation on each element of arrays of one shape, into new cells."""
        loop = Scope(outer.depth + 1, turns=arrays[0].size)
        flat = [array.ravel() for array in arrays]
        (result,) = self.roll(loop, outer, flat, lambda own: [elementwise(operation, *own)])
        return result.reshape(arrays[0].shape)

    def copied(self, array: np.ndarray, outer: Scope) -> np.ndarray:
        """The same numbers in new cells."""
        loop = Scope(outer.depth + 1, turns=array.size)
        counter = Node("counter", (), INT, loop, varying=False)
        value = self._node("fetch", counter, *map(self._in_cell, array.flat), scope=loop)
        outer.steps.append(loop)
        return self._fill_strip(value, loop, outer).reshape(array.shape)

    def _fill_strip(self, value: Node, loop: Scope, outer: Scope) -> np.ndarray:
        strip = Node("strip", (value,), value.dtype, outer, self.lanes, loop.turns)
        loop.strips.append(strip)
        return self.cells_of(strip, loop.turns)

    def _in_cell(self, node: Node) -> Node:
        return node if node.op == "cell" else self.graph.keep(node, varying=self.lanes)

    def _node(self, op: str, *args: Node, scope: Scope, detail: int | None = None) -> Node:
        node = Node(op, args, args[-1].dtype, scope, self.lanes, detail)
        scope.steps.append(node)
        return node
