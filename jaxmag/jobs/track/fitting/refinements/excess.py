"""Noise that grows with the signal, as under a clock's jitter, though the model has it even."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.terms import Line

_CHANCE = 3.5  # standard deviations by which even noise may seem uneven
_RAMP = 32  # samples at each end of a shot, where a misfit that stops short is broad as well


class Excess(NamedTuple):
    """The residual's variance over the noise's, or 1 where it is no larger than chance makes it.

    Jitter acts at the crossings, which decide the frequency, and a noisy gain at the peaks.
    """

    crossings: float
    peaks: float


def _relative_error(weights: np.ndarray) -> float:
    """Of a weighted mean of squared normal numbers."""
    return math.sqrt(2 * (weights @ weights)) / weights.sum()


def residual_excess(residual: Regression, line: Line) -> Excess:
    """The larger of that where the amplitude is decided, and that where its change in time is."""
    squares = residual.whiten(residual.values) ** 2
    age = line.locate(residual.k)[1]

    def ratio(weights: np.ndarray) -> float:
        mean = float(np.average(squares, weights=weights))
        return mean if mean > 1 + _CHANCE * _relative_error(weights) else 1.0

    def largest_ratio(quadrature: np.ndarray) -> float:
        power = residual.whiten(quadrature) ** 2
        lever = age - np.average(age, weights=power)
        return max(ratio(power), ratio(power * lever**2))

    return Excess(*map(largest_ratio, line.phasor_at(residual.k)))


def _broad_level(white: np.ndarray) -> float:
    """The variance that is spread over all frequencies. A model's misfit has only a few."""
    power = np.abs(np.asarray(fft.rfft(white))) ** 2 / len(white)
    return float(np.median(power)) / math.log(2)


def broad_excess(residual: Regression, line: Line) -> float:
    """The excess at the crossings, without what a model that has yet to grow leaves there."""
    shot, age = line.locate(residual.k)
    left = np.append(line.starts[1:], len(residual.k))[shot] - residual.k
    from_nearer_end = np.minimum(age, left)
    taper = np.sin(np.pi / 2 * np.minimum(from_nearer_end / _RAMP, 1)) ** 2
    slope = residual.whiten(line.phasor_at(residual.k)[0]) * taper
    mixed = residual.whiten(residual.values) * slope / np.sqrt(np.mean(slope**2))
    level = min(_broad_level(mixed), float(np.mean(mixed**2)))
    error = _relative_error(slope**2) / math.log(2)  # a median is less efficient than a mean
    return level if level > 1 + _CHANCE * error else 1.0
