"""Finding a table's time: a column, a start and an increment, or the caller's sample rate."""

import re

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.records import labels
from jaxmag.records.table import Column, Note, Table

from . import digits, pacing
from .sampling import even_clock
from .stamps import earlier

_SERIAL_DAYS = (32874, 73051)  # the years 1990 to 2100, which also holds modified Julian dates


def _counts(column: Column) -> bool:
    by_ones = len(column.head) > 1 and bool(np.all(np.diff(column.head) == 1))
    return by_ones and not labels.is_unit(column.unit)


def _is_index(table: Table, column: Column) -> bool:
    peers = [c for c in table.columns if c.group == column.group]
    leads = (
        column is peers[0] and not labels.is_time(column.name) and column.head[:1].sum() in (0, 1)
    )
    named = bool(column.name) and labels.is_counter(column.name)
    return len(peers) > 1 and _counts(column) and (leads or named)


def _time_of(table: Table, group: object) -> Column | None:
    peers = [c for c in table.columns if c.group == group and not _is_index(table, c)]
    named = [c for c in peers if not c.stamps and labels.is_time(labels.stem(c.name))]
    stamped = [column for column in peers if column.stamps]
    # Elapsed seconds are finer than the clock times that loggers put beside them.
    found = [c for c in named if c.unit in labels.SECONDS]
    found += [column for column in stamped if not column.days_only] + named + stamped
    found += [c for c in peers if c.unit in labels.SECONDS and _rises(c.head)]
    if found or len(peers) < 2:
        return next(iter(found), None)
    first = peers[0]
    steps = np.abs(np.diff(first.head[np.isfinite(first.head)]))
    steady = (
        len(steps) > 0 and np.mean(np.abs(steps - np.median(steps)) < 0.5 * np.median(steps)) > 0.7
    )
    unnamed_rise = _rises(first.head) and (steady or not first.name)
    backwards = steady and _rises(first.head[::-1])
    clocked = any(table.about(topic, first) for topic in ("step", "rate"))
    likely = _looks_like_time(table, first) or not clocked
    return first if not first.unit and (unnamed_rise or backwards) and likely else None


def _looks_like_time(table: Table, column: Column) -> bool:
    """By its name or its unit; in a table without names, by having fractions."""
    if (
        column.stamps
        or column.unit
        or table.note("time_unit", column)
        or labels.is_time(labels.stem(column.name))
    ):
        return True
    peers = [c for c in table.columns if c.group == column.group]
    nameless = all(re.fullmatch(r"(.*:)?\d*", peer.name) for peer in peers)
    return nameless and bool(np.any(column.head % 1 > 0))


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(np.sum(steps > 0) > 4 * np.sum(steps < 0))


def signals(table: Table) -> list[Column]:
    """The columns that are neither time nor a count of rows."""
    times = [_time_of(table, group) for group in {column.group for column in table.columns}]
    return [
        column
        for column in table.columns
        if not (column in times or column.stamps or _is_index(table, column))
        and not labels.is_time(labels.stem(column.name))
    ]


