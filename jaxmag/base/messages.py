"""Warnings, and the wording that error messages share."""

import difflib
import reprlib
import warnings
from collections.abc import Iterable
from typing import Any


class JaxmagWarning(UserWarning):
    """A result was computed, but there is a reason to distrust it."""


def warn(message: str) -> None:
    warnings.warn(message, JaxmagWarning, stacklevel=3)


def shown(value: Any) -> str:
    """A value as a message quotes it: short, on one line, control characters escaped."""
    if isinstance(value, float):
        return f"{value:.10g}"
    short = reprlib.Repr()
    short.maxstring = short.maxother = 120
    return " ".join(short.repr(value).split("\n"))


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean …?' for the closest known name, or nothing."""
    known = list(known)
    close = [name for name in known if name.rpartition(".")[2] == word][:1]
    close = close or difflib.get_close_matches(word, known, n=1, cutoff=0.6)
    return f" Did you mean {close[0]}?" if close else ""
