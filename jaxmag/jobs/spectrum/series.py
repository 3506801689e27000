"""A record or a result, as evenly spaced samples of each channel."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxmag.core.messages import quote, suggest
from jaxmag.model.units import rate_per_unit, units_of
from jaxmag.records.clocks.coordinate import seconds_of
from jaxmag.records.clocks.sampling import NOT_A_RECORD, place_on_clock

_LARGEST = 1e100  # the squares of larger samples, and their sums, would overflow
_OF_CHANNELS = ("channel", "component", "coil", "cell")


class Series(NamedTuple):
    """`samples` are over (channel, series, time). A record without channels has no `names`."""

    samples: np.ndarray
    period: float
    names: list[str] | None
    units: list[str]


def chosen_series(result: xr.Dataset, variable: str | None) -> xr.DataArray:
    """By default the estimate of the field, in tesla."""
    series = [
        str(name)
        for name, values in result.data_vars.items()
        if "time" in values.dims or "sample_time" in values.dims
    ]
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
            ratio = result.attrs["gyromagnetic_ratio"]
            per_unit = xr.apply_ufunc(
                np.vectorize(rate_per_unit), result.get("component", "z"), ratio
            )
            return (result[name] / per_unit).rename("field_estimate").assign_attrs(units="T")
    choices = f": {', '.join(series)}" if series else ""
    raise ValueError(
        "This dataset holds no estimate over time. Simulate with run.record = true, or name a "
        f"series with `variable`{choices}."
    )


def units_by_channel(record: xr.DataArray, count: int) -> list[str]:
    """Empty text for a channel that states none."""
    if str(record.name).startswith("field_") and "component" in record.coords:
        return [units_of(name).si for name in np.ravel(record["component"])]
    if "unit" in record.coords and "component" not in record.coords:
        return list(map(str, np.broadcast_to(record["unit"], count)))
    return [str(record.attrs.get("units") or "")] * count


def evenly_spaced(record: xr.DataArray) -> Series:
    across = [dim for dim in record.dims if dim in _OF_CHANNELS]
    along = [dim for dim in record.dims if dim not in (*across, "example")]
    if len(along) != 1 or along[0] not in record.coords or len(across) > 1:
        raise ValueError(f"{NOT_A_RECORD} From a sweep, select one point.")
    times = seconds_of(record[along[0]])
    if record.dtype.kind not in "fiub":
        raise ValueError(f"The record must hold real numbers, not {record.dtype}.")
    names = list(map(str, record[across[0]].values)) if across else None
    if names is not None and (not names or len(set(names)) < len(names)):
        raise ValueError("The record must have one or more channels, with names that differ.")
    count = len(names or [""])
    values = np.asarray(record.transpose(*across, ..., along[0]).values, float)
    values = values.reshape(count, record.sizes.get("example", 1), len(times))
    infinite = int(np.sum(np.abs(values) > _LARGEST))
    if infinite:
        raise ValueError(
            f"The record is infinite, or beyond {_LARGEST:g}, at {infinite} samples. Use NaN for a "
            "missing one."
        )
    clock = place_on_clock(times, np.isfinite(values).sum())
    index = clock.ticks(len(times))
    samples = np.full((*values.shape[:2], index[-1] + 1), np.nan)
    samples[..., index] = values
    return Series(samples, clock.step, names, units_by_channel(record, count))
