"""A scan over rows as a native function, for one state or for many side by side.

Every number crosses to C as a double, which holds all the loop's integers exactly.
"""

import contextlib
import ctypes
import importlib.resources
import math
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from jaxmag.core.ownership import has_users_parts, is_built_in
from jaxmag.core.tracing import trace_program

from . import cache, timing
from .codegen.compiler import (
    NoCompiler,
    build_library,
    compiler_identity,
    find_compiler,
    processor_identity,
)
from .codegen.expressions import Syntax
from .codegen.graph import Graph, Node, Scope, Unsupported, check_type
from .codegen.interpreter import translate
from .codegen.values import MOST_ELEMENTS, Table
from .codegen.writer import Store, Writer
from .structures import decode_structure, encode_structure
from .trial import find_disagreement
from .xla import Body

_DOUBLE_BYTES = 8
_CACHE_LINE_BYTES = 64

_FRAME = """{functions}
#define LANES {lanes}
typedef struct {{ {rows} double spare[8]; }} Workspace;
int64_t count_workspace(void) {{ return sizeof(Workspace); }}

/* An output is kept where the row's last number is not 0, and is otherwise written over. */
static __attribute__((noinline)) void scan(const double *restrict p, double *restrict s,
        const double *restrict r, int64_t rows, double *restrict o, Workspace *restrict w) {{
{statements}
}}

void run(const double *p, double *s, const double *r, int64_t rows, double *o, Workspace *w) {{
    const uint64_t mode = read_mode();
    write_mode(mode | FLUSH_TO_ZERO);
    scan(p, s, r, rows, o, w);
    write_mode(mode);
}}
"""


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Any, PyTree]:
    """The program without what it does not need, and the shapes of its result."""
    closed, result = trace_program(function, *args)
    pruned, _ = partial_eval.dce_jaxpr(
        closed.jaxpr, [True] * len(closed.out_avals), instantiate=True
    )
    return closed.replace(jaxpr=pruned), result


def _with_offsets(leaves: list[Any]) -> Iterator[tuple[Any, int]]:
    """Each leaf, with the place of its first number when all are laid end to end."""
    place = 0
    for leaf in leaves:
        yield leaf, place
        place += math.prod(leaf.shape)


def name_inputs(
    graph: Graph, scope: Scope, tree: PyTree, form: str, *, varying: bool = False
) -> list[Any]:
    """A node for each number of a tree, read from `form` at its place."""
    values = []
    for leaf, place in _with_offsets(jax.tree.leaves(tree)):
        dtype = check_type(leaf.dtype)
        size = math.prod(leaf.shape)
        if size > MOST_ELEMENTS and scope is graph.root:
            values.append(Table(f"&{form.format(place)}", leaf.shape, dtype))
        elif size > 2 * MOST_ELEMENTS:
            raise Unsupported(f"a state that holds an array of {size} numbers")
        else:
            nodes = [
                graph.source(form.format(place + k), dtype, scope, varying=varying)
                for k in range(size)
            ]
            values.append(np.array(nodes, object).reshape(leaf.shape))
    return values


def flatten(arrays: list[np.ndarray]) -> list[Node]:
    return [node for array in arrays for node in array.ravel()]


def _is_ours(body: Body, parameters: PyTree) -> bool:
    """Whether all the equations are jaxmag's own, which its tests hold against XLA."""
    return is_built_in(body) and not has_users_parts(parameters)


def write_kernel(
    body: Body, parameters: PyTree, state: PyTree, row: PyTree, lanes: int
) -> tuple[str, PyTree]:
    """The C source, and the shapes of an output."""
    numbers, rest = eqx.partition(parameters, eqx.is_array)
    program, (_, output) = trace(
        lambda p, s, r: body(eqx.combine(p, rest), s, r), numbers, state, row
    )
    graph = Graph(finite=_is_ours(body, parameters))
    row_scope = Scope(1)
    varying = lanes > 1
    cell = "[{} * LANES + i]" if varying else "[{}]"

    # In the C, s is the state, r the row, p the parameters and o the output.
    old_state = name_inputs(graph, row_scope, state, "s" + cell, varying=varying)
    row_inputs = name_inputs(graph, row_scope, row, "r[{}]")
    parameter_inputs = name_inputs(graph, graph.root, numbers, "p[{}]")
    inputs = [*parameter_inputs, *old_state, *row_inputs]
    results = translate(program, inputs, graph, row_scope, lanes=varying)
    new_state = flatten(results[: len(old_state)])
    outputs = flatten(results[len(old_state) :])
    if any(node.dtype.kind in "iu" and node.dtype.itemsize > 4 for node in flatten(results)):
        raise Unsupported("a result that is a 64-bit integer, which a double cannot carry")

    stores = []
    for k, (old, new) in enumerate(zip(flatten(old_state), new_state, strict=True)):
        if new is not old:
            stores.append(Store("s" + cell.format(k), new, varying, old))
    stores += [Store("o" + cell.format(k), node, varying) for k, node in enumerate(outputs)]

    graph.root.steps.append(row_scope)
    writer = Writer(Syntax(vectorised=varying), graph.root, [store.value for store in stores])
    writer.write_steps(graph.root.steps[:-1])  # what is the same in every row
    width = len(flatten(row_inputs))
    writer.lines.append(
        f"for (; rows--; o += (r[{width}] != 0) * {len(outputs)} * LANES, r += {width + 1}) {{"
    )
    writer.write_steps(row_scope.steps, stores)
    writer.lines.append("}")
    return _framed(writer, lanes), output


