"""An oscillation judged from short pieces of a record."""

import math
from typing import NamedTuple

import numpy as np


class Oscillation(NamedTuple):
    """offset + amplitude·exp(−decay·k)·sin(angle·k + phase) at sample k, plus noise."""

    angle: float
    decay: float
    amplitude: float
    phase: float
    offset: float
    noise: float


def piece_length(angle: float, samples: int) -> int:
    """Two cycles, or 16 samples if that is more."""
    return max(16, int(min(4 * np.pi / max(abs(angle), 1e-300), samples)))


def fit_piecewise(values: np.ndarray, angle: float) -> Oscillation | None:
    """An oscillation of about this angle per sample, as it is at the start.

    It is judged from pieces a few cycles long, in which a wandering frequency does not show.
    """
    size = piece_length(angle, len(values))
    pieces = values[: len(values) // size * size].reshape(-1, size)
    whole = np.flatnonzero(np.isfinite(pieces).all(axis=1))
    if len(whole) < 2:
        return None

    # A quadratic amplitude takes up the decay and a small error of the angle.
    k = np.arange(size)
    waves = [wave(angle * k) * (k / size) ** n for n in range(3) for wave in (np.sin, np.cos)]
    basis = np.stack([np.ones(size), *waves], axis=1)
    samples = pieces[whole].T
    coefficients = np.linalg.lstsq(basis, samples, rcond=None)[0]
    degrees_of_freedom = size - basis.shape[1]
    variances = np.sum((samples - basis @ coefficients) ** 2, axis=0) / degrees_of_freedom
    noise = math.sqrt(np.median(variances))
    if not noise > 0:
        return None

    offset, sine, cosine = coefficients[:3]
    height = np.hypot(np.hypot(sine, cosine), 1e-9 * noise)  # never 0, for the logarithm
    slope, level = np.polyfit(size * whole, np.log(height), 1, w=height / height.max())
    phase = math.atan2(cosine[0], sine[0]) - angle * size * whole[0]
    return Oscillation(angle, -slope, math.exp(level), phase, float(np.median(offset)), noise)
