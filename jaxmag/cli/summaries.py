"""The few lines that a job prints when it is done."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.model.sensors.cells.species import name_species
from jaxmag.plots.sweeps import late_error

_MOST_ROWS = 20


def summary(result: xr.Dataset) -> str:
    job = result.attrs["job"]
    if job == "tune":
        return result.attrs["report"]
    lines = {"sweep": _sweep, "track": _track, "spectrum": _spectrum}.get(job, _run)(result)
    if "predicted" in result and (count := int(result["predicted"].sum())):
        lines.append(f"{count} of {result['predicted'].size} points are from predict.")
    if "trajectories" in result.attrs and result.attrs.get("method") != "predict":
        size = result.attrs["trajectories"]
        lines.append(
            f"{size} {'trajectory' if size == 1 else 'trajectories'}"
            f"{' a point' if job == 'sweep' else ''}, at a step of "
            f"{result.attrs['dt']:.3g} s; {result.attrs['failed_trajectories']} lost lock, "
            "ran away or turned non-finite."
        )
    return "\n".join(lines)


def _run(result: xr.Dataset) -> list[str]:
    last, to_pt = result.isel(time=-1), 1e12 / result.attrs["gyromagnetic_ratio"]
    lines = [f"At t = {float(last['time']):g} s:"]
    errors = {
        "amse": "error, √aMSE",
        "filter_variance": "the filter's prediction",
        "quantum_limit": "quantum limit",
    }
    for name, label in errors.items():
        if name in result:
            error = float(last[name] ** 0.5)
            spread = _spread(error, last.get(f"{name}_stderr"))
            lines.append(f"  {label:<25}{error:.4g}{spread} rad/s ({error * to_pt:.4g} pT)")
    squeezing = np.asarray(result.get("squeezing", []))
    if (squeezing > 0).any():
        best = int(np.nanargmin(np.where(squeezing > 0, squeezing, np.nan)))
        lines.append(
            f"Least ξ²: {10 * math.log10(squeezing[best]):.2f} dB at t = "
            f"{float(result['time'][best]):.3g} s."
        )
    if "smoothed_amse" in result:
        middle = result.isel(time=int(np.argmin(abs(result["time"] - last["time"] / 2).values)))
        ratio = float(middle["smoothed_amse"] / middle["amse"])
        lines.append(
            f"At t = {float(middle['time']):g} s smoothing leaves {ratio:.2g} of the aMSE."
        )
    if "saturation" in result:
        lines.append(
            f"The coil was at its limit for {100 * float(last['saturation']):.3g} % of the time."
        )
    error, claim = float(late_error(result)), ""
    if "error_ratio" in result:
        claim = f": {float(result['error_ratio']):.3g} times what the filter claims"
    lines.append(
        f"Averaged over the later half, the error is {error:.4g}"
        f"{_spread(error, result.get('late_amse_stderr'))} rad/s{claim}."
    )
    return lines


def _spread(error: float, stderr: xr.DataArray | None) -> str:
    """The standard error of an rms error, from that of its square."""
    if stderr is None or not error or np.isnan(stderr):  # one trajectory has none
        return ""
    return f" ± {float(stderr) / (2 * error):.2g}"


def _sweep(result: xr.Dataset) -> list[str]:
    columns = {"rms error in the later half (rad/s)": late_error(result)}
    if "late_amse_stderr" in result:
        columns["±"] = result["late_amse_stderr"] / (2 * late_error(result))
    if "error_ratio" in result:
        columns["over the claimed"] = result["error_ratio"]
    table = xr.Dataset(columns).to_dataframe().reset_index()
    return [table.to_string(index=False, max_rows=_MOST_ROWS, float_format=lambda x: f"{x:.4g}")]


def _spectrum(result: xr.Dataset) -> list[str]:
    if "density" in result:
        return _noise(result)
    attrs, hertz = result.attrs, result["frequency"].values
    rows = (len(hertz) <= _MOST_ROWS) | (np.abs(np.log10(hertz + 1e-99).round(7) % 1) == 0)
    rows[np.nanargmin(result["sensitivity"].values)] = True
    columns = {"Hz": hertz, "fT/√Hz": 1e15 * result["sensitivity"].values}
    columns |= {str(part["source"].values): 1e15 * part.values for part in result["budget"]}
    table = pd.DataFrame(columns | {"response": result["response"].values}).loc[rows]
    lines = [table.to_string(index=False, float_format="%.4g")]
    lines.append(f"The bandwidth is {attrs['bandwidth']:.4g} Hz (−3 dB).")
    if "gain_margin" in attrs:
        gain = (
            f"{attrs['gain_margin']:.3g}" if np.isfinite(attrs["gain_margin"]) else "1000 or more"
        )
        lines.append(f"The loop stays stable up to {gain} times the coil's gain.")
        if np.isfinite(attrs["delay_margin"]):
            lines.append(
                f"Its phase margin is {attrs['phase_margin']:.0f}°, and it can take "
                f"{attrs['delay_margin']:.3g} s of further delay."
            )
    return lines


def _noise(result: xr.Dataset) -> list[str]:
    attrs, unit, hertz = result.attrs, result.attrs["record_units"], result["frequency"].values
    lines = [
        f"Sampled at {1 / attrs['sample_period']:.6g} Hz, with {attrs['missing_samples']} samples "
        f"missing. The segments last {attrs['segment']:.3g} s."
    ]
    for decade in np.unique(np.floor(np.log10(hertz))):
        inside = np.floor(np.log10(hertz)) == decade
        lines.append(
            f"  {hertz[inside][0]:.4g} to {hertz[inside][-1]:.4g} Hz: a median of "
            f"{np.median(result['density'][inside]):.3g} {unit}/√Hz"
        )
    if result.sizes["tau"]:
        best = result.isel(tau=int(np.argmin(result["allan_deviation"].values)))
        lines.append(
            f"The least Allan deviation is {float(best['allan_deviation']):.3g} {unit}, at "
            f"{float(best['tau']):.3g} s."
        )
    return lines


def _with_error(value: float, stderr: float) -> str:
    """To two digits of the error."""
    digits = (
        4
        if not 0 < stderr < abs(value)
        else 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr))
    )
    return f"{value:#.{min(digits, 16)}g} ± {stderr:.2g}".replace(". ", " ")


def _describe_ratio(ratio: float) -> str:
    name = name_species(ratio)
    default = (
        "the default, near Rb-87's; --species sets another"
        if ratio == Experiment().sensor.gyromagnetic_ratio
        else None
    )
    source = name or default
    return f"γ/2π = {ratio / (2e9 * math.pi):.9g} Hz/nT" + (f" ({source})" if source else "")


def _fit(attrs: Mapping[str, Any]) -> list[str]:
    def show(name: str) -> str:
        pairs = zip(
            *(np.atleast_1d(attrs[f"fitted_{name}{end}"]) for end in ("", "_stderr")), strict=True
        )
        texts = [_with_error(*pair) for pair in pairs]
        return ", ".join(texts[:_MOST_ROWS] + ["…"] * (len(texts) > _MOST_ROWS))

    unit, steady = attrs["record_units"], not attrs["fitted_q"]
    rows = {
        "frequency": f"{show('frequency')} Hz, {'steady' if steady else 'on average; it changes'}",
        "field": f"{show('field')} T, at {_describe_ratio(attrs['gyromagnetic_ratio'])}",
        "decay time": f"{show('decay_time')} s",
        **{
            name.replace("_", " "): f"{show(name)} {unit}"
            for name in ("amplitude", "offset", "noise_level")
        },
        "q_K": "0" if steady else f"{show('q')} rad²/s³",
        "starts at": f"{attrs['fitted_start']:.6g} s",
    }
    if "fitted_shot_frequency" in attrs:
        rows[f"{len(attrs['fitted_shot_start'])} shots"] = f"{show('shot_frequency')} Hz"
    if "fitted_other_frequency" in attrs:
        rows["other lines"] = f"{show('other_frequency')} Hz, of {show('other_amplitude')} {unit}"
    if "fitted_mains" in attrs:
        rows["hum"] = f"{np.size(attrs['fitted_hum_harmonics'])} harmonics of {show('mains')} Hz"
    if attrs["fitted_spikes"]:
        rows["spikes"] = f"{attrs['fitted_spikes']} samples left out"
    return [f"  {name:<13}{text}" for name, text in rows.items()]


def _track(result: xr.Dataset) -> list[str]:
    attrs, last = result.attrs, result.isel(time=-1)
    lines = [
        f"{result.sizes['time']} samples at {1 / attrs['sample_period']:.6g} Hz, "
        f"{attrs['missing_samples']} missing."
    ]
    if "fitted_frequency" in attrs:
        lines += _fit(attrs)
    else:
        frequency = (attrs["larmor"] + float(last["omega_estimate"])) / (2 * math.pi)
        hertz, tesla = f"{frequency:.8g}", f"{float(last['field_estimate']):.8g}"
        if "filter_variance" in result:
            hertz += f" ± {float(last['filter_variance']) ** 0.5 / (2 * math.pi):.2g}"
            tesla += f" ± {float(last['field_std']):.2g}"
        lines.append(
            f"At the end: {hertz} Hz, or {tesla} T at "
            f"{_describe_ratio(attrs['gyromagnetic_ratio'])}."
        )
    if "log_likelihood" in attrs:
        lines.append(f"Log-likelihood {attrs['log_likelihood']:.1f}.")
    return lines
