"""The rows of a text: through pandas if they are regular, and otherwise one by one."""

import array
import csv
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmag.core.messages import quote, warn
from jaxmag.records.clocks.stamps import STAMP, Stamps
from jaxmag.records.table import Column

from . import dialects
from .dialects import MISSING
from .layout import VALUES, Layout, is_data
from .quoting import whole_lines

_WORTH_PANDAS = 2**18  # bytes


class Body(NamedTuple):
    """`stamped` are the columns of the date and the clock. `heading` is the line over the data."""

    path: str
    encoding: str
    layout: Layout
    stamped: list[int]
    heading: str

    def load(self, wanted: list[Column]) -> list[np.ndarray]:
        if cut := _find_cut_line(self):
            warn(f"The file ends in the middle of a line, {quote(cut)}, which was left out.")
        return _load_regular(self, wanted, bool(cut)) or _load_by_rows(self, wanted, bool(cut))

    def first_stamp(self) -> str:
        """That of the first row that has one."""
        if not self.stamped:
            return ""
        for cells in self.layout.dialect.rows(_list_lines(self, cut=False)):
            stamp = _stamp([cells[i].strip() if i < len(cells) else "" for i in self.stamped])
            if stamp and STAMP.fullmatch(stamp):
                return stamp
        return ""


def _find_cut_line(body: Body) -> str | None:
    """A last line without its end, and shorter than the others, as a logger that died leaves."""
    with open(body.path, "rb") as file:
        mark = file.read(4)
        file.seek(start := max(os.path.getsize(body.path) - 2**14, 0) // 4 * 4)
        tail = mark * (start > 0 and body.encoding in ("utf-16", "utf-32")) + file.read()
    *before, last = re.split(r"[\r\n]+", tail.decode(body.encoding, "replace").rstrip("\0\x1a"))
    dialect, before = body.layout.dialect, [x for x in before[1:][-20:] if is_data(x, body.layout)]
    if len(before) < 3 or not re.match(r'\s*"?[-+.\d]', last):
        return None
    rows, own = [dialect.cells(line) for line in before], dialect.cells(last)
    if len(own) != len(rows[-1]):
        return (
            last
            if len(own) <= body.layout.where(*VALUES)[-1] and len(own) < min(map(len, rows))
            else None
        )
    decimals = {len(row[-1].partition(dialect.decimal)[2]) for row in rows}
    fixed = len(decimals) == 1 and len(rows) > 5 and any(row[-1].endswith("0") for row in rows)
    shorter = fixed and len(own[-1].partition(dialect.decimal)[2]) < min(decimals)
    return (
        last
        if shorter or re.fullmatch(r"[-+]|[-+]?[\d.,]+[eE][-+]?", own[-1]) and own[-1] != "-"
        else None
    )


def _load_regular(body: Body, wanted: list[Column], cut: bool) -> list[np.ndarray] | None:
    """None unless every row is plain, so that all doubts are left to the careful reader."""
    (dialect, kinds, first), blank = body.layout, body.layout.dialect.separator == " "
    if (
        os.path.getsize(body.path) < _WORTH_PANDAS
        or kinds[0] != "number"
        or any(c.stamps for c in wanted)
    ):
        return None
    import pandas as pd

    lone = len(body.layout.where(*VALUES)) == 1
    with (
        open(body.path, encoding=body.encoding, errors="replace") as file,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        for _ in itertools.islice(file, first):
            pass
        try:
            frame = pd.read_csv(
                file,
                sep=r"\s+" if blank else dialect.separator,
                decimal=dialect.decimal,
                header=None,
                quoting=csv.QUOTE_NONE,
                skip_blank_lines=not lone,
                keep_default_na=False,
                na_values=["", "nan", "NaN"],
            )
        except ValueError:
            return None
    columns = [frame[i].to_numpy()[: len(frame) - cut] for i in frame.columns]
    if len(columns) != len(kinds) or any(
        columns[i].dtype.kind not in "fi" for i in body.layout.where("number")
    ):
        return None
    if any(
        np.isnan(columns[i]).any() for i in (body.layout.where("number") if lone or blank else [0])
    ):
        return None
    chosen = [columns[column.position] for column in wanted]
    return [x.astype(float) for x in chosen] if all(x.dtype.kind in "fi" for x in chosen) else None


def _list_lines(body: Body, cut: bool) -> Iterator[str]:
    with open(body.path, encoding=body.encoding, errors="replace") as file:
        lines = itertools.islice(whole_lines(file), body.layout.first, None)
        yield from (line for line in lines if line.endswith("\n")) if cut else lines


def _load_by_rows(body: Body, wanted: list[Column], cut: bool) -> list[np.ndarray]:
    """A line that does not fit is an error, unless it ends the file or heads a LabVIEW segment."""
    layout, stamped = body.layout, body.stamped
    dialect, width, number = layout.dialect, len(layout.kinds), layout.dialect.reader()
    positions = [column.position for column in wanted if not column.stamps]
    stamps = Stamps() if len(positions) < len(wanted) else None
    values, anchor = array.array("d"), layout.where(*VALUES)[0]
    quick = float if dialect.decimal == "." else number
    lone = len(layout.where(*VALUES)) == len(wanted) == 1
    blanks = 0
    footer = None
    for line, cells in enumerate(dialect.rows(_list_lines(body, cut)), layout.first + 1):
        try:
            if len(cells) != width or footer or blanks or cells[0][:1] in "#%/!" and cells[0]:
                raise ValueError
            row = [quick(cells[i]) for i in positions]
            if stamps:
                stamps.add(_stamp([cells[i].strip() for i in stamped]))
        except ValueError:
            text = dialect.separator.join(cells).strip(" \n\0\x1a")
            if not text.strip(dialect.separator + " "):
                blanks += lone
                continue
            if (
                len(wanted) > 1
                and text.startswith("X_Value")
                and text.split() == body.heading.split()
            ):
                footer = None
                continue
            if dialects.is_comment(text):
                continue
            wordy = (
                dialect.kinds(text)[anchor:][:1] in (["text"], [])
                or anchor > 0
                and text[0].isalpha()
            )
            if wordy and not is_data(text, layout) and not re.match(r"[-+.]?\d", text):
                footer = footer or f"line {line}, {quote(text)}, interrupts the data. Remove it."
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


def _stamp(parts: list[str]) -> str:
    """A date and a clock as one text. A date whose clock is missing is no stamp."""
    present = [part for part in parts if part.casefold() not in MISSING]
    if parts[-1].casefold() in MISSING and all(map(STAMP.fullmatch, present)):
        return ""
    return " ".join(present)


def _careful_row(
    line: int,
    cells: list[str],
    layout: Layout,
    positions: list[int],
    stamps: Stamps | None,
    stamped: list[int],
) -> list[float]:
    cells, width = [cell.strip(" \t\n\0\x1a") for cell in cells], len(layout.kinds)
    number, extra = layout.dialect.reader(), cells[width:]
    shifted = layout.dialect.separator == " " and len(cells) <= layout.where(*VALUES)[-1]
    if shifted or any(re.match(r"[-+.]?\d", cell) for cell in extra):
        raise ValueError(f"line {line} has {len(cells)} columns, but the other rows have {width}.")
    cells += [""] * width
    cell = _stamp([cells[i] for i in stamped]) if stamps else ""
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
