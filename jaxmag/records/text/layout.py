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
from .dialects import MISSING, VALUES, Dialect

_SHAPE_ROWS = 100  # at most, at the end of the sample, that vote on each column's kind
_FEWEST_SHAPE_ROWS = 3  # so that one odd last row is outvoted
_SETTINGS_ROWS = 100  # beside which an oscilloscope's settings are looked for
_OPENING_ROWS = 20  # that look like data, but may still belong to the header


class Layout(NamedTuple):
    """`kinds` has each column's kind; `first` is the index of the first line of data.

    Beside the kinds of cell, a column may be 'worded': its numbers have words attached.
    """

    dialect: Dialect
    kinds: list[str]
    first: int

    def where(self, *kinds: str) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in kinds]

    @property
    def valued(self) -> list[int]:
        """The columns of numbers or stamps."""
        return self.where(*VALUES)


def or_nan(number: Callable[[str], float], cell: str) -> float:
    try:
        return number(cell)
    except ValueError:
        return math.nan


def find_layout(lines: list[str], dialect: Dialect) -> tuple[Layout, list[Note]]:
    """The layout of a sample of lines, and the settings that stand beside the data."""
    rows = {i: dialect.kinds(line) for i, line in enumerate(lines) if not dialects.is_comment(line)}
    rows = {i: kinds for i, kinds in rows.items() if _has_values(kinds)}
    if not rows:
        raise ValueError("there are no rows of numbers. If `decimal` is set, check it.")
    kinds = _usual_kinds(list(rows.values()), dialect)
    kinds = with_rare_stamps(kinds, list(rows.values()))
    aside = _settings_columns(rows, lines, dialect)
    kinds[:aside] = ["text"] * aside
    layout = Layout(dialect, kinds, first=0)
    if not layout.where("number"):
        last_line = lines[max(rows)].strip()
        raise ValueError(f"there is no column of plain numbers in {quote(last_line)}.")

    data = [i for i in rows if is_data(lines[i], layout, opening=True)]
    if not data:
        raise ValueError("the rows of numbers have no layout in common.")
    first = _first_untimed_row(_first_row(data, lines, layout), lines, layout)

    body = [dialect.cells(lines[i]) for i in data if i >= first]
    for column in layout.where("missing", "text"):
        if column >= aside:
            cells = [row[column] for row in body if column < len(row)]
            kinds[column] = _numeric_kind(cells, dialect) or kinds[column]
    settings = [dialect.cells(lines[i]) for i in data[:_SETTINGS_ROWS]] if aside else []
    return Layout(dialect, kinds, first), [Note(cells[0], cells[1]) for cells in settings]


def _has_values(kinds: list[str]) -> bool:
    return any(kind in VALUES for kind in kinds)


