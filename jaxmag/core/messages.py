"""Warnings, and the wording that error messages share."""

import difflib
import reprlib
import warnings
from collections.abc import Iterable, Sequence

_LONGEST_QUOTE = 120  # characters: room for a usual path, but not for the contents of a file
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
