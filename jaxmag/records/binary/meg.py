"""Recordings of MEG and EEG, which MNE-Python reads."""

from typing import Any

import numpy as np

from jaxmag.core.messages import warn
from jaxmag.records.channels import listed
from jaxmag.records.table import HEAD_ROWS, Column, Table

_ENDINGS = (
    ".fif", ".fif.gz", ".ds", ".con", ".sqd", "_meg.bin",
    ".edf", ".bdf", ".gdf", ".vhdr", ".set", ".cnt", ".mff",
)  # fmt: skip
_UNITS = {112: "T", 201: "T/m", 107: "V"}  # by their codes in the FIFF format
_NOT_MEASURED = 3  # the code of a trigger channel, whose volts are only numbers


def is_raw(source: object) -> bool:
    """Whether it is an `mne.io.Raw`, without importing MNE."""
    return any(kind.__name__ == "BaseRaw" for kind in type(source).__mro__)


def is_for_mne(path: str) -> bool:
    return path.lower().rstrip("/\\").endswith(_ENDINGS)


def open_raw(path: str) -> Any:
    try:
        from mne import io
    except ImportError:
        raise ValueError(
            "this format needs MNE-Python, which jaxmag's extra `mne` installs."
        ) from None
    try:
        return io.read_raw(path, verbose="error")
    except Exception as error:  # each of its readers has errors of its own
        raise ValueError(f"MNE-Python cannot read it: {error}") from None


def table_of(raw: Any) -> Table:
    """Only the channels that are asked for are loaded. Spans that are marked as bad are missing."""
    time = Column("time", "s", raw.times[:HEAD_ROWS], position=-1)
    channels = [
        Column(own["ch_name"], _unit_of(own), np.zeros(0), position)
        for position, own in enumerate(raw.info["chs"])
    ]

    def load(wanted: list[Column]) -> list[np.ndarray]:
        picked = [column for column in wanted if column is not time]
        picks = [column.position for column in picked]
        values = raw.get_data(picks, reject_by_annotation="NaN", verbose="error")
        bad = [column.name for column in picked if column.name in raw.info["bads"]]
        if bad:
            warn(f"The recording marks these channels as bad: {listed(bad)}.")
        rows = iter(np.array(values, float))
        return [np.array(raw.times) if column is time else next(rows) for column in wanted]

    return Table([time, *channels], [], load)


def _unit_of(channel: dict[str, Any]) -> str:
    return "" if channel["kind"] == _NOT_MEASURED else _UNITS.get(int(channel["unit"]), "")