def _usual_kinds(rows: list[list[str]], dialect: Dialect) -> list[str]:
    """The rows that end the sample show the shape of the data; a long preamble must not."""
    later_half = rows[len(rows) // 2 :]
    voters = max(min(len(later_half) // 2, _SHAPE_ROWS), _FEWEST_SHAPE_ROWS)
    shapes = collections.Counter(map(tuple, later_half[-voters:]))
    if dialect.separator == " ":  # a remark at the end of a row splits into further cells
        width = len(max(shapes, key=lambda shape: (shapes[shape], len(shape))))
    else:
        width = max(map(len, shapes))
    kinds = []
    for column in range(width):
        seen = collections.Counter(row[column] for row in shapes.elements() if column < len(row))
        del seen["missing"]
        kinds.append(seen.most_common(1)[0][0] if seen else "missing")
    return kinds


def _numeric_kind(cells: list[str], dialect: Dialect) -> str | None:
    """A column that looked empty or textual may hold numbers with gaps, or with words attached."""
    present = [cell for cell in cells if cell.casefold() not in MISSING]
    if not present or not all(re.match(r"[-+−]?[.,]?\d", cell) for cell in present):
        return None
    numbers = sum(math.isfinite(or_nan(dialect.number_parser(), cell)) for cell in present)
    return "number" if 2 * numbers > len(present) else "worded"


def with_rare_stamps(kinds: list[str], rows: list[list[str]]) -> list[str]:
    """A column that looks empty may have stamps in only a few rows, or only in the first."""
    for row in dict.fromkeys(map(tuple, rows)):
        pairs = list(zip(row, kinds, strict=False))
        if len(row) == len(kinds) and all(kind in (cell, "missing") for cell, kind in pairs):
            kinds = ["stamp" if cell == "stamp" else kind for cell, kind in pairs]
    return kinds


def _settings_columns(rows: dict[int, list[str]], lines: list[str], dialect: Dialect) -> int:
    """How many leading columns hold 'name, value' settings beside the data instead of data.

    An oscilloscope writes its samples in the fourth and fifth columns. The first ones list distinct
    settings, and are blank once those run out.
    """
    with_samples = {i: row for i, row in rows.items() if _has_values(row[3:5])}
    keys = [dialect.cells(lines[i])[0] for i, row in with_samples.items() if row[0] == "text"]
    blank = [row for row in with_samples.values() if row[:2] == ["missing", "missing"]]
    has_distinct_keys = len(keys) >= 2 and len(set(keys)) == len(keys)
    if not (has_distinct_keys and blank):
        return 0
    first_filled = [next(i for i, kind in enumerate(row) if kind != "missing") for row in blank]
    return min(first_filled)


def is_data(line: str, layout: Layout, opening: bool = False) -> bool:
    """Whether a line fits the columns. One that is `opening` the data must fill them all."""
    kinds = layout.dialect.kinds(line)
    pairs = list(itertools.zip_longest(kinds, layout.kinds, fillvalue="missing"))
    has_expected_value = any(cell == column and cell in VALUES for cell, column in pairs)
    if dialects.is_comment(line) or not has_expected_value:
        return False
    valued = layout.valued
    if opening:
        is_short = len(kinds) <= valued[-1]
        if is_short or (kinds[valued[0]] == "missing" and len(valued) > 2):
            return False

    def fits(position: int, cell: str, column: str) -> bool:
        if cell in (column, "missing") or column in ("text", "worded"):
            return True
        # A column that looks empty may have a rare number, or a remark after the data.
        return column == "missing" and (cell == "number" or position > valued[-1])

    return all(fits(position, *pair) for position, pair in enumerate(pairs))


def _first_untimed_row(row: int, lines: list[str], layout: Layout) -> int:
    """Rows before the times begin are data. One alone, under no names, numbers the columns."""
    lead = layout.valued[0]
    width = len(layout.kinds)

    def is_untimed(line: str) -> bool:
        kinds = layout.dialect.kinds(line)
        return len(kinds) >= width and kinds[lead] == "missing" and is_data(line, layout)

    first = row
    while first and is_untimed(lines[first - 1]):
        first -= 1
    under_names = first > 0 and layout.dialect.kinds(lines[first - 1]) == ["text"] * width
    if row - first > 1 or under_names or layout.kinds[lead] == "stamp":
        return first
    return row


def _first_row(data: list[int], lines: list[str], layout: Layout) -> int:
    """Among the lines that look like `data`, the first that does not belong to the header."""
    for row, following in itertools.pairwise(data[:_OPENING_ROWS]):
        has_title_below = any(_is_title(line, layout) for line in lines[row + 1 : following])
        if not (has_title_below or _numbers_the_columns(lines[row], lines[following], layout)):
            break
    else:
        return data[0]
    # A damaged first row must raise an error, not pass for part of the header.
    while row and row - 1 not in data and _is_damaged_row(lines[row - 1], layout):
        row -= 1
    return row


def _is_title(line: str, layout: Layout) -> bool:
    kinds = layout.dialect.kinds(line)
    return not dialects.is_comment(line) and "text" in kinds and not _has_values(kinds)


def _numbers_the_columns(line: str, following: str, layout: Layout) -> bool:
    """A table saved without names may be headed 0, 1, 2…, after a blank over its index."""
    dialect = layout.dialect
    valued = layout.valued
    if len(valued) < 2:
        return False
    cells = dialect.cells(line)
    has_index = not cells[0]
    numbered = len(valued) - 1 if has_index else len(valued)
    if [cell for cell in cells if cell] != [str(i) for i in range(numbered)]:
        return False
    # As data, the row would be at time zero, and the next one later.
    next_time = or_nan(dialect.number_parser(), dialect.cells(following)[valued[0]])
    return has_index or next_time <= 0


def _is_damaged_row(line: str, layout: Layout) -> bool:
    """Whether a line that does not fit the columns was still meant as a sample."""
    kinds = layout.dialect.kinds(line)
    valued = layout.valued
    if dialects.is_comment(line):
        return False
    if len(valued) == 1:
        return bool(line.strip()) and set(kinds) == {"missing"}
    if len(kinds) <= valued[-1] or not _has_values(kinds):
        return False
    time = layout.dialect.cells(line)[valued[0]]
    return bool(re.search(r"\d", time)) and not labels.topic(time)
