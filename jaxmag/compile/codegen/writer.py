"""A graph as C statements.

A lane is one of the trajectories that are computed side by side. What is uniform, the same in all
lanes, is computed once. What is varying goes into short loops over the lanes, which `lanes.py`
writes.
"""

from collections.abc import Iterable, Sequence

from .expressions import Syntax
from .graph import Carry, Node, Scope, Store
from .lanes import LaneLoops
from .liveness import operands, use_counts
from .memory import counter_name
from .storage import Cells

_INDENT = "    "


class Writer:
    """Collects the statements that the `wanted` stores need in `lines`."""

    def __init__(self, syntax: Syntax, root: Scope, wanted: Iterable[Store]) -> None:
        wanted = list(wanted)
        self.syntax = syntax
        self.uses = use_counts(root, [store.value for store in wanted])
        self.lines: list[str] = []
        self.cells = Cells("w->cells[{}][i]" if syntax.vectorised else "cells[{}]")
        self.lanes = LaneLoops(syntax, self.uses, self.name)
        self._names: dict[Node, str] = {}
        self._counters: list[str] = []  # of the rolled loops that are open
        self._operands, self._read_by_lanes = operands(root, self.uses, wanted)

    def name(self, node: Node) -> str:
        """Its variable, or a constant's literal."""
        if node.is_constant:
            return self.syntax.literal(node.detail)
        if node.op == "counter":
            return counter_name(node.scope)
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
            live_strips = [strip for strip in step.strips if strip in self.uses]
            if live_carries or live_strips:
                self._write_loop(step, live_carries, live_strips, before=block)
                block = []
        self._write_block(block, stores)

    def _write_loop(
        self, loop: Scope, carries: list[Carry], strips: list[Node], before: list[Node]
    ) -> None:
        """A loop of the program. The block `before` it also sets its variables."""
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
        uniform = {
            carry: variable
            for carry, variable in variables.items()
            if not carry.inside.varying and carry.first.op != "cells"
        }

        counter = counter_name(loop)
        for strip in strips:
            target = self.cells.allocate(loop.turns, strip).format(counter)
            updates.append(Store(target, strip.args[0], strip.varying))

        self._write_block(before, initial)
        outer_counters = self._counters
        if loop.turns:
            self.lines.append(f"for (int {counter} = 0; {counter} < {loop.turns}; {counter}++) {{")
            self._counters = [*outer_counters, counter]
        else:
            self.lines.append("for (;;) {")
        for carry, variable in uniform.items():
            if self._is_read_in_body(carry):  # from a copy, so that no update sees another
                self._define(carry.inside, variable)
        if loop.condition:
            self.write_steps(loop.steps[: loop.tested])
            self.lines.append(f"if (!{self.name(loop.condition)}) break;")
        self.write_steps(loop.steps[loop.tested :], updates)
        self.lines.append("}")
        self._counters = outer_counters
        for carry, variable in uniform.items():
            if carry.after in self.uses:
                self._define(carry.after, variable)

    def _declare(self, carry: Carry) -> str:
        """A place for a loop's variable, as a C expression."""
        if carry.first.op == "cells":
            return self.cells.allocate(len(carry.first.args), carry.inside, carry.after)
        if carry.inside.varying:
            return self.lanes.allocate(carry.inside, carry.after)
        variable = f"c{self.name(carry.inside)}"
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
        """A basic block: the uniform nodes, the loops over lanes, and the other stores."""
        copies = [store for store in stores if store.value.op == "cells"]
        stores = [store for store in stores if store.value.op != "cells"]
        computed = []
        for node in nodes:
            place = self._place_of(node)
            if node.op == "keep":
                target = self.cells.allocate(1, node).format(0)
                stores.append(Store(target, node.args[0], node.varying))
            elif node.op == "cell" and node not in self._operands:
                continue  # only rolled loops read it
            elif not node.varying:
                self._define(node, place)
            elif place:
                self.lanes.places[node] = place
            else:
                computed.append(node)

        varying_stores = [store for store in stores if store.varying]
        self.lines += self.lanes.write(computed, varying_stores, self._counters)
        for store in stores:
            if not store.varying:
                self.lines.append(f"{store.target} = {self.name(store.value)};")
        for store in copies:
            self._write_copy(store)

    def _place_of(self, node: Node) -> str | None:
        """Where a node is read from, if it is not computed."""
        if node.op == "source":
            place = node.detail
        elif node.op == "cell":
            place = self.cells.of(node)
        elif node.op == "fetch":
            place = self.cells.in_turn(node.args[1:], counter_name(node.scope))
        else:
            return None
        return f"({self._type(node)}){place}"

    def _write_copy(self, store: Store) -> None:
        cells = store.value.args
        loop = f"for (int k = 0; k < {len(cells)}; k++)"
        assignment = f"{store.target.format('k')} = {self.cells.in_turn(cells, 'k')};"
        if store.varying:
            self.lines += self.lanes.write_copy(loop, assignment)
        else:
            self.lines.append(f"{loop} {assignment}")

    def _type(self, node: Node) -> str:
        return self.syntax.c_type(node.dtype)

    def _define(self, node: Node, expression: str | None = None) -> None:
        expression = expression or self.syntax.write(node, *map(self.name, node.args))
        self.lines.append(f"const {self._type(node)} {self.name(node)} = {expression};")
        if node in self._read_by_lanes:
            self.lines.append(self.lanes.share(node))


def indented(lines: Iterable[str], depth: int = 1) -> str:
    result = []
    for line in lines:
        if line.startswith("}"):
            depth -= 1
        is_directive = line.startswith("#")
        result.append(line if is_directive else _INDENT * depth + line)
        if line.endswith("{"):
            depth += 1
    return "\n".join(result)
