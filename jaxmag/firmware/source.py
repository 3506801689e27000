"""A firmware's step as C99."""

import collections
import re
from typing import NamedTuple

import jax
import numpy as np

from ..base.messages import quote
from ..base.version import __version__
from ..codegen.expressions import Syntax, calls_library
from ..codegen.graph import DOUBLE, INT, Graph, Node, Scope
from ..codegen.interpreter import Interpreter
from ..codegen.kernel import flatten, name_inputs, trace
from ..codegen.writer import Store, Writer
from ..config.paths import list_sections
from ..config.toml import list_entries
from ..experiment.datasets import get_offset
from .program import Output, Program, State

_HEADER = """/* The estimator and the controller of one experiment, written by jaxmag {version}.
 *
 * Call jaxmag_init when the atoms are pumped, and jaxmag_step with each sample, every {period!r} s.
 * A sample is the mean of the recorded signal over its period; NAN is a missing one. The filter
 * takes it that each control is applied after the experiment's latency.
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
#define JAXMAG_LARMOR {larmor!r} /* rad/s */

typedef {real} jaxmag_real;

typedef struct {{
    int64_t count;
    jaxmag_real x[{size}];
}} jaxmag_state;

typedef struct {{
    jaxmag_real omega;    /* the estimate less JAXMAG_LARMOR (rad/s) */
    jaxmag_real variance; /* its variance (rad^2/s^2), or NAN if the estimator claims none */
    jaxmag_real control;  /* the command for the coil, on top of the bias (rad/s) */
}} jaxmag_output;

void jaxmag_init(jaxmag_state *state);
jaxmag_output jaxmag_step(jaxmag_state *state, jaxmag_real sample);

#ifdef __cplusplus
}}
#endif

#endif
"""
_SOURCE = """/* Written by jaxmag {version}. Do not compile it with -ffast-math. */
#include "jaxmag_filter.h"

#include <math.h>

void jaxmag_init(jaxmag_state *state) {{
    state->count = 0;
{start}
}}

jaxmag_output jaxmag_step(jaxmag_state *state, jaxmag_real sample) {{
    jaxmag_output output;
    (void)sample;
{step}
    state->count += 1;
    return output;
}}
"""
_CHECK = """/* Checks jaxmag_filter.c against what JAX gives in double precision.
 * It exits with 0 if they agree:
 *     cc -std=c99 -O2 jaxmag_check.c jaxmag_filter.c -lm && ./a.out
 */
#include <math.h>
#include <stdio.h>

#include "jaxmag_filter.h"

/* The sample, omega, the variance, the control, and the control that the atoms were given. */
static const double vector[][5] = {{
{rows}
}};

int main(void) {{
    const double scales[3] = {{{scales}}};
    double worst = 0;
    jaxmag_state state;
    jaxmag_init(&state);
    for (unsigned k = 0; k < sizeof vector / sizeof vector[0]; k++) {{
        const jaxmag_output output = jaxmag_step(&state, (jaxmag_real)vector[k][0]);
        const double found[3] = {{output.omega, output.variance, output.control}};
        /* A record does not answer to our control. Without this, rounding could grow. */
        state.x[{queue}] = (jaxmag_real)vector[k][4];
        for (int j = 0; j < 3; j++) {{
            const double wanted = vector[k][j + 1];
            const double off = fabs(found[j] - wanted) / (scales[j] + fabs(wanted));
            if (isnan(wanted) && isnan(found[j])) continue;
            worst = isnan(off) ? INFINITY : fmax(off, worst);
        }}
    }}
    const int failed = worst > {tolerance};
    printf("%s: the largest relative difference is %.2g\\n", failed ? "FAILED" : "passed", worst);
    return failed;
}}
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


def _count_operations(scope: Scope, live: dict[Node, int], turns: int) -> collections.Counter[str]:
    """A loop in the step runs over the stages, which `turns` counts."""
    counts = collections.Counter()
    for step in scope.steps:
        if isinstance(step, Scope):
            counts += {name: turns * n for name, n in _count_operations(step, live, 1).items()}
        elif step in live and step.op != "source":
            costly = (
                {"div": "divisions", "sqrt": "roots"}.get(step.op)
                if step.dtype.kind == "f"
                else None
            )
            counts["operations"] += 1
            counts[
                costly or ("calls to libm" if calls_library(step) or "exp" in step.op else "")
            ] += 1
    return counts


def write_source(program: Program, *, single: bool) -> Source:
    start, syntax, graph = jax.jit(program.start)(), Syntax(single=single), Graph()
    traced, _ = trace(program.step, start, np.int64(0), np.float64(0))
    scope = Scope(1)  # apart from the constants, so that no long array is taken for a table
    old = name_inputs(graph, scope, start, "state->x[{}]")
    inputs = [
        np.asarray(graph.source(name, kind, scope))
        for name, kind in (("state->count", INT), ("sample", DOUBLE))
    ]
    results = Interpreter(graph, scope, lanes=False).run(traced, [*old, *inputs])
    pairs = enumerate(zip(flatten(old), flatten(results[: len(old)]), strict=True))
    stores = [Store(f"state->x[{k}]", new, False) for k, (was, new) in pairs if new is not was]
    stores += [
        Store(f"output.{name}", node, False)
        for name, node in zip(Output._fields, flatten(results[len(old) :]), strict=True)
    ]
    scope.steps[:0] = graph.root.steps
    writer = Writer(syntax, scope, [store.value for store in stores])
    writer.write_steps(scope.steps, stores)
    counts = _count_operations(scope, writer.uses, 2 * int(program.filter.steps) + 1)
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(start)])
    cost = (
        f"{counts['operations']} operations (divisions: {counts['divisions']}, roots: "
        f"{counts['roots']}, calls to libm: {counts['calls to libm']}) on a state of "
        f"{8 + len(values) * (4 if single else 8)} bytes"
    )
    experiment = program.experiment
    settings = (
        f" * {_as_comment(f'{section}.{name} = {quote(value)}')}"
        for section in list_sections(experiment)
        for name, value, _ in list_entries(experiment, section)
        if value is not None and section != "run"
    )
    header = _HEADER.format(
        version=__version__,
        period=program.period,
        larmor=float(get_offset(experiment)),
        cost=cost,
        settings="\n".join(settings),
        real=syntax.name_type(DOUBLE),
        size=len(values),
    )
    first = "\n".join(
        f"    state->x[{k}] = {syntax.write_constant(x)};" for k, x in enumerate(values)
    )
    return Source(
        header, _SOURCE.format(version=__version__, start=first, step=writer.finish()), cost
    )


def write_check(
    start: State, samples: np.ndarray, applied: np.ndarray, expected: Output, *, single: bool
) -> str:
    write = Syntax().write_constant
    rows = (
        "    {" + ", ".join(map(write, row)) + "},"
        for row in np.column_stack([samples, *expected, applied])
    )
    scales = [np.median(np.abs(np.nan_to_num(column))) + 1e-30 for column in expected]
    queue = sum(
        np.size(leaf) for leaf in jax.tree.leaves((start.filter.estimate, start.filter.coil))
    )
    return _CHECK.format(
        queue=queue,
        rows="\n".join(rows),
        scales=", ".join(map(write, scales)),
        tolerance="1e-2" if single else "1e-6",
    )
