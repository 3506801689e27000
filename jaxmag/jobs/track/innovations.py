"""Whether a filter's innovations are those of a right model: white, and of unit size."""

import math

import numpy as np
from scipy import special

_LAGS, _PARTS = 20, 16
_FALSE_ALARMS = 1e-4
_LONGEST_TRANSFORM = 2**18


def check_innovations(innovation: np.ndarray, period: float) -> tuple[dict[str, float], list[str]]:
    """Box and Pierce's test finds broad colour, and the periodogram's peak a narrow line."""
    size, z = int(np.isfinite(innovation).sum()), np.nan_to_num(innovation)
    if not 0 < (power := float(z @ z)) < math.inf:
        return {}, []
    lags = range(1, max(min(_LAGS, size // 5), 1) + 1)
    correlations = np.array([z[lag:] @ z[:-lag] for lag in lags]) / power
    broad = float(special.chdtrc(len(lags), size * correlations @ correlations))
    narrow, cycles = _find_line(z)
    rms, notes = math.sqrt(power / size), []
    if min(broad, narrow) < _FALSE_ALARMS:
        line = f", and a line near {cycles / period:.4g} Hz" * (narrow < _FALSE_ALARMS)
        notes.append(
            f"The innovations are not white (lag-one correlation {correlations[0]:.2f}{line}): the "
            "noise is coloured or the model is wrong, so the error bands are too narrow."
        )
    elif burst := _find_burst(innovation / rms):
        notes.append(
            f"Near {burst[0] * period:.3g} s into the record the innovations are {burst[1]:.2g} "
            "times their usual size: the model misses something there, so the error bands are too "
            "narrow."
        )
    if abs(rms - 1) > 0.05 + 4 / math.sqrt(2 * size):
        notes.append(
            f"The innovations are {rms:.3g} times the size that the filter expects, so the error "
            f"bands are too {'narrow' if rms > 1 else 'wide'}. Check readout.gain and the "
            "sensor's settings."
        )
    return {
        "whiteness_p": min(broad, narrow),
        "innovation_lag_one": float(correlations[0]),
        "innovation_rms": rms,
    }, notes


def _find_burst(innovation: np.ndarray) -> tuple[float, float] | None:
    """The middle and the rms of a sixteenth of the record that scatters far more than the rest."""
    parts = [
        (np.isfinite(part).sum(), np.nansum(part**2)) for part in np.array_split(innovation, _PARTS)
    ]
    counts, squares = np.transpose(parts)
    ratios = squares / np.maximum(counts, 1)
    clear = (ratios > 1.5**2) & (
        _PARTS * special.chdtrc(np.maximum(counts, 1), squares) < _FALSE_ALARMS
    )
    worst = int(np.argmax(ratios * clear))
    return ((worst + 0.5) / _PARTS * len(innovation), ratios[worst] ** 0.5) if clear.any() else None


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
