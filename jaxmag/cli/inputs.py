"""What a command works on: an experiment, a recording or a result."""

import contextlib
import os
import re
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from jaxmag.core.files import read_start
from jaxmag.jobs.experiment import files as experiments
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results.files import load_result
from jaxmag.model.settings.changes import apply_changes

from . import values

_OF_THE_READER = ("column", "sample_rate", "time_unit", "decimal", "skip_rows", "tick_rate")


class Recording(NamedTuple):
    """The signal, or the result that holds it, and the control."""

    path: str
    signal: xr.DataArray | xr.Dataset
    control: xr.DataArray | None = None


def _is_file(source: str) -> bool:
    return source not in experiments.presets() and (
        os.path.exists(source) or bool(re.search(r"[./\\]", source))
    )


def find_recording(options: Namespace) -> Recording | None:
    if options.command == "track":
        return _read(options, options.record, options.control_column)
    if options.command != "spectrum":
        return None
    source = options.experiment
    if _is_file(source) and not source.lower().endswith(".toml"):
        found = _read(options, source, None)
        # A result without a series stands for its experiment, as it does in the other commands.
        if isinstance(found.signal, xr.DataArray) or found.signal.attrs["job"] in ("run", "track"):
            if options.set:
                raise ValueError("--set is for an experiment, but this is a record or its result.")
            return found
    for name in _OF_THE_READER:
        if getattr(options, name) is not None:
            raise ValueError(f"{_as_flag(name)} is for a recording, but this is an experiment.")
    return None


def _as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _read(options: Namespace, path: str, control_column: str | None) -> Recording:
    from jaxmag.records import read_record

    if read_start(path, 4, 2**40) == b"\x89HDF" and options.column is None:
        with contextlib.suppress(ValueError):  # any other HDF5 file is a recording
            return Recording(path, load_result(path))
    given = {name: getattr(options, name) for name in _OF_THE_READER}
    try:
        record = read_record(path, **given)
        if control_column is None:
            return Recording(path, record)
        given["column"] = control_column
        return Recording(path, record, read_record(path, unit="rad/s", **given))
    except ValueError as error:
        text = re.sub(f"`({'|'.join(_OF_THE_READER)})`", lambda m: _as_flag(m[1]), str(error))
        raise ValueError(
            text.replace("Leave `unit` out.", "The control must be in rad/s.")
        ) from None


def find_experiment(options: Namespace, record: Recording | None) -> tuple[Experiment, str]:
    """The experiment, and the word that names the job's folder."""
    source, own = options.experiment or "ou", record if options.experiment is None else None
    if own and isinstance(own.signal, xr.Dataset):
        settings = experiments.result_settings(own.signal, own.path)
    elif own and not (options.fit or options.set):
        raise ValueError("track needs a preset or a file that describes the sensor, or --fit.")
    elif record and options.command == "spectrum":
        settings = {}
    elif _is_file(source):
        settings = experiments.file_settings(source)
    else:
        settings = experiments.preset_settings(source)
    texts = values.assignments("--set", options.set)
    changes = {name: values.value(name, text) for name, text in texts.items()}
    # The file's values need to fit together only once --set has had its say.
    experiment = apply_changes(Experiment(), settings).replace(changes)
    return experiment, Path(record.path if record else source).stem
