"""FieldTrip's structures, in which MEG laboratories keep the data of their magnetometers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmag.core.messages import warn
from jaxmag.records.clocks import pacing
from jaxmag.records.table import ALIAS, Entry

_SIGNALS = ("trial", "avg")
_SENSORS = ("hdr", "grad", "elec")
_FIELDS = (*_SIGNALS, *_SENSORS, "label", "time", "fsample", "chanunit", "Fs")


def is_structure(fields: Mapping[str, Any]) -> bool:
    return "label" in fields and any(name in fields for name in _SIGNALS)


def from_hdf5(node: Any) -> Any:
    """What matters of a structure in a MATLAB 7.3 file, as SciPy gives it from an older one."""
    if isinstance(node, Mapping):
        return {name: from_hdf5(node[name]) for name in _FIELDS if name in node}
    if node.attrs.get("MATLAB_empty"):
        return ""
    array = np.asarray(node[()]).T
    if array.dtype == object:  # a cell array holds references
        return [from_hdf5(node.file[reference]) for reference in array.ravel()]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, array.ravel()))
    return np.squeeze(array)


def _cells(value: Any) -> list[Any]:
    """SciPy gives a cell array of one item as that item."""
    is_cell = isinstance(value, list) or np.asarray(value).dtype == object
    return list(value) if is_cell else [value]


def _texts(value: Any) -> list[str]:
    items = value if isinstance(value, list) else np.atleast_1d(value).ravel()
    return [item.strip() if isinstance(item, str) else "" for item in items]


def _units(fields: Mapping[str, Any], names: list[str]) -> list[str]:
    """Each channel's unit, unless the header and the sensors' description disagree on it."""
    stated: dict[str, set[str]] = {name: set() for name in names}
    for sensors in (fields, *(fields.get(part) for part in _SENSORS)):
        if not isinstance(sensors, Mapping) or "chanunit" not in sensors:
            continue
        described = _texts(sensors["label"]) if "label" in sensors else names
        units = _texts(sensors["chanunit"])
        if len(units) != len(described):
            continue
        for name, unit in zip(described, units, strict=True):
            if name in stated and unit not in ("", "unknown"):
                stated[name].add(unit)
    agreed = {name: units.pop() for name, units in stated.items() if len(units) == 1}
    return [agreed.get(name, "") for name in names]


def _trials(signal: Any, channels: int) -> list[np.ndarray] | None:
    """Each over (channel, time), whichever is longer. None if they do not go with the labels."""
    trials = [np.asarray(trial) for trial in _cells(signal)]
    if len(trials) == 1 and trials[0].ndim == 3:  # over (trial, channel, time)
        trials = list(trials[0])
    trials = [np.atleast_2d(trial) for trial in trials]
    for trial in trials:
        if trial.ndim != 2 or len(trial) != channels or trial.dtype.kind not in "fiu":
            return None
    return trials or None


def _times(fields: Mapping[str, Any], trials: list[np.ndarray]) -> list[np.ndarray]:
    """Each trial's times, or none at all if they do not go with the trials."""
    times = [np.ravel(time) for time in _cells(fields.get("time", []))]
    if len(times) == 1:  # the trials share them
        times = times * len(trials)
    lengths = [len(time) for time in times if time.dtype.kind in "fiu"]
    return times if lengths == [trial.shape[1] for trial in trials] else []


def _stated_rate(fields: Mapping[str, Any]) -> float | None:
    header = fields.get("hdr")
    header_rate = header.get("Fs") if isinstance(header, Mapping) else None
    rate = np.asarray(fields.get("fsample", header_rate))
    is_number = rate.size == 1 and rate.dtype.kind in "fiu"
    return float(rate.item()) if is_number else None


def entries(prefix: str, fields: Mapping[str, Any]) -> list[Entry]:
    """The channels by their labels, or nothing if this is some other structure after all."""
    names = _texts(fields["label"])
    key = next(name for name in _SIGNALS if name in fields)
    trials = _trials(fields[key], len(names))
    if trials is None or not all(names):
        return []

    times = _times(fields, trials)
    is_one_record = times and len(trials) > 1 and np.all(np.diff(np.concatenate(times)) > 0)
    if is_one_record:
        times = [np.concatenate(times)]
        trials = [np.concatenate(trials, axis=1)]
    rate = _stated_rate(fields)
    if times and rate and "fsample" in fields:
        _compare_rates(times[0], rate)
    return list(_channels(prefix + key, names, _units(fields, names), trials, times, rate))


def _compare_rates(time: np.ndarray, rate: float) -> None:
    step = float(np.median(np.diff(time))) if len(time) > 1 else 1 / rate
    if not pacing.agrees(step, rate):
        warn(
            f"The file's fsample is {rate:g} Hz, but its times have steps of {step:g}. The times "
            "were used."
        )


def _channels(
    path: str,
    names: list[str],
    units: list[str],
    trials: list[np.ndarray],
    times: list[np.ndarray],
    rate: float | None,
) -> Iterator[Entry]:
    for number, trial in enumerate(trials):
        if times:
            yield "time", times[number], {}
        for i, (name, unit) in enumerate(zip(names, units, strict=True)):
            attrs: dict[str, Any] = {"unit": unit}
            if rate is not None:
                attrs["rate"] = rate
            if len(trials) == 1:
                attrs[ALIAS] = f"{path}:{i}" if len(names) > 1 else path
                yield name, trial[i], attrs
            else:
                yield f"{name}:{number}", trial[i], attrs
