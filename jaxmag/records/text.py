"""Delimited text, recognised by its structure."""

import itertools
import math

import numpy as np

from ..base.files import encoding_of
from . import dialects, header, labels
from .body import Body
from .layout import VALUES, find_layout, is_data, or_nan
from .table import Column, Table

_SAMPLED_LINES = 2000


def read(path: str, start: bytes, decimal: str | None, skip_rows: int) -> Table:
    encoding = encoding_of(start)
    if "\0" in start.decode(encoding, "replace").rstrip("\0"):
        raise ValueError("this is not text, nor any other kind of file that is known here.")
    with open(path, encoding=encoding, errors="replace") as file:
        lines = list(
            itertools.islice(
                iter(lambda: file.readline(2**16), ""), skip_rows, skip_rows + _SAMPLED_LINES
            )
        )
    if any(len(line) == 2**16 for line in lines):
        raise ValueError("a line is over 65,000 characters long. Save one sample in each row.")
    dialect = dialects.detect(lines, decimal)
    layout, notes = find_layout(lines, dialect)
    preamble, valued = lines[: layout.first], layout.where(*VALUES)
    names, units, beside = header.names_and_units(preamble, dialect, len(layout.kinds), valued)
    rows = [dialect.cells(line) for line in lines[layout.first :] if is_data(line, layout)]
    number = dialect.reader()

    def head(i: int) -> np.ndarray:
        return np.array([or_nan(number, row[i]) if i < len(row) else math.nan for row in rows])

    # A named channel that starts with nothing but missing values is still a channel.
    empty = [i for i in layout.where("missing") if labels.is_unit(units[i]) and i > valued[0]]
    numbers = sorted(layout.where("number") + empty)
    columns = [Column(names[i], units[i], head(i), i) for i in numbers]
    stamped = layout.where("stamp")[:2]
    if stamped[1:] and ":" in rows[0][stamped[0]] and len(rows[0][stamped[0]]) > 15:
        stamped = stamped[:1]  # a whole date and time, and then another
    stamped.sort(key=lambda i: ":" in rows[0][i])
    if stamped:
        columns.insert(0, Column(names[stamped[0]], "s", np.zeros(0), stamped[0], stamps=True))
    heading = next((line for line in reversed(preamble) if line.strip()), "")
    table = Table(
        columns,
        notes + beside + header.notes_in(preamble, dialect),
        Body(
            path, encoding, layout._replace(first=skip_rows + layout.first), stamped, heading
        ).load,
        first_row=lines[layout.first].strip(),
        first_stamp=" ".join(rows[0][i] for i in stamped),
        unread_header="" if any(names) or any(units) else " ".join(preamble[-3:]),
    )
    return _as_observatory(table) if "IAGA-2002" in "".join(preamble[:5]) else table


def _as_observatory(table: Table) -> Table:
    """IAGA-2002 fixes what its files leave unsaid: the units, and the marks of missing values."""
    table.columns = [column for column in table.columns if column.name != "DOY"]
    for column in table.columns:
        column.unit = column.unit or ("arcmin" if column.name[-1:] in ("D", "I") else "nT")
    table.marks_missing = True
    return table
