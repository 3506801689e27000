"""Numbers that stand for a missing value."""

import numpy as np

from jaxmag.core.messages import warn

# Loggers and observatories write these in place of a value.
_MARKERS = (99999.0, 99999.9, 99999.99, 88888.0, 999999.0, 9999.0, -999.0, -9999.0, -99999.0)
_SMALLEST = min(map(abs, _MARKERS))
_OVERLOAD = 9e37  # oscilloscopes write 9.9e37 for a value beyond their range


def without_markers(values: np.ndarray, declared: bool) -> np.ndarray:
    """The values, changed in place to NaN at each marker.

    Unless the format has `declared` its markers, one counts only if it lies further from the other
    values than their range, since a signal may pass through 9999.
    """
    if np.nanmax(np.abs(values)) < _SMALLEST:
        return values
    marked = np.isin(values, _MARKERS)
    if marked.any() and not declared:
        rest = values[~marked & np.isfinite(values)]
        low = rest.min() if rest.size else -np.inf
        high = rest.max() if rest.size else np.inf
        marked &= (values > 2 * high - low) | (values < 2 * low - high)
    marked |= np.abs(values) >= _OVERLOAD
    if marked.any() and not declared:
        warn(
            f"{marked.sum()} values such as {values[marked][0]:g} look like markers, and "
            "were read as missing."
        )
    values[marked] = np.nan
    return values
