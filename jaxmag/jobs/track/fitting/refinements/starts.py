"""When a line sets in: the start of the signal, or of each shot."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.terms import Line

# In units of the noise. Lower values find weaker shots, and take more beats and nodes for shots.
_CLEAR_SIGNAL = 14
_CLEAR_STEP = 6
_RAYLEIGH_QUANTILE = 0.84  # the size below which 30 % of complex standard normal numbers lie
_CLOSEST_SHOTS = 8  # in windows, each of two cycles or more


class _Baseband(NamedTuple):
    """The line's complex amplitude, as a moving mean over `width` samples."""

    means: np.ndarray  # entry k is of the window that ends just before sample k
    width: int
    before: np.ndarray  # of the window before each sample
    after: np.ndarray  # and of the one from it on
    noise: float  # in either of them

    @property
    def largest(self) -> float:
        return np.abs(self.after).max()


def _baseband(regression: Regression, angle: float) -> _Baseband | None:
    """With the shortest window in which the line stands clear of the noise, if there is one."""
    size = len(regression.k)
    centred = np.nan_to_num(regression.values - np.nanmedian(regression.values))
    mixed = centred * np.exp(-1j * angle * regression.k)
    # Whole half-cycles, so that the image at twice the frequency averages out.
    half_cycle = np.pi / max(min(angle, np.pi - angle), 1e-9)
    half_cycles = max(4, math.ceil(8 / half_cycle))  # two cycles, and eight samples
    while True:
        width = round(half_cycles * half_cycle)
        if width >= size / 8:
            return None
        sums = np.cumsum(np.pad(mixed, (width + 1, width))) / width
        means = sums[width:] - sums[:-width]
        before = means[:size]
        after = means[width : width + size]
        noise = np.quantile(np.abs(after - before)[regression.present], 0.3) / _RAYLEIGH_QUANTILE
        baseband = _Baseband(means, width, before, after, noise)
        if baseband.largest > _CLEAR_SIGNAL * noise:
            return baseband
        half_cycles *= 2


def _jumps(baseband: _Baseband, present: np.ndarray) -> np.ndarray:
    """The samples at which the amplitude rises abruptly."""
    means, width, before, after, noise = baseband
    size = len(present)
    jump = np.abs(after - before)
    is_large = (jump > 0.4 * baseband.largest) & (np.abs(after) > 1.15 * np.abs(before))

    # A weaker shot must be a step between two levels, unlike the slope through an envelope's node.
    padded = np.pad(means, width, mode="edge")
    slope_before = np.abs(before - padded[:size])
    slope_after = np.abs(padded[3 * width :][:size] - after)
    is_clear = jump > _CLEAR_STEP * noise + 0.02 * baseband.largest
    is_abrupt = jump > 1.5 * np.maximum(slope_before, slope_after)
    doubles = np.abs(after) > 2 * np.abs(before)
    is_step = is_clear & is_abrupt & doubles

    # A signal also seems to rise where it comes back after missing samples.
    counts = np.cumsum(np.pad(present, (width + 1, 0)))
    present_before = counts[width : width + size] - counts[:size]
    follows_gap = (present_before < 0.8 * width) & (np.arange(size) > np.argmax(present) + width)

    is_peak = jump == ndimage.maximum_filter1d(jump, 4 * width + 1)
    return np.flatnonzero((is_large | is_step) & is_peak & ~follows_gap)


def _is_under_way(baseband: _Baseband, first: int, start: int) -> bool:
    """Whether there is a signal between the first sample and this start."""
    early = baseband.after[first : max(start - baseband.width, first + 1)]
    return np.abs(early).mean() > 3 * baseband.noise + 0.1 * baseband.largest


def find_starts(regression: Regression, angle: float) -> np.ndarray:
    """The samples at which a line of this angle sets in abruptly, or else the first one."""
    first = int(np.argmax(regression.present))
    baseband = _baseband(regression, angle)
    if baseband is None:
        return np.array([first])
    width = baseband.width

    starts = _jumps(baseband, regression.present)
    if len(starts) < 3:  # only a train vouches for a start at the record's very end
        starts = starts[starts < len(regression.k) - 2 * width]
    if not starts.size:
        return np.array([first])
    starts = np.maximum(starts, first)

    if starts[0] > first and _is_under_way(baseband, first, starts[0]):
        is_own_shot = starts[0] > first + 2 * width
        starts = np.append(first, starts if is_own_shot else starts[1:])
    # Beats between two lines rise as fast as they fall.
    if len(starts) > 1 and np.median(np.diff(starts)) < _CLOSEST_SHOTS * width:
        starts = starts[:1]
    return np.unique(np.where(starts < first + width // 2, first, starts))


def refine_starts(values: np.ndarray, line: Line) -> Line:
    """Each start moved to the very sample from which its shot fits better than what came before."""
    phasors = line.sine + 1j * line.cosine
    exponents = 1j * line.angle - line.decay[0]

    def extrapolated(shot: int, k: np.ndarray) -> np.ndarray:
        return np.imag(phasors[shot] * np.exp(exponents[shot] * (k - line.starts[shot])))

    known = np.flatnonzero(np.isfinite(values))
    midpoints = (line.starts[1:] + line.starts[:-1]) // 2
    edges = np.concatenate([known[:1], midpoints, known[-1:]])
    reach = int(min(line.time_constant / 2, len(values) / 8))
    residual = (values - line.value(np.arange(len(values))))[line.starts[0] :]
    variance = np.nanmean(residual[: max(reach, 16)] ** 2)

    starts = line.starts.copy()
    for shot, start in enumerate(line.starts):
        k = np.arange(max(start - reach, edges[shot]), min(start + reach, edges[shot + 1]) + 1)
        own = extrapolated(shot, k)
        earlier = extrapolated(shot - 1, k) if shot > 0 else 0.0
        gains = np.nan_to_num((values[k] - earlier) ** 2 - (values[k] - own) ** 2)
        totals = np.cumsum(gains[::-1])[::-1]
        # In noise the record's first few samples may fit worse by chance, up to four deviations.
        by_chance = k[0] == known[0] and totals.max() - totals[0] < 4**2 * variance
        starts[shot] = k[0] if by_chance else k[np.argmax(totals)]
    moved = phasors * np.exp(exponents * (starts - line.starts))
    return line.replace(starts=starts, sine=moved.real, cosine=moved.imag)
