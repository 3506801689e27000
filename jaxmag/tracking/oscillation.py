"""A first guess at a decaying oscillation, from the record's spectrum."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

_BAND = 32  # lines' widths over which the noise floor is taken
_MOST_LINES = 60
_FEWEST_SAMPLES = 32


class Oscillation(NamedTuple):
    """offset + amplitude·exp(−decay·k)·sin(angle·k + phase) at sample k, plus noise."""

    angle: float
    decay: float
    amplitude: float
    phase: float
    offset: float
    noise: float


def find_oscillation(values: np.ndarray, period: float) -> Oscillation:
    """The strongest line that stands out of the noise around it and is not mains hum."""
    present = np.flatnonzero(np.isfinite(values))
    if len(present) < _FEWEST_SAMPLES:
        raise ValueError(
            f"A fit needs at least {_FEWEST_SAMPLES} samples, but the record has {len(present)}."
        )
    rest, hum, tried = values.copy(), [], []
    rest -= np.polynomial.Polynomial.fit(present, values[present], 1)(np.arange(len(values)))
    rounding = 1e-12 * np.abs(values[present]).max()
    while len(tried) < _MOST_LINES and rest[present].std() > rounding and (peak := _peak(rest)):
        angle, decay, floor = peak
        line, wave = _refine(present, rest[present], angle, decay)
        tried.append(line)
        steady = _project(present, rest[present], line.angle, 0.0)[1]
        gained = np.sum((rest[present] - steady) ** 2) - np.sum((rest[present] - wave) ** 2)
        span = min(len(values), 3 / max(line.decay, 1e-300))
        hertz, resolution = line.angle / (2 * np.pi * period), 1 / (len(values) * period)
        mains = any(
            abs(hertz - f * round(hertz / f)) < 1e-3 * hertz + resolution / 4 for f in (50, 60)
        )
        # Another line close by can fake a slight decay, so hum must show a clear one to pass.
        if mains and hertz > 25 and (gained < 20 * floor or line.decay * len(values) < 0.3):
            hum.append(f"{hertz:.0f}")
        # Taking out a slow background leaves ripples of a few cycles, which are no oscillation.
        elif line.angle * span / (2 * np.pi) > (2 if len(tried) == len(hum) + 1 else 16):
            coefficients, wave = _project(present, values[present], line.angle, line.decay)
            noise = max(float(np.std(values[present] - wave)), 1e-7 * line.amplitude)
            return line._replace(offset=float(coefficients[2]), noise=noise)
        rest[present] -= wave
    besides = f", besides steady lines at mains harmonics ({', '.join(hum[:5])} Hz)" if hum else ""
    raise ValueError(
        f"The record has no oscillation that stands out of its noise{besides}, so there is "
        "nothing to fit. Check the column."
    )


def fit_piecewise(values: np.ndarray, angle: float) -> Oscillation | None:
    """An oscillation of about this angle per sample, as it is at the start.

    It is judged from pieces a few cycles long, in which a wandering frequency does not show.
    """
    size = max(16, int(min(4 * np.pi / max(abs(angle), 1e-300), len(values))))
    pieces, k = values[: len(values) // size * size].reshape(-1, size), np.arange(size)
    whole = np.flatnonzero(np.isfinite(pieces).all(axis=1))
    if len(whole) < 2:
        return None
    waves = [wave(angle * k) * (k / size) ** n for n in range(3) for wave in (np.sin, np.cos)]
    basis = np.stack([np.ones(size), *waves], axis=1)
    coefficients = np.linalg.lstsq(basis, pieces[whole].T, rcond=None)[0]
    scatter = np.sum((pieces[whole].T - basis @ coefficients) ** 2, axis=0) / (size - len(basis.T))
    (offset, sine, cosine), noise = coefficients[:3], math.sqrt(np.median(scatter))
    if not noise > 0:
        return None
    height = np.hypot(np.hypot(sine, cosine), 1e-9 * noise)
    slope, level = np.polyfit(size * whole, np.log(height), 1, w=height / height.max())
    phase = math.atan2(cosine[0], sine[0]) - angle * size * whole[0]
    return Oscillation(angle, -slope, math.exp(level), phase, float(np.median(offset)), noise)


def _peak(values: np.ndarray) -> tuple[float, float, float] | None:
    """The angle and decay of the strongest significant peak, and the noise's variance near it."""
    size, filled = len(values), np.nan_to_num(values)
    # A first-order whitening flattens drift, whose steep spectrum would pass for a line.
    memory = float(filled[1:] @ filled[:-1] / (filled @ filled))
    whitened = np.nan_to_num(values[1:] - memory * values[:-1])
    best, length = None, 2 ** math.ceil(math.log2(4 * size))
    angles = 2 * np.pi * np.arange(length // 2 + 1) / length
    colour = np.abs(1 - memory * np.exp(-1j * angles)) ** 2 + 1 / size**2
    for decay in np.array([0, 2, 6, 20, 60, 200, 600, 2000, 6000]) / size:
        if decay > 0.1:
            break
        window = np.exp(-decay * np.arange(size - 1)) * np.minimum(np.linspace(10, 0, size - 1), 1)
        power = np.abs(np.fft.rfft(whitened * window, length)) ** 2 / (window @ window)
        width = length / size * max(1.0, decay * size / 2)
        bands = np.array_split(power, max(int(len(power) / (_BAND * width)), 1))
        medians = np.pad([np.median(band) for band in bands], 1, mode="edge") / np.log(2)
        floors = np.max([medians[:-2], medians[1:-1], medians[2:]], axis=0)
        floor = np.repeat(floors, [len(band) for band in bands])
        significant = (power > (2 * np.log(size) + 10) * floor) & (
            np.arange(len(power)) > 2 * width
        )
        strength = np.where(significant, power / colour, 0)
        i = int(np.argmax(strength))
        if significant[i] and (best is None or strength[i] > best[0]):
            best = (strength[i], float(angles[i]), float(decay), float(floor[i] / colour[i]))
    return best and best[1:]


def _project(
    k: np.ndarray, y: np.ndarray, angle: float, decay: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best (sine, cosine, constant) coefficients at this angle and decay, and their sum."""
    envelope = np.exp(-decay * k)
    basis = np.stack([envelope * np.sin(angle * k), envelope * np.cos(angle * k), np.ones(len(k))])
    coefficients = np.linalg.lstsq(basis @ basis.T, basis @ y, rcond=None)[0]
    return coefficients, coefficients @ basis


def _refine(
    k: np.ndarray, y: np.ndarray, angle: float, decay: float
) -> tuple[Oscillation, np.ndarray]:
    width, scale = max(decay, 1 / k[-1]), y.std()

    def misfit(x: np.ndarray) -> np.ndarray:
        return (y - _project(k, y, angle + width * x[0], width * x[1])[1]) / scale

    x = optimize.least_squares(misfit, [0, 0.5], bounds=([-6, 0], [6, 20]), max_nfev=30).x
    angle, decay = angle + width * x[0], width * x[1]
    (sine, cosine, offset), wave = _project(k, y, angle, decay)
    return Oscillation(
        angle, decay, np.hypot(sine, cosine), np.arctan2(cosine, sine), offset, 0.0
    ), wave
