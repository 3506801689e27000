"""A time that is spread over several columns, such as year, month, day and hour."""

import re
from typing import NamedTuple

import numpy as np

from jaxmag.records import labels
from jaxmag.records.table import Column, Table

DAY = 86400  # s
HOUR = 3600  # s


class _Part(NamedTuple):
    """The pattern of a part's names, and the range of its values."""

    names: str
    least: int
    most: int


_PARTS = {
    "year": _Part(r"years?|yr|yyyy|yy|jahr", 0, 9999),
    "month": _Part(r"months?|mon|mo|monat", 1, 12),
    "day": _Part(r"days?|dd|dy|tag", 0, 366),
    "day of the year": _Part(r"doy|day of (the )?year", 0, 366),
    "hour": _Part(r"hours?|hrs?|hh?|stunde", 0, 24),
    "minute": _Part(r"minutes?|mins?|mn|mi", 0, 59),
    "second": _Part(r"seconds?|secs?|ss?|sekunde", 0, 61),
    "millisecond": _Part(r"milliseconds?|msecs?|ms", 0, 1000),
}
_SECONDS = {"hour": HOUR, "minute": 60, "second": 1, "millisecond": 1e-3}
_LEAP_YEAR = 2000  # which stands in where the dates have no year


def part_positions(names: list[str]) -> dict[str, int]:
    """The place of each part of a date or a clock, largest first, if there are two or more."""
    plain = [labels.stem(name).strip("# ").casefold().replace("_", " ") for name in names]
    found = {}
    for part, description in _PARTS.items():
        places = [i for i, name in enumerate(plain) if re.fullmatch(description.names, name)]
        if places:
            found[part] = places[0]
    for i, name in enumerate(plain):
        if name == "mm":
            follows_hour = found.get("hour", len(names)) < i
            found.setdefault("minute" if follows_hour else "month", i)
    if len(found) < 2:
        return {}
    return {part: found[part] for part in _PARTS if part in found}


def _assumed_years(month: np.ndarray, day: np.ndarray | float) -> np.ndarray:
    """For dates without a year: years in which February has the length that the dates show."""
    is_leap_day = (month == 2) & (day == 29)
    new_years = np.cumsum(np.diff(month, prepend=month[0]) < -6)  # the month falls by half a year
    if is_leap_day.any():
        return _LEAP_YEAR + new_years - new_years[np.argmax(is_leap_day)]
    if np.any((month[:-1] <= 2) & (month[1:] > 2)):
        raise ValueError(
            "the dates pass the end of February, but have no year. Add a column for it."
        )
    return _LEAP_YEAR + 1 + new_years


def _day_numbers(parts: dict[str, np.ndarray]) -> np.ndarray | float:
    """Each row's day, counted from an arbitrary one."""
    day = parts.get("day", parts.get("day of the year", 1.0))
    if "year" in parts:
        year = np.where(parts["year"] < 100, parts["year"] + 2000, parts["year"])
    elif "month" in parts:
        year = _assumed_years(parts["month"], day)
    else:
        return day
    months = 12 * (year - 1970)  # since NumPy's epoch
    counts_from_new_year = "day of the year" in parts and "day" not in parts
    if "month" in parts and not counts_from_new_year:
        months = months + (parts["month"] - 1)
    first_of_month = months.astype(int).astype("datetime64[M]").astype("datetime64[D]")
    return first_of_month.astype(float) + day


def elapsed_seconds(parts: dict[str, np.ndarray]) -> np.ndarray:
    """Since the first row that has all its parts, which must be given from the largest down."""
    complete = np.isfinite(sum(parts.values()))
    times = np.full(len(complete), np.nan)
    if not complete.any():
        return times
    parts = {name: values[complete] for name, values in parts.items()}
    days = _day_numbers(parts) + np.zeros(complete.sum())
    time_of_day = sum(parts[name] * unit for name, unit in _SECONDS.items() if name in parts)
    seconds = DAY * (days - days[0]) + time_of_day
    largest = next(iter(parts))
    if largest in _SECONDS:  # a clock without a date wraps round
        period = DAY if largest == "hour" else 60 * _SECONDS[largest]
        wraps = np.diff(seconds, prepend=seconds[0]) < -period / 2
        seconds += period * np.cumsum(wraps)
    times[complete] = seconds - seconds[0]
    return times


def _are_parts(columns: dict[str, Column]) -> bool:
    """Whether the columns add up to a time. They may as well be one time, in several units."""
    if len({column.group for column in columns.values()}) != 1:
        return False
    smallest = list(columns)[-1]
    for part, column in columns.items():
        head = column.head[np.isfinite(column.head)]
        if not head.size or head.min() < _PARTS[part].least or head.max() > _PARTS[part].most:
            return False
        if part != smallest and np.any(head % 1 > 0):
            return False
    return True


def join_parts(table: Table) -> Table:
    """The table with one column of times in place of the parts, if it has such."""
    positions = part_positions([column.name for column in table.columns])
    parts = {part: table.columns[i] for part, i in positions.items()}
    if any(column.stamps for column in table.columns) or not _are_parts(parts):
        return table
    largest = next(iter(parts.values()))
    joined = Column("time", "s", np.zeros(0), largest.position, largest.group, stamps=True)
    load_separate = table.load

    def load_joined(wanted: list[Column]) -> list[np.ndarray]:
        others = [column for column in wanted if column is not joined]
        loaded = load_separate([*others, *parts.values()])
        times = elapsed_seconds(dict(zip(parts, loaded[len(others) :], strict=True)))
        other_values = iter(loaded)
        return [times if column is joined else next(other_values) for column in wanted]

    table.exact_times = True
    table.first_stamp = ", ".join(f"{part} {column.head[0]:g}" for part, column in parts.items())
    table.columns = [joined, *(column for column in table.columns if column not in parts.values())]
    table.load = load_joined
    return table
