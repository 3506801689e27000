"""Names, units and notes from the lines above a text's data."""

import re

from jaxmag.records import labels
from jaxmag.records.clocks.calendar import name_parts
from jaxmag.records.table import Note

from .dialects import SEPARATORS, Dialect


def _bare(line: str) -> str:
    return re.sub(r"^\s*(#+(?![,;\t])|%+|//|!) *", "", line).rstrip("\n")


def _aligned(line: str, dialect: Dialect, width: int, last: int) -> list[str] | None:
    """The line's cells, if they can stand over the columns; `last` is the last one with values."""
    line = _bare(line)
    if dialect.separator != " ":
        cells = dialect.cells(line)
        if len(cells) > last and (any(cells[1:]) or last == 0):
            return cells
    line = line.strip().removesuffix("|").strip()
    words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]', line)
    splits = [Dialect(s, ".").cells(line) for s in SEPARATORS[:-1]]
    splits += [re.split(r"\s{2,}", line), [word.strip('"') for word in words]]
    return next((cells for cells in splits if len(cells) == width), None)


def names_and_units(
    preamble: list[str], dialect: Dialect, width: int, valued: list[int]
) -> tuple[list[str], list[str], list[Note]]:
    """Each column's name and unit, or empty text, and notes that stand beside them."""
    lines = [line for line in preamble if re.search(r"[^\W_]", line)][-4:]
    rows = [_aligned(line, dialect, width, valued[-1]) for line in reversed(lines)]
    rows = rows[: (rows + [None]).index(None)] or [
        row for row in rows[1:2] if row and _has_time(row)
    ]
    rows = [row + [""] * (width - len(row)) for row in rows if row]
    rows = [row for row in rows if not (labels.topic(row[0]) and len(row) > 1)]
    timed = [i for i, row in enumerate(rows) if _has_time(row, 1)]
    rows = rows[: timed[0] + 1] if timed else rows  # units stand below the names

    def holds_units(row: list[str]) -> bool:
        cells = [row[i] for i in valued if row[i]]
        unit_like = [labels.is_unit(cell) or cell[0] in "([" for cell in cells]
        if name_parts(row):  # hour, minute and second are names here
            return False
        return any(unit_like) and 2 * sum(unit_like) >= len(cells) and not _has_time(row, 1)

    # A lone row of letters such as 'A, B' names channels; it gives units only under a time unit.
    unit_rows = [row for row in rows[:-1] if holds_units(row)]
    unit_rows = unit_rows or [
        row for row in rows[-1:] if labels.standard(row[0]) in labels.SECONDS and holds_units(row)
    ]
    name_rows = [row for row in rows if row not in unit_rows[:1]]
    names = next((row for row in name_rows if _has_time(row)), (name_rows + [[""] * width])[0])
    units = (unit_rows + [[""] * width])[0]
    # Some oscilloscopes put a setting's name in the first row, and its value below it.
    notes = [
        Note(key, value)
        for i, (key, value) in enumerate(zip(names, units, strict=False))
        if i > valued[-1]
    ]
    units = [
        labels.standard(u.strip("-")) or labels.split_unit(n)[1]
        for n, u in zip(names[:width], units, strict=False)
    ]
    return names[:width], ["" if labels.is_counter(u) else u for u in units], notes


def _has_time(row: list[str], shortest: int = 0) -> bool:
    return any(labels.is_time(labels.stem(c)) and not (shortest and labels.is_unit(c)) for c in row)


def notes_in(preamble: list[str], dialect: Dialect) -> list[Note]:
    """Every 'key: value', 'key = value' and 'key, value, value…' above the data."""
    notes = []
    for line in map(_bare, preamble):
        key, *values = dialect.cells(line) or [""]
        if not values and "," in key and labels.topic(key.partition(",")[0]):  # over a lone column
            key, *values = key.split(",", 1)
        while values and not values[-1]:
            values.pop()
        if dialect.separator != " " and values and not re.search("[:=].", key):
            if len(values) == 2 and labels.is_unit(values[1]) and not labels.is_unit(values[0]):
                values = [" ".join(values)]
            several = len(values) > 1
            notes += [Note(key, v, i if several else None) for i, v in enumerate(values, 1)]
            continue
        for part in re.split(r"[;\t|]|,(?!\d)", line):
            pair = re.match(r"(.+?)\s*[:=]\s*(.+)", part) or re.match(r"(\D+?)\s+([-+.\d].*)", part)
            notes += [Note(pair[1].strip(' "'), pair[2].strip(' "'))] if pair else []
    return notes
