"""A program as scalar operations, each made once, in the outermost loop that has its arguments."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 200_000  # beyond them a C compiler takes minutes
BOOL = np.dtype(bool)
INT = np.dtype(np.int64)
DOUBLE = np.dtype(float)
_FLOATS = (np.dtype(np.float32), DOUBLE)


class Unsupported(Exception):
    """The message names what has no translation."""


def check_type(dtype: Any) -> np.dtype:
    """C has the integers and two of the floats. It would only approximate any other."""
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "iub" or dtype in _FLOATS):
        raise Unsupported(f"numbers of type {dtype}")
    return dtype


@dataclasses.dataclass(eq=False)
class Scope:
    """A loop's body. `steps` are its nodes and its inner loops, in order.

    It runs while `condition` holds, which the first `tested` steps compute. Or else it runs so
    many `turns`, and fills its `strips` of memory.
    """

    depth: int
    steps: list["Node | Scope"] = dataclasses.field(default_factory=list)
    carries: list["Carry"] = dataclasses.field(default_factory=list)
    condition: "Node | None" = None
    tested: int = 0
    turns: int = 0
    strips: list["Node"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """`varying` says that it differs between lanes. `detail` is a constant's value, or a name."""

    op: str
    args: tuple["Node", ...]
    dtype: np.dtype
    scope: Scope
    varying: bool
    detail: Any = None

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def is_mask(self) -> bool:
        """Whether it is a truth value as the number 0 or 1."""
        return self.op == "cast" and self.args[0].dtype == BOOL

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.detail == value


@dataclasses.dataclass(eq=False)
class Carry:
    """A loop's variable: as its body reads it, and as what follows the loop does.

    A long array is one variable. Its `first` and `next` then list cells of memory.
    """

    first: Node
    inside: Node
    after: Node
    next: Node


class Store(NamedTuple):
    """`target` = `value`, in a lane `i` if it is `varying`. `old` is the node that reads it.

    For a value that lists cells, the target has {} for the index.
    """

    target: str
    value: Node
    varying: bool
    old: Node | None = None


COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
LIBRARY = ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")
LIBRARY += ("floor", "ceil", "rint", "sqrt", "cbrt")
_COMMUTATIVE = ("add", "mul")


def _quotient(a: Any, b: Any) -> Any:
    """Integers round towards zero. XLA sets every bit where their divisor is 0."""
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b if b else ~b


def _remainder(a: Any, b: Any) -> Any:
    """XLA leaves an integer as it is where the divisor is 0."""
    return np.fmod(a, b) if b or a.dtype.kind == "f" else a


# For constant folding.
_FOLD: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "neg", "xor")},
    **{name: getattr(np, name) for name in LIBRARY},
    "abs": np.abs,
    "and": operator.and_,
    "cast": lambda x: x,
    "div": _quotient,
    "max": np.maximum,
    "min": np.minimum,
    "not": np.invert,
    "or": operator.or_,
    "pow": np.power,
    "rem": _remainder,
}


def _key(op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Any = None) -> tuple:
    """What common subexpressions have in common."""
    identities = [id(arg) for arg in args]
    if op in _COMMUTATIVE:
        identities.sort()
    return (op, *identities, dtype, detail)


