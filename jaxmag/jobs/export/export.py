"""The tuned filter as C for the instrument."""

from pathlib import Path
from typing import NamedTuple

from jaxmag.compile.codegen.graph import Unsupported
from jaxmag.core.context import compute_in_double
from jaxmag.core.files import PathLike, validate_path, write_whole
from jaxmag.core.messages import announce, quote
from jaxmag.core.rules import check_value, choice
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.track.inputs import check_control
from jaxmag.jobs.track.resolution import explain_coarse_step
from jaxmag.loop import diagnostics
from jaxmag.loop.linear.observability import explain_unseen
from jaxmag.loop.timing.grid import with_sample_period
from jaxmag.model.model import resolve
from jaxmag.model.settings.paths import section_names
from jaxmag.model.settings.toml import section_entries

from .check import run_check, uses_time, usual_record, write_check
from .guard import Guard
from .program import Program
from .source import write_source

FILES = ("jaxmag_filter.h", "jaxmag_filter.c", "jaxmag_check.c")
_MOST_DELAY = 250  # samples, so that the queue of commands can be written out


class Firmware(NamedTuple):
    files: dict[str, bytes]
    cost: str


def _doubt_single(program: Program) -> list[str]:
    model = program.model
    reason = diagnostics.explain_single_precision(model, program.loop, program.period)
    if uses_time(model) or program.front is not None:
        reason = "the time, which these equations use, loses whole samples after 16 million of them"
    remedy = "Run the check program, and compare a long record with an export in double."
    return [f"Single precision may not be good enough here: {reason}. {remedy}"] if reason else []


def _listed_settings(experiment: Experiment) -> dict[str, object]:
    """Those that the header names, so that a firmware can be traced back to its experiment."""
    return {
        f"{section}.{name}": value
        for section in section_names(experiment)
        for name, value, _ in section_entries(experiment, section)
        if value is not None and section != "run"
    }


@compute_in_double
def make_firmware(experiment: Experiment, precision: str) -> Firmware:
    single = check_value("precision", precision, choice("double", "single")) == "single"
    model = with_sample_period(resolve(validate(experiment)))
    period = model.readout.sample_period
    if period is None:
        raise ValueError("Firmware takes samples, so export needs readout.sample_period.")
    delay = model.readout.latency / period
    if delay > _MOST_DELAY * (1 + 1e-9):
        raise ValueError(
            f"readout.latency is {delay:.6g} samples, but firmware can wait {_MOST_DELAY} at most."
        )
    program = Program(model.with_run(smooth=False, precision="double"))
    settings = _listed_settings(experiment.replace({"readout.sample_period": period}))
    usual = usual_record(program)
    guard = Guard(program, usual.samples, single=single)
    try:
        header, code, cost = write_source(guard, settings, single=single)
    except Unsupported as error:
        raise ValueError(
            f"This filter cannot be exported: the C generator does not know {error}."
        ) from None
    texts = (header, code, write_check(guard, usual, single=single))
    files = {name: text.encode("ascii") for name, text in zip(FILES, texts, strict=True)}
    notes = run_check(model, files, single=single)
    commands = check_control(model, usual.applied, len(usual.applied)) if model.coils else None
    notes += explain_unseen(program.model)
    notes += explain_coarse_step(program.model, usual.samples, commands)
    if single:
        notes += _doubt_single(program)
    if program.front is not None:
        notes.append(
            "This filter expects the hum, the phase and the spikes of the record that it was "
            "fitted to. For a live signal, unset readout.fitted_model and readout.phase."
        )
    announce(notes)
    return Firmware(files, cost)


def export(experiment: Experiment, folder: PathLike, *, precision: str = "double") -> list[Path]:
    """Write an experiment's estimator and controller as C99, for an instrument.

    The code allocates nothing, has no global variables, and needs only libm. The experiment's
    numbers become constants in it. Where there is a C compiler, it is first checked against JAX.

    Args:
        experiment: One with a `readout.sample_period`.
        folder: Where to write. It is made if need be, and files of the same names are replaced.
        precision: `"double"`, or `"single"` to make every number a `float`.

    Returns:
        The paths of the header, of the source, and of a program that checks them against JAX.

    Warns:
        JaxmagWarning: Where single precision may not be good enough, or your own equations could
            not be checked.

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
