"""What a sweep's ramps of one direction give together."""

from typing import NamedTuple

import numpy as np

from . import dispersion
from .dispersion import Figures, Ramp

_FEWEST_FOR_SCATTER = 3  # degrees of freedom
_CLEAR_SCATTER = 3  # of fewer ramps, over the error of their fit
_LEAST_DRIFT = 0.01  # of the width: a smaller scatter of the zeros flattens the slope by 0.1 %
_MOST_ALIGNMENTS = 3
_STRONG_RIPPLE = 3  # times the fit's own noise, at which even the widened errors may be too small
_LEAST_RIPPLE = 0.005  # of the slope: the line's own wings may give as much


class Direction(NamedTuple):
    """What the ramps of one direction give. `dwell` is their samples for each tesla."""

    figures: Figures
    errors: Figures
    ramps: int
    dwell: float
    notes: list[str]


_Measured = tuple[Ramp, Figures, Figures]  # with its figures and their errors


def dwell(ramps: list[Ramp]) -> float:
    return sum(len(ramp.field) for ramp in ramps) / sum(np.ptp(ramp.field) for ramp in ramps)


def measure_direction(ramps: list[Ramp], alignments: int = _MOST_ALIGNMENTS) -> Direction | None:
    """Drift shows only in the ramps' scatter. That of a few counts if it is clearly too large."""
    together = dispersion.pooled(ramps)
    windows = dispersion.find_windows(together)
    whole = dispersion.measure(together, windows)
    if whole is None:
        return None
    several = ramps if len(ramps) > 1 else []  # a lone one has just been measured
    each = [(ramp, *own) for ramp in several if (own := dispersion.measure(ramp, windows))]
    if alignments and _has_drifted(each):
        return _measure_aligned(each, alignments - 1)

    figures, of_fit = whole
    ripple = dispersion.ripple(together, windows[0])
    errors = ripple * np.array(of_fit)
    matters = ripple * of_fit.slope > _LEAST_RIPPLE * abs(figures.slope)
    is_rippled = ripple > _STRONG_RIPPLE and matters
    are_many = len(each) > _FEWEST_FOR_SCATTER
    if len(each) > 1:
        table = np.array([own for _, own, _ in each])
        scatter = table.std(axis=0, ddof=1) / len(each) ** 0.5
        errors = np.where(scatter > (1 if are_many else _CLEAR_SCATTER) * errors, scatter, errors)
    notes = []
    if is_rippled or (not are_many and dispersion.has_slow_noise(together, windows)):
        notes.append(
            "The sweep's noise is strongest where it is slow, so the errors may be several times "
            "too small. Record four ramps or more in one direction, whose scatter then counts, "
            "with a period that keeps out of step with any hum."
        )
    if dispersion.has_narrow_line(together, windows[0], figures):
        notes.append(
            "The slope holds only very near the zero. A second, narrow line does that, but so "
            "does hum in the field that is in step with the sweep. Check with another period."
        )
    return Direction(figures, Figures(*errors), max(len(each), 1), dwell(ramps), notes)


def _has_drifted(each: list[_Measured]) -> bool:
    if len(each) < 2:
        return False
    _, figures, errors = zip(*each, strict=True)
    noise = np.median([own.zero for own in errors])
    width = np.median([own.width for own in figures])
    scatter = np.std([own.zero for own in figures], ddof=1)
    return bool(scatter > _CLEAR_SCATTER * noise and scatter > _LEAST_DRIFT * width)


def _measure_aligned(each: list[_Measured], alignments: int) -> Direction | None:
    """Each ramp is moved to their mean zero, or the drift would smear the pooled curve."""
    zeros = np.array([figures.zero for _, figures, _ in each])
    shifts = zeros - zeros.mean()
    ramps = [
        Ramp(ramp.field - shift, ramp.signal)
        for (ramp, _, _), shift in zip(each, shifts, strict=True)
    ]
    aligned = measure_direction(ramps, alignments)
    if aligned is None:
        return None
    error = np.hypot(aligned.errors.zero, np.std(zeros, ddof=1) / len(zeros) ** 0.5)
    return aligned._replace(errors=aligned.errors._replace(zero=error))
