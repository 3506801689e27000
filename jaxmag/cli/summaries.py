"""The few lines that a job prints when it is done."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.core.messages import with_error
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.results.datasets import by_component, polarisations, usual_per_rate
from jaxmag.model.axes import AXES
from jaxmag.model.sensors.cells.species import name_species
from jaxmag.model.units import title_of, units_of
from jaxmag.plots.style import tesla_unit, units_in
from jaxmag.plots.sweeps import late_error

_MOST_ROWS = 20  # in a table or a list, so that a summary fits on a screen
_ERRORS = {
    "amse": "error, √aMSE",
    "filter_variance": "the filter's prediction",
    "quantum_limit": "quantum limit",
}


def summary(result: xr.Dataset) -> str:
    job = result.attrs["job"]
    if "report" in result.attrs:
        return result.attrs["report"]
    if job == "calibrate":
        return "\n".join(_sweep_of_the_field(result))
    describe = {"sweep": _sweep, "track": _track, "spectrum": _spectrum}.get(job, _run)
    lines = _steady_state(result) if "polarisation" in result else describe(result)
    predicted = int(result["predicted"].sum()) if "predicted" in result else 0
    if predicted:
        lines.append(f"{predicted} of {result['predicted'].size} points are from predict.")
    if "trajectories" in result.attrs and result.attrs.get("method") != "predict":
        lines.append(_trajectories_line(result.attrs))
    return "\n".join(lines)


def _trajectories_line(attrs: Mapping[str, Any]) -> str:
    count = attrs["trajectories"]
    noun = "trajectory" if count == 1 else "trajectories"
    each = " a point" if attrs["job"] == "sweep" else ""
    return (
        f"{count} {noun}{each}, at a step of {attrs['dt']:.3g} s; "
        f"{attrs['failed_trajectories']} lost lock, ran away or turned non-finite."
    )


def _each_component(result: xr.Dataset, describe: Callable[[xr.Dataset], list[str]]) -> list[str]:
    lines = []
    for name, part in by_component(result).items():
        first, *rest = describe(part)
        title = f"Along {name}:" if name in AXES else f"Of the {title_of(name)}:"
        heading = title + ("\n" if "\n" in first else " ")
        lines += [heading + first if name else first, *rest]
    return lines


def _table(columns: Mapping[str, xr.DataArray]) -> str:
    table = xr.Dataset(columns).to_dataframe().reset_index()
    return table.to_string(index=False, max_rows=_MOST_ROWS, float_format=lambda x: f"{x:.4g}")


def _steady_state(result: xr.Dataset) -> list[str]:
    """Of a sweep, the polarisation and each probe's first harmonic."""
    is_modulated = (result["harmonic_frequency"] > 0).any()
    parts = {name: result[name] for name in ("in_phase", "quadrature") if is_modulated}
    if result.attrs["job"] != "sweep":
        harmonics = [_table({"Hz": result["harmonic_frequency"], **parts})] if parts else []
        return [_table({"polarisation": result["polarisation"]}), *harmonics]
    columns = {f"P_{name}": curve for name, curve in polarisations(result).items()}
    for (name, part), channel in itertools.product(parts.items(), result["channel"].values):
        columns[f"{name} of {channel}"] = part.sel(channel=channel, harmonic=1, drop=True)
    return [_table(columns)]


def _run(result: xr.Dataset) -> list[str]:
    lines = _each_component(result, _final_errors)
    if "squeezing" in result and "cell" not in result.dims and (result["squeezing"] > 0).any():
        lines.append(_squeezing_line(result))
    if "smoothed_amse" in result:
        lines += _each_component(result, lambda part: [_smoothing_line(part)])
    if "saturation" in result:
        percent = 100 * float(result["saturation"].isel(time=-1))
        lines.append(f"The coil was at its limit for {percent:.3g} % of the time.")
    return lines + _each_component(result, lambda part: [_late_error_line(part)])


