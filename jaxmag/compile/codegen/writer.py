"""A graph as C statements.

What all lanes share is computed once. The rest goes into short loops over the lanes, which hand
their results on through rows of a workspace. Short loops vectorise, compile quickly, and let the
processor work on several of their turns at once.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .expressions import Syntax, calls_library
from .graph import Carry, Node, Scope

_IN_A_LOOP = 128  # operations


class Store(NamedTuple):
    """`target` = `value`, in a lane `i` if it is `varying`. `old` is the node that reads it."""

    target: str
    value: Node
    varying: bool
    old: Node | None = None


def _find_live(root: Scope, wanted: Iterable[Node]) -> dict[Node, int]:
    """The nodes that the results need, each with the number of its uses."""
    owners: dict[Node, tuple[Scope, Carry]] = {}

    def visit(scope: Scope) -> None:
        owners.update({node: (scope, c) for c in scope.carries for node in (c.inside, c.after)})
        for step in scope.steps:
            if isinstance(step, Scope):
                visit(step)

    visit(root)
    uses, waiting = collections.Counter(), list(wanted)
    while waiting:
        uses[node := waiting.pop()] += 1
        if uses[node] == 1:
            waiting += node.args
            if node in owners:
                scope, carry = owners[node]
                more = (
                    [carry.first, carry.next, scope.condition]
                    if node is carry.inside
                    else [carry.inside]
                )
                waiting += [each for each in more if each is not None]
    return uses


def _classify(node: Node) -> int:
    """Random bits are half as wide as doubles, and go first. Calls to libm go apart."""
    narrow = any(
        x.dtype.itemsize == 4 and x.dtype.kind == "u" or x.op == "erf_inv"
        for x in (node, *node.args)
    )
    return 2 if calls_library(node) else 0 if narrow else 1


class Writer:
    def __init__(self, syntax: Syntax, root: Scope, wanted: Iterable[Node]) -> None:
        self.syntax, self.uses, self.lines = syntax, _find_live(root, wanted), []
        self.rows: collections.Counter[str] = collections.Counter()  # of the workspace, by type
        self._names: dict[Node, str] = {}
        self._homes: dict[Node, str] = {}  # where a varying node is kept between loops
        self._spare: dict[str, list[str]] = collections.defaultdict(list)
        self._bits: set[Node] = set()

    def name(self, node: Node) -> str:
        if node.is_constant:
            return self.syntax.write_constant(node.detail)
        return self._names.setdefault(node, f"v{len(self._names)}")

    def _define(self, node: Node, expression: str | None = None) -> str:
        kind = self.syntax.name_type(node.dtype)
        if expression is None and node.op == "source":
            expression = f"({kind}){node.detail}"
        expression = expression or self.syntax.write(node, *map(self.name, node.args))
        return f"const {kind} {self.name(node)} = {expression};"

    def _allot(self, node: Node) -> str:
        kind = self.syntax.name_type(node.dtype)
        if self._spare[kind]:
            return self._spare[kind].pop()
        self.rows[kind] += 1
        return f"w->{kind}_[{self.rows[kind] - 1}][i]"

    def write_steps(self, steps: Sequence[Node | Scope], stores: Sequence[Store] = ()) -> None:
        """The steps in turn, and then all the stores as if at once."""
        run: list[Node] = []
        for step in steps:
            if isinstance(step, Node):
                run += [step] * (step in self.uses)
            elif carries := [c for c in step.carries if c.inside in self.uses]:
                self._write_loop(step, carries, run)
                run = []
        self._write_run(run, stores)

    def _write_loop(self, scope: Scope, carries: list[Carry], before: list[Node]) -> None:
        targets = []
        for carry in carries:
            if carry.inside.varying:
                # Rows that are spare now may be in use again by the time that this is set.
                spare, self._spare = self._spare, collections.defaultdict(list)
                self._homes[carry.inside] = self._homes[carry.after] = target = self._allot(
                    carry.inside
                )
                self._spare = spare
            else:
                self._names[carry.after] = target = f"c{self.name(carry.inside)}"
                self.lines.append(f"{self.syntax.name_type(carry.inside.dtype)} {target};")
            targets.append(target)
        pairs = list(zip(targets, carries, strict=True))
        self._write_run(before, [Store(t, c.first, c.inside.varying) for t, c in pairs])
        self.lines.append("for (;;) {")
        for target, carry in pairs:
            if not carry.inside.varying and self.uses[carry.inside] > (carry.after in self.uses) + (
                carry.next is carry.inside
            ):
                self.lines.append(self._define(carry.inside, target))
        assert scope.condition
        self.write_steps(scope.steps[: scope.tested])
        self.lines.append(f"if (!{self.name(scope.condition)}) break;")
        changed = [
            Store(t, c.next, c.inside.varying, c.inside) for t, c in pairs if c.next is not c.inside
        ]
        self.write_steps(scope.steps[scope.tested :], changed)
        self.lines.append("}")

    def _write_run(self, nodes: list[Node], stores: Sequence[Store]) -> None:
        self.lines += [self._define(node) for node in nodes if not node.varying]
        self._homes |= {
            n: f"({self.syntax.name_type(n.dtype)}){n.detail}"
            for n in nodes
            if n.varying and n.op == "source"
        }
        varying = [node for node in nodes if node.varying and node.op != "source"]
        self._write_lanes(self._group(varying), [store for store in stores if store.varying])
        self.lines += [f"{s.target} = {self.name(s.value)};" for s in stores if not s.varying]

    def _group(self, nodes: list[Node]) -> list[list[Node]]:
        """The loops over lanes, each with operations of one class."""
        phases: dict[Node, int] = {}
        for node in nodes:
            earliest = max((phases.get(arg, 0) for arg in node.args), default=0)
            # Whatever is made of random bits alone stays with them.
            inherits = node.dtype.itemsize == 4 and all(
                a in self._bits or not a.varying for a in node.args
            )
            if (kind := 0 if inherits else _classify(node)) == 0:
                self._bits.add(node)
            phases[node] = earliest + (kind - earliest) % 3
        groups = collections.defaultdict(list)
        for node in nodes:
            groups[phases[node]].append(node)
        loops = []
        for phase, group in sorted(groups.items()):
            size = -(-len(group) // -(-len(group) // (_IN_A_LOOP if phase % 3 else 4 * _IN_A_LOOP)))
            loops += [group[first : first + size] for first in range(0, len(group), size)]
        return loops

    def _write_lanes(self, loops: list[list[Node]], stores: list[Store]) -> None:
        loops = loops or [[]] * bool(stores)
        made = {node: number for number, loop in enumerate(loops) for node in loop}
        last_read = {
            arg: number for number, loop in enumerate(loops) for node in loop for arg in node.args
        }
        last_read |= {s.value: len(loops) - 1 for s in stores if s.value not in made}
        due = collections.defaultdict(list)
        for store in stores:  # as soon as its value is there, and its old one is no longer needed
            due[
                max(
                    made.get(store.value, len(loops) - 1),
                    last_read.get(store.old, 0) if store.old else 0,
                )
            ].append(store)
        left = collections.Counter({node: self.uses[node] for node in made})
        for number, loop in enumerate(loops):
            read = [arg for node in loop for arg in node.args] + [s.value for s in due[number]]
            left.subtract(read)
            loaded = [x for x in dict.fromkeys(read) if x.varying and made.get(x) != number]
            self.lines += ["#pragma omp simd", "for (int i = 0; i < LANES; i++) {"]
            self.lines += [self._define(node, self._homes[node]) for node in loaded]
            for node in loaded:
                if node in made and not left[node]:
                    self._spare[self.syntax.name_type(node.dtype)].append(self._homes.pop(node))
            for node in loop:
                self.lines.append(self._define(node))
                if left[node] > 0:
                    self._homes[node] = self._allot(node)
                    self.lines.append(f"{self._homes[node]} = {self.name(node)};")
            self.lines += [f"{s.target} = {self.name(s.value)};" for s in due[number]]
            self.lines.append("}")

    def finish(self) -> str:
        """The statements, indented for a function's body."""
        depth, lines = 1, []
        for line in self.lines:
            depth -= line.startswith("}")
            lines.append("    " * depth * (line[0] != "#") + line)
            depth += line.endswith("{")
        return "\n".join(lines)