def timed(
    table: Table,
    signal: Column,
    sample_rate: float | None,
    time_unit: str | None,
    tick_rate: float | None,
) -> tuple[np.ndarray, np.ndarray, dict[str, str]]:
    """The signal's times in seconds, its values, and the date of time zero if there is one."""
    column = _time_of(table, signal.group)
    # Where each channel has a time column of its own, it stands on the channel's left.
    twins = [
        c
        for c in table.columns
        if column and c.group == signal.group and c.name and c.name == column.name
    ]
    column = next((c for c in reversed(twins) if c.position < signal.position), column)
    if column and not (time_unit or tick_rate or _looks_like_time(table, column)):
        if sample_rate is None:
            raise ValueError(
                f"no column is named as time. If the first, {quote(column.name or 'unnamed')}, is "
                "the time, set `time_unit`, such as 's' or 'hhmmss'. Otherwise set `sample_rate` "
                "(Hz)."
            )
        column = None
    if tick_rate and (column is None or column.stamps or column.unit in labels.SECONDS):
        raise ValueError("it has no time column in ticks. Leave `tick_rate` out.")
    dates = _dates_beside(table, column) if column else None
    values, *stamps = table.load([c for c in (signal, column, dates) if c])
    if len(values) < 2:
        raise ValueError("there are fewer than two samples.")
    if column is None:
        return _from_notes(table, signal, len(values), sample_rate, time_unit), values, {}
    numbers = np.where(np.isfinite(stamps[0]), stamps[0], np.nan)
    start = table.first_stamp if column.stamps else ""
    if column.stamps or np.isnan(numbers).all():
        times = numbers
    elif tick_rate:
        times = (numbers - np.nanmin(numbers)) / tick_rate
    elif form := _digit_form(table, column, numbers, time_unit):
        times, start = _from_digits(table, numbers, form, dates, stamps[-1])
    else:
        times = numbers * _seconds(table, column, numbers, time_unit)
    if labels.is_julian(column.name):
        first = np.argmax(np.isfinite(times))
        times = times - times[first]
        start = f"{column.name} {numbers[first]:.15g}"
    # Rows that are blank are no samples, unless rows without a time are usual in this file.
    filled = np.isfinite(times) | np.isfinite(values)
    if np.isfinite(times[filled]).all() and filled.sum() > 1:
        times = times[filled]
        values = values[filled]
    times, lead = _spaced(times, sample_rate, table.exact_times)
    return times, values, {"start": earlier(start, lead)} if start else {}


def _dates_beside(table: Table, time: Column) -> Column | None:
    """The column that has the days, where the time column may have only the clock."""
    if time.stamps or time.unit in labels.SECONDS:
        return None
    peers = [c for c in table.columns if c.group == time.group and c is not time]
    dates = [c for c in peers if c.days_only or digits.is_date(c) and np.isfinite(c.head).any()]
    return next(iter(dates), None)


def _digit_form(table: Table, column: Column, numbers: np.ndarray, given: str | None) -> str | None:
    stated = _stated_unit(table, column, given)
    if not (given or stated):
        return digits.form_of(column, numbers)
    unit = given or stated
    return unit if unit in labels.DIGIT_FORMS else None


def _from_digits(
    table: Table, numbers: np.ndarray, form: str, dates: Column | None, dated: np.ndarray
) -> tuple[np.ndarray, str]:
    """The times and their start. `dated` holds the values of the column of `dates`."""
    times, start = digits.read(numbers, form, None)
    if dates is None or form.startswith("yy"):
        return times, start
    days = dated if dates.stamps else digits.days(dated, times)
    day = table.first_stamp if dates.stamps else f"{dated[0]:.15g}"
    return digits.read(numbers, form, days)[0], f"{day} {start}"


def _spaced(times: np.ndarray, sample_rate: float | None, exact: bool) -> tuple[np.ndarray, float]:
    """The times, on an even clock if possible, and how long before the first stamp they begin."""
    try:
        exact = exact and bool(np.all(np.diff(times) > 0))
        times = times if exact else _regular(times)
    except ValueError as error:
        if sample_rate is None:
            raise ValueError(
                f"{error} Correct the file, or set `sample_rate` to take the rows as evenly spaced."
            ) from None
        return pacing.paced(times, sample_rate)
    if sample_rate is None:
        return times, 0.0
    clock = even_clock(times)
    step = float(np.median(np.diff(times)))
    # Rows that arrive in packets may look like a fast clock with most of its rows absent.
    if clock is None or (clock[2][-1] >= len(times) and not pacing.agrees(step, sample_rate)):
        return pacing.paced(times, sample_rate)
    pacing.check_rate(step, sample_rate)
    return times, 0.0


