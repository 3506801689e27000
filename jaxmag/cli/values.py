"""The values in options such as --set and --over."""

import tomllib
from typing import Any

from jaxmag.core.messages import quote


def value(name: str, text: str) -> Any:
    """A TOML value, or else a word or a path, which needs no quotes."""
    text = text.strip()
    if text == "unset":
        return None
    if name.endswith((".path", ".unit")) and text[:1] not in "\"'":
        return text  # even if it looks like a number
    try:
        (parsed,) = tomllib.loads(f"value = {text}").values()
    except ValueError:
        return _python_value(text)
    # TOML would drop what follows a # as a comment, and make a date of some words.
    has_comment = "#" in text.split('"')[-1]
    if has_comment or not isinstance(parsed, int | float | str | list):
        return text
    return parsed


def _python_value(text: str) -> float | bool | str:
    """Python allows spellings that TOML does not, such as .5 and True."""
    try:
        return float(text)
    except ValueError:
        return {"True": True, "False": False}.get(text, text)


def assignments(flag: str, texts: list[str]) -> dict[str, str]:
    """The names and the unparsed values in a repeated option of the form NAME=VALUE."""
    found: dict[str, str] = {}
    for text in texts:
        name, equals, rest = text.partition("=")
        name = name.strip()
        if not equals or not name:
            raise ValueError(
                f"{flag} {quote(text)} is not allowed: it must have the form NAME=VALUE."
            )
        if name in found and found[name] != rest:
            raise ValueError(f"{flag} gives {quote(name)} twice, with different values.")
        found[name] = rest
    return found


def listed(name: str, text: str) -> list[Any]:
    """The values in V1,V2,…"""
    return [value(name, part) for part in text.split(",")]


def lists(flag: str, texts: list[str]) -> dict[str, list[Any]]:
    """The values in a repeated option of the form NAME=V1,V2,…"""
    return {name: listed(name, text) for name, text in assignments(flag, texts).items()}
