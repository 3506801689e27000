"""Coloured noise as an autoregression, and the filter that makes it white."""

import dataclasses
import functools
import math

import numpy as np
from scipy import fft, ndimage

MOST_ORDER = 32  # a longer one begins to take a line's own width for noise
ORDER_PENALTY = 4.0  # in χ², for each order
_BANDS, _FEWEST_BINS = 64, 16


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """Reflection coefficients, and the standard deviation that is left after prediction."""

    reflections: np.ndarray
    scale: float

    @property
    def order(self) -> int:
        return len(self.reflections)

    @functools.cached_property
    def taps(self) -> np.ndarray:
        """Row m takes a sample and the m before it, newest first, to a standard normal number."""
        rows = np.zeros((self.order + 1,) * 2)
        rows[0, 0] = 1
        for m, reflection in enumerate(self.reflections, 1):
            rows[m, : m + 1] = rows[m - 1, : m + 1] + reflection * rows[m - 1, m::-1]
        left = np.append(np.cumprod(1 - self.reflections[::-1] ** 2)[::-1], 1)
        return rows * np.sqrt(left)[:, None] / self.scale

    @property
    def level(self) -> float:
        """The standard deviation of a sample."""
        return float(1 / self.taps[0, 0])

    @property
    def median_power(self) -> float:
        """Over all frequencies, so that a narrow band does not count."""
        return float(np.median(self.find_power(np.linspace(0, np.pi, 256))))

    def find_power(self, angle: np.ndarray) -> np.ndarray:
        """The variance of the white noise that has its density at these angles a sample."""
        return np.abs(np.polyval(self.taps[-1], np.exp(1j * angle))) ** -2.0

    def count_history(self, present: np.ndarray) -> np.ndarray:
        """How many earlier samples each is predicted from, since the last gap; −1 in a gap."""
        index = np.arange(len(present))
        return np.minimum(
            index - np.maximum.accumulate(np.where(present, -1, index)) - 1, self.order
        )

    def whiten(self, x: np.ndarray, history: np.ndarray) -> np.ndarray:
        """Along the last axis, and 0 in the gaps, where x must be finite."""
        white = ndimage.convolve1d(
            x, self.taps[-1], mode="constant", origin=-((self.order + 1) // 2)
        )
        white[..., history < 0] = 0
        if (short := np.flatnonzero((history >= 0) & (history < self.order))).size:
            taps = self.taps[history[short]]
            white[..., short] = sum(
                taps[:, lag] * x[..., np.maximum(short - lag, 0)] for lag in range(self.order)
            )
        return white


def _choose_order(reflections: list[float], variance: float, count: float) -> Noise:
    left = np.cumprod([1.0, *(1 - np.square(reflections))])
    order = int(np.argmin(count * np.log(left) + ORDER_PENALTY * np.arange(len(left))))
    return Noise(np.array(reflections[:order]), math.sqrt(variance * left[order]))


def fit_noise(residual: np.ndarray, spent: float, floor: float) -> Noise:
    """Burg's method, with NaN as a gap. `spent` parameters have been fitted to the residual."""
    count = int(np.isfinite(residual).sum())
    forward, backward, reflections = residual, residual, []
    for _ in range(min(MOST_ORDER, count // 16)):
        forward, backward = forward[1:], backward[:-1]
        both = np.isfinite(forward + backward)
        f, b = forward[both], backward[both]
        if len(f) < count / 4 or not (power := f @ f + b @ b) > 0:
            break
        reflections.append(float(np.clip(-2 * (f @ b) / power, -1 + 1e-12, 1 - 1e-12)))
        forward, backward = (
            forward + reflections[-1] * backward,
            backward + reflections[-1] * forward,
        )
    noise = _choose_order(reflections, 1.0, count)
    white = noise.whiten(np.nan_to_num(residual), noise.count_history(np.isfinite(residual)))
    scale = noise.scale * math.sqrt(white @ white / max(count - spent - noise.order, count / 4))
    return Noise(noise.reflections, max(scale, floor))


def choose_length(half: int) -> int:
    """An even length for a quick transform, of at least twice this."""
    return 2 * (fft.next_fast_len(half) or half)


def find_periodogram(x: np.ndarray, length: int) -> np.ndarray:
    """Under a Hann window, and scaled so that white noise gives its variance. NaN is a gap."""
    window = np.hanning(len(x) + 2)[1:-1] * np.isfinite(x)
    return np.abs(np.asarray(fft.rfft(np.nan_to_num(x) * window, length))) ** 2 / (window @ window)


def _find_lasting_power(x: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The power at each angle that the quietest quarter of the record still has."""
    size = int(np.clip(len(x) // 32 * 2, 16, 4 * _BANDS))
    frames = np.lib.stride_tricks.sliding_window_view(x, size)[:: max(size // 2, len(x) // 512)]
    frames = frames[
        (np.isnan(frames).mean(axis=1) < 0.1) & (np.ptp(np.nan_to_num(frames), axis=1) > 0)
    ]
    if len(frames) < 8:
        return np.full_like(angles, np.inf)
    window = np.hanning(size + 2)[1:-1]
    power = np.abs(np.fft.rfft(np.nan_to_num(frames) * window)) ** 2 / (window @ window)
    quiet = np.quantile(ndimage.uniform_filter1d(power, 3, axis=1), 0.25, axis=0) / 0.45
    return np.interp(angles, np.linspace(0, np.pi, len(quiet)), quiet)


def guess_noise(residual: np.ndarray, floor: float) -> Noise:
    """From a residual that may still hold a signal.

    A narrow line does not move the medians over wide bands, and a broad one does not last.
    """
    x = residual - np.nanmean(residual)
    filled = np.nan_to_num(x)
    # A first-order whitening flattens drift, whose steep spectrum no band would follow.
    memory = float(filled[1:] @ filled[:-1] / (filled @ filled or 1))
    flat = x[1:] - memory * x[:-1]
    flat = flat if np.isfinite(flat).sum() > _FEWEST_BINS else x
    power = find_periodogram(flat, length := choose_length(len(x) // 2 + 1))
    angles = np.linspace(0, np.pi, len(power))
    colour = np.abs(1 - memory * (flat is not x) * np.exp(-1j * angles)) ** 2 + 1 / len(x) ** 2
    count = int(np.clip(len(power) // _FEWEST_BINS, 1, _BANDS))

    def smooth(colour: np.ndarray) -> np.ndarray:
        levels = [np.median(band) / math.log(2) for band in np.array_split(power / colour, count)]
        centres = (np.arange(count) + 0.5) * np.pi / count
        return colour * np.exp(np.interp(angles, centres, np.log(np.maximum(levels, 1e-300))))

    # Under a strong slow signal that whitening is too much, and the spectrum was flat before it.
    spectra = [smooth(np.ones_like(colour)), smooth(colour)]
    misfits = [np.median(np.abs(np.log(power[1:64] / s[1:64] + 1e-300) + 0.37)) for s in spectra]
    spectrum, lasting = spectra[np.argmin(misfits)], _find_lasting_power(flat, angles)
    spectrum = np.where(spectrum > 5 * lasting, 1.5 * lasting, spectrum)
    covariance = np.asarray(fft.irfft(spectrum / colour + floor**2, length))
    reflections, taps, left = [], np.ones(1), covariance[0]
    for m in range(1, min(MOST_ORDER, count) + 1):  # Levinson's recursion
        reflections.append(
            float(np.clip(-(taps @ covariance[m:0:-1]) / left, -1 + 1e-12, 1 - 1e-12))
        )
        taps = np.append(taps, 0) + reflections[-1] * np.append(0, taps[::-1])
        left *= 1 - reflections[-1] ** 2
    return _choose_order(reflections, covariance[0], len(x) / 5)  # medians are less efficient
