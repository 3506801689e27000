"""Rows at a rate that the user states, where the stamps are uneven or incomplete."""

import numpy as np

from jaxmag.core.messages import warn

from .sampling import MOST_ROWS

_AGREES = 0.01  # the relative difference of two rates that is not worth a word
_CONTRADICTS = 0.1  # and that which a loop's nominal rate cannot explain
_HURRIED = 0.5  # of a step: rows that follow so soon are catching up after a delay
_ABSENT = 0.75  # of a step: a lasting delay of more than this is an absent row
_MOST_GAPS = 0.25  # of the steps: if more look like gaps, it is the rate that is wrong


def _contradiction(sample_rate: float, own: float) -> ValueError:
    return ValueError(
        f"sample_rate = {sample_rate:g} Hz, but the file's own times give {own:g} Hz. "
        "Leave it out, or set `time_unit` if those times are not in seconds."
    )


def agrees(step: float, sample_rate: float) -> bool:
    return abs(step * sample_rate - 1) <= _AGREES


def check_rate(step: float, sample_rate: float | None) -> None:
    if sample_rate is not None and not agrees(step, sample_rate):
        raise _contradiction(sample_rate, 1 / step)


def _absent_rows(rows: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Between each two stamps. These are the `ticks` of the stated clock at the given `rows`.

    A stamp that is merely late is followed by rows that catch up. A gap delays all that follow.
    """
    lag = ticks - rows
    spans = np.diff(rows)
    on_time = np.flatnonzero(np.diff(ticks) >= _HURRIED * spans)
    # The most rows that arrive together. A delay counts only if it outlasts such a burst.
    burst = int(np.diff(on_time, prepend=-1, append=len(spans)).max())
    padded = np.concatenate([np.full(burst - 1, np.inf), lag, np.full(burst - 1, -np.inf)])
    least = _running_minimum(padded, burst)
    delay = np.minimum(least[burst:] - least[:-burst], np.diff(lag))
    gaps = delay > _ABSENT * burst + _CONTRADICTS * (spans - 1)
    if gaps.sum() > max(_MOST_GAPS * len(gaps), 1):
        return np.zeros(len(gaps))
    return np.where(gaps, np.rint(delay), 0)


def _running_minimum(values: np.ndarray, width: int) -> np.ndarray:
    """Over each whole window of this width."""
    from scipy import ndimage

    centred = ndimage.minimum_filter1d(values, width)
    windows = len(values) - width + 1
    return centred[width // 2 :][:windows]


def paced(stamps: np.ndarray, sample_rate: float) -> tuple[np.ndarray, float]:
    """Even times for all rows, and how long before the first stamp they begin.

    NaN is a row without a stamp. Where the stamps show a gap, the rows stay absent.
    """
    rows = np.flatnonzero(np.isfinite(stamps))
    index = np.arange(len(stamps), dtype=float)
    lead = rows[0] / sample_rate if rows.size else 0.0
    steps = np.diff(stamps[rows])
    if np.any(steps < 0) or not np.any(steps > 0):  # such stamps say nothing of the rate
        return index / sample_rate, lead

    ticks = (stamps[rows] - stamps[rows[0]]) * sample_rate
    if not 0 < ticks[-1] < MOST_ROWS:
        raise _contradiction(sample_rate, 1 / steps.mean())
    absent = np.zeros(len(stamps))
    absent[rows[1:]] = _absent_rows(rows, ticks)
    index += np.cumsum(absent)
    # Of stamps that repeat, only the first tells when its row was taken.
    fresh = np.flatnonzero(steps > 0) + 1
    never_repeat = bool(np.all(steps > 0))
    if never_repeat or len(fresh) < 2:
        fresh = np.append(0, fresh)
    placed = index[rows[fresh]]
    own_rate = sample_rate * np.ptp(placed) / np.ptp(ticks[fresh])
    complete = len(rows) == len(stamps) and never_repeat
    if complete and abs(sample_rate / own_rate - 1) > _CONTRADICTS:
        raise _contradiction(sample_rate, own_rate)

    _warn_of_gaps(absent)
    _warn_of_mismatch(sample_rate, own_rate, stray=np.ptp(ticks[fresh] - placed) / 2)
    start = stamps[0] if complete else 0.0
    return start + index / sample_rate, lead


def _warn_of_gaps(absent: np.ndarray) -> None:
    if absent.any():
        warn(
            f"The time stamps have {np.count_nonzero(absent)} gap(s), the first before sample "
            f"{np.argmax(absent > 0) + 1}. About {absent.sum():.0f} rows are absent there, and "
            "stay so."
        )


def _warn_of_mismatch(sample_rate: float, own_rate: float, stray: float) -> None:
    """The stamps give their `own_rate`, and `stray` from the stated clock by so many steps."""
    if not agrees(1 / own_rate, sample_rate):
        warn(
            f"The rows were spaced evenly at sample_rate = {sample_rate:g} Hz, but their time "
            f"stamps give {own_rate:.5g} Hz. If the stamps are right, so is that rate."
        )
    elif stray > 1:
        warn(
            f"The rows were spaced evenly at sample_rate = {sample_rate:g} Hz, but their time "
            f"stamps stray from that clock by up to {stray / sample_rate:.2g} s. If the samples "
            "were taken at those times, lines will be blurred."
        )
