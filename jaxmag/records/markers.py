"""Numbers that stand for a missing value."""

import numpy as np

from jaxmag.core.messages import warn

from .channels import listed

# Loggers and observatories write these in place of a value.
_MARKERS = (99999.0, 99999.9, 99999.99, 88888.0, 999999.0, 9999.0, -999.0, -9999.0, -99999.0)
_SMALLEST = min(map(abs, _MARKERS))
_OVERLOAD = 9e37  # oscilloscopes write 9.9e37 for a value beyond their range


def blank_markers(channels: np.ndarray, names: list[str], declared: bool) -> None:
    """Change each marker to NaN, in place. A lone channel has no name."""
    count = 0
    example = None
    marked_channels = []
    for name, values in zip(names, channels, strict=True):
        marked = _markers_in(values, declared)
        if marked.any():
            count += marked.sum()
            example = example or values[marked][0]
            marked_channels.append(name)
            values[marked] = np.nan
    if count and not declared:
        where = f" They are in {listed(marked_channels)}." if any(marked_channels) else ""
        what = f"{count} values such as {example:g}"
        warn(f"{what} look like markers, and were read as missing.{where}")


def _markers_in(values: np.ndarray, declared: bool) -> np.ndarray:
    """Unless the format has `declared` its markers, one counts only if it lies further from the
    other values than their range, since a signal may pass through 9999."""
    if not np.fmax.reduce(np.abs(values)) >= _SMALLEST:
        return np.array(False)
    marked = np.isin(values, _MARKERS)
    if marked.any() and not declared:
        rest = values[~marked & np.isfinite(values)]
        low = rest.min() if rest.size else -np.inf
        high = rest.max() if rest.size else np.inf
        marked &= (values > 2 * high - low) | (values < 2 * low - high)
    return marked | (np.abs(values) >= _OVERLOAD)
