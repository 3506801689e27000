"""A record's spectrum in tesla: by a slope that is given, or one from a sweep."""

import re
from collections.abc import Mapping
from numbers import Real

import numpy as np
import xarray as xr
from scipy import special

from jaxmag.core.messages import quote
from jaxmag.core.rules import REAL, check_value
from jaxmag.jobs.calibrate.sweep import is_sweep, measure_sweep
from jaxmag.jobs.results import datasets
from jaxmag.records import labels
from jaxmag.records.channels import place_among

from .density import CONFIDENCE
from .record import with_units
from .series import Series

_RATIO = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([^\s/]*)\s*/\s*([^\s/]+)\s*")
# Of the height between the extremes. A Lorentzian has lost a tenth of its slope by then.
_LINEAR_RANGE = 0.18


def parse_ratio(name: str, text: str, example: str = "0.91 mV/nT") -> tuple[float, str, str]:
    """'0.91 mV/nT' is (910000, 'V', 'T')."""
    match = _RATIO.fullmatch(text)
    if not match or match[1].count(".") > 1 or match[1].strip("+-") == ".":
        raise ValueError(
            f"{name} = {quote(text)} is not allowed: it must be a number and a ratio of units, "
            f"such as {example!r}."
        )
    (above, top), (below, bottom) = map(labels.in_base_unit, match.group(2, 3))
    return float(match[1]) * above / below, top, bottom


def _per_tesla(slope: float, slope_unit: str, record_unit: str) -> float:
    """A slope in the record's own unit."""
    (factor, base), (record_factor, record_base) = map(
        labels.in_base_unit, (slope_unit, record_unit)
    )
    is_stated = [unit not in ("", "1") for unit in (base, record_base)]
    if not any(is_stated):
        return slope
    if not all(is_stated):
        raise ValueError(
            "Only one of the calibration and the record states the signal's unit, so a prefix "
            "could be lost. Set `unit`."
        )
    if base != record_base:
        raise ValueError(
            f"The calibration is for a signal in {quote(slope_unit)}, but the record is in "
            f"{quote(record_unit)}."
        )
    return slope * factor / record_factor


def _slope_of(calibration: object, unit: str) -> float:
    """In the record's unit per tesla."""
    if isinstance(calibration, xr.Dataset):
        return _per_tesla(float(calibration["slope"]), calibration["signal_level"].units, unit)
    if not isinstance(calibration, str):
        return check_value("calibration", calibration, REAL)
    slope, top, bottom = parse_ratio("calibration", calibration)
    if top == "T" and slope:  # the other way round, as in nT/V
        slope, top, bottom = 1 / slope, bottom, top
    if bottom != "T":
        raise ValueError(f"calibration = {quote(calibration)} is not allowed: it has no tesla.")
    return _per_tesla(slope, top or unit, unit)


def _measured(calibration: object) -> tuple[object, list[str]]:
    """A sweep becomes its figures. Any other calibration stays as it is."""
    if isinstance(calibration, xr.DataArray) and is_sweep(calibration):
        variables, notes = measure_sweep(calibration)
        return xr.Dataset(variables), notes
    if isinstance(calibration, xr.DataArray) and calibration.ndim:
        raise ValueError("A sweep needs the coordinate `field`, with the field at each sample.")
    if isinstance(calibration, xr.Dataset):
        if "sweep_signal" not in calibration:
            raise ValueError("This result is not that of a sweep of the field.")
        names = [name for name in datasets.OF_A_SWEEP if name in calibration]
        return calibration[names], calibration.attrs.get("warnings", "").splitlines()
    if not isinstance(calibration, xr.DataArray):
        return calibration, []
    unit = str(calibration.attrs.get("units", "")).removeprefix("1")
    return f"{calibration.item()!r} {unit}" if unit else calibration.item(), []


def _explain_working_point(sweep: object, samples: np.ndarray, unit: str) -> list[str]:
    if not isinstance(sweep, xr.Dataset) or np.isnan(samples).all():
        return []
    to_record = _per_tesla(1.0, sweep["signal_level"].units, unit)
    away = samples / to_record - float(sweep["signal_level"])
    share = float(np.sqrt(np.nanmean(away**2)) / sweep["signal_height"])
    if not share > _LINEAR_RANGE:
        return []
    return [
        f"The record strays {share:.2g} of the sweep's height (rms) from its centre, where the "
        "slope is less. Unless it had an offset or a gain of its own, the true noise is higher."
    ]


def _with_slope_error(result: xr.Dataset, share: xr.Variable) -> xr.Dataset:
    """The band and the errors, with the slope's relative error added in quadrature."""
    spread = special.ndtri((1 + CONFIDENCE) / 2) * share
    density = result["density"]
    widened = {}
    for name, sign in (("density_lower", -1), ("density_upper", 1)):
        edge = result[name]
        own = abs(np.log((edge / density).where(density > 0, 1)))
        widened[name] = edge * np.exp(sign * (np.hypot(own, spread) - own))
    of_slope = result["allan_deviation"] * share
    widened["allan_deviation_stderr"] = np.hypot(result["allan_deviation_stderr"], of_slope)
    return result.assign({name: result[name].copy(data=own) for name, own in widened.items()})


def in_tesla(
    result: xr.Dataset, series: Series, calibration: object
) -> tuple[xr.Dataset, list[str]]:
    """One calibration serves every channel but the references. A mapping has one for some."""
    count = len(series.units)
    if isinstance(calibration, Mapping) and not isinstance(calibration, xr.Dataset):
        if series.names is None:
            raise ValueError("A calibration by channel needs a record with several.")
        each = {
            place_among(series.names, name): _measured(own) for name, own in calibration.items()
        }
    else:
        is_reference = np.broadcast_to(result.get("is_reference", 0), count)
        each = dict.fromkeys(np.flatnonzero(is_reference == 0).tolist(), _measured(calibration))
        if len({series.units[place] for place in each}) > 1 and isinstance(calibration, Real):
            raise ValueError("The channels differ in their units, so `calibration` needs one too.")

    slopes = np.ones(count)
    shares = np.zeros(count)  # their relative errors
    units = list(series.units)
    notes = []
    for place, (own, own_notes) in each.items():
        slopes[place] = _slope_of(own, units[place])
        if isinstance(own, xr.Dataset):
            shares[place] = abs(own["slope_stderr"] / own["slope"])
        own_notes = own_notes + _explain_working_point(own, series.samples[place], units[place])
        notes += [f"In {quote(series.names[place])}: {n}" if series.names else n for n in own_notes]
        units[place] = "T"
    if not slopes.all():
        raise ValueError("A calibration's slope cannot be 0.")
    divisor, share = (
        xr.Variable("channel", x) if series.names else xr.Variable((), x[0])
        for x in (abs(slopes), shares)
    )
    names = [name for name in result.data_vars if re.search("density|allan", str(name))]
    with xr.set_options(keep_attrs=True):
        result = result.assign({name: result[name] / divisor for name in names})
    result = _with_slope_error(result, share)
    sweeps = {id(own): own for own, _ in each.values() if isinstance(own, xr.Dataset)}
    if len(sweeps) == 1:
        result = result.assign(sweeps.popitem()[1].variables)
    return with_units(result, units), notes
