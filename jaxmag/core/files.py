"""Reading text in any usual encoding, and writing files whole or not at all."""

import codecs
import contextlib
import os
import uuid
from pathlib import Path

from .messages import quote

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def validate_path(name: str, value: object) -> str:
    """A path as text. A number would otherwise pass for a file descriptor."""
    if isinstance(value, str | os.PathLike):
        path = os.fsdecode(value)
        if "\0" not in path:
            return path
    raise ValueError(f"{name} = {quote(value)} is not allowed: it must be a path.")


def read_start(path: PathLike, size: int, limit: int) -> bytes:
    """The first `size` bytes of a file that may hold at most `limit`."""
    name = quote(os.fspath(path))
    try:
        if os.path.getsize(path) > limit:
            raise ValueError(f"{name} is larger than the limit of {limit / 2**20:,.0f} MiB.")
        with open(path, "rb") as file:
            return file.read(size)
    except OSError as error:
        raise ValueError(f"Cannot read {name}: {error.strerror}.") from None


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes show. What is not Unicode is Windows-1252."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Latin text in UTF-16 has a zero in every other byte, and hardly any in those between.
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    has_many_zeros = max(even_zeros, odd_zeros) > len(start) / 4
    is_one_sided = min(even_zeros, odd_zeros) < len(start) / 16
    if has_many_zeros and is_one_sided:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def write_whole(contents: dict[Path, bytes]) -> None:
    """Write all the files beside their places, and only then move them in."""
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex}.part") for path in contents}
    path = None
    try:
        for path, draft in drafts.items():
            with open(draft, "wb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {quote(str(path))}: {error.strerror}") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
