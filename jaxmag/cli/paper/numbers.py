"""Each number that the paper quotes, beside the one just computed."""

import math
import textwrap
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxmag.jobs.experiment.files import preset
from jaxmag.model.sensors.cells.probe import measurement_strength

# Windows of time (s).
_START = slice(0, 5e-4)
_END = slice(9.5e-3, 1e-2)
_SECOND_BEAT = slice(0.022, 0.045)
_THIRD_BEAT = slice(0.045, 0.07)

_RISES = (
    "The error rises as the spin decays, and the paper quotes one level for the whole curve. "
    "Here are the means from 0.01 to 0.51 ms, past the first transient, and over the last 0.5 ms."
)
_LIMIT = (
    "The paper's own formula, (qκ)^¼, gives 0.0669 at its stated values; the square of that "
    "is 0.0045."
)
_STRONG = "The paper does not restate q for this figure. Its limit of 0.056 needs q = 1e4, not 1e6."
_MISMATCH = (
    "The paper gives no number: it says that the error is hardly worse, and that the filter "
    "underestimates it."
)
_CARDIAC = (
    "The paper does not give the filter's q_K or its prior, and they decide this number. "
    "Preset mcg has a tuned q_K and models the white noise as phase noise."
)
_RANGE = "The paper's range is a round one that encloses the waveform."
_PROBE = (
    "The paper gives orders of magnitude. Its own formulas put the lower end four times higher, "
    "and agree with the upper end."
)


class _Row(NamedTuple):
    """The `note` says why the computed value differs from the quoted one."""

    what: str
    quoted: str
    value: float
    stderr: float | None = None
    note: str = ""


def _rms_error(result: xr.Dataset, times: slice) -> tuple[float, float]:
    """In a window, with its standard error. The curves are smooth, and their times independent."""
    window = result.sel(time=times)
    root = math.sqrt(window["amse"].mean(skipna=False))
    stderr_of_mean = math.sqrt((window["amse_stderr"] ** 2).sum()) / window.sizes["time"]
    return root, stderr_of_mean / (2 * root)


def _error_rows(result: xr.Dataset, name: str, quoted: str, note: str) -> list[_Row]:
    return [
        _Row(f"{name}: error at the start (rad/s)", quoted, *_rms_error(result, _START), note),
        _Row(f"{name}: error at 10 ms (rad/s)", quoted, *_rms_error(result, _END), note),
    ]


def _limit_row(result: xr.Dataset, name: str, quoted: str, note: str = "") -> _Row:
    limit = math.sqrt(result["quantum_limit"][-1])
    return _Row(f"{name}: quantum limit (rad/s)", quoted, limit, note=note)


def _ou_rows(result: xr.Dataset) -> list[_Row]:
    experiment = preset("ou")
    best = result.isel(time=int(np.argmin(result["squeezing"].values)))
    decibels = 10 * math.log10(best["squeezing"])
    decibels_stderr = float(10 / math.log(10) * best["squeezing_stderr"] / best["squeezing"])
    backaction_rate = experiment.sensor.measurement_strength * experiment.sensor.n_atoms
    wander = math.sqrt(experiment["field.q"] * float(result["time"][-1]))
    return [
        *_error_rows(result, "ou", "≈ 1", _RISES),
        _limit_row(result, "ou", "0.045", _LIMIT),
        _Row("ou: best squeezing (dB)", "−13", decibels, decibels_stderr),
        _Row("ou: its time (ms)", "≈ 0.5", 1e3 * float(best["time"])),
        _Row("ou: backaction time 1/MN (ms)", "0.01", 1e3 / backaction_rate),
        _Row("ou: the field's wander over T₂ (%)", "≈ 0.05", 100 * wander / result.attrs["larmor"]),
    ]


def _mismatched_rows(result: xr.Dataset) -> list[_Row]:
    claim = math.sqrt(result["filter_variance"][-1])
    return [
        *_error_rows(result, "ou-mismatched", "–", _MISMATCH),
        _Row("ou-mismatched: the filter's claim at 10 ms (rad/s)", "–", claim, note=_MISMATCH),
    ]


def _cardiac_rows(result: xr.Dataset) -> list[_Row]:
    third = result.sel(time=_THIRD_BEAT)
    worst = third.isel(time=int(np.argmax(third["amse"].values)))
    root = math.sqrt(worst["amse"])
    band = 3 * root
    band_stderr = 1.5 * float(worst["amse_stderr"]) / root

    clean = result["omega"][0]
    second_peak = float(clean.sel(time=_SECOND_BEAT).idxmax())
    third_peak = float(clean.sel(time=_THIRD_BEAT).idxmax())
    low = float(clean.min())
    high = float(clean.max())
    to_picotesla = 1e12 / result.attrs["gyromagnetic_ratio"]
    return [
        _Row("mcg: largest 3√aMSE in the third cycle (rad/s)", "2.6", band, band_stderr, _CARDIAC),
        _Row("mcg: period (ms)", "≈ 20", 1e3 * (third_peak - second_peak)),
        _Row("mcg: least field (rad/s)", "−2.5", low, note=_RANGE),
        _Row("mcg: greatest field (rad/s)", "7.5", high, note=_RANGE),
        _Row("mcg: least field (pT)", "−56.8", low * to_picotesla, note=_RANGE),
        _Row("mcg: greatest field (pT)", "170.5", high * to_picotesla, note=_RANGE),
    ]


def _probe_rows() -> list[_Row]:
    weakest = measurement_strength(0.5e-3, 64e9)
    strongest = measurement_strength(2e-3, 24e9)
    return [
        _Row("probe: M at 0.5 mW and 64 GHz (1/s)", "1e-10", weakest, note=_PROBE),
        _Row("probe: M at 2 mW and 24 GHz (1/s)", "1e-8", strongest, note=_PROBE),
    ]


def _rows(results: dict[str, xr.Dataset]) -> list[_Row]:
    return [
        *_ou_rows(results["ou"]),
        *_error_rows(results["ou-collective"], "ou-collective", "1.94", _RISES),
        _limit_row(results["ou-collective"], "ou-collective", "1.78"),
        *_mismatched_rows(results["ou-mismatched"]),
        *_error_rows(results["ou-strong"], "ou-strong", "0.066", _RISES),
        _limit_row(results["ou-strong"], "ou-strong", "0.056", _STRONG),
        *_cardiac_rows(results["mcg"]),
        *_probe_rows(),
    ]


def _line(what: str, quoted: str, computed: str, note: str) -> str:
    return f"{what:<52}{quoted:<9}{computed:<20}{note}".rstrip()


def table(results: dict[str, xr.Dataset]) -> str:
    """The comparison as text, with its notes numbered below it."""
    rows = _rows(results)
    notes = list(dict.fromkeys(row.note for row in rows if row.note))
    lines = [_line("", "paper", "jaxmag", "note")]
    for row in rows:
        computed = f"{row.value:.4g}"
        if row.stderr is not None:
            computed += f" ± {row.stderr:.2g}"
        note_number = str(notes.index(row.note) + 1) if row.note else ""
        lines.append(_line(row.what, row.quoted, computed, note_number))

    trajectories = results["ou"].attrs["trajectories"]
    failed = sum(result.attrs.get("failed_trajectories", 0) for result in results.values())
    lines.append("")
    lines.append(
        f"± is one standard error, from {trajectories} trajectories a run. "
        f"{failed} lost lock, ran away or diverged."
    )
    for number, note in enumerate(notes, 1):
        lines.append(textwrap.fill(f"{number}. {note}", 90, subsequent_indent="   "))
    return "\n".join(lines) + "\n"
