"""Time series as laboratories save them."""

import os

import numpy as np
import xarray as xr

from ..base.files import PathLike, read_start
from ..base.messages import quote, suggest, warn
from ..base.settings import POSITIVE, TEXT, check_value, choice, instance
from . import binary, clock, labels, text
from .table import Column, Table

MOST_BYTES = 2**32
_MARKERS = (99999.0, 99999.9, 99999.99, 88888.0, 999999.0, 9999.0, -999.0, -9999.0, -99999.0)


def read_record(
    path: PathLike,
    column: str | int | None = None,
    *,
    sample_rate: float | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
) -> xr.DataArray:
    """One channel of a file, over `time` in seconds, with its unit in `attrs["units"]`.

    `column` is a name, or a position from 0 among the signal columns. `sample_rate` (Hz), `unit`,
    `time_unit` and `decimal` ("." or ",") supply what the file does not say. Missing values are
    NaN. Whatever is ambiguous raises a ValueError that names the option which settles it.
    """
    path = str(check_value("path", path, TEXT))
    options = (
        ("column", column, instance("a name or a position", str, int)),
        ("sample_rate", sample_rate, POSITIVE),
        ("unit", unit, TEXT),
        ("time_unit", time_unit, choice(*labels.SECONDS)),
        ("decimal", decimal, choice(".", ",")),
    )
    column, sample_rate, unit, time_unit, decimal = (
        None if value is None else check_value(name, value, rule) for name, value, rule in options
    )
    start = read_start(path, 2**20, MOST_BYTES)
    try:
        table = binary.read(path, start) or text.read(path, start, decimal)
        signal = _chosen(table, column)
        times, values, origin = clock.timed(table, signal, sample_rate, time_unit)
        if np.isnan(values).all():
            raise ValueError(f"column {quote(signal.name)} holds no values.")
        attrs = {"units": _unit(table, signal, unit), "source": os.path.basename(path)} | origin
    except ValueError as error:
        raise ValueError(f"{quote(path)}: {error}") from None
    values = _without_markers(values, declared=table.marks_missing)
    time = xr.Variable("time", times, {"units": "s"})
    return xr.DataArray(values, {"time": time}, ("time",), name=signal.name or None, attrs=attrs)


def _chosen(table: Table, column: str | int | None) -> Column:
    signals = clock.signals(table)
    listing = ", ".join(f"{i}: {quote(c.name or 'unnamed')}" for i, c in enumerate(signals[:20]))
    if not signals:
        row = f" in rows such as {quote(table.first_row)}" if table.first_row else ""
        raise ValueError(f"there is no column of plain numbers besides the time{row}.")
    if column is None:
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
