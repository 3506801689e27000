"""Delimited text, recognised by its structure and read in one pass."""

import array
import collections
import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.files import encoding_of
from ..base.messages import quote
from . import dialects, header, labels
from .dialects import MISSING, Dialect
from .stamps import Stamps
from .table import Column, Note, Table

_SAMPLED_LINES = 2000
_VALUES = ("number", "stamp")


class _Layout(NamedTuple):
    """`kinds` has each column's kind; `first` is the index of the first line of data."""

    dialect: Dialect
    kinds: list[str]
    first: int

    def where(self, *kinds: str) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in kinds]


def read(path: str, start: bytes, decimal: str | None) -> Table:
    encoding = encoding_of(start)
    if "\0" in start.decode(encoding, "replace").rstrip("\0"):
        raise ValueError("this is not text, .npy, .npz, .mat, HDF5, netCDF or TDMS.")
    with open(path, encoding=encoding, errors="replace") as file:
        lines = list(itertools.islice(iter(lambda: file.readline(2**16), ""), _SAMPLED_LINES))
    if any(len(line) == 2**16 for line in lines):
        raise ValueError("a line is over 65,000 characters long. Save one sample in each row.")
    dialect = dialects.detect(lines, decimal)
    layout, notes = _layout(lines, dialect)
    preamble, valued = lines[: layout.first], layout.where(*_VALUES)
    names, units, beside = header.names_and_units(preamble, dialect, len(layout.kinds), valued)
    rows = [dialect.cells(line) for line in lines[layout.first :] if _is_data(line, layout)]
    number = dialect.reader()

    def head(i: int) -> np.ndarray:
        return np.array([_or_nan(number, row[i]) if i < len(row) else math.nan for row in rows])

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
    table = Table(
        columns,
        notes + beside + header.notes_in(preamble, dialect),
        lambda wanted: _load(path, encoding, layout, wanted, stamped),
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


def _or_nan(number: Callable[[str], float], cell: str) -> float:
    try:
        return number(cell)
    except ValueError:
        return math.nan


def _layout(lines: list[str], dialect: Dialect) -> tuple[_Layout, list[Note]]:
    rows = {i: dialect.kinds(line) for i, line in enumerate(lines) if not dialects.is_comment(line)}
    rows = {i: kinds for i, kinds in rows.items() if any(kind in _VALUES for kind in kinds)}
    late = list(rows)[len(rows) // 2 :][-200:]
    # The rows that end the sample show the shape of the data; a long preamble must not.
    shapes = collections.Counter(tuple(rows[i]) for i in late[-max(len(late) // 2, 3) :])
    width = len(max(shapes, key=lambda shape: (shapes[shape], len(shape))))
    kinds = []
    for column in range(max(width, *(len(s) for s in shapes if dialect.separator != " "), 0)):
        seen = collections.Counter(s[column] for s in shapes.elements() if column < len(s))
        del seen["missing"]
        kinds.append(seen.most_common(1)[0][0] if seen else "missing")
    aside = _settings_columns(rows, kinds, lines, dialect)
    kinds[:aside] = ["text"] * aside
    layout = _Layout(dialect, kinds, 0)
    if not layout.where("number"):
        raise ValueError(
            f"there is no column of plain numbers in {quote(lines[late[-1]].strip())}."
        )
    data = [i for i in rows if _is_data(lines[i], layout, opening=True)]
    if not data:
        raise ValueError("the rows of numbers have no layout in common.")
    first = _first_row(data, lines, layout)
    for column in layout.where("missing", "text"):  # numbers with gaps, or with words attached
        cells = [
            c[column] for i in data if i >= first and len(c := dialect.cells(lines[i])) > column
        ]
        cells = [cell for cell in cells if cell.casefold() not in MISSING]
        if column >= aside and cells and all(re.match(r"[-+−]?[.,]?\d", cell) for cell in cells):
            kinds[column] = "number"
    notes = [Note(c[0], c[1]) for c in (dialect.cells(lines[i]) for i in data[:100]) if aside]
    return layout._replace(first=first), notes


def _settings_columns(
    rows: dict[int, list[str]], kinds: list[str], lines: list[str], dialect: Dialect
) -> int:
    """How many leading columns hold 'name, value' settings beside the data instead of data."""
    full = {
        i: row
        for i, row in rows.items()
        if len(row) >= 4 and row[3] in _VALUES or len(row) >= 5 and row[4] in _VALUES
    }
    keys = [dialect.cells(lines[i])[0] for i, row in full.items() if row[0] == "text"]
    blank = [row for row in full.values() if row[:2] == ["missing"] * 2]
    if len(set(keys)) < max(len(keys), 2) or not blank:
        return 0
    return min(next(i for i, kind in enumerate(row) if kind != "missing") for row in blank)


def _is_data(line: str, layout: _Layout, opening: bool = False) -> bool:
    """Whether a line fits the columns. One that is `opening` the data must fill them all."""
    found = layout.dialect.kinds(line)
    pairs = list(itertools.zip_longest(found, layout.kinds, fillvalue="missing"))
    valued = layout.where(*_VALUES)
    if dialects.is_comment(line) or not any(a == b and a in _VALUES for a, b in pairs):
        return False
    if opening and (
        len(found) <= valued[-1] or pairs[valued[0]][0] == "missing" and len(valued) > 2
    ):
        return False
    return all(
        a in (b, "missing") or b == "text" or (b == "missing" and (a == "number" or i > valued[-1]))
        for i, (a, b) in enumerate(pairs)
    )


def _first_row(data: list[int], lines: list[str], layout: _Layout) -> int:
    dialect, valued = layout.dialect, layout.where(*_VALUES)
    for row, following in itertools.pairwise(data[:20]):
        cells, after = dialect.cells(lines[row]), dialect.cells(lines[following])
        between = [
            dialect.kinds(line)
            for line in lines[row + 1 : following]
            if not dialects.is_comment(line)
        ]
        titled = any("text" in kinds and not set(kinds) & set(_VALUES) for kinds in between)
        # A table saved without names may be headed by its columns' numbers.
        counted = [cell for cell in cells if cell] == [
            str(i) for i in range(len(valued) - (not cells[0]))
        ]
        restarts = not cells[0] or _or_nan(dialect.reader(), after[valued[0]]) <= 0
        if not titled and not (counted and restarts and len(valued) > 1):
            break
    else:
        return data[0]
    # A damaged first row must raise an error, not pass for part of the header.
    while (
        row and (kinds := dialect.kinds(lines[row - 1])) and not dialects.is_comment(lines[row - 1])
    ):
        lead = "".join(dialect.cells(lines[row - 1])[valued[0] :][:1])
        filled = any(kind in _VALUES for kind in kinds) and not labels.topic(lead)
        timed = len(valued) > 1 and filled and re.search(r"\d", lead)
        marked = len(valued) == 1 and lines[row - 1].strip() and set(kinds) == {"missing"}
        if row - 1 in data or not (marked or timed and len(kinds) > valued[-1]):
            break
        row -= 1
    return row


def _load(
    path: str, encoding: str, layout: _Layout, wanted: list[Column], stamped: list[int]
) -> list[np.ndarray]:
    """Read the wanted columns. A line that does not fit is an error, unless it ends the file."""
    dialect, width, number = layout.dialect, len(layout.kinds), layout.dialect.reader()
    positions = [column.position for column in wanted if not column.stamps]
    stamps = Stamps() if len(positions) < len(wanted) else None
    values, anchor = array.array("d"), layout.where(*_VALUES)[0]
    quick = float if dialect.decimal == "." else number
    lone, blanks, footer = len(layout.where(*_VALUES)) == 1, 0, None
    with open(path, encoding=encoding, errors="replace") as file:
        rows = dialect.rows(itertools.islice(file, layout.first, None))
        for line, cells in enumerate(rows, layout.first + 1):
            try:
                if len(cells) != width or footer or blanks or cells[0][:1] in "#%/!" and cells[0]:
                    raise ValueError
                row = [quick(cells[i]) for i in positions]
                if stamps:
                    stamps.add(" ".join([cells[i].strip() for i in stamped]))
            except ValueError:
                text = dialect.separator.join(cells).strip(" \n\0\x1a")
                if not text.strip(dialect.separator + " "):
                    blanks += lone
                    continue
                if dialects.is_comment(text):
                    continue
                wordy = (
                    dialect.kinds(text)[anchor:][:1] in (["text"], [])
                    or anchor > 0
                    and text[0].isalpha()
                )
                if wordy and not _is_data(text, layout) and not re.match(r"[-+.]?\d", text):
                    footer = (
                        footer or f"line {line}, {quote(text)}, interrupts the data. Remove it."
                    )
                    continue
                if footer:
                    raise ValueError(footer) from None
                row = _careful_row(line, cells, layout, positions, stamps, stamped)
                # In a lone column an empty row is a missing sample: dropping it would shift time.
                values.extend([math.nan] * blanks)
                blanks = 0
            values.extend(row)
    table = np.frombuffer(values).reshape(-1, len(positions))
    if lone and len(table) > 4 and np.isnan(table[1::2]).all():
        table = table[::2]  # doubled line ends
    numbers = iter(table.T)
    return [stamps.seconds() if stamps and c.stamps else np.array(next(numbers)) for c in wanted]


def _careful_row(
    line: int,
    cells: list[str],
    layout: _Layout,
    positions: list[int],
    stamps: Stamps | None,
    stamped: list[int],
) -> list[float]:
    cells, width = [cell.strip(" \t\n\0\x1a") for cell in cells], len(layout.kinds)
    number, extra = layout.dialect.reader(), cells[width:]
    shifted = layout.dialect.separator == " " and len(cells) <= layout.where(*_VALUES)[-1]
    if shifted or any(re.match(r"[-+.]?\d", cell) for cell in extra):
        raise ValueError(f"line {line} has {len(cells)} columns, but the other rows have {width}.")
    cells += [""] * width
    cell = " ".join(cells[i] for i in stamped)
    try:
        if stamps:
            stamps.add(cell)
        row = []
        for cell in (cells[i] for i in positions):
            row.append(math.nan if cell.casefold() in MISSING else number(cell))
    except ValueError:
        raise ValueError(
            f"line {line} has {quote(cell)} where a number or a time should be. Correct it, or "
            "leave it empty; if the decimal mark was mistaken, set `decimal`."
        ) from None
    return row
