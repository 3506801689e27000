"""What a command works on: an experiment, a recording or a result."""

import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

from jaxmag.core.messages import quote
from jaxmag.jobs.experiment import files as experiments
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.model.settings.changes import apply_changes

from . import recordings, values
from .recordings import Recording


def _is_file(source: str) -> bool:
    """A preset's name is never a file. A path that does not exist is, and is reported so."""
    if source in experiments.presets():
        return False
    return os.path.exists(source) or bool(re.search(r"[./\\]", source))


def read_recording(options: Namespace) -> Recording | None:
    """The recording that the command names, or None if it works on an experiment alone."""
    if options.command == "calibrate" and (options.field_column or options.coil_constant):
        if options.experiment or options.set:
            raise ValueError("A sweep is calibrated without an experiment.")
        return Recording(options.record, recordings.read_sweep(options, options.record))
    if options.command in ("track", "calibrate"):
        return recordings.read(options, options.record)
    if options.command != "spectrum":
        return None
    source = options.experiment
    if _is_file(source) and not source.lower().endswith(".toml"):
        recording = recordings.read(options, source)
        signal = recording.signal
        # A result without a series stands for its experiment, as it does in the other commands.
        has_series = isinstance(signal, xr.DataArray) or signal.attrs["job"] in ("run", "track")
        if has_series:
            if options.set:
                raise ValueError("--set is for an experiment, but this is a record or its result.")
            return recording
    for name in recordings.OF_RECORDINGS:
        if getattr(options, name) is not None:
            raise ValueError(
                f"{recordings.as_flag(name)} is for a recording, but this is an experiment."
            )
    return None


def read_calibration(options: Namespace) -> Any:
    """A slope as it was typed, or a sweep, or the result that `calibrate` made of one."""
    given = options.calibration
    if given is None or not os.path.exists(given):
        if options.field_column or options.coil_constant:
            missing = f"There is no file {quote(given)}. " if given else ""
            raise ValueError(
                f"{missing}--field-column and --coil-constant are for a sweep in --calibration."
            )
        return given and values.value("calibration", given)
    result = recordings.as_result(given)
    return recordings.read_sweep(options, given) if result is None else result


def named_experiment(source: str) -> Experiment:
    return apply_changes(Experiment(), _settings_of(source)).replace({})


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
        if options.command == "calibrate" and not (options.set or options.field_column):
            raise ValueError(
                "calibrate needs a preset or a file that describes the sensor, or --field-column."
            )
        if options.command == "track" and not (options.fit or options.set):
            raise ValueError("track needs a preset or a file that describes the sensor, or --fit.")
    if record and options.command == "spectrum":
        return {}
    return _settings_of(source)


def _settings_of(source: str) -> dict[str, Any]:
    if _is_file(source):
        return experiments.file_settings(source)
    return experiments.preset_settings(source)
