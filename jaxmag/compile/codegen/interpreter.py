"""JAX's traced programs run on symbols: each array becomes an array of scalar nodes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmag.core.numerics.algebra import MOST_WRITTEN_OUT
from jaxmag.core.tracing import count_scan_inputs

from .carries import Carries
from .graph import (
    BOOL,
    COMPARISONS,
    INT,
    LIBRARY,
    Graph,
    Node,
    Scope,
    Unsupported,
    check_type,
)
from .memory import Memory, can_roll, is_in_memory
from .rules import shapes
from .rules.complex_numbers import ComplexNumbers, is_complex, pairs_of
from .rules.composites import Composites
from .rules.indexing import Indexing
from .values import Value, elementwise, node_array, written_out

_ARITHMETIC = ("add", "sub", "mul", "div", "rem", "neg", "abs", "max", "min", "pow")
_BITWISE = ("and", "or", "xor", "not", "shift_left", "shift_right_logical")
_INVERSE = ("atan2", "asin", "acos", "atan", "asinh", "acosh", "atanh")
_SPECIAL = ("exp2", "log2", "erf", "erfc", "erf_inv")
# These have the same name in a graph.
_ELEMENTWISE = (*_ARITHMETIC, *_BITWISE, *_INVERSE, *_SPECIAL, *COMPARISONS, *LIBRARY)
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

# A scan is unrolled if it is this short, or if its turns have so few equations in all. In lanes,
# the four turns of a Runge–Kutta step run a fifth faster that way. Firmware is better off small.
_MOST_TURNS = 2
_MOST_TURNS_IN_LANES = 4
_MOST_EQUATIONS = 200


def _is_worth_rolling(params: dict[str, Any], carry: Sequence[Value], *, lanes: bool) -> bool:
    """Only floats can pass through memory."""
    body = params["jaxpr"]
    turns = params["length"]
    is_short = turns <= (_MOST_TURNS_IN_LANES if lanes else _MOST_TURNS)
    if is_short or any(result.dtype.kind != "f" for result in body.out_avals):
        return False
    is_long_map = not carry and turns > MOST_WRITTEN_OUT
    return is_long_map or (bool(carry) and turns * len(body.eqns) > _MOST_EQUATIONS)


def _aligned_factors(dimensions: Any, a: Value, b: Value) -> tuple[np.ndarray, np.ndarray, range]:
    """Both broadcast to the axes: summed, batched, a's own, b's own. Also gives the summed."""
    summed, batched = dimensions
    shared = len(summed[0]) + len(batched[0])
    a = np.moveaxis(written_out(a, "dot_general"), [*summed[0], *batched[0]], range(shared))
    b = np.moveaxis(written_out(b, "dot_general"), [*summed[1], *batched[1]], range(shared))
    left = a.reshape(a.shape + (1,) * (b.ndim - shared))
    right = np.expand_dims(b, tuple(range(shared, a.ndim)))
    return left, right, range(len(summed[0]))


class Interpreter:
    """With `lanes`, a loop's floats are taken to differ between lanes, and its counters not to."""

    def __init__(self, graph: Graph, scope: Scope, *, lanes: bool) -> None:
        self.graph = graph
        self.scope = scope
        self.lanes = lanes
        self.composites = Composites(graph)
        self.complex_numbers = ComplexNumbers(self.composites)
        self.memory = Memory(graph, lanes=lanes)
        self._in_branch = False
        indexing = Indexing(self.composites)
        self._rules: dict[str, Callable[..., Any]] = {
            "cond": self._cond,
            "dynamic_slice": indexing.dynamic_slice,
            "gather": indexing.gather,
            "iota": self._iota,
            "scan": self._scan,
            "slice": indexing.static_slice,
            "while": self._while,
        }

    def lift(self, value: Any, dtype: np.dtype | None = None) -> Value:
        self._check_type(getattr(value, "dtype", INT) if dtype is None else dtype)
        array = np.asarray(value, dtype)
        if is_complex(array.dtype):
            parts: Any = map(self.lift, (np.real(array), np.imag(array)))
            return pairs_of(*parts)
        return elementwise(lambda x: self.graph.constant(x, array.dtype), array)

    def _check_type(self, dtype: Any) -> np.dtype:
        """Complex numbers are for our own equations, which never meet infinity."""
        return dtype if is_complex(dtype) and self.graph.finite else check_type(dtype)

    def run(self, program: Any, values: Sequence[Value]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        constants = map(self.lift, getattr(program, "consts", ()))
        known = dict(zip(jaxpr.constvars, constants, strict=True))
        known.update(zip(jaxpr.invars, values, strict=True))

        def read(variable: Any) -> Value:
            is_literal = hasattr(variable, "val")
            return self.lift(variable.val, variable.aval.dtype) if is_literal else known[variable]

        for equation in jaxpr.eqns:
            results = self._evaluate(equation, list(map(read, equation.invars)))
            if not equation.primitive.multiple_results:
                results = [results]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _evaluate(self, equation: Any, args: list[Any]) -> Any:
        name = _RENAMED.get(equation.primitive.name) or str(equation.primitive.name)
        params = equation.params
        dtypes = [self._check_type(getattr(v.aval, "dtype", v.aval)) for v in equation.outvars]
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], args)
        if name in _IDENTITIES:
            return args if equation.primitive.multiple_results else args[0]
        rule = self._rules.get(name)
        if rule:
            return rule(params, *args)
        variables = (*equation.invars, *equation.outvars)
        if any(is_complex(getattr(v.aval, "dtype", None)) for v in variables):
            return self._evaluate_complex(equation, name, args)
        if name == "dot_general":
            return self._contract(params["dimension_numbers"], dtypes[0], *args)

        args = [written_out(arg, name) for arg in args]
        if name == "erf_inv" and dtypes != [np.float32]:
            raise Unsupported("the operation 'erf_inv' in double precision")
        if name in _ELEMENTWISE:
            operation = functools.partial(self.graph.apply, name, dtype=dtypes[0])
            return self._map(operation, dtypes[0], *args)
        composite = self.composites.find(name, params)
        if composite:
            return self._map(composite, dtypes[0], *args)
        reduction = _REDUCTIONS.get(name.removeprefix("reduce_"))
        if reduction:
            return self._reduce(reduction, args[0], params["axes"])
        rearranged = shapes.rearrange(equation, args) if dtypes else None
        if rearranged is None:
            raise Unsupported(f"the operation {name!r}")
        return rearranged

    def _evaluate_complex(self, equation: Any, name: str, args: list[Any]) -> Any:
        params = equation.params
        args = [written_out(arg, name) for arg in args]
        if name == "dot_general":
            *args, summed = _aligned_factors(params["dimension_numbers"], *args)
            params = {"summed": summed}
        result = self.complex_numbers.evaluate(name, params, args)
        if result is None:
            result = shapes.rearrange(equation, args)
        if result is None:
            raise Unsupported(f"the operation {name!r} on complex numbers")
        return result

    def _map(
        self, operation: Callable[..., Node], dtype: np.dtype, *arrays: np.ndarray
    ) -> np.ndarray:
        """An operation on each element. It is a rolled loop where an operand lies in memory."""
        if dtype.kind == "f" and any(map(is_in_memory, arrays)):
            operands = np.broadcast_arrays(*arrays)
            if can_roll([operand.ravel() for operand in operands]):
                return self.memory.map(operation, self.scope, *operands)
        return elementwise(operation, *arrays)

    def _reduce(self, op: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        count = len(axes)
        moved = np.moveaxis(array, list(axes), range(count))
        rows = moved.reshape(math.prod(moved.shape[:count]), *moved.shape[count:])
        if not len(rows):
            raise Unsupported("a reduction of an empty array")
        combine = functools.partial(self.graph.apply, op)
        while len(rows) > 1 and is_in_memory(rows):  # by halves, each in a rolled loop
            half = len(rows) // 2
            joined = self._map(combine, rows.flat[0].dtype, rows[:half], rows[half : 2 * half])
            rows = np.concatenate([joined, rows[2 * half :]])
        total = node_array(rows[0])
        for row in rows[1:]:
            total = elementwise(combine, total, node_array(row))
        return total

    def _iota(self, params: dict[str, Any]) -> Value:
        return self.lift(np.indices(params["shape"])[params["dimension"]], params["dtype"])

    def _contract(self, dimensions: Any, dtype: np.dtype, a: Value, b: Value) -> np.ndarray:
        """A product of matrices, in the result's type whatever those of its factors."""
        multiply = "and" if dtype == BOOL else "mul"
        add = "or" if dtype == BOOL else "add"
        left, right, summed = _aligned_factors(dimensions, a, b)

        def product(*factors: Node) -> Node:
            if dtype.kind != "f" and any(x.dtype != dtype for x in factors):
                raise Unsupported("a product of matrices of mixed types that gives no floats")
            if any(x.dtype.kind == "f" and x.dtype.itemsize > dtype.itemsize for x in factors):
                raise Unsupported("a product of matrices that is rounded to a narrower type")
            terms = (self.composites.cast(x, dtype) for x in factors)
            return self.graph.apply(multiply, *terms)

        return self._reduce(add, elementwise(product, left, right), summed)

    def _cond(self, params: dict[str, Any], which: np.ndarray, *args: Value) -> list[np.ndarray]:
        """Every branch is computed. Those of the loop are short, and lie outside its stages."""
        if which.item().is_constant:
            return self.run(params["branches"][int(which.item().detail)], args)
        was_in_branch = self._in_branch
        self._in_branch = True
        outcomes = [self.run(branch, args) for branch in params["branches"]]
        self._in_branch = was_in_branch
        return [
            self._map(self.composites.select, variable.dtype, which, *cases)
            for variable, *cases in zip(params["branches"][0].out_avals, *outcomes, strict=True)
        ]

    def _scan(self, params: dict[str, Any], *args: Any) -> list[np.ndarray]:
        """It is unrolled, unless that would make much code."""
        if not params["length"]:
            raise Unsupported("a scan of length 0")
        constant_count, carry_count = count_scan_inputs(params)
        constants = args[:constant_count]
        carry = list(args[constant_count : constant_count + carry_count])
        sequences = [written_out(arg, "scan") for arg in args[constant_count + carry_count :]]
        direction = -1 if params["reverse"] else 1
        if _is_worth_rolling(params, carry, lanes=self.lanes) and can_roll(sequences):
            in_order = [sequence[::direction] for sequence in sequences]
            carry, stacked = self._rolled_scan(params, constants, carry, in_order)
            return carry + [output[::direction] for output in stacked]

        outputs = []
        for i in range(params["length"])[::direction]:
            inputs = [node_array(sequence[i]) for sequence in sequences]
            results = self.run(params["jaxpr"], [*constants, *carry, *inputs])
            carry = results[:carry_count]
            outputs.append(results[carry_count:])
        stacked = [np.stack(output) for output in zip(*outputs[::direction], strict=True)]
        return carry + stacked

    def _rolled_scan(
        self,
        params: dict[str, Any],
        constants: Sequence[Value],
        first: Sequence[Value],
        sequences: list[np.ndarray],
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The last carry, and the stacked outputs."""
        body = Scope(self.scope.depth + 1, turns=params["length"])
        carries = Carries(self.memory, body, self.scope)
        state = carries.begin([written_out(array, "scan") for array in first])

        def turn(slices: list[np.ndarray]) -> list[np.ndarray]:
            results = self._run_in(params["jaxpr"], constants, body, [*state, *slices])
            carries.hand_on(results[: len(state)])
            return results[len(state) :]

        stacked = self.memory.roll(body, self.scope, sequences, turn)
        return carries.end(), stacked

    def _run_in(
        self, program: Any, constants: Sequence[Value], scope: Scope, values: Sequence[Value]
    ) -> list[Any]:
        outer = self.scope
        self.scope = scope
        results = self.run(program, [*constants, *values])
        self.scope = outer
        return results

    def _while(self, params: dict[str, Any], *args: Any) -> list[np.ndarray]:
        if self._in_branch:  # it might never end where the branch is not taken
            raise Unsupported("a loop of unknown length inside a condition")
        test_count = params["cond_nconsts"]
        constant_count = test_count + params["body_nconsts"]
        test_constants = args[:test_count]
        body_constants = args[test_count:constant_count]
        first = [written_out(arg, "while") for arg in args[constant_count:]]

        body = Scope(self.scope.depth + 1)
        carries = Carries(self.memory, body, self.scope)
        state = carries.begin(first)
        (test,) = self._run_in(params["cond_jaxpr"], test_constants, body, state)
        body.condition = test[()]
        body.tested = len(body.steps)
        carries.hand_on(self._run_in(params["body_jaxpr"], body_constants, body, state))
        self.scope.steps.append(body)
        return carries.end()


def translate(
    program: Any, inputs: Sequence[Value], graph: Graph, scope: Scope, *, lanes: bool
) -> list[np.ndarray]:
    """Add a traced program to a graph, and give its results."""
    try:
        return Interpreter(graph, scope, lanes=lanes).run(program, inputs)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        # JAX has traced the program, so it is sound, and the fault lies with the translation.
        raise Unsupported(f"a form of this program ({type(error).__name__}: {error})") from error
