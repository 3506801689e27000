"""Samples that no model fits: spikes, and transients at the start of a shot."""

import math

import numpy as np
from scipy import ndimage

from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.terms import Line

from . import wander

# Lower thresholds here catch fainter outliers, and cost good samples.
_OVER_NEIGHBOURS = 5  # a lone spike's size over the 80th percentile of the 41 samples around it
_OVER_RECORD = 8  # and over the whole record's median
_SPIKE_MARGIN = 1.5  # standard deviations beyond the largest that noise usually reaches
_WIDEST_SPIKE = 6  # samples, of which each pass takes one
_NEIGHBOURHOOD = 48  # samples on either side
_MEAN_SIZE = 0.8  # of a standard normal number
_TRANSIENT_CYCLES = 6  # at most
_TRANSIENT_POWER = 4  # over that of the residual that follows


def find_lone_spikes(values: np.ndarray) -> np.ndarray:
    """Samples that tower over all around them, which would spoil even the first guesses."""
    size = np.abs(np.nan_to_num(values - np.nanmedian(values)))
    around = ndimage.percentile_filter(size, percentile=80, size=41, mode="mirror")
    over_neighbours = (size > _OVER_NEIGHBOURS * around) & (around > 0)
    return over_neighbours & (size > _OVER_RECORD * np.median(size))


def _new_spikes(residual: Regression, threshold: float) -> np.ndarray:
    """By the matched filter for one wrong sample, which the whitening turns into its taps."""
    taps = residual.noise.taps[-1]
    white = np.pad(residual.whiten(residual.values), (0, len(taps) - 1))
    score = np.abs(np.correlate(white, taps)) / np.linalg.norm(taps)
    is_peak = score == ndimage.maximum_filter1d(score, 2 * len(taps) + 1)
    spikes = is_peak & (score > threshold)
    for k in np.flatnonzero(spikes):  # a stretch that fits badly is no spike
        around = score[max(k - _NEIGHBOURHOOD, 0) : k + _NEIGHBOURHOOD + 1]
        spikes[k] = score[k] > threshold * np.median(around) / _MEAN_SIZE
    return spikes & residual.present


def find_spikes(residual: Regression, *, jitter: bool) -> np.ndarray:
    """Samples that neither the noise nor their neighbours account for."""
    size = len(residual.k)
    threshold = math.sqrt(2 * math.log(size)) + _SPIKE_MARGIN
    if jitter:  # the crossings then scatter twice as much as the median sample suggests
        threshold *= 2
    found = np.zeros(size, bool)
    for _ in range(_WIDEST_SPIKE):
        new = _new_spikes(residual, threshold)
        if not new.any():
            break
        found |= new
        residual = Regression(np.where(new, np.nan, residual.values), residual.noise)
    return found


def _longest_transient(residual: Regression, line: Line) -> int:
    """A few cycles, and no more than an eighth of the decay."""
    duration = min(wander.lifetime(residual, line), line.time_constant)
    few_cycles = _TRANSIENT_CYCLES * 2 * np.pi / abs(line.angle.mean())
    return int(min(duration / 8, few_cycles)) + 2


def _loud_length(squares: np.ndarray, level: float) -> int:
    """How many of the first squares lie clearly above a level, by their cumulative sum."""
    # The cap keeps one late spike from taking all the samples before it along.
    sums = np.cumsum(np.minimum(squares, 3 * level) - level)
    if not (sums.size and sums.max() > 0):
        return 0
    length = int(np.argmax(sums)) + 1
    is_clear = squares[:length].sum() > 6 * level
    return length if is_clear else 0


def find_transients(residual: Regression, line: Line) -> np.ndarray:
    """The samples around each start that are no part of a clean decay."""
    squares = residual.whiten(residual.values) ** 2
    size = len(squares)
    reach = _longest_transient(residual, line)
    found = np.zeros(size, bool)
    for shot, start in enumerate(line.starts):
        following = squares[start + reach : start + 3 * reach]
        if not following.size:
            continue
        level = _TRANSIENT_POWER * max(float(np.mean(following)), 1.0)
        sides = [np.arange(start, start + reach)]
        if shot > 0:  # what comes before the first shot is left out anyway
            sides.append(np.arange(start - 1, max(start - reach, 0), -1))
        for side in sides:
            found[side[: _loud_length(squares[side], level)]] = True
    return found
