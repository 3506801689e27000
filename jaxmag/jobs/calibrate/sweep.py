"""A sensor's zero, width and slope, from a recorded sweep of the field."""

import itertools

import numpy as np
import xarray as xr
from numpy.polynomial import Chebyshev

from jaxmag.core.messages import quote
from jaxmag.jobs.results import datasets
from jaxmag.jobs.spectrum.series import units_by_channel
from jaxmag.records import faults, labels

from . import dispersion
from .dispersion import Figures, Ramp
from .ramps import dwell, measure_direction

_TURN = 0.2  # of the field's range: a smaller reversal is noise
_DRIVE_DEGREE = 7  # of a polynomial in time that follows a straight or a sinusoidal ramp
_SMOOTH_ENOUGH = 1.2  # its misfit over the drive's white noise
_MOST_LAG = 0.05  # of the width, between the zeros of rising and falling ramps
_MOST_ERROR = 0.1  # of the slope
_FLYBACK = 5  # times the other direction's speed


def is_sweep(record: object) -> bool:
    return isinstance(record, xr.DataArray) and "field" in record.coords


def _as_ramp(sweep: xr.DataArray) -> Ramp:
    """The samples in order, with the field in tesla."""
    field = sweep["field"]
    if sweep.ndim != 1 or field.dims != sweep.dims:
        raise ValueError(
            "A sweep is one channel, with a coordinate `field` that has a value for each sample."
        )
    unit = str(field.attrs.get("units", "T"))
    factor, base = labels.in_base_unit(unit)
    if base != "T":
        raise ValueError(
            f"The sweep's `field` is in {quote(unit)}, which is no field. Multiply it by the "
            "coil's constant, and give its values alone, in tesla."
        )
    if sweep.dtype.kind not in "fiu" or field.dtype.kind not in "fiu":
        raise ValueError("A sweep and its `field` must hold real numbers.")
    is_known = np.isfinite(sweep.values) & np.isfinite(field.values)
    ramp = Ramp(factor * field.values[is_known], sweep.values[is_known].astype(float))
    if is_known.sum() < dispersion.FEWEST or not all(map(np.ptp, ramp)):
        raise ValueError(
            f"In a sweep the field and the signal must both change, over {dispersion.FEWEST} "
            "samples or more. Check that this is the sweep, and its columns."
        )
    return ramp


def _turning_points(field: np.ndarray) -> list[int]:
    """With both ends. A turn counts once the field has come back by a good share of its range."""
    least = _TURN * np.ptp(field)
    turns = [0]
    direction = np.sign(field[np.argmax(np.abs(field - field[0]) >= least)] - field[0])
    while True:
        rest = direction * field[turns[-1] :]
        is_back = np.maximum.accumulate(rest) - rest >= least
        if not is_back.any():
            return [*turns, len(field)]
        turns.append(turns[-1] + int(np.argmax(rest[: np.argmax(is_back)])))
        direction = -direction


def _without_drive_noise(field: np.ndarray) -> np.ndarray:
    """Noise on the recorded drive, which the atoms never felt, would flatten the curve."""
    if len(field) < dispersion.FEWEST:
        return field
    index = np.arange(len(field))
    smooth = Chebyshev.fit(index, field, _DRIVE_DEGREE)(index)
    white = np.std(np.diff(field - smooth)) / 2**0.5
    return smooth if np.std(field - smooth) <= _SMOOTH_ENOUGH * white else field


def _split(whole: Ramp) -> dict[str, list[Ramp]]:
    """Its ramps, by their direction."""
    ramps: dict[str, list[Ramp]] = {}
    for first, end in itertools.pairwise(_turning_points(whole.field)):
        field = whole.field[first:end]
        direction = "rising" if field[-1] > field[0] else "falling"
        ramps.setdefault(direction, []).append(
            Ramp(_without_drive_noise(field), whole.signal[first:end])
        )
    return ramps


def _without_flyback(ramps: dict[str, list[Ramp]]) -> dict[str, list[Ramp]]:
    slowest = max(map(dwell, ramps.values()), default=0)
    return {name: own for name, own in ramps.items() if _FLYBACK * dwell(own) > slowest}


def _passing(ramps: dict[str, list[Ramp]]) -> dict[str, list[Ramp]]:
    """Those that pass the signal's main swing. A sweep may begin and end with bits of others."""
    field, signal = dispersion.binned(dispersion.pooled(list(itertools.chain(*ramps.values()))))
    low, high = np.quantile(field[[np.argmin(signal), np.argmax(signal)]], [0.1, 0.9])
    kept = {
        direction: [ramp for ramp in own if ramp.field.min() <= low and ramp.field.max() >= high]
        for direction, own in ramps.items()
    }
    return {direction: own for direction, own in kept.items() if own}


def _doubts(whole: Ramp, figures: Figures, errors: Figures, zeros: list[float]) -> list[str]:
    notes = []
    is_flat = np.isfinite(figures.width) and dispersion.has_flat_top(whole)
    if is_flat or faults.fault_of(whole.signal) == faults.CLIPPED:
        notes.append("The sweep's signal is clipped, so its width and its zero may be wrong.")
    if np.isnan(figures.width):
        notes.append(
            "The signal is greatest and least at the sweep's ends, so it has no width. The zero "
            "and the slope are only those of the sweep's middle. Sweep past both extremes, or take "
            "out a sloping baseline."
        )
    if np.ptp(zeros) > _MOST_LAG * figures.width:
        notes.append(
            f"Rising and falling ramps put the zero {np.ptp(zeros) / figures.width:.2g} widths "
            "apart. Unless it drifts, the signal lags the sweep, which may flatten the slope. "
            "Sweep more slowly."
        )
    if not errors.slope < _MOST_ERROR * abs(figures.slope):
        notes.append("The sweep is so noisy that its slope is uncertain by over 10 %.")
    return notes


def measure_sweep(sweep: xr.DataArray) -> tuple[dict[str, xr.Variable], list[str]]:
    """A result's variables, and its warnings. Weights by the dwell cancel a lag."""
    whole = _as_ramp(sweep)
    ramps = _without_flyback(_passing(_split(whole)))
    measured = list(filter(None, map(measure_direction, ramps.values())))
    if not measured:
        raise ValueError("No ramp of the sweep passes the resonance with enough samples.")
    *columns, each_notes = zip(*measured, strict=True)
    each, each_error, counts, dwells = map(np.array, columns)
    weights = dwells / dwells.sum()
    figures = Figures(*weights @ each)
    errors = Figures(*np.sqrt(weights**2 @ each_error**2))
    notes = _doubts(whole, figures, errors, each[:, 0].tolist())
    notes += dict.fromkeys(itertools.chain(*each_notes))

    unit = units_by_channel(sweep, 1)[0] or "1"
    numbers = {
        "ramps": counts.sum(),
        "signal_level": figures.level,
        "signal_height": figures.height,
    }
    for name, key in (("zero_field", "zero"), ("slope", "slope"), ("width", "width")):
        numbers |= {name: getattr(figures, key), f"{name}_stderr": getattr(errors, key)}
    curve = dispersion.binned(dispersion.pooled(list(itertools.chain(*ramps.values()))), bins=1000)
    variables = datasets.over((), numbers)
    variables |= datasets.over(
        "sweep_point", {"sweep_field": curve.field, "sweep_signal": curve.signal}
    )
    for name, variable in variables.items():
        if "signal" in name or "slope" in name:
            variable.attrs["units"] = f"{unit}/T" if "slope" in name else unit
    return variables, notes
