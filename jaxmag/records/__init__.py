"""Time series as laboratories save them."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr

from jaxmag.core.files import PathLike, read_start
from jaxmag.core.messages import announce, quote, warn
from jaxmag.core.rules import POSITIVE, TEXT, Rule, check_value, choice, count, instance

from . import archives, channels, faults, labels, markers
from .binary import meg
from .binary import reader as binary
from .clocks import calendar, clock
from .table import Column, Table
from .text import reader as text

_START_BYTES = 2**20  # from which the format and the encoding are told
_MOST_WRAPPINGS = 2  # as of a spreadsheet, itself a zip file, in an archive
_FEWEST_COUNTED = 5  # rows: among fewer, the first value may equal their number by chance

Columns: TypeAlias = str | int | Sequence[str | int] | EllipsisType | None


def read_record(
    path: PathLike | Any,
    column: Columns = None,
    *,
    sample_rate: float | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    tick_rate: float | None = None,
) -> xr.DataArray:
    """Read one channel of a recording, or many in one pass.

    The format is told from the content: text in any usual dialect, NumPy, MATLAB, HDF5, netCDF,
    WAV, TDMS, xlsx or Parquet, plain or compressed. The formats of MEG go by their names, to
    MNE-Python. The arguments supply what a file does not say.

    Args:
        path: The file, or an `mne.io.Raw`.
        column: The channel, if there are several: its name, with or without its unit, or its
            position from 0 among the signal columns. A list gives those channels, and `...` all.
        sample_rate: The rate (Hz), for a file without times, or one whose times are uneven,
            incomplete or run backwards. The rows are then spaced evenly.
        unit: The unit of the values, for a file that states none.
        time_unit: That of the time column, such as `"ms"`, or the form of a clock such as
            `"hhmmss"`. A column that is named as time and states no unit is otherwise in seconds.
        decimal: `"."` or `","`, for rows such as `1,25` that could be read either way.
        skip_rows: The number of lines to pass over at the top of a text.
        tick_rate: The rate (Hz) of a clock whose ticks the time column counts. Time then starts at
            the first of them.

    Returns:
        The values over `time` in seconds, with their unit in `attrs["units"]`. NaN is missing.
        For a list or `...` they are over `channel` and `time`, with the coordinate `unit`.

    Warns:
        JaxmagWarning: Of many channels, it names those that are dead, constant or clipped.

    Raises:
        ValueError: If anything is ambiguous, or an argument contradicts the file. The message names
            the argument that settles it.

    Examples:
        >>> with open("field.csv", "w") as file:
        ...     print("Time (ms),B (pT)", "0,1.5", "2,-0.5", "4,0.25", sep="\\n", file=file)
        >>> record = jm.read_record("field.csv")
        >>> print(record.time.values, record.values, record.attrs["units"])
        [0.    0.002 0.004] [ 1.5  -0.5   0.25] pT
    """
    raw = path if meg.is_raw(path) else None
    path = "Raw" if raw is not None else str(check_value("path", path, TEXT))
    column = _check_columns(column)
    sample_rate = _optional("sample_rate", sample_rate, POSITIVE)
    unit = _optional("unit", unit, TEXT)
    time_unit = _optional("time_unit", time_unit, choice(*labels.SECONDS, *labels.DIGIT_FORMS))
    decimal = _optional("decimal", decimal, choice(".", ","))
    skip_rows = _optional("skip_rows", skip_rows, count(0, 10**9)) or 0
    tick_rate = _optional("tick_rate", tick_rate, POSITIVE)
    if tick_rate and time_unit:
        raise ValueError("`tick_rate` and `time_unit` both say what the times mean. Give one.")

    is_mne = raw is not None or meg.is_for_mne(path)
    start = b"" if is_mne else read_start(path, _START_BYTES, archives.MOST_BYTES)
    try:
        # A file may hold infinities anywhere. What comes of them is checked, and named.
        with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
            if is_mne:
                table = meg.table_of(meg.open_raw(path) if raw is None else raw)
            else:
                table = calendar.join_parts(_open(path, start, decimal, skip_rows, stack))
            signals = _chosen_signals(table, column)
            times, values, origin = clock.time_series(
                table, signals, sample_rate, time_unit, tick_rate
            )
        if not np.isfinite(times).all():
            raise ValueError("its times overflow. Check them, and the rate.")
        if not np.isfinite(values).any():
            raise ValueError(f"column {quote(signals[0].name)} holds no values.")
        units = _units(table, signals, unit)
    except ValueError as error:
        raise ValueError(f"{quote(path)}: {error}") from None

    if not skip_rows and len(table.columns) == 1:
        _warn_of_numeric_header(values[0])
    time = xr.Variable("time", times, {"units": "s"})
    attrs = {"source": os.path.basename(path)} | origin
    if column is None or isinstance(column, str | int):
        markers.blank_markers(values, [""], declared=table.marks_missing)
        attrs = {"units": units[0]} | attrs
        return xr.DataArray(values[0], {"time": time}, name=signals[0].name or None, attrs=attrs)
    names = channels.channel_names(signals, units)
    markers.blank_markers(values, names, declared=table.marks_missing)
    return _many_channels(names, units, time, values, attrs)


def as_record(source: object) -> Any:
    """All the channels of an `mne.io.Raw`. Anything else stays as it is."""
    return read_record(source, ...) if meg.is_raw(source) else source


def _optional(name: str, value: object, rule: Rule) -> Any:
    return None if value is None else check_value(name, value, rule)


def _open(
    path: str, start: bytes, decimal: str | None, skip_rows: int, stack: contextlib.ExitStack
) -> Table:
    """The file's table. What had to be unpacked stays on disk until the `stack` closes."""
    for _ in range(_MOST_WRAPPINGS):
        if not archives.is_packed(start):
            break
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        unpacked = os.path.join(folder, "record")
        if not archives.unpack(path, start, unpacked):
            break
        path = unpacked
        start = read_start(unpacked, _START_BYTES, archives.MOST_BYTES)

    table = binary.read(path, start)
    if table is None:
        return text.read(path, start, decimal, skip_rows)
    if skip_rows:
        raise ValueError("it is not text, so it has no rows to skip. Leave `skip_rows` out.")
    return table


