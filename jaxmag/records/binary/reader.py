"""NumPy, MATLAB, HDF5, netCDF, TDMS, WAV and Parquet files, each through its own library."""

import math
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxmag.records.table import Entry, Table

from . import fieldtrip, sizes
from .columns import as_text, table_of

_MATLAB_4_HEADER = 20  # bytes: five integers
_LONGEST_MATLAB_NAME = 64  # bytes, with the zero that ends it


def read(path: str, start: bytes) -> Table | None:
    """The table in a binary file, or None for a file of no such kind."""
    reader = _reader_for(start)
    if reader is None:
        return None
    try:
        entries = list(reader(path))
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"it cannot be read: {error}") from None
    return table_of(entries)


def _reader_for(start: bytes) -> Callable[[str], Iterator[Entry]] | None:
    """By the signature in a file's first bytes."""
    if start.startswith(b"\x93NUMPY"):
        return _numpy
    if start.startswith(b"PK\x03\x04"):
        return _numpy_archive
    if b"\x89HDF" in (start[:4], start[512:516]):  # MATLAB 7.3 puts a header of its own first
        return _hdf5
    if start.startswith(b"MATLAB 5"):
        return _matlab
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return _classic_netcdf
    if start.startswith(b"TDSm"):
        return _tdms
    if start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:12] == b"WAVE":
        return _wav
    if start.startswith(b"PAR1"):
        return _parquet
    if _is_matlab_4(start):
        return _matlab_4
    return None


def _numpy(path: str) -> Iterator[Entry]:
    with open(path, "rb") as file:
        sizes.check_total([sizes.count_npy(file)])
    yield "", np.load(path, allow_pickle=False), {}


def _numpy_archive(path: str) -> Iterator[Entry]:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        counts = []
        for name in names:
            with archive.open(name) as member:
                counts.append(sizes.count_npy(member))
        sizes.check_total(counts)
        for name in names:
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
            yield name[: -len(".npy")], array, {}


def _matlab(path: str) -> Iterator[Entry]:
    from scipy.io import loadmat

    def walk(prefix: str, members: dict[str, Any]) -> Iterator[Entry]:
        channels = fieldtrip.entries(prefix, members) if fieldtrip.is_structure(members) else []
        if channels:
            yield from channels
            return
        for name, value in members.items():
            if isinstance(value, dict):
                yield from walk(f"{prefix}{name}/", value)
            elif not name.startswith("__"):
                yield prefix + name, value, {}

    with open(path, "rb") as file:
        sizes.check_total(sizes.count_matlab(file))
    yield from walk("", loadmat(path, appendmat=False, simplify_cells=True))


def _is_matlab_4(start: bytes) -> bool:
    """It has no signature, but starts with a type, a shape, a flag and the length of a name."""
    header = start[:_MATLAB_4_HEADER].ljust(_MATLAB_4_HEADER)
    for order, machine in (("<", 0), (">", 1)):
        kind, rows, columns, imaginary, name_length = struct.unpack(f"{order}5i", header)
        # The type's four digits are the byte order, a zero, the precision and the class.
        precision, array_class = divmod(kind % 100, 10)
        has_type = kind // 100 == 10 * machine and precision <= 5 and array_class <= 2
        has_shape = min(rows, columns) >= 0 and imaginary in (0, 1)
        if has_type and has_shape and 1 < name_length <= _LONGEST_MATLAB_NAME:
            name_end = _MATLAB_4_HEADER + name_length
            return start[name_end - 1 : name_end] == b"\0"
    return False


def _matlab_4(path: str) -> Iterator[Entry]:
    from scipy.io import loadmat, whosmat

    sizes.check_total(math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False))
    yield from ((name, value, {}) for name, value in loadmat(path, appendmat=False).items())


def _wav(path: str) -> Iterator[Entry]:
    from scipy.io import wavfile

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chunk .* not understood")  # a recorder's own notes
        rate, samples = wavfile.read(path)
    sizes.check_total([samples.size])
    yield "sample rate", rate, {}
    unit = "" if samples.dtype.kind == "f" else "counts"
    for i, channel in enumerate(samples.reshape(len(samples), -1).T):
        yield f"channel {i + 1}", channel, {"unit": unit}


