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
        return text
    try:
        (parsed,) = tomllib.loads(f"value = {text}").values()
    except ValueError:
        try:
            return float(text)
        except ValueError:
            return {"True": True, "False": False}.get(text, text)
    return (
        parsed
        if isinstance(parsed, int | float | str | list) and "#" not in text.split('"')[-1]
        else text
    )


def assignments(flag: str, texts: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, equals, rest = text.partition("=")
        if not equals or not name.strip():
            raise ValueError(
                f"{flag} {quote(text)} is not allowed: it must have the form NAME=VALUE."
            )
        if found.setdefault(name.strip(), rest) != rest:
            raise ValueError(f"{flag} gives {quote(name.strip())} twice, with different values.")
    return found


def listed(name: str, text: str) -> list[Any]:
    return [value(name, part) for part in text.split(",")]


def lists(flag: str, texts: list[str]) -> dict[str, list[Any]]:
    return {name: listed(name, text) for name, text in assignments(flag, texts).items()}