def _chosen_signals(table: Table, column: Columns) -> list[Column]:
    if column is ...:
        return channels.all_signals(table)
    signals = channels.signals_of(table)
    if column is None:
        return [channels.only_signal(signals)]
    wanted = [column] if isinstance(column, str | int) else column
    chosen = [channels.find_signal(signals, each, table.blank) for each in wanted]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"column = {quote(column)} names a channel twice.")
    return chosen


def _check_columns(column: object) -> Any:
    one = instance("a name or a position, a list of them, or ... for all", str, int)
    if column is None or column is ...:
        return column
    if isinstance(column, str | bytes) or not np.iterable(column):
        return check_value("column", column, one)
    wanted = np.array(list(cast(Iterable[Any], column)), object).tolist()
    wanted = [each.item() if isinstance(each, np.generic) else each for each in wanted]
    if not wanted:
        raise ValueError("column = [] names no channel. Give ... for all.")
    return [check_value("column", each, one) for each in wanted]


def _many_channels(
    names: list[str], units: list[str], time: xr.Variable, values: np.ndarray, attrs: dict[str, str]
) -> xr.DataArray:
    announce(faults.explain_faults(names, list(map(faults.fault_of, values))))
    common = {"units": units[0]} if len(set(units)) == 1 else {}
    coords = {"channel": names, "time": time, "unit": ("channel", units)}
    return xr.DataArray(values, coords, ("channel", "time"), attrs=common | attrs)


def _warn_of_numeric_header(values: np.ndarray) -> None:
    """Some programs head a lone column with the number of samples, and perhaps their rate."""
    header_rows = len(values) - values[0]
    if len(values) >= _FEWEST_COUNTED and header_rows in (1, 2):
        warn(
            f"The first value, {values[0]:g}, is the number of samples after the first "
            f"{header_rows:g}. If those are a header, set `skip_rows`."
        )


def _units(table: Table, signals: list[Column], given: str | None) -> list[str]:
    """The `given` one is for those that state none. Some channel must have it."""
    stated = [signal.unit or labels.standard(table.note("unit", signal)) for signal in signals]
    given = labels.standard(given or "")
    units = [own or given for own in stated]
    if given and given not in units:
        raise ValueError(
            f"unit = {quote(given)}, but the file says {quote(stated[0])}. Leave `unit` out."
        )
    return units
