"""A clock or a date that is written as one number, such as 101500 for a quarter past ten."""

import re
from typing import Literal

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.records import labels
from jaxmag.records.table import Column

from . import calendar

_CLOCK = ("hour", "minute", "second")
_DATE = ("year", "month", "day")
# The parts of each of `labels.DIGIT_FORMS`. All but the first have two digits.
_PARTS = {
    "hhmmss": _CLOCK,
    "hhmmssfff": _CLOCK,
    "hhmm": _CLOCK[:2],
    "mmss": _CLOCK[1:],
    "yyyymmddhhmmss": _DATE + _CLOCK,
    "yymmddhhmmss": _DATE + _CLOCK,
    "yyyymmddhhmm": _DATE + _CLOCK[:2],
    "yyyymmddhh": _DATE + _CLOCK[:1],
    "yyyymmdd": _DATE,
}
# The range of each part, without its upper end.
_LIMITS = {"month": (1, 13), "day": (1, 32), "hour": (0, 24), "minute": (0, 60), "second": (0, 60)}
_YEARS = (1900, 2100)
_SHORT_YEARS = (10, 100)  # a leading zero would be lost, and leave a shorter form
_SAMPLED = 100  # numbers that are tried first, which rules out most forms quickly
_ONE_HOUR = 10_000  # as hhmmss. Smaller numbers may as well be hhmm, or seconds with pauses
TOO_MANY_SECONDS = 1e11  # three thousand years
_UNEVEN = 0.25  # of the usual step: a step that differs by more is irregular
_SKIPPED = 40  # the numbers from 60 to 99, which a clock leaves out
_ROUNDING = 0.02  # of a digit, such as the last of 20240301.101500 in double precision


def _parts(numbers: np.ndarray, form: str) -> dict[str, np.ndarray]:
    rest = numbers / 1000 if form.endswith("fff") else numbers
    first, *others = _PARTS[form]
    parts = {}
    for name in reversed(others):
        rest, parts[name] = np.divmod(rest, 100)
    parts[first] = rest
    return {name: parts[name] for name in _PARTS[form]}


def _fits(numbers: np.ndarray, form: str) -> np.ndarray:
    """Whether each number is a time in this form."""
    limits = _LIMITS | {"year": _YEARS if form.startswith("yyyy") else _SHORT_YEARS}
    may_have_fraction = form.endswith("ss")
    fits = (numbers % 1 == 0) | may_have_fraction
    for name, values in _parts(numbers, form).items():
        least, end = limits[name]
        fits &= (least <= values) & (values < end)
    if form.startswith("hh"):  # some loggers end a day at 24:00
        fits |= numbers == 24 * _leading_place(form)
    return fits


def _leading_place(form: str) -> int:
    """The place value of a form's first two digits: 10000 for hhmmss."""
    return 10 ** (len(form) - 2)


def _seconds(numbers: np.ndarray, form: str) -> np.ndarray:
    return calendar.elapsed_seconds(_parts(numbers, form))


def _irregular(times: np.ndarray) -> np.ndarray:
    """Which steps are unlike the usual one. A stamp that is repeated takes no step."""
    steps = np.diff(times)
    usual = np.quantile(steps[steps != 0], 0.5, method="lower")
    return (steps != 0) & (np.abs(steps - usual) > _UNEVEN * abs(usual))


