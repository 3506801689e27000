"""A loop's bandwidth and its stability margins, from its transfer functions."""

import math
from typing import NamedTuple

import numpy as np

from .transfer import PeriodicLoop


class Margins(NamedTuple):
    """A factor, degrees, seconds and Hz. `crossover` is NaN if the gain never reaches 1."""

    gain_margin: float
    phase_margin: float
    delay_margin: float
    crossover: float


def _cross(levels: np.ndarray, index: int | np.integer, values: np.ndarray) -> float:
    """`values` where `levels` pass through 0 after this index."""
    share = levels[index] / (levels[index] - levels[index + 1])
    return float(values[index] + share * (values[index + 1] - values[index]))


@np.errstate(all="ignore")
def three_db_bandwidth(hertz: np.ndarray, response: np.ndarray) -> float:
    """The width (Hz) between the outermost −3 dB points.

    They are relative to the response at zero frequency, or to the peak if a steady field is not
    followed, as in a radio-frequency magnetometer.
    """
    gain = np.abs(response)
    reference = gain[0] if gain[0] > 0.5 * min(gain.max(), 1) else gain.max()
    levels = np.log(gain * math.sqrt(2) / reference)
    inside = np.flatnonzero(levels > 0)
    if not inside.size or inside[-1] == len(hertz) - 1:
        return math.nan
    lower = _cross(levels, inside[0] - 1, hertz) if inside[0] else 0.0
    return _cross(levels, inside[-1], hertz) - lower


@np.errstate(all="ignore")
def stability_margins(linear: PeriodicLoop, hertz: np.ndarray, feedback: np.ndarray) -> Margins:
    """For the loop cut between a coil and the atoms, with the filter's beliefs as they are.

    Each coil is cut in turn, with the others closed, and the worst counts.
    """
    crossings = [found for own in feedback for found in _crossings(hertz, own)]
    phase, _, crossover = min(crossings, default=(math.inf, math.inf, math.nan))
    delay = min((delay_margin for _, delay_margin, _ in crossings), default=math.inf)
    return Margins(linear.find_gain_margin(), math.degrees(phase), delay, crossover)


def _crossings(hertz: np.ndarray, feedback: np.ndarray) -> list[tuple[float, float, float]]:
    """Where the gain is 1: the phase margin (rad), the delay margin (s) and the frequency (Hz)."""
    gain = feedback / (1 - feedback)
    levels = np.log(np.abs(gain))
    crossings = []
    for index in np.flatnonzero((levels[:-1] > 0) != (levels[1:] > 0)):
        phases = np.unwrap(np.angle(-gain[index : index + 2]))
        lag = _cross(levels[index : index + 2], 0, phases) % (2 * math.pi)
        crossover = _cross(levels, index, hertz)
        phase_margin = min(lag, 2 * math.pi - lag)
        delay_margin = lag / (2 * math.pi * crossover)
        crossings.append((phase_margin, delay_margin, crossover))
    return crossings
