"""The tuned filter as C for the instrument."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..base.context import compute_in_double
from ..base.files import PathLike, validate_path, write_whole
from ..base.messages import announce, quote
from ..base.rules import check_value, choice
from ..codegen.graph import Unsupported
from ..config.beliefs import has_users_parts, resolve_field
from ..experiment.experiment import Experiment, validate
from ..loop import diagnostics
from ..loop.grid import build_grid, find_sample_period
from ..loop.rates import find_rates
from ..montecarlo.pure import rollout
from .program import Output, Program, State
from .source import write_check, write_source

FILES = ("jaxmag_filter.h", "jaxmag_filter.c", "jaxmag_check.c")
_CHECKED = 256  # samples

_MOST_DELAY = 250  # samples, so that the queue of commands can be written out


class Firmware(NamedTuple):
    files: dict[str, bytes]
    cost: str


def _make_samples(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """A record such as the filter expects, with a late gap, and its controls."""
    experiment, front, readout = program.experiment, program.front, program.experiment.readout
    if front is not None:
        applied = np.zeros(_CHECKED)
        k, noise = np.arange(_CHECKED), np.random.default_rng(0).normal(size=_CHECKED)
        samples = (
            sum(term.value(k) for term in (front.signal, *front.background))
            + front.noise.level * noise
        )
    else:
        run = {"duration": _CHECKED * program.period, "points": _CHECKED, "spacing": "linear"}
        # A recorded field may be too short, and the filter's own belief serves as well.
        truth = {} if experiment.field._has_equations else {"field": resolve_field(experiment)}
        short = experiment.replace({"run": run | {"atoms": "gaussian"}} | truth)
        seen = rollout(short, jax.random.key(0), build_grid(short, find_rates(short)))
        samples = (readout.gain or 1.0) * np.array(seen.photocurrent)
        applied = np.array(seen.control)
    samples = samples + (readout.offset or 0.0)
    samples[-8] = np.nan
    return samples, applied


def _run(program: Program, start: State, samples: np.ndarray, applied: np.ndarray) -> Output:
    def take(state: State, row: tuple[Array, Array, Array]) -> tuple[State, Output]:
        state, output = program.step(state, *row[:2])
        told = state.filter._replace(queue=jnp.append(row[2], state.filter.queue[1:]))
        return state._replace(filter=told), output

    rows: PyTree = (np.arange(len(samples)), samples, applied)
    return jax.tree.map(np.asarray, jax.lax.scan(take, start, rows)[1])


def _doubt_single(program: Program) -> list[str]:
    experiment = program.experiment
    reason = diagnostics.explain_single_precision(experiment, program.loop, program.period)
    if not reason and (experiment.sensor.repump_period or has_users_parts(experiment)):
        reason = "the time, which this filter may use, loses whole samples after 16 million of them"
    remedy = "Run the check program, and compare a long record with an export in double."
    return [f"Single precision may not be good enough here: {reason}. {remedy}"] if reason else []


@compute_in_double
def make_firmware(experiment: Experiment, precision: str) -> Firmware:
    single = check_value("precision", precision, choice("double", "single")) == "single"
    if (period := find_sample_period(validate(experiment))) is None:
        raise ValueError("Firmware takes samples, so export needs readout.sample_period.")
    changes = {"readout.sample_period": period, "run.smooth": False, "run.precision": "double"}
    if (delay := experiment.readout.latency / period) > _MOST_DELAY * (1 + 1e-9):
        raise ValueError(
            f"readout.latency is {delay:.6g} samples, but firmware can wait {_MOST_DELAY} at most."
        )
    program = Program(experiment.replace(changes))
    try:
        header, code, cost = write_source(program, single=single)
    except Unsupported as error:
        raise ValueError(
            f"This filter cannot be exported: the C generator does not know {error}."
        ) from None
    notes = _doubt_single(program) if single else []
    if program.front is not None:
        notes.append(
            "This filter expects the hum, the phase and the spikes of the record that it was "
            "fitted to. For a live signal, unset readout.fitted_model and readout.phase."
        )
    announce(notes)
    start, record = jax.jit(program.start)(), _make_samples(program)
    texts = (
        header,
        code,
        write_check(start, *record, _run(program, start, *record), single=single),
    )
    return Firmware(
        {name: text.encode("ascii") for name, text in zip(FILES, texts, strict=True)}, cost
    )


def export(experiment: Experiment, folder: PathLike, *, precision: str = "double") -> list[Path]:
    """Write an experiment's estimator and controller as C99, for an instrument.

    The code allocates nothing, has no global variables, and needs only libm. The experiment's
    numbers become constants in it.

    Args:
        experiment: One with a `readout.sample_period`.
        folder: Where to write. It is made if need be, and files of the same names are replaced.
        precision: `"double"`, or `"single"` to make every number a `float`.

    Returns:
        The paths of the header, of the source, and of a program that checks them against JAX.

    Warns:
        JaxmagWarning: Where single precision may not be good enough.

    Examples:
        >>> sampled = jm.preset("ou").replace({"readout.sample_period": 1e-6})
        >>> [path.name for path in jm.export(sampled, "firmware")]
        ['jaxmag_filter.h', 'jaxmag_filter.c', 'jaxmag_check.c']
    """
    target = Path(validate_path("folder", folder))
    files = {
        target / name: content
        for name, content in make_firmware(experiment, precision).files.items()
    }
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"Cannot write to the folder {quote(str(target))}: {error.strerror}."
        ) from None
    write_whole(files)
    return list(files)
