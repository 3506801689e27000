"""Where in a record a line is, in frequency and in time."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.noise import choose_length
from jaxmag.jobs.track.fitting.regression.terms import Line

_BAND = 32  # lines' widths over which the noise floor is taken
_FASTEST_DECAY = 0.05
MOST_SHOTS = 500


class Peak(NamedTuple):
    """A matched filter's best response: `strength` in the record's unit squared."""

    strength: float
    angle: float
    decay: float
    start: int


def _find_burst(white: np.ndarray) -> int:
    """Where the power rises most, which may be the start of a short signal in a long record."""
    width = max(len(white) // 256, 8)
    sums = np.cumsum(np.pad(white**2, (width + 1, width), constant_values=1))
    rises = sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]
    return int(np.argmax(rises[: len(white)]))


def find_peak(
    regression: Regression, allowed: np.ndarray | None = None, *, slow: bool = False
) -> Peak | None:
    """The strongest significant line, over a bank of decay rates.

    `allowed` lists intervals of angle to look in. Only `slow` lines may have few cycles.
    """
    white, size = regression.whiten(regression.values), len(regression.k)
    if (
        settled := regression.history == regression.noise.order
    ).sum() > regression.present.sum() / 2:
        white = white * settled  # a signal would pass the first samples' short filter as a click
    first, peaks = int(np.argmax(regression.present)), []
    threshold, burst = math.log(size) + 11, _find_burst(white)
    for start in {first, burst if burst > first + 16 else first}:
        for decay in np.append(0, 2 * 3.0 ** np.arange(12)) / (size - first):
            count = min(size - start, int(6 / decay) if decay else size)
            if count < 16 or (decay > _FASTEST_DECAY and decay * size > 7):
                break
            window = np.exp(-decay * np.arange(count)) * np.minimum(np.linspace(10, 0, count), 1)
            window *= regression.present[start : start + count]
            if not window.any():
                continue
            length = choose_length(2 * count)
            power = np.abs(np.asarray(fft.rfft(white[start : start + count] * window, length))) ** 2
            power, angles = power / (window @ window), np.linspace(0, np.pi, length // 2 + 1)
            width = max(2 * np.pi / count, 2 * decay)
            bands = int(np.clip(np.pi / (_BAND * width), 1, 512))
            medians = np.median(power[: len(power) // bands * bands].reshape(bands, -1), axis=1)
            floors = np.maximum(ndimage.maximum_filter1d(medians, 3) / math.log(2), 1)
            floor = floors[np.minimum(np.arange(len(power)) // (len(power) // bands), bands - 1)]
            summit = (power > threshold * floor) & (power == ndimage.maximum_filter1d(power, 5))
            summit &= (angles < 3 * width) if slow else (angles >= 3 * width)
            found = np.flatnonzero(summit)
            if allowed is not None:
                found = found[np.searchsorted(allowed.ravel(), angles[found]) % 2 == 1]
            if found.size:
                strengths = power[found] * regression.noise.find_power(angles[found])
                best = int(np.argmax(strengths))
                peaks.append(Peak(strengths[best], float(angles[found[best]]), decay, start))
    return max(peaks, default=None)


def find_starts(regression: Regression, peak: Peak) -> np.ndarray:
    """The samples at which the line sets in abruptly: the start of the signal, or of each shot."""
    first, size = int(np.argmax(regression.present)), len(regression.k)
    mixed = np.nan_to_num(regression.values - np.nanmedian(regression.values)) * np.exp(
        -1j * peak.angle * regression.k
    )
    # Half-cycles, so that the image at twice the frequency averages out.
    beat = np.pi / max(min(peak.angle, np.pi - peak.angle), 1e-9)
    halves = max(4, math.ceil(8 / beat))
    while (width := round(halves * beat)) < size / 8:
        sums = np.cumsum(np.pad(mixed, (width + 1, width))) / width
        means = sums[width:] - sums[:-width]
        before, after = means[:size], means[width : width + size]
        jump = np.abs(after - before)
        spread = np.quantile(jump[regression.present], 0.3) / 0.84  # the noise in either mean
        if (largest := np.abs(after).max()) > 14 * spread:
            break
        halves *= 2
    else:
        return np.array([first])
    counts = np.cumsum(np.pad(regression.present, (width + 1, 0)))
    gapped = (counts[width : width + size] - counts[:size] < 0.8 * width) & (
        regression.k > first + width
    )
    # A weaker shot must be a step between two levels, unlike the slope through an envelope's node.
    outer = np.pad(means, width, mode="edge")
    slopes = np.maximum(np.abs(before - outer[:size]), np.abs(outer[3 * width :][:size] - after))
    step = (jump > 6 * spread + 0.02 * largest) & (jump > 1.5 * slopes)
    step &= np.abs(after) > 2 * np.abs(before)
    sudden = (step | (jump > 0.4 * largest)) & (np.abs(after) > 1.15 * np.abs(before)) & ~gapped
    starts = np.flatnonzero(sudden & (jump == ndimage.maximum_filter1d(jump, 4 * width + 1)))
    starts = np.maximum(starts[starts < size - 2 * width * (len(starts) < 3)], first)
    if not starts.size:
        return np.array([first])
    if (
        starts[0] > first
        and np.abs(after[first : max(starts[0] - width, first + 1)]).mean()
        > 3 * spread + 0.1 * largest
    ):
        starts = (
            np.append(first, starts)
            if starts[0] > first + 2 * width
            else np.append(first, starts[1:])
        )
    # Beats between two lines rise as fast as they fall.
    if len(starts) > 1 and np.median(np.diff(starts)) < 8 * width:
        starts = starts[:1]
    return np.unique(np.where(starts < first + width // 2, first, starts))


def start_line(regression: Regression, peak: Peak, starts: np.ndarray) -> Line:
    """A line at a peak, with each shot's amplitude and phase from the values."""
    zero, decay = np.zeros(len(starts)), peak.decay
    if len(starts) > 1:
        decay = 2 / np.median(np.diff(starts))
    line = Line(starts, zero + peak.angle, zero + 1, zero, np.array([decay]))
    shot = line.locate(regression.k)[0] + 0 * regression.k
    real, imaginary, values = (
        regression.whiten(x) for x in (*line.find_phasor(regression.k), regression.values)
    )
    sine, cosine = (
        np.bincount(shot, x * values, len(starts))
        / (np.bincount(shot, x * x, len(starts)) + 1e-300)
        for x in (imaginary, real)
    )
    return line.replace(sine=sine, cosine=cosine)


