"""`jit` that outlasts the process.

JAX's persistent cache spares XLA's work, but each process would still trace the loop again,
which takes half as long. So the traced program is kept too, as exported StableHLO.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxmag.core.context import is_debugged, local_devices
from jaxmag.core.numerics.fusion import without_barriers
from jaxmag.core.tracing import is_traced

from . import cache, timing
from .structures import decode_structure, encode_structure

_Function = TypeVar("_Function", bound=Callable[..., Any])
# From the parameters, a state and a row, to the next state and an output.
Body: TypeAlias = Callable[[Any, Any, Any], tuple[PyTree, PyTree]]

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "fusion"}


@functools.cache
def compile_scan(body: Body, *, batched: bool, optimise: bool = True) -> Body:
    """The same over many rows. If `batched`, over many states too, along their leading axis.

    A scan that does not `optimise` takes the states one after another, which compiles fastest.
    """

    def scan(parameters: PyTree, states: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        def run(state: PyTree) -> tuple[PyTree, PyTree]:
            return jax.lax.scan(functools.partial(body, parameters), state, rows)

        if not batched:
            return run(states)
        return jax.vmap(run)(states) if optimise else jax.lax.map(run, states)

    # The cache tells programs apart by their names.
    scan.__module__ = body.__module__
    scan.__qualname__ = f"{body.__qualname__}.{'batch' if batched else 'scan'}"
    return compile_cached(scan, optimise=optimise)


def run_once(function: Callable[[], PyTree], *, optimise: bool) -> PyTree:
    """A function whose numbers are compiled in. See `compile_cached` for `optimise`."""
    if optimise:
        return function()
    with without_barriers():
        return jax.jit(function, compiler_options=_UNOPTIMISED)()


def compile_cached(function: _Function, *, optimise: bool = True) -> _Function:
    """`equinox.filter_jit` for a function whose result is a tree of arrays.

    One that hardly runs need not `optimise`, and then compiles several times faster.
    """
    options = {} if optimise else _UNOPTIMISED
    inner = eqx.filter_jit(function)  # within another trace, the outer options hold
    plain = inner
    if options:  # Equinox hands them on to JAX, though its signature does not say so
        plain = eqx.filter_jit(function, compiler_options=options)  # pyright: ignore[reportCallIssue]
    loaded = {}
    loading = threading.Lock()

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        if is_traced((args, jax.device_put(0))):
            return inner(*args)
        with contextlib.nullcontext() if optimise else without_barriers():
            return call_at_top_level(*args)

    def call_at_top_level(*args: PyTree) -> PyTree:
        elsewhere = local_devices()[0].platform != jax.default_backend()
        if is_debugged() or elsewhere or not cache.cache_folder():
            return plain(*args)
        key = (cache.describe_call(*args), optimise)
        with loading:
            if key not in loaded:
                with timing.timed():
                    loaded[key] = _load_traced(function, key, args, options)
        if loaded[key] is None:
            return plain(*args)
        program, structure = loaded[key]
        arrays = filter(eqx.is_array, jax.tree.leaves(args))
        return structure.unflatten(program(*arrays))

    return cast(_Function, call)


def _load_traced(
    function: Callable[..., PyTree], key: tuple, args: PyTree, options: dict[str, Any]
) -> tuple[Any, Any] | None:
    """The program and the structure of its result, or None for one that cannot be kept."""
    entry = cache.entry_path(function, key, "traced")
    if entry is None:
        return None
    stored = cache.read_entry(entry)
    if stored is None:
        arrays, rest = eqx.partition(args, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        results = []  # tracing puts the result's structure here

        def flat(*leaves: Array) -> list[Array]:
            result = function(*eqx.combine(structure.unflatten(leaves), rest))
            result = jax.tree.map(jax.numpy.asarray, result)
            results.append(encode_structure(result))
            return jax.tree.leaves(result)

        try:
            shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            stored = results, bytes(jax.export.export(jax.jit(flat))(*shapes).serialize())
        except (NotImplementedError, TypeError, ValueError):  # as for a callback; `plain` will tell
            return None
        cache.write_entry(entry, *stored)
    structures, content = stored
    program = jax.export.deserialize(bytearray(content))
    compiled = jax.jit(program.call, compiler_options=options or None)
    return compiled, jax.tree.structure(decode_structure(structures[0]))
