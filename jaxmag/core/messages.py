"""Warnings, and the wording that error messages share."""

import difflib
import math
import reprlib
import warnings
from collections.abc import Iterable, Sequence

_LONGEST_QUOTE = 120  # characters: room for a usual path, but not for the contents of a file
_PLAIN_DIGITS = 4  # of a value whose error does not say how many matter
_MOST_DIGITS = 16  # that a double holds
_LEAST_SIMILARITY = 0.6  # of a suggested name; difflib's own default


class JaxmagWarning(UserWarning):
    """A result was computed, but there is a reason to distrust it.

    A result also keeps the texts of its warnings, in the attribute `warnings`.

    Examples:
        To stop a script at the first doubt:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jm.JaxmagWarning):
        ...     jm.vapour("Rb-87", 300, power=1e-3, detuning=1e9, linewidth=1e9)
        Traceback (most recent call last):
        jaxmag.core.messages.JaxmagWarning: The probe is only 1 linewidths from resonance, ...
    """


def warn(message: str) -> None:
    warnings.warn(message, JaxmagWarning, stacklevel=3)


def announce(notes: Sequence[str]) -> list[str]:
    """Warn of each note once, and give them back to be kept in a result."""
    for note in dict.fromkeys(notes):
        warn(note)
    return list(notes)


def quote(value: object) -> str:
    """A value as a message quotes it: short, on one line, control characters escaped."""
    if isinstance(value, float):
        return f"{value:.10g}"
    short = reprlib.Repr()
    short.maxstring = _LONGEST_QUOTE
    short.maxother = _LONGEST_QUOTE
    return " ".join(short.repr(value).split("\n"))


def suggest(word: str, known: Iterable[str]) -> str:
    """' Did you mean …?' for the closest known name, or nothing."""
    known = list(known)
    lacking_section = [name for name in known if name.rpartition(".")[2] == word]
    close = lacking_section or difflib.get_close_matches(word, known, n=1, cutoff=_LEAST_SIMILARITY)
    return f" Did you mean {close[0]}?" if close else ""


def with_error(value: float, stderr: float) -> str:
    """To two digits of the error."""
    digits = _PLAIN_DIGITS
    if 0 < stderr < abs(value):
        decades_apart = math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr))
        digits = min(2 + decades_apart, _MOST_DIGITS)
    text = f"{value:#.{digits}g}".removesuffix(".")  # '#' keeps the last zeros, and a bare point
    return f"{text} ± {stderr:.2g}"
