"""Telling a text's separator and decimal mark from its rows."""

import csv
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from jaxmag.core.messages import quote
from jaxmag.records.clocks.stamps import STAMP

_COMMENTS = ("#", "%", "//", "!")
SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any run of blanks
MISSING = frozenset(
    (
        "",
        "nan",
        "-nan",
        "na",
        "n/a",
        "n.a.",
        "null",
        "none",
        "missing",
        "-",
        "--",
        "---",
        "?",
        "–",
        "—",
    )
    + ("#n/a", "#nv", "#num!", "#value!", "#div/0!", "inf", "-inf", "+inf", "∞", "-∞", "overload")
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
_ONE_DIGIT = str.maketrans("23456789", "1" * 8)  # so that rows of one shape are classified once
_GAPS = " \u00a0\u202f'’"


class Dialect(NamedTuple):
    separator: str
    decimal: str
    grouped: bool = False  # whether thousands are set apart

    def rows(self, lines: Iterable[str]) -> Iterator[list[str]]:
        """One row for each line: a stray quotation mark must not swallow the lines after it."""
        separator = None if self.separator == " " else self.separator
        for line in lines:
            if '"' not in line:
                yield line.split(separator)
            else:
                text = line.strip() if separator is None else line.rstrip("\n")
                yield next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))

    def cells(self, line: str) -> list[str]:
        return [cell.strip() for cell in next(self.rows([line]))]

    @functools.cache  # noqa: B019 (there are twenty dialects)
    def reader(self) -> Callable[[str], float]:
        """A function from a cell to its number, which raises ValueError for anything else."""
        other = "," if self.decimal == "." else "."
        grouping = re.compile(
            rf"[-+−]?[1-9]\d{{0,2}}([{other}{_GAPS}]\d{{3}})+([{self.decimal}]\d*)?"
        )
        # The other mark becomes a letter, so that it fails instead of passing for a decimal point.
        plain = str.maketrans({"−": "-", "_": "x", "D": "e", other: "x", self.decimal: "."})
        ungroup = str.maketrans("", "", other + _GAPS)

        def number(cell: str) -> float:
            if self.grouped and grouping.fullmatch(cell.strip()):
                cell = cell.translate(ungroup)
            return float(cell.translate(plain))

        return number

    def kinds(self, line: str) -> list[str]:
        """Each cell's kind: 'number', 'stamp', 'missing' or 'text'."""
        return list(_classify(self, line.translate(_ONE_DIGIT)))


@functools.lru_cache(maxsize=4096)
def _classify(dialect: Dialect, line: str) -> tuple[str, ...]:
    def kind(cell: str) -> str:
        if cell.casefold() in MISSING:
            return "missing"
        try:
            dialect.reader()(cell)
        except ValueError:
            return "stamp" if STAMP.fullmatch(cell) else "text"
        return "number"

    return tuple(map(kind, dialect.cells(line)))


def _digits_read(dialect: Dialect, line: str) -> int:
    pairs = zip(dialect.cells(line), dialect.kinds(line), strict=True)
    return sum(sum(map(str.isdigit, cell)) for cell, kind in pairs if kind in ("number", "stamp"))


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS) and not _SPREADSHEET_ERROR.match(line.lstrip())


def detect(lines: list[str], decimal: str | None) -> Dialect:
    """The dialect under which the most digits fall into well-formed numbers and stamps."""
    marks = decimal or ".,"
    dialects = [Dialect(s, d, g) for s in SEPARATORS for g in (False, True) for d in marks]
    filled = [line for line in lines if line.strip() and not is_comment(line)]
    late = filled[len(filled) // 3 :]
    scores = {
        line: [_digits_read(dialect, line) for dialect in dialects]
        for line in late[:: len(late) // 100 + 1]
    }
    numeric = [line for line, s in scores.items() if 2 * max(s) > sum(map(str.isalnum, line))]
    numeric = numeric or [line for line, s in scores.items() if max(s)]
    if not numeric:
        raise ValueError("there are no rows of numbers.")
    total = {d: sum(scores[line][i] for line in numeric) for i, d in enumerate(dialects)}
    if _blanks_are_in_text(dialects, numeric):
        total = {d: digits for d, digits in total.items() if d.separator != " "}
    used = [
        d
        for d in total
        if 2 * sum(len(d.cells(line)) > 1 for line in numeric) > len(numeric)
        and total[d] >= 0.9 * max(total.values())
        and (d.separator != d.decimal or '"' in numeric[0])
    ]
    single = [d for d in dialects if d.separator == ";"]  # nothing to split: one column
    best = max(
        [d for d in used if d.separator == used[0].separator] or single, key=total.__getitem__
    )
    if decimal is not None:
        return best
    if best.separator == "," and all(
        re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", x) for x in numeric
    ):
        return _one_column_or_two(lines, numeric)
    if best.decimal == "," and best.separator != ";" and _only_thousands(best, late):
        raise ValueError(
            f"in rows such as {quote(numeric[0].strip())} the comma may be a decimal mark or set "
            'thousands apart. Set `decimal` to "," or ".".'
        )
    return best


def _blanks_are_in_text(dialects: list[Dialect], lines: list[str]) -> bool:
    """Whether blanks split the rows unevenly, as in remarks, while tabs make a table of them."""

    def is_table(dialect: Dialect) -> bool:
        rows = [dialect.kinds(line) for line in lines]
        filled = all(row.count("number") + row.count("stamp") > 1 for row in rows)
        return filled and len(set(map(len, rows))) == 1

    ragged = len({len(line.split()) for line in lines}) > 1
    return ragged and any(is_table(d) for d in dialects if d.separator == "\t")


def _only_thousands(dialect: Dialect, lines: list[str]) -> bool:
    commas = [
        cell
        for line in lines
        for cell in dialect.cells(line)
        if re.fullmatch(r"[-+\d.]*,[\deE+-]*", cell)
    ]
    return bool(commas) and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)


def _one_column_or_two(lines: list[str], numeric: list[str]) -> Dialect:
    """Rows like 1,25: the header decides, or a form that no whole number has."""
    header = [line for line in lines if re.search(r"[^\W\deE]", line)][-1:]
    if any(re.search(r",0\d|-0,", line) for line in numeric):
        return Dialect(";", ",")
    if header and not is_comment(header[0]):
        return Dialect(",", ".") if "," in header[0] else Dialect(";", ",")
    raise ValueError(
        f"rows such as {quote(numeric[0].strip())} may be two whole numbers or one with a "
        'decimal comma. Set `decimal` to "." or ",".'
    )
