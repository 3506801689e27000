"""JAX's traced programs run on symbols: each array becomes an array of scalar nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base.tracing import count_scan_inputs
from . import shapes
from .graph import BOOL, COMPARISONS, INT, LIBRARY, Carry, Graph, Node, Scope, Unsupported

MOST_ELEMENTS = 128  # of an array that is written out, if it is an input
_SAME = ("add", "sub", "mul", "div", "rem", "neg", "abs", "max", "min", "and", "or", "xor", "not")
_SAME += ("pow", "erf", "erfc", "atan2", "asin", "acos", "atan", "asinh", "acosh", "atanh", "exp2")
_SAME += ("log2", "erf_inv", "shift_left", "shift_right_logical", *COMPARISONS, *LIBRARY)
_RENAMED = {"add_any": "add", "lt_to": "lt", "le_to": "le", "eq_to": "eq"}
_IDENTITIES = ("fusion_barrier", "stop_gradient", "copy", "copy_p", "pvary", "device_put", "name")
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "eval_jaxpr",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
)
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


class Table(NamedTuple):
    """A long array that stays in memory, from the C expression `start` on."""

    start: str
    shape: tuple[int, ...]
    dtype: np.dtype


Value: TypeAlias = np.ndarray | Table


def _wrap(node: object) -> np.ndarray:
    return np.asarray(node, object)


def _map(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    if all(array.ndim == 0 for array in arrays):
        return _wrap(function(*(array[()] for array in arrays)))
    return _wrap(np.frompyfunc(function, len(arrays), 1)(*arrays))


class Interpreter:
    """With `lanes`, a loop's floats are taken to differ between lanes, and its counters not to."""

    def __init__(self, graph: Graph, scope: Scope, *, lanes: bool) -> None:
        self.graph, self.scope, self.lanes = graph, scope, lanes

    def lift(self, value: Any, dtype: np.dtype | None = None) -> Value:
        array = np.asarray(value, dtype)
        if array.dtype.kind not in "fiub":
            raise Unsupported(f"numbers of type {array.dtype}")
        return _map(lambda x: self.graph.constant(x, array.dtype), array)

    def run(self, program: Any, values: Sequence[Value]) -> list[Any]:
        jaxpr, known = getattr(program, "jaxpr", program), {}
        known.update(
            zip(jaxpr.constvars, map(self.lift, getattr(program, "consts", ())), strict=True)
        )
        known.update(zip(jaxpr.invars, values, strict=True))

        def read(variable: Any) -> Value:
            is_literal = hasattr(variable, "val")
            return self.lift(variable.val, variable.aval.dtype) if is_literal else known[variable]

        for equation in jaxpr.eqns:
            results = self._evaluate(equation, list(map(read, equation.invars)))
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _evaluate(self, equation: Any, args: list[Any]) -> Any:
        name, params, apply = equation.primitive.name, equation.params, self.graph.apply
        name = _RENAMED.get(name) or str(name)
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], args)
        if name in _IDENTITIES:
            return args if equation.primitive.multiple_results else args[0]
        if method := getattr(self, f"_do_{name}", None):
            return method(params, *args)
        if any(isinstance(arg, Table) for arg in args):
            args = [self._unpack(arg, name) for arg in args]
        kinds = {getattr(v.aval.dtype, "kind", "?") for v in (*equation.invars, *equation.outvars)}
        if kinds <= set("fiub"):
            if name in _SAME and (
                name != "erf_inv" or equation.outvars[0].aval.dtype == np.float32
            ):
                return _map(
                    functools.partial(apply, name, dtype=equation.outvars[0].aval.dtype), *args
                )
            if function := self._find_composite(name, params):
                return _map(function, *args)
            if op := _REDUCTIONS.get(name.removeprefix("reduce_")):
                return self._reduce(op, args[0], params["axes"], equation.outvars[0].aval.dtype)
            if (moved := shapes.rearrange(equation, args)) is not None:
                return moved
        raise Unsupported(f"the operation {name!r}")

    def _find_composite(self, name: str, params: dict[str, Any]) -> Callable[..., Node] | None:
        apply, number = self.graph.apply, lambda value, like: self.graph.constant(value, like.dtype)

        def power(x: Node, n: int) -> Node:
            if n < 1:
                return apply("div", number(1, x), power(x, -n)) if n else number(1, x)
            half = x if n == 1 else power(x, n // 2)
            return (
                x
                if n == 1
                else apply("mul", apply("mul", half, half), x if n % 2 else number(1, x))
            )

        def cast(x: Node, dtype: np.dtype) -> Node:
            return (
                apply("ne", x, number(0, x))
                if dtype == BOOL != x.dtype
                else apply("cast", x, dtype=dtype)
            )

        def sign(x: Node) -> Node:
            below = apply("select", apply("lt", x, number(0, x)), number(-1, x), x)
            return apply("select", apply("gt", x, number(0, x)), number(1, x), below)

        def multiply_add(a: Node, b: Node, c: Node) -> Node:
            return apply("add", apply("mul", a, b), c)

        return {
            "fma": multiply_add,
            "fmuladd": multiply_add,
            "polynomial": lambda x, *coefficients: functools.reduce(
                lambda total, c: multiply_add(total, x, c), coefficients[::-1]
            ),
            "one_minus_square": lambda x: apply(
                "mul", apply("sub", number(1, x), x), apply("add", number(1, x), x)
            ),
            "convert_element_type": lambda x: cast(x, np.dtype(params["new_dtype"])),
            "integer_pow": lambda x: power(x, params["y"]),
            "square": lambda x: power(x, 2),
            "rsqrt": lambda x: power(apply("sqrt", x), -1),
            "logistic": lambda x: power(
                apply("add", number(1, x), apply("exp", apply("neg", x))), -1
            ),
            "sign": sign,
            "round": lambda x: apply("rint" if int(params["rounding_method"]) else "round", x),
            "is_finite": lambda x: apply("lt", apply("abs", x), number(np.inf, x)),
            "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
            "select_n": self._select,
        }.get(name)

    def _select(self, which: Node, *cases: Node) -> Node:
        if which.op == "cast" and which.args[0].dtype == BOOL:
            which = which.args[0]
        chosen = cases[0]
        for i, case in enumerate(cases[1:], 1):
            test = (
                which
                if which.dtype == BOOL
                else self.graph.apply("ge", which, self.graph.constant(i, which.dtype))
            )
            chosen = self.graph.apply("select", test, case, chosen)
        return chosen

    def _reduce(
        self, op: str, array: np.ndarray, axes: Sequence[int], dtype: np.dtype
    ) -> np.ndarray:
        moved = np.moveaxis(array, list(axes), range(len(axes)))
        rows = moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])
        if not len(rows):
            return self.lift(np.full(rows.shape[1:], op in ("mul", "and")), dtype)  # pyright: ignore[reportReturnType]
        return functools.reduce(
            lambda a, b: _map(functools.partial(self.graph.apply, op), a, b), map(_wrap, rows)
        )

    def _unpack(self, value: Value, operation: str) -> np.ndarray:
        if isinstance(value, Table):
            raise Unsupported(f"the operation {operation!r} on an array of shape {value.shape}")
        return value

    def _do_iota(self, params: dict[str, Any]) -> Value:
        return self.lift(np.indices(params["shape"])[params["dimension"]], params["dtype"])

    def _do_dot_general(self, params: dict[str, Any], a: Value, b: Value) -> np.ndarray:
        summed, batched = params["dimension_numbers"]
        a, b = (
            np.moveaxis(
                self._unpack(x, "dot_general"), [*own, *batch], range(len(own) + len(batch))
            )
            for x, own, batch in zip((a, b), summed, batched, strict=True)
        )
        lead = len(summed[0]) + len(batched[0])
        left, right = (
            a.reshape(a.shape + (1,) * (b.ndim - lead)),
            np.expand_dims(b, tuple(range(lead, a.ndim))),
        )
        products = _map(functools.partial(self.graph.apply, "mul"), left, right)
        return self._reduce(
            "add", products, range(len(summed[0])), np.dtype(params["preferred_element_type"])
        )

    def _do_dynamic_slice(
        self, params: dict[str, Any], array: Value, *starts: np.ndarray
    ) -> np.ndarray:
        graph, sizes = self.graph, params["slice_sizes"]
        clamped = [
            graph.apply(
                "min",
                graph.apply(
                    "max", graph.apply("cast", start.item(), dtype=INT), graph.constant(0, INT)
                ),
                graph.constant(extent - size, INT),
            )
            if extent > size
            else graph.constant(0, INT)
            for start, extent, size in zip(starts, array.shape, sizes, strict=True)
        ]
        if isinstance(array, Table):
            return self._look_up(array, clamped, sizes)
        for axis, (start, size) in enumerate(zip(clamped, sizes, strict=True)):
            places = (
                [int(start.detail)] if start.is_constant else range(array.shape[axis] - size + 1)
            )
            windows = [np.take(array, range(place, place + size), axis) for place in places]
            array = self._select_among(start, windows)
        return array

    def _select_among(self, start: Node, windows: list[Any]) -> np.ndarray:
        chosen = np.empty(windows[0].shape, object)
        for place in np.ndindex(chosen.shape):
            chosen[place] = self._select(start, *(window[place] for window in windows))
        return chosen

    def _look_up(self, table: Table, starts: list[Node], sizes: Sequence[int]) -> np.ndarray:
        graph, window = self.graph, np.empty(sizes, object)
        for place in itertools.product(*map(range, sizes)):
            index = graph.constant(0, INT)
            for start, offset, extent in zip(starts, place, table.shape, strict=True):
                own = graph.apply("add", start, graph.constant(offset, INT))
                index = graph.apply(
                    "add", graph.apply("mul", index, graph.constant(extent, INT)), own
                )
            window[place] = graph.apply("load", index, dtype=table.dtype, detail=table.start)
        return window

    def _do_slice(self, params: dict[str, Any], array: Value) -> np.ndarray:
        starts, limits = params["start_indices"], params["limit_indices"]
        if (
            isinstance(array, Table)
            and not params["strides"]
            and np.prod(np.subtract(limits, starts)) <= MOST_ELEMENTS
        ):
            return self._look_up(
                array,
                [self.graph.constant(x, INT) for x in starts],
                np.subtract(limits, starts).tolist(),
            )
        steps = params["strides"] or [1] * len(starts)
        return _wrap(self._unpack(array, "slice")[tuple(map(slice, starts, limits, steps))])

    def _do_gather(self, params: dict[str, Any], array: Value, indices: np.ndarray) -> np.ndarray:
        numbers = params["dimension_numbers"]
        if numbers.operand_batching_dims:
            raise Unsupported("the operation 'gather' with batch dimensions")
        windows = np.empty(indices.shape[:-1], object)
        for place in np.ndindex(windows.shape):
            given = dict(zip(numbers.start_index_map, indices[place], strict=True))
            starts = [
                _wrap(given.get(axis, self.graph.constant(0, INT)))
                for axis in range(len(array.shape))
            ]
            windows[place] = np.squeeze(
                self._do_dynamic_slice(params, array, *starts), numbers.collapsed_slice_dims
            )
        stacked = np.stack(list(map(_wrap, windows.ravel())))
        stacked = stacked.reshape(windows.shape + stacked.shape[1:])
        return np.moveaxis(stacked, range(windows.ndim, stacked.ndim), numbers.offset_dims)

    def _do_cond(self, params: dict[str, Any], which: np.ndarray, *args: Value) -> list[np.ndarray]:
        """Every branch is computed. Those of the loop are short, and lie outside its stages."""
        if which.item().is_constant:
            return self.run(params["branches"][int(which.item().detail)], args)
        outcomes = [self.run(branch, args) for branch in params["branches"]]
        return [_map(self._select, which, *cases) for cases in zip(*outcomes, strict=True)]

    def _do_scan(self, params: dict[str, Any], *args: Any) -> list[np.ndarray]:
        """It is written out."""
        fixed, count = count_scan_inputs(params)
        carry, rows = list(args[fixed : fixed + count]), []
        for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
            given = [_wrap(self._unpack(xs, "scan")[i]) for xs in args[fixed + count :]]
            results = self.run(params["jaxpr"], [*args[:fixed], *carry, *given])
            carry, rows = results[:count], [*rows, results[count:]]
        return carry + list(
            map(np.stack, zip(*rows[:: -1 if params["reverse"] else 1], strict=True))
        )

    def _do_while(self, params: dict[str, Any], *args: Any) -> list[np.ndarray]:
        tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        outer, body, carries = self.scope, Scope(self.scope.depth + 1), []

        def carry(first: Node) -> Node:
            varying = first.varying or (self.lanes and first.dtype.kind in "fb")
            inside, after = (
                Node("carry", (), first.dtype, scope, varying) for scope in (body, outer)
            )
            carries.append(Carry(first, inside, after, inside))
            return inside

        inside = [_map(carry, self._unpack(arg, "while")) for arg in args[fixed:]]
        self.scope = body
        body.condition = condition = self.run(params["cond_jaxpr"], [*args[:tests], *inside])[0][()]
        body.tested, body.carries = len(body.steps), carries
        results = self.run(params["body_jaxpr"], [*args[tests:fixed], *inside])
        self.scope, own = outer, {id(c.inside): c for c in carries}
        for old, new in zip(inside, results, strict=True):
            for before, after in zip(old.ravel(), new.ravel(), strict=True):
                own[id(before)].next = after
        if condition.varying or any(c.next.varying and not c.inside.varying for c in carries):
            raise Unsupported("a loop whose length differs between trajectories")
        outer.steps.append(body)
        return [_map(lambda node: own[id(node)].after, array) for array in inside]
