"""Mains hum, which is told by its comb of harmonics."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from jaxmag.jobs.track.fitting.regression import splines
from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.noise import fft_length, hann, periodogram
from jaxmag.jobs.track.fitting.regression.terms import Comb, Line

_OFF_NOMINAL = 0.012  # the share by which the mains may be off
_FEWEST_CYCLES = 3.0
_CLEAR = 12.0  # a tooth's power over the noise's, to find a comb
_FAINT = 5.0  # and to join one
_MOST_TEETH = 128
_HIGHEST_HARMONIC = 400
_LOW_HARMONICS = 7  # up to this one, hum is usually strongest
_DRIFT = 3e-5  # the share of its frequency by which drift may move a tooth's peak
_PADDING = 4  # of the periodogram
_CYCLES_PER_DRIFT_INTERVAL = 16
_MOST_DRIFT_INTERVALS = 64


def _power_over_noise(residual: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Angles, and the periodogram over the noise around each. `angle` is the teeth's spacing."""
    size = len(residual)
    power = periodogram(residual - np.nanmean(residual), fft_length(_PADDING * size // 2))
    two_spacings = 2 * angle * size / (2 * np.pi)  # in bins
    odd_width = int(np.clip(two_spacings, 48, 512)) | 1
    # Teeth do not move a low percentile, and the exponential distribution gives the mean from it.
    percentile = ndimage.percentile_filter(power[::_PADDING], 35, odd_width, mode="mirror")
    floor = percentile / -math.log(1 - 0.35)
    floor = np.repeat(floor, _PADDING)[: len(power)] + 1e-12 * power.max() + 1e-300
    return np.linspace(0, np.pi, len(power)), power / floor


def _clear_peaks(residual: np.ndarray, nominals: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The angles of the peaks that could be teeth, and a weight for each."""
    angles, ratios = _power_over_noise(residual, max(nominals))
    is_peak = ratios == ndimage.maximum_filter1d(ratios, 2 * _PADDING + 1)
    in_range = (angles > 0.9 * min(nominals)) & (angles < _HIGHEST_HARMONIC * min(nominals))
    peaks = np.flatnonzero(is_peak & in_range & (ratios > _CLEAR))
    peaks = peaks[np.argsort(-ratios[peaks])[:_MOST_TEETH]]
    # The weights are capped, so that one loud signal does not outvote a comb.
    return angles[peaks], np.log(np.minimum(ratios[peaks], 1e3))


def _proposals(peaks: np.ndarray, nominal: float, resolution: float) -> Iterator[float]:
    """The fundamentals near a nominal one of which some peak is a harmonic."""
    orders = np.rint(peaks / nominal)[:, None] + np.arange(-5, 6)  # 1.2 % of 400 is about 5
    angles = (peaks[:, None] / np.maximum(orders, 1)).ravel()
    yield from angles[np.abs(angles - nominal) < _OFF_NOMINAL * nominal + resolution / 8]


def _is_comb(orders: np.ndarray, strays: int, chance: float) -> bool:
    """From the harmonics that have a peak, and the number of the other peaks.

    `chance` is that of any one peak lying on a harmonic.
    """
    teeth = len(orders)
    beyond_chance = teeth >= 3 + 3 * chance * strays
    # Repeated shots make a comb too, but most of its teeth lie between the mains'.
    mostly_teeth = teeth >= strays - 2
    has_low_teeth = np.sum(orders <= _LOW_HARMONICS) >= 2 or np.any(orders == 1)
    few_strays = strays <= 4
    return bool((beyond_chance and mostly_teeth) or (has_low_teeth and few_strays))


def find_mains(residual: np.ndarray, nominals: Sequence[float]) -> float | None:
    """The mains' angle a sample, near one of these, if the residual holds its comb."""
    resolution = 2 * np.pi / len(residual)
    nominals = [angle for angle in nominals if _is_observable(angle, len(residual))]
    if not nominals:
        return None
    peaks, weights = _clear_peaks(residual, nominals)
    slack = 0.35 * resolution + _DRIFT * peaks

    best = None
    best_score = 0.0
    for nominal in nominals:
        for angle in _proposals(peaks, nominal, resolution):
            nearest = np.rint(peaks / angle)
            is_tooth = np.abs(peaks - nearest * angle) < slack
            orders = nearest[is_tooth]
            score = weights[is_tooth].sum()
            chance = min(2 * float(slack.mean()) / angle, 0.5)
            if not (score > best_score and _is_comb(orders, int(np.sum(~is_tooth)), chance)):
                continue
            # Weighted least squares, in which high harmonics fix the fundamental best.
            lever = weights[is_tooth] * orders
            fitted = float(lever @ peaks[is_tooth] / (lever @ orders))
            if abs(fitted - nominal) < _OFF_NOMINAL * nominal + resolution / (8 * orders.max()):
                best = fitted
                best_score = score
    return best


def _is_observable(angle: float, size: int) -> bool:
    """Whether the record has a few cycles of it, and it lies clear of the Nyquist frequency."""
    return angle * size > 2 * np.pi * _FEWEST_CYCLES and angle < 0.95 * np.pi


def visible_teeth(residual: np.ndarray, angle: float) -> np.ndarray:
    """The harmonics that stand out, each as a peak of its own and not as another's flank."""
    angles, ratios = _power_over_noise(residual, angle)
    bin_width = angles[1]
    below_nyquist = int((np.pi - 2 * np.pi / len(residual)) / angle)
    harmonics = np.arange(1, min(below_nyquist, _HIGHEST_HARMONIC) + 1)
    bins = np.rint(harmonics * angle / bin_width).astype(int)
    width = 2 * int(_PADDING / 4 + _DRIFT * np.pi / bin_width) + 1
    own = ndimage.maximum_filter1d(ratios, width)[bins]
    around = ndimage.maximum_filter1d(ratios, width + 2 * _PADDING)[bins]
    visible = np.flatnonzero((own > _FAINT) & (own > 0.8 * around))
    strongest = visible[np.argsort(-own[visible])[:_MOST_TEETH]]
    return np.sort(harmonics[strongest])


def with_teeth(comb: Comb, harmonics: np.ndarray, residual: np.ndarray) -> Comb:
    """With more harmonics, each starting from what the residual holds of it."""
    every = np.union1d(comb.harmonics, harmonics).astype(int)
    is_old = np.isin(every, comb.harmonics)
    sine = np.zeros(len(every))
    cosine = np.zeros(len(every))
    sine[is_old] = comb.sine
    cosine[is_old] = comb.cosine

    window = hann(len(residual)) * np.isfinite(residual)
    windowed = window * np.nan_to_num(residual - np.nanmean(residual))
    waves = comb.replace(harmonics=every[~is_old]).waves(np.arange(len(residual)))
    for i, (cos, sin) in zip(np.flatnonzero(~is_old), waves, strict=True):
        sine[i] = 2 * (windowed @ sin) / window.sum()
        cosine[i] = 2 * (windowed @ cos) / window.sum()
    return comb.replace(harmonics=every, sine=sine, cosine=cosine)


def empty_comb(residual: np.ndarray, angle: float) -> Comb:
    return Comb(len(residual), np.zeros(0, int), np.array([angle]), np.zeros(0), np.zeros(0))


def neighbouring_teeth(comb: Comb, line: Line) -> np.ndarray:
    """The teeth beside a line, which could pull it even when they are too faint to see."""
    below = math.floor(line.angle.mean() / comb.angle[0])
    beside = np.array([below, below + 1])
    within_comb = (beside >= 1) & (beside <= comb.harmonics.max() + 2)
    below_nyquist = beside * comb.angle[0] < 3.1  # just short of π, where a sine vanishes
    beside = beside[within_comb & below_nyquist]
    return beside[[not is_like_a_tooth(comb, line, h) for h in beside]]


def is_like_a_tooth(comb: Comb, line: Line, harmonic: float | None = None) -> bool:
    """Whether a line is too steady and too near a harmonic to be told from it."""
    angle = float(line.angle.mean())
    fundamental = float(comb.angle[0])
    if harmonic is None:
        harmonic = round(angle / fundamental)
    resolution = 2 * np.pi / comb.span
    drift = 1e-4 * angle
    is_near = abs(angle - harmonic * fundamental) < resolution + drift
    decay_times = line.decay[0] * comb.span
    return is_near and len(line.starts) == 1 and decay_times < 1.5


def follow_drift(regression: Regression, comb: Comb) -> Comb:
    """The comb with as free a phase as the values, which have it taken out, call for."""
    k = regression.k
    cycles = comb.span * comb.angle[0] / (2 * np.pi)
    most = min(cycles / _CYCLES_PER_DRIFT_INTERVAL, _MOST_DRIFT_INTERVALS)
    # To first order, a drift adds itself times this slope. The one so far is put back in.
    slope = comb.slope(k)
    drift = splines.evaluate(comb.drift, comb.span, k)
    drifting = Regression(regression.values + drift * slope, regression.noise)
    (freer,) = drifting.try_splines(k, [slope], comb.span, most).coefficients
    return comb.replace(drift=freer) if len(freer) > len(comb.drift) else comb
