"""Whether a filter's innovations are those of a right model: white, and of unit size."""

import math
from typing import Any

import numpy as np
from scipy import special

from jaxmag.model.model import Model

from . import blocks

_MOST_LAGS = 20
_PARTS = 16
_BURST = 1.5  # in rms; in a long record, smaller bursts are significant but harmless
_SIZE_TOLERANCE = 0.05  # likewise for the rms of the whole
_FALSE_ALARMS = 1e-4
_LONGEST_TRANSFORM = 2**18


def check_innovations(innovation: np.ndarray, period: float) -> tuple[dict[str, float], list[str]]:
    """Box and Pierce's test finds broad colour, and the periodogram's peak a narrow line."""
    size = int(np.isfinite(innovation).sum())
    z = np.nan_to_num(innovation)
    energy = float(z @ z)
    if not 0 < energy < math.inf:
        return {}, []
    rms = math.sqrt(energy / size)

    lag_count = max(min(_MOST_LAGS, size // 5), 1)
    correlations = np.array([z[lag:] @ z[:-lag] for lag in range(1, lag_count + 1)]) / energy
    colour_p = float(special.chdtrc(lag_count, size * correlations @ correlations))
    line_p, cycles = _find_line(z)
    whiteness_p = min(colour_p, line_p)

    if whiteness_p < _FALSE_ALARMS:
        line = f", and a line near {cycles / period:.4g} Hz" if line_p < _FALSE_ALARMS else ""
        notes = [
            f"The innovations are not white (lag-one correlation {correlations[0]:.2f}{line}): the "
            "noise is coloured or the model is wrong, so the error bands are too narrow."
        ]
    else:
        notes = _about_bursts(innovation / rms, period)
    rms_stderr = 1 / math.sqrt(2 * size)
    if abs(rms - 1) > _SIZE_TOLERANCE + 4 * rms_stderr:
        notes.append(
            f"The innovations are {rms:.3g} times the size that the filter expects, so the error "
            f"bands are too {'narrow' if rms > 1 else 'wide'}. Check readout.gain and the "
            "sensor's settings."
        )
    statistics = {
        "whiteness_p": whiteness_p,
        "innovation_lag_one": float(correlations[0]),
        "innovation_rms": rms,
    }
    return statistics, notes


def _about_bursts(innovation: np.ndarray, period: float) -> list[str]:
    """A note on the part of the record that scatters most, if it does far more than the rest."""
    parts = np.array_split(innovation, _PARTS)
    counts = np.array([max(np.isfinite(part).sum(), 1) for part in parts])
    squares = np.array([np.nansum(part**2) for part in parts])
    variances = squares / counts
    is_significant = _PARTS * special.chdtrc(counts, squares) < _FALSE_ALARMS
    is_burst = is_significant & (variances > _BURST**2)
    if not is_burst.any():
        return []
    worst = int(np.argmax(variances * is_burst))
    middle = (worst + 0.5) / _PARTS * len(innovation)
    return [
        f"Near {middle * period:.3g} s into the record the innovations are "
        f"{variances[worst] ** 0.5:.2g} times their usual size: the model misses something there, "
        "so the error bands are too narrow."
    ]


def _find_line(z: np.ndarray) -> tuple[float, float]:
    """The chance of a peak as high as the periodogram's in white noise, and its cycles a sample."""
    length = min(len(z), _LONGEST_TRANSFORM)
    pieces = z[: len(z) // length * length].reshape(-1, length)
    pieces = [piece for piece in pieces if piece.any()]
    if length < 8 or not pieces:
        return 1.0, 0.0
    # Each piece's ordinates are exponential, with a mean of 1.
    total = sum(np.abs(np.fft.rfft(piece)[1:-1]) ** 2 / (piece @ piece) for piece in pieces)
    peak = int(np.argmax(total))
    chance = np.size(total) * special.gammaincc(len(pieces), np.max(total))
    return min(float(chance), 1.0), (peak + 1) / length


def check_channels(model: Model, innovation: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """With several channels, each figure is a list in their order."""
    period = blocks.record_period(model)
    each = [check_innovations(column, period) for column in blocks.columns_of(innovation)]
    if len(each) == 1:
        return each[0]
    names = dict.fromkeys(name for figures, _ in each for name in figures)
    checks = {name: [figures.get(name, math.nan) for figures, _ in each] for name in names}
    channels = zip(model.axes.channels, each, strict=True)
    return checks, [f"Channel {name}: {note}" for name, (_, notes) in channels for note in notes]