def _final_errors(result: xr.Dataset) -> list[str]:
    last = result.isel(time=-1)
    units = units_in(result)
    lines = [f"At t = {float(last['time']):g} s:"]
    for name, label in _ERRORS.items():
        if name in result:
            error = float(last[name] ** 0.5)
            spread = _spread(error, last.get(f"{name}_stderr"))
            usual = f"{error * usual_per_rate(result):.4g} {units.usual}"
            lines.append(f"  {label:<25}{error:.4g}{spread} {units.rate} ({usual})")
    return lines


def _squeezing_line(result: xr.Dataset) -> str:
    squeezing = result["squeezing"].values
    best = int(np.nanargmin(np.where(squeezing > 0, squeezing, np.nan)))
    decibels = 10 * math.log10(squeezing[best])
    return f"Least ξ²: {decibels:.2f} dB at t = {float(result['time'][best]):.3g} s."


def _smoothing_line(result: xr.Dataset) -> str:
    """In the middle of the run, where the smoother has data on both sides."""
    times = result["time"].values
    middle = result.isel(time=int(np.argmin(np.abs(times - times[-1] / 2))))
    ratio = float(middle["smoothed_amse"] / middle["amse"])
    return f"At t = {float(middle['time']):g} s smoothing leaves {ratio:.2g} of the aMSE."


def _late_error_line(result: xr.Dataset) -> str:
    error = float(late_error(result))
    spread = _spread(error, result.get("late_amse_stderr"))
    claim = ""
    if "error_ratio" in result:
        claim = f": {float(result['error_ratio']):.3g} times what the filter claims"
    unit = units_in(result).rate
    return f"Averaged over the later half, the error is {error:.4g}{spread} {unit}{claim}."


def _spread(error: float, stderr: xr.DataArray | None) -> str:
    """The standard error of an rms error, from that of its square."""
    if stderr is None or not error or np.isnan(stderr):  # one trajectory has none
        return ""
    return f" ± {float(stderr) / (2 * error):.2g}"


def _sweep(result: xr.Dataset) -> list[str]:
    units = dict.fromkeys(units_of(name).rate for name in by_component(result))
    columns = {f"rms error in the later half ({' or '.join(units)})": late_error(result)}
    if "late_amse_stderr" in result:
        columns["±"] = result["late_amse_stderr"] / (2 * late_error(result))
    if "error_ratio" in result:
        columns["over the claimed"] = result["error_ratio"]
    return [_table(columns)]


def _spectrum(result: xr.Dataset) -> list[str]:
    if "density" in result:
        return _noise(result)
    lines = _each_component(result, _sensitivity)
    if "gain_margin" in result.attrs:
        lines += _margins(result.attrs)
    return lines


def _sensitivity(result: xr.Dataset) -> list[str]:
    if not np.isfinite(result["sensitivity"]).any():
        return ["It has no finite sensitivity."]
    return [_budget_table(result), f"The bandwidth is {result.attrs['bandwidth']:.4g} Hz (−3 dB)."]


def _budget_table(result: xr.Dataset) -> str:
    """Of many frequencies, only the powers of ten and the most sensitive one."""
    hertz = result["frequency"].values
    units = units_in(result)
    columns = {"Hz": hertz, units.density: units.in_density * result["sensitivity"].values}
    for part in result["budget"]:
        columns[str(part["source"].values)] = units.in_density * part.values
    columns["response"] = result["response"].values
    if "crosstalk" in result:
        for axis in np.setdiff1d(result["other_component"], result["component"]):
            columns[f"from {axis}"] = result["crosstalk"].sel(other_component=axis).values
    if "rejection" in result and result["rejection"].notnull().any():
        columns["rejection"] = result["rejection"].values
    table = pd.DataFrame(columns)
    if len(hertz) > _MOST_ROWS:
        exponents = np.log10(hertz + 1e-99).round(7)  # 0 Hz counts as a power of ten
        shown = exponents % 1 == 0
        shown[np.nanargmin(result["sensitivity"].values)] = True
        table = table.loc[shown]
    return table.to_string(index=False, float_format="%.4g")


