"""An experiment as text: commented TOML, and a table with its derived scales."""

import hashlib
import html
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import tomli_w

from ..base.messages import shown
from ..base.settings import modified
from ..physics import waveform
from ..physics.limits import steady_limit
from ..physics.sensor import decay_rate, information_rate
from ..physics.waveform import Waveform
from . import names
from .grid import loop_rates
from .identity import digest_model, is_users

if TYPE_CHECKING:
    from .experiment import Experiment

FORMAT_VERSION = 1
_MOST_SAMPLES_KEPT_WHOLE = 20_000
_TITLES = {
    "filter.field": "what the filter believes of the field; what is not set follows the truth",
    "filter.sensor": "what the filter believes of the sensor, likewise",
}


def _entries(experiment: "Experiment", section: str) -> Iterator[tuple[str, Any, str]]:
    """(name, value, meaning) of each setting in a section."""
    module = names.part(experiment, section)
    if section in ("field", "control") or (
        section == "filter.field" and experiment.filter.own_kind
    ):
        yield "kind", names.kind_of(module), " or ".join(names.built_in_kinds(section))
    if isinstance(module, Waveform) and len(module.values) > _MOST_SAMPLES_KEPT_WHOLE:
        times, values = waveform.used_samples(module, experiment.run.duration)
        start = waveform.start_time(module)
        module = modified(module, {"times": times, "values": values, "start": start})
    for name, field in names.settings_of(section, module).items():
        value = getattr(module, name)
        if value is not None or not section.startswith("filter."):
            yield name, value, field.metadata.get("doc", "")


def _assignment(name: str, value: Any) -> str:
    if isinstance(value, float):
        short = np.format_float_scientific(value, trim="-", exp_digits=1).replace("e+", "e")
        return f"{name} = {short if value and not 1e-3 <= abs(value) < 1e6 else repr(value)}"
    try:
        plain = value.tolist() if hasattr(value, "tolist") else value
        return tomli_w.dumps({name: plain}, indent=1).strip()
    except TypeError:  # a user's model may hold anything
        return f"# {name} cannot be written as TOML"


def as_toml(experiment: "Experiment") -> str:
    lines = [f"format_version = {FORMAT_VERSION}"]
    for section in names.SECTIONS:
        lines += ["", _commented(f"[{section}]", _TITLES.get(section, ""))]
        for name, value, meaning in _entries(experiment, section):
            lines.append(
                _commented(f"# {name}" if value is None else _assignment(name, value), meaning)
            )
    return "\n".join(lines) + "\n"


def _commented(text: str, comment: str) -> str:
    return f"{text:<31} # {comment}" if comment else text


def _digest_settings(experiment: "Experiment") -> "hashlib._Hash":
    """Defaults are left out, so that the digest outlives a release that adds a setting."""
    digest = hashlib.sha256()
    for section in names.SECTIONS:
        module = names.part(experiment, section)
        for name, field in sorted(names.settings_of(section, module).items()):
            value, default = getattr(module, name), None if "." in section else field.default
            if eqx.is_array(value):
                digest.update(f"{section}.{name}".encode() + np.asarray(value).tobytes())
            elif value != default and " at 0x" not in repr(value):
                digest.update(f"{section}.{name}={value!r}".encode(errors="replace"))
    return digest


def identify(experiment: "Experiment") -> str:
    """A name for all that decides an experiment's numbers, what users' models compute included."""
    digest, belief = (
        _digest_settings(experiment),
        names.believed(experiment.field, experiment.filter.field),
    )
    for model in (experiment.field, belief, experiment.control):
        digest.update(names.kind_of(model).encode())
        if is_users(model):
            digest.update(digest_model(model, experiment.run.duration).encode())
    return digest.hexdigest()[:24]


def fingerprint(experiment: "Experiment") -> str:
    """The name of a checkpoint of version 1. For built-in models it is that of `identify`."""
    digest = _digest_settings(experiment)
    for model in (experiment.field, experiment.filter.field, experiment.control):
        digest.update(names.kind_of(model).encode())
        for method in ("initial", "drift", "noise", "law") if is_users(model) else ():
            if code := getattr(getattr(type(model), method, None), "__code__", None):
                plain = [c for c in code.co_consts if not hasattr(c, "co_code")]
                digest.update(code.co_code + repr((code.co_names, plain)).encode())
    return digest.hexdigest()[:24]


def scales(experiment: "Experiment") -> dict[str, str]:
    """The derived scales, as text."""
    sensor, rates = experiment.sensor, loop_rates(experiment)
    backaction = 4 * sensor.efficiency / information_rate(sensor)
    found = {
        "coherence time T₂": f"{1 / decay_rate(sensor) if decay_rate(sensor) else math.inf:.3g} s",
        "backaction time 1/MN": f"{backaction:.3g} s",
        "filter's bandwidth": f"{rates.bandwidth:.3g} /s",
        "default step": f"{rates.dt:.3g} s",
    }
    if limit := steady_limit(sensor, experiment.field):
        error = math.sqrt(limit)
        found["steady quantum limit"] = (
            f"{error:.3g} rad/s ({error / sensor.gyromagnetic_ratio * 1e12:.3g} pT)"
        )
    return found


def as_html(experiment: "Experiment") -> str:
    rows = [
        (f"{section}.{name}", shown(value), meaning)
        for section in names.SECTIONS
        for name, value, meaning in _entries(experiment, section)
        if value is not None
    ]

    def table(rows: list[Any]) -> str:
        cell = '<td style="text-align:left">{}</td>'
        lines = ("".join(cell.format(html.escape(text)) for text in row) for row in rows)
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

    derived = table(list(scales(experiment).items()))
    settings = f"<details open><summary>Settings</summary>{table(rows)}</details>"
    return f"<b>Experiment</b>{derived}{settings}"
