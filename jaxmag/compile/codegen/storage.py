"""Where generated code keeps its numbers between loops, as C expressions.

A tile is the lanes that one call of a loop computes. In the C, `w` is a tile's own rows, `x` is the
scratch rows that all tiles use in turn, and `u` has the uniform values that lanes read.
"""

import collections
from collections.abc import Sequence

import numpy as np

from .graph import Node


class Rows:
    """A struct of rows, each with one number for every lane. They are allocated like registers."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._counts: collections.Counter[str] = collections.Counter()  # by C type
        self._free: dict[str, list[str]] = collections.defaultdict(list)

    def take(self, c_type: str) -> str:
        if self._free[c_type]:
            return self._free[c_type].pop()
        number = self._counts[c_type]
        self._counts[c_type] += 1
        return f"{self.name}->{c_type}_[{number}][i]"

    def release(self, c_type: str, row: str) -> None:
        self._free[c_type].append(row)

    @property
    def members(self) -> str:
        return " ".join(f"{kind} {kind}_[{count}][LANES];" for kind, count in self._counts.items())


class Cells:
    """The memory of long arrays, and the tables by which rolled loops find their way in it.

    `form` is the C expression of a cell, with {} for its address.
    """

    def __init__(self, form: str) -> None:
        self.form = form
        self.count = 0
        self._starts: dict[Node, int] = {}
        self._tables: dict[tuple[int, ...], str] = {}

    def allocate(self, size: int, *blocks: Node) -> str:
        """One stretch of cells, which all these nodes stand for. Gives it with {} for the index."""
        start = self.count
        self.count += size
        self._starts.update(dict.fromkeys(blocks, start))
        return self.form.format(f"{start} + {{}}")

    def of(self, cell: Node) -> str:
        return self.form.format(self._address(cell))

    def in_turn(self, cells: Sequence[Node], counter: str) -> str:
        """The one of these cells that the counter picks."""
        addresses = tuple(map(self._address, cells))
        strides = set(np.diff(addresses).tolist())
        if len(strides) == 1:
            return self.form.format(f"{addresses[0]} + {strides.pop()} * {counter}")
        # Tables that differ only by an offset are one.
        lowest = min(addresses)
        offsets = tuple(address - lowest for address in addresses)
        table = self._tables.setdefault(offsets, f"table{len(self._tables)}")
        return self.form.format(f"{lowest} + {table}[{counter}]")

    def _address(self, cell: Node) -> int:
        if cell.op == "keep":
            return self._starts[cell]
        return self._starts[cell.args[0]] + cell.detail

    @property
    def tables(self) -> str:
        """Their definitions."""
        index = "uint16_t" if self.count <= 2**16 else "int32_t"
        return "".join(
            f"static const {index} {name}[] = {{{','.join(map(str, offsets))}}};\n"
            for offsets, name in self._tables.items()
        )
