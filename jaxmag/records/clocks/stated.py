"""The times of a table without a time column, from the start and the step that its notes state."""

import re

import numpy as np

from jaxmag.records import labels
from jaxmag.records.table import Column, Note, Table

from . import pacing

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(\S*)")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2},000")  # a thousand, or one?
_SAME_STEP = 1.01  # the ratio of two stated steps that rounding can explain


def times_from_notes(
    table: Table, signal: Column, size: int, sample_rate: float | None, time_unit: str | None
) -> np.ndarray:
    """In seconds. The caller's `sample_rate` must agree with the notes, or stand in for them."""
    if time_unit in labels.DIGIT_FORMS:
        raise ValueError(f"it has no time column in {time_unit}. Leave `time_unit` out.")
    unit = time_unit or labels.standard_time(table.note("time_unit", signal)) or "s"
    seconds_per_unit = labels.SECONDS.get(unit, np.nan)

    def stated(topic: str, units: dict[str, float], default: float) -> list[float]:
        found = [_quantity(note, units, default) for note in table.about(topic, signal)]
        return [value for value in found if value is not None and np.isfinite(value)]

    steps = [step for step in stated("step", labels.SECONDS, seconds_per_unit) if step > 0]
    steps += [1 / rate for rate in stated("rate", labels.HERTZ, 1.0) if rate > 0]
    if steps and max(steps) < _SAME_STEP * min(steps):
        pacing.check_rate(steps[0], sample_rate)
    elif sample_rate is None:
        if steps:
            raise ValueError("the header gives conflicting sample rates. Set `sample_rate` (Hz).")
        raise ValueError(
            "there is no time column, and no stated sample rate. Set `sample_rate` (Hz)."
        )

    starts = stated("start", labels.SECONDS, seconds_per_unit)
    start = starts[0] if starts else 0.0
    step = 1 / sample_rate if sample_rate else steps[0]
    return start + np.arange(size) * step


def _quantity(note: Note, units: dict[str, float], default: float) -> float | None:
    """A note's number in SI. `units` has each unit's factor, and `default` that of no unit."""
    match = _NUMBER_AND_UNIT.fullmatch(note.value.strip())
    if not match or _AMBIGUOUS.fullmatch(match[1]):
        return None
    unit = labels.standard(match[2] or _unit_in_key(note.key))
    scale = units.get(unit) if unit else default
    if scale is None:
        return None
    return float(match[1].replace(",", ".")) * scale


def _unit_in_key(key: str) -> str:
    bracketed = re.search(r"[(\[](.*)[)\]]", key)
    if bracketed:
        return bracketed[1]
    return labels.split_unit(key.replace("/fs", ""))[1]  # 'data/fs' is a rate, not femtoseconds
