"""Welch's density and the Allan deviation of evenly spaced samples, where NaN is a missing one.

The samples have the axes (series, time), and both estimates average over the series.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Samples = Float[np.ndarray, "series time"]

FEWEST = 16  # samples in a segment
_SEGMENTS = 8  # that would fit side by side, by default
_MOST_BRIDGED = 0.04  # the bias that bridged gaps may bring to a white power density
_OVERLAP = 1 / 36  # the correlation of two Hann periodograms that overlap by half
_FULL = 0.9  # the share of its samples that a mean needs
_BATCH = 2**22


class Density(NamedTuple):
    """One-sided power, over cycles a sample. Each value scatters like χ²/`freedom`."""

    frequency: np.ndarray
    power: np.ndarray
    freedom: float
    length: int
    used: float  # the share of the present samples that lie in a segment


def _find_runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def bridge_gaps(series: np.ndarray) -> tuple[np.ndarray, int]:
    """Straight lines across the shortest gaps, as many as leave the density nearly as it is."""
    missing = np.isnan(series)
    starts, lengths = _find_runs(missing)
    inner = (starts > 0) & (starts + lengths < len(series))
    starts, lengths = starts[inner], lengths[inner]
    # A line across g samples repeats the noise of its two ends.
    order = np.argsort(lengths, kind="stable")
    cost = np.cumsum(lengths[order] * (lengths[order] / 2 + 2))
    # All gaps of one length or none: segments would crowd into a part where many were bridged.
    too_long = lengths[order[cost > _MOST_BRIDGED * len(series)]].min(initial=len(series))
    chosen = np.flatnonzero(lengths < too_long)
    if not chosen.size:
        return series, 0
    marks = np.zeros(len(series) + 1, int)
    marks[starts[chosen]], marks[starts[chosen] + lengths[chosen]] = 1, -1
    places, known = np.flatnonzero(np.cumsum(marks)), np.flatnonzero(~missing)
    bridged = series.copy()
    bridged[places] = np.interp(places, known, series[known])
    return bridged, len(places)


def _count_segments(runs: np.ndarray, length: int) -> np.ndarray:
    return np.maximum((runs - length) // (length // 2) + 1, 0)


def _choose_length(runs: np.ndarray, size: int) -> int:
    length = max(2 * (size // (2 * _SEGMENTS)), FEWEST)
    while length > FEWEST and runs[runs >= length].sum() < runs.sum() / 2:
        length = max(2 * (length // 4), FEWEST)
    return length


def estimate_density(samples: Samples, length: int | None) -> Density | None:
    """From half-overlapping Hann segments without gaps, or None if there is no room for one."""
    from scipy import signal

    flat = np.pad(samples, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    starts, runs = _find_runs(~np.isnan(flat))
    length = length or _choose_length(runs, samples.shape[1])
    counts, hop = _count_segments(runs, length), length // 2
    if not (total := int(counts.sum())):
        return None
    firsts = np.repeat(starts - hop * (np.cumsum(counts) - counts), counts) + hop * np.arange(total)
    windows, power = np.lib.stride_tricks.sliding_window_view(flat, length), 0.0
    for batch in np.array_split(firsts, min(math.ceil(total * length / _BATCH), total)):
        power += signal.periodogram(windows[batch], window="hann")[1].sum(axis=0)
    # Taking out the mean spoils the first two bins, and the last has half the freedom.
    kept, neighbours = slice(2, (length + 1) // 2), total - np.count_nonzero(counts)
    return Density(
        np.fft.rfftfreq(length)[kept],
        np.asarray(power)[kept] / total,
        2 * total / (1 + 2 * _OVERLAP * neighbours / total),
        length,
        float(np.sum((counts[counts > 0] - 1) * hop + length) / runs.sum()),
    )


def estimate_allan(samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Averaging lengths in samples, the overlapping Allan deviation, and its standard error.

    The error takes each whole pair of means as one degree of freedom, which is about right for a
    random walk and up to a fifth too large for white noise.
    """
    present = ~np.isnan(samples)
    centred = np.where(present, samples - np.nanmean(samples), 0)
    sums, counts = (np.cumsum(np.pad(x, ((0, 0), (1, 0))), axis=1) for x in (centred, present))
    longest, rows = samples.shape[1] // 4, []
    for m in np.unique(
        np.geomspace(1, longest, 1 + int(8 * math.log10(longest))).round().astype(int)
    ):
        filled = counts[:, m:] - counts[:, :-m]
        means = (sums[:, m:] - sums[:, :-m]) / np.where(filled >= _FULL * m, filled, np.nan)
        steps = means[:, m:] - means[:, :-m]
        if (steps := steps[~np.isnan(steps)]).size >= m:
            deviation = math.sqrt(steps @ steps / (2 * steps.size))
            rows.append((m, deviation, deviation / math.sqrt(2 * steps.size / max(m, 1.5))))
    return tuple(np.reshape(rows, (-1, 3)).T)  # pyright: ignore[reportReturnType]
