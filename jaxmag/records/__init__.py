"""Time series as laboratories save them."""

import contextlib
import os
import tempfile

import numpy as np
import xarray as xr

from jaxmag.core.files import PathLike, read_start
from jaxmag.core.messages import quote, suggest, warn
from jaxmag.core.rules import POSITIVE, TEXT, check_value, choice, count, instance

from . import archives, labels
from .binary import reader as binary
from .clocks import calendar, clock
from .table import Column, Table
from .text import reader as text

_MARKERS = (99999.0, 99999.9, 99999.99, 88888.0, 999999.0, 9999.0, -999.0, -9999.0, -99999.0)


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
    options = (
        ("column", column, instance("a name or a position", str, int)),
        ("sample_rate", sample_rate, POSITIVE),
        ("unit", unit, TEXT),
        ("time_unit", time_unit, choice(*labels.SECONDS, *labels.DIGIT_FORMS)),
        ("decimal", decimal, choice(".", ",")),
        ("skip_rows", skip_rows, count(0, 10**9)),
        ("tick_rate", tick_rate, POSITIVE),
    )
    column, sample_rate, unit, time_unit, decimal, skipped, tick_rate = (
        None if value is None else check_value(name, value, rule) for name, value, rule in options
    )
    if tick_rate and time_unit:
        raise ValueError("`tick_rate` and `time_unit` both say what the times mean. Give one.")
    start = read_start(path, 2**20, archives.MOST_BYTES)
    try:
        # A file may hold infinities anywhere. What comes of them is checked, and named.
        with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
            table = calendar.join_parts(_open(path, start, decimal, skipped or 0, stack))
            signal = _chosen(table, column)
            times, values, origin = clock.timed(table, signal, sample_rate, time_unit, tick_rate)
        if not np.isfinite(times).all():
            raise ValueError("its times overflow. Check them, and the rate.")
        if not np.isfinite(values).any():
            raise ValueError(f"column {quote(signal.name)} holds no values.")
        attrs = {"units": _unit(table, signal, unit), "source": os.path.basename(path)} | origin
    except ValueError as error:
        raise ValueError(f"{quote(path)}: {error}") from None
    if (
        not skipped
        and len(values) > 4
        and len(values) - values[0] in (1, 2)
        and len(table.columns) == 1
    ):
        warn(
            f"The first value, {values[0]:g}, is the number of samples after the first "
            f"{len(values) - values[0]:g}. If those are a header, set `skip_rows`."
        )
    values = _without_markers(values, declared=table.marks_missing)
    time = xr.Variable("time", times, {"units": "s"})
    return xr.DataArray(values, {"time": time}, ("time",), name=signal.name or None, attrs=attrs)


def _open(
    path: str, start: bytes, decimal: str | None, skip_rows: int, stack: contextlib.ExitStack
) -> Table:
    for _ in range(2):  # as a spreadsheet in an archive
        if not archives.is_packed(start):
            break
        inner = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "record")
        if not archives.unpack(path, start, inner):
            break
        path, start = inner, read_start(inner, 2**20, archives.MOST_BYTES)
    if (table := binary.read(path, start)) and skip_rows:
        raise ValueError("it is not text, so it has no rows to skip. Leave `skip_rows` out.")
    return table or text.read(path, start, decimal, skip_rows)


def _chosen(table: Table, column: str | int | None) -> Column:
    signals = clock.signals(table)
    listing = ", ".join(f"{i}: {quote(c.name or 'unnamed')}" for i, c in enumerate(signals[:20]))
    listing += f", and more: {len(signals)} channels in all" * (len(signals) > 20)
    if not signals:
        row = f" in rows such as {quote(table.first_row)}" if table.first_row else ""
        raise ValueError(f"there is no column of plain numbers besides the time{row}.")
    if column is None:
        signals = [signal for signal in signals if not signal.coded] or signals
        if len(signals) > 1:
            raise ValueError(f"there are several channels ({listing}). Choose one with `column`.")
        return signals[0]
    if isinstance(column, str):
        for spelling in (str.strip, labels.stem, lambda name: labels.stem(name).casefold()):
            found = [c for c in signals if spelling(c.name) in (column.strip(), column.casefold())]
            if len(found) > 1:
                raise ValueError(
                    f"several channels are named {quote(column)} ({listing}). Give "
                    "`column` a position."
                )
            if found:
                return found[0]
        for signal in signals:
            if signal.alias and signal.alias == column.strip():
                return signal
    if str(column).isdecimal() and int(column) < len(signals):
        return signals[int(column)]
    hint = suggest(str(column), (c.name for c in signals))
    raise ValueError(f"column = {quote(column)} is none of the channels ({listing}).{hint}")


def _unit(table: Table, signal: Column, given: str | None) -> str:
    stated = signal.unit or labels.standard(table.note("unit", signal))
    given = labels.standard(given or "")
    if stated and given and stated != given:
        raise ValueError(
            f"unit = {quote(given)}, but the file says {quote(stated)}. Leave `unit` out."
        )
    return stated or given


def _without_markers(values: np.ndarray, declared: bool) -> np.ndarray:
    """Loggers mark missing values with rows of nines, and oscilloscopes an overload with 9.9e37."""
    if np.nanmax(np.abs(values)) < 999:
        return values
    marked = np.isin(values, _MARKERS)
    if marked.any() and not declared:
        rest = values[~marked & np.isfinite(values)]
        low, high = (rest.min(), rest.max()) if rest.size else (-np.inf, np.inf)
        marked &= (values > 2 * high - low) | (values < 2 * low - high)
    marked |= np.abs(values) >= 9e37
    if marked.any() and not declared:
        warn(
            f"{marked.sum()} values such as {values[marked][0]:g} look like markers, and "
            "were read as missing."
        )
    values[marked] = np.nan
    return values
