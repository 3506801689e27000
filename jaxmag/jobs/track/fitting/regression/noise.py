"""Coloured noise as an autoregression, and the filter that makes it white."""

import dataclasses
import functools
import math

import numpy as np
from scipy import fft, ndimage

MOST_ORDER = 32  # a longer one begins to take a line's own width for noise
ORDER_PENALTY = 4.0  # in χ², for each order
_BANDS = 64  # at most, over each of which the spectrum's median is taken
_FEWEST_BINS = 16  # of a band
_SAMPLES_PER_ORDER = 16
_QUARTILE_OF_THREE = 0.45  # about the lower quartile of three Hann bins' mean power, in white noise
_LOG_OF_MEDIAN = -0.37  # ln ln 2: a periodogram's median is ln 2 times its mean


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """Reflection coefficients, and the standard deviation that is left after prediction."""

    reflections: np.ndarray
    scale: float

    @classmethod
    def white(cls, level: float) -> "Noise":
        return cls(np.zeros(0), level)

    @property
    def order(self) -> int:
        return len(self.reflections)

    @functools.cached_property
    def taps(self) -> np.ndarray:
        """Row m takes a sample and the m before it, newest first, to a standard normal number."""
        rows = np.zeros((self.order + 1, self.order + 1))
        rows[0, 0] = 1
        for m, reflection in enumerate(self.reflections, 1):
            rows[m, : m + 1] = rows[m - 1, : m + 1] + reflection * rows[m - 1, m::-1]
        # The full order's variance of prediction, over that of each order.
        variance_ratios = np.append(np.cumprod(1 - self.reflections[::-1] ** 2)[::-1], 1)
        return rows * np.sqrt(variance_ratios)[:, None] / self.scale

    @property
    def level(self) -> float:
        """The standard deviation of a sample."""
        return float(1 / self.taps[0, 0])

    @property
    def median_power(self) -> float:
        """Over all frequencies, so that a narrow band does not count."""
        return float(np.median(self.power_at(np.linspace(0, np.pi, 256))))

    def power_at(self, angle: np.ndarray) -> np.ndarray:
        """The variance of the white noise that has its density at these angles a sample."""
        return np.abs(np.polyval(self.taps[-1], np.exp(1j * angle))) ** -2.0

    def history_lengths(self, present: np.ndarray) -> np.ndarray:
        """How many earlier samples each is predicted from, since the last gap; −1 in a gap."""
        index = np.arange(len(present))
        last_gap = np.maximum.accumulate(np.where(present, -1, index))
        return np.minimum(index - last_gap - 1, self.order)

    def whiten(self, x: np.ndarray, history: np.ndarray) -> np.ndarray:
        """Along the last axis, and 0 in the gaps, where x must be finite."""
        white = ndimage.convolve1d(
            x, self.taps[-1], mode="constant", origin=-((self.order + 1) // 2)
        )
        white[..., history < 0] = 0
        # Just after a gap, a sample is predicted from the few that there are.
        short = np.flatnonzero((history >= 0) & (history < self.order))
        if short.size:
            taps = self.taps[history[short]]
            white[..., short] = sum(
                taps[:, lag] * x[..., np.maximum(short - lag, 0)] for lag in range(self.order)
            )
        return white


def _choose_order(reflections: list[float], variance: float, count: float) -> Noise:
    """By Akaike's criterion with a doubled penalty, for so many samples of this variance."""
    unpredicted = np.cumprod([1.0, *(1 - np.square(reflections))])  # a share, at each order
    criterion = count * np.log(unpredicted) + ORDER_PENALTY * np.arange(len(unpredicted))
    order = int(np.argmin(criterion))
    return Noise(np.array(reflections[:order]), math.sqrt(variance * unpredicted[order]))


def _stable(reflection: float) -> float:
    return float(np.clip(reflection, -1 + 1e-12, 1 - 1e-12))


def _burg(residual: np.ndarray, count: int) -> list[float]:
    """Reflection coefficients by Burg's method. `count` samples are not NaN."""
    forward = backward = residual
    reflections = []
    for _ in range(min(MOST_ORDER, count // _SAMPLES_PER_ORDER)):
        forward = forward[1:]
        backward = backward[:-1]
        both = np.isfinite(forward + backward)
        f = forward[both]
        b = backward[both]
        power = f @ f + b @ b
        mostly_gaps = len(f) < count / 4
        if mostly_gaps or not power > 0:
            break
        reflection = _stable(float(-2 * (f @ b) / power))
        reflections.append(reflection)
        next_forward = forward + reflection * backward
        backward = backward + reflection * forward
        forward = next_forward
    return reflections


def _levinson(covariance: np.ndarray, order: int) -> list[float]:
    """Reflection coefficients from an autocovariance, by Levinson's recursion."""
    reflections = []
    taps = np.ones(1)
    variance = covariance[0]
    for m in range(1, order + 1):
        reflection = _stable(-(taps @ covariance[m:0:-1]) / variance)
        reflections.append(reflection)
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
        variance *= 1 - reflection**2
    return reflections


def fit_noise(residual: np.ndarray, spent: float, floor: float) -> Noise:
    """With NaN as a gap. `spent` parameters have been fitted to the residual."""
    present = np.isfinite(residual)
    count = int(present.sum())
    noise = _choose_order(_burg(residual, count), 1.0, count)
    white = noise.whiten(np.nan_to_num(residual), noise.history_lengths(present))
    degrees_of_freedom = max(count - spent - noise.order, count / 4)
    scale = noise.scale * math.sqrt(white @ white / degrees_of_freedom)
    return Noise(noise.reflections, max(scale, floor))


def hann(size: int) -> np.ndarray:
    """Hann's window, without the zeros at its ends."""
    return np.hanning(size + 2)[1:-1]


def fft_length(half: int) -> int:
    """An even length for a quick transform, of at least twice this."""
    return 2 * (fft.next_fast_len(half) or half)


def periodogram(x: np.ndarray, length: int) -> np.ndarray:
    """Under a Hann window, and scaled so that white noise gives its variance. NaN is a gap."""
    window = hann(len(x)) * np.isfinite(x)
    return np.abs(np.asarray(fft.rfft(np.nan_to_num(x) * window, length))) ** 2 / (window @ window)


def _lasting_power(x: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The power at each angle that the quietest quarter of the record still has."""
    size = int(np.clip(len(x) // 32 * 2, 16, 4 * _BANDS))  # about a sixteenth, and even
    hop = max(size // 2, len(x) // 512)
    frames = np.lib.stride_tricks.sliding_window_view(x, size)[::hop]
    nearly_whole = np.isnan(frames).mean(axis=1) < 0.1
    varying = np.ptp(np.nan_to_num(frames), axis=1) > 0
    frames = frames[nearly_whole & varying]
    if len(frames) < 8:  # too few for a quartile
        return np.full_like(angles, np.inf)
    window = hann(size)
    power = np.abs(np.fft.rfft(np.nan_to_num(frames) * window)) ** 2 / (window @ window)
    smoothed = ndimage.uniform_filter1d(power, 3, axis=1)
    quiet = np.quantile(smoothed, 0.25, axis=0) / _QUARTILE_OF_THREE
    return np.interp(angles, np.linspace(0, np.pi, len(quiet)), quiet)


def _prewhiten(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Each sample less a share of the last, and that share. It is 0 if gaps would leave too few.

    This flattens drift, whose steep spectrum no band would follow.
    """
    filled = np.nan_to_num(x)
    correlation = float(filled[1:] @ filled[:-1] / (filled @ filled or 1))
    flat = x[1:] - correlation * x[:-1]
    if np.isfinite(flat).sum() > _FEWEST_BINS:
        return flat, correlation
    return x, 0.0


def _median_spectrum(power: np.ndarray, shape: np.ndarray, bands: int) -> np.ndarray:
    """This shape, scaled to a periodogram's median in each band."""
    levels = [np.median(band) / math.log(2) for band in np.array_split(power / shape, bands)]
    centres = (np.arange(bands) + 0.5) * np.pi / bands
    angles = np.linspace(0, np.pi, len(power))
    return shape * np.exp(np.interp(angles, centres, np.log(np.maximum(levels, 1e-300))))


def _misfit_in_lowest_bins(power: np.ndarray, spectrum: np.ndarray) -> float:
    ratios = power[1:64] / spectrum[1:64]
    return float(np.median(np.abs(np.log(ratios + 1e-300) - _LOG_OF_MEDIAN)))


def guess_noise(residual: np.ndarray, floor: float) -> Noise:
    """From a residual that may still hold a signal.

    A narrow line does not move the medians over wide bands, and a broad one does not last.
    """
    size = len(residual)
    flat, correlation = _prewhiten(residual - np.nanmean(residual))
    length = fft_length(size // 2 + 1)
    power = periodogram(flat, length)
    angles = np.linspace(0, np.pi, len(power))
    response = np.abs(1 - correlation * np.exp(-1j * angles)) ** 2 + 1 / size**2
    bands = int(np.clip(len(power) // _FEWEST_BINS, 1, _BANDS))

    # Under a strong slow signal the prewhitening is too much, and the spectrum was flat before it.
    spectra = [_median_spectrum(power, shape, bands) for shape in (np.ones_like(power), response)]
    spectrum = spectra[np.argmin([_misfit_in_lowest_bins(power, each) for each in spectra])]

    lasting = _lasting_power(flat, angles)
    # Far above what lasts, a band holds a passing signal, and is put back to a little above that.
    is_passing = spectrum > 5 * lasting
    spectrum = np.where(is_passing, 1.5 * lasting, spectrum)

    covariance = np.asarray(fft.irfft(spectrum / response + floor**2, length))
    reflections = _levinson(covariance, min(MOST_ORDER, bands))
    return _choose_order(reflections, covariance[0], size / 5)  # medians are less efficient
