"""One operation as a C expression."""

import math

import numpy as np

from .graph import BOOL, Node

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "shift_left": "<<"}
# These have forms that vectorise in `vector_math.h`, or that the compiler knows.
INLINED = ("exp", "expm1", "erf_inv")
_BUILT_IN = ("abs", "sqrt", "floor", "ceil", "rint")
_PLAIN = (*_INFIX, "neg", "not", "max", "min", "select", "cast", "shift_right_logical", "source")


def calls_library(node: Node) -> bool:
    """Whether it would keep a loop from being vectorised."""
    return node.op not in (*_PLAIN, *INLINED, *_BUILT_IN)


class Syntax:
    """`single` turns every double into a float. `vectorised` takes forms that suit lanes."""

    def __init__(self, *, single: bool = False, vectorised: bool = False) -> None:
        self.single, self.vectorised = single, vectorised

    def name_type(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "float" if self.single or dtype.itemsize < 8 else "double"
        # A truth value is as wide as a double, so that the two share a vector's lanes.
        return ("int64_t" if self.vectorised else "int32_t") if dtype == BOOL else f"{dtype.name}_t"

    def write_constant(self, value: np.generic) -> str:
        kind, number = self.name_type(value.dtype), value.item()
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
        op, kind, a, b = node.op, self.name_type(node.dtype), args[0], args[-1]
        real, suffix = node.dtype.kind == "f", "f" * (kind == "float")
        if op in ("div", "rem") and not real:
            return f"{b} ? {a} {'/' if op == 'div' else '%'} {b} : 0"
        if op in _INFIX:
            return f"{a} {_INFIX[op]} {b}"
        if op in ("max", "min"):  # a NaN in either is passed on
            test = f"{a} {'>' if op == 'max' else '<'} {b}"
            return (
                f"(({test}) | ({a} != {a})) ? {a} : {b}"
                if real and not node.args[0].is_constant
                else f"{test} ? {a} : {b}"
            )
        if op == "abs" and not real:
            return f"{a} < 0 ? -{a} : {a}"
        if op in INLINED and (op == "erf_inv" or self.vectorised and node.varying):
            return f"({kind})lane_{op}({a})"
        forms = {
            "neg": f"-{a}",
            "not": f"{a} ^ 1" if node.dtype == BOOL else f"~{a}",
            "select": f"{a} ? {args[len(args) // 2]} : {b}",
            "cast": f"({kind}){a}",
            "load": f"({kind})({node.detail})[{a}]",
            "shift_right_logical": f"({kind})((u{kind.removeprefix('u')}){a} >> {b})",
        }
        name = {"abs": "fabs", "rem": "fmod"}.get(op, op)
        return forms.get(op) or f"{name}{suffix}({', '.join(args)})"
