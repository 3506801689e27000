"""Choosing a table's channels, and naming them."""

import collections
from collections.abc import Sequence

import numpy as np

from jaxmag.core.messages import quote, suggest, warn

from . import labels, roles
from .table import Column, Table

_MOST_LISTED = 20  # channels in a message


def signals_of(table: Table) -> list[Column]:
    signals = roles.signals(table)
    if not signals:
        row = f" in rows such as {quote(table.first_row)}" if table.first_row else ""
        raise ValueError(f"there is no column of plain numbers besides the time{row}.")
    return signals


def only_signal(signals: list[Column]) -> Column:
    candidates = [signal for signal in signals if not signal.coded] or signals
    if len(candidates) > 1:
        raise ValueError(
            f"there are several channels ({_listing(signals)}). Choose one with `column`."
        )
    return candidates[0]


def all_signals(table: Table) -> list[Column]:
    """With those that start blank. Arrays of a binary file that are shorter are left out."""
    found = signals_of(table)
    signals = [signal for signal in found if not signal.coded] + table.blank
    mixed = table.mixed + [signal.name for signal in found if signal.coded]
    if mixed:
        warn(f"These columns are not plain numbers, and were left out: {listed(mixed)}.")
    if not signals:
        raise ValueError("it has no channel of plain numbers.")
    longest = max(signal.group or 0 for signal in signals)
    short = [signal.name for signal in signals if (signal.group or 0) < longest]
    if short:
        warn(f"These arrays are shorter than the channels, and were left out: {listed(short)}.")
    kept = (signal for signal in signals if (signal.group or 0) == longest)
    return sorted(kept, key=lambda signal: signal.position)


def find_signal(signals: list[Column], column: str | int, blank: Sequence[Column] = ()) -> Column:
    """By name, or else by position. Those that start `blank` have only a name."""
    if isinstance(column, str):
        named = _find_by_name(signals, column) or _find_by_name(list(blank), column)
        if named:
            return named
    if str(column).isdecimal() and int(column) < len(signals):
        return signals[int(column)]
    hint = suggest(str(column), (signal.name for signal in signals))
    raise ValueError(
        f"column = {quote(column)} is none of the channels ({_listing(signals)}).{hint}"
    )


def place_among(names: Sequence[str], wanted: str | int) -> int:
    """That of a channel of a record, which is looked up as a file's column is."""
    columns = [Column(name, "", np.zeros(0), place) for place, name in enumerate(names)]
    spelling = wanted if isinstance(wanted, int) or wanted in names else labels.stem(wanted)
    return find_signal(columns, spelling).position


def _find_by_name(signals: list[Column], name: str) -> Column | None:
    """By the whole name, then without the unit, then in any case, and last by the alias."""
    wanted = (name.strip(), name.casefold())
    for spelling in (str.strip, labels.stem, lambda label: labels.stem(label).casefold()):
        found = [signal for signal in signals if spelling(signal.name) in wanted]
        if len(found) > 1:
            raise ValueError(
                f"several channels are named {quote(name)} ({_listing(signals)}). Give "
                "`column` a position."
            )
        if found:
            return found[0]
    for signal in signals:
        if signal.alias and signal.alias == name.strip():
            return signal
    return None


def _listing(signals: list[Column]) -> str:
    shown = enumerate(signals[:_MOST_LISTED])
    listing = ", ".join(f"{i}: {quote(signal.name or 'unnamed')}" for i, signal in shown)
    if len(signals) > _MOST_LISTED:
        listing += f", and more: {len(signals)} channels in all"
    return listing


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(quote, names[:_MOST_LISTED])) + more


def channel_names(signals: list[Column], units: list[str]) -> list[str]:
    """Each heading without its unit. One that is blank or not the only one gets its position."""
    names = []
    for signal, unit in zip(signals, units, strict=True):
        stem, unit_in_name = labels.split_unit(signal.name)
        names.append(stem if unit and unit_in_name == unit else signal.name.strip())
    counts = collections.Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name}:{place}".removeprefix(":")
        for place, name in enumerate(names)
    ]
