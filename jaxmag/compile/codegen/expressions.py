"""One operation as a C expression, which gives what XLA gives at every value."""

import math

import numpy as np

from .graph import BOOL, Node

_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*"}
_INFIX = _ARITHMETIC | {"div": "/", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_SHIFTS = {"shift_left": "<<", "shift_right_logical": ">>"}
# These have forms that vectorise in `vector_math.h`, or that the compiler knows.
INLINED = ("exp", "expm1", "erf_inv")
_BUILT_IN = ("abs", "sqrt", "floor", "ceil", "rint")
_PLAIN = (*_INFIX, *_SHIFTS, "neg", "not", "max", "min", "select", "cast", "source")


def calls_library(node: Node) -> bool:
    """Whether it would keep a loop from being vectorised."""
    return node.op not in (*_PLAIN, *INLINED, *_BUILT_IN)


class Syntax:
    """`single` turns every double into a float. `vectorised` takes forms that suit lanes."""

    def __init__(self, *, single: bool = False, vectorised: bool = False) -> None:
        self.single = single
        self.vectorised = vectorised

    def c_type(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "float" if self.single or dtype.itemsize < 8 else "double"
        if dtype == BOOL:
            # A truth value is as wide as a double, so that the two share a vector's lanes.
            return "int64_t" if self.vectorised else "int32_t"
        return f"{dtype.name}_t"

    def literal(self, value: np.generic) -> str:
        kind = self.c_type(value.dtype)
        number = value.item()
        if isinstance(number, float):
            return _float_literal(number, kind)
        if number == -(2**63):
            return "INT64_MIN"  # C has no literal for it
        suffix = "u" if value.dtype.kind == "u" else ""
        return f"({kind}){int(number)}{suffix}"

    def write(self, node: Node, *args: str) -> str:
        """The node's operation on these C expressions."""
        op = node.op
        kind = self.c_type(node.dtype)
        a = args[0]
        b = args[-1]
        if node.dtype.kind in "iu":
            expression = _write_integer(node, kind, a, b)
            if expression:
                return expression
        if op in _INFIX:
            return f"{a} {_INFIX[op]} {b}"
        in_lanes = self.vectorised and node.varying
        if op == "erf_inv" or (op in INLINED and in_lanes):  # libm has no erf_inv
            return f"({kind})lane_{op}({a})"
        match op:
            case "max" | "min":
                return _write_extreme(node, a, b)
            case "neg":
                return f"-{a}"
            case "not":
                return f"{a} ^ 1" if node.dtype == BOOL else f"~{a}"
            case "select":
                return f"{a} ? {args[1]} : {b}"
            case "cast":
                return f"({kind}){a}"
            case "load":
                return f"({kind})({node.detail})[{a}]"
        function = {"abs": "fabs", "rem": "fmod"}.get(op, op)
        suffix = "f" if kind == "float" else ""
        return f"{function}{suffix}({', '.join(args)})"


def _float_literal(number: float, kind: str) -> str:
    if kind == "float":
        with np.errstate(over="ignore"):
            number = float(np.float32(number))
    if math.isnan(number):
        return f"({kind})(NAN)"
    if math.isinf(number):
        return f"({kind})(-INFINITY)" if number < 0 else f"({kind})(INFINITY)"
    text = f"{np.float32(number)!s}f" if kind == "float" else repr(number)
    return f"({text})" if text.startswith("-") else text


def _write_extreme(node: Node, a: str, b: str) -> str:
    """A NaN in either argument is passed on."""
    test = f"{a} {'>' if node.op == 'max' else '<'} {b}"
    first = node.args[0]
    if node.dtype.kind != "f" or (first.is_constant and not np.isnan(first.detail)):
        return f"{test} ? {a} : {b}"
    return f"(({test}) | ({a} != {a})) ? {a} : {b}"


def _write_integer(node: Node, kind: str, a: str, b: str) -> str | None:
    """The operations that C leaves undefined at some integers; None for any other."""
    op = node.op
    bits = 8 * node.dtype.itemsize
    signed = node.dtype.kind == "i"
    unsigned = f"uint{bits}_t"
    wrapping = f"uint{max(bits, 32)}_t"  # C would widen a narrower one to a signed int
    negated = f"({kind})(0 - ({wrapping}){a})"
    if op in _ARITHMETIC:
        return f"({kind})(({wrapping}){a} {_ARITHMETIC[op]} ({wrapping}){b})"
    if op == "neg":
        return negated
    if op == "abs":
        return f"{a} < 0 ? {negated} : {a}" if signed else a
    second = node.args[-1]
    if op in _SHIFTS:
        shifted = f"({kind})(({wrapping})({unsigned}){a} {_SHIFTS[op]} {b})"
        if second.is_constant:
            return shifted if 0 <= second.detail < bits else "0"
        return f"({unsigned}){b} < {bits} ? {shifted} : 0"
    if op in ("div", "rem"):
        plain = f"{a} {'/' if op == 'div' else '%'} {b}"
        by_zero = f"({kind})-1" if op == "div" else a
        by_minus_one = negated if op == "div" else "0"  # the least integer would overflow
        if second.is_constant:
            return {0: by_zero, -1: by_minus_one}.get(int(second.detail), plain)
        by_others = f"{b} == -1 ? {by_minus_one} : {plain}" if signed else plain
        return f"{b} == 0 ? {by_zero} : {by_others}"
    return None
