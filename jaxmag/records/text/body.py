"""The rows of a text: through pandas if they are regular, and otherwise one by one."""

import csv
import itertools
import os
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmag.core.messages import quote, warn
from jaxmag.records.clocks.stamps import STAMP
from jaxmag.records.table import Column

from .layout import Layout, is_data
from .quoting import whole_lines
from .rows import RowReader, joined_stamp

_WORTH_PANDAS = 2**18  # bytes: a smaller file is soon read row by row
_TAIL_BYTES = 2**14  # at a file's end, where its last lines are looked for
_WIDEST_CHARACTER = 4  # bytes, in UTF-32
_COMPARED_LINES = 20  # at most, before the last line, that show what a whole row is like
_FEWEST_COMPARED = 3
_FEWEST_FOR_FORMAT = 6  # rows: fewer may have the same number of decimals by chance
_UNFINISHED_NUMBER = re.compile(r"\+|[-+]?[\d.,]+[eE][-+]?")  # a lone '-' is a missing value


class Body(NamedTuple):
    """`stamped` are the columns of the date and the clock. `heading` is the line over the data."""

    path: str
    encoding: str
    layout: Layout
    stamped: list[int]
    heading: str

    def load(self, wanted: list[Column]) -> list[np.ndarray]:
        cut_line = _find_cut_line(self)
        is_cut = cut_line is not None
        if is_cut:
            warn(f"The file ends in the middle of a line, {quote(cut_line)}, which was left out.")
        regular = _load_regular(self, wanted, is_cut)
        if regular:
            return regular
        reader = RowReader(self.layout, wanted, self.stamped, self.heading)
        return reader.read(_data_lines(self, is_cut))

    def first_stamp(self) -> str:
        """That of the first row that has one."""
        if not self.stamped:
            return ""
        for cells in self.layout.dialect.rows(_data_lines(self, is_cut=False)):
            stamp = joined_stamp([cells[i].strip() if i < len(cells) else "" for i in self.stamped])
            if stamp and STAMP.fullmatch(stamp):
                return stamp
        return ""


def _data_lines(body: Body, is_cut: bool) -> Iterator[str]:
    with open(body.path, encoding=body.encoding, errors="replace") as file:
        for line in itertools.islice(whole_lines(file), body.layout.first, None):
            if not is_cut or line.endswith("\n"):
                yield line


def _tail(body: Body) -> str:
    """The end of the text, without the padding or the end-of-file mark that may follow it."""
    start = max(os.path.getsize(body.path) - _TAIL_BYTES, 0)
    start -= start % _WIDEST_CHARACTER
    with open(body.path, "rb") as file:
        byte_order_mark = file.read(_WIDEST_CHARACTER)
        file.seek(start)
        tail = file.read()
    if start > 0 and body.encoding in ("utf-16", "utf-32"):
        tail = byte_order_mark + tail
    return tail.decode(body.encoding, "replace").rstrip("\0\x1a")


def _find_cut_line(body: Body) -> str | None:
    """A last line without its end, and shorter than the others, as a logger that died leaves."""
    layout = body.layout
    *before, last = re.split(r"[\r\n]+", _tail(body))
    compared = before[1:][-_COMPARED_LINES:]  # the tail begins anywhere within a line
    rows = [layout.dialect.cells(line) for line in compared if is_data(line, layout)]
    starts_with_number = re.match(r'\s*"?[-+.\d]', last)
    if len(rows) < _FEWEST_COMPARED or not starts_with_number:
        return None

    cells = layout.dialect.cells(last)
    if len(cells) != len(rows[-1]):
        is_cut = len(cells) <= layout.valued[-1] and len(cells) < min(map(len, rows))
    else:
        above = [row[-1] for row in rows]
        lacks_decimals = _lacks_decimals(cells[-1], above, layout.dialect.decimal)
        is_cut = lacks_decimals or _UNFINISHED_NUMBER.fullmatch(cells[-1])
    return last if is_cut else None


def _lacks_decimals(cell: str, above: list[str], decimal: str) -> bool:
    """Whether the cells above have a fixed number of decimals, and this one has fewer."""

    def decimals(number: str) -> int:
        return len(number.partition(decimal)[2])

    counts = set(map(decimals, above))
    keeps_zeros = any(number.endswith("0") for number in above)
    is_fixed = len(counts) == 1 and len(above) >= _FEWEST_FOR_FORMAT and keeps_zeros
    return is_fixed and decimals(cell) < min(counts)


def _load_regular(body: Body, wanted: list[Column], is_cut: bool) -> list[np.ndarray] | None:
    """None unless every row is plain, so that all doubts are left to the careful reader."""
    layout = body.layout
    is_small = os.path.getsize(body.path) < _WORTH_PANDAS
    if is_small or layout.kinds[0] != "number" or any(column.stamps for column in wanted):
        return None
    columns = _read_with_pandas(body)
    if len(columns) != len(layout.kinds):
        return None
    if is_cut:
        columns = [column[:-1] for column in columns]

    numeric = layout.where("number")
    chosen = [column.position for column in wanted]
    if any(columns[i].dtype.kind not in "fi" for i in numeric + chosen):
        return None
    # There, a NaN may come from a blank line or a shifted row, and not from an empty cell.
    is_fragile = len(layout.valued) == 1 or layout.dialect.separator == " "
    gapless = numeric if is_fragile else [0]
    if any(np.isnan(columns[i]).any() for i in gapless):
        return None
    # With odd line ends, pandas may count the header's lines otherwise.
    starts = np.array([(column.head[0], columns[column.position][0]) for column in wanted])
    if not np.allclose(*starts.T, rtol=1e-12, atol=0, equal_nan=True):
        return None
    return [columns[i].astype(float, copy=False) for i in chosen]


def _read_with_pandas(body: Body) -> list[np.ndarray]:
    """All the columns, or none if pandas cannot read them."""
    import pandas as pd

    dialect = body.layout.dialect
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            frame = pd.read_csv(
                os.path.abspath(body.path),  # by its name, since decoding an open file is slow
                encoding=body.encoding,
                encoding_errors="replace",
                compression=None,
                skiprows=body.layout.first,
                sep=r"\s+" if dialect.separator == " " else dialect.separator,
                decimal=dialect.decimal,
                header=None,
                quoting=csv.QUOTE_NONE,
                skip_blank_lines=len(body.layout.valued) != 1,
                keep_default_na=False,
                na_values=["", "nan", "NaN"],
            )
        except ValueError:
            return []
    return [frame[i].to_numpy() for i in frame.columns]
