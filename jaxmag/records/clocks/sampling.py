"""Recovering an even clock from rounded or jittered time stamps."""

import numpy as np

NOT_A_RECORD = (
    "The record must be a DataArray over time in seconds, as read_record gives: "
    'xarray.DataArray(values, {"time": times}).'
)
MOST_ROWS = 2**53  # beyond which doubles cannot count
_RATES = (1e-30, 1e30)  # Hz: beyond any instrument, and well within the range of the arithmetic


def even_clock(times: np.ndarray) -> tuple[float, float, np.ndarray] | None:
    """(start, step, index) such that times ≈ start + step·index, or None if there is none.

    The index skips where samples are absent. The times must not decrease.
    """
    elapsed, gaps = times - times[0], np.diff(times)
    if len(times) < 2 or not elapsed[-1] > 0:
        return None
    # Stamps that are coarser than the clock repeat, or stretch every few rows. Fewer than three
    # long gaps are absent samples instead.
    least = float(gaps[gaps > 0].min())
    coarse = np.any(gaps == 0) or np.sum(gaps > 1.5 * least) >= 3
    index, step = np.arange(len(times)), float(elapsed[-1]) / (len(times) - 1)
    if np.abs(elapsed - step * index).max() < 1e-9 * step:  # the usual case, found quickly
        return float(times[0]), step, index
    fit = _line(index, elapsed)
    quantum = float(gaps.max()) if np.any(gaps == 0) else least
    if fit[2] <= max(0.3 * fit[1], 0.55 * quantum * coarse) or _jitter(elapsed, gaps, fit):
        return times[0] + fit[0], fit[1], np.arange(len(times))
    if np.any(gaps == 0):
        return None
    median = np.quantile(gaps, 0.5, method="lower")
    usual = gaps[np.abs(gaps - median) < median / 2].mean()
    if elapsed[-1] / MOST_ROWS > usual:
        return None
    index = np.concatenate([[0], np.cumsum(np.maximum(np.rint(gaps / usual), 1))]).astype(np.int64)
    start, step, worst = _line(index, elapsed)
    return (times[0] + start, step, index) if worst <= 0.3 * step else None


def _jitter(elapsed: np.ndarray, gaps: np.ndarray, fit: tuple[float, float, float]) -> bool:
    """Whether the stamps scatter about the line independently; an absent row shifts them all."""
    residual = elapsed - fit[0] - fit[1] * np.arange(len(elapsed))
    return len(gaps) > 50 and fit[2] < fit[1] and gaps.var() > 1.5 * residual.var()


def _line(index: np.ndarray, elapsed: np.ndarray) -> tuple[float, float, float]:
    """Offset, slope and largest residual of a straight line through the stamps."""
    centred = index - index.mean()
    step = float(centred @ elapsed / (centred @ centred))
    offset = float(elapsed.mean() - step * index.mean())
    worst = float(np.abs(elapsed - offset - step * index).max())
    if abs(offset) <= worst / 4 or worst < 1e-9 * step:
        # The first stamp is on the line, and is often a round number worth keeping.
        exact = worst < 1e-9 * step
        slope = (
            elapsed[-1] / index[-1] if exact else (index * 1.0) @ elapsed / ((index * 1.0) @ index)
        )
        return 0.0, float(slope), worst
    return offset, step, worst


def place_on_clock(times: np.ndarray, present: int) -> tuple[float, float, np.ndarray]:
    """`even_clock` for a user's record with so many values, or a ValueError that says why not."""
    if not np.isfinite(times).all():
        raise ValueError(
            f"The record's time is missing at sample {np.argmin(np.isfinite(times)) + 1}. Leave "
            "that sample out."
        )
    if present < 2 or not np.all(np.diff(times) >= 0) or times[-1] == times[0]:
        raise ValueError("The record needs two or more samples, at times that increase.")
    rate = (len(times) - 1) / (float(times[-1]) - float(times[0]))
    if not _RATES[0] < rate < _RATES[1]:
        raise ValueError(f"The record's times give {rate:.3g} samples a second. Check their unit.")
    clock = even_clock(times)
    if clock is None or clock[2][-1] > max(100 * len(times), 10**6):
        raise ValueError(
            "The record's samples are not evenly spaced, apart from short gaps. If only the stamps "
            "are uneven, read the file with `sample_rate`, or replace them with even ones: they "
            f"give {rate:.5g} Hz on average. Otherwise take each part on its own."
        )
    return clock
