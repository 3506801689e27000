"""Compressed files and spreadsheets, unpacked into a file that the other readers take."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any

from jaxmag.core.messages import quote, warn

MOST_BYTES = 2**32  # unpacked: a small archive must not fill the disk
_BLOCK = 2**20  # bytes that are copied at a time
_SAMPLED_ROWS = 1000  # of each sheet, in which to look for numbers
_NUMERAL = re.compile(r"\s*[-+−]?\d[-+\d.,\seE]*")  # a number that a workbook stores as text
_STREAMS: dict[bytes, Callable[[str], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MOST_BYTES / 2**20:,.0f} MiB.")


def _copy(source: IO[bytes], target: IO[bytes]) -> None:
    while block := source.read(_BLOCK):
        _check_size(target.tell() + len(block))
        target.write(block)


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None else " ".join(str(cell).split())


def _sheets_with(book: Any, is_wanted: Callable[[object], object]) -> list[Any]:
    def has_wanted_cell(sheet: Any) -> bool:
        rows = sheet.iter_rows(max_row=_SAMPLED_ROWS, values_only=True)
        return any(is_wanted(cell) for row in rows for cell in row)

    return [sheet for sheet in book.worksheets if has_wanted_cell(sheet)]


def _write_sheet(path: str, target: IO[bytes]) -> None:
    """Write a workbook's first sheet with numbers as tab-separated text."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "xlsx needs the package openpyxl, which jaxmag's extra `excel` installs."
        ) from None
    with open(path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = _sheets_with(book, lambda cell: isinstance(cell, int | float))
        sheets = sheets or _sheets_with(book, lambda cell: _NUMERAL.fullmatch(str(cell)))
        if not sheets:
            return
        if len(sheets) > 1:
            warn(
                f"Of {len(sheets)} sheets with numbers, only the first, {quote(sheets[0].title)}, "
                "was read."
            )
        text = io.TextIOWrapper(target, "utf-8", newline="")  # pyright: ignore[reportArgumentType]
        rows = csv.writer(text, delimiter="\t", lineterminator="\n")
        for row in sheets[0].iter_rows(values_only=True):
            rows.writerow(list(map(_cell_text, row)))
        text.detach()  # or the wrapper would close the caller's file


def _unzip(path: str, target: IO[bytes]) -> bool:
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
        names = [member.filename for member in members]
        if names and all(name.endswith(".npy") for name in names):
            return False
        _check_size(sum(member.file_size for member in members))
        if "xl/workbook.xml" in names:
            _write_sheet(path, target)
        elif len(members) == 1:
            with archive.open(members[0]) as member:
                _copy(member, target)
        else:
            raise ValueError(
                f"it is a zip archive of {len(names)} files, {quote(names)}. Unpack the one to "
                "read."
            )
    return True


def is_packed(start: bytes) -> bool:
    return start.startswith((b"PK\x03\x04", *_STREAMS))


def unpack(path: str, start: bytes, target: str) -> bool:
    """Write the content to `target`. False means that it is NumPy's archive, and stays packed."""
    with open(target, "wb") as file:
        try:
            if start.startswith(b"PK"):
                return _unzip(path, file)
            signature = next(signature for signature in _STREAMS if start.startswith(signature))
            with _STREAMS[signature](path) as source:
                _copy(source, file)
            return True
        except Exception as error:  # each library has its own errors for a damaged file
            raise ValueError(f"it cannot be read: {error}") from None
