"""A scan over rows as the C source of a kernel.

Every number crosses to C as a double, which holds all the loop's integers exactly.
"""

import functools
import importlib.resources
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.numerics.rows import as_loops
from jaxmag.core.ownership import has_users_parts, is_built_in
from jaxmag.core.tracing import trace_program, without_dead_code

from .codegen.compiler import Program
from .codegen.expressions import Syntax
from .codegen.graph import Graph, Node, Scope, Store, Unsupported, check_type
from .codegen.interpreter import translate
from .codegen.memory import Memory, is_long
from .codegen.values import MOST_ELEMENTS, Table
from .codegen.writer import Writer, indented
from .xla import Body

# In the C, p is the parameters, s the state, r the row and o the output.
_HEADER = """{functions}
#define LANES {lanes}
#define STATE ({state} * LANES)
#define OUTPUT ({output} * LANES)
#define ALIGNED __attribute__((aligned(64)))
typedef struct {{ double cells[{cells}][LANES]; {own_rows} }} ALIGNED Tile;
typedef struct {{ double spare[8]; {scratch_rows} }} ALIGNED Scratch;
typedef struct {{ double spare; {shared} }} Uniform;

/* Without noipa, gcc 12 can take an optimised loop for one without effects, and drop its call. */
#define OPAQUE __attribute__((noinline, noipa))
#define LOOP OPAQUE __attribute__((visibility("hidden"))) void
#define PARAMETERS const double *restrict p, double *restrict s, double *restrict o, \\
    Tile *restrict w, Scratch *restrict x, const Uniform *restrict u
#define ARGUMENTS(t) p, s + t * STATE, o + t * OUTPUT, w + t, x, u
{tables}
{declarations}
"""
_MAIN = """
int64_t tile_bytes(void) {{ return sizeof(Tile); }}
int64_t scratch_bytes(void) {{ return sizeof(Scratch); }}

/* An output is kept where the row's last number is not 0, and is otherwise written over. */
static OPAQUE void scan(const double *restrict p, double *restrict s,
        const double *restrict r, int64_t rows, double *restrict o, int64_t tiles, Tile *w,
        Scratch *x) {{
    Uniform u[1];
    {cells}
{statements}
}}

void run(const double *p, double *s, const double *r, int64_t rows, double *o, int64_t tiles,
        Tile *w, Scratch *x) {{
    const uint64_t mode = read_mode();
    write_mode(mode | FLUSH_TO_ZERO);
    scan(p, s, r, rows, o, tiles, w, x);
    write_mode(mode);
}}
"""


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Any, PyTree]:
    """The program without what it does not need, and the shapes of its result."""
    with as_loops():
        closed, result = trace_program(function, *args)
    return without_dead_code(closed), result


