"""Welch's density and the Allan deviation of evenly spaced samples, where NaN is a missing one.

The samples have the axes (series, time), and both estimates average over the series.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .gaps import runs

Samples = Float[np.ndarray, "series time"]
Transforms = Complex[np.ndarray, "segment frequency"]
# Of transforms, and whether they are prewhitened: what is left, and the share of its own noise.
Remove = Callable[[Transforms, bool], tuple[Transforms, np.ndarray]]

FEWEST = 16  # samples in a segment
_SEGMENTS = 8  # that would fit side by side, by default
OVERLAP = 1 / 6  # the correlation of two Hann-windowed transforms that overlap by half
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


class Segments(NamedTuple):
    """Where Welch's segments begin. `used` is the share of the present samples that lie in one."""

    firsts: np.ndarray
    length: int
    used: float

    @property
    def kept(self) -> slice:
        """Taking out the line spoils the first two bins, and the last has half the freedom."""
        return slice(2, (self.length + 1) // 2)

    @property
    def frequency(self) -> np.ndarray:
        return np.fft.rfftfreq(self.length)[self.kept]

    @property
    def overlaps_next(self) -> np.ndarray:
        return np.diff(self.firsts) < self.length - 1

    @property
    def freedom(self) -> float:
        """Of the mean periodogram."""
        count = len(self.firsts)
        return 2 * count / (1 + 2 * OVERLAP**2 * self.overlaps_next.sum() / count)


def length_between_gaps(present: np.ndarray, length: int) -> int:
    """This length, halved until half of the samples lie in stretches that can hold a segment."""
    _, stretches = runs(present)
    while length > FEWEST and stretches[stretches >= length].sum() < stretches.sum() / 2:
        length = max(2 * (length // 4), FEWEST)
    return length


def place_segments(present: np.ndarray, length: int) -> Segments | None:
    """Half-overlapping ones without gaps, or None if there is no room for one."""
    starts, stretches = runs(present)
    hop = length // 2
    counts = np.maximum((stretches - length) // hop + 1, 0)  # of the segments in each stretch
    total = int(counts.sum())
    if not total:
        return None
    rank_in_stretch = np.arange(total) - np.repeat(np.cumsum(counts) - counts, counts)
    covered = np.sum((counts[counts > 0] - 1) * hop + length)
    firsts = np.repeat(starts, counts) + hop * rank_in_stretch
    return Segments(firsts, length, float(covered / stretches.sum()))


def in_a_row(samples: Samples) -> np.ndarray:
    """All series, with a gap after each so that no segment spans two."""
    return np.pad(samples, ((0, 0), (0, 1)), constant_values=np.nan).ravel()


def _transform(segments: np.ndarray) -> np.ndarray:
    """Of Hann-windowed segments, each without its straight line. Its square is the power."""
    from scipy import fft, signal

    length = segments.shape[1]
    window = np.asarray(signal.get_window("hann", length))
    ramp = np.arange(length) - length / 2
    # The window weights the fit too. Otherwise a strong line would tilt it, and so leak.
    slope = window * ramp / (window @ ramp**2)
    level = segments - segments.mean(axis=1, keepdims=True)
    level -= np.outer(level @ slope, ramp)
    # What white noise of unit variance gives, which the fit changes in the first bins.
    tilt = np.fft.rfft(window * ramp)
    shared = (np.fft.rfft(window * slope) * tilt.conj()).real
    white = window @ window - 2 * shared + (slope @ slope) * np.abs(tilt) ** 2
    return np.asarray(fft.rfft(level * window)) * np.sqrt(2 / white)


def transforms(series: np.ndarray, segments: Segments, *, prewhitened: bool = False) -> Transforms:
    """They are NaN for a segment with a gap."""
    windows = np.lib.stride_tricks.sliding_window_view(series, segments.length)
    count = len(segments.firsts)
    parts = []
    for batch in np.array_split(
        segments.firsts, min(math.ceil(count * segments.length / _BATCH), count)
    ):
        pieces = windows[batch]
        if prewhitened:
            pieces = np.pad(np.diff(pieces, 2), ((0, 0), (1, 1)), "edge")
        parts.append(_transform(pieces)[:, segments.kept])
    whole = np.concatenate(parts)
    return whole / (2 * np.sin(np.pi * segments.frequency)) ** 2 if prewhitened else whole


def power_of(amplitudes: np.ndarray) -> np.ndarray:
    return np.real(amplitudes) ** 2 + np.imag(amplitudes) ** 2


def _median_statistics(count: int) -> tuple[float, float]:
    """The mean of the median of so many exponential numbers, and its efficiency beside their mean.

    The gaps between such numbers, in order, are independent and exponential too.
    """
    gaps = 1 / np.arange(count, 0, -1)
    ranks = np.arange(count)
    weights = ((ranks <= (count - 1) // 2) * 1.0 + (ranks <= count // 2)) / 2
    mean = float(weights @ gaps)
    return mean, mean**2 / float(np.sum((weights * gaps) ** 2)) / count


def welch_density(
    series: np.ndarray, segments: Segments, average: str, remove: Remove | None = None
) -> Density:
    """By the "mean" or the "median" of the periodograms, of what `remove` leaves."""
    bias, efficiency = _median_statistics(len(segments.firsts)) if average == "median" else (1, 1)
    powers = []
    shares = []
    for prewhitened in (False, True):
        own = transforms(series, segments, prewhitened=prewhitened)
        left, share = (own, 1.0) if remove is None else remove(own, prewhitened)
        periodograms = power_of(left)
        powers.append(getattr(np, average)(periodograms, axis=0) / (bias * share))
        shares.append(float(np.mean(share)))
    freedom = segments.freedom * efficiency * shares[0]
    return Density(
        segments.frequency, powers[0], powers[1], freedom, segments.length, segments.used
    )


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
