"""A user's record and control, checked and put on an even clock."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from jaxmag.core.rules import fill_masked
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.records.clocks.coordinate import seconds_of, states_unit
from jaxmag.records.clocks.sampling import NOT_A_RECORD, place_on_clock

from .blocks import SAME_PERIOD

Series: TypeAlias = ArrayLike | Sequence[float] | xr.DataArray


def check_series(name: str, values: object, like: np.ndarray | None = None) -> np.ndarray:
    """A checked row of numbers. A control, which is `like` a photocurrent, may not have gaps."""
    array = np.atleast_1d(fill_masked(values))
    if array.ndim != 1 or array.dtype.kind not in "fiu":
        raise ValueError(
            f"The {name} must be one row of real numbers, not {array.dtype} of shape {array.shape}."
        )
    if like is not None and len(array) != len(like):
        raise ValueError(
            f"The {name} has {len(array)} samples, but the photocurrent has {len(like)}."
        )
    if like is not None and not np.isfinite(array).all():
        raise ValueError(
            f"The {name} is missing at sample {np.argmin(np.isfinite(array)) + 1}. The filter can "
            "do without a photocurrent, but it must know every control."
        )
    return array.astype(float, copy=False)


def unpack_record(
    record: object, control: Series | None
) -> tuple[xr.DataArray, Series | None, bool]:
    if isinstance(record, xr.Dataset):
        if "photocurrent" not in record:
            raise ValueError("This result holds no photocurrent. Simulate with run.record = true.")
        control = record.get("recorded_control") if control is None else control
        return record["photocurrent"], control, True
    if (
        not isinstance(record, xr.DataArray)
        or record.ndim != 1
        or record.dims[0] not in record.coords
    ):
        raise ValueError(NOT_A_RECORD)
    return record, control, False


def _check_pace(control: Series, times: np.ndarray, period: float) -> None:
    """A control goes with the record sample by sample, so a time of its own must keep pace."""
    if not isinstance(control, xr.DataArray) or not states_unit(control[control.dims[0]]):
        return
    own = seconds_of(control[control.dims[0]])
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
    times = seconds_of(record[record.dims[0]])
    values = check_series("photocurrent", record.values)
    if np.isinf(values).any():  # the filter takes both for missing, but only NaN passes quietly
        values = np.where(np.isinf(values), np.nan, values)
    start, period, index = place_on_clock(times, np.isfinite(values).sum())
    stated = experiment.readout.sample_period
    if stated is not None and abs(stated / period - 1) > SAME_PERIOD:
        raise ValueError(
            f"readout.sample_period = {stated:g} s, but the record's is {period:g} s. Unset it."
        )
    period = _tidy_period(period, stated)
    if control is not None:
        given = control
        control = check_series("control", given, values)
        _check_pace(given, times, period)
    has_gaps = index[-1] >= len(times)
    if has_gaps:
        if control is not None:
            raise ValueError("Rows are absent from the record, so the control is not known there.")
        known = values
        values = np.full(index[-1] + 1, np.nan)
        values[index] = known
        times = start + period * np.arange(len(values))
    return times, values, control, period
