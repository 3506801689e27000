"""Experiment files and presets."""

import os
import tomllib
from importlib import resources
from typing import Any, cast

import xarray as xr

from jaxmag.core.files import PathLike, encoding_of, read_start
from jaxmag.core.messages import quote, suggest
from jaxmag.model.settings.paths import flatten
from jaxmag.model.settings.toml import EXPERIMENT_FORMAT

from .experiment import Experiment

MOST_BYTES = 2**29  # of a file, which is read whole
_HDF_SIGNATURE = b"\x89HDF"  # a result file starts with it


def presets() -> dict[str, str]:
    """Each preset's TOML, whose first line describes it."""
    folder = resources.files("jaxmag.jobs.experiment") / "presets"
    files = [file for file in (*folder.iterdir(), *(folder / "paper").iterdir()) if file.is_file()]
    texts = {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files}
    return dict(sorted(texts.items()))


def preset_settings(name: str) -> dict[str, Any]:
    known = presets()
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"There is no preset {quote(name)}.{suggest(str(name), known)} "
            f"The presets are {', '.join(known)}."
        )
    return parse_toml(known[name], name)


def preset(name: str) -> Experiment:
    """Load one of the experiments that come with jaxmag.

    Args:
        name: The preset's name. The paper's are `"ou"`, `"ou-collective"`, `"ou-mismatched"`,
            `"ou-strong"` and `"mcg"`. The others are `"ou-exact"`, `"ou-exchange"`, `"pumped"`,
            `"bell-bloom"`, `"alignment"`, `"radio"`, `"serf"`, `"lab"`, `"hanle"`, `"triaxial"`,
            `"mx"`, `"zero-field"` and `"earth"`.

    Returns:
        The experiment. Change it with `replace`.

    Examples:
        >>> jm.preset("pumped")["sensor.pump_rate"]
        500.0
    """
    return Experiment().replace(preset_settings(name))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The dotted names in a TOML text."""
    try:
        settings = flatten(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{quote(source)} is not valid TOML: {error}.") from None
    version = settings.pop("format_version", 1)
    if type(version) is not int or not 1 <= version <= EXPERIMENT_FORMAT:
        raise ValueError(
            f"{quote(source)} has format_version = {quote(version)}, but this jaxmag reads "
            f"versions 1 to {EXPERIMENT_FORMAT}. If the file is from a newer one, upgrade."
        )
    return settings


def result_settings(result: xr.Dataset, source: str) -> dict[str, Any]:
    text = result.attrs.get("experiment")
    if not isinstance(text, str):
        raise ValueError(f"{quote(source)} holds no experiment.")
    return parse_toml(text, source)


def file_settings(path: PathLike) -> dict[str, Any]:
    name = os.fspath(path)
    data = read_start(path, -1, MOST_BYTES)
    if data.startswith(_HDF_SIGNATURE):
        from jaxmag.jobs.results.files import load_result

        return result_settings(load_result(name), name)
    text = data.decode(encoding_of(data), errors="replace")
    settings = parse_toml(text.replace("\r\n", "\n").replace("\r", "\n"), name)
    if not settings and "format_version" not in text:
        raise ValueError(f"{quote(name)} holds no settings. `jaxmag show ou` prints a full file.")
    return _anchor_paths(settings, os.path.dirname(os.path.abspath(name)))


def _anchor_paths(settings: dict[str, Any], folder: str) -> dict[str, Any]:
    """The settings with each waveform's relative path counted from this folder."""
    waveforms = {name.removesuffix(".kind") for name, v in settings.items() if v == "waveform"}
    anchored = dict(settings)
    for section in {"field", *waveforms}:
        path = settings.get(f"{section}.path")
        if isinstance(path, str):
            anchored[f"{section}.path"] = os.path.join(folder, path)
    return anchored


def load_experiment(source: PathLike | xr.Dataset) -> Experiment:
    """Load an experiment from a TOML file, from a result file, or from a result.

    What a file leaves out has its default. A relative `field.path` counts from the file's folder.

    Args:
        source: The path of a TOML or netCDF file, or the dataset that a job returned.

    Returns:
        The experiment. That of a tuning or of a fit holds the settings that were found.

    Raises:
        ValueError: If the file cannot be read, is from a newer jaxmag, or holds a setting that is
            not allowed.

    Examples:
        >>> with open("cell.toml", "w") as file:
        ...     print("[sensor]", "kappa_loc = 250", sep="\\n", file=file)
        >>> jm.load_experiment("cell.toml")["sensor.kappa_loc"]
        250.0
    """
    if isinstance(source, xr.Dataset) or "experiment" in getattr(source, "attrs", {}):
        return Experiment().replace(result_settings(cast(xr.Dataset, source), "The result"))
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"Expected a path or a jaxmag result, not a {type(source).__name__}.")
    return Experiment().replace(file_settings(source))
