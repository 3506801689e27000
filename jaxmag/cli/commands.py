"""What each command does."""

import codecs
import contextlib
import hashlib
import itertools
import logging
import os
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any, cast

import xarray as xr

from jaxmag.compile import cache, timing
from jaxmag.core.messages import quote
from jaxmag.jobs.experiment import files as experiments
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results.datasets import make_result
from jaxmag.jobs.results.files import encode_netcdf
from jaxmag.jobs.results.folders import Folder
from jaxmag.model.settings.identity import identify
from jaxmag.plots.style import render

from . import exit_codes, summaries, values
from .inputs import Recording, read_experiment, read_recording, with_flags

_OUTPUTS = ["result.nc", "result.png", "experiment.toml", "state.png"]
_ZERO_IS_GIVEN = ("start", "stop")  # the only options for which 0 is not the default
# These options do not change the result, or enter the job's identity by their content.
_NOT_OF_THE_JOB = ("experiment", "set", "out", "force", "scheduler", "record", "backend")
# The options that are passed on as they are.
_TUNE_OPTIONS = (
    "route",
    "aggregate",
    "spin_weight",
    "control_weight",
    "steps",
    "trajectories",
    "backend",
)
_TRACK_OPTIONS = ("fit", "start", "stop", "line", "species", "backend")


def execute(options: Namespace) -> int:
    """Carry out a parsed command, and return its exit code."""
    os.environ["MPLBACKEND"] = "agg"
    cache.cache_folder()
    timing.start_timing()
    if options.command == "show":
        return _show(options)
    if options.command == "paper":
        from .paper import reproduce

        print(reproduce(options.out or "paper", quick=options.quick, force=options.force))
        return exit_codes.SUCCESS
    record = read_recording(options)
    experiment, label = read_experiment(options, record)
    path = options.out or f"{options.command}-{label}"
    if options.command == "export":
        return _export(options, experiment, path)
    return _run_job(options, experiment, record, path)


def _identity(options: Namespace, experiment: Experiment, record: Recording | None) -> str:
    """What tells this job from any other that could be in its folder."""
    given = []
    for name, value in sorted(vars(options).items()):
        is_given = value or (name in _ZERO_IS_GIVEN and value == 0)
        if is_given and name not in _NOT_OF_THE_JOB:
            given.append((name, value))
    identity = repr(given)
    if record:
        with open(record.path, "rb") as file:
            identity += hashlib.file_digest(file, "sha256").hexdigest()
    return identity + identify(experiment)


def _run_job(
    options: Namespace, experiment: Experiment, record: Recording | None, path: str
) -> int:
    identity = _identity(options, experiment, record)
    began = time.perf_counter()
    with Folder(path, identity, _OUTPUTS, force=options.force) as folder:
        if record:
            result = _use_record(options, experiment, record)
        else:
            result = _JOBS[options.command](options, experiment, folder)
        result.attrs["job_id"] = folder.job_id
        seconds = time.perf_counter() - began
        folder.fill(_files(options, experiment, result))

    print(summaries.summary(result))
    backend_note = result.attrs.get("backend_note")
    if backend_note:
        print(f"It ran on XLA, since {backend_note}.")
    print(
        f"Took {seconds:.1f} s, of which {timing.seconds_spent():.2f} s compiling. "
        f"Results are in {folder.path}{os.sep}"
    )
    if result.attrs.get("stopped") == "interrupted":
        return exit_codes.INTERRUPTED
    return exit_codes.SUCCESS


def _export(options: Namespace, experiment: Experiment, path: str) -> int:
    from jaxmag.jobs.export.export import FILES, make_firmware

    identity = options.precision + identify(experiment)
    with Folder(path, identity, [*FILES, *_OUTPUTS], force=options.force) as folder:
        files, cost = make_firmware(experiment, options.precision)
        result = make_result("export", experiment, {}, [], cost=cost, job_id=folder.job_id)
        files["experiment.toml"] = experiment.to_toml().encode()
        files["result.nc"] = encode_netcdf(result)
        folder.fill(files)
    print(f"A step takes {cost}.\nThe C files are in {folder.path}{os.sep}")
    return exit_codes.SUCCESS


def _show(options: Namespace) -> int:
    from jaxmag.jobs.experiment.view import scales_in_turn

    if options.experiment is None and not options.set:
        for name, text in experiments.presets().items():
            title = text.splitlines()[0].lstrip("# ")
            print(f"{name:<15}{title}")
        return exit_codes.SUCCESS
    experiment, _ = read_experiment(options, None)
    preset = experiments.presets().get(str(options.experiment), "")
    for line in preset.splitlines():
        if line.startswith("#"):
            _print_toml(f"{line}\n")
    for name, text in scales_in_turn(experiment):
        _print_toml(f"# {name}: {text}\n")
    _print_toml(experiment.to_toml())
    return exit_codes.SUCCESS