def _parquet(path: str) -> Iterator[Entry]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError(
            "Parquet needs the package pyarrow, which jaxmag's extra `parquet` installs."
        ) from None
    with parquet.ParquetFile(path) as file:
        sizes.check_total([file.metadata.num_rows * file.metadata.num_columns])
        table = file.read()
    for name, column in zip(table.column_names, table.columns, strict=True):
        values = column.to_numpy()
        is_row_number = name.startswith("__index") and values.dtype.kind not in "Mm"
        if not is_row_number:
            yield name, values, {}


def _classic_netcdf(path: str) -> Iterator[Entry]:
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=True) as file:  # xarray would load the coordinates on opening
        counts = [variable.data.size for variable in file.variables.values()]
    sizes.check_total(counts)
    yield from _netcdf(path, "scipy")


def _netcdf(path: str, engine: str) -> Iterator[Entry]:
    import xarray as xr

    open_file = xr.open_dataset if engine == "scipy" else xr.open_datatree  # classic has no groups
    with open_file(path, engine=engine, decode_timedelta=False) as opened:
        for group in getattr(opened, "subtree", [opened]):
            for key, value in group.attrs.items():
                yield str(key), value, {}
            for name, variable in group.variables.items():
                is_unnamed = name == "__xarray_dataarray_variable__"
                yield ("" if is_unnamed else str(name)), variable.values, variable.attrs


def _is_bare_dimension(attrs: Mapping[str, Any]) -> bool:
    """netCDF stores a dimension without coordinates as a dataset that holds nothing."""
    return as_text(attrs.get("NAME", "")).startswith("This is a netCDF dimension but not")


def _inherited_attrs(node: Any) -> dict[str, Any]:
    """A dataset's attributes, and then those of the groups that hold it, the root aside."""
    if node.name == "/":
        return {}
    attrs = dict(node.attrs)
    for key, value in _inherited_attrs(node.parent).items():
        attrs.setdefault(key, value)
    return attrs


def _is_fieldtrip(group: Any) -> bool:
    return fieldtrip.is_structure(group) and "MATLAB_class" in group["label"].attrs


def _find_fieldtrip(groups: list[Any]) -> tuple[list[Entry], tuple[str, ...]]:
    """The channels of the first FieldTrip structure, and the paths under which it is stored."""
    for group in groups:
        if not _is_fieldtrip(group):
            continue
        prefix = f"{group.name}/".lstrip("/")
        channels = fieldtrip.entries(prefix, fieldtrip.from_hdf5(group))
        if channels:
            return channels, (f"/{prefix}", "/#refs#/")  # MATLAB keeps all cells' items in #refs#
    return [], ()


def _hdf5(path: str) -> Iterator[Entry]:
    import h5py

    with h5py.File(path, "r") as file:
        nodes: list[Any] = [file]
        file.visititems(lambda name, node: nodes.append(node))
        sizes.check_total(
            sizes.count_values(node.shape, node.dtype)
            for node in nodes
            if isinstance(node, h5py.Dataset) and not _is_bare_dimension(node.attrs)
        )
        if "_NCProperties" in file.attrs:
            yield from _netcdf(path, "h5netcdf")
            return
        channels, taken = _find_fieldtrip([node for node in nodes if isinstance(node, h5py.Group)])
        yield from channels
        for node in nodes:
            if str(node.name).startswith(taken):
                continue
            if node is file:
                yield from ((key, value, {}) for key, value in node.attrs.items())
            elif isinstance(node, h5py.Dataset) and node.attrs.get("MATLAB_class") != b"char":
                yield str(node.name).lstrip("/"), node[()], _inherited_attrs(node)


def _tdms(path: str) -> Iterator[Entry]:
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise ValueError(
            "TDMS needs the package nptdms, which jaxmag's extra `tdms` installs."
        ) from None
    groups = TdmsFile.read_metadata(path).groups()
    sizes.check_total(len(channel) for group in groups for channel in group.channels())
    for group in TdmsFile.read(path).groups():
        yield from ((channel.name, channel[:], channel.properties) for channel in group.channels())
