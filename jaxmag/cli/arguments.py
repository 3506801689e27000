"""The command line's grammar. It imports nothing heavy, so that help is instant."""

import argparse
from typing import Any, NoReturn

from jaxmag.core.version import __version__

_COMMANDS = {
    "run": "simulate trajectories and average their errors",
    "predict": "the same curves from the linearised loop, without Monte Carlo",
    "spectrum": "the sensitivity of an experiment, or the noise density of a record",
    "steady-state": "the settled atoms in the static field, and the harmonics of their signal",
    "sweep": "run, predict or settle over a grid of settings",
    "tune": "tune the filter or the controller by gradient",
    "track": "filter a recorded photocurrent",
    "calibrate": "find an experiment's settings from a record, or a sensor's slope from a sweep",
    "export": "write the estimator and the controller as C for an instrument",
    "paper": "reproduce the paper's figures and numbers",
    "show": "list the presets, or print an experiment as commented TOML",
}


class _Parser(argparse.ArgumentParser):
    """It raises ValueError for bad input, as the rest of jaxmag does."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")

    def add_repeatable(self, flag: str, **options: Any) -> None:
        self.add_argument(flag, action="append", default=[], **options)


def _add_experiment(parser: _Parser) -> None:
    parser.add_argument(
        "experiment", nargs="?", metavar="PRESET | FILE.toml", help="the experiment to start from"
    )
    _add_set(parser)


def _add_set(parser: _Parser) -> None:
    parser.add_repeatable("--set", metavar="NAME=VALUE", help="change a setting; 'unset' unsets it")


def _add_output(parser: _Parser) -> None:
    parser.add_argument("--out", metavar="DIR", help="output folder (default: named after the job)")
    parser.add_argument(
        "--force", action="store_true", help="replace a different job in the folder"
    )


def _add_scheduler(parser: _Parser) -> None:
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers"
    )


def _add_backend(parser: _Parser) -> None:
    parser.add_argument(
        "--backend",
        choices=("auto", "native", "xla"),
        default="auto",
        help="a kernel in C, or XLA (default: whichever is faster)",
    )


def _add_column(parser: _Parser) -> None:
    parser.add_argument(
        "--column",
        metavar="C",
        help="the signal's column: a name or a position from 0; C,C for several, or 'all'",
    )
    parser.add_argument("--unit", help="of the values, for a file that states none")


def _add_span(parser: _Parser) -> None:
    parser.add_argument("--start", type=float, metavar="S", help="the first time to use")
    parser.add_argument("--stop", type=float, metavar="S", help="the last time to use")


def _add_sweep(parser: _Parser) -> None:
    add = parser.add_argument
    add("--field-column", metavar="C", help="of a sweep: the column of the field, or of its drive")
    add("--coil-constant", metavar="RATIO", help="the field that this drive gives, as '2920 nT/V'")


def _add_control(parser: _Parser) -> None:
    parser.add_argument(
        "--control-column", metavar="C", help="the control's column (rad/s); C,C for several coils"
    )


def _add_file_format(parser: _Parser) -> None:
    add = parser.add_argument
    add(
        "--sample-rate",
        type=float,
        metavar="HZ",
        help="for a file whose times are absent or uneven",
    )
    add("--time-unit", metavar="UNIT", help="for a time column that states none: s, ms, hhmmss, …")
    add("--decimal", metavar="MARK", help="'.' or ',', where the file leaves it open")


def _add_rare_file_format(parser: _Parser) -> None:
    add = parser.add_argument
    add("--skip-rows", type=float, metavar="N", help="lines to pass over at the top")
    add("--tick-rate", type=float, metavar="HZ", help="for times in a clock's ticks")


def _define_run(parser: _Parser) -> None:
    _add_experiment(parser)
    _add_output(parser)
    _add_scheduler(parser)
    _add_backend(parser)


def _define_predict(parser: _Parser) -> None:
    _add_experiment(parser)
    _add_output(parser)


def _define_spectrum(parser: _Parser) -> None:
    add = parser.add_argument
    add(
        "experiment",
        metavar="PRESET | FILE.toml | RECORD | result.nc",
        help="an experiment, a recording, or the result of `run` or `track`",
    )
    _add_set(parser)
    _add_output(parser)
    add("--frequency", metavar="F1,F2,...", help="for an experiment: where (Hz)")
    add("--variable", metavar="NAME", help="for a result (default: the field's estimate)")
    add("--segment", type=float, metavar="S", help="length of Welch's segments (s)")
    add("--average", choices=("mean", "median"), help="of the segments (default: mean)")
    add("--reference", metavar="C,C,...", help="channels whose share is taken out of the others")
    add("--calibration", metavar="SLOPE | SWEEP", help="such as '0.91 mV/nT', or a sweep's file")
    _add_sweep(parser)
    add("--compare", metavar="PRESET | FILE.toml", help="draw this experiment's sensitivity too")
    add("--band", metavar="LOW,HIGH", help="print a record's rms density in this band (Hz)")
    _add_column(parser)
    _add_span(parser)
    _add_file_format(parser)
    _add_rare_file_format(parser)


def _define_sweep(parser: _Parser) -> None:
    _add_experiment(parser)
    _add_output(parser)
    parser.add_repeatable(
        "--over", metavar="NAME=V1,V2,...", required=True, help="one dimension of the grid"
    )
    parser.add_argument(
        "--method",
        choices=("auto", "simulate", "predict", "steady_state"),
        default="auto",
        help="how each point is computed (default: predict where that is valid)",
    )
    _add_scheduler(parser)
    _add_backend(parser)


def _define_tune(parser: _Parser) -> None:
    add = parser.add_argument
    _add_experiment(parser)
    _add_output(parser)
    parser.add_repeatable(
        "--free", metavar="NAME,NAME,...", help="settings to tune (default: q_K, χ_K and λ)"
    )
    add(
        "--route",
        choices=("auto", "predict", "simulate"),
        default="auto",
        help="where the gradient comes from (default: predict where that is valid)",
    )
    add("--window", metavar="START,END", help="times that count (s)")
    add("--band", metavar="LOW,HIGH", help="minimise the sensitivity over this band (Hz)")
    add("--components", metavar="NAME,NAME,...", help="those of a vector field that count")
    parser.add_repeatable("--bound", metavar="NAME=LOW,HIGH", help="bounds on a tuned setting")
    parser.add_repeatable(
        "--truth", metavar="NAME=V1,V2,...", help="truths that one filter must serve"
    )
    add("--aggregate", choices=("mean", "worst"), default="mean", help="over the truths")
    add("--spin-weight", type=float, default=0.0, metavar="W", help="weight on <Y>^2")
    add(
        "--control-weight",
        type=float,
        default=0.0,
        metavar="W",
        help="weight on the control's effort",
    )
    add(
        "--steps",
        type=float,
        default=60,
        metavar="N",
        help="most steps of the optimiser (default: 60)",
    )
    add(
        "--trajectories",
        type=float,
        default=64,
        metavar="N",
        help="in each Monte Carlo gradient (default: 64)",
    )
    _add_backend(parser)


def _define_track(parser: _Parser) -> None:
    add = parser.add_argument
    add("record", metavar="RECORD", help="a recording, or a result with run.record")
    _add_experiment(parser)
    _add_output(parser)
    _add_column(parser)
    _add_control(parser)
    _add_file_format(parser)
    add("--fit", action="store_true", help="find the settings from a free-precession decay")
    add("--start", type=float, metavar="S", help="for --fit: the first time to use")
    add("--stop", type=float, metavar="S", help="for --fit: the last time to use")
    add("--line", type=float, metavar="HZ", help="for --fit: follow the line near this")
    add("--mains", metavar="50|60|none", help="for --fit (default: whichever it finds)")
    add("--species", metavar="NAME", help="sets γ: proton, He-3, Rb-87, Cs-133, …")
    _add_rare_file_format(parser)
    _add_backend(parser)


def _define_calibrate(parser: _Parser) -> None:
    parser.add_argument("record", metavar="RECORD", help="a recording, or a sweep of the field")
    _add_experiment(parser)
    _add_output(parser)
    parser.add_repeatable("--free", metavar="NAME,NAME,...", help="settings to find")
    parser.add_repeatable("--bound", metavar="NAME=LOW,HIGH", help="bounds on one of them")
    _add_column(parser)
    _add_control(parser)
    _add_sweep(parser)
    _add_span(parser)
    _add_file_format(parser)
    _add_rare_file_format(parser)
    _add_backend(parser)


def _define_export(parser: _Parser) -> None:
    _add_experiment(parser)
    _add_output(parser)
    parser.add_argument(
        "--precision",
        choices=("double", "single"),
        default="double",
        help="of every number in the C code (default: double)",
    )


def _define_paper(parser: _Parser) -> None:
    _add_output(parser)
    parser.add_argument("--quick", action="store_true", help="use 64 trajectories instead of 1000")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """That of `jaxmag` itself, and that of each command."""
    top = _Parser(prog="jaxmag", description="Design, simulate and analyse an atomic magnetometer.")
    top.add_argument("--version", action="version", version=f"jaxmag {__version__}")
    subparsers = top.add_subparsers(dest="command", metavar="COMMAND")
    commands = {
        name: subparsers.add_parser(name, help=text, description=text)
        for name, text in _COMMANDS.items()
    }
    _define_run(commands["run"])
    _define_predict(commands["predict"])
    _define_predict(commands["steady-state"])
    _define_spectrum(commands["spectrum"])
    _define_sweep(commands["sweep"])
    _define_tune(commands["tune"])
    _define_track(commands["track"])
    _define_calibrate(commands["calibrate"])
    _define_export(commands["export"])
    _define_paper(commands["paper"])
    _add_experiment(commands["show"])
    return top, commands


def parse(words: list[str]) -> argparse.Namespace:
    top, commands = _parsers()
    words = [*(word.replace("_", "-") for word in words[:1]), *words[1:]]  # as Python spells it
    if not words or words[0] not in commands:
        top.parse_args(words or ["--help"])
        top.error("a command must come first")
    # Options may stand between a command's positional arguments.
    return commands[words[0]].parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))
