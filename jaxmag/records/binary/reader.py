"""NumPy, MATLAB, HDF5, netCDF, TDMS, WAV and Parquet files, each through its own library."""

import math
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.records import labels
from jaxmag.records.clocks.coordinate import elapsed
from jaxmag.records.table import ALIAS, Column, Entry, Note, Table

from . import fieldtrip, sizes

_LENGTHS = ("m", "dm", "cm", "mm")


def read(path: str, start: bytes) -> Table | None:
    """The table in a binary file, or None for a file of no such kind."""
    hdf = b"\x89HDF" in (start[:4], start[512:516])
    readers: list[tuple[bool, Callable[[str], Iterator[Entry]]]] = [
        (start.startswith(b"\x93NUMPY"), _numpy),
        (start.startswith(b"PK\x03\x04"), _numpy_archive),
        (hdf, _hdf5),
        (start.startswith(b"MATLAB 5"), _matlab),
        (start.startswith((b"CDF\x01", b"CDF\x02")), _classic_netcdf),
        (start.startswith(b"TDSm"), _tdms),
        (start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:12] == b"WAVE", _wav),
        (start.startswith(b"PAR1"), _parquet),
        (_is_matlab_4(start), _matlab_4),
    ]
    reader = next((reader for matches, reader in readers if matches), None)
    if reader is None:
        return None
    try:
        entries = list(reader(path))
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"it cannot be read: {error}") from None
    return _table(entries)


def _numpy(path: str) -> Iterator[Entry]:
    with open(path, "rb") as file:
        sizes.check_total([sizes.count_npy(file)])
    yield "", np.load(path, allow_pickle=False), {}


def _numpy_archive(path: str) -> Iterator[Entry]:
    with zipfile.ZipFile(path) as archive:
        names, counts = archive.namelist(), []
        for name in names:
            with archive.open(name) as member:
                counts.append(sizes.count_npy(member))
        sizes.check_total(counts)
        for name in names:
            with archive.open(name) as member:
                yield name[:-4], np.lib.format.read_array(member, allow_pickle=False), {}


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
    """It has no mark, but starts with a type, a shape, a flag and the length of a name."""
    for order, machine in (("<", 0), (">", 1)):
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", start[:20].ljust(20))
        typed = kind // 100 == 10 * machine and kind % 100 < 53 and kind % 10 < 3
        if typed and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 65:
            return start[19 + length : 20 + length] == b"\0"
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
    for i, channel in enumerate(samples.reshape(len(samples), -1).T):
        yield f"channel {i + 1}", channel, {"unit": "" if samples.dtype.kind == "f" else "counts"}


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
        if not name.startswith("__index") or values.dtype.kind in "Mm":
            yield name, values, {}


def _classic_netcdf(path: str) -> Iterator[Entry]:
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=True) as file:  # xarray would load the coordinates on opening
        counts = [variable.data.size for variable in file.variables.values()]
    sizes.check_total(counts)
    yield from _netcdf(path, "scipy")


def _netcdf(path: str, engine: str) -> Iterator[Entry]:
    import xarray as xr

    with (
        xr.open_datatree(path, engine=engine, decode_timedelta=False)
        if engine != "scipy"
        else xr.open_dataset(path, engine=engine, decode_timedelta=False) as opened
    ):
        for node in getattr(opened, "subtree", [opened]):
            yield from ((str(key), value, {}) for key, value in node.attrs.items())
            for name, variable in node.variables.items():
                unnamed = name == "__xarray_dataarray_variable__"
                yield "" if unnamed else str(name), variable.values, variable.attrs


def _is_bare_dimension(attrs: Mapping[str, Any]) -> bool:
    """netCDF stores a dimension without coordinates as a dataset that holds nothing."""
    return _as_text(attrs.get("NAME", "")).startswith("This is a netCDF dimension but not")


def _inherit(node: Any) -> dict[str, Any]:
    """A dataset's attributes, and then those of the groups that hold it, the root aside."""
    return {} if node.name == "/" else dict(node.attrs) | _inherit(node.parent) | dict(node.attrs)