class Graph:
    """With `finite`, it may take all values to be finite and far from overflow, to save work.

    That holds for our own equations, but a user's may rely on what infinity and NaN do.
    """

    def __init__(self, *, finite: bool) -> None:
        self.finite = finite
        self.root = Scope(0)
        self._known: dict[tuple, Node] = {}

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = np.asarray(value).astype(dtype)[()]
        key = (value.tobytes(), dtype)
        return self._known.setdefault(key, Node("constant", (), dtype, self.root, False, value))

    def source(self, name: str, dtype: np.dtype, scope: Scope, *, varying: bool = False) -> Node:
        """A value that the C expression `name` gives, in a lane `i` if it varies."""
        node = Node("source", (), dtype, scope, varying, name)
        scope.steps.append(node)
        return node

    def keep(self, node: Node, *, varying: bool) -> Node:
        """The same number in a cell of memory."""
        key = _key("keep", (node,), node.dtype)
        if key not in self._known:
            self._known[key] = Node("keep", (node,), node.dtype, node.scope, varying)
            node.scope.steps.append(self._known[key])
        return self._known[key]

    def apply(
        self, op: str, *args: Node, dtype: np.dtype | None = None, detail: Any = None
    ) -> Node:
        """The node for an operation: a constant, a simpler one, a known one, or else a new one."""
        if op in COMPARISONS:
            dtype = BOOL
        elif dtype is None:
            dtype = args[-1].dtype
        if op in _FOLD and all(arg.is_constant for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[op](*(arg.detail for arg in args)), dtype)
        simpler = self._simplify(op, args, dtype)
        if simpler:
            return simpler
        key = _key(op, args, dtype, detail)
        if key not in self._known:
            self._known[key] = self._new_node(op, args, dtype, detail)
        return self._known[key]

    def _new_node(self, op: str, args: tuple[Node, ...], dtype: np.dtype, detail: Any) -> Node:
        if len(self._known) > MOST_NODES:
            raise Unsupported(f"a step of over {MOST_NODES:,} operations")
        # This hoists it out of every loop in which it is invariant.
        scope = max((arg.scope for arg in args), key=lambda scope: scope.depth)
        varying = any(arg.varying for arg in args)
        node = Node(op, args, dtype, scope, varying, detail)
        scope.steps.append(node)
        return node

    def _simplify(self, op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
        """An equal node by an algebraic identity, if one applies."""
        a = args[0]
        b = args[-1]
        if op == "cast" and a.dtype == dtype:
            return a
        if op == "cast" and a.is_mask:
            return self.apply("cast", a.args[0], dtype=dtype)
        if op == "select":
            return _simplify_select(*args)
        if op == "neg" and a.op == "neg":
            return a.args[0]
        if op in ("add", "or", "xor") and (a.equals(0) or b.equals(0)):
            return b if a.equals(0) else a
        if op == "and" and dtype == BOOL and (a.is_constant or b.is_constant):
            return b if a.equals(1) or b.equals(0) else a
        if op == "sub" and b.equals(0):
            return a
        if op == "sub" and a is b and self.finite:
            return self.constant(0, dtype)
        if op == "div" and dtype.kind == "f" and not a.equals(1):
            return self._simplify_quotient(a, b)
        return self._simplify_product(a, b) if op == "mul" else None

    def _simplify_quotient(self, a: Node, b: Node) -> Node | None:
        """A division costs several products, so a divisor that others share is inverted once."""
        one = self.constant(1, b.dtype)
        is_inverted_already = _key("div", (one, b), b.dtype) in self._known
        shared = _is_cheaper(b, a) or is_inverted_already
        if shared and (self.finite or b.is_constant):  # XLA inverts a constant too
            return self.apply("mul", a, self.apply("div", one, b))
        return None

    def _simplify_product(self, a: Node, b: Node) -> Node | None:
        for x, y in ((a, b), (b, a)):
            zero_absorbs = self.finite or x.dtype.kind != "f"  # 0·∞ and 0·NaN are NaN
            if y.equals(1) or (x.equals(0) and zero_absorbs):
                return x
            if y.equals(-1):
                return self.apply("neg", x)
            if y.is_mask and not self.finite:  # XLA selects, so a mask hides a NaN
                return self.apply("select", y.args[0], x, self.constant(0, x.dtype))
            if x.op == "mul" and self.finite and _is_cheaper(y, x):
                # Gather the factors that all lanes share.
                for own, shared in (x.args, x.args[::-1]):
                    if _is_cheaper(shared, x):
                        return self.apply("mul", own, self.apply("mul", shared, y))
        return None


def _simplify_select(condition: Node, if_true: Node, if_false: Node) -> Node | None:
    if condition.is_constant:
        return if_true if condition.detail else if_false
    return if_true if if_true is if_false else None


def _frequency(node: Node) -> tuple[bool, int, bool]:
    """Sorts nodes by how often they are computed: in each lane, in each turn, once, or never."""
    return node.varying, node.scope.depth, not node.is_constant


def _is_cheaper(a: Node, b: Node) -> bool:
    """Whether `a` is computed less often than `b`."""
    if a.varying and a.scope.depth == b.scope.depth:
        return False
    return _frequency(a) < _frequency(b)
