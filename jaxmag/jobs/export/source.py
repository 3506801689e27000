"""A firmware's step as C99."""

import collections
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxmag.compile.codegen.expressions import Syntax, calls_library
from jaxmag.compile.codegen.graph import DOUBLE, INT, Graph, Node, Scope, Store, Unsupported
from jaxmag.compile.codegen.interpreter import translate
from jaxmag.compile.codegen.memory import MEMORY_OPERATIONS, Memory
from jaxmag.compile.codegen.writer import Writer, indented
from jaxmag.compile.source import flatten, name_inputs, store_arrays, trace
from jaxmag.core.messages import quote
from jaxmag.core.ownership import has_users_parts
from jaxmag.core.version import __version__
from jaxmag.jobs.results.datasets import frequency_origin
from jaxmag.loop.timing.stages import count_stages

from .guard import Faults, Guard
from .program import Output

_COUNTERS = 16  # bytes of a state
_HEADER = """/* The estimator and the controller of one experiment, written by jaxmag {version}.
 *
 * Call jaxmag_init when the atoms are pumped, which is t = 0 of any modulation. Then call
 * {entry} with each sample, every {period!r} s.
 * A sample is the mean of the recorded signal over its period; NAN is a missing one. The filter
 * takes it that each control is applied after the experiment's latency. The control is always
 * finite, and within the coil's limit.
 *
 * A step takes {cost}.
 *
{settings}
 */
#ifndef JAXMAG_FILTER_H
#define JAXMAG_FILTER_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

#define JAXMAG_SAMPLE_PERIOD {period!r}
#define JAXMAG_CHANNELS {n_channels} /* the probes along {channels} */
#define JAXMAG_COMPONENTS {n_components} /* the field along {components} */
#define JAXMAG_COILS {n_coils} /* the coils along {coils} */
#define JAXMAG_LARMORS {{{larmors}}} /* the static part of each: rad/s, a gradient's per m */
#define JAXMAG_SAMPLE_RANGE {sample_range!r} /* about readout.offset */

typedef {real} jaxmag_real;

typedef struct {{
    int64_t count;
    jaxmag_real x[{size}];
    uint32_t rejected; /* steps with a sample beyond JAXMAG_SAMPLE_RANGE, taken for missing */
    uint32_t restarts; /* times that the filter's numbers broke down, and it started again */
}} jaxmag_state;

typedef struct {{
    jaxmag_real omega[JAXMAG_COMPONENTS];    /* the estimate less the static part (rad/s) */
    jaxmag_real variance[JAXMAG_COMPONENTS]; /* rad^2/s^2, or NAN if the estimator claims none */
    jaxmag_real control[JAXMAG_COILS];       /* on top of the bias (rad/s); 0 without a coil */
}} jaxmag_vector_output;

void jaxmag_init(jaxmag_state *state);
jaxmag_vector_output jaxmag_step_vector(jaxmag_state *state, const jaxmag_real *samples);
{scalar}
#ifdef __cplusplus
}}
#endif

#endif
"""
_SOURCE = """/* Written by jaxmag {version}. */
#include "jaxmag_filter.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "fast math would remove the tests for missing and broken numbers"
#endif
{tables}
void jaxmag_init(jaxmag_state *state) {{
    state->count = 0;
    state->rejected = 0;
    state->restarts = 0;
{start}
}}

jaxmag_vector_output jaxmag_step_vector(jaxmag_state *state, const jaxmag_real *samples) {{
    jaxmag_vector_output output;
    uint32_t rejected, restarts;
{step}
    state->count += 1;
    state->rejected += rejected;
    state->restarts += restarts;
    return output;
}}
{scalar}"""

# For one probe and one component.
_SCALAR_HEADER = """
/* The same step, for this experiment's one probe and one component. */
#define JAXMAG_LARMOR {larmor!r} /* rad/s */

typedef struct {{
    jaxmag_real omega;    /* the estimate less JAXMAG_LARMOR (rad/s) */
    jaxmag_real variance; /* its variance (rad^2/s^2), or NAN if the estimator claims none */
    jaxmag_real control;  /* the command for the coil, on top of the bias (rad/s) */
}} jaxmag_output;

jaxmag_output jaxmag_step(jaxmag_state *state, jaxmag_real sample);
"""

_SCALAR_SOURCE = """
jaxmag_output jaxmag_step(jaxmag_state *state, jaxmag_real sample) {
    const jaxmag_vector_output all = jaxmag_step_vector(state, &sample);
    const jaxmag_output output = {all.omega[0], all.variance[0], all.control[0]};
    return output;
}
"""


class Source(NamedTuple):
    header: str
    code: str
    cost: str


def _as_comment(text: str) -> str:
    """One line of ASCII that can neither end a comment nor open one, nor hold a trigraph."""
    plain = text.encode("ascii", "backslashreplace").decode()
    return re.sub(
        r"[^ -~]|(?<=\*)/|(?<=/)\*|(?<=\?)\?|\\(?= *$)", lambda m: f"\\x{ord(m[0]):02x}", plain
    )