def _regular(times: np.ndarray) -> np.ndarray:
    if not np.isfinite(times).all():
        raise ValueError(f"sample {np.argmin(np.isfinite(times)) + 1} has no time.")
    steps = np.diff(times)
    if np.any(steps < 0):
        i = int(np.argmax(steps < 0))
        raise ValueError(
            f"time runs backwards at sample {i + 2}, from {times[i]:.10g} to {times[i + 1]:.10g} s."
        )
    if clock := even_clock(times):
        start, step, index = clock
        even = start + step * index
        return times if np.abs(even - times).max() < 1e-9 * step else even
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


def _seconds(table: Table, column: Column, values: np.ndarray, given: str | None) -> float:
    """The seconds in one unit of a time column."""
    stated = _stated_unit(table, column, given)
    if not given and stated in ("", *labels.SECONDS) and digits.skips_sixties(values):
        raise ValueError(
            f"times such as {np.nanmax(values):.15g} jump from 59 to 100, as a clock's digits do. "
            f"Save them as hh:mm:ss, or set `time_unit` to {quote(stated or 's')} if the jumps are "
            "pauses."
        )
    doubt = None
    if stated not in ("", *labels.SECONDS):
        doubt = f"is in {quote(stated)}, which is no unit of time that is known here"
    elif not stated and np.nanmax(np.abs(values)) > 1e11:
        doubt = "states no unit, and its values are too large for seconds"
    elif not stated and _SERIAL_DAYS[0] < np.nanmin(values) < np.nanmax(values) < _SERIAL_DAYS[1]:
        doubt = 'states no unit, and may count days ("d") as a spreadsheet does'
    elif not stated and re.search(
        r"(?<![a-zA-Z0-9 ])[muµμn]s(ec)?\b|in [muµμn]s\b", f"{table.unread_header} {column.name}"
    ):
        doubt = "may not be in seconds, to judge by the header"
    elif not stated and re.search(r"[\s_/(]", column.name) and not labels.is_time(column.name):
        doubt = f"is taken to be {quote(column.name)}, which states no unit that is known here"
    if doubt and not given:
        raise ValueError(
            f"the time column {doubt}. Set `time_unit`, or `tick_rate` if it counts a clock's "
            "ticks."
        )
    return labels.SECONDS[given or stated or "s"]


def _quantity(note: Note, units: dict[str, float], default: float) -> float | None:
    match = re.fullmatch(
        r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(\S*)", note.value.strip()
    )
    if not match or re.fullmatch(r"[1-9]\d{0,2},000", match[1]):  # a thousand, or one?
        return None
    bracket = re.search(r"[(\[](.*)[)\]]", note.key)
    unit = labels.standard(
        match[2] or (bracket[1] if bracket else labels.split_unit(note.key.replace("/fs", ""))[1])
    )
    scale = units.get(unit) if unit else default
    return None if scale is None else float(match[1].replace(",", ".")) * scale


def _from_notes(
    table: Table, signal: Column, size: int, sample_rate: float | None, time_unit: str | None
) -> np.ndarray:
    if time_unit in labels.DIGIT_FORMS:
        raise ValueError(f"it has no time column in {time_unit}. Leave `time_unit` out.")
    unit = time_unit or labels.standard_time(table.note("time_unit", signal)) or "s"

    def stated(topic: str, units: dict[str, float], default: float) -> list[float]:
        found = [_quantity(note, units, default) for note in table.about(topic, signal)]
        return [value for value in found if value is not None and np.isfinite(value)]

    second = labels.SECONDS.get(unit, np.nan)
    steps = [step for step in stated("step", labels.SECONDS, second) if step > 0]
    steps += [1 / rate for rate in stated("rate", labels.HERTZ, 1.0) if rate > 0]
    if steps and max(steps) < 1.01 * min(steps):
        pacing.check_rate(steps[0], sample_rate)
    elif sample_rate is None:
        cause = (
            "the header gives conflicting sample rates"
            if steps
            else "there is no time column, and no stated sample rate"
        )
        raise ValueError(f"{cause}. Set `sample_rate` (Hz).")
    start = next(iter(stated("start", labels.SECONDS, second)), 0.0)
    return start + np.arange(size) * (1 / sample_rate if sample_rate else steps[0])