def _framed(writer: Writer, lanes: int) -> str:
    """The whole C file around the statements of the scan."""
    header = importlib.resources.files("jaxmag.compile.codegen").joinpath("vector_math.h")
    return _FRAME.format(
        functions=header.read_text("ascii"),
        lanes=lanes,
        rows=" ".join(f"{kind} {kind}_[{count}][LANES];" for kind, count in writer.rows.items()),
        statements=writer.finish(),
    )


def _allocate(*shape: int) -> np.ndarray:
    """On a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + _CACHE_LINE_BYTES // _DOUBLE_BYTES)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE_BYTES
    skip = bytes_to_next_line // _DOUBLE_BYTES
    return memory[skip : skip + size].reshape(shape)


def _as_columns(leaves: list[Any], count: int) -> np.ndarray:
    return np.concatenate(
        [np.asarray(leaf).reshape(count, -1) for leaf in leaves], axis=1, dtype=float
    )


def _from_columns(columns: np.ndarray, like: list[Any]) -> list[np.ndarray]:
    """The last axis is cut into these shapes."""
    return [
        columns[..., place : place + math.prod(leaf.shape)]
        .reshape(*columns.shape[:-1], *leaf.shape)
        .astype(leaf.dtype, copy=False)
        for leaf, place in _with_offsets(like)
    ]


class Kernel(NamedTuple):
    library: ctypes.CDLL
    lanes: int
    output: PyTree

    def run(
        self, parameters: PyTree, states: PyTree, rows: PyTree, kept: np.ndarray
    ) -> tuple[PyTree, PyTree]:
        """The states after the rows, and the outputs over (state, kept row). It frees the GIL."""
        leaves, structure = jax.tree.flatten(states)
        shapes, output_structure = jax.tree.flatten(self.output)
        count = len(leaves[0])
        lanes = self.lanes
        groups = math.ceil(count / lanes)
        n_kept = int(kept.sum())
        numbers = _as_columns(jax.tree.leaves(eqx.filter(parameters, eqx.is_array)), 1)
        table = _as_columns([*jax.tree.leaves(rows), kept], len(kept))

        # The lanes are the last axis. Repeated states fill up the last group.
        given = _as_columns(leaves, count)
        state = _allocate(groups, given.shape[1], lanes)
        state[:] = np.resize(given, (groups, lanes, given.shape[1])).transpose(0, 2, 1)
        width = sum(math.prod(leaf.shape) for leaf in shapes)
        # One more row takes the outputs that follow the last kept one.
        outputs = _allocate(groups, n_kept + 1, width, lanes)
        workspace = _allocate(self.library.count_workspace() // _DOUBLE_BYTES)

        for own, output in zip(state, outputs, strict=True):
            self.library.run(
                numbers.ctypes,
                own.ctypes,
                table.ctypes,
                ctypes.c_int64(len(kept)),
                output.ctypes,
                workspace.ctypes,
            )

        outputs = outputs[:, :n_kept].transpose(0, 3, 1, 2).reshape(groups * lanes, n_kept, width)
        state = state.transpose(0, 2, 1).reshape(groups * lanes, -1)
        return (
            structure.unflatten(_from_columns(state[:count], list(map(_describe_one, leaves)))),
            output_structure.unflatten(_from_columns(outputs[:count], shapes)),
        )


def _describe_one(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


_loaded: dict[Any, Kernel | str] = {}
_building = threading.Lock()


def load_kernel(
    body: Body, parameters: PyTree, states: PyTree, rows: PyTree, lanes: int, *, check: bool = True
) -> Kernel | str:
    """The kernel for states and rows like these, or else the reason why there is none.

    With a user's equations it must first repeat XLA on these very ones. A job that has seen it do
    so leaves out the `check` for its other chunks. A kernel that fails once is never used again.
    """
    state, row = jax.tree.map(_describe_one, (states, rows))
    call = cache.describe_call(parameters, state, row)
    key = (body, call, lanes, str(find_compiler()))
    with _building:
        is_new = key not in _loaded
        if is_new:
            with timing.timed():
                _loaded[key] = _load_or_explain(body, call, (parameters, state, row), lanes)
        kernel = _loaded[key]
        if isinstance(kernel, Kernel) and (check or is_new) and not _is_ours(body, parameters):
            _loaded[key] = find_disagreement(kernel.run, body, parameters, states, rows) or kernel
        return _loaded[key]


def _load_or_explain(
    body: Body, call: tuple, args: tuple[PyTree, PyTree, PyTree], lanes: int
) -> Kernel | str:
    try:
        return _load(body, call, args, lanes)
    except Unsupported as error:
        return f"the C generator does not know {error}"
    except NoCompiler as error:
        return str(error)
    except OSError as error:
        return f"the compiled kernel could not be loaded ({error})"


def _load(body: Body, call: tuple, args: tuple[PyTree, PyTree, PyTree], lanes: int) -> Kernel:
    key = (call, lanes, processor_identity(), compiler_identity())
    entry = cache.entry_path(body, key, "kernel")
    stored = cache.read_entry(entry)
    if stored is not None:
        structure, content = stored
        # One from a machine with other libraries may not load here, and is then built again.
        with contextlib.suppress(OSError):
            return Kernel(_open_library(content), lanes, decode_structure(structure))
    source, output = write_kernel(body, *args, lanes)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        content = build_library(source, Path(folder)).read_bytes()
    kernel = Kernel(_open_library(content), lanes, output)
    cache.write_entry(entry, encode_structure(output), content)
    return kernel


def _open_library(content: bytes) -> ctypes.CDLL:
    """From a private copy, which nothing can damage while it is in use."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "kernel.so"
        path.write_bytes(content)
        library = ctypes.CDLL(str(path))
    if not hasattr(library, "run"):
        raise OSError("it has no entry point")
    return library
