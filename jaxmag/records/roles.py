"""Which of a table's columns is its time, which counts its rows, and which are signals."""

import re

import numpy as np

from . import labels
from .clocks import digits
from .table import Column, Table

# An unnamed column is told from a signal by its steps. Stricter values would miss a clock with
# jitter, gaps or a restart, and looser ones would take a drifting signal for the time.
_STEADY_STEP = 0.5  # of the median step: how far a steady one may differ from it
_STEADY_SHARE = 0.7  # of the steps, that must be steady
_RISES_PER_FALL = 4


def signals(table: Table) -> list[Column]:
    """The columns that are neither time nor a count of rows."""
    groups = {column.group for column in table.columns}
    times = [_find_time(table, group) for group in groups]

    def is_time(column: Column) -> bool:
        return column in times or column.stamps or _is_named_time(column)

    return [column for column in table.columns if not (is_time(column) or _is_index(table, column))]


def time_columns(table: Table, signals: list[Column]) -> list[Column | None]:
    """The column that most likely holds the times of each of these signals of one group."""
    group = signals[0].group
    time = _find_time(table, group)
    if time is None or not time.name:
        return [time] * len(signals)
    # Where each channel has a time column of its own, it stands on the channel's left.
    namesakes = [column for column in reversed(table.peers(group)) if column.name == time.name]
    return [
        next((column for column in namesakes if column.position < signal.position), time)
        for signal in signals
    ]


def date_column(table: Table, time: Column) -> Column | None:
    """The column that has the days, where the time column may have only the clock."""
    if time.stamps or time.unit in labels.SECONDS:
        return None
    for column in table.peers(time.group):
        has_numeric_dates = digits.is_date(column) and np.isfinite(column.head).any()
        if column is not time and (column.days_only or has_numeric_dates):
            return column
    return None


def looks_like_time(table: Table, column: Column) -> bool:
    """By its name or its unit; in a table without names, by having fractions."""
    if column.stamps or column.unit or table.note("time_unit", column) or _is_named_time(column):
        return True
    nameless = all(re.fullmatch(r"(.*:)?\d*", peer.name) for peer in table.peers(column.group))
    return nameless and bool(np.any(column.head % 1 > 0))


def _is_named_time(column: Column) -> bool:
    return labels.is_time(labels.stem(column.name))


def _is_index(table: Table, column: Column) -> bool:
    """Whether it only numbers the rows."""
    peers = table.peers(column.group)
    counts_by_ones = len(column.head) > 1 and np.all(np.diff(column.head) == 1)
    if len(peers) < 2 or not counts_by_ones or labels.is_unit(column.unit):
        return False
    if column.name and labels.is_counter(column.name):
        return True
    return column is peers[0] and not labels.is_time(column.name) and column.head[0] in (0, 1)


def _find_time(table: Table, group: object) -> Column | None:
    peers = [column for column in table.peers(group) if not _is_index(table, column)]
    named = [column for column in peers if not column.stamps and _is_named_time(column)]
    stamped = [column for column in peers if column.stamps]
    best_first = [
        # Elapsed seconds are finer than the clock times that loggers put beside them.
        *(column for column in named if column.unit in labels.SECONDS),
        *(column for column in stamped if not column.days_only),
        *named,
        *stamped,
        *(column for column in peers if column.unit in labels.SECONDS and _rises(column.head)),
    ]
    if best_first:
        return best_first[0]
    if len(peers) > 1 and _runs_like_time(table, peers[0]):
        return peers[0]
    return None


def _runs_like_time(table: Table, column: Column) -> bool:
    """Whether a first column that nothing labels as time behaves like it."""
    if column.unit:
        return False
    steady = _is_steady(column.head)
    forwards = _rises(column.head) and (steady or not column.name)
    backwards = steady and _rises(column.head[::-1])
    header_has_clock = any(table.about(topic, column) for topic in ("step", "rate"))
    return (forwards or backwards) and (looks_like_time(table, column) or not header_has_clock)


def _is_steady(values: np.ndarray) -> bool:
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    if not steps.size:
        return False
    median = np.median(steps)
    return bool(np.mean(np.abs(steps - median) < _STEADY_STEP * median) > _STEADY_SHARE)


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(np.sum(steps > 0) > _RISES_PER_FALL * np.sum(steps < 0))
