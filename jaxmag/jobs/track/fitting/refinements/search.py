"""The search for a line: a bank of matched filters, over frequency and decay rate."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.noise import fft_length
from jaxmag.jobs.track.fitting.regression.terms import Line

MOST_SHOTS = 500
_BAND = 32  # lines' widths over which the noise floor is taken
_FASTEST_DECAY = 0.05
_DECAYS = np.append(0, 2 * 3.0 ** np.arange(12))  # the bank's rates, times the record's length
_SHORTEST_WINDOW = 16
_WINDOW_LENGTH = 6  # in decay times
_SIGNIFICANCE = 11  # noise tops ln n + 11 times its mean in one of n bins with a chance of e⁻¹¹
_SLOW = 3  # in linewidths, below which a line has few cycles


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


def _noise_floor(power: np.ndarray, linewidth: float) -> np.ndarray:
    """At each bin, from the medians of wide bands. It is at least that of the noise model."""
    bands = int(np.clip(np.pi / (_BAND * linewidth), 1, 512))
    band_size = len(power) // bands
    medians = np.median(power[: band_size * bands].reshape(bands, -1), axis=1)
    floors = np.maximum(ndimage.maximum_filter1d(medians, 3) / math.log(2), 1)
    band_of_bin = np.minimum(np.arange(len(power)) // band_size, bands - 1)
    return floors[band_of_bin]


def _windows(present: np.ndarray, start: int) -> Iterator[tuple[float, np.ndarray]]:
    """Each decay rate of the bank, with its envelope from this sample on."""
    size = len(present)
    first = int(np.argmax(present))
    for decay in _DECAYS / (size - first):
        count = min(size - start, int(_WINDOW_LENGTH / decay) if decay else size)
        # However short the record, the bank's first few rates are tried.
        too_fast = decay > _FASTEST_DECAY and decay * size > 7
        if count < _SHORTEST_WINDOW or too_fast:
            return
        taper = np.minimum(np.linspace(10, 0, count), 1)  # over the last tenth
        window = np.exp(-decay * np.arange(count)) * taper * present[start : start + count]
        if window.any():
            yield decay, window


def _significant_peaks(
    windowed: np.ndarray, energy: float, decay: float, threshold: float, *, slow: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Their angles and powers. `energy` is the window's."""
    length = fft_length(2 * len(windowed))
    power = np.abs(np.asarray(fft.rfft(windowed, length))) ** 2 / energy
    angles = np.linspace(0, np.pi, len(power))
    linewidth = max(2 * np.pi / len(windowed), 2 * decay)
    is_significant = power > threshold * _noise_floor(power, linewidth)
    is_peak = power == ndimage.maximum_filter1d(power, 5)
    is_slow = angles < _SLOW * linewidth
    chosen = is_significant & is_peak & (is_slow == slow)
    return angles[chosen], power[chosen]


def find_peak(
    regression: Regression, allowed: np.ndarray | None = None, *, slow: bool = False
) -> Peak | None:
    """The strongest significant line, from the first sample on or from a later burst.

    `allowed` lists intervals of angle to look in. Only `slow` lines may have few cycles.
    """
    white = regression.whiten(regression.values)
    settled = regression.history == regression.noise.order
    if settled.sum() > regression.present.sum() / 2:
        white = white * settled  # a signal would pass the first samples' short filter as a click
    threshold = math.log(len(white)) + _SIGNIFICANCE

    starts = [int(np.argmax(regression.present))]
    burst = _find_burst(white)
    if burst > starts[0] + _SHORTEST_WINDOW:
        starts.append(burst)

    peaks = []
    for start in starts:
        for decay, window in _windows(regression.present, start):
            windowed = white[start : start + len(window)] * window
            angles, powers = _significant_peaks(
                windowed, float(window @ window), decay, threshold, slow=slow
            )
            if allowed is not None:
                inside = np.searchsorted(allowed.ravel(), angles) % 2 == 1
                angles = angles[inside]
                powers = powers[inside]
            if angles.size:
                strengths = powers * regression.noise.power_at(angles)
                best = int(np.argmax(strengths))
                peaks.append(Peak(strengths[best], float(angles[best]), decay, start))
    return max(peaks, default=None)


def initial_line(regression: Regression, peak: Peak, starts: np.ndarray) -> Line:
    """A line at a peak, with each shot's amplitude and phase from the values."""
    count = len(starts)
    # A train's peak does not show the decay, so each shot is taken to last two decay times.
    decay = 2 / np.median(np.diff(starts)) if count > 1 else peak.decay
    unit = Line(
        starts,
        angle=np.full(count, peak.angle),
        sine=np.ones(count),
        cosine=np.zeros(count),
        decay=np.array([decay]),
    )
    shot = np.broadcast_to(unit.locate(regression.k)[0], regression.k.shape)
    white = regression.whiten(regression.values)

    def projections(wave: np.ndarray) -> np.ndarray:
        wave = regression.whiten(wave)
        energies = np.bincount(shot, wave * wave, count)
        return np.bincount(shot, wave * white, count) / (energies + 1e-300)

    cos, sin = unit.phasor_at(regression.k)
    return unit.replace(sine=projections(sin), cosine=projections(cos))