@functools.cache
def traced_once(body: Body) -> Body:
    """The body as a kernel has it. The kernel's trial on XLA then needs no trace of its own."""

    def step(parameters: PyTree, state: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        with as_loops():
            return jax.tree.map(jax.numpy.asarray, body(parameters, state, row))

    # The cache tells programs apart by their names.
    step.__module__ = body.__module__
    step.__qualname__ = f"{body.__qualname__}.kernel"
    return eqx.filter_jit(step)


def with_offsets(leaves: list[Any]) -> Iterator[tuple[Any, int]]:
    """Each leaf, with the place of its first number when all are laid end to end."""
    place = 0
    for leaf in leaves:
        yield leaf, place
        place += math.prod(leaf.shape)


def name_inputs(memory: Memory, scope: Scope, tree: PyTree, form: str) -> list[Any]:
    """A node for each number of a tree, read from `form` at its place."""
    graph = memory.graph
    values = []
    for leaf, place in with_offsets(jax.tree.leaves(tree)):
        dtype = check_type(leaf.dtype)
        size = math.prod(leaf.shape)
        if size > MOST_ELEMENTS and scope is graph.root:
            values.append(Table(f"&{form.format(place)}", leaf.shape, dtype))
        elif is_long(leaf.shape, dtype) and scope is not graph.root:
            cells = memory.read_source(_from_place(form, place), size, dtype, scope)
            values.append(cells.reshape(leaf.shape))
        elif size > 2 * MOST_ELEMENTS:
            raise Unsupported(f"a state that holds an array of {size} integers")
        else:
            nodes = [
                graph.source(form.format(place + k), dtype, scope, varying=memory.lanes)
                for k in range(size)
            ]
            values.append(np.array(nodes, object).reshape(leaf.shape))
    return values


def store_arrays(
    memory: Memory,
    scope: Scope,
    arrays: list[np.ndarray],
    form: str,
    old: list[np.ndarray] | None = None,
) -> list[Store]:
    """Write them to `form` at their places. What is still the `old` value there is left alone."""
    stores = []
    for number, (array, place) in enumerate(with_offsets(arrays)):
        if array.size and is_long(array.shape, array.flat[0].dtype):
            cells = memory.listed(array, scope)
            stores.append(Store(_from_place(form, place), cells, memory.lanes))
            continue
        for k, new in enumerate(array.flat):
            was = old[number].flat[k] if old else None
            if new is not was:
                stores.append(Store(form.format(place + k), new, memory.lanes, was))
    return stores


def _from_place(form: str, place: int) -> str:
    """The same form, with its index counted from this place."""
    return form.format(f"({place} + {{}})")


def flatten(arrays: list[np.ndarray]) -> list[Node]:
    return [node for array in arrays for node in array.ravel()]


def is_ours(body: Body, parameters: PyTree) -> bool:
    """Whether all the equations are jaxmag's own, which its tests hold against XLA."""
    return is_built_in(body) and not has_users_parts(parameters)


def write_kernel(
    body: Body, parameters: PyTree, state: PyTree, row: PyTree, lanes: int
) -> tuple[Program, PyTree]:
    """The C source, and the shapes of an output."""
    numbers, rest = eqx.partition(parameters, eqx.is_array)
    step = traced_once(body)
    program, (_, output) = trace(
        lambda p, s, r: step(eqx.combine(p, rest), s, r), numbers, state, row
    )
    graph = Graph(finite=is_ours(body, parameters))
    row_scope = Scope(1)
    in_lanes = Memory(graph, lanes=lanes > 1)
    uniform = Memory(graph, lanes=False)
    index = "[{} * LANES + i]" if lanes > 1 else "[{}]"

    old_state = name_inputs(in_lanes, row_scope, state, "s" + index)
    row_inputs = name_inputs(uniform, row_scope, row, "r[{}]")
    parameter_inputs = name_inputs(uniform, graph.root, numbers, "p[{}]")
    inputs = [*parameter_inputs, *old_state, *row_inputs]
    results = translate(program, inputs, graph, row_scope, lanes=lanes > 1)
    new_state = results[: len(old_state)]
    outputs = results[len(old_state) :]
    if any(node.dtype.kind in "iu" and node.dtype.itemsize > 4 for node in flatten(results)):
        raise Unsupported("a result that is a 64-bit integer, which a double cannot carry")

    stores = store_arrays(in_lanes, row_scope, new_state, "s" + index, old_state)
    stores += store_arrays(in_lanes, row_scope, outputs, "o" + index)
    graph.root.steps.append(row_scope)
    writer = Writer(Syntax(vectorised=lanes > 1), graph.root, stores)
    writer.write_steps(graph.root.steps[:-1])  # what is the same in every row
    width = len(flatten(row_inputs))
    next_row = f"o += (r[{width}] != 0) * tiles * OUTPUT, r += {width + 1}"
    writer.lines.append(f"for (; rows--; {next_row}) {{")
    writer.write_steps(row_scope.steps, stores)
    writer.lines.append("}")
    return _framed(writer, lanes, len(flatten(old_state)), len(flatten(outputs))), output


def _framed(writer: Writer, lanes: int, state_size: int, output_size: int) -> Program:
    """The whole program around the statements of the scan."""
    functions = importlib.resources.files("jaxmag.compile").joinpath("vector_math.h")
    loops = writer.lanes
    header = _HEADER.format(
        functions=functions.read_text("ascii"),
        lanes=lanes,
        state=state_size,
        output=output_size,
        cells=max(writer.cells.count, 1),
        own_rows=loops.own_rows.members,
        scratch_rows=loops.scratch_rows.members,
        shared=" ".join(loops.shared),
        tables=writer.cells.tables,
        declarations="\n".join(f"{declaration};" for declaration in loops.functions),
    )
    cells = "double *restrict const cells = w->cells[0];" if lanes == 1 else ""
    main = _MAIN.format(cells=cells, statements=indented(writer.lines))
    others = [f"{head} {{\n{indented(body)}\n}}\n" for head, body in loops.functions.items()]
    return Program(header, [main, *others])
