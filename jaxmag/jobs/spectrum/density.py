"""The spectrum of a record, or of a result's estimate."""

import numpy as np
import xarray as xr
from scipy import special

from jaxmag.core.messages import announce, quote, suggest
from jaxmag.core.rules import POSITIVE, check_value
from jaxmag.jobs.results import datasets
from jaxmag.model.units import rate_per_unit, units_of
from jaxmag.records.clocks.coordinate import seconds_of
from jaxmag.records.clocks.sampling import NOT_A_RECORD, place_on_clock

from . import gaps, noise

CONFIDENCE = 0.95
_STRONG_LEAK = 4  # in power: more than a random walk ever shows in the default segments
_ROUNDING = 1e-13  # of the largest sample: a density below this is the arithmetic's own
_MOSTLY_DRAWN = 0.5  # the share of the power at which the model of the gaps outweighs the data
_SMOOTHED_BINS = 9  # over which that share is averaged, since each bin scatters
_LARGEST = 1e100  # the squares of larger samples, and their sums, would overflow
_LONGEST_SEGMENT = 1e15  # samples: more than any record has, and keeps infinity from round()
# Of the mean power. If the upper half of the band has more, the spectrum has not fallen off by the
# Nyquist frequency, and what lies beyond is aliased.
_ALIASED = 0.3
_KEPT = ("experiment", "larmor", "gyromagnetic_ratio")  # the attributes that a source passes on


_OF_VECTORS = ("component", "channel")


def _chosen_series(result: xr.Dataset, variable: str | None) -> xr.DataArray:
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
            return (result[name] / per_unit).rename("field_estimate")
    choices = f": {', '.join(series)}" if series else ""
    raise ValueError(
        "This dataset holds no estimate over time. Simulate with run.record = true, or name a "
        f"series with `variable`{choices}."
    )


def _evenly_spaced(record: xr.DataArray) -> tuple[np.ndarray, float]:
    """The samples over (series, time) on an even clock, and its period."""
    record = record.squeeze([dim for dim in _OF_VECTORS if record.sizes.get(dim) == 1])
    axes = [dim for dim in record.dims if dim != "example"]
    for dim in set(_OF_VECTORS).intersection(axes):
        raise ValueError(f"This series has a dimension {dim}. Pick one, as with .sel({dim}=…).")
    if len(axes) != 1 or axes[0] not in record.coords:
        raise ValueError(f"{NOT_A_RECORD} From a sweep, select one point.")
    times = seconds_of(record[axes[0]])
    if record.dtype.kind not in "fiub":
        raise ValueError(f"The record must hold real numbers, not {record.dtype}.")
    values = np.atleast_2d(np.asarray(record.transpose(..., axes[0]).values, float))
    infinite = int(np.sum(np.abs(values) > _LARGEST))
    if infinite:
        raise ValueError(
            f"The record is infinite, or beyond {_LARGEST:g}, at {infinite} samples. Use NaN for a "
            "missing one."
        )
    _, period, index = place_on_clock(times, np.isfinite(values).sum())
    samples = np.full((len(values), index[-1] + 1), np.nan)
    samples[:, index] = values
    return samples, period


def _segment_length(segment: float | None, period: float, size: int) -> int | None:
    if segment is None:
        return None
    length = round(min(check_value("segment", segment, POSITIVE) / period, _LONGEST_SEGMENT))
    if not noise.FEWEST <= length <= size:
        raise ValueError(
            f"segment = {segment:g} s is not allowed: it must be from {noise.FEWEST * period:.3g} "
            f"s to the record's length, {size * period:.6g} s."
        )
    return length


def _band_factors(freedom: float) -> tuple[float, float]:
    """The edges of the confidence band of a power, as multiples of its estimate."""
    tail = (1 - CONFIDENCE) / 2
    return freedom / special.chdtri(freedom, tail), freedom / special.chdtri(freedom, 1 - tail)


def _without_leak(
    density: noise.Density, period: float, largest: float
) -> tuple[np.ndarray, list[str]]:
    """The power, whose first bins are prewhitened if what is slower than a segment leaks in."""
    lower, _ = _band_factors(density.freedom)
    first = density.power[0]
    within_band = density.prewhitened[0] >= lower * first
    is_rounding = first <= (_ROUNDING * largest) ** 2
    if within_band or is_rounding:
        return density.power, []
    leaking = np.logical_and.accumulate(density.prewhitened < density.power)
    power = np.where(leaking, density.prewhitened, density.power)
    # Few segments give a wide band, and a ratio that scatters as widely.
    if first < max(_STRONG_LEAK, lower**-3) * density.prewhitened[0]:
        return power, []
    return power, [
        "A curved drift, a step or steep red noise leaks into the lowest frequencies. Up to "
        f"{density.frequency[leaking][-1] / period:.3g} Hz the density comes from the record's "
        "second differences, which leak less, but it may still be too high there."
    ]


def _bridge_notes(
    bridges: list[gaps.Bridged], samples: np.ndarray, density: noise.Density, period: float
) -> list[str]:
    """How much was drawn to fill the gaps, and where that outweighs the data."""
    from scipy import ndimage

    bridged = np.stack([bridge.series for bridge in bridges])
    count = int(np.isnan(samples).sum() - np.isnan(bridged).sum())
    if not count:
        return []
    notes = [
        f"{count} missing samples ({100 * count / samples.size:.2g} %) were bridged with random "
        "draws that have the spectrum of the rest. That is right if the gaps do not depend on the "
        "signal."
    ]
    if not all(bridge.settled for bridge in bridges):
        notes.append("The model that bridges the gaps did not settle, so the density may be wrong.")
    drawn = noise.welch_density(np.stack([bridge.noise for bridge in bridges]), density.length)
    assert drawn is not None  # it has the record's gaps
    share = drawn.power / (np.maximum(density.power, drawn.power) + np.finfo(float).tiny)
    mostly_drawn = ndimage.uniform_filter1d(share, _SMOOTHED_BINS) > _MOSTLY_DRAWN
    doubtful = density.frequency[mostly_drawn] / period
    if doubtful.size:
        notes.append(
            f"At {doubtful.size} frequencies between {doubtful[0]:.3g} and {doubtful[-1]:.3g} Hz, "
            "most of the power comes from those draws. The gaps hide the true density there, which "
            "may lie far outside the band."
        )
    return notes


