"""Delimited text, recognised by its structure."""

import itertools
import re

import numpy as np

from jaxmag.core.files import encoding_of
from jaxmag.records import labels
from jaxmag.records.clocks.stamps import STAMP
from jaxmag.records.table import HEAD_ROWS, Column, Table

from . import dialects, header
from .body import Body
from .layout import Layout, find_layout, is_data, or_nan, with_rare_stamps
from .quoting import whole_lines

_LONGEST_LINE = 2**16  # characters, so that a file without line ends is not read whole
_LONGEST_CLOCK = len("10:15:00.000000")  # a longer stamp has its date in it
_CELLS_WITH_UNITS = 20  # of a column, in which to look for a unit after the number
_AWAITED_LINES = 300_000  # five minutes at 1 kHz, by when a receiver has its first fix
_ENOUGH_CHARACTERS = 2**17
_FEWEST_LINES = 100
_NO_CHANNEL = re.compile("(?i)comment|remark|note|marker|event|annotation|date|time|utc|^start$")
_MEASUREMENT = re.compile(r"[-+−]?(?:\d*[.,]\d+ ?|\d+ |\d+(?=\D\D))(.+)")


def read(path: str, start: bytes, decimal: str | None, skip_rows: int) -> Table:
    """The table in a text, as its first lines show it. The rest is read when columns are loaded."""
    encoding = encoding_of(start)
    if "\0" in start.decode(encoding, "replace").rstrip("\0"):
        raise ValueError("this is not text, nor any other kind of file that is known here.")
    lines = _first_lines(path, encoding, skip_rows)
    lines = _enough_lines(lines, decimal) or lines
    dialect = dialects.detect(lines, decimal)
    layout, settings = find_layout(lines, dialect)
    preamble = lines[: layout.first]
    valued = layout.valued
    names, units, beside_names = header.names_and_units(
        preamble, dialect, len(layout.kinds), valued
    )
    rows = [dialect.cells(line) for line in lines[layout.first :] if is_data(line, layout)]

    late_line = ""
    if len(lines) == HEAD_ROWS:
        late_line = _find_late_stamp(path, encoding, skip_rows + len(lines), layout, names)
    if late_line:
        layout = layout._replace(kinds=with_rare_stamps(layout.kinds, [dialect.kinds(late_line)]))

    # A named channel that starts with nothing but missing values is still a channel.
    empty = [i for i in layout.where("missing") if labels.is_unit(units[i]) and i > valued[0]]
    channels = sorted(layout.where("number", "worded") + empty)
    columns = [_channel(layout, rows, i, names[i], units[i]) for i in channels]
    unused = (i for i in layout.where("missing") if i not in empty and i > valued[0])
    blank = [_channel(layout, rows, i, names[i], units[i]) for i in unused if _is_channel(names[i])]
    stamped, has_clock = _stamp_positions(layout, [*rows, dialect.cells(late_line)])
    if stamped:
        columns.insert(0, _stamp_column(rows, stamped[0], names[stamped[0]], has_clock))

    taken = {*channels, *layout.where("missing", "stamp")}
    others = [i for i in range(len(layout.kinds)) if i not in taken]

    heading = next((line for line in reversed(preamble) if line.strip()), "")
    body = Body(path, encoding, layout._replace(first=skip_rows + layout.first), stamped, heading)
    table = Table(
        columns,
        settings + beside_names + header.notes_in(preamble, dialect),
        body.load,
        blank=blank,
        mixed=[names[i] or str(i) for i in others if _has_numbers(rows, i)],
        first_row=lines[layout.first].strip(),
        first_stamp=body.first_stamp(),
        unread_header="" if any(names) or any(units) else " ".join(preamble[-3:]),
    )
    return _as_observatory(table) if "IAGA-2002" in "".join(preamble[:5]) else table


def _first_lines(path: str, encoding: str, skip_rows: int) -> list[str]:
    with open(path, encoding=encoding, errors="replace") as file:
        bounded = iter(lambda: file.readline(_LONGEST_LINE), "")
        lines = list(itertools.islice(whole_lines(bounded), skip_rows, skip_rows + HEAD_ROWS))
    if any(len(line) >= _LONGEST_LINE for line in lines):
        raise ValueError("a line is over 65,000 characters long. Save one sample in each row.")
    return lines


