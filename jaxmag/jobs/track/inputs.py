"""A user's record and control, checked and put on an even clock."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from jaxmag.core.messages import quote, warn
from jaxmag.core.rules import fill_masked
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.model.axes import AXES, added, larmor_frequency
from jaxmag.model.fields.hooks import static_field
from jaxmag.model.model import Model, resolve
from jaxmag.model.sensors.hooks import inner_field
from jaxmag.records import as_record
from jaxmag.records.clocks.coordinate import seconds_of, states_unit
from jaxmag.records.clocks.sampling import NOT_A_RECORD, place_on_clock

from .blocks import SAME_PERIOD, record_period

Series: TypeAlias = ArrayLike | Sequence[float] | xr.DataArray
_OF_COLUMNS = ("channel", "component", "coil")


def _check_rows(name: str, values: object, labels: Sequence[str]) -> np.ndarray:
    """Numbers over the time, and then over these labels if there are several."""
    array = np.atleast_1d(fill_masked(values))
    if array.shape[1:] == (1,) and len(labels) == 1:
        array = array[:, 0]
    width = (len(labels),) if len(labels) > 1 else ()
    if array.shape[1:] != width or array.dtype.kind not in "fiu":
        wanted = "one row of real numbers"
        if width:
            wanted = f"real numbers over the time, with a column for each of {', '.join(labels)}"
        raise ValueError(f"The {name} must be {wanted}, not {array.dtype} of shape {array.shape}.")
    return array.astype(float, copy=False)


def _in_order(name: str, series: object, dim: str, labels: Sequence[str]) -> object:
    """A labelled series with the time first, and then these columns in their order."""
    if not isinstance(series, xr.DataArray) or dim not in series.dims:
        return series
    series = series.transpose(..., dim)
    own = series[dim].values.tolist()
    is_ours = set(own) <= set(AXES) or any("." in name and name in own for name in labels)
    if not is_ours:  # other names, or none: the columns count in their order
        return series
    missing = [label for label in labels if label not in own]
    if missing:
        raise ValueError(
            f"The {name} has the {dim}s {', '.join(map(str, own))}, but {missing[0]} is needed."
        )
    return series.sel({dim: list(labels)})


def check_photocurrent(model: Model, series: object) -> np.ndarray:
    channels = model.axes.channels
    ordered = _in_order("photocurrent", series, "channel", channels)
    return _check_rows("photocurrent", ordered, channels)


def check_control(model: Model, series: object, samples: int) -> np.ndarray:
    """A column for each coil. One for each of the `controls` will do, as results have it."""
    controls = model.axes.controls
    coils = [name for name in controls if name in model.all_coils]
    if not coils:
        raise ValueError("There is a control, but coil.axes has none of the estimated components.")
    for dim in _OF_COLUMNS:
        series = _in_order("control", series, dim, coils)
    ordered = fill_masked(series)
    if ordered.shape[1:] == (len(controls),):
        ordered = ordered[:, [controls.index(name) for name in coils]]
    control = _check_rows("control", ordered, coils)
    if len(control) != samples:
        raise ValueError(
            f"The control has {len(control)} samples, but the photocurrent has {samples}."
        )
    is_known = _whole_rows(np.isfinite(control))
    if not is_known.all():
        raise ValueError(
            f"The control is missing at sample {np.argmin(is_known) + 1}. The filter can "
            "do without a photocurrent, but it must know every control."
        )
    return control


def _whole_rows(flags: np.ndarray) -> np.ndarray:
    return flags if flags.ndim == 1 else np.asarray(flags.all(axis=1))


def _time_dim(series: xr.DataArray) -> Hashable | None:
    others = [dim for dim in series.dims if dim not in _OF_COLUMNS]
    return others[0] if len(others) == 1 else None


def unpack_record(
    record: object, control: Series | None
) -> tuple[xr.DataArray, Series | None, bool]:
    record = as_record(record)
    if isinstance(record, xr.Dataset):
        if "photocurrent" not in record:
            raise ValueError("This result holds no photocurrent. Simulate with run.record = true.")
        control = record.get("recorded_control") if control is None else control
        return record["photocurrent"], control, True
    if not isinstance(record, xr.DataArray) or _time_dim(record) not in record.coords:
        raise ValueError(NOT_A_RECORD)
    _check_units(record, control)
    return record, control, False


def _check_units(record: xr.DataArray, control: Series | None) -> None:
    units = sorted(set(map(str, np.ravel(record.coords.get("unit", [])))))
    if len(units) > 1:
        raise ValueError(f"One gain serves all channels, but they are in {' and '.join(units)}.")
    unit = getattr(control, "attrs", {}).get("units")
    if unit not in (None, "", "1", "rad/s"):
        warn(f"The control states the unit {quote(str(unit))}, but is taken to be in rad/s.")


def _check_pace(control: Series, times: np.ndarray, period: float) -> None:
    """A control goes with the record sample by sample, so a time of its own must keep pace."""
    dim = _time_dim(control) if isinstance(control, xr.DataArray) else None
    if dim is None or not states_unit(cast(xr.DataArray, control)[dim]):
        return
    own = seconds_of(cast(xr.DataArray, control)[dim])
    apart = np.abs((own - own[0]) - (times - times[0])).max()
    if apart > period:
        raise ValueError(
            f"The control's times part from the record's by up to {apart:.3g} s: they span "
            f"{own[-1] - own[0]:.6g} s, and the record's {times[-1] - times[0]:.6g} s. Give one "
            "control for each sample."
        )


def _tidy_period(measured: float, stated: float | None) -> float:
    """A period that differs by rounding alone is the same one, and its exact value matters."""
    for candidate in (stated, float(f"{measured:.9g}")):
        if candidate and abs(candidate / measured - 1) < 1e-10:
            return candidate
    return measured


def resample_evenly(
    record: xr.DataArray, control: Series | None, experiment: Experiment
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float]:
    """The record on an even clock, with NaN where samples are absent."""
    model = resolve(experiment)
    times = seconds_of(record[_time_dim(record)])
    values = check_photocurrent(model, record)
    if np.isinf(values).any():  # the filter takes both for missing, but only NaN passes quietly
        values = np.where(np.isinf(values), np.nan, values)
    start, period, index = place_on_clock(times, np.sum(~_whole_rows(np.isnan(values))))
    stated = experiment.readout.sample_period
    if stated is not None and abs(stated / period - 1) > SAME_PERIOD:
        raise ValueError(
            f"readout.sample_period = {stated:g} s, but the record's is {period:g} s. Unset it."
        )
    period = _tidy_period(period, stated)
    if control is not None:
        given = control
        control = check_control(model, given, len(values))
        _check_pace(given, times, period)
    if index is not None:
        if control is not None:
            raise ValueError("Rows are absent from the record, so the control is not known there.")
        known = values
        values = np.full((index[-1] + 1, *known.shape[1:]), np.nan)
        values[index] = known
        times = start + period * np.arange(len(values))
    return times, values, control, period


def for_record(
    experiment: Experiment, period: float, *, has_control: bool, simulated: bool
) -> Experiment:
    """The experiment on a record's clock, in open loop if that has no control."""
    changes: dict[str, Any] = {"readout.sample_period": period}
    if not has_control:
        changes["control.kind"] = "none"
    elif experiment["control.kind"] == "none":
        changes["control.kind"] = "lqr"
    if simulated:
        own = {"readout.gain": 1.0, "readout.offset": 0.0, "readout.phase": 0.0}
        changes |= {name: value for name, value in own.items() if experiment[name] is None}
    return experiment.replace(changes)


def check_below_nyquist(model: Model) -> None:
    """For atoms in free precession."""
    static = static_field(model.belief.field)
    felt = (added(cell.felt(static), inner_field(cell.sensor)) for cell in model.believed_cells)
    larmor = max(map(larmor_frequency, felt), key=abs)
    nyquist = math.pi / record_period(model)
    if abs(larmor) >= nyquist:
        raise ValueError(
            f"field.larmor = {larmor:g} rad/s is beyond this record's Nyquist frequency, "
            f"{nyquist:g} rad/s. Set it, or let `fit` find it."
        )
