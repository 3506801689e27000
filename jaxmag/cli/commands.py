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

import numpy as np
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
from .inputs import named_experiment, read_calibration, read_experiment, read_recording
from .recordings import Recording, reference_names, split_names, with_flags, within_span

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
    others = (getattr(options, name, None) for name in ("calibration", "compare"))
    for path in (record and record.path, *others):
        if path and os.path.isfile(path):
            with open(path, "rb") as file:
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
    given: dict[str, Any] = {
        "variable": options.variable,
        "segment": options.segment,
        "reference": reference_names(options),
        "average": options.average or "mean",
        "calibration": read_calibration(options),
        "compare": options.compare and named_experiment(options.compare),
    }
    band = options.band and values.listed("band", options.band)
    with with_flags("reference", "average", "calibration", "compare", "unit"):
        result = cast(xr.Dataset, spectrum(source, frequency=hertz, **given))
    return result.assign_attrs(band=_checked_band(result, band)) if band else result


def _checked_band(result: xr.Dataset, band: Any) -> list[float]:
    hertz = result["frequency"].values
    is_pair = len(band) == 2 and all(isinstance(edge, int | float) for edge in band)
    if not (is_pair and np.any((hertz >= band[0]) & (hertz <= band[1]))):
        raise ValueError(
            f"--band must be LOW,HIGH and hold some of the frequencies from {hertz[0]:.4g} to "
            f"{hertz[-1]:.4g} Hz."
        )
    return [max(float(band[0]), hertz[0]), min(float(band[1]), hertz[-1])]


def _calibrate(options: Namespace, experiment: Experiment, record: Recording) -> xr.Dataset:
    from jaxmag.jobs.calibrate.calibrate import calibrate

    found = calibrate(
        within_span(options, record.signal),
        None if options.field_column else experiment,
        _free_names(options),
        control=within_span(options, record.control),
        bounds=cast(Any, values.lists("--bound", options.bound) or None),
        backend=options.backend,
    )
    return found if isinstance(found, xr.Dataset) else found.to_dataset()


def _free_names(options: Namespace) -> list[str] | None:
    return [name for text in options.free for name in split_names(text)] or None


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
    given["components"] = options.components and split_names(options.components)
    free = _free_names(options)
    return tune(experiment, free, truths=truths if axes else None, **given).to_dataset()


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
        return _spectrum(options, within_span(options, record.signal))
    if options.command == "calibrate":
        return _calibrate(options, experiment, record)
    from jaxmag.jobs.track.track import track

    given: dict[str, Any] = {name: getattr(options, name) for name in _TRACK_OPTIONS}
    given["mains"] = values.value("mains", options.mains or "auto")
    with with_flags("fit", "start", "stop", "line", "mains"):
        return track(record.signal, experiment, control=record.control, **given)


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