def refine_starts(values: np.ndarray, line: Line) -> Line:
    """Each start moved to the very sample from which its shot fits better than what came before."""
    starts, phasors = line.starts.copy(), line.sine + 1j * line.cosine
    rates, known = 1j * line.angle - line.decay[0], np.flatnonzero(np.isfinite(values))
    edges = np.concatenate([known[:1], (starts[1:] + starts[:-1]) // 2, known[-1:]])
    reach = int(min(0.5 / max(line.decay[0], 1e-300), len(values) / 8))
    misfit = (values - line.value(np.arange(len(values))))[starts[0] :]
    scatter = np.nanmean(misfit[: max(reach, 16)] ** 2)
    for shot, start in enumerate(line.starts):
        k = np.arange(max(start - reach, edges[shot]), min(start + reach, edges[shot + 1]) + 1)
        own, earlier = (
            np.imag(phasors[i] * np.exp(rates[i] * (k - line.starts[i]))) if i >= 0 else 0.0
            for i in (shot, shot - 1)
        )
        gains = np.nan_to_num((values[k] - earlier) ** 2 - (values[k] - own) ** 2)
        totals = np.cumsum(gains[::-1])[::-1]
        # In noise the record's first few samples may fit worse by chance.
        by_chance = k[0] == known[0] and totals.max() - totals[0] < 16 * scatter
        starts[shot] = k[0] if by_chance else k[np.argmax(totals)]
    phasors = phasors * np.exp(rates * (starts - line.starts))
    return line.replace(starts=starts, sine=phasors.real, cosine=phasors.imag)