def _print_toml(text: str) -> None:
    """TOML is UTF-8. Any other stream gets ASCII, with TOML's escapes in place of Python's."""
    if codecs.lookup(sys.stdout.encoding or "utf-8").name != "utf-8":
        text = "".join(map(_escape, text))
    print(text, end="", flush=True)


def _escape(character: str) -> str:
    if character.isascii():
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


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
    from jaxmag.jobs.simulate.simulate import simulate

    with _client(options.scheduler) as client:
        return simulate(
            experiment, checkpoint=folder.checkpoint, client=client, backend=options.backend
        )


def _predict(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from jaxmag.jobs.predict.predict import predict

    return cast(xr.Dataset, predict(experiment))


def _steady_state(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from jaxmag.jobs.predict.steady_state import steady_state

    return cast(xr.Dataset, steady_state(experiment))


def _spectrum(options: Namespace, source: Experiment | xr.DataArray | xr.Dataset) -> xr.Dataset:
    from jaxmag.jobs.spectrum.spectrum import spectrum

    hertz: Any = options.frequency and values.listed("frequency", options.frequency)
    result = spectrum(source, frequency=hertz, variable=options.variable, segment=options.segment)
    return cast(xr.Dataset, result)


def _sweep(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from jaxmag.jobs.simulate.simulate import check_execution
    from jaxmag.jobs.simulate.sweep import run_sweep, sweep_axes

    axes = sweep_axes(experiment, values.lists("--over", options.over))
    with _client(options.scheduler) as client:
        execution = check_execution(None, folder.checkpoint, client)
        method = options.method
        if client and method == "auto":  # a prediction would leave the cluster idle
            method = "simulate"
        return run_sweep(experiment, axes, method, None, execution, options.backend)


def _tune(options: Namespace, experiment: Experiment, folder: Folder) -> xr.Dataset:
    from jaxmag.jobs.tune.tune import tune

    axes: dict[str, Any] = values.lists("--truth", options.truth)
    truths = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    given: dict[str, Any] = {name: getattr(options, name) for name in _TUNE_OPTIONS}
    given["bounds"] = values.lists("--bound", options.bound)
    given["window"] = options.window and values.listed("window", options.window)
    given["band"] = options.band and values.listed("band", options.band)
    given["components"] = options.components and options.components.split(",")
    free = [name.strip() for text in options.free for name in text.split(",")]
    return tune(experiment, free or None, truths=truths if axes else None, **given).to_dataset()


_JOBS: dict[str, Callable[[Namespace, Experiment, Folder], xr.Dataset]] = {
    "run": _run,
    "predict": _predict,
    "spectrum": lambda options, experiment, _: _spectrum(options, experiment),
    "steady-state": _steady_state,
    "sweep": _sweep,
    "tune": _tune,
}


def _use_record(options: Namespace, experiment: Experiment, record: Recording) -> xr.Dataset:
    if options.command == "spectrum":
        return _spectrum(options, record.signal)
    from jaxmag.jobs.track.track import track

    given: dict[str, Any] = {name: getattr(options, name) for name in _TRACK_OPTIONS}
    given["mains"] = values.value("mains", options.mains or "auto")
    try:
        return track(record.signal, experiment, control=record.control, **given)
    except ValueError as error:
        message = with_flags(str(error), ("fit", "start", "stop", "line", "mains"))
        raise ValueError(message) from None


def _files(options: Namespace, experiment: Experiment, result: xr.Dataset) -> dict[str, bytes]:
    from jaxmag.plots import plot
    from jaxmag.plots.sphere import plot_state

    text = result.attrs.get("experiment")
    if options.command == "sweep":
        text = f"# Repeat with: jaxmag sweep experiment.toml {_sweep_words(options)}\n{text}"
    files = {"experiment.toml": text.encode()} if text else {}
    files["result.nc"] = encode_netcdf(result)
    files["result.png"] = render(plot(result), "png")[0]
    if options.command == "run" and experiment.run.atoms == "exact":
        files["state.png"] = render(plot_state(experiment), "png")[0]
    return files


def _sweep_words(options: Namespace) -> str:
    """A sweep's own options on one line, since they go into a comment."""
    words = ["--method", options.method, *(f"--over={over}" for over in options.over)]
    return "".join(letter if letter.isprintable() else " " for letter in shlex.join(words))
