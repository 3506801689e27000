"""Time series as laboratories save them."""

import contextlib
import os
import tempfile
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.core.files import PathLike, read_start
from jaxmag.core.messages import quote, suggest, warn
from jaxmag.core.rules import POSITIVE, TEXT, Rule, check_value, choice, count, instance

from . import archives, labels, markers, roles
from .binary import reader as binary
from .clocks import calendar, clock
from .table import Column, Table
from .text import reader as text

_START_BYTES = 2**20  # from which the format and the encoding are told
_MOST_WRAPPINGS = 2  # as of a spreadsheet, itself a zip file, in an archive
_MOST_LISTED = 20  # channels in a message
_FEWEST_COUNTED = 5  # rows: among fewer, the first value may equal their number by chance


def read_record(
    path: PathLike,
    column: str | int | None = None,
    *,
    sample_rate: float | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    tick_rate: float | None = None,
) -> xr.DataArray:
    """Read one channel of a recording.

    The format is told from the content: text in any usual dialect, NumPy, MATLAB, HDF5, netCDF,
    WAV, TDMS, xlsx or Parquet, plain or compressed. The arguments supply what a file does not say.

    Args:
        path: The file.
        column: The channel, if there are several: its name, with or without its unit, or its
            position from 0 among the signal columns.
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
    path = str(check_value("path", path, TEXT))
    column = _optional("column", column, instance("a name or a position", str, int))
    sample_rate = _optional("sample_rate", sample_rate, POSITIVE)
    unit = _optional("unit", unit, TEXT)
    time_unit = _optional("time_unit", time_unit, choice(*labels.SECONDS, *labels.DIGIT_FORMS))
    decimal = _optional("decimal", decimal, choice(".", ","))
    skip_rows = _optional("skip_rows", skip_rows, count(0, 10**9)) or 0
    tick_rate = _optional("tick_rate", tick_rate, POSITIVE)
    if tick_rate and time_unit:
        raise ValueError("`tick_rate` and `time_unit` both say what the times mean. Give one.")

    start = read_start(path, _START_BYTES, archives.MOST_BYTES)
    try:
        # A file may hold infinities anywhere. What comes of them is checked, and named.
        with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
            table = calendar.join_parts(_open(path, start, decimal, skip_rows, stack))
            signal = _chosen_signal(table, column)
            times, values, origin = clock.time_series(
                table, signal, sample_rate, time_unit, tick_rate
            )
        if not np.isfinite(times).all():
            raise ValueError("its times overflow. Check them, and the rate.")
        if not np.isfinite(values).any():
            raise ValueError(f"column {quote(signal.name)} holds no values.")
        attrs = {"units": _unit(table, signal, unit), "source": os.path.basename(path)} | origin
    except ValueError as error:
        raise ValueError(f"{quote(path)}: {error}") from None

    if not skip_rows and len(table.columns) == 1:
        _warn_of_numeric_header(values)
    values = markers.without_markers(values, declared=table.marks_missing)
    time = xr.Variable("time", times, {"units": "s"})
    return xr.DataArray(values, {"time": time}, ("time",), name=signal.name or None, attrs=attrs)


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


def _chosen_signal(table: Table, column: str | int | None) -> Column:
    signals = roles.signals(table)
    if not signals:
        row = f" in rows such as {quote(table.first_row)}" if table.first_row else ""
        raise ValueError(f"there is no column of plain numbers besides the time{row}.")

    if column is None:
        candidates = [signal for signal in signals if not signal.coded] or signals
        if len(candidates) > 1:
            raise ValueError(
                f"there are several channels ({_listing(signals)}). Choose one with `column`."
            )
        return candidates[0]

    if isinstance(column, str):
        named = _find_by_name(signals, column)
        if named:
            return named
    if str(column).isdecimal() and int(column) < len(signals):
        return signals[int(column)]
    hint = suggest(str(column), (signal.name for signal in signals))
    raise ValueError(
        f"column = {quote(column)} is none of the channels ({_listing(signals)}).{hint}"
    )


def _find_by_name(signals: list[Column], name: str) -> Column | None:
    """By the whole name, then without the unit, then in any case, and last by the alias."""
    wanted = (name.strip(), name.casefold())
    for spelling in (str.strip, labels.stem, lambda label: labels.stem(label).casefold()):
        found = [signal for signal in signals if spelling(signal.name) in wanted]
        if len(found) > 1:
            raise ValueError(
                f"several channels are named {quote(name)} ({_listing(signals)}). Give "
                "`column` a position."
            )
        if found:
            return found[0]
    for signal in signals:
        if signal.alias and signal.alias == name.strip():
            return signal
    return None


def _listing(signals: list[Column]) -> str:
    shown = enumerate(signals[:_MOST_LISTED])
    listing = ", ".join(f"{i}: {quote(signal.name or 'unnamed')}" for i, signal in shown)
    if len(signals) > _MOST_LISTED:
        listing += f", and more: {len(signals)} channels in all"
    return listing


def _warn_of_numeric_header(values: np.ndarray) -> None:
    """Some programs head a lone column with the number of samples, and perhaps their rate."""
    header_rows = len(values) - values[0]
    if len(values) >= _FEWEST_COUNTED and header_rows in (1, 2):
        warn(
            f"The first value, {values[0]:g}, is the number of samples after the first "
            f"{header_rows:g}. If those are a header, set `skip_rows`."
        )


def _unit(table: Table, signal: Column, given: str | None) -> str:
    stated = signal.unit or labels.standard(table.note("unit", signal))
    given = labels.standard(given or "")
    if stated and given and stated != given:
        raise ValueError(
            f"unit = {quote(given)}, but the file says {quote(stated)}. Leave `unit` out."
        )
    return stated or given
