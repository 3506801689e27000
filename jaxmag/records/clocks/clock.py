"""A signal's times in seconds: from a column, the file's notes, or the caller's sample rate."""

import re

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.records import labels, roles
from jaxmag.records.table import Column, Table

from . import digits, pacing
from .sampling import ROUNDING, even_clock
from .stamps import earlier
from .stated import times_from_notes

_SERIAL_DAYS = (32874, 73051)  # the years 1990 to 2100, which also holds modified Julian dates
_SMALL_UNIT = re.compile(r"(?<![a-zA-Z0-9 ])[muµμn]s(ec)?\b|in [muµμn]s\b")  # as '(ms)' or 'in µs'


def time_series(
    table: Table,
    signals: list[Column],
    sample_rate: float | None,
    time_unit: str | None,
    tick_rate: float | None,
) -> tuple[np.ndarray, np.ndarray, dict[str, str]]:
    """The times in seconds, each signal's values, and the date of time zero if there is one."""
    first = signals[0]
    if any(signal.group != first.group for signal in signals):
        raise _apart(first, next(signal for signal in signals if signal.group != first.group))
    column = _trusted_time_column(table, first, sample_rate, time_unit, tick_rate)
    dates = roles.date_column(table, column) if column else None
    own_times = dict(zip(signals, roles.time_columns(table, signals), strict=True))
    wanted = [*signals, *own_times.values(), dates] if column else signals
    wanted = list(dict.fromkeys(filter(None, wanted)))
    loaded = dict(zip(wanted, table.load(wanted), strict=True))
    values = np.stack([loaded.pop(signal) for signal in signals])
    if values.shape[1] < 2:
        raise ValueError("there are fewer than two samples.")
    if column is None:
        clock = (values.shape[1], sample_rate, time_unit)
        times = times_from_notes(table, first, *clock)
        for signal in signals[1:]:
            if not np.array_equal(times_from_notes(table, signal, *clock), times):
                raise _apart(first, signal)
        return times, values, {}
    for signal, own in own_times.items():
        if own and own is not column and not np.array_equal(loaded[own], loaded[column], True):
            raise _apart(first, signal)

    numbers = np.where(np.isfinite(loaded[column]), loaded[column], np.nan)
    start = table.first_stamp if column.stamps else ""
    if column.stamps or np.isnan(numbers).all():
        times = numbers
    elif tick_rate:
        times = (numbers - np.nanmin(numbers)) / tick_rate
    elif form := _digit_form(table, column, numbers, time_unit):
        times, start = _from_digits(table, numbers, form, dates, loaded[dates or column])
    else:
        times = numbers * _seconds_per_unit(table, column, numbers, time_unit)
    if labels.is_julian(column.name):
        first = np.argmax(np.isfinite(times))
        times = times - times[first]
        start = f"{column.name} {numbers[first]:.15g}"

    times, values = _without_blank_rows(times, values)
    times, lead = _spaced(times, sample_rate, table.exact_times)
    origin = {"start": earlier(start, lead)} if start else {}
    return times, values, origin


def _apart(first: Column, other: Column) -> ValueError:
    return ValueError(
        f"the channels {quote(first.name)} and {quote(other.name)} do not have the same times. "
        "Read them apart."
    )


def _trusted_time_column(
    table: Table,
    signal: Column,
    sample_rate: float | None,
    time_unit: str | None,
    tick_rate: float | None,
) -> Column | None:
    """A column that merely rises counts as time only if the caller gives its unit."""
    (column,) = roles.time_columns(table, [signal])
    if column and not (time_unit or tick_rate or roles.looks_like_time(table, column)):
        if sample_rate is None:
            raise ValueError(
                f"no column is named as time. If the first, {quote(column.name or 'unnamed')}, is "
                "the time, set `time_unit`, such as 's' or 'hhmmss'. Otherwise set `sample_rate` "
                "(Hz)."
            )
        return None
    if tick_rate and (column is None or column.stamps or column.unit in labels.SECONDS):
        raise ValueError("it has no time column in ticks. Leave `tick_rate` out.")
    return column


