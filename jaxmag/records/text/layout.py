"""Which columns a text has, and at which line its data begin."""

import collections
import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxmag.core.messages import quote
from jaxmag.records import labels
from jaxmag.records.table import Note

from . import dialects
from .dialects import MISSING, Dialect

VALUES = ("number", "stamp")


class Layout(NamedTuple):
    """`kinds` has each column's kind; `first` is the index of the first line of data.

    Beside the kinds of cell, a column may be 'worded': its numbers have words attached.
    """

    dialect: Dialect
    kinds: list[str]
    first: int

    def where(self, *kinds: str) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in kinds]


def or_nan(number: Callable[[str], float], cell: str) -> float:
    try:
        return number(cell)
    except ValueError:
        return math.nan


def find_layout(lines: list[str], dialect: Dialect) -> tuple[Layout, list[Note]]:
    rows = {i: dialect.kinds(line) for i, line in enumerate(lines) if not dialects.is_comment(line)}
    rows = {i: kinds for i, kinds in rows.items() if any(kind in VALUES for kind in kinds)}
    if not rows:
        raise ValueError("there are no rows of numbers. If `decimal` is set, check it.")
    late = list(rows)[len(rows) // 2 :][-200:]
    # The rows that end the sample show the shape of the data; a long preamble must not.
    shapes = collections.Counter(tuple(rows[i]) for i in late[-max(len(late) // 2, 3) :])
    width = len(max(shapes, key=lambda shape: (shapes[shape], len(shape))))
    kinds = []
    for column in range(max(width, *(len(s) for s in shapes if dialect.separator != " "), 0)):
        seen = collections.Counter(s[column] for s in shapes.elements() if column < len(s))
        del seen["missing"]
        kinds.append(seen.most_common(1)[0][0] if seen else "missing")
    kinds = with_rare_stamps(kinds, list(rows.values()))
    aside = _settings_columns(rows, kinds, lines, dialect)
    kinds[:aside] = ["text"] * aside
    layout = Layout(dialect, kinds, 0)
    if not layout.where("number"):
        raise ValueError(
            f"there is no column of plain numbers in {quote(lines[late[-1]].strip())}."
        )
    data = [i for i in rows if is_data(lines[i], layout, opening=True)]
    if not data:
        raise ValueError("the rows of numbers have no layout in common.")
    first = _first_untimed_row(_first_row(data, lines, layout), lines, layout)
    for column in layout.where("missing", "text"):  # numbers with gaps, or with words attached
        cells = [
            c[column] for i in data if i >= first and len(c := dialect.cells(lines[i])) > column
        ]
        cells = [cell for cell in cells if cell.casefold() not in MISSING]
        if column >= aside and cells and all(re.match(r"[-+−]?[.,]?\d", cell) for cell in cells):
            numbers = sum(math.isfinite(or_nan(dialect.reader(), cell)) for cell in cells)
            kinds[column] = "number" if 2 * numbers > len(cells) else "worded"
    notes = [Note(c[0], c[1]) for c in (dialect.cells(lines[i]) for i in data[:100]) if aside]
    return layout._replace(first=first), notes


def with_rare_stamps(kinds: list[str], rows: list[list[str]]) -> list[str]:
    """A column that looks empty may have stamps in only a few rows, or only in the first."""
    for row in dict.fromkeys(map(tuple, rows)):
        pairs = list(zip(row, kinds, strict=False))
        if len(row) == len(kinds) and all(kind in (cell, "missing") for cell, kind in pairs):
            kinds = ["stamp" if cell == "stamp" else kind for cell, kind in pairs]
    return kinds


def _settings_columns(
    rows: dict[int, list[str]], kinds: list[str], lines: list[str], dialect: Dialect
) -> int:
    """How many leading columns hold 'name, value' settings beside the data instead of data."""
    full = {
        i: row
        for i, row in rows.items()
        if len(row) >= 4 and row[3] in VALUES or len(row) >= 5 and row[4] in VALUES
    }
    keys = [dialect.cells(lines[i])[0] for i, row in full.items() if row[0] == "text"]
    blank = [row for row in full.values() if row[:2] == ["missing"] * 2]
    if len(set(keys)) < max(len(keys), 2) or not blank:
        return 0
    return min(next(i for i, kind in enumerate(row) if kind != "missing") for row in blank)


def is_data(line: str, layout: Layout, opening: bool = False) -> bool:
    """Whether a line fits the columns. One that is `opening` the data must fill them all."""
    found = layout.dialect.kinds(line)
    pairs = list(itertools.zip_longest(found, layout.kinds, fillvalue="missing"))
    valued = layout.where(*VALUES)
    if dialects.is_comment(line) or not any(a == b and a in VALUES for a, b in pairs):
        return False
    if opening and (
        len(found) <= valued[-1] or pairs[valued[0]][0] == "missing" and len(valued) > 2
    ):
        return False
    return all(
        a in (b, "missing")
        or b in ("text", "worded")
        or (b == "missing" and (a == "number" or i > valued[-1]))
        for i, (a, b) in enumerate(pairs)
    )


def _first_untimed_row(row: int, lines: list[str], layout: Layout) -> int:
    """Rows before the times begin are data. One alone, under no names, numbers the columns."""
    lead = layout.where(*VALUES)[0]

    def is_untimed(line: str) -> bool:
        kinds = layout.dialect.kinds(line)
        return (
            len(kinds) >= len(layout.kinds) and kinds[lead] == "missing" and is_data(line, layout)
        )

    first = row
    while first and is_untimed(lines[first - 1]):
        first -= 1
    named = first > 0 and layout.dialect.kinds(lines[first - 1]) == ["text"] * len(layout.kinds)
    return first if row - first > 1 or named or layout.kinds[lead] == "stamp" else row


def _first_row(data: list[int], lines: list[str], layout: Layout) -> int:
    dialect, valued = layout.dialect, layout.where(*VALUES)
    for row, following in itertools.pairwise(data[:20]):
        cells, after = dialect.cells(lines[row]), dialect.cells(lines[following])
        between = [
            dialect.kinds(line)
            for line in lines[row + 1 : following]
            if not dialects.is_comment(line)
        ]
        titled = any("text" in kinds and not set(kinds) & set(VALUES) for kinds in between)
        # A table saved without names may be headed by its columns' numbers.
        counted = [cell for cell in cells if cell] == [
            str(i) for i in range(len(valued) - (not cells[0]))
        ]
        restarts = not cells[0] or or_nan(dialect.reader(), after[valued[0]]) <= 0
        if not titled and not (counted and restarts and len(valued) > 1):
            break
    else:
        return data[0]
    # A damaged first row must raise an error, not pass for part of the header.
    while (
        row and (kinds := dialect.kinds(lines[row - 1])) and not dialects.is_comment(lines[row - 1])
    ):
        lead = "".join(dialect.cells(lines[row - 1])[valued[0] :][:1])
        filled = any(kind in VALUES for kind in kinds) and not labels.topic(lead)
        timed = len(valued) > 1 and filled and re.search(r"\d", lead)
        marked = len(valued) == 1 and lines[row - 1].strip() and set(kinds) == {"missing"}
        if row - 1 in data or not (marked or timed and len(kinds) > valued[-1]):
            break
        row -= 1
    return row
