"""A graph as C statements.

A lane is one of the trajectories that are computed side by side. What is uniform, the same in all
lanes, is computed once. What is varying goes into short loops over the lanes, which hand their
results on through rows of a workspace. The rows are allocated like registers.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .expressions import Syntax
from .graph import Carry, Node, Scope
from .liveness import use_counts
from .schedule import Scheduler

_INDENT = "    "


class Store(NamedTuple):
    """`target` = `value`, in a lane `i` if it is `varying`. `old` is the node that reads it."""

    target: str
    value: Node
    varying: bool
    old: Node | None = None


def _stores_by_loop(loops: list[list[Node]], stores: list[Store]) -> list[list[Store]]:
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


class Writer:
    """Collects the statements that the `wanted` nodes need in `lines`."""

    def __init__(self, syntax: Syntax, root: Scope, wanted: Iterable[Node]) -> None:
        self.syntax = syntax
        self.uses = use_counts(root, wanted)
        self.lines: list[str] = []
        self.rows: collections.Counter[str] = collections.Counter()  # of the workspace, by C type
        self._free_rows: dict[str, list[str]] = collections.defaultdict(list)
        self._locations: dict[Node, str] = {}  # where a varying node is kept between loops
        self._names: dict[Node, str] = {}
        self._scheduler = Scheduler()

    def name(self, node: Node) -> str:
        """Its variable, or a constant's literal."""
        if node.is_constant:
            return self.syntax.literal(node.detail)
        return self._names.setdefault(node, f"v{len(self._names)}")

    def write_steps(self, steps: Sequence[Node | Scope], stores: Sequence[Store] = ()) -> None:
        """The steps in turn, and then all the stores as if at once."""
        block: list[Node] = []
        for step in steps:
            if isinstance(step, Node):
                if step in self.uses:
                    block.append(step)
                continue
            live_carries = [carry for carry in step.carries if carry.inside in self.uses]
            if live_carries:
                self._write_while(step, live_carries, before=block)
                block = []
        self._write_block(block, stores)

    def finish(self) -> str:
        """The statements, indented for a function's body."""
        depth = 1
        indented = []
        for line in self.lines:
            if line.startswith("}"):
                depth -= 1
            is_directive = line.startswith("#")
            indented.append(line if is_directive else _INDENT * depth + line)
            if line.endswith("{"):
                depth += 1
        return "\n".join(indented)

    def _write_while(self, loop: Scope, carries: list[Carry], before: list[Node]) -> None:
        """A loop of the program. The block `before` it also sets its variables."""
        assert loop.condition
        variables = {carry: self._declare(carry) for carry in carries}
        initial = [
            Store(variable, carry.first, carry.inside.varying)
            for carry, variable in variables.items()
        ]
        updates = [
            Store(variable, carry.next, carry.inside.varying, old=carry.inside)
            for carry, variable in variables.items()
            if carry.next is not carry.inside
        ]

        self._write_block(before, initial)
        self.lines.append("for (;;) {")
        for carry, variable in variables.items():
            # The body reads a copy, so that no update sees another.
            if not carry.inside.varying and self._is_read_in_body(carry):
                self._define(carry.inside, variable)
        self.write_steps(loop.steps[: loop.tested])
        self.lines.append(f"if (!{self.name(loop.condition)}) break;")
        self.write_steps(loop.steps[loop.tested :], updates)
        self.lines.append("}")

    def _declare(self, carry: Carry) -> str:
        """A place for a loop's variable, as a C expression."""
        if carry.inside.varying:
            # Rows that are free now may be in use again by the time that this is set.
            row = self._new_row(carry.inside)
            self._locations[carry.inside] = row
            self._locations[carry.after] = row
            return row
        variable = f"c{self.name(carry.inside)}"
        self._names[carry.after] = variable
        self.lines.append(f"{self._type(carry.inside)} {variable};")
        return variable

    def _is_read_in_body(self, carry: Carry) -> bool:
        uses = self.uses[carry.inside]
        if carry.after in self.uses:
            uses -= 1
        if carry.next is carry.inside:
            uses -= 1
        return uses > 0

    def _write_block(self, nodes: list[Node], stores: Sequence[Store]) -> None:
        """A basic block: the uniform nodes, the loops over lanes, and the uniform stores."""
        varying = []
        for node in nodes:
            if not node.varying:
                self._define(node)
            elif node.op == "source":
                self._locations[node] = self._expression(node)
            else:
                varying.append(node)
        self._write_lane_loops(varying, [store for store in stores if store.varying])
        for store in stores:
            if not store.varying:
                self._assign(store.target, store.value)

    def _write_lane_loops(self, nodes: list[Node], stores: list[Store]) -> None:
        loops = self._scheduler.lane_loops(nodes)
        if stores and not loops:
            loops = [[]]
        uses_left = {node: self.uses[node] for node in nodes}
        for loop, own_stores in zip(loops, _stores_by_loop(loops, stores), strict=True):
            self._write_lane_loop(loop, own_stores, uses_left)

    def _write_lane_loop(
        self, nodes: list[Node], stores: list[Store], uses_left: dict[Node, int]
    ) -> None:
        """Load, compute, and store. `uses_left` counts down for the nodes of this block."""
        operands = [arg for node in nodes for arg in node.args]
        operands += [store.value for store in stores]
        for operand in operands:
            if operand in uses_left:
                uses_left[operand] -= 1
        own = set(nodes)
        inputs = [node for node in dict.fromkeys(operands) if node.varying and node not in own]

        self.lines.append("#pragma omp simd")
        self.lines.append("for (int i = 0; i < LANES; i++) {")
        for node in inputs:
            self._define(node, self._locations[node])
            if uses_left.get(node) == 0:
                self._release_row(node)
        for node in nodes:
            self._define(node)
            if uses_left[node] > 0:
                self._spill(node)
        for store in stores:
            self._assign(store.target, store.value)
        self.lines.append("}")

    def _spill(self, node: Node) -> None:
        """Keep it in a row of the workspace, for later loops."""
        free = self._free_rows[self._type(node)]
        row = free.pop() if free else self._new_row(node)
        self._locations[node] = row
        self._assign(row, node)

    def _new_row(self, node: Node) -> str:
        c_type = self._type(node)
        number = self.rows[c_type]
        self.rows[c_type] += 1
        return f"w->{c_type}_[{number}][i]"

    def _release_row(self, node: Node) -> None:
        self._free_rows[self._type(node)].append(self._locations.pop(node))

    def _type(self, node: Node) -> str:
        return self.syntax.c_type(node.dtype)

    def _expression(self, node: Node) -> str:
        if node.op == "source":
            return f"({self._type(node)}){node.detail}"
        return self.syntax.write(node, *map(self.name, node.args))

    def _define(self, node: Node, expression: str | None = None) -> None:
        expression = expression or self._expression(node)
        self.lines.append(f"const {self._type(node)} {self.name(node)} = {expression};")

    def _assign(self, target: str, value: Node) -> None:
        self.lines.append(f"{target} = {self.name(value)};")
