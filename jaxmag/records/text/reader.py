"""Delimited text, recognised by its structure."""

import itertools
import re

import numpy as np

from jaxmag.core.files import encoding_of
from jaxmag.records import labels
from jaxmag.records.clocks.stamps import STAMP
from jaxmag.records.table import Column, Table

from . import dialects, header
from .body import Body
from .layout import VALUES, Layout, find_layout, is_data, or_nan, with_rare_stamps
from .quoting import whole_lines

_SAMPLED_LINES = 2000
_AWAITED_LINES = 300_000  # five minutes at 1 kHz, by when a receiver has its first fix


def read(path: str, start: bytes, decimal: str | None, skip_rows: int) -> Table:
    encoding = encoding_of(start)
    if "\0" in start.decode(encoding, "replace").rstrip("\0"):
        raise ValueError("this is not text, nor any other kind of file that is known here.")
    with open(path, encoding=encoding, errors="replace") as file:
        bounded = iter(lambda: file.readline(2**16), "")
        lines = list(itertools.islice(whole_lines(bounded), skip_rows, skip_rows + _SAMPLED_LINES))
    if any(len(line) >= 2**16 for line in lines):
        raise ValueError("a line is over 65,000 characters long. Save one sample in each row.")
    dialect = dialects.detect(lines, decimal)
    layout, notes = find_layout(lines, dialect)
    preamble, valued = lines[: layout.first], layout.where(*VALUES)
    names, units, beside = header.names_and_units(preamble, dialect, len(layout.kinds), valued)
    rows = [dialect.cells(line) for line in lines[layout.first :] if is_data(line, layout)]
    number = dialect.reader()
    awaited = [i for i in layout.where("missing") if re.search("(?i)date|time|utc", names[i])]
    stamped_row = None
    if awaited and len(lines) == _SAMPLED_LINES:
        stamped_row = _late_stamps(path, encoding, skip_rows + len(lines), layout, awaited)
    if stamped_row:
        layout = layout._replace(kinds=with_rare_stamps(layout.kinds, [dialect.kinds(stamped_row)]))

    def cells(i: int) -> list[str]:
        return [row[i] if i < len(row) else "" for row in rows]

    def channel(i: int) -> Column:
        head = np.array([or_nan(number, cell) for cell in cells(i)])
        coded = layout.kinds[i] == "worded" and not _has_units(cells(i))
        return Column(names[i], units[i], head, i, padded_to=_padding(cells(i)), coded=coded)

    # A named channel that starts with nothing but missing values is still a channel.
    empty = [i for i in layout.where("missing") if labels.is_unit(units[i]) and i > valued[0]]
    columns = [channel(i) for i in sorted(layout.where("number", "worded") + empty)]
    late = dialect.cells(stamped_row or "")
    examples = {
        i: next(filter(_is_stamp, cells(i) + late[i : i + 1]), "")
        for i in layout.where("stamp")[:2]
    }
    stamped = list(examples)
    if stamped[1:] and ":" in examples[stamped[0]] and len(examples[stamped[0]]) > 15:
        stamped = stamped[:1]  # a whole date and time, and then another
    stamped.sort(key=lambda i: ":" in examples[i])
    if stamped:
        dates = cells(stamped[0])
        days_only = ":" not in examples[stamped[-1]] and len(set(dates)) < len(dates)
        name = names[stamped[0]]
        columns.insert(
            0, Column(name, "s", np.zeros(0), stamped[0], stamps=True, days_only=days_only)
        )
    heading = next((line for line in reversed(preamble) if line.strip()), "")
    body = Body(path, encoding, layout._replace(first=skip_rows + layout.first), stamped, heading)
    table = Table(
        columns,
        notes + beside + header.notes_in(preamble, dialect),
        body.load,
        first_row=lines[layout.first].strip(),
        first_stamp=body.first_stamp(),
        unread_header="" if any(names) or any(units) else " ".join(preamble[-3:]),
    )
    return _as_observatory(table) if "IAGA-2002" in "".join(preamble[:5]) else table


def _late_stamps(
    path: str, encoding: str, seen: int, layout: Layout, awaited: list[int]
) -> str | None:
    """The first line, after those `seen`, with a clock time in one of the `awaited` columns."""
    with open(path, encoding=encoding, errors="replace") as file:
        for line in itertools.islice(file, seen, seen + _AWAITED_LINES):
            kinds = layout.dialect.kinds(line) if ":" in line else []
            if any(kinds[i : i + 1] == ["stamp"] for i in awaited):
                return line
    return None


def _is_stamp(cell: str) -> bool:
    return bool(cell and STAMP.fullmatch(cell))


def _has_units(cells: list[str]) -> bool:
    """Whether they are measurements such as '1.5 nT', and no codes such as '33T'."""
    measured = [re.fullmatch(r"[-+−]?(?:\d*[.,]\d+ ?|\d+ |\d+(?=\D\D))(.+)", c) for c in cells[:20]]
    return any(match and labels.is_unit(match[1]) for match in measured)


def _padding(cells: list[str]) -> int:
    """The digits before the point, if all cells have as many and some begin with a zero."""
    wholes = [re.split("[.,]", cell)[0] for cell in cells if cell]
    widths = set(map(len, wholes))
    padded = len(widths) == 1 and any(whole.startswith("0") for whole in wholes)
    return widths.pop() if padded else 0


def _as_observatory(table: Table) -> Table:
    """IAGA-2002 fixes what its files leave unsaid: the units, and the marks of missing values."""
    table.columns = [column for column in table.columns if column.name != "DOY"]
    for column in table.columns:
        column.unit = column.unit or ("arcmin" if column.name[-1:] in ("D", "I") else "nT")
    table.marks_missing = True
    return table
