"""What each command does."""

import codecs
import contextlib
import hashlib
import itertools
import logging
import os
import re
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import xarray as xr

from ..base import compiling
from ..base.files import read_start
from ..base.messages import quote
from ..config.changes import apply_changes
from ..config.identity import identify
from ..experiment.experiment import Experiment
from ..experiment.view import describe_scales
from ..io import experiments
from ..io.folders import Folder
from ..io.results import encode_netcdf, load_result
from ..plots.style import render
from . import arguments, summaries

_OUTPUTS = ["result.nc", "result.png", "experiment.toml", "state.png"]
_NOT_OF_THE_JOB = ("experiment", "set", "out", "force", "scheduler", "record")


def execute(options: Namespace) -> int:
    if options.command == "show":
        return _show(options)
    os.environ["MPLBACKEND"] = "agg"
    compiling.keep_compiled_code()
    if options.command == "paper":
        from ..paper import reproduce

        print(reproduce(options.out or "paper", quick=options.quick, force=options.force))
        return 0
    record = _record(options) if options.command == "track" else None
    experiment, label = _experiment(options, record and record[0])
    identity = repr(
        sorted(item for item in vars(options).items() if item[1] and item[0] not in _NOT_OF_THE_JOB)
    )
    if record:
        with open(options.record, "rb") as file:
            identity += hashlib.file_digest(file, "sha256").hexdigest()
    path, began = options.out or f"{options.command}-{label}", time.perf_counter()
    with Folder(path, identity + identify(experiment), _OUTPUTS, force=options.force) as folder:
        result = (
            _track(options, experiment, *record)
            if record
            else _JOBS[options.command](options, experiment, folder)
        )
        result.attrs["job_id"] = folder.job_id
        seconds = time.perf_counter() - began
        folder.fill(_files(options, experiment, result))
    print(summaries.summary(result))
    print(
        f"Took {seconds:.1f} s, of which {compiling.seconds_spent():.2f} s compiling. "
        f"Results are in {folder.path}{os.sep}"
    )
    return 130 if result.attrs.get("stopped") == "interrupted" else 0


def _show(options: Namespace) -> int:
    if options.experiment is None and not options.set:
        for name, text in experiments.presets().items():
            print(f"{name:<15}{text.splitlines()[0].lstrip('# ')}")
        return 0
    experiment, _ = _experiment(options, None)
    preset = experiments.presets().get(str(options.experiment), "")
    lines = [line for line in preset.splitlines() if line.startswith("#")]
    lines += [f"# {name}: {text}" for name, text in describe_scales(experiment).items()]
    text = "\n".join([*lines, experiment.to_toml()])
    # TOML is UTF-8. Any other stream gets ASCII, with TOML's escapes in place of Python's.
    if codecs.lookup(sys.stdout.encoding or "utf-8").name != "utf-8":
        text = "".join(map(_escape, text))
    print(text, end="")
    return 0


def _escape(character: str) -> str:
    code = ord(character)
    return character if code < 0x80 else f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}"


def _experiment(
    options: Namespace, record: xr.DataArray | xr.Dataset | None
) -> tuple[Experiment, str]:
    """The experiment, and the word that names the job's folder."""
    source = options.experiment or "ou"
    if options.experiment is None and isinstance(record, xr.Dataset):
        settings = experiments.parse_toml(record.attrs["experiment"], options.record)
    elif options.experiment is None and record is not None and not (options.fit or options.set):
        raise ValueError("track needs a preset or a file that describes the sensor, or --fit.")
    elif source not in experiments.presets() and (
        os.path.exists(source) or re.search(r"[./\\]", source)
    ):
        settings = experiments.file_settings(source)
    else:
        settings = experiments.preset_settings(source)
    texts = arguments.assignments("--set", options.set)
    changes = {name: arguments.value(name, text) for name, text in texts.items()}
    # The file's values need to fit together only once --set has had its say.
    experiment = apply_changes(Experiment(), settings).replace(changes)
    return experiment, Path(source if record is None else options.record).stem


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask, which jaxmag's extra `dask` installs.") from None
    for name in ("distributed", "distributed.client"):  # they repeat our messages as tracebacks
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot reach a Dask scheduler at {quote(address)}: {error}") from None
    with client:
        yield client


def _run(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from ..montecarlo.simulate import simulate

    with _client(options.scheduler) as client:
        return simulate(experiment, checkpoint=folder.checkpoint, client=client)


def _predict(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from ..linear.predict import predict

    return cast(xr.Dataset, predict(experiment))


def _sweep(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from ..montecarlo.sweep import sweep

    over = arguments.lists("--over", options.over)
    with _client(options.scheduler) as client:
        return sweep(
            experiment, over, method=options.method, checkpoint=folder.checkpoint, client=client
        )


def _tune(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from ..tuning.tune import tune

    axes: dict[str, Any] = arguments.lists("--truth", options.truth)
    truths = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    passed = ("route", "aggregate", "spin_weight", "control_weight", "steps", "trajectories")
    given: dict[str, Any] = {name: getattr(options, name) for name in passed}
    given["bounds"] = arguments.lists("--bound", options.bound)
    given["window"] = options.window and arguments.listed("window", options.window)
    free = [name.strip() for text in options.free for name in text.split(",")]
    return tune(experiment, free or None, truths=truths if axes else None, **given).to_dataset()


_JOBS: dict[str, Callable[[Namespace, Experiment, Folder], xr.Dataset]] = {
    "run": _run,
    "predict": _predict,
    "sweep": _sweep,
    "tune": _tune,
}


def _record(options: Namespace) -> tuple[xr.DataArray | xr.Dataset, xr.DataArray | None]:
    """The photocurrent, or the result that holds it, and the control."""
    from ..records import read_record

    if read_start(options.record, 4, 2**40) == b"\x89HDF" and options.column is None:
        with contextlib.suppress(ValueError):  # any other HDF5 file is a recording
            return load_result(options.record), None
    given = {name: getattr(options, name) for name in ("sample_rate", "time_unit", "decimal")}
    try:
        record = read_record(options.record, options.column, **given)
        if options.control_column is None:
            return record, None
        return record, read_record(options.record, options.control_column, unit="rad/s", **given)
    except ValueError as error:
        text = re.sub(
            r"`(column|sample_rate|time_unit|decimal)`",
            lambda m: "--" + m[1].replace("_", "-"),
            str(error),
        )
        raise ValueError(
            text.replace("Leave `unit` out.", "The control must be in rad/s.")
        ) from None


def _track(
    options: Namespace,
    experiment: Experiment,
    record: xr.DataArray | xr.Dataset,
    control: xr.DataArray | None,
) -> xr.Dataset:
    from ..tracking.track import track

    return track(record, experiment, control=control, fit=options.fit)


def _files(options: Namespace, experiment: Experiment, result: xr.Dataset) -> dict[str, bytes]:
    from ..plots import plot
    from ..plots.sphere import plot_state

    text = result.attrs["experiment"]
    if options.command == "sweep":
        words = ["--method", options.method, *(f"--over={over}" for over in options.over)]
        command = "".join(c if c.isprintable() else " " for c in shlex.join(words))
        text = f"# Repeat with: jaxmag sweep experiment.toml {command}\n{text}"
    files = {"experiment.toml": text.encode(), "result.nc": encode_netcdf(result)}
    files["result.png"] = render(plot(result), "png")[0]
    if options.command == "run" and experiment.run.atoms == "exact":
        files["state.png"] = render(plot_state(experiment), "png")[0]
    return files
