"""What every kind of file is reduced to before time and signal are picked out."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import labels

Entry = tuple[str, Any, Mapping[str, Any]]  # in a binary file: a name, an array and its attributes
ALIAS = "jaxmag alias"  # the attribute that gives an entry a second name
HEAD_ROWS = 2000  # that are looked at to tell what each column is, before any is loaded in full


@dataclasses.dataclass(eq=False)
class Column:
    """`head` holds the first numbers. Columns of one `group` have their rows in common.

    A column of dates or clock times has `stamps` set, and loads as seconds.
    """

    name: str
    unit: str
    head: np.ndarray
    position: int
    group: int | None = None
    stamps: bool = False
    days_only: bool = False  # its stamps are dates that repeat, so the clock is elsewhere
    padded_to: int = 0  # the digits before the point, where leading zeros fill them up
    coded: bool = False  # it holds words that start with a digit, such as the zone 33U
    alias: str = ""


class Note(NamedTuple):
    """A `key: value` from outside the data, about the column at `position` or about them all."""

    key: str
    value: str
    position: int | None = None


@dataclasses.dataclass
class Table:
    """A file's columns and notes. `load` gives all the values of the columns that it is passed."""

    columns: list[Column]
    notes: list[Note]
    load: Callable[[list[Column]], list[np.ndarray]]
    marks_missing: bool = False  # the format itself says that rows of nines are missing values
    exact_times: bool = False  # uneven times are meant, and are no jitter
    first_row: str = ""
    first_stamp: str = ""
    blank: list[Column] = dataclasses.field(default_factory=list)  # named, and at first empty
    mixed: list[str] = dataclasses.field(default_factory=list)  # names of text among numbers
    unread_header: str = ""  # a last line of text that could not be matched with the columns

    def peers(self, group: object) -> list[Column]:
        """The columns of one group."""
        return [column for column in self.columns if column.group == group]

    def about(self, topic: str, column: Column) -> list[Note]:
        """The notes on a topic: the column's own, or else the general ones."""
        found = [n for n in self.notes if labels.topic(n.key) == topic and n.value.strip()]
        own = [note for note in found if note.position == column.position]
        return own or [note for note in found if note.position is None]

    def note(self, topic: str, column: Column) -> str:
        """The value of the first such note, or empty text."""
        return next((note.value for note in self.about(topic, column)), "")
