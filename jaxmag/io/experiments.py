"""Experiment files and presets."""

import os
import tomllib
from importlib import resources
from typing import Any, cast

import xarray as xr

from ..base.files import PathLike, encoding_of, read_start
from ..base.messages import quote, suggest
from ..config.paths import flatten
from ..config.toml import EXPERIMENT_FORMAT
from ..experiment.experiment import Experiment

MOST_BYTES = 2**29


def presets() -> dict[str, str]:
    """Each preset's TOML, whose first line describes it."""
    files = (resources.files("jaxmag.io") / "presets").iterdir()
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
    """One of the experiments that come with jaxmag; `jaxmag show` lists them."""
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
    if not isinstance(text := result.attrs.get("experiment"), str):
        raise ValueError(f"{quote(source)} holds no experiment.")
    return parse_toml(text, source)


def file_settings(path: PathLike) -> dict[str, Any]:
    path, data = os.fspath(path), read_start(path, -1, MOST_BYTES)
    if data.startswith(b"\x89HDF"):
        from .results import load_result

        return result_settings(load_result(path), path)
    text = data.decode(encoding_of(data), errors="replace")
    settings = parse_toml(text.replace("\r\n", "\n").replace("\r", "\n"), path)
    if not settings and "format_version" not in text:
        raise ValueError(f"{quote(path)} holds no settings. `jaxmag show ou` prints a full file.")
    waveforms = (
        "field",
        *(n.removesuffix(".kind") for n, v in settings.items() if v == "waveform"),
    )
    for name in {f"{section}.path" for section in waveforms}:
        if isinstance(settings.get(name), str):
            settings[name] = os.path.join(os.path.dirname(os.path.abspath(path)), settings[name])
    return settings


def load_experiment(source: PathLike | xr.Dataset) -> Experiment:
    """The experiment in a TOML file, in a result file, or in a result.

    What a file leaves out has its default. A relative `field.path` counts from the file's folder.
    """
    if isinstance(source, xr.Dataset) or "experiment" in getattr(source, "attrs", {}):
        return Experiment().replace(result_settings(cast(xr.Dataset, source), "The result"))
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"Expected a path or a jaxmag result, not a {type(source).__name__}.")
    return Experiment().replace(file_settings(source))
