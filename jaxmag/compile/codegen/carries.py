"""A loop's variables: one for each scalar, and one in memory for each long array."""

import numpy as np

from .graph import Carry, Node, Scope, Unsupported
from .memory import Memory, is_long
from .values import elementwise


class Carries:
    """In lanes, its floats are taken to differ between them, and its counters not to."""

    def __init__(self, memory: Memory, body: Scope, outer: Scope) -> None:
        self.memory = memory
        self.outer = outer
        self.body = body
        self._state: list[np.ndarray] = []
        self._carry_of: dict[Node, Carry] = {}

    def begin(self, first: list[np.ndarray]) -> list[np.ndarray]:
        """The state as the body reads it."""
        for array in first:
            if _belongs_in_memory(array):
                variable = self._add_carry(self.memory.listed(array, self.outer))
                inside = self.memory.cells_of(variable, array.size).reshape(array.shape)
            else:
                inside = elementwise(self._add_carry, array)
            self._state.append(inside)
        return self._state

    def hand_on(self, following: list[np.ndarray]) -> None:
        """Take the state after one turn."""
        for inside, new in zip(self._state, following, strict=True):
            if _belongs_in_memory(inside):
                self._hand_on_array(inside, new)
            else:
                for old_node, new_node in zip(inside.flat, new.flat, strict=True):
                    self._carry_of[old_node].next = new_node
        carries = self.body.carries
        diverges = any(carry.next.varying and not carry.inside.varying for carry in carries)
        if diverges or (self.body.condition and self.body.condition.varying):
            raise Unsupported("a loop whose length differs between trajectories")

    def end(self) -> list[np.ndarray]:
        """The state after the loop, once that stands among the outer steps."""
        return list(map(self._after, self._state))

    def _add_carry(self, first: Node) -> Node:
        varying = first.varying or (self.memory.lanes and first.dtype.kind in "fb")
        inside = Node("carry", (), first.dtype, self.body, varying)
        after = Node("carry", (), first.dtype, self.outer, varying)
        self._carry_of[inside] = Carry(first, inside, after, next=inside)
        self.body.carries.append(self._carry_of[inside])
        return inside

    def _carry_of_array(self, inside: np.ndarray) -> Carry:
        return self._carry_of[inside.flat[0].args[0]]

    def _hand_on_array(self, inside: np.ndarray, new: np.ndarray) -> None:
        if np.array_equal(inside, new):
            return
        if any(node.op == "cell" and node.args[0] in self._carry_of for node in new.flat):
            new = self.memory.copied(new, self.body)  # or one update would see another
        self._carry_of_array(inside).next = self.memory.listed(new, self.body)

    def _after(self, inside: np.ndarray) -> np.ndarray:
        if not _belongs_in_memory(inside):
            return elementwise(lambda node: self._carry_of[node].after, inside)
        variable = self._carry_of_array(inside).after
        return self.memory.cells_of(variable, inside.size).reshape(inside.shape)


def _belongs_in_memory(array: np.ndarray) -> bool:
    return array.size > 0 and is_long(array.shape, array.flat[0].dtype)