def _verdict(numbers: np.ndarray, form: str, padded: bool) -> Literal["sure", "possible", "no"]:
    """Whether numbers that all fit the form are a clock.

    A clock gives itself away where it carries: from 59 to 100 it takes an ordinary step.
    """
    if numbers.min() > TOO_MANY_SECONDS or padded:
        return "sure"
    carry = 100_000 if form.endswith("fff") else 100
    carries = np.diff(numbers // carry) != 0
    if not carries.any():
        return "no"  # as seconds, they take the same steps

    irregular = _irregular(numbers)
    explained = irregular & ~_irregular(_seconds(numbers, form))
    jumps = (irregular & carries) | explained
    if not jumps.any():  # such as 101500, 101600, 101700: minutes, or steps of 100 s
        return "possible" if form == "hhmmss" and _both_even(numbers) else "no"

    # Without its first part the form could be a shorter one, or plain seconds that pause.
    complete = numbers.max() >= _leading_place(form) or np.any(np.diff(numbers) < 0)
    explains_most_jumps = 2 * explained.sum() > jumps.sum()
    if explains_most_jumps:
        return "sure" if complete and form.startswith(("hhmmss", "yy")) else "possible"
    return "possible" if form == "hhmmss" and complete and _never_pauses(numbers) else "no"


def _both_even(numbers: np.ndarray) -> bool:
    """Whether numbers that are evenly spaced as seconds are so as hhmmss too."""
    return numbers.min() >= _ONE_HOUR and not _irregular(_seconds(numbers, "hhmmss")).any()


def _never_pauses(numbers: np.ndarray) -> bool:
    """Whether uneven stamps run on through most minutes, as seconds in bursts would not."""
    minutes = np.unique(numbers // 100)
    return bool(np.mean(np.diff(minutes) <= 1) > 0.5)


def form_of(column: Column, values: np.ndarray) -> str | None:
    """The form of a time column that states no unit, or None if it is a plain count."""
    numbers = values[np.isfinite(values)]
    if len(numbers) < 2 or numbers.min() == numbers.max():
        return None
    sample = numbers[:: len(numbers) // _SAMPLED + 1]
    verdicts = {}
    for form in labels.DIGIT_FORMS:
        if _fits(sample, form).all() and _fits(numbers, form).all():
            padded = form == "hhmmss" and column.padded_to == len(form)
            verdicts[form] = _verdict(numbers, form, padded)

    sure = [form for form, verdict in verdicts.items() if verdict == "sure"]
    if "hhmm" in verdicts and _passes_midnight(numbers):
        return "hhmm"
    if len(sure) == 1:
        return sure[0]
    possible = sure or [form for form, verdict in verdicts.items() if verdict == "possible"]
    if possible:
        raise ValueError(
            f"times such as {numbers[-1]:.15g} may be a clock that is written as "
            f"{' or '.join(possible)}. Set `time_unit` to {' or '.join(map(quote, possible))}, or "
            "to 's' if they count seconds."
        )
    return None


def _passes_midnight(numbers: np.ndarray) -> bool:
    """Whether the numbers fall, and each fall is an ordinary step of a clock in hhmm."""
    falls = np.diff(numbers) < 0
    times = _seconds(numbers, "hhmm")
    return bool(falls.any() and np.all(np.diff(times) >= 0) and not _irregular(times)[falls].any())


def skips_sixties(values: np.ndarray) -> bool:
    """Whether two of the digits carry from 59 to 100, as in a clock of a form not known here."""
    numbers = np.unique(values[np.isfinite(values)])
    if len(numbers) < 3:
        return False
    steps = np.diff(numbers)
    usual = np.quantile(steps, 0.5, method="lower")
    excess = steps[steps > (1 + _UNEVEN) * usual] - usual
    if len(excess) < 2:
        return False
    # Each carry skips 40 units of one decimal place, and the two digits there stay below 60.
    place = np.quantile(excess, 0.5, method="lower") / _SKIPPED
    decade = 10 ** np.round(np.log10(place))
    pairs = (numbers / decade + _ROUNDING) % 100
    is_decimal_place = abs(place / decade - 1) < _ROUNDING
    return bool(is_decimal_place and pairs.max() < 60 + 2 * _ROUNDING)


def read(values: np.ndarray, form: str, dates: np.ndarray | None) -> tuple[np.ndarray, str]:
    """Seconds since the first time, and that time. `dates` has each row's day, in seconds."""
    known = np.isfinite(values)
    values = np.where(known, values, np.nan)
    wrong = np.flatnonzero(known & ~_fits(values, form))
    if wrong.size:
        raise ValueError(
            f"sample {wrong[0] + 1} has the time {values[wrong[0]]:.15g}, which is not {form}."
        )
    if not known.any():
        return values, ""
    parts = _parts(values, form)
    first = {name: float(part[known][0]) for name, part in parts.items()}
    if dates is not None and "day" not in parts:
        parts = {"day": dates / calendar.DAY} | parts
    day = "-".join(f"{first[name]:02.0f}" for name in _DATE if name in first)
    clock = ":".join(f"{first.get(name, 0):09.6f}".rstrip("0").rstrip(".") for name in _CLOCK)
    return calendar.elapsed_seconds(parts), f"{day} {clock}".strip()


def is_date(column: Column) -> bool:
    return bool(re.fullmatch(r"(?i)\W*(date|datum|yyyymmdd)", labels.stem(column.name)))


def days(dates: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """A column of numbers as each row's day in seconds, or None where the clock's `times` do."""
    if _fits(dates[np.isfinite(dates)], "yyyymmdd").all():
        return read(dates, "yyyymmdd", None)[0]
    changes = np.abs(np.diff(dates)) > 0
    runs_on = np.abs(np.diff(times)) < calendar.HOUR  # so a new date can only be the next day
    if np.any(changes & ~runs_on):
        raise ValueError(
            f"dates such as {dates[0]:.15g} do not say how many days pass between two rows. Save "
            "them as year-month-day."
        )
    return None