def _margins(attrs: Mapping[str, Any]) -> list[str]:
    gain = f"{attrs['gain_margin']:.3g}" if np.isfinite(attrs["gain_margin"]) else "1000 or more"
    lines = [f"The loop stays stable up to {gain} times the coil's gain."]
    if np.isfinite(attrs["delay_margin"]):
        lines.append(
            f"Its phase margin is {attrs['phase_margin']:.0f}°, and it can take "
            f"{attrs['delay_margin']:.3g} s of further delay."
        )
    return lines


def _noise(result: xr.Dataset) -> list[str]:
    attrs = result.attrs
    lines = [
        f"Sampled at {1 / attrs['sample_period']:.6g} Hz, with {attrs['missing_samples']} samples "
        f"missing. The segments last {attrs['segment']:.3g} s."
    ]
    if "slope" in result:
        lines += _sweep_of_the_field(result)
        lines.append("That is for slow fields: above the sensor's bandwidth the noise reads low.")
    if "channel" in result.dims:
        return [*lines, _channel_table(result)]
    hertz = result["frequency"].values
    decades = np.floor(np.log10(hertz))
    for decade in np.unique(decades):
        inside = decades == decade
        lines.append(
            f"  {hertz[inside][0]:.4g} to {hertz[inside][-1]:.4g} Hz: a median of "
            f"{_in_unit(np.median(result['density'][inside]), result)}/√Hz"
        )
    if result.sizes["tau"]:
        best = result.isel(tau=int(np.argmin(result["allan_deviation"].values)))
        lines.append(
            f"The least Allan deviation is {_in_unit(best['allan_deviation'], result)}, at "
            f"{float(best['tau']):.3g} s."
        )
    if "band" in attrs:
        low, high = attrs["band"]
        rms = _in_unit(_rms_in_band(result["density"], attrs["band"]), result)
        lines.append(f"From {low:g} to {high:g} Hz the density is {rms}/√Hz rms.")
    return lines


def _in_unit(value: object, result: xr.Dataset) -> str:
    """A field has the prefix that suits it."""
    size = float(np.asarray(value))
    unit = result.attrs["record_units"]
    unit, scale = tesla_unit(size) if unit == "T" else (unit, 1.0)
    return f"{scale * size:.3g} {unit}"


def _rms_in_band(density: xr.DataArray, band: Sequence[float]) -> xr.DataArray:
    return (density.sel(frequency=slice(*band)) ** 2).mean("frequency") ** 0.5


def _channel_table(result: xr.Dataset) -> str:
    band = result.attrs.get("band")
    heading = "median density" if band is None else f"rms from {band[0]:g} to {band[1]:g} Hz"
    curves = {heading: "density", "before regression": "raw_density"}
    columns = {
        title: result[name].median("frequency")
        if band is None
        else _rms_in_band(result[name], band)
        for title, name in curves.items()
        if name in result
    }
    columns["in"] = result["unit"].str + "/√Hz"
    return _table({title: column.drop_vars("unit") for title, column in columns.items()})


def _sweep_of_the_field(result: xr.Dataset) -> list[str]:
    def shown(name: str, scale: float) -> str:
        return with_error(scale * float(result[name]), scale * float(result[f"{name}_stderr"]))

    unit, per_tesla = tesla_unit(float(abs(result["sweep_field"]).max()))
    signal_unit = result["signal_level"].attrs["units"]
    per_signal = 1.0
    if signal_unit == "V" and abs(result["slope"]) / per_tesla < 0.1:
        signal_unit, per_signal = "mV", 1e3
    ramps = int(result["ramps"])
    return [
        f"From {ramps} {'ramp' if ramps == 1 else 'ramps'} of the field:",
        f"  zero   {shown('zero_field', per_tesla)} {unit}",
        f"  width  {shown('width', per_tesla)} {unit}",
        f"  slope  {shown('slope', per_signal / per_tesla)} {signal_unit}/{unit}",
    ]


