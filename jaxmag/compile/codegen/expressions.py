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

    def name_type(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "float" if self.single or dtype.itemsize < 8 else "double"
        # A truth value is as wide as a double, so that the two share a vector's lanes.
        return ("int64_t" if self.vectorised else "int32_t") if dtype == BOOL else f"{dtype.name}_t"

    def write_constant(self, value: np.generic) -> str:
        kind = self.name_type(value.dtype)
        number = value.item()
        if number == -(2**63) and isinstance(number, int):
            return "INT64_MIN"  # C has no literal for it
        if not isinstance(number, float):
            return f"({kind}){int(number)}{'u' * (value.dtype.kind == 'u')}"
        if kind == "float":
            with np.errstate(over="ignore"):
                number = float(np.float32(number))
        if not math.isfinite(number):
            word = "NAN" if math.isnan(number) else "-INFINITY" if number < 0 else "INFINITY"
            return f"({kind})({word})"
        text = f"{np.float32(number)!s}f" if kind == "float" else repr(number)
        return f"({text})" if text[0] == "-" else text

    def write(self, node: Node, *args: str) -> str:
        op = node.op
        kind = self.name_type(node.dtype)
        a, b = args[0], args[-1]
        if node.dtype.kind in "iu" and (expression := _write_integer(node, kind, a, b)):
            return expression
        if op in _INFIX:
            return f"{a} {_INFIX[op]} {b}"
        if op in ("max", "min"):
            return _write_extreme(node, a, b)
        if op in INLINED and (op == "erf_inv" or self.vectorised and node.varying):
            return f"({kind})lane_{op}({a})"
        forms = {
            "neg": f"-{a}",
            "not": f"{a} ^ 1" if node.dtype == BOOL else f"~{a}",
            "select": f"{a} ? {args[len(args) // 2]} : {b}",
            "cast": f"({kind}){a}",
            "load": f"({kind})({node.detail})[{a}]",
        }
        function = {"abs": "fabs", "rem": "fmod"}.get(op, op) + "f" * (kind == "float")
        return forms.get(op) or f"{function}({', '.join(args)})"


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
        return f"{b} == 0 ? {by_zero} : " + f"{b} == -1 ? {by_minus_one} : " * signed + plain
    return None