def _is_fieldtrip(group: Any) -> bool:
    return fieldtrip.is_structure(group) and "MATLAB_class" in group["label"].attrs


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
        taken: tuple[str, ...] = ()
        for node in nodes:
            if isinstance(node, h5py.Group) and _is_fieldtrip(node) and not taken:
                prefix = f"{node.name}/".lstrip("/")
                channels = fieldtrip.entries(prefix, fieldtrip.from_hdf5(node))
                yield from channels
                taken = (f"/{prefix}", "/#refs#/") if channels else ()
        for node in nodes:
            if str(node.name).startswith(taken):
                continue
            if node is file:
                yield from ((key, value, {}) for key, value in node.attrs.items())
            elif isinstance(node, h5py.Dataset) and node.attrs.get("MATLAB_class") != b"char":
                yield str(node.name).lstrip("/"), node[()], _inherit(node)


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


def _as_text(value: object) -> str:
    first = np.asarray(value).reshape(-1)[:1].tolist()
    return "".join(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in first)


def _series(name: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The channels in an array. The longer axis of a matrix is time."""
    array = np.squeeze(array)
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _series(field, array[field])
    elif array.dtype.kind == "c":
        for part in ("real", "imag"):
            yield from _series(f"{name}.{part}" if name else part, getattr(array, part))
    elif array.dtype.kind in "fiuMm" and array.ndim == 1:
        yield name, array
    elif array.dtype.kind in "fiu" and array.ndim == 2:
        rows = array if array.shape[0] < array.shape[1] else array.T
        yield from ((f"{name}:{i}" if name else "", row) for i, row in enumerate(rows))


def _scale_counts(counts: np.ndarray, notes: list[Note]) -> np.ndarray:
    """An oscilloscope stores whole numbers, and beside them how they become volts."""
    stated = {labels.topic(note.key): note.value for note in reversed(notes)}
    if "scale" not in stated:
        return counts
    try:
        scale, zero, reference = (
            float(stated.get(name, 0)) for name in ("scale", "zero", "reference")
        )
    except ValueError:
        raise ValueError(
            f"its scale of {quote(stated['scale'])} or its offset is no number."
        ) from None
    return (counts - reference) * scale + zero


def _as_stamp(dates: np.ndarray) -> str:
    return str(dates[np.argmin(np.isnat(dates))])


def _scoped(notes: list[Note], columns: list[Column]) -> list[Note]:
    """A note inside a structure is first of all about the arrays in that structure."""
    longest = max((len(column.head) for column in columns), default=0)
    kept = []
    inherited = []
    for note in notes:
        folder = note.key.rpartition("/")[0]
        topic = labels.topic(note.key) if folder and note.position is None else None
        inside = [c for c in columns if c.name.startswith(f"{folder}/")] if topic else []
        inherited += [note._replace(position=column.position) for column in inside]
        # The unit of another signal, or of the sensors' positions, says nothing of the rest.
        taken = note.value in _LENGTHS or any(len(column.head) == longest for column in inside)
        if not (topic == "unit" and taken):
            kept.append(note)
    return kept + sorted(inherited, key=lambda note: -note.key.count("/"))


def _table(entries: list[Entry]) -> Table:
    arrays: list[np.ndarray] = []
    table = Table(
        [], [], lambda wanted: [arrays[column.position].astype(float) for column in wanted]
    )
    for entry, value, attrs in entries:
        try:
            array = np.asarray(value)
        except ValueError:  # a cell array of mixed shapes is no channel
            continue
        if array.size <= 1:
            table.notes.append(Note(entry, _as_text(array)))
            continue
        for name, series in _series(entry, array):
            notes = [Note(key, _as_text(note), len(arrays)) for key, note in attrs.items()]
            stated = next((note.value for note in notes if labels.topic(note.key) == "unit"), "")
            unit, dated = (
                labels.standard(stated) or labels.split_unit(name.rpartition("/")[2])[1],
                series.dtype.kind == "M",
            )
            if dated:
                table.first_stamp = _as_stamp(series)
            if series.dtype.kind in "Mm":
                series = elapsed(series)
                unit = "s"
            if series.dtype.kind in "iu":
                series = _scale_counts(series, notes)
            head = series[:2000].astype(float)
            alias = _as_text(attrs.get(ALIAS, ""))
            table.columns.append(
                Column(name, unit, head, len(arrays), len(series), dated, alias=alias)
            )
            table.notes += notes
            arrays.append(series)
    table.notes = _scoped(table.notes, table.columns)
    return table
