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
MISSING = frozenset({
    "", "-", "--", "---", "?", "–", "—",
    "nan", "-nan", "na", "n/a", "n.a.", "null", "none", "missing",
    "#n/a", "#nv", "#num!", "#value!", "#div/0!",
    "inf", "-inf", "+inf", "∞", "-∞", "overload",
})  # fmt: skip
VALUES = ("number", "stamp")  # the kinds of cell that hold data
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
_ONE_DIGIT = str.maketrans("23456789", "1" * 8)  # so that rows of one shape are classified once
_GROUP_MARKS = " \u00a0\u202f'’"  # that set thousands apart, besides the point and the comma
_SCORED_LINES = 100  # at most, since each is read in every dialect
_SCORED_CHARACTERS = 2**15  # likewise
# Of the digits that the best dialect reads. A preferred separator wins if it reads this share, so
# that a few damaged cells do not decide.
_NEARLY_BEST = 0.9
_ONE_OR_TWO_NUMBERS = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")  # such as 1,25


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
    def number_parser(self) -> Callable[[str], float]:
        """A function from a cell to its number, which raises ValueError for anything else."""
        other = "," if self.decimal == "." else "."
        grouping = re.compile(
            rf"[-+−]?[1-9]\d{{0,2}}([{other}{_GROUP_MARKS}]\d{{3}})+([{self.decimal}]\d*)?"
        )
        # The other mark becomes a letter, so that it fails instead of passing for a decimal point.
        plain = str.maketrans({"−": "-", "_": "x", "D": "e", other: "x", self.decimal: "."})
        ungroup = str.maketrans("", "", other + _GROUP_MARKS)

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
    return tuple(_kind_of(dialect, cell) for cell in dialect.cells(line))


@functools.lru_cache(maxsize=4096)
def _kind_of(dialect: Dialect, cell: str) -> str:
    if cell.casefold() in MISSING:
        return "missing"
    try:
        dialect.number_parser()(cell)
    except ValueError:
        return "stamp" if STAMP.fullmatch(cell) else "text"
    return "number"


def _digits_read(dialect: Dialect, line: str) -> int:
    pairs = zip(dialect.cells(line), dialect.kinds(line), strict=True)
    return sum(sum(map(str.isdigit, cell)) for cell, kind in pairs if kind in VALUES)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS) and not _SPREADSHEET_ERROR.match(line.lstrip())


def detect(lines: list[str], decimal: str | None) -> Dialect:
    """The dialect under which the most digits fall into well-formed numbers and stamps."""
    candidates = [
        Dialect(separator, mark, grouped)
        for separator in SEPARATORS
        for grouped in (False, True)
        for mark in decimal or ".,"
    ]
    filled = [line for line in lines if line.strip() and not is_comment(line)]
    late = filled[len(filled) // 3 :]  # past the header, most likely
    stride = max(len(late) // _SCORED_LINES, sum(map(len, late)) // _SCORED_CHARACTERS) + 1
    scores = _scores_of_numeric_lines(late[::stride], candidates)
    if not scores:
        raise ValueError("there are no rows of numbers.")
    numeric = list(scores)
    best = _best_dialect(candidates, scores)
    if decimal is not None:
        return best

    if best.separator == "," and all(map(_ONE_OR_TWO_NUMBERS.fullmatch, numeric)):
        return _one_column_or_two(lines, numeric)
    if best.decimal == "," and best.separator != ";" and _only_thousands(best, late):
        raise ValueError(
            f"in rows such as {quote(numeric[0].strip())} the comma may be a decimal mark or set "
            'thousands apart. Set `decimal` to "," or ".".'
        )
    return best


def _scores_of_numeric_lines(
    lines: list[str], candidates: list[Dialect]
) -> dict[str, dict[Dialect, int]]:
    """The digits that each dialect reads, in lines that are mostly numbers or else have any."""
    mostly_numbers = {}
    with_numbers = {}
    for line in lines:
        score = {dialect: _digits_read(dialect, line) for dialect in candidates}
        most_digits = max(score.values())
        if most_digits:
            with_numbers[line] = score
        if 2 * most_digits > sum(map(str.isalnum, line)):
            mostly_numbers[line] = score
    return mostly_numbers or with_numbers


def _best_dialect(candidates: list[Dialect], scores: dict[str, dict[Dialect, int]]) -> Dialect:
    lines = list(scores)
    if _blanks_are_in_text(candidates, lines):
        candidates = [dialect for dialect in candidates if dialect.separator != " "]
    totals = {dialect: sum(score[dialect] for score in scores.values()) for dialect in candidates}

    def is_plausible(dialect: Dialect) -> bool:
        splits_most_lines = 2 * sum(len(dialect.cells(line)) > 1 for line in lines) > len(lines)
        reads_enough = totals[dialect] >= _NEARLY_BEST * max(totals.values())
        # One mark can serve as both only if the numbers are in quotation marks.
        is_unambiguous = dialect.separator != dialect.decimal or '"' in lines[0]
        return splits_most_lines and reads_enough and is_unambiguous

    plausible = list(filter(is_plausible, candidates))
    # A lone column has nothing to split, and gets a separator that no number contains.
    separator = plausible[0].separator if plausible else ";"
    finalists = [dialect for dialect in plausible or candidates if dialect.separator == separator]
    return max(finalists, key=lambda dialect: totals[dialect])


def _blanks_are_in_text(dialects: list[Dialect], lines: list[str]) -> bool:
    """Whether blanks split the rows unevenly, as in remarks, while tabs make a table of them."""

    def is_table(dialect: Dialect) -> bool:
        rows = [dialect.kinds(line) for line in lines]
        filled = all(row.count("number") + row.count("stamp") > 1 for row in rows)
        return filled and len(set(map(len, rows))) == 1

    ragged = len({len(line.split()) for line in lines}) > 1
    return ragged and any(is_table(d) for d in dialects if d.separator == "\t")


def _only_thousands(dialect: Dialect, lines: list[str]) -> bool:
    """Whether every number with a comma is like 1,250, where it may set thousands apart."""
    commas = [
        cell
        for line in lines
        for cell in dialect.cells(line)
        if re.fullmatch(r"[-+\d.]*,[\deE+-]*", cell)
    ]
    return bool(commas) and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)


def _one_column_or_two(lines: list[str], numeric: list[str]) -> Dialect:
    """Rows like 1,25: the header decides, or a form that no whole number has."""
    one_column = Dialect(";", ",")
    two_columns = Dialect(",", ".")
    if any(re.search(r",0\d|-0,", line) for line in numeric):
        return one_column
    with_words = [line for line in lines if re.search(r"[^\W\deE]", line)]
    if with_words and not is_comment(with_words[-1]):
        return two_columns if "," in with_words[-1] else one_column
    raise ValueError(
        f"rows such as {quote(numeric[0].strip())} may be two whole numbers or one with a "
        'decimal comma. Set `decimal` to "." or ",".'
    )
