"""The table that the named arrays of a binary file make."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.records import labels
from jaxmag.records.clocks.coordinate import elapsed
from jaxmag.records.table import ALIAS, HEAD_ROWS, Column, Entry, Note, Table

_LENGTH_UNITS = ("m", "dm", "cm", "mm")


def table_of(entries: list[Entry]) -> Table:
    """Each series becomes a column, and each single value a note."""
    arrays: list[np.ndarray] = []

    def load(wanted: list[Column]) -> list[np.ndarray]:
        return [arrays[column.position].astype(float) for column in wanted]

    table = Table(columns=[], notes=[], load=load)
    for entry_name, value, attrs in entries:
        try:
            array = np.asarray(value)
        except ValueError:  # a cell array of mixed shapes is no channel
            continue
        if array.size <= 1:
            table.notes.append(Note(entry_name, as_text(array)))
            continue
        for name, series in _series(entry_name, array):
            arrays.append(_add_column(table, name, series, attrs))
    table.notes = _scoped(table.notes, table.columns)
    return table


def as_text(value: object) -> str:
    """The first item of an array or an attribute, or empty text if it has none."""
    items = np.asarray(value).reshape(-1)[:1].tolist()
    if not items:
        return ""
    return items[0].decode(errors="replace") if isinstance(items[0], bytes) else str(items[0])


def _series(name: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The channels in an array. The longer axis of a matrix is time."""
    array = np.squeeze(array)
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _series(field, array[field])
    elif array.dtype.kind == "c":
        for part in ("real", "imag"):
            yield from _series(f"{name}.{part}" if name else part, getattr(array, part))
    elif array.dtype.kind in "fiuMm" and array.ndim == 1:
        yield name, array
    elif array.dtype.kind in "fiu" and array.ndim == 2:
        rows = array if array.shape[0] < array.shape[1] else array.T
        for i, row in enumerate(rows):
            yield (f"{name}:{i}" if name else ""), row


def _add_column(
    table: Table, name: str, series: np.ndarray, attrs: Mapping[str, Any]
) -> np.ndarray:
    """Describe a series in the table, and return its values as plain numbers."""
    position = len(table.columns)
    notes = [Note(key, as_text(value), position) for key, value in attrs.items()]
    stated_unit = next((note.value for note in notes if labels.topic(note.key) == "unit"), "")
    _, unit_in_name = labels.split_unit(name.rpartition("/")[2])
    unit = labels.standard(stated_unit) or unit_in_name

    holds_dates = series.dtype.kind == "M"
    if holds_dates:
        first_known = np.argmin(np.isnat(series))
        table.first_stamp = str(series[first_known])
    if series.dtype.kind in "Mm":
        series = elapsed(series)
        unit = "s"
    if series.dtype.kind in "iu":
        series = _scaled_counts(series, notes)

    column = Column(
        name,
        unit,
        head=series[:HEAD_ROWS].astype(float),
        position=position,
        group=len(series),  # arrays of one length are taken to share their times
        stamps=holds_dates,
        alias=as_text(attrs.get(ALIAS, "")),
    )
    table.columns.append(column)
    table.notes += notes
    return series


def _scaled_counts(counts: np.ndarray, notes: list[Note]) -> np.ndarray:
    """An oscilloscope stores whole numbers, and beside them how they become volts."""
    stated = {labels.topic(note.key): note.value for note in reversed(notes)}  # the first wins
    if "scale" not in stated:
        return counts
    try:
        scale = float(stated["scale"])
        zero = float(stated.get("zero", 0))
        reference = float(stated.get("reference", 0))
    except ValueError:
        raise ValueError(
            f"its scale of {quote(stated['scale'])} or its offset is no number."
        ) from None
    return (counts - reference) * scale + zero


def _scoped(notes: list[Note], columns: list[Column]) -> list[Note]:
    """A note inside a structure is first of all about the arrays in that structure."""
    longest = max((len(column.head) for column in columns), default=0)
    kept = []
    inherited = []
    for note in notes:
        structure = note.key.rpartition("/")[0]
        topic = labels.topic(note.key) if structure and note.position is None else None
        if not topic:
            kept.append(note)
            continue
        inside = [column for column in columns if column.name.startswith(f"{structure}/")]
        inherited += [note._replace(position=column.position) for column in inside]
        # The unit of another signal, or of the sensors' positions, says nothing of the rest.
        has_own_signal = any(len(column.head) == longest for column in inside)
        is_local = topic == "unit" and (has_own_signal or note.value in _LENGTH_UNITS)
        if not is_local:
            kept.append(note)
    innermost_first = sorted(inherited, key=lambda note: -note.key.count("/"))
    return kept + innermost_first