def _range_notes(
    density: noise.Density, by_default: bool, taus: np.ndarray, size: int, period: float
) -> list[str]:
    """What the gaps that were not bridged have cost."""
    notes = []
    full = noise.default_length(size)
    if by_default and density.length < full:
        notes.append(
            "The gaps are too long or too many to bridge, so the segments lie between them. The "
            f"density begins at {density.frequency[0] / period:.3g} Hz instead of "
            f"{density.frequency[0] / period * density.length / full:.3g} Hz, and its resolution "
            f"is {full / density.length:.3g} times coarser."
        )
    if density.used < 0.5:
        notes.append(
            f"Only {100 * density.used:.2g} % of the samples lie in segments without a gap, and "
            "the density comes from those."
        )
    longest = taus.max(initial=0)
    if longest < size // 8:  # half of the range without gaps
        notes.append(
            f"Because of the gaps, the Allan deviation ends at {longest * period:.3g} s instead of "
            f"{size // 4 * period:.3g} s."
        )
    return notes


def _run_notes(
    source: xr.DataArray | xr.Dataset, record: xr.DataArray, density: noise.Density
) -> list[str]:
    """What may spoil the spectrum of a simulated run."""
    notes = []
    upper_half = density.power[len(density.power) // 2 :]
    is_at_saved_times = "example" in record.dims
    if is_at_saved_times and upper_half.mean() > _ALIASED * density.power.mean():
        notes.append(
            "The saved times are too far apart for this loop, so noise from higher frequencies is "
            "folded into the density. Raise run.points, or simulate with run.record = true."
        )
    failed = source.attrs.get("failed_trajectories")
    if failed:
        notes.append(f"{failed} of the run's trajectories failed, and may be among these.")
    return notes


def _in_units(dim: str, values: dict[str, np.ndarray], units: str) -> dict[str, xr.Variable]:
    variables = datasets.over(dim, values)
    for variable in variables.values():
        variable.attrs["units"] = units
    return variables


def _density_curves(amplitude: np.ndarray, freedom: float) -> dict[str, np.ndarray]:
    lower, upper = _band_factors(freedom)
    return {
        "density": amplitude,
        "density_lower": amplitude * np.sqrt(lower),
        "density_upper": amplitude * np.sqrt(upper),
    }


def record_spectrum(
    source: xr.DataArray | xr.Dataset, variable: str | None, segment: float | None
) -> xr.Dataset:
    """The amplitude spectral density and the Allan deviation, with short gaps bridged."""
    if isinstance(source, xr.DataArray) and variable is not None:
        raise ValueError("`variable` is for a result, but this is a single record. Leave it out.")
    record = source if isinstance(source, xr.DataArray) else _chosen_series(source, variable)
    samples, period = _evenly_spaced(record)
    size = samples.shape[1]
    missing = int(np.isnan(samples).sum())
    length = _segment_length(segment, period, size)

    bridges = [gaps.bridge(series) for series in samples]
    bridged = np.stack([bridge.series for bridge in bridges])
    density = noise.welch_density(bridged, length)
    if density is None:
        raise ValueError(
            f"The record has no run of {length or noise.FEWEST} samples without a gap: of its "
            f"{samples.size} samples, {missing} are missing."
        )
    taus, deviation, stderr = noise.allan_deviation(bridged)
    # Draws tell nothing new, and they repeat the errors of their model: each costs a factor.
    measured_share = (samples.size - missing) / np.count_nonzero(~np.isnan(bridged))
    density = density._replace(freedom=density.freedom * measured_share**2)
    stderr = stderr / measured_share

    power, notes = _without_leak(density, period, np.nanmax(np.abs(samples)))
    notes += _bridge_notes(bridges, samples, density, period)
    notes += _range_notes(density, segment is None, taus, size, period)
    notes += _run_notes(source, record, density)

    unit = str(record.attrs.get("units") or "1")
    if isinstance(source, xr.Dataset) and str(record.name).startswith("field_"):
        unit = units_of(str(np.ravel(record.coords.get("component", "z"))[0])).si
    densities = _density_curves(np.sqrt(power * period), density.freedom)
    deviations = {"allan_deviation": deviation, "allan_deviation_stderr": stderr}
    variables = datasets.over("frequency", {"frequency": density.frequency / period})
    variables |= datasets.over("tau", {"tau": taus * period})
    variables |= _in_units("frequency", densities, f"{unit}/Hz^0.5")
    variables |= _in_units("tau", deviations, unit)
    attrs = {key: source.attrs[key] for key in _KEPT if key in source.attrs}
    attrs |= {
        "variable": str(record.name or "record"),
        "record_units": unit,
        "sample_period": period,
        "missing_samples": missing,
        "segment": density.length * period,
        "degrees_of_freedom": density.freedom,
        "confidence": CONFIDENCE,
    }
    return xr.Dataset(variables, attrs=datasets.describe_job("spectrum", announce(notes)) | attrs)