def _ratio_text(ratio: float) -> str:
    """A gyromagnetic ratio, and whose it is."""
    text = f"γ/2π = {ratio / (2e9 * math.pi):.9g} Hz/nT"
    species = name_species(ratio)
    if species:
        return f"{text} ({species})"
    if ratio == Experiment().sensor.gyromagnetic_ratio:
        return f"{text} (the default, near Rb-87's; --species sets another)"
    return text


def _fit(attrs: Mapping[str, Any]) -> list[str]:
    def fitted(name: str) -> str:
        values = np.atleast_1d(attrs[f"fitted_{name}"])
        stderrs = np.atleast_1d(attrs[f"fitted_{name}_stderr"])
        texts = [with_error(*pair) for pair in zip(values, stderrs, strict=True)]
        if len(texts) > _MOST_ROWS:
            texts = [*texts[:_MOST_ROWS], "…"]
        return ", ".join(texts)

    unit = attrs["record_units"]
    steady = not attrs["fitted_q"]
    course = "steady" if steady else "on average; it changes"
    rows = {
        "frequency": f"{fitted('frequency')} Hz, {course}",
        "field": f"{fitted('field')} T, at {_ratio_text(attrs['gyromagnetic_ratio'])}",
        "decay time": f"{fitted('decay_time')} s",
        "amplitude": f"{fitted('amplitude')} {unit}",
        "offset": f"{fitted('offset')} {unit}",
        "noise level": f"{fitted('noise_level')} {unit}",
        "q_K": "0" if steady else f"{fitted('q')} rad²/s³",
        "starts at": f"{attrs['fitted_start']:.6g} s",
    }
    if "fitted_shot_frequency" in attrs:
        rows[f"{len(attrs['fitted_shot_start'])} shots"] = f"{fitted('shot_frequency')} Hz"
    if "fitted_other_frequency" in attrs:
        amplitudes = fitted("other_amplitude")
        rows["other lines"] = f"{fitted('other_frequency')} Hz, of {amplitudes} {unit}"
    if "fitted_mains" in attrs:
        rows["hum"] = f"{np.size(attrs['fitted_hum_harmonics'])} harmonics of {fitted('mains')} Hz"
    if attrs["fitted_spikes"]:
        rows["spikes"] = f"{attrs['fitted_spikes']} samples left out"
    return [f"  {name:<13}{text}" for name, text in rows.items()]


def _track(result: xr.Dataset) -> list[str]:
    attrs = result.attrs
    lines = [
        f"{result.sizes['time']} samples at {1 / attrs['sample_period']:.6g} Hz, "
        f"{attrs['missing_samples']} missing."
    ]
    if "fitted_frequency" in attrs:
        lines += _fit(attrs)
    else:
        lines += _each_component(result, lambda part: [_final_estimate_line(part)])
    if "log_likelihood" in attrs:
        lines.append(f"Log-likelihood {attrs['log_likelihood']:.1f}.")
    return lines


def _final_estimate_line(result: xr.Dataset) -> str:
    last = result.isel(time=-1)
    units = units_in(result)
    if units.quantity != "field":
        value = with_error(float(last["field_estimate"]), float(last["field_std"]))
        return f"At the end: {value} {units.si}."
    frequency = (result.attrs["larmor"] + float(last["omega_estimate"])) / (2 * math.pi)
    hertz = f"{frequency:.8g}"
    tesla = f"{float(last['field_estimate']):.8g}"
    if "filter_variance" in result:
        hertz += f" ± {float(last['filter_variance']) ** 0.5 / (2 * math.pi):.2g}"
        tesla += f" ± {float(last['field_std']):.2g}"
    ratio = _ratio_text(result.attrs["gyromagnetic_ratio"])
    return f"At the end: {hertz} Hz, or {tesla} T at {ratio}."
