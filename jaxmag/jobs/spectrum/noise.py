"""Welch's density and the Allan deviation of evenly spaced samples, where NaN is a missing one.

The samples have the axes (series, time), and both estimates average over the series.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .gaps import runs

Samples = Float[np.ndarray, "series time"]

FEWEST = 16  # samples in a segment
_SEGMENTS = 8  # that would fit side by side, by default
_OVERLAP = 1 / 36  # the correlation of two Hann periodograms that overlap by half
_FULL = 0.9  # the share of its samples that a mean needs
_BATCH = 2**22  # samples that are transformed at a time, which bounds the memory
_TAUS_PER_DECADE = 8
# Differences of single samples overlap, so it takes about this many for a degree of freedom.
_FEWEST_PER_FREEDOM = 1.5


class Density(NamedTuple):
    """One-sided power, over cycles a sample. Each value scatters like χ²/`freedom`.

    `prewhitened` is the same from the second differences. It is a little high in the first bins
    of white noise, but steep red noise and curved drifts hardly leak into it.
    """

    frequency: np.ndarray
    power: np.ndarray
    prewhitened: np.ndarray
    freedom: float
    length: int
    used: float  # the share of the present samples that lie in a segment


def default_length(size: int) -> int:
    """Of the segments in a record without gaps."""
    return max(2 * (size // (2 * _SEGMENTS)), FEWEST)


def _length_between_gaps(stretches: np.ndarray, size: int) -> int:
    """The default, halved until half of the samples lie in stretches that can hold a segment."""
    length = default_length(size)
    while length > FEWEST and stretches[stretches >= length].sum() < stretches.sum() / 2:
        length = max(2 * (length // 4), FEWEST)
    return length


def _periodograms(segments: np.ndarray) -> np.ndarray:
    """The sum over Hann-windowed segments, each without its straight line."""
    from scipy import fft, signal

    length = segments.shape[1]
    window = np.asarray(signal.get_window("hann", length))
    ramp = np.arange(length) - length / 2
    # The window weights the fit too. Otherwise a strong line would tilt it, and so leak.
    slope = window * ramp / (window @ ramp**2)
    level = segments - segments.mean(axis=1, keepdims=True)
    level -= np.outer(level @ slope, ramp)
    power = np.sum(np.abs(np.asarray(fft.rfft(level * window))) ** 2, axis=0)
    # What white noise of unit variance gives, which the fit changes in the first bins.
    tilt = np.fft.rfft(window * ramp)
    shared = (np.fft.rfft(window * slope) * tilt.conj()).real
    white = window @ window - 2 * shared + (slope @ slope) * np.abs(tilt) ** 2
    return 2 * power / white


def welch_density(samples: Samples, length: int | None) -> Density | None:
    """From half-overlapping segments without gaps, or None if there is no room for one."""
    # All series in a row, with a gap after each so that no segment spans two.
    flat = np.pad(samples, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    starts, stretches = runs(~np.isnan(flat))
    length = length or _length_between_gaps(stretches, samples.shape[1])
    hop = length // 2
    counts = np.maximum((stretches - length) // hop + 1, 0)  # of the segments in each stretch
    total = int(counts.sum())
    if not total:
        return None
    rank_in_stretch = np.arange(total) - np.repeat(np.cumsum(counts) - counts, counts)
    firsts = np.repeat(starts, counts) + hop * rank_in_stretch
    power, differenced = _summed_periodograms(flat, firsts, length)

    # Taking out the line spoils the first two bins, and the last has half the freedom.
    kept = slice(2, (length + 1) // 2)
    frequency = np.fft.rfftfreq(length)[kept]
    difference_gain = (2 * np.sin(np.pi * frequency)) ** 4  # of the second difference, in power
    overlaps = total - np.count_nonzero(counts)
    covered = np.sum((counts[counts > 0] - 1) * hop + length)
    return Density(
        frequency=frequency,
        power=power[kept] / total,
        prewhitened=differenced[kept] / total / difference_gain,
        freedom=2 * total / (1 + 2 * _OVERLAP * overlaps / total),
        length=length,
        used=float(covered / stretches.sum()),
    )


def _summed_periodograms(
    series: np.ndarray, firsts: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of the segments that begin at `firsts`, and of their second differences."""
    windows = np.lib.stride_tricks.sliding_window_view(series, length)
    power = np.zeros(length // 2 + 1)
    differenced = np.zeros_like(power)
    batches = min(math.ceil(len(firsts) * length / _BATCH), len(firsts))
    for batch in np.array_split(firsts, batches):
        segments = windows[batch]
        power += _periodograms(segments)
        differenced += _periodograms(np.pad(np.diff(segments, 2), ((0, 0), (1, 1)), "edge"))
    return power, differenced


def allan_deviation(samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Averaging lengths in samples, the overlapping Allan deviation, and its standard error.

    The error takes each whole pair of means as one degree of freedom, which is about right for a
    random walk and up to a fifth too large for white noise.
    """
    present = ~np.isnan(samples)
    centred = np.where(present, samples - np.nanmean(samples), 0)
    sums = _running_sum(centred)
    counts = _running_sum(present)
    rows = []
    for m in _averaging_lengths(samples.shape[1]):
        filled = counts[:, m:] - counts[:, :-m]
        means = (sums[:, m:] - sums[:, :-m]) / np.where(filled >= _FULL * m, filled, np.nan)
        steps = means[:, m:] - means[:, :-m]
        steps = steps[~np.isnan(steps)]
        if steps.size < m:
            continue
        deviation = math.sqrt(steps @ steps / (2 * steps.size))
        freedom = steps.size / max(m, _FEWEST_PER_FREEDOM)
        rows.append((m, deviation, deviation / math.sqrt(2 * freedom)))
    lengths, deviations, stderrs = np.reshape(rows, (-1, 3)).T
    return lengths, deviations, stderrs


def _running_sum(values: np.ndarray) -> np.ndarray:
    """Over time, starting from zero."""
    return np.cumsum(np.pad(values, ((0, 0), (1, 0))), axis=1)


def _averaging_lengths(size: int) -> np.ndarray:
    """Up to a quarter of the record, which still holds two whole pairs of means."""
    longest = size // 4
    count = 1 + int(_TAUS_PER_DECADE * math.log10(longest))
    return np.unique(np.geomspace(1, longest, count).round().astype(int))
