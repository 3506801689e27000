"""How many values a binary file holds, found from its headers before any array is made."""

import io
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

MOST_VALUES = 5 * 10**8  # 4 GB as doubles

_BLOCK = 2**20  # bytes that are read at a time
_PACKED_BLOCK = 2**14  # fewer of a compressed stream, of which often only the start is needed

# From the specification of MATLAB 5 files.
_HEADER_BYTES = 128
_TAG_BYTES = 8  # an element's type and size; its data are padded to a multiple of this too
_MATRIX = 14  # a type of element
_COMPRESSED = 15  # another
_SPARSE = 5  # a class of array
_OPAQUE = 17  # another
_CONTAINERS = (1, 2, 3, 16, _OPAQUE)  # cell, struct, object, function
_CLASS_MASK = 0xFF  # in an array's flags
_COMPLEX_FLAG = 0x800


def check_total(counts: Iterable[float]) -> None:
    """Refuse as soon as the counts add up to more than the limit."""
    total = 0.0
    for count in counts:
        total += count
        if total > MOST_VALUES:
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
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return count_values(shape, dtype)


class _Inflated(io.RawIOBase):
    """A zlib stream that is inflated only as far as it is read."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.inflater = zlib.decompressobj()

    def read(self, size: int = -1) -> bytes:
        data = b""
        while len(data) < size and not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.file.read(_PACKED_BLOCK)
            part = self.inflater.decompress(packed, size - len(data))
            if not (packed or part):
                break
            data += part
        return data


def count_matlab(file: IO[bytes]) -> Iterator[float]:
    """The size of each array in a MATLAB 5 file. SciPy's `whosmat` does not look into structs."""
    order_mark = file.read(_HEADER_BYTES)[_HEADER_BYTES - 2 :]
    order = "<" if order_mark == b"IM" else ">"
    while True:
        tag = file.read(_TAG_BYTES)
        if len(tag) < _TAG_BYTES:
            return
        kind, length = struct.unpack(f"{order}2I", tag)
        end = file.tell() + length
        stream = file
        if kind == _COMPRESSED:
            stream = _Inflated(file)
            kind, length = struct.unpack(f"{order}2I", stream.read(_TAG_BYTES))
        if kind == _MATRIX:
            yield from _count_matrix(stream, order, length, nested=False)
        file.seek(end)


def _count_matrix(
    stream: IO[bytes] | _Inflated, order: str, length: int, *, nested: bool
) -> Iterator[float]:
    """A matrix is a row of elements: its flags, its shape, its name, then data or matrices."""
    index = 0
    array_class = 0
    parts = 1  # two, if it is complex
    while length > 0:
        kind, size = struct.unpack(f"{order}2I", stream.read(_TAG_BYTES))
        if kind >> 16:  # a small element lies within its tag
            size = 0
        padded = _TAG_BYTES * math.ceil(size / _TAG_BYTES)
        if index == 0:
            flags, nonzeros = struct.unpack(f"{order}2I", stream.read(8))
            array_class = flags & _CLASS_MASK
            parts = 2 if flags & _COMPLEX_FLAG else 1
            if array_class == _SPARSE:
                yield nonzeros * parts
        elif index == 1 and array_class not in (_SPARSE, _OPAQUE):
            shape = struct.unpack_from(f"{order}{size // 4}I", stream.read(min(padded, _BLOCK)))
            yield math.prod(shape) * parts
        elif not nested and array_class not in _CONTAINERS:
            return  # the caller seeks past the data, which need not be inflated
        elif kind == _MATRIX:
            yield from _count_matrix(stream, order, size, nested=True)
        else:
            for done in range(0, padded, _BLOCK):
                stream.read(min(padded - done, _BLOCK))
        index += 1
        length -= _TAG_BYTES + padded
