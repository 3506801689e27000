"""Dates and clock times."""

import array
import datetime
import math
import re
import warnings

import numpy as np

from jaxmag.core.messages import quote

from .calendar import DAY, HOUR

_MONTH = r"[A-Za-z]{3,9}\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ,]+(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:[T_ ,]+|$))?"
    r"(?:(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<fraction>\d+))? ?(?P<half>[AaPp][Mm])?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?)?"
)


def earlier(stamp: str, seconds: float) -> str:
    """The time that lies so many seconds before a stamp."""
    if not seconds:
        return stamp
    try:
        return str(datetime.datetime.fromisoformat(stamp) - datetime.timedelta(seconds=seconds))
    except (ValueError, OverflowError):
        return f"{seconds:.10g} s before {stamp}"


def _has_hours(stamp: re.Match[str]) -> bool:
    """All do but mm:ss.f, as spreadsheets show a time."""
    return stamp["s"] is not None or not stamp["fraction"]


def _whole_seconds(stamp: re.Match[str]) -> int:
    """Since midnight, in UTC if the stamp names its zone."""
    fields = [int(stamp[part] or 0) for part in "hms"]
    hours, minutes, seconds = fields if _has_hours(stamp) else [0, *fields[:2]]
    if stamp["half"]:
        hours %= 12
        if stamp["half"][0] in "Pp":
            hours += 12
    if stamp["sign"]:
        zone = 60 * int(stamp["zh"]) + int(stamp["zm"] or 0)
        minutes -= zone if stamp["sign"] == "+" else -zone
    return HOUR * hours + 60 * minutes + seconds


class Stamps:
    """Collects stamps row by row. Each distinct date is parsed only once."""

    def __init__(self) -> None:
        self.dates: dict[str | None, int] = {}
        self.date: str | None = None  # some loggers write it only when it changes
        self.day = array.array("i")  # each row's place in `dates`
        self.clock = array.array("d")  # each row's time of day, in seconds from `origin`
        self.origin: int | None = None  # kept apart, so that fractions keep their precision
        self.period = HOUR  # after which the clock wraps round; a day, once a stamp has hours

    def add(self, stamp: str) -> None:
        """Empty text is a row without a stamp."""
        if not stamp:
            self.day.append(0)
            self.clock.append(math.nan)
            return
        found = STAMP.fullmatch(stamp)
        if not found:
            raise ValueError
        if _has_hours(found):
            self.period = DAY
        self.date = found["date"] or self.date
        self.day.append(self.dates.setdefault(self.date, len(self.dates)))
        whole = _whole_seconds(found)
        if self.origin is None:
            self.origin = whole
        fraction = float(f"0.{found['fraction'] or 0}")
        self.clock.append(whole - self.origin + fraction)

    def _elapsed(self, clock: np.ndarray, day: np.ndarray) -> np.ndarray:
        if list(self.dates) == [None]:  # a clock without a date wraps round
            wraps = np.diff(clock, prepend=0) < -self.period / 2
            return clock + self.period * np.cumsum(wraps)
        if None in self.dates:
            raise ValueError("the first clock times have no date, but later ones do. Add it.")

        first_date = quote(next(iter(self.dates)))
        orders = [self._days(day_first=False), self._days(day_first=True)]
        readings = [clock + DAY * days[day] for days in orders if days is not None]
        if not readings:
            raise ValueError(f"the dates from {first_date} on cannot be read.")
        rising = [times for times in readings if np.all(np.diff(times) >= 0)]
        if not rising:
            return readings[0]
        if len(rising) == 1 or np.array_equal(rising[0], rising[1]):
            return rising[0]
        # In the wrong order of day and month, the step over midnight takes a month.
        unbroken = [times for times in rising if np.diff(times).max() < DAY]
        if len(unbroken) != 1:
            raise ValueError(
                f"dates such as {first_date} may have the day or the month first. Save them as "
                "year-month-day."
            )
        return unbroken[0]

    def seconds(self) -> np.ndarray:
        """Seconds since the first stamp, with NaN for a row that has none."""
        times = np.array(self.clock)
        known = np.isfinite(times)
        if known.any():
            times[known] = self._elapsed(times[known] - times[known][0], np.array(self.day)[known])
        return times

    def _days(self, day_first: bool) -> np.ndarray | None:
        """Each distinct date in days from the first, or None if they do not have this order."""
        import pandas as pd

        dates = list(self.dates)
        year_first = str(dates[0])[:4].isdecimal()
        if day_first and year_first:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas remarks on the order, and both are tried
            try:
                parsed = pd.to_datetime(dates, dayfirst=day_first)
            except ValueError:
                return None
        return np.asarray(parsed - parsed[0]) / np.timedelta64(1, "D")