def _enough_lines(lines: list[str], decimal: str | None) -> list[str] | None:
    """Of a wide table a few lines will do, if they hold nothing but numbers and the header."""
    count = int(np.searchsorted(np.cumsum(list(map(len, lines))), _ENOUGH_CHARACTERS))
    few = lines[: max(count, _FEWEST_LINES)]
    if len(few) == len(lines):
        return None
    try:
        layout, _ = find_layout(few, dialects.detect(few, decimal))
    except ValueError:
        return None
    *leading, last = layout.kinds
    is_plain = set(leading) == {"number"} and last in ("number", "missing")
    # Past the data there may be a channel that fills up later.
    stays_blank = last == "number" or not any(
        layout.dialect.cells(x)[-1] for x in lines[len(few) :]
    )
    return few if is_plain and stays_blank and 2 * layout.first < len(few) else None


def _is_channel(name: str) -> bool:
    """Of a column that is blank at first."""
    return bool(name) and not _NO_CHANNEL.search(name)


def _find_late_stamp(path: str, encoding: str, seen: int, layout: Layout, names: list[str]) -> str:
    """The first line after those `seen` that fills a time column that was empty so far, if any."""
    awaited = [i for i in layout.where("missing") if re.search("(?i)date|time|utc", names[i])]
    if not awaited:
        return ""
    with open(path, encoding=encoding, errors="replace") as file:
        for line in itertools.islice(file, seen, seen + _AWAITED_LINES):
            kinds = layout.dialect.kinds(line) if ":" in line else []
            if any(i < len(kinds) and kinds[i] == "stamp" for i in awaited):
                return line
    return ""


def _cells_at(rows: list[list[str]], position: int) -> list[str]:
    return [row[position] if position < len(row) else "" for row in rows]


def _channel(layout: Layout, rows: list[list[str]], position: int, name: str, unit: str) -> Column:
    cells = _cells_at(rows, position)
    parse = layout.dialect.number_parser()
    head = np.array([or_nan(parse, cell) for cell in cells])
    coded = layout.kinds[position] == "worded" and not _has_units(cells)
    return Column(name, unit, head, position, padded_to=_padding(cells), coded=coded)


def _has_numbers(rows: list[list[str]], position: int) -> bool:
    """Whether a column of text is mostly numbers of an unknown spelling, such as (1) for −1."""
    cells = _cells_at(rows, position)
    return 2 * sum(bool(re.fullmatch(r"\W*[\d.,eE+-]*\d\W*", cell)) for cell in cells) > len(cells)


def _stamp_positions(layout: Layout, rows: list[list[str]]) -> tuple[list[int], bool]:
    """The one or two columns that make up a stamp, the date first, and whether it has a clock."""
    positions = layout.where("stamp")[:2]
    examples = {i: next(filter(_is_stamp, _cells_at(rows, i)), "") for i in positions}
    has_clock = {i: ":" in example for i, example in examples.items()}
    if positions and has_clock[positions[0]] and len(examples[positions[0]]) > _LONGEST_CLOCK:
        return positions[:1], True  # a whole date and time needs no second column
    return sorted(positions, key=lambda i: has_clock[i]), any(has_clock.values())


def _stamp_column(rows: list[list[str]], position: int, name: str, has_clock: bool) -> Column:
    dates = _cells_at(rows, position)
    days_only = not has_clock and len(set(dates)) < len(dates)
    return Column(name, "s", np.zeros(0), position, stamps=True, days_only=days_only)


def _is_stamp(cell: str) -> bool:
    return bool(cell and STAMP.fullmatch(cell))


def _has_units(cells: list[str]) -> bool:
    """Whether they are measurements such as '1.5 nT', and no codes such as '33T'."""
    measured = map(_MEASUREMENT.fullmatch, cells[:_CELLS_WITH_UNITS])
    return any(match and labels.is_unit(match[1]) for match in measured)


def _padding(cells: list[str]) -> int:
    """The digits before the point, if all cells have as many and some begin with a zero."""
    wholes = [cell.partition(".")[0].partition(",")[0] for cell in cells if cell]
    widths = set(map(len, wholes))
    padded = len(widths) == 1 and any(whole.startswith("0") for whole in wholes)
    return widths.pop() if padded else 0


def _as_observatory(table: Table) -> Table:
    """IAGA-2002 fixes what its files leave unsaid: the units, and the marks of missing values."""
    table.columns = [column for column in table.columns if column.name != "DOY"]
    for column in table.columns:
        is_angle = column.name.endswith(("D", "I"))  # the declination or the inclination
        column.unit = column.unit or ("arcmin" if is_angle else "nT")
    table.marks_missing = True
    return table
