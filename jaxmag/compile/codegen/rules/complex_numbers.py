"""JAX's operations on complex arrays, as operations on their real and imaginary parts.

A complex array is an array of pairs of nodes, so whatever only moves elements about needs no rule.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxmag.compile.codegen.graph import Node
from jaxmag.compile.codegen.values import elementwise, node_array

from .composites import Composites


@dataclasses.dataclass(frozen=True, slots=True)
class Pair:
    re: Node
    im: Node


def is_complex(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "c"


def pairs_of(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    return elementwise(cast(Any, Pair), real, imaginary)


class ComplexNumbers:
    """A real node may stand for any operand. The parts' sizes must be far from overflow."""

    def __init__(self, composites: Composites) -> None:
        self.composites = composites
        self.graph = composites.graph
        self.apply = self.graph.apply

    def evaluate(self, name: str, params: dict[str, Any], args: list[np.ndarray]) -> Any:
        """The result of the operation that JAX knows by this name, or None if there is no rule."""
        if name == "dot_general":
            return self._sum(elementwise(self._times, *args), params["summed"])
        if name == "reduce_sum":
            return self._sum(args[0], params["axes"])
        if name == "cholesky":
            matrices = args[0].reshape(-1, *args[0].shape[-2:])
            return np.stack(list(map(self._cholesky, matrices))).reshape(args[0].shape)
        on_elements: Any = {
            "add": functools.partial(self._by_parts, "add"),
            "complex": Pair,
            "conj": self._conjugate,
            "convert_element_type": lambda z: self._convert(z, np.dtype(params["new_dtype"])),
            "div": self._quotient,
            "exp": self._exp,
            "imag": lambda z: z.im,
            "mul": self._times,
            "neg": functools.partial(self._by_parts, "neg"),
            "real": lambda z: z.re,
            "select_n": self._select,
            "sub": functools.partial(self._by_parts, "sub"),
        }.get(name)
        return on_elements and elementwise(on_elements, *args)

    def _pair(self, z: Pair | Node) -> Pair:
        return z if isinstance(z, Pair) else Pair(z, self.graph.constant(0, z.dtype))

    def _on_each_part(self, function: Callable[..., Node], *numbers: Pair | Node) -> Pair:
        pairs = list(map(self._pair, numbers))
        return Pair(function(*(z.re for z in pairs)), function(*(z.im for z in pairs)))

    def _by_parts(self, op: str, *numbers: Pair | Node) -> Any:
        return self._on_each_part(functools.partial(self.apply, op), *numbers)

    def _select(self, which: Node, *cases: Pair) -> Pair:
        return self._on_each_part(functools.partial(self.composites.select, which), *cases)

    def _convert(self, z: Pair | Node, dtype: np.dtype) -> Pair | Node:
        part_type = np.finfo(dtype).dtype if is_complex(dtype) else dtype
        pair = self._on_each_part(lambda x: self.composites.cast(x, part_type), z)
        return pair if is_complex(dtype) else pair.re

    def _conjugate(self, z: Pair) -> Pair:
        return Pair(z.re, self.apply("neg", z.im))

    def _times(self, first: Pair | Node, second: Pair | Node) -> Any:
        a = self._pair(first)
        b = self._pair(second)
        product = functools.partial(self.apply, "mul")
        real = self.apply("sub", product(a.re, b.re), product(a.im, b.im))
        return Pair(real, self.apply("add", product(a.re, b.im), product(a.im, b.re)))

    def _quotient(self, a: Pair, b: Pair) -> Pair:
        conjugate = self._conjugate(b)
        square = self._times(b, conjugate).re
        inverse = self.apply("div", self.graph.constant(1, square.dtype), square)
        return self._times(a, self._times(conjugate, inverse))

    def _exp(self, z: Pair) -> Pair:
        phase = Pair(self.apply("cos", z.im), self.apply("sin", z.im))
        return self._times(phase, self.apply("exp", z.re))

    def _sum(self, array: np.ndarray, axes: Any) -> np.ndarray:
        moved = np.moveaxis(array, list(axes), range(len(axes)))
        rows = map(node_array, moved.reshape(-1, *moved.shape[len(axes) :]))
        add = functools.partial(elementwise, functools.partial(self._by_parts, "add"))
        return functools.reduce(add, rows)

    def _cholesky(self, matrix: np.ndarray) -> np.ndarray:
        """Column by column, from the lower triangle."""
        zero = self._pair(self.graph.constant(0, matrix[0, 0].re.dtype))
        factor = np.full(matrix.shape, zero, object)
        for j in range(len(matrix)):
            rest = list(matrix[j:, j])
            for earlier in factor.T[:j]:
                explained = (self._times(x, self._conjugate(earlier[j])) for x in earlier[j:])
                rest = list(map(functools.partial(self._by_parts, "sub"), rest, explained))
            pivot = self._pair(self.apply("sqrt", rest[0].re))
            factor[j:, j] = [pivot, *(self._quotient(entry, pivot) for entry in rest[1:])]
        return factor