def _without_blank_rows(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that are blank are no samples, unless rows without a time are usual in this file."""
    if np.isfinite(times).all():
        return times, values
    filled = np.isfinite(times) | np.isfinite(values).any(axis=0)
    if np.isfinite(times[filled]).all() and filled.sum() > 1:
        return times[filled], values[:, filled]
    return times, values


def _digit_form(table: Table, column: Column, numbers: np.ndarray, given: str | None) -> str | None:
    """The form, such as hhmmss, if the numbers are the digits of a clock."""
    stated = _stated_unit(table, column, given)
    unit = given or stated
    if not unit:
        return digits.form_of(column, numbers)
    return unit if unit in labels.DIGIT_FORMS else None


def _from_digits(
    table: Table, numbers: np.ndarray, form: str, dates: Column | None, date_values: np.ndarray
) -> tuple[np.ndarray, str]:
    """The times and their start. `date_values` are those of the column of `dates`."""
    times, start = digits.read(numbers, form, None)
    if dates is None or form.startswith("yy"):
        return times, start
    if dates.stamps:
        days = date_values
        first_day = table.first_stamp
    else:
        days = digits.days(date_values, times)
        first_day = f"{date_values[0]:.15g}"
    times, _ = digits.read(numbers, form, days)
    return times, f"{first_day} {start}"


def _spaced(times: np.ndarray, sample_rate: float | None, exact: bool) -> tuple[np.ndarray, float]:
    """The times, on an even clock if possible, and how long before the first stamp they begin."""
    try:
        if not (exact and np.all(np.diff(times) > 0)):
            times = _without_jitter(times)
    except ValueError as error:
        if sample_rate is None:
            raise ValueError(
                f"{error} Correct the file, or set `sample_rate` to take the rows as evenly spaced."
            ) from None
        return pacing.paced(times, sample_rate)
    if sample_rate is None:
        return times, 0.0
    clock = even_clock(times)
    if clock is None:
        return pacing.paced(times, sample_rate)
    step = float(np.median(np.diff(times)))
    # Rows that arrive in packets may look like a fast clock with most of its rows absent.
    has_absent_rows = clock.skipping is not None
    if has_absent_rows and not pacing.agrees(step, sample_rate):
        return pacing.paced(times, sample_rate)
    pacing.check_rate(step, sample_rate)
    return times, 0.0


def _without_jitter(times: np.ndarray) -> np.ndarray:
    """The times of the even clock behind the stamps, or the stamps if there is none."""
    if not np.isfinite(times).all():
        raise ValueError(f"sample {np.argmin(np.isfinite(times)) + 1} has no time.")
    steps = np.diff(times)
    if np.any(steps < 0):
        i = int(np.argmax(steps < 0))
        raise ValueError(
            f"time runs backwards at sample {i + 2}, from {times[i]:.10g} to {times[i + 1]:.10g} s."
        )
    clock = even_clock(times)
    if clock:
        even = clock.start + clock.step * clock.ticks(len(times))
        is_even_already = np.abs(even - times).max() < ROUNDING * clock.step
        return times if is_even_already else even
    if np.any(steps == 0):
        i = int(np.argmax(steps == 0))
        raise ValueError(f"time stands still at sample {i + 2}, at {times[i]:.10g} s.")
    return times


def _stated_unit(table: Table, column: Column, given: str | None) -> str:
    stated = labels.standard_time(column.unit or table.note("time_unit", column))
    known = stated in (*labels.SECONDS, *labels.DIGIT_FORMS)
    if given and known and stated != labels.standard_time(given):
        raise ValueError(
            f"time_unit = {quote(given)}, but the file says {quote(stated)}. Leave it out."
        )
    return stated


def _seconds_per_unit(table: Table, column: Column, values: np.ndarray, given: str | None) -> float:
    """The seconds in one unit of a time column."""
    stated = _stated_unit(table, column, given)
    if given:
        return labels.SECONDS[given]
    if stated in ("", *labels.SECONDS) and digits.skips_sixties(values):
        raise ValueError(
            f"times such as {np.nanmax(values):.15g} jump from 59 to 100, as a clock's digits do. "
            f"Save them as hh:mm:ss, or set `time_unit` to {quote(stated or 's')} if the jumps are "
            "pauses."
        )
    if stated in labels.SECONDS:
        return labels.SECONDS[stated]
    doubt = _doubt_about_seconds(table, column, values, stated)
    if doubt:
        raise ValueError(
            f"the time column {doubt}. Set `time_unit`, or `tick_rate` if it counts a clock's "
            "ticks."
        )
    return labels.SECONDS["s"]


def _doubt_about_seconds(table: Table, column: Column, values: np.ndarray, stated: str) -> str:
    """Why a time column without a known unit may not be in seconds, or empty text."""
    if stated:
        return f"is in {quote(stated)}, which is no unit of time that is known here"
    if np.nanmax(np.abs(values)) > digits.TOO_MANY_SECONDS:
        return "states no unit, and its values are too large for seconds"
    if _SERIAL_DAYS[0] < np.nanmin(values) < np.nanmax(values) < _SERIAL_DAYS[1]:
        return 'states no unit, and may count days ("d") as a spreadsheet does'
    if _SMALL_UNIT.search(f"{table.unread_header} {column.name}"):
        return "may not be in seconds, to judge by the header"
    has_suffix = re.search(r"[\s_/(]", column.name) and not labels.is_time(column.name)
    if has_suffix:
        return f"is taken to be {quote(column.name)}, which states no unit that is known here"
    return ""
