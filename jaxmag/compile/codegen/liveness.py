"""Which nodes of a graph its results need. The others are dead code."""

import collections
from collections.abc import Collection, Iterable, Iterator

from .graph import Node, Scope, Store


def _loops(scope: Scope) -> Iterator[Scope]:
    """This scope and all that lie within it."""
    yield scope
    for step in scope.steps:
        if isinstance(step, Scope):
            yield from _loops(step)


def _carried_dependencies(root: Scope) -> dict[Node, list[Node]]:
    """What each loop variable depends on, which its `args` do not say."""
    dependencies = {}
    for loop in _loops(root):
        for carry in loop.carries:
            test = [loop.condition] if loop.condition else []
            dependencies[carry.inside] = [carry.first, carry.next, *test]
            dependencies[carry.after] = [carry.inside]
    return dependencies


def use_counts(root: Scope, results: Iterable[Node]) -> dict[Node, int]:
    """The live nodes, each with the number of its uses."""
    carried = _carried_dependencies(root)
    uses: collections.Counter[Node] = collections.Counter()
    worklist = list(results)
    while worklist:
        node = worklist.pop()
        uses[node] += 1
        if uses[node] == 1:
            worklist += node.args
            worklist += carried.get(node, [])
    return uses


def operands(
    root: Scope, live: Collection[Node], stores: Iterable[Store]
) -> tuple[set[Node], set[Node]]:
    """The nodes that are read as single numbers, and those of them that lanes read."""
    readings = [(store.value, store.varying) for store in stores]
    for node in live:
        if node.op not in ("fetch", "cells"):  # these read memory
            readings += [(arg, node.varying) for arg in node.args]
    for loop in _loops(root):
        for carry in loop.carries:
            if carry.inside in live:
                readings += [(value, carry.inside.varying) for value in (carry.first, carry.next)]
    return {node for node, _ in readings}, {node for node, in_lanes in readings if in_lanes}