def _count_operations(scope: Scope, live: dict[Node, int], stages: int) -> collections.Counter[str]:
    """A loop in the step is rolled, or else it runs over the stages, which `stages` counts."""
    counts = collections.Counter()
    for step in scope.steps:
        if isinstance(step, Scope):
            turns = step.turns or stages
            counts += {name: turns * n for name, n in _count_operations(step, live, 1).items()}
        elif step in live and step.op not in ("source", *MEMORY_OPERATIONS):
            counts["operations"] += 1
            counts[_cost_class(step)] += 1
    return counts


def _cost_class(node: Node) -> str:
    is_float = node.dtype.kind == "f"
    if is_float and node.op == "div":
        return "divisions"
    if is_float and node.op == "sqrt":
        return "roots"
    return "calls to libm" if calls_library(node) or "exp" in node.op else "cheap"


def _write_step(guard: Guard, syntax: Syntax) -> tuple[Writer, collections.Counter[str]]:
    """The body of `jaxmag_step_vector`, and its operations by class."""
    program = guard.program
    graph = Graph(finite=not has_users_parts(program.model))
    axes = program.loop.axes
    channels = range(len(axes.channels))
    traced, _ = trace(guard.step, guard.start, np.int64(0), tuple(np.float64(0) for _ in channels))
    scope = Scope(1)  # apart from the constants, so that no long array is taken for a table
    memory = Memory(graph, lanes=False)
    old = name_inputs(memory, scope, guard.start, "state->x[{}]")
    count = np.asarray(graph.source("state->count", INT, scope))
    samples = [np.asarray(graph.source(f"samples[{k}]", DOUBLE, scope)) for k in channels]
    results = translate(traced, [*old, count, *samples], graph, scope, lanes=False)

    stores = store_arrays(memory, scope, results[: len(old)], "state->x[{}]", old)
    names = Output(axes.components, axes.components, axes.controls)._asdict()
    targets = [f"output.{name}[{k}]" for name, each in names.items() for k in range(len(each))]
    targets += Faults._fields
    outputs = zip(targets, flatten(results[len(old) :]), strict=True)
    stores += [Store(target, node, varying=False) for target, node in outputs]

    scope.steps[:0] = graph.root.steps
    writer = Writer(syntax, scope, stores)
    if any(node.op == "erf_inv" for node in writer.uses):
        raise Unsupported("the operation 'erf_inv', which libm lacks")
    writer.write_steps(scope.steps, stores)
    stages = count_stages(int(program.filter.steps))
    return writer, _count_operations(scope, writer.uses, stages)


def write_source(guard: Guard, settings: Mapping[str, object], *, single: bool) -> Source:
    program = guard.program
    syntax = Syntax(single=single)
    writer, counts = _write_step(guard, syntax)
    cells = writer.cells.count
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(guard.start)])
    words = math.ceil(len(values) / 2) if single else len(values)  # of eight bytes
    cost = (
        f"{counts['operations']} operations (divisions: {counts['divisions']}, roots: "
        f"{counts['roots']}, calls to libm: {counts['calls to libm']}) on a state of "
        f"{_COUNTERS + 8 * words} bytes"
    )
    if cells:
        cost += f", and {(4 if single else 8) * cells} bytes of stack for its arrays"
    listing = (f" * {_as_comment(f'{name} = {quote(value)}')}" for name, value in settings.items())
    axes = program.loop.axes
    larmors = np.atleast_1d(frequency_origin(program.model)).tolist()
    is_scalar = len(axes.channels) == len(axes.components) == 1
    header = _HEADER.format(
        version=__version__,
        period=program.period,
        entry="jaxmag_step" if is_scalar else "jaxmag_step_vector",
        n_channels=len(axes.channels),
        channels=", ".join(axes.channels),
        n_components=len(axes.components),
        components=", ".join(axes.components),
        n_coils=len(axes.controls),
        coils=", ".join(axes.controls),
        larmors=", ".join(map(repr, larmors)),
        scalar=_SCALAR_HEADER.format(larmor=larmors[0]) if is_scalar else "",
        sample_range=float(guard.sample_range),
        cost=cost,
        settings="\n".join(listing),
        real=syntax.c_type(DOUBLE),
        size=len(values),
    )
    start = [f"for (int k = 0; k < {len(values)}; k++) state->x[k] = 0;"]
    start += [f"state->x[{k}] = {syntax.literal(x)};" for k, x in enumerate(values) if x != 0]
    declarations = [f"jaxmag_real cells[{cells}];"] if cells else []
    step = indented([*declarations, *writer.lines])
    code = _SOURCE.format(
        version=__version__,
        tables=writer.cells.tables,
        start=indented(start),
        step=step,
        scalar=_SCALAR_SOURCE if is_scalar else "",
    )
    return Source(header, code, cost)
