"""Dates and clock times."""

import array
import datetime
import math
import re
import warnings

import numpy as np

from jaxmag.core.messages import quote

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


class Stamps:
    """Collects stamps row by row. Each distinct date is parsed only once."""

    def __init__(self) -> None:
        self.dates: dict[str | None, int] = {}
        self.date: str | None = None  # some loggers write it only when it changes
        self.day, self.clock = array.array("i"), array.array("d")
        self.origin: int | None = None  # kept apart, so that fractions keep their precision
        self.turn = 3600  # the seconds after which the clock comes round

    def add(self, stamp: str) -> None:
        """Empty text is a row without a stamp."""
        if not stamp:
            self.day.append(0)
            self.clock.append(math.nan)
            return
        found = STAMP.fullmatch(stamp)
        if not found:
            raise ValueError
        hours, minutes, seconds = (int(found[part] or 0) for part in "hms")
        if found["fraction"] and found["s"] is None:  # mm:ss.f, as spreadsheets show it
            hours, minutes, seconds = 0, hours, minutes
        else:
            self.turn = 86400
        if found["half"]:
            hours = hours % 12 + 12 * (found["half"][0] in "Pp")
        if found["sign"]:
            minutes -= int(found["sign"] + "1") * (60 * int(found["zh"]) + int(found["zm"] or 0))
        self.date = found["date"] or self.date
        self.day.append(self.dates.setdefault(self.date, len(self.dates)))
        whole = 3600 * hours + 60 * minutes + seconds
        self.origin = whole if self.origin is None else self.origin
        self.clock.append(whole - self.origin + float(f"0.{found['fraction'] or 0}"))

    def seconds(self) -> np.ndarray:
        """Seconds since the first stamp, with NaN for a row that has none."""
        times = np.array(self.clock)
        known = np.isfinite(times)
        if known.any():
            times[known] = self._elapsed(times[known] - times[known][0], np.array(self.day)[known])
        return times

    def _elapsed(self, clock: np.ndarray, day: np.ndarray) -> np.ndarray:
        if list(self.dates) == [None]:  # a clock alone comes round
            return clock + self.turn * np.cumsum(np.diff(clock, prepend=0) < -self.turn / 2)
        if None in self.dates:
            raise ValueError("the first clock times have no date, but later ones do. Add it.")
        readings = [days for first in (False, True) if (days := self._days(first)) is not None]
        if not readings:
            raise ValueError(f"the dates from {quote(next(iter(self.dates)))} on cannot be read.")
        options = [clock + 86400 * days[day] for days in readings]
        options = [t for t in options if np.all(np.diff(t) >= 0)] or options[:1]
        if len(options) > 1 and not np.array_equal(options[0], options[1]):
            # In the wrong order of day and month, the step over midnight takes a month.
            options = [t for t in options if np.diff(t).max() < 86400]
            if len(options) != 1:
                raise ValueError(
                    f"dates such as {quote(next(iter(self.dates)))} may have the day or the month "
                    "first. Save them as year-month-day."
                )
        return options[0]

    def _days(self, day_first: bool) -> np.ndarray | None:
        import pandas as pd

        dates = list(self.dates)
        if day_first and str(dates[0])[:4].isdecimal():
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas remarks on the order, and both are tried
            try:
                parsed = pd.to_datetime(dates, dayfirst=day_first)
            except ValueError:
                return None
        return np.asarray(parsed - parsed[0]) / np.timedelta64(1, "D")
