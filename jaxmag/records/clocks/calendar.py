"""A time that is spread over several columns, such as year, month, day and hour."""

import re

import numpy as np

from jaxmag.records import labels
from jaxmag.records.table import Column, Table

# Each part's names, and the range of its values.
_PARTS = {
    "year": (r"years?|yr|yyyy|yy|jahr", 0, 9999),
    "month": (r"months?|mon|mo|monat", 1, 12),
    "day": (r"days?|dd|dy|tag", 0, 366),
    "day of the year": (r"doy|day of (the )?year", 0, 366),
    "hour": (r"hours?|hrs?|hh?|stunde", 0, 24),
    "minute": (r"minutes?|mins?|mn|mi", 0, 59),
    "second": (r"seconds?|secs?|ss?|sekunde", 0, 61),
    "millisecond": (r"milliseconds?|msecs?|ms", 0, 1000),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}


def name_parts(names: list[str]) -> dict[str, int]:
    """The place of each part of a date or a clock, if there are two or more."""
    plain, found = (
        [labels.stem(name).strip("# ").casefold().replace("_", " ") for name in names],
        {},
    )
    for part, (spellings, _, _) in _PARTS.items():
        if places := [i for i, name in enumerate(plain) if re.fullmatch(spellings, name)]:
            found[part] = places[0]
    for i in (i for i, name in enumerate(plain) if name == "mm"):
        found.setdefault("minute" if found.get("hour", len(names)) < i else "month", i)
    return {part: found[part] for part in _PARTS if part in found} if len(found) > 1 else {}


def _count_days(parts: dict[str, np.ndarray]) -> np.ndarray | float:
    month, day = parts.get("month"), parts.get("day", parts.get("day of the year", 1.0))
    if month is None and "year" not in parts:
        return day
    if "year" in parts:
        year = parts["year"] + 2000 * (parts["year"] < 100)
    else:
        assert month is not None
        leaps = np.any((month == 2) & (day == 29))
        if not leaps and np.any((month[:-1] <= 2) & (month[1:] > 2)):
            raise ValueError(
                "the dates pass the end of February, but have no year. Add a column for it."
            )
        turns = np.cumsum(np.diff(month, prepend=month[0]) < -6)
        year = (
            2001 + turns
            if not leaps
            else 2000 + turns - turns[np.argmax((month == 2) & (day == 29))]
        )
    months = 12 * (year - 1970) + (
        0 if month is None or "day" not in parts and "day of the year" in parts else month - 1
    )
    return months.astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(float) + day


def count_seconds(parts: dict[str, np.ndarray]) -> np.ndarray:
    """Since the first row that has all its parts, which must be given from the largest down."""
    whole = np.isfinite(sum(parts.values()))
    if not whole.any():
        return np.full(len(whole), np.nan)
    parts = {name: values[whole] for name, values in parts.items()}
    days = _count_days(parts) + np.zeros(whole.sum())
    seconds = 86400 * (days - days[0]) + sum(
        parts[name] * unit for name, unit in _SECONDS.items() if name in parts
    )
    if (largest := next(iter(parts))) in _SECONDS:  # a clock alone comes round
        turn = 86400 if largest == "hour" else 60 * _SECONDS[largest]
        seconds += turn * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -turn / 2)
    times = np.full(len(whole), np.nan)
    times[whole] = seconds - seconds[0]
    return times


def join_parts(table: Table) -> Table:
    """The table with one column of times in place of the parts, if it has such."""
    columns = {
        part: table.columns[i] for part, i in name_parts([c.name for c in table.columns]).items()
    }
    if (
        not columns
        or any(c.stamps for c in table.columns)
        or len({c.group for c in columns.values()}) > 1
    ):
        return table
    for number, (part, column) in enumerate(columns.items(), 1):
        # Otherwise they are one elapsed time, in several units.
        head, (_, least, most) = column.head[np.isfinite(column.head)], _PARTS[part]
        if not head.size or np.any(
            (head < least) | (head > most) | (head % 1 > 0) & (number < len(columns))
        ):
            return table
    first, load = next(iter(columns.values())), table.load
    joined = Column("time", "s", np.zeros(0), first.position, first.group, stamps=True)

    def load_joined(wanted: list[Column]) -> list[np.ndarray]:
        others = [column for column in wanted if column is not joined]
        loaded = load([*others, *columns.values()])
        times, rest = (
            count_seconds(dict(zip(columns, loaded[len(others) :], strict=True))),
            iter(loaded),
        )
        return [times if column is joined else next(rest) for column in wanted]

    table.exact_times = True
    table.first_stamp = ", ".join(f"{part} {column.head[0]:g}" for part, column in columns.items())
    table.columns, table.load = (
        [joined, *(c for c in table.columns if c not in columns.values())],
        load_joined,
    )
    return table
