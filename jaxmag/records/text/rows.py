"""Reading a text's rows one by one, which can say what is wrong with a line."""

import array
import math
import re
from collections.abc import Iterable

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.records.clocks.stamps import STAMP, Stamps
from jaxmag.records.table import Column

from . import dialects
from .dialects import MISSING
from .layout import Layout, is_data

_NUMBER_FIRST = re.compile(r"[-+.]?\d")
_COMMENT_STARTS = ("#", "%", "/", "!")
_FEWEST_DOUBLED = 5  # rows: among fewer, every other one may be missing by chance


def joined_stamp(parts: list[str]) -> str:
    """A date and a clock as one text. A date whose clock is missing is no stamp."""
    present = [part for part in parts if part.casefold() not in MISSING]
    if parts[-1].casefold() in MISSING and all(map(STAMP.fullmatch, present)):
        return ""
    return " ".join(present)


class RowReader:
    """Collects the `wanted` columns. `stamped` are the columns of the date and the clock.

    A line that does not fit is an error, unless it ends the file or heads a LabVIEW segment, which
    it does by repeating the `heading`.
    """

    def __init__(
        self, layout: Layout, wanted: list[Column], stamped: list[int], heading: str
    ) -> None:
        self.layout = layout
        self.wanted = wanted
        self.stamped = stamped
        self.heading = heading
        self.positions = [column.position for column in wanted if not column.stamps]
        self.is_lone_column = len(layout.valued) == len(wanted) == 1
        self.values = array.array("d")
        self.stamps = Stamps() if any(column.stamps for column in wanted) else None
        # Blank rows and text mean something only if more data follow them.
        self.pending_blanks = 0
        self.pending_error = ""

    def read(self, lines: Iterable[str]) -> list[np.ndarray]:
        """The values of each wanted column, from the lines of the data."""
        dialect = self.layout.dialect
        width = len(self.layout.kinds)
        parse = float if dialect.decimal == "." else dialect.number_parser()  # float is faster
        for line_number, cells in enumerate(dialect.rows(lines), self.layout.first + 1):
            is_pending = self.pending_error or self.pending_blanks
            if len(cells) != width or is_pending or cells[0].startswith(_COMMENT_STARTS):
                self._add_unusual(line_number, cells)
                continue
            try:
                row = [parse(cells[i]) for i in self.positions]
                if self.stamps:
                    self.stamps.add(joined_stamp([cells[i].strip() for i in self.stamped]))
            except ValueError:
                self._add_unusual(line_number, cells)
            else:
                self.values.extend(row)
        return self._columns()

    def _add_unusual(self, line_number: int, cells: list[str]) -> None:
        separator = self.layout.dialect.separator
        text = separator.join(cells).strip(" \n\0\x1a")
        if not text.strip(separator + " "):
            # In a lone column an empty row is a missing sample: dropping it would shift time.
            if self.is_lone_column:
                self.pending_blanks += 1
            return
        if self._heads_segment(text):
            self.pending_error = ""
            return
        if dialects.is_comment(text):
            return
        if self._is_prose(text):
            error = f"line {line_number}, {quote(text)}, interrupts the data. Remove it."
            self.pending_error = self.pending_error or error
            return
        if self.pending_error:
            raise ValueError(self.pending_error) from None
        self.values.extend([math.nan] * self.pending_blanks)
        self.pending_blanks = 0
        self.values.extend(self._careful_row(line_number, cells))

    def _heads_segment(self, text: str) -> bool:
        # Without the times, the segments could not be placed.
        has_times = any(column.name == "X_Value" for column in self.wanted)
        return has_times and text.startswith("X_Value") and text.split() == self.heading.split()

    def _is_prose(self, text: str) -> bool:
        """Whether a line is a remark or a footer, as opposed to a damaged row."""
        first_valued = self.layout.valued[0]
        kinds = self.layout.dialect.kinds(text)
        lacks_value = first_valued >= len(kinds) or kinds[first_valued] == "text"
        starts_with_word = first_valued > 0 and text[0].isalpha()
        if not (lacks_value or starts_with_word):
            return False
        return not is_data(text, self.layout) and not _NUMBER_FIRST.match(text)

    def _careful_row(self, line_number: int, cells: list[str]) -> list[float]:
        """The numbers of a row that may be short, or have missing values. Its stamp is added."""
        layout = self.layout
        cells = [cell.strip(" \t\n\0\x1a") for cell in cells]
        width = len(layout.kinds)
        # Between blanks, nothing shows which cell of a short row is the absent one.
        is_shifted = layout.dialect.separator == " " and len(cells) <= layout.valued[-1]
        has_extra_numbers = any(map(_NUMBER_FIRST.match, cells[width:]))
        if is_shifted or has_extra_numbers:
            raise ValueError(
                f"line {line_number} has {len(cells)} columns, but the other rows have {width}."
            )
        cells += [""] * (width - len(cells))

        if self.stamps:
            stamp = joined_stamp([cells[i] for i in self.stamped])
            try:
                self.stamps.add(stamp)
            except ValueError:
                raise _unreadable(line_number, stamp) from None
        parse = layout.dialect.number_parser()
        row = []
        for cell in (cells[i] for i in self.positions):
            try:
                row.append(math.nan if cell.casefold() in MISSING else parse(cell))
            except ValueError:
                raise _unreadable(line_number, cell) from None
        return row

    def _columns(self) -> list[np.ndarray]:
        table = np.frombuffer(self.values).reshape(-1, len(self.positions))
        if self.is_lone_column and len(table) >= _FEWEST_DOUBLED and np.isnan(table[1::2]).all():
            table = table[::2]  # doubled line ends
        numbers = iter(table.T)
        return [
            self.stamps.seconds() if self.stamps and column.stamps else np.array(next(numbers))
            for column in self.wanted
        ]


def _unreadable(line_number: int, cell: str) -> ValueError:
    return ValueError(
        f"line {line_number} has {quote(cell)} where a number or a time should be. Correct it, or "
        "leave it empty; if the decimal mark was mistaken, set `decimal`."
    )
