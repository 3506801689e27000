"""The time coordinate of a user's DataArray, in seconds."""

import numpy as np
import xarray as xr

from jaxmag.core.messages import quote
from jaxmag.records import labels

from .sampling import NOT_A_RECORD


def elapsed(times: np.ndarray) -> np.ndarray:
    """Durations in seconds, or dates in seconds since the first. NaT becomes NaN."""
    if np.datetime_data(times.dtype)[0] in ("Y", "M"):
        if times.dtype.kind == "m":
            raise ValueError(
                "Durations in months or years have no fixed length. Give them in days."
            )
        times = times.astype("datetime64[D]")
    if times.dtype.kind == "M":
        known = times[~np.isnat(times)]
        times = times - (known[0] if known.size else np.datetime64(0, "s"))
    return times / np.timedelta64(1, "s")


def _stated_units(time: xr.DataArray) -> set[str]:
    """From the attribute `units` or `unit`, or else from a name or long name such as `time_ms`."""
    in_attrs = set()
    for key, unit in time.attrs.items():
        if str(key).casefold() in ("unit", "units") and unit is not None:
            text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
            in_attrs.add(labels.standard_time(text))
    in_names = set()
    for name in (time.name, time.attrs.get("long_name", "")):
        stem, unit = labels.split_unit(str(name))
        if labels.is_time(stem) or labels.is_unit(unit):
            in_names.add(unit)
    return (in_attrs - {""}) or (in_names - {""})


def states_unit(time: xr.DataArray) -> bool:
    return time.dtype.kind in "Mm" or bool(_stated_units(time))


def seconds_of(time: xr.DataArray) -> np.ndarray:
    """Numbers without a unit are seconds already. Dates are counted from the first."""
    import pandas as pd

    zoned = isinstance(time.dtype, pd.DatetimeTZDtype)
    python_dates = time.dtype == object and pd.api.types.infer_dtype(time.values) == "datetime"
    if zoned or python_dates:
        utc = pd.to_datetime(time.to_index(), utc=True)
        return elapsed(utc.tz_localize(None).to_numpy())
    values = np.asarray(time.values)
    if values.dtype.kind in "Mm":
        return elapsed(values)
    if values.dtype.kind not in "fiu":
        raise ValueError(
            f"The coordinate {quote(time.name)} holds {time.dtype}, and neither numbers, "
            f"datetime64 nor timedelta64. {NOT_A_RECORD}"
        )
    units = _stated_units(time) or {"s"}
    if len(units) > 1 or not units <= labels.SECONDS.keys():
        raise ValueError(
            f"The coordinate {quote(time.name)} is in {' and '.join(map(quote, sorted(units)))}, "
            f"but it must have one unit of time: {', '.join(labels.SECONDS)}. Set its attribute "
            "`units`."
        )
    values = values.astype(float, copy=False)  # a long record's are not copied without need
    factor = labels.SECONDS[units.pop()]
    return values if factor == 1 else factor * values
