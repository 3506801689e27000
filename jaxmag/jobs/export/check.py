"""The program that holds a firmware against JAX, and what its verdict means."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmag.compile.codegen.compiler import NoCompiler, run_program
from jaxmag.compile.codegen.expressions import Syntax
from jaxmag.compile.xla import run_once
from jaxmag.core.ownership import has_users_parts, is_built_in
from jaxmag.jobs.simulate.pure import run_trajectory
from jaxmag.loop.timing.grid import build_grid
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.model.fields.hooks import has_equations
from jaxmag.model.inspection.periods import reads_time
from jaxmag.model.model import Model

from .guard import Guard
from .program import Output, Program, State

_CHECKED = 256  # samples
_FEW_STEPS = 100  # in a sample; the check then takes less time to run than to optimise
_BURSTS = 8  # into which they are cut, to cover a run where the equations depend on the time
_MOST_RESTARTS = 0.5  # of the samples; a check of nothing but NaN would pass
_EXACT = 1e-6  # the relative difference that double precision may show
_USABLE = 1e-2  # and single precision

_CHECK = """/* Checks jaxmag_filter.c against what JAX gives in double precision.
 * It exits with 0 if they agree:
 *     cc -std=c99 -O2 jaxmag_check.c jaxmag_filter.c -lm && ./a.out
 */
#include <math.h>
#include <stdio.h>

#include "jaxmag_filter.h"

/* The sample, omega, the variance, the control, the control that the atoms were given, and the
 * sample's number. */
static const double vector[][6] = {{
{rows}
}};

int main(void) {{
    const double scales[3] = {{{scales}}};
    double worst = 0;
    jaxmag_state state;
    jaxmag_init(&state);
    for (unsigned k = 0; k < sizeof vector / sizeof vector[0]; k++) {{
        state.count = (int64_t)vector[k][5];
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


class Record(NamedTuple):
    """Samples with their numbers, and the controls that the atoms were given."""

    counts: np.ndarray
    samples: np.ndarray
    applied: np.ndarray


def uses_time(model: Model) -> bool:
    """Whether a user's equations in the filter or the controller depend on the time."""
    running = (part for name, part in model.parts.items() if name.startswith(("filter", "control")))
    return any(reads_time(part) for part in running if not is_built_in(part))


def usual_record(program: Program) -> Record:
    """One such as the filter expects."""
    model = program.model
    readout = model.readout
    front = program.front
    counts = np.arange(_CHECKED)
    if front is not None:
        applied = np.zeros(_CHECKED)
        noise = front.noise.level * np.random.default_rng(0).normal(size=_CHECKED)
        samples = sum(term.value(counts) for term in (front.signal, *front.background)) + noise
    else:
        short = model.with_run(
            duration=_CHECKED * program.period, points=_CHECKED, spacing="linear", atoms="gaussian"
        )
        # A recorded field may be too short, and the filter's own belief serves as well.
        if not has_equations(model.truth.field):
            short = short.with_truth(field=model.belief.field)
        grid = build_grid(short, loop_rates(short))
        seen = _run(program, lambda: run_trajectory(short, jax.random.key(0), grid))
        samples = (readout.gain or 1.0) * np.array(seen.photocurrent)
        applied = np.array(seen.control)
    if uses_time(model):
        skipped = max(model.run.duration / program.period - _CHECKED, 0)
        counts += np.repeat(np.linspace(0, skipped, _BURSTS).astype(int), _CHECKED // _BURSTS)
    return Record(counts, samples + (readout.offset or 0.0), applied)


def _run_in_jax(guard: Guard, record: Record) -> Output:
    def take(state: State, row: tuple[Array, Array, Array]) -> tuple[State, Output]:
        count, sample, applied = row
        state, output, _ = guard.step(state, count, sample)
        told = state.filter._replace(queue=jnp.append(applied, state.filter.queue[1:]))
        return state._replace(filter=told), output

    _, outputs = _run(guard.program, lambda: jax.lax.scan(take, guard.start, tuple(record)))  # pyright: ignore[reportArgumentType]
    return jax.tree.map(np.asarray, outputs)


def _run(program: Program, function: Callable[[], PyTree]) -> PyTree:
    return run_once(function, optimise=int(program.filter.steps) > _FEW_STEPS)


def write_check(guard: Guard, usual: Record, *, single: bool) -> str:
    samples = usual.samples.copy()
    samples[-8] = np.nan  # a missing one
    samples[-4] = guard.offset + 2 * guard.sample_range  # an impossible one
    expected = _run_in_jax(guard, usual._replace(samples=samples))
    if np.isnan(expected.omega).mean() > _MOST_RESTARTS:
        raise ValueError(
            "This filter cannot be exported: its numbers break down on most samples of a record "
            "such as it expects. See what `jaxmag run` reports."
        )
    write = Syntax().literal
    table = np.column_stack([samples, *expected, usual.applied, usual.counts])
    scales = [np.median(np.abs(np.nan_to_num(column))) + 1e-30 for column in expected]
    before_queue = jax.tree.leaves((guard.start.filter.estimate, guard.start.filter.coil))
    return _CHECK.format(
        queue=sum(map(np.size, before_queue)),
        rows="\n".join("    {" + ", ".join(map(write, row)) + "}," for row in table),
        scales=", ".join(map(write, scales)),
        tolerance=_USABLE if single else _EXACT,
    )


def _measure_difference(files: dict[str, bytes]) -> float:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        printed = run_program([name for name in files if name.endswith(".c")], Path(folder))
    verdict = re.search(r"difference is (\S+)", printed)
    if verdict is None:
        raise NoCompiler("the check program gave no verdict")
    return float(verdict[1])


def run_check(model: Model, files: dict[str, bytes], *, single: bool) -> list[str]:
    """Build the check and run it. Gives its warnings, and refuses code that is plainly wrong."""
    try:
        difference = _measure_difference(files)
    except NoCompiler as error:
        unchecked = (
            f"The C of your own equations was not checked, because {error}. "
            "Build and run jaxmag_check.c before you use it."
        )
        return [unchecked] if has_users_parts(model) else []
    if difference <= (_USABLE if single else _EXACT):
        return []
    found = f"differs from JAX by {difference:.2g} of an output's size in its own check"
    if single:
        return [f"Single precision is not good enough here: the C {found}. Export in double."]
    if difference > _USABLE:
        raise ValueError(
            f"This filter cannot be exported: its C {found}. The filter may be unstable, or hang "
            "on the last digit of a number, as a comparison of two times can."
        )
    return [f"The C {found}. This filter magnifies rounding, so try it on a long record."]
