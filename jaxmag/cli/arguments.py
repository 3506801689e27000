"""The command line's grammar. It imports nothing heavy, so that help is instant."""

import argparse
from typing import Any, NoReturn

from jaxmag.core.version import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(prog="jaxmag", description="Design, simulate and analyse an atomic magnetometer.")
    top.add_argument("--version", action="version", version=f"jaxmag {__version__}")
    adder = top.add_subparsers(dest="command", metavar="COMMAND")
    helps = {
        "run": "simulate trajectories and average their errors",
        "predict": "the same curves from the linearised loop, without Monte Carlo",
        "spectrum": "the sensitivity of an experiment, or the noise density of a record",
        "sweep": "run or predict over a grid of settings",
        "tune": "tune the filter or the controller by gradient",
        "track": "filter a recorded photocurrent",
        "export": "write the estimator and the controller as C for an instrument",
        "paper": "reproduce the paper's figures and numbers",
        "show": "list the presets, or print an experiment as commented TOML",
    }
    commands = {
        name: adder.add_parser(name, help=text, description=text) for name, text in helps.items()
    }

    def add(names: str, *flags: str, **options: Any) -> None:
        for name in names.split():
            commands[name].add_argument(*flags, **options)

    jobs = "run predict sweep tune track export"
    several = {"action": "append", "default": []}
    add("track", "record", metavar="RECORD", help="a recording, or a result with run.record")
    add(
        f"{jobs} show",
        "experiment",
        nargs="?",
        metavar="PRESET | FILE.toml",
        help="the experiment to start from",
    )
    add(
        "spectrum",
        "experiment",
        metavar="PRESET | FILE.toml | RECORD | result.nc",
        help="an experiment, a recording, or the result of `run` or `track`",
    )
    jobs += " spectrum"
    add(
        f"{jobs} show",
        "--set",
        metavar="NAME=VALUE",
        help="change a setting; 'unset' unsets it",
        **several,
    )
    add(
        f"{jobs} paper", "--out", metavar="DIR", help="output folder (default: named after the job)"
    )
    add(
        f"{jobs} paper",
        "--force",
        action="store_true",
        help="replace a different job in the folder",
    )
    add(
        "sweep",
        "--over",
        metavar="NAME=V1,V2,...",
        required=True,
        help="one dimension of the grid",
        **several,
    )
    add(
        "sweep",
        "--method",
        choices=("auto", "simulate", "predict"),
        default="auto",
        help="how each point is computed (default: predict where that is valid)",
    )
    add("run sweep", "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add(
        "tune",
        "--free",
        metavar="NAME,NAME,...",
        help="settings to tune (default: q_K, χ_K and λ)",
        **several,
    )
    add(
        "tune",
        "--route",
        choices=("auto", "predict", "simulate"),
        default="auto",
        help="where the gradient comes from (default: predict where that is valid)",
    )
    add("tune", "--window", metavar="START,END", help="times that count (s)")
    add("tune", "--band", metavar="LOW,HIGH", help="minimise the sensitivity over this band (Hz)")
    add("spectrum", "--frequency", metavar="F1,F2,...", help="for an experiment: where (Hz)")
    add(
        "spectrum",
        "--variable",
        metavar="NAME",
        help="for a result (default: the field's estimate)",
    )
    add("spectrum", "--segment", type=float, metavar="S", help="length of Welch's segments (s)")
    add("tune", "--bound", metavar="NAME=LOW,HIGH", help="bounds on a tuned setting", **several)
    add(
        "tune",
        "--truth",
        metavar="NAME=V1,V2,...",
        help="truths that one filter must serve",
        **several,
    )
    add("tune", "--aggregate", choices=("mean", "worst"), default="mean", help="over the truths")
    add("tune", "--spin-weight", type=float, default=0.0, metavar="W", help="weight on <Y>^2")
    add(
        "tune",
        "--control-weight",
        type=float,
        default=0.0,
        metavar="W",
        help="weight on the control's effort",
    )
    add(
        "tune",
        "--steps",
        type=float,
        default=60,
        metavar="N",
        help="most steps of the optimiser (default: 60)",
    )
    add(
        "tune",
        "--trajectories",
        type=float,
        default=64,
        metavar="N",
        help="in each Monte Carlo gradient (default: 64)",
    )
    add(
        "track spectrum",
        "--column",
        metavar="C",
        help="the signal's column: a name or a position from 0",
    )
    add(
        "track",
        "--control-column",
        metavar="C",
        help="the control's column (rad/s), if there is one",
    )
    add(
        "track spectrum",
        "--sample-rate",
        type=float,
        metavar="HZ",
        help="for a file whose times are absent or uneven",
    )
    add(
        "track spectrum",
        "--time-unit",
        metavar="UNIT",
        help="for a time column that states none: s, ms, hhmmss, …",
    )
    add(
        "track spectrum",
        "--decimal",
        metavar="MARK",
        help="'.' or ',', where the file leaves it open",
    )
    add(
        "track", "--fit", action="store_true", help="find the settings from a free-precession decay"
    )
    add("track", "--start", type=float, metavar="S", help="for --fit: the first time to use")
    add("track", "--stop", type=float, metavar="S", help="for --fit: the last time to use")
    add("track", "--line", type=float, metavar="HZ", help="for --fit: follow the line near this")
    add("track", "--mains", metavar="50|60|none", help="for --fit (default: whichever it finds)")
    add("track", "--species", metavar="NAME", help="sets γ: proton, He-3, Rb-87, Cs-133, …")
    add(
        "track spectrum",
        "--skip-rows",
        type=float,
        metavar="N",
        help="lines to pass over at the top",
    )
    add(
        "track spectrum",
        "--tick-rate",
        type=float,
        metavar="HZ",
        help="for times in a clock's ticks",
    )
    add(
        "export",
        "--precision",
        choices=("double", "single"),
        default="double",
        help="of every number in the C code (default: double)",
    )
    add(
        "run sweep tune track",
        "--backend",
        choices=("auto", "native", "xla"),
        default="auto",
        help="a kernel in C, or XLA (default: whichever is faster)",
    )
    add("paper", "--quick", action="store_true", help="use 64 trajectories instead of 1000")
    return top, commands


def parse(words: list[str]) -> argparse.Namespace:
    top, commands = _parsers()
    if not words or words[0] not in commands:
        top.parse_args(words or ["--help"])
        top.error("a command must come first")
    # Options may stand between a command's positional arguments.
    return commands[words[0]].parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))
