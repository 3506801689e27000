"""Names, units and notes from the lines above a text's data."""

import itertools
import re

from jaxmag.records import labels
from jaxmag.records.clocks.calendar import part_positions
from jaxmag.records.table import Note

from .dialects import SEPARATORS, Dialect

_MOST_HEADINGS = 4  # lines over the data in which names and units are looked for
# A quoted text, a word with the brackets after it as in 'B (pT)', or brackets alone.
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]')


def names_and_units(
    preamble: list[str], dialect: Dialect, width: int, valued: list[int]
) -> tuple[list[str], list[str], list[Note]]:
    """Each column's name and unit, or empty text, and notes that stand beside them."""
    rows = _heading_rows(preamble, dialect, width, valued[-1])
    unit_row = _find_unit_row(rows, valued)
    name_rows = [row for row in rows if row != unit_row]
    blank = [""] * width
    nearest = name_rows[0] if name_rows else blank
    names = next(filter(_mentions_time, name_rows), nearest)
    headings = list(zip(names, unit_row or blank, strict=False))

    # Some oscilloscopes put a setting's name in the first row, and its value below it.
    notes = [Note(key, value) for key, value in headings[valued[-1] + 1 :]]
    units = [_unit(name, below) for name, below in headings[:width]]
    return names[:width], units, notes


def _unit(name: str, cell_below: str) -> str:
    unit = labels.standard(cell_below.strip("-")) or labels.split_unit(name)[1]
    return "" if labels.is_counter(unit) else unit


def _heading_rows(preamble: list[str], dialect: Dialect, width: int, last: int) -> list[list[str]]:
    """The rows that may hold names or units, from the data upwards."""
    lines = [line for line in preamble if re.search(r"[^\W_]", line)][-_MOST_HEADINGS:]
    aligned = [_aligned(line, dialect, width, last) for line in reversed(lines)]
    found = list(itertools.takewhile(lambda row: row is not None, aligned))
    if not found:  # one remark may stand between the names and the data
        found = [row for row in aligned[1:2] if row and _mentions_time(row)]

    rows = []
    for row in filter(None, found):
        padded = row + [""] * (width - len(row))
        is_setting = labels.topic(padded[0]) and len(padded) > 1
        if is_setting:
            continue
        rows.append(padded)
        if _names_time(padded):  # these are the names, and units stand below them
            break
    return rows


def _without_comment_mark(line: str) -> str:
    return re.sub(r"^\s*(#+(?![,;\t])|%+|//|!) *", "", line).rstrip("\n")


def _aligned(line: str, dialect: Dialect, width: int, last: int) -> list[str] | None:
    """The line's cells, if they can stand over the columns; `last` is the last one with values."""
    line = _without_comment_mark(line)
    if dialect.separator != " ":
        cells = dialect.cells(line)
        if len(cells) > last and (any(cells[1:]) or last == 0):
            return cells
    # A header is often separated otherwise than its data.
    line = line.strip().removesuffix("|").strip()
    splits = [Dialect(separator, ".").cells(line) for separator in SEPARATORS if separator != " "]
    splits.append(re.split(r"\s{2,}", line))
    splits.append([word.strip('"') for word in _WORD.findall(line)])
    return next((cells for cells in splits if len(cells) == width), None)


def _find_unit_row(rows: list[list[str]], valued: list[int]) -> list[str] | None:
    if not rows:
        return None
    *lower, top = rows
    for row in lower:
        if _holds_units(row, valued):
            return row
    # A lone row of letters such as 'A, B' names channels; it gives units only under a time unit.
    if labels.standard(top[0]) in labels.SECONDS and _holds_units(top, valued):
        return top
    return None


def _holds_units(row: list[str], valued: list[int]) -> bool:
    if part_positions(row) or _names_time(row):  # hour, minute and second are names here
        return False
    cells = [row[i] for i in valued if row[i]]
    unit_like = sum(labels.is_unit(cell) or cell[0] in "([" for cell in cells)
    return unit_like > 0 and 2 * unit_like >= len(cells)


def _mentions_time(row: list[str]) -> bool:
    return any(labels.is_time(labels.stem(cell)) for cell in row)


def _names_time(row: list[str]) -> bool:
    """Whether it has a word for time that cannot be a unit, as 'seconds' can."""
    return _mentions_time([cell for cell in row if not labels.is_unit(cell)])


def notes_in(preamble: list[str], dialect: Dialect) -> list[Note]:
    """Every 'key: value', 'key = value' and 'key, value, value…' above the data."""
    notes = []
    for line in map(_without_comment_mark, preamble):
        notes += _notes_in_cells(line, dialect) or _notes_in_text(line)
    return notes


def _notes_in_cells(line: str, dialect: Dialect) -> list[Note]:
    """A key and its value, or one value for each column after the first."""
    if dialect.separator == " ":
        return []
    key, *values = dialect.cells(line) or [""]
    if not values and "," in key and labels.topic(key.partition(",")[0]):  # over a lone column
        key, *values = key.split(",", 1)
    while values and not values[-1]:
        values.pop()
    if re.search("[:=].", key):
        return []
    is_number_and_unit = (
        len(values) == 2 and labels.is_unit(values[1]) and not labels.is_unit(values[0])
    )
    if len(values) == 1 or is_number_and_unit:
        return [Note(key, " ".join(values))]
    return [Note(key, value, position) for position, value in enumerate(values, 1)]


def _notes_in_text(line: str) -> list[Note]:
    """Such as 'rate: 200 Hz; gain 10'."""
    notes = []
    for part in re.split(r"[;\t|]|,(?!\d)", line):
        pair = re.match(r"(.+?)\s*[:=]\s*(.+)", part) or re.match(r"(\D+?)\s+([-+.\d].*)", part)
        if pair:
            notes.append(Note(pair[1].strip(' "'), pair[2].strip(' "')))
    return notes
