"""The spectrum of a record, or of a result's estimate."""

import numpy as np
import xarray as xr
from scipy import special

from ..base.messages import announce, quote, suggest
from ..base.rules import POSITIVE, check_value
from ..experiment import datasets
from ..records.sampling import NOT_A_RECORD, place_on_clock
from . import noise

CONFIDENCE = 0.95
_KEPT = ("experiment", "larmor", "gyromagnetic_ratio")


def _choose_series(result: xr.Dataset, variable: str | None) -> xr.DataArray:
    """By default the estimate of the field, in tesla."""
    series = [str(n) for n, v in result.data_vars.items() if {"time", "sample_time"} & {*v.dims}]
    if variable is not None:
        if variable not in series:
            raise ValueError(
                f"variable = {quote(variable)} is none of this result's series "
                f"({', '.join(series)}).{suggest(str(variable), series)}"
            )
        return result[variable]
    if "field_estimate" in series:
        return result["field_estimate"]
    for name in ("recorded_estimate", "omega_estimate"):
        if name in series and "gyromagnetic_ratio" in result.attrs:
            field = result[name] / result.attrs["gyromagnetic_ratio"]
            return field.rename("field_estimate").assign_attrs(units="T")
    raise ValueError(
        "This dataset holds no estimate over time. Simulate with run.record = true, or name a "
        f"series with `variable`{': ' + ', '.join(series) if series else ''}."
    )


def _place(record: xr.DataArray) -> tuple[np.ndarray, float]:
    """The samples over (series, time) on an even clock, and its period."""
    axes = [dim for dim in record.dims if dim != "example"]
    if len(axes) != 1 or axes[0] not in record.coords or record[axes[0]].dtype.kind not in "fiu":
        raise ValueError(f"{NOT_A_RECORD} From a sweep, select one point.")
    if record.dtype.kind not in "fiub":
        raise ValueError(f"The record must hold real numbers, not {record.dtype}.")
    values = np.atleast_2d(np.asarray(record.transpose(..., axes[0]).values, float))
    if infinite := int(np.isinf(values).sum()):
        raise ValueError(
            f"The record is infinite at {infinite} samples. Use NaN for a missing one."
        )
    _, period, index = place_on_clock(np.asarray(record[axes[0]], float), np.isfinite(values).sum())
    samples = np.full((len(values), index[-1] + 1), np.nan)
    samples[:, index] = values
    return samples, period


def _estimate(
    samples: np.ndarray, period: float, segment: float | None
) -> tuple[noise.Density, list[str]]:
    length = (
        None
        if segment is None
        else round(min(check_value("segment", segment, POSITIVE) / period, 1e15))
    )
    if length is not None and not noise.FEWEST <= length <= samples.shape[1]:
        raise ValueError(
            f"segment = {segment:g} s is not allowed: it must be from {noise.FEWEST * period:.3g} "
            f"s to the record's length, {samples.shape[1] * period:.6g} s."
        )
    series, counts = zip(*map(noise.bridge_gaps, samples), strict=True)
    if (density := noise.estimate_density(np.stack(series), length)) is None:
        raise ValueError(
            f"The record has no run of {length or noise.FEWEST} samples without a gap."
        )
    notes = []
    if bridged := sum(counts):
        notes.append(
            f"{bridged} missing samples were bridged by straight lines, which moves a white "
            "density by 2 % at most."
        )
    if density.used < 0.5:
        notes.append(
            f"Only {100 * density.used:.0f} % of the samples lie in segments without a gap, and "
            "the density comes from those."
        )
    return density, notes


def estimate_spectrum(
    source: xr.DataArray | xr.Dataset, variable: str | None, segment: float | None
) -> xr.Dataset:
    if isinstance(source, xr.DataArray) and variable is not None:
        raise ValueError("`variable` is for a result, but this is a single record. Leave it out.")
    record = source if isinstance(source, xr.DataArray) else _choose_series(source, variable)
    samples, period = _place(record)
    density, notes = _estimate(samples, period, segment)
    if (
        "example" in record.dims
        and density.power[len(density.power) // 2 :].mean() > 0.3 * density.power.mean()
    ):
        notes.append(
            "The saved times are too far apart for this loop, so noise from higher frequencies is "
            "folded into the density. Raise run.points, or simulate with run.record = true."
        )
    if failed := source.attrs.get("failed_trajectories"):
        notes.append(f"{failed} of the run's trajectories failed, and may be among these.")
    unit, name = str(record.attrs.get("units") or "1"), str(record.name or "record")
    amplitude, freedom = np.sqrt(density.power * period), density.freedom
    low, high = (
        amplitude * np.sqrt(freedom / special.chdtri(freedom, tail))
        for tail in ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)
    )
    lengths, deviation, stderr = noise.estimate_allan(samples)
    variables = datasets.over("frequency", {"frequency": density.frequency / period})
    variables |= datasets.over("tau", {"tau": lengths * period})
    for dim, units, values in (
        (
            "frequency",
            f"{unit}/Hz^0.5",
            {"density": amplitude, "density_lower": low, "density_upper": high},
        ),
        ("tau", unit, {"allan_deviation": deviation, "allan_deviation_stderr": stderr}),
    ):
        for key, labelled in datasets.over(dim, values).items():
            labelled.attrs["units"], variables[key] = units, labelled
    attrs = {key: source.attrs[key] for key in _KEPT if key in source.attrs} | {
        "variable": name,
        "record_units": unit,
        "sample_period": period,
        "missing_samples": int(np.isnan(samples).sum()),
        "segment": density.length * period,
        "degrees_of_freedom": freedom,
        "confidence": CONFIDENCE,
    }
    return xr.Dataset(variables, attrs=datasets.describe_job("spectrum", announce(notes)) | attrs)
