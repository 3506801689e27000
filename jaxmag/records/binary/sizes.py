"""How many values a binary file holds, found from its headers before any array is made."""

import io
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

MOST_VALUES = 5 * 10**8

_BLOCK = 2**20
_MATRIX, _COMPRESSED = 14, 15  # MATLAB's types of element
_SPARSE, _OPAQUE = 5, 17  # and its classes of array
_CONTAINERS = (1, 2, 3, 16, _OPAQUE)  # cell, struct, object, function


def check_total(counts: Iterable[float]) -> None:
    """Refuse as soon as the counts add up to more than the limit."""
    total = 0.0
    for count in counts:
        if (total := total + count) > MOST_VALUES:
            raise ValueError(f"it holds more than the limit of {MOST_VALUES:,} values.")


def count_values(shape: tuple[int, ...] | None, dtype: np.dtype) -> float:
    """Each number counts, however small its type, since it will become a double."""
    if dtype.subdtype:
        each = count_values(dtype.shape, dtype.base)
    elif dtype.names:
        each = sum(count_values((), dtype[name]) for name in dtype.names)
    else:
        each = 1
    return math.prod(shape or ()) * max(each, dtype.itemsize / 8)


def count_npy(file: IO[bytes]) -> float:
    layout = np.lib.format
    first = layout.read_magic(file) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if first else layout.read_array_header_2_0)(
        file
    )
    return count_values(shape, dtype)


class _Inflated(io.RawIOBase):
    """A zlib stream that is inflated only as far as it is read."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.inflater = file, zlib.decompressobj()

    def read(self, size: int = -1) -> bytes:
        data = b""
        while len(data) < size and not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.file.read(2**14)
            part = self.inflater.decompress(packed, size - len(data))
            if not (packed or part):
                break
            data += part
        return data


def count_matlab(file: IO[bytes]) -> Iterator[float]:
    """The size of each array in a MATLAB 5 file. SciPy's `whosmat` does not look into structs."""
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}2I", tag)
        end, stream = file.tell() + length, file
        if kind == _COMPRESSED:
            stream = _Inflated(file)
            kind, length = struct.unpack(f"{order}2I", stream.read(8))
        if kind == _MATRIX:
            yield from _count_matrix(stream, order, length, nested=False)
        file.seek(end)


def _count_matrix(
    stream: IO[bytes] | _Inflated, order: str, length: int, *, nested: bool
) -> Iterator[float]:
    """A matrix is a row of elements: its flags, its shape, its name, then data or matrices."""
    index, category, parts = 0, 0, 1
    while length > 0:
        kind, size = struct.unpack(f"{order}2I", stream.read(8))
        size = 0 if kind >> 16 else size  # a small element lies within its tag
        padded = size + -size % 8
        if index == 0:
            flags, stored = struct.unpack(f"{order}2I", stream.read(8))
            category, parts = flags & 0xFF, 2 if flags & 0x800 else 1
            yield stored * parts if category == _SPARSE else 0
        elif index == 1 and category not in (_SPARSE, _OPAQUE):
            shape = struct.unpack_from(f"{order}{size // 4}I", stream.read(min(padded, _BLOCK)))
            yield math.prod(shape) * parts
        elif not nested and category not in _CONTAINERS:
            return
        elif kind == _MATRIX:
            yield from _count_matrix(stream, order, size, nested=True)
        else:
            for done in range(0, padded, _BLOCK):
                stream.read(min(padded - done, _BLOCK))
        index, length = index + 1, length - 8 - padded
