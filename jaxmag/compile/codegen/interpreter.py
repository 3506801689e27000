"""JAX's traced programs run on symbols: each array becomes an array of scalar nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmag.core.tracing import count_scan_inputs

from . import shapes
from .composites import Composites
from .graph import (
    BOOL,
    COMPARISONS,
    INT,
    LIBRARY,
    Carry,
    Graph,
    Node,
    Scope,
    Unsupported,
    check_type,
)

MOST_ELEMENTS = 128  # of an array that is written out, if it is an input
_SAME = ("add", "sub", "mul", "div", "rem", "neg", "abs", "max", "min", "and", "or", "xor", "not")
_SAME += ("pow", "erf", "erfc", "atan2", "asin", "acos", "atan", "asinh", "acosh", "atanh", "exp2")
_SAME += ("log2", "erf_inv", "shift_left", "shift_right_logical", *COMPARISONS, *LIBRARY)
_RENAMED = {"add_any": "add"}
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
        self.graph = graph
        self.scope = scope
        self.lanes = lanes
        self.composites = Composites(graph)
        self._in_branch = False

    def lift(self, value: Any, dtype: np.dtype | None = None) -> Value:
        check_type(getattr(value, "dtype", INT) if dtype is None else dtype)
        array = np.asarray(value, dtype)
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
        dtypes = [check_type(getattr(v.aval, "dtype", v.aval)) for v in equation.outvars]
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], args)
        if name in _IDENTITIES:
            return args if equation.primitive.multiple_results else args[0]
        if name == "dot_general":
            return self._contract(params["dimension_numbers"], dtypes[0], *args)
        if method := getattr(self, f"_do_{name}", None):
            return method(params, *args)
        if any(isinstance(arg, Table) for arg in args):
            args = [self._unpack(arg, name) for arg in args]
        if name == "erf_inv" and dtypes != [np.float32]:
            raise Unsupported("the operation 'erf_inv' in double precision")
        if name in _SAME:
            return _map(functools.partial(apply, name, dtype=dtypes[0]), *args)
        if function := self.composites.find(name, params):
            return _map(function, *args)
        if op := _REDUCTIONS.get(name.removeprefix("reduce_")):
            return self._reduce(op, args[0], params["axes"])
        if dtypes and (moved := shapes.rearrange(equation, args)) is not None:
            return moved
        raise Unsupported(f"the operation {name!r}")

    def _reduce(self, op: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        moved = np.moveaxis(array, list(axes), range(len(axes)))
        rows = moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])
        if not len(rows):
            raise Unsupported("a reduction of an empty array")
        return functools.reduce(
            lambda a, b: _map(functools.partial(self.graph.apply, op), a, b), map(_wrap, rows)
        )

    def _unpack(self, value: Value, operation: str) -> np.ndarray:
        if isinstance(value, Table):
            raise Unsupported(f"the operation {operation!r} on an array of shape {value.shape}")
        return value

    def _do_iota(self, params: dict[str, Any]) -> Value:
        return self.lift(np.indices(params["shape"])[params["dimension"]], params["dtype"])

    def _contract(self, dimensions: Any, dtype: np.dtype, a: Value, b: Value) -> np.ndarray:
        """A product of matrices, in the result's type whatever those of its factors."""
        summed, batched = dimensions
        multiply, add = ("and", "or") if dtype == BOOL else ("mul", "add")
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

        def product(*factors: Node) -> Node:
            if dtype.kind != "f" and any(x.dtype != dtype for x in factors):
                raise Unsupported("a product of matrices of mixed types that gives no floats")
            if any(x.dtype.kind == "f" and x.dtype.itemsize > dtype.itemsize for x in factors):
                raise Unsupported("a product of matrices that is rounded to a narrower type")
            terms = (self.composites.cast(x, dtype) for x in factors)
            return self.graph.apply(multiply, *terms)

        return self._reduce(add, _map(product, left, right), range(len(summed[0])))

    def _do_dynamic_slice(
        self, params: dict[str, Any], array: Value, *starts: np.ndarray
    ) -> np.ndarray:
        sizes = params["slice_sizes"]
        clamped = [
            self._clamp(start.item(), extent - size)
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

    def _clamp(self, index: Node, last: int) -> Node:
        """An index of any type of integer, moved into the range from 0 to `last`."""
        graph = self.graph
        if not last:
            return graph.constant(0, INT)
        if index.is_constant and index.dtype.kind == "u" and index.detail >= 2**31:
            raise Unsupported(f"the index {index.detail}")  # XLA takes it for a negative one
        highest = graph.constant(min(last, np.iinfo(index.dtype).max), index.dtype)
        if index.dtype.kind == "i":
            index = graph.apply("max", index, graph.constant(0, index.dtype))
        return graph.apply("cast", graph.apply("min", index, highest), dtype=INT)

    def _select_among(self, start: Node, windows: list[Any]) -> np.ndarray:
        chosen = np.empty(windows[0].shape, object)
        for place in np.ndindex(chosen.shape):
            chosen[place] = self.composites.select(start, *(window[place] for window in windows))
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
        fills = params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        if fills:  # JAX then lets an index wrap into 32 bits
            indices = _map(lambda x: self.composites.cast(x, np.dtype(np.int32)), indices)
        windows = np.empty(indices.shape[:-1], object)
        for place in np.ndindex(windows.shape):
            given = dict(zip(numbers.start_index_map, indices[place], strict=True))
            starts = [
                _wrap(given.get(axis, self.graph.constant(0, INT)))
                for axis in range(len(array.shape))
            ]
            window = self._do_dynamic_slice(params, array, *starts)
            if fills:
                window = self._fill_outside(params, array.shape, given, window)
            windows[place] = np.squeeze(window, numbers.collapsed_slice_dims)
        stacked = np.stack(list(map(_wrap, windows.ravel())))
        stacked = stacked.reshape(windows.shape + stacked.shape[1:])
        return np.moveaxis(stacked, range(windows.ndim, stacked.ndim), numbers.offset_dims)

    def _fill_outside(
        self, params: dict[str, Any], shape: Sequence[int], starts: dict[int, Node], window: Any
    ) -> np.ndarray:
        """The window, or the fill value where it does not lie within the array."""
        graph = self.graph
        inside = graph.constant(True, BOOL)
        for axis, start in starts.items():
            clamped = self._clamp(start, shape[axis] - params["slice_sizes"][axis])
            unmoved = graph.apply("eq", clamped, graph.apply("cast", start, dtype=INT))
            inside = graph.apply("and", inside, unmoved)

        def fill(entry: Node) -> Node:
            filler = graph.constant(params["fill_value"], entry.dtype)
            return graph.apply("select", inside, entry, filler)

        return _map(fill, window)

    def _do_cond(self, params: dict[str, Any], which: np.ndarray, *args: Value) -> list[np.ndarray]:
        """Every branch is computed. Those of the loop are short, and lie outside its stages."""
        if which.item().is_constant:
            return self.run(params["branches"][int(which.item().detail)], args)
        was_in_branch = self._in_branch
        self._in_branch = True
        outcomes = [self.run(branch, args) for branch in params["branches"]]
        self._in_branch = was_in_branch
        return [
            _map(self.composites.select, which, *cases) for cases in zip(*outcomes, strict=True)
        ]

    def _do_scan(self, params: dict[str, Any], *args: Any) -> list[np.ndarray]:
        """It is written out."""
        if not params["length"]:
            raise Unsupported("a scan of length 0")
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
        if self._in_branch:  # it might never end where the branch is not taken
            raise Unsupported("a loop of unknown length inside a condition")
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


def translate(
    program: Any, inputs: Sequence[Value], graph: Graph, scope: Scope, *, lanes: bool
) -> list[np.ndarray]:
    """Add a traced program to a graph, and give its results."""
    try:
        return Interpreter(graph, scope, lanes=lanes).run(program, inputs)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        # JAX has traced the program, so it is sound, and the fault lies with the translation.
        raise Unsupported(f"a form of this program ({type(error).__name__}: {error})") from error
