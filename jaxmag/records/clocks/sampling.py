"""Recovering an even clock from rounded or jittered time stamps."""

from typing import NamedTuple

import numpy as np

from jaxmag.core.messages import warn

NOT_A_RECORD = (
    "The record must be a DataArray over time in seconds, as read_record gives: "
    'xarray.DataArray(values, {"time": times}).'
)
MOST_ROWS = 2**53  # beyond which doubles cannot count
_RATES = (1e-30, 1e30)  # Hz: beyond any instrument, and well within the range of the arithmetic
ROUNDING = 1e-9  # of a step: times that differ by less differ only by the arithmetic's rounding
_ON_CLOCK = 0.3  # of a step: a stamp may be this far off, which one absent row (a half) exceeds
_ON_QUANTUM = 0.55  # of a coarse stamp's resolution: half of it for rounding, and a margin
_LONG_GAP = 1.5  # of the shortest gap: nearer to two of it than to one
_FEWEST_STRETCHED = 3  # long gaps that show coarse stamps; fewer are absent samples instead
_FEWEST_FOR_JITTER = 50  # gaps: with no more, the variances are too uncertain to compare
# The gaps have twice the stamps' variance under independent jitter, and less under a shift.
_JITTER_RATIO = 1.5
# The even clock is laid out in memory, so a long record may not be mostly gaps.
_MOST_TICKS_PER_SAMPLE = 100
_AFFORDABLE_TICKS = 10**6
_FEWEST_REGULAR = 20  # single absences, which chance does not space evenly
_REGULAR = 0.9  # the share of their spacings within a tick of one length
_BLOCK = 2**16  # stamps that are checked at a time, so that a long record needs no more memory


class Clock(NamedTuple):
    """Times start + step·ticks, in seconds. `skipping` has the ticks only if samples are absent."""

    start: float
    step: float
    skipping: np.ndarray | None = None

    def ticks(self, samples: int) -> np.ndarray:
        return np.arange(samples) if self.skipping is None else self.skipping


class _Line(NamedTuple):
    offset: float
    slope: float
    worst_residual: float


def even_clock(times: np.ndarray) -> Clock | None:
    """The even clock behind times that do not decrease, or None if there is none."""
    if len(times) < 2 or not times[-1] > times[0]:
        return None
    mean_step = float(times[-1] - times[0]) / (len(times) - 1)
    if _keeps_step(times, mean_step):  # the usual case
        return Clock(float(times[0]), mean_step)

    elapsed = times - times[0]
    rows = np.arange(len(times))
    gaps = np.diff(times)
    line = _fitted_line(rows, elapsed)
    tolerance = max(_ON_CLOCK * line.slope, _ON_QUANTUM * _coarse_resolution(gaps))
    if line.worst_residual <= tolerance or _is_jitter(elapsed, gaps, line):
        return Clock(times[0] + line.offset, line.slope)

    index = _index_with_absences(elapsed, gaps)
    if index is None:
        return None
    line = _fitted_line(index, elapsed)
    if line.worst_residual <= _ON_CLOCK * line.slope:
        return Clock(times[0] + line.offset, line.slope, index if index[-1] > rows[-1] else None)
    return None


def _keeps_step(times: np.ndarray, step: float) -> bool:
    for first in range(0, len(times), _BLOCK):
        elapsed = times[first : first + _BLOCK] - times[0]
        if not np.abs(elapsed - step * (first + np.arange(len(elapsed)))).max() < ROUNDING * step:
            return False
    return True


def _coarse_resolution(gaps: np.ndarray) -> float:
    """That of stamps that are coarse for their clock, and so repeat or stretch. Otherwise zero."""
    if np.any(gaps == 0):
        return float(gaps.max())
    least = float(gaps[gaps > 0].min())
    stretched = np.sum(gaps > _LONG_GAP * least)
    return least if stretched >= _FEWEST_STRETCHED else 0.0


def _index_with_absences(elapsed: np.ndarray, gaps: np.ndarray) -> np.ndarray | None:
    """Each stamp's tick, if every gap is a whole number of the usual one."""
    if np.any(gaps == 0):
        return None
    median = np.quantile(gaps, 0.5, method="lower")
    usual = gaps[np.abs(gaps - median) < median / 2].mean()
    if elapsed[-1] / MOST_ROWS > usual:
        return None
    ticks = np.maximum(np.rint(gaps / usual), 1)
    return np.concatenate([[0], np.cumsum(ticks)]).astype(np.int64)


def _is_jitter(elapsed: np.ndarray, gaps: np.ndarray, line: _Line) -> bool:
    """Whether the stamps scatter about the line independently; an absent row shifts them all."""
    residual = elapsed - line.offset - line.slope * np.arange(len(elapsed))
    return (
        len(gaps) > _FEWEST_FOR_JITTER
        and line.worst_residual < line.slope
        and gaps.var() > _JITTER_RATIO * residual.var()
    )


def _fitted_line(index: np.ndarray, elapsed: np.ndarray) -> _Line:
    """By least squares, and through the first stamp if it can be: that is often a round number."""
    centred = index - index.mean()
    slope = float(centred @ elapsed / (centred @ centred))
    offset = float(elapsed.mean() - slope * index.mean())
    worst = float(np.abs(elapsed - offset - slope * index).max())
    if worst < ROUNDING * slope:
        return _Line(0.0, float(elapsed[-1] / index[-1]), worst)
    if abs(offset) <= worst / 4:  # well within the scatter
        ticks = index.astype(float)  # whose squares could overflow as integers
        return _Line(0.0, float(ticks @ elapsed / (ticks @ index)), worst)
    return _Line(offset, slope, worst)


def _may_be_rounded(ticks: np.ndarray) -> bool:
    """Whether single ticks are skipped as regularly as a slower clock's rounded stamps skip."""
    spacings = np.diff(np.flatnonzero(np.diff(ticks) == 2))
    if len(spacings) < _FEWEST_REGULAR:
        return False
    counts = np.bincount(spacings)
    return bool(np.convolve(counts, [1, 1, 1]).max() > _REGULAR * len(spacings))


def place_on_clock(times: np.ndarray, present: int) -> Clock:
    """`even_clock` for a user's record with so many values, or a ValueError that says why not."""
    if not np.isfinite(times).all():
        raise ValueError(
            f"The record's time is missing at sample {np.argmin(np.isfinite(times)) + 1}. Leave "
            "that sample out."
        )
    if present < 2 or np.any(times[1:] < times[:-1]) or times[-1] == times[0]:
        raise ValueError("The record needs two or more samples, at times that increase.")
    rate = (len(times) - 1) / (float(times[-1]) - float(times[0]))
    if not _RATES[0] < rate < _RATES[1]:
        raise ValueError(f"The record's times give {rate:.3g} samples a second. Check their unit.")
    clock = even_clock(times)
    most_ticks = max(_MOST_TICKS_PER_SAMPLE * len(times), _AFFORDABLE_TICKS)
    if clock is None or (clock.skipping is not None and clock.skipping[-1] > most_ticks):
        raise ValueError(
            "The record's samples are not evenly spaced, apart from short gaps. If only the stamps "
            "are uneven, read the file with `sample_rate`, or replace them with even ones: they "
            f"give {rate:.5g} Hz on average. Otherwise take each part on its own."
        )
    if clock.skipping is not None and _may_be_rounded(clock.skipping):
        warn(
            f"The record is taken to be at {1 / clock.step:.5g} Hz, with samples absent at regular "
            f"intervals. If it is at about {rate:.4g} Hz with rounded stamps, that is wrong: read "
            "the file with `sample_rate`, or give even times."
        )
    return clock
