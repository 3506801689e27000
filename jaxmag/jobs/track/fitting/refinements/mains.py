"""Mains hum, which is told by its comb of harmonics."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from jaxmag.jobs.track.fitting.regression import splines
from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.noise import choose_length, find_periodogram
from jaxmag.jobs.track.fitting.regression.terms import Comb, Line

_OFF_NOMINAL = 0.012
_FEWEST_CYCLES = 3.0
_CLEAR, _FAINT = 12.0, 5.0  # a tooth's power over the noise's: to find a comb, and to join one
_MOST_TEETH, _HIGHEST = 128, 400
_PADDING = 4


def _rate_peaks(residual: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Angles, and the periodogram over the noise around each."""
    size = len(residual)
    length = choose_length(_PADDING * size // 2)
    power = find_periodogram(residual - np.nanmean(residual), length)
    coarse = power[::_PADDING]
    width = int(np.clip(2 * angle * size / (2 * np.pi), 48, 512)) | 1
    floor = ndimage.percentile_filter(coarse, 35, width, mode="mirror") / -math.log(0.65)
    floor = np.repeat(floor, _PADDING)[: len(power)] + 1e-12 * power.max() + 1e-300
    return np.linspace(0, np.pi, len(power)), power / floor


def find_mains(residual: np.ndarray, nominals: Sequence[float]) -> float | None:
    """The mains' angle a sample, near one of these, if the residual holds its comb."""
    size = len(residual)
    nominals = [a for a in nominals if a * size > 2 * np.pi * _FEWEST_CYCLES and a < 0.95 * np.pi]
    if not nominals:
        return None
    angles, ratios = _rate_peaks(residual, max(nominals))
    peaks = np.flatnonzero(
        (ratios == ndimage.maximum_filter1d(ratios, 2 * _PADDING + 1)) & (ratios > _CLEAR)
    )
    peaks = peaks[
        (angles[peaks] > 0.9 * min(nominals)) & (angles[peaks] < _HIGHEST * min(nominals))
    ]
    peaks = peaks[np.argsort(-ratios[peaks])[:_MOST_TEETH]]
    lines, weights, bin_ = angles[peaks], np.log(np.minimum(ratios[peaks], 1e3)), 2 * np.pi / size
    best, found = 0.0, None
    for nominal in nominals if peaks.size else ():
        # Each line, taken as a harmonic, proposes a fundamental.
        near = np.rint(lines / nominal)[:, None] + np.arange(-5, 6)
        trials = (lines[:, None] / np.maximum(near, 1)).ravel()
        for angle in trials[np.abs(trials - nominal) < _OFF_NOMINAL * nominal + bin_ / 8]:
            orders = np.rint(lines / angle)
            slack = 0.35 * bin_ + 3e-5 * lines
            on = np.abs(lines - orders * angle) < slack
            chance = min(2 * float(slack.mean()) / angle, 0.5)
            low = int(np.sum(on & (orders <= 7)))
            # Repeated shots make a comb too, but most of its teeth lie between the mains'.
            convincing = on.sum() >= 3 + 3 * chance * np.sum(~on) and on.sum() >= np.sum(~on) - 2
            plain = (low >= 2 or (on & (orders == 1)).any()) and len(lines) <= on.sum() + 4
            if (convincing or plain) and (score := weights[on].sum()) > best:
                lever = weights[on] * orders[on]
                mean = float(lever @ lines[on] / (lever @ orders[on]))
                if abs(mean - nominal) < _OFF_NOMINAL * nominal + bin_ / (8 * orders[on].max()):
                    best, found = score, mean
    return found


def list_teeth(residual: np.ndarray, angle: float) -> np.ndarray:
    """The harmonics that stand out, each as a peak of its own and not as another's flank."""
    angles, ratios = _rate_peaks(residual, angle)
    harmonics = np.arange(1, min(int((np.pi - 2 * np.pi / len(residual)) / angle), _HIGHEST) + 1)
    places = np.rint(harmonics * angle / angles[1]).astype(int)
    reach = 2 * int(_PADDING / 4 + 3e-5 * np.pi / angles[1]) + 1
    own = ndimage.maximum_filter1d(ratios, reach)[places]
    around = ndimage.maximum_filter1d(ratios, reach + 2 * _PADDING)[places]
    chosen = np.flatnonzero((own > _FAINT) & (own > 0.8 * around))
    return np.sort(harmonics[chosen[np.argsort(-own[chosen])[:_MOST_TEETH]]])


def add_teeth(comb: Comb, harmonics: np.ndarray, residual: np.ndarray) -> Comb:
    """With more harmonics, each starting from what the residual holds of it."""
    every = np.union1d(comb.harmonics, harmonics).astype(int)
    sine, cosine, old = np.zeros(len(every)), np.zeros(len(every)), np.isin(every, comb.harmonics)
    sine[old], cosine[old] = comb.sine, comb.cosine
    window = np.hanning(len(residual) + 2)[1:-1] * np.isfinite(residual)
    weighted, k = window * np.nan_to_num(residual - np.nanmean(residual)), np.arange(len(residual))
    waves = comb.replace(harmonics=every[~old]).list_waves(k)
    for i, (cos, sin) in zip(np.flatnonzero(~old), waves, strict=True):
        sine[i], cosine[i] = (
            2 * (weighted @ sin) / window.sum(),
            2 * (weighted @ cos) / window.sum(),
        )
    return comb.replace(harmonics=every, sine=sine, cosine=cosine)


def start_comb(residual: np.ndarray, angle: float) -> Comb:
    return Comb(len(residual), np.zeros(0, int), np.array([angle]), np.zeros(0), np.zeros(0))


def list_neighbours(comb: Comb, line: Line) -> np.ndarray:
    """The teeth beside a line, which could pull it even when they are too faint to see."""
    place = float(line.angle.mean() / comb.angle[0])
    beside = np.array([math.floor(place), math.floor(place) + 1])
    beside = beside[
        (beside >= 1) & (beside <= comb.harmonics.max() + 2) & (beside * comb.angle[0] < 3.1)
    ]
    return beside[[not is_like_a_tooth(comb, line, h) for h in beside]]


def is_like_a_tooth(comb: Comb, line: Line, harmonic: float | None = None) -> bool:
    """Whether a line is too steady and too near a harmonic to be told from it."""
    angle, mains = float(line.angle.mean()), float(comb.angle[0])
    harmonic = round(angle / mains) if harmonic is None else harmonic
    near = abs(angle - harmonic * mains) < 2 * np.pi / comb.span + 1e-4 * angle
    return near and len(line.starts) == 1 and line.decay[0] * comb.span < 1.5


def follow_drift(regression: Regression, comb: Comb) -> Comb:
    """The comb with as free a phase as the values, which have it taken out, call for."""
    k, cycles = regression.k, comb.span * comb.angle[0] / (2 * np.pi)
    slope = comb.find_slope(k)
    now = splines.evaluate(comb.drift, comb.span, k)
    trial = Regression(regression.values + now * slope, regression.noise).try_splines(
        k, [slope], comb.span, min(cycles / 16, 64)
    )
    return (
        comb.replace(drift=trial.coefficients[0])
        if len(trial.coefficients[0]) > len(comb.drift)
        else comb
    )
