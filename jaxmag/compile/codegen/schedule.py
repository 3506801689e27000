"""Loop fission: how the operations that differ between lanes are split into loops over the lanes.

Short loops vectorise, compile quickly, and let the processor work on several of their turns at
once. Each has operations of one kind, so that those which vectorise badly hold up no others.
"""

import collections
import enum
import math

from .expressions import INLINED, calls_library
from .graph import Node

# Operations in a loop. Longer loops pass fewer values through memory, but lose what is said above.
_LONGEST_LOOP = 128
_LONGEST_NARROW_LOOP = 4 * _LONGEST_LOOP


class _Kind(enum.IntEnum):
    """The phases of a schedule take these in turn, over and over."""

    NARROW = 0  # random bits, of which a vector holds twice as many as of doubles
    ARITHMETIC = 1
    SERIES = 2  # exp and its like, whose long chains the processor overlaps best if they are alone
    LIBRARY = 3  # calls to libm, which do not vectorise


def _is_random_bits(node: Node) -> bool:
    return node.dtype.kind == "u" and node.dtype.itemsize == 4


class Scheduler:
    """It remembers the narrow nodes, since later loops may go on from them."""

    def __init__(self) -> None:
        self._narrow: set[Node] = set()

    def lane_loops(self, nodes: list[Node]) -> list[list[Node]]:
        """The nodes in loops, where none comes before its arguments."""
        phase_of: dict[Node, int] = {}
        phases = collections.defaultdict(list)
        for node in nodes:
            kind = self._kind(node)
            if kind is _Kind.NARROW:
                self._narrow.add(node)
            earliest = max((phase_of.get(arg, 0) for arg in node.args), default=0)
            wait = (kind - earliest) % len(_Kind)  # until the next phase of its kind
            phase_of[node] = earliest + wait
            phases[phase_of[node]].append(node)

        loops = []
        for phase, members in sorted(phases.items()):
            is_narrow = phase % len(_Kind) == _Kind.NARROW
            loops += _split_evenly(members, _LONGEST_NARROW_LOOP if is_narrow else _LONGEST_LOOP)
        return loops

    def _kind(self, node: Node) -> _Kind:
        if node.op in INLINED:
            return _Kind.SERIES
        # Whatever is made of random bits alone stays with them.
        has_narrow_args = all(arg in self._narrow for arg in node.args if arg.varying)
        if node.dtype.itemsize == 4 and has_narrow_args:
            return _Kind.NARROW
        if calls_library(node):
            return _Kind.LIBRARY
        if any(map(_is_random_bits, (node, *node.args))):
            return _Kind.NARROW
        return _Kind.ARITHMETIC


def _split_evenly(nodes: list[Node], longest: int) -> list[list[Node]]:
    count = math.ceil(len(nodes) / longest)
    length = math.ceil(len(nodes) / count)
    return [nodes[first : first + length] for first in range(0, len(nodes), length)]
