"""What a command works on: an experiment, a recording or a result."""

import contextlib
import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from jaxmag.core.files import read_start
from jaxmag.core.messages import quote
from jaxmag.jobs.experiment import files as experiments
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results.files import load_result
from jaxmag.model.settings.changes import apply_changes

from . import values

_READER_OPTIONS = ("column", "sample_rate", "time_unit", "decimal", "skip_rows", "tick_rate")
_HDF5_SIGNATURE = b"\x89HDF"
_MOST_BYTES = 2**40  # in effect no limit: the reader has its own


class Recording(NamedTuple):
    """The signal, or the result that holds it, and the control."""

    path: str
    signal: xr.DataArray | xr.Dataset
    control: xr.DataArray | None = None


def _is_file(source: str) -> bool:
    """A preset's name is never a file. A path that does not exist is, and is reported so."""
    if source in experiments.presets():
        return False
    return os.path.exists(source) or bool(re.search(r"[./\\]", source))


def read_recording(options: Namespace) -> Recording | None:
    """The recording that the command names, or None if it works on an experiment alone."""
    if options.command == "track":
        return _read(options, options.record, options.control_column)
    if options.command != "spectrum":
        return None
    source = options.experiment
    if _is_file(source) and not source.lower().endswith(".toml"):
        recording = _read(options, source, None)
        signal = recording.signal
        # A result without a series stands for its experiment, as it does in the other commands.
        has_series = isinstance(signal, xr.DataArray) or signal.attrs["job"] in ("run", "track")
        if has_series:
            if options.set:
                raise ValueError("--set is for an experiment, but this is a record or its result.")
            return recording
    for name in _READER_OPTIONS:
        if getattr(options, name) is not None:
            raise ValueError(f"{_as_flag(name)} is for a recording, but this is an experiment.")
    return None


def _as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_flags(message: str, names: tuple[str, ...]) -> str:
    """A message of the library, with these `arguments` spelt as the command's --options."""
    for name in names:
        message = message.replace(f"`{name}`", _as_flag(name))
    return message


def _read(options: Namespace, path: str, control_column: str | None) -> Recording:
    is_hdf5 = read_start(path, len(_HDF5_SIGNATURE), _MOST_BYTES) == _HDF5_SIGNATURE
    if is_hdf5 and options.column is None:
        with contextlib.suppress(ValueError):  # any other HDF5 file is a recording
            return Recording(path, load_result(path))
    given = {name: getattr(options, name) for name in _READER_OPTIONS}
    try:
        signal = _read_columns(path, "channel", given)
        if control_column is None:
            return Recording(path, signal)
        given["column"] = control_column
        control = _read_columns(path, "component", given | {"unit": "rad/s"})
        return Recording(path, signal, control)
    except ValueError as error:
        message = with_flags(str(error), _READER_OPTIONS)
        message = message.replace("Leave `unit` out.", "The control must be in rad/s.")
        raise ValueError(message) from None


def _read_columns(path: str, dim: str, options: dict[str, Any]) -> xr.DataArray:
    """One column; or, if there is none of that name, those that the commas separate."""
    from jaxmag.records import read_record

    try:
        return read_record(path, **options)
    except ValueError:
        names = [name.strip() for name in (options["column"] or "").split(",")]
        if len(names) == 1:
            raise
    if len(set(names)) < len(names):
        raise ValueError(f"{quote(options['column'])} names a column twice.")
    others = {key: value for key, value in options.items() if key != "column"}
    columns = [read_record(path, column=name, **others) for name in names]
    return xr.concat(columns, dim, join="outer").assign_coords({dim: names}).transpose(..., dim)


def read_experiment(options: Namespace, record: Recording | None) -> tuple[Experiment, str]:
    """The experiment, and the word that names the job's folder."""
    source = options.experiment or "ou"
    settings = _starting_settings(options, source, record)
    texts = values.assignments("--set", options.set)
    changes = {name: values.value(name, text) for name, text in texts.items()}
    # The file's values need to fit together only once --set has had its say.
    experiment = apply_changes(Experiment(), settings).replace(changes)
    return experiment, Path(record.path if record else source).stem


def _starting_settings(options: Namespace, source: str, record: Recording | None) -> dict[str, Any]:
    if record and options.experiment is None:
        if isinstance(record.signal, xr.Dataset):
            return experiments.result_settings(record.signal, record.path)
        if not (options.fit or options.set):
            raise ValueError("track needs a preset or a file that describes the sensor, or --fit.")
    if record and options.command == "spectrum":
        return {}
    if _is_file(source):
        return experiments.file_settings(source)
    return experiments.preset_settings(source)
