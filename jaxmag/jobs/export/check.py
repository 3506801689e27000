"""The program that holds a firmware against JAX, and what its verdict means."""

import functools
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.compile.codegen.compiler import NoCompiler, run_program
from jaxmag.compile.codegen.expressions import Syntax
from jaxmag.compile.xla import run_once
from jaxmag.core.ownership import has_users_parts, is_built_in
from jaxmag.jobs.simulate.pure import sample_trajectory
from jaxmag.model.fields.hooks import has_equations
from jaxmag.model.inspection.periods import reads_time
from jaxmag.model.model import Model
from jaxmag.model.settings.beliefs import with_its_terms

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

/* The sample's number; each channel's sample; each component's omega and variance; each coil's
 * control; and the control that the atoms were given. */
enum {{ OUTPUTS = 2 * JAXMAG_COMPONENTS + JAXMAG_COILS }};
enum {{ WANTED = 1 + JAXMAG_CHANNELS, GIVEN = WANTED + OUTPUTS }};
static const double vector[][GIVEN + JAXMAG_COILS] = {{
{rows}
}};

int main(void) {{
    const double scales[OUTPUTS] = {{{scales}}};
    const int newest_commands[JAXMAG_COILS] = {{{queues}}}; /* in the state, or -1 */
    double worst = 0;
    jaxmag_state state;
    jaxmag_init(&state);
    for (unsigned k = 0; k < sizeof vector / sizeof vector[0]; k++) {{
        jaxmag_real samples[JAXMAG_CHANNELS];
        for (int j = 0; j < JAXMAG_CHANNELS; j++) samples[j] = (jaxmag_real)vector[k][1 + j];
        state.count = (int64_t)vector[k][0];
        const jaxmag_vector_output output = jaxmag_step_vector(&state, samples);
        const jaxmag_real *outputs[3] = {{output.omega, output.variance, output.control}};
        /* A record does not answer to our control. Without this, rounding could grow. */
        for (int j = 0; j < JAXMAG_COILS; j++)
            if (newest_commands[j] >= 0)
                state.x[newest_commands[j]] = (jaxmag_real)vector[k][GIVEN + j];
        for (int j = 0; j < OUTPUTS; j++) {{
            const int kind = j < 2 * JAXMAG_COMPONENTS ? j / JAXMAG_COMPONENTS : 2;
            const double found = outputs[kind][j - kind * JAXMAG_COMPONENTS];
            const double wanted = vector[k][WANTED + j];
            const double off = fabs(found - wanted) / (scales[j] + fabs(wanted));
            if (isnan(wanted) && isnan(found)) continue;
            worst = isnan(off) ? INFINITY : fmax(off, worst);
        }}
    }}
    const int failed = worst > {tolerance};
    printf("%s: the largest relative difference is %.2g\\n", failed ? "FAILED" : "passed", worst);
    return failed;
}}
"""


class Record(NamedTuple):
    """Samples with their numbers, and each coil's control that the atoms were given."""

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
        # A recorded field may be too short, and the filter's own belief serves as well.
        if not all(map(has_equations, with_its_terms("field", model.truth.field).values())):
            model = model.with_truth(field=model.belief.field)
        seen = sample_trajectory(model, _CHECKED, optimise=_is_long(program))
        samples = (readout.gain or 1.0) * np.array(seen.photocurrent)
        applied = np.array(seen.control)
    if uses_time(model):
        skipped = max(model.run.duration / program.period - _CHECKED, 0)
        counts += np.repeat(np.linspace(0, skipped, _BURSTS).astype(int), _CHECKED // _BURSTS)
    samples = samples + (readout.offset or 0.0)
    return Record(counts, samples, applied.reshape(_CHECKED, -1))


def _run_in_jax(guard: Guard, record: Record) -> Output:
    def take(state: State, row: tuple[Array, Array, Array]) -> tuple[State, Output]:
        count, sample, applied = row
        state, output, _ = guard.step(state, count, jnp.unstack(jnp.atleast_1d(sample)))
        commands = dict(zip(guard.program.loop.axes.controls, applied, strict=True))
        told = {
            axis: queue.at[0].set(commands[axis]) for axis, queue in state.filter.queues.items()
        }
        return state._replace(filter=state.filter._replace(queues=told)), output

    rows: Any = tuple(record)
    run = functools.partial(jax.lax.scan, take, guard.start, rows)
    _, outputs = run_once(run, optimise=_is_long(guard.program))
    return jax.tree.map(np.asarray, outputs)


def _is_long(program: Program) -> bool:
    return int(program.filter.steps) > _FEW_STEPS


def _queue_places(guard: Guard) -> list[int]:
    """Where each control's queue starts in the firmware's state, or −1 if it has no feedback."""
    start = guard.start.filter
    place = sum(map(np.size, jax.tree.leaves((start.estimate, start.coils))))
    places = {}
    for axis, queue in start.queues.items():
        places[axis] = place
        place += len(queue)
    return [places.get(axis, -1) for axis in guard.program.loop.axes.controls]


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
    table = np.column_stack([usual.counts, samples, *expected, usual.applied])
    scales = np.median(np.abs(np.nan_to_num(np.hstack(expected))), axis=0) + 1e-30
    return _CHECK.format(
        queues=", ".join(map(str, _queue_places(guard))),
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
