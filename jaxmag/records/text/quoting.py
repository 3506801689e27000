"""Lines of a text, where a line break inside a quoted cell does not end the row."""

import collections
import re
from collections.abc import Iterable, Iterator

_LONGEST = 100  # lines in one row, which bounds the look-ahead after a stray quotation mark
_OPENING = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_CLOSING = re.compile(r'(?:[^"]|"")*"(?:[,;\t| ]|$)')
_SEPARATORS = ",;\t|"
_ONLY_NUMBERS = re.compile(r"[-+\d.,;|\seE:]*\d[-+\d.,;|\seE:]*")
_NUMBER_FIRST = re.compile(r"\s*[-+.]?\d")


def _is_row(line: str, before: str) -> bool:
    """Whether a line has the cells that stood `before` the quotation mark, which is then stray."""
    line = line.partition('"')[0]
    if not before.strip():
        return bool(_ONLY_NUMBERS.fullmatch(line))
    last = before.rstrip(" ")[-1]
    separator = last if last in _SEPARATORS else None  # None splits at any run of blanks
    has_the_cells = len(line.split(separator)) >= len(before.split(separator))
    starts_alike = _NUMBER_FIRST.match(line) or not _NUMBER_FIRST.match(before)
    return bool(has_the_cells and starts_alike and re.search(r"\d", line))


def _continuation(line: str, ahead: collections.deque[str], source: Iterator[str]) -> int:
    """How many more lines belong to this one's row. Those that are looked at go into `ahead`."""
    opening = _OPENING.search(line)
    if not opening:
        return 0
    before = line[: line.index('"', opening.start())]
    for count in range(1, _LONGEST):
        if len(ahead) < count:
            following = next(source, None)
            if following is None:
                return 0
            ahead.append(following)
        following = ahead[count - 1]
        if _is_row(following, before):
            return 0
        if following.count('"') % 2:
            return count if _CLOSING.match(following) else 0
    return 0


def whole_lines(lines: Iterable[str]) -> Iterator[str]:
    """Each row on one line. Empty comments go before a joined one, so that lines keep count."""
    source = iter(lines)
    ahead: collections.deque[str] = collections.deque()
    for line in source:
        if '"' not in line:
            yield line
            continue
        ahead.append(line)
        while ahead:
            line = ahead.popleft()
            count = _continuation(line, ahead, source) if line.count('"') % 2 else 0
            for _ in range(count):
                line = line.rstrip("\n") + " " + ahead.popleft()
                yield "#\n"
            yield line
