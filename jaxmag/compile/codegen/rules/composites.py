"""JAX's operations on scalars that take several of a graph's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmag.compile.codegen.graph import BOOL, Graph, Node, Unsupported


def _has_lost_its_sign(x: Node) -> bool:
    """Whether it is a signed integer, cast to an unsigned one that is at least as wide."""
    if x.op != "cast" or x.dtype.kind != "u":
        return False
    signed = x.args[0].dtype
    return signed.kind == "i" and signed.itemsize <= x.dtype.itemsize


class Composites:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.apply = graph.apply

    def find(self, name: str, params: dict[str, Any]) -> Callable[..., Node] | None:
        """The function of scalars that JAX knows by this name, if it is one of these."""
        apply = self.apply
        return {
            "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
            "convert_element_type": lambda x: self.cast(x, np.dtype(params["new_dtype"])),
            "eq_to": self._sorts_equal,
            "fma": self._multiply_add,
            "fmuladd": self._multiply_add,
            "integer_pow": lambda x: self._power(x, params["y"]),
            "is_finite": lambda x: apply("lt", apply("abs", x), self._like(x, np.inf)),
            "le_to": lambda a, b: apply("not", self._sorts_before(b, a)),
            "logistic": self._logistic,
            "lt_to": self._sorts_before,
            "one_minus_square": self._one_minus_square,
            "polynomial": self._polynomial,
            "round": lambda x: apply("rint" if int(params["rounding_method"]) else "round", x),
            "rsqrt": lambda x: self._power(apply("sqrt", x), -1),
            "select_n": self.select,
            "sign": self._sign,
            "square": lambda x: self._power(x, 2),
        }.get(name)

    def _like(self, node: Node, value: float) -> Node:
        return self.graph.constant(value, node.dtype)

    def cast(self, x: Node, dtype: np.dtype) -> Node:
        if dtype == BOOL and x.dtype != BOOL:
            return self.apply("ne", x, self._like(x, 0))
        if x.dtype.kind == "f" and dtype.kind in "iu":
            return self._saturate(x, dtype)
        if dtype != x.dtype and _has_lost_its_sign(x) and not self.graph.finite:
            # XLA may join the two casts, and then a negative number does not wrap.
            raise Unsupported(f"a cast from {x.args[0].dtype} through {x.dtype} to {dtype}")
        return self.apply("cast", x, dtype=dtype)

    def _saturate(self, x: Node, dtype: np.dtype) -> Node:
        """A float beyond the integers' range becomes their end, and NaN becomes 0."""
        apply = self.apply
        ends = np.iinfo(dtype)
        # Both bounds are 0 or powers of two, which either precision holds exactly.
        below = apply("lt", x, self._like(x, float(ends.min)))
        above = apply("ge", x, self._like(x, float(ends.max + 1)))
        undefined = apply("or", apply("or", below, above), apply("ne", x, x))
        whole = apply("cast", apply("select", undefined, self._like(x, 0), x), dtype=dtype)
        whole = apply("select", below, self._like(whole, ends.min), whole)
        return apply("select", above, self._like(whole, ends.max), whole)

    def select(self, which: Node, *cases: Node) -> Node:
        """The case of this number, which may be a truth value."""
        if which.is_mask:
            which = which.args[0]
        chosen = cases[0]
        for number, case in enumerate(cases[1:], 1):
            if which.dtype == BOOL:
                reached = which
            else:
                reached = self.apply("ge", which, self._like(which, number))
            chosen = self.apply("select", reached, case, chosen)
        return chosen

    def _sorts_before(self, a: Node, b: Node) -> Node:
        """In the order of sorting, where NaN comes last."""
        only_second_is_nan = self.apply("and", self.apply("eq", a, a), self.apply("ne", b, b))
        return self.apply("or", self.apply("lt", a, b), only_second_is_nan)

    def _sorts_equal(self, a: Node, b: Node) -> Node:
        differ = self.apply("or", self._sorts_before(a, b), self._sorts_before(b, a))
        return self.apply("not", differ)

    def _power(self, x: Node, n: int) -> Node:
        if n < 0:
            return self.apply("div", self._like(x, 1), self._power(x, -n))
        if n < 2:
            return x if n else self._like(x, 1)
        half = self._power(x, n // 2)
        even = self.apply("mul", half, half)
        return self.apply("mul", even, x) if n % 2 else even

    def _sign(self, x: Node) -> Node:
        zero = self._like(x, 0)
        if x.dtype.kind != "u":
            x = self.apply("select", self.apply("lt", x, zero), self._like(x, -1), x)
        return self.apply("select", self.apply("gt", x, zero), self._like(x, 1), x)

    def _logistic(self, x: Node) -> Node:
        odds = self.apply("exp", self.apply("neg", x))
        return self._power(self.apply("add", self._like(x, 1), odds), -1)

    def _multiply_add(self, a: Node, b: Node, c: Node) -> Node:
        return self.apply("add", self.apply("mul", a, b), c)

    def _polynomial(self, x: Node, *coefficients: Node) -> Node:
        """Horner's rule. The constant term comes first."""
        total = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            total = self._multiply_add(total, x, coefficient)
        return total

    def _one_minus_square(self, x: Node) -> Node:
        one = self._like(x, 1)
        return self.apply("mul", self.apply("sub", one, x), self.apply("add", one, x))
