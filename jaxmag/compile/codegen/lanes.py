"""The loops over lanes, each as a small C function of its own.

A compiler's time grows as the square of a function's length, so many short ones compile in a time
that is linear in their number. A block's functions run on one tile of lanes after another, so that
the rows in which they hand on their results stay in the first-level cache.
"""

import collections
from collections.abc import Callable, Mapping, Sequence

from .expressions import Syntax
from .graph import Node, Store
from .schedule import Scheduler
from .storage import Rows

# The kernel's frame defines both macros.
_PARAMETERS = "PARAMETERS"
_ARGUMENTS = "ARGUMENTS(t)"
_OVER_LANES = ("#pragma omp simd", "for (int i = 0; i < LANES; i++) {")


def _stores_by_loop(loops: list[list[Node]], stores: Sequence[Store]) -> list[list[Store]]:
    """Each store in the first loop where its value is there, and the old one is done with."""
    last = len(loops) - 1
    defined_in: dict[Node, int] = {}
    last_read_in: dict[Node, int] = {}
    for number, loop in enumerate(loops):
        for node in loop:
            defined_in[node] = number
            last_read_in.update(dict.fromkeys(node.args, number))
    # A value from outside these loops is stored in the last one, so it is read there too.
    for store in stores:
        if store.value not in defined_in:
            last_read_in[store.value] = last

    by_loop: list[list[Store]] = [[] for _ in loops]
    for store in stores:
        value_ready = defined_in.get(store.value, last)
        target_free = last_read_in.get(store.old, 0) if store.old else 0
        by_loop[max(value_ready, target_free)].append(store)
    return by_loop


class LaneLoops:
    """`uses` counts each node's uses in the whole program, and `name` gives its variable."""

    def __init__(
        self, syntax: Syntax, uses: Mapping[Node, int], name: Callable[[Node], str]
    ) -> None:
        self.syntax = syntax
        self.uses = uses
        self.name = name
        self.functions: dict[str, list[str]] = {}  # the statements, by their declaration
        self.own_rows = Rows("w")
        self.scratch_rows = Rows("x")
        self.shared: list[str] = []  # the members of `u`
        self.places: dict[Node, str] = {}  # where a loop finds a node that it does not compute
        self._scheduler = Scheduler()

    def allocate(self, *nodes: Node) -> str:
        """A row that these nodes keep for good."""
        row = self.own_rows.take(self._type(nodes[0]))
        self.places.update(dict.fromkeys(nodes, row))
        return row

    def share(self, uniform: Node) -> str:
        """The statement that hands a uniform value to the lanes."""
        name = self.name(uniform)
        self.shared.append(f"{self._type(uniform)} {name};")
        self.places[uniform] = f"u->{name}"
        return f"u->{name} = {name};"

    def write(self, nodes: list[Node], stores: list[Store], counters: Sequence[str]) -> list[str]:
        """The statements for a block's varying part, within the rolled loops of these counters."""
        loops = self._scheduler.lane_loops(nodes)
        if not loops and not stores:
            return []
        loops = loops or [[]]
        uses_here = collections.Counter(arg for node in nodes for arg in node.args)
        uses_here.update(store.value for store in stores)
        # What no other block reads needs only a scratch row, until its count is down to 0.
        uses_left = {node: self.uses[node] for node in nodes if uses_here[node] == self.uses[node]}
        calls = [
            self._add_function(self._loop_body(loop, own_stores, uses_left), counters)
            for loop, own_stores in zip(loops, _stores_by_loop(loops, stores), strict=True)
        ]
        return _over_tiles(calls)

    def write_copy(self, loop: str, assignment: str) -> list[str]:
        body = [f"{loop} {{", *_OVER_LANES, assignment, "}", "}"]
        return _over_tiles([self._add_function(body, counters=())])

    def _add_function(self, body: list[str], counters: Sequence[str]) -> str:
        """Gives its call."""
        name = f"lanes{len(self.functions)}"
        parameters = ", ".join([_PARAMETERS, *(f"int64_t {counter}" for counter in counters)])
        self.functions[f"LOOP {name}({parameters})"] = body
        return f"{name}({', '.join([_ARGUMENTS, *counters])});"

    def _loop_body(
        self, nodes: list[Node], stores: list[Store], uses_left: dict[Node, int]
    ) -> list[str]:
        """Each operand is loaded where it is first needed, which keeps few registers busy."""
        lines = []
        present: set[Node] = set()
        uses_here = collections.Counter(arg for node in nodes for arg in node.args)
        uses_here.update(store.value for store in stores)

        def load(operand: Node) -> None:
            if operand in present or operand.is_constant:
                return
            present.add(operand)
            lines.append(self._definition(operand, self.places[operand]))
            if operand in uses_left:
                uses_left[operand] -= uses_here[operand]
                if not uses_left[operand]:
                    self.scratch_rows.release(self._type(operand), self.places.pop(operand))

        for node in nodes:
            for arg in node.args:
                load(arg)
            present.add(node)
            expression = self.syntax.write(node, *map(self.name, node.args))
            lines.append(self._definition(node, expression))
            if self.uses[node] > uses_here[node]:
                rows = self.scratch_rows if node in uses_left else self.own_rows
                self.places[node] = rows.take(self._type(node))
                lines.append(f"{self.places[node]} = {self.name(node)};")
            if node in uses_left:
                uses_left[node] -= uses_here[node]
        for store in stores:  # all are read before any is written over
            load(store.value)
        lines += [f"{store.target} = {self.name(store.value)};" for store in stores]
        return [*_OVER_LANES, *lines, "}"]

    def _type(self, node: Node) -> str:
        return self.syntax.c_type(node.dtype)

    def _definition(self, node: Node, expression: str) -> str:
        return f"const {self._type(node)} {self.name(node)} = {expression};"


def _over_tiles(calls: list[str]) -> list[str]:
    return ["for (int64_t t = 0; t < tiles; t++) {", *calls, "}"]
