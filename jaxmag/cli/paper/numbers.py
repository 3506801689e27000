"""Each number that the paper quotes, beside the one just computed."""

import math
import textwrap

import numpy as np
import xarray as xr

from jaxmag.jobs.experiment.files import preset
from jaxmag.model.sensors.cells.probe import measurement_strength

_Row = tuple[str, str, float, float | None, str]  # what, quoted, computed, its standard error, why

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


def _error(result: xr.Dataset, start: float, end: float) -> tuple[float, float]:
    """The rms error in a window. The curves are smooth, and their saved times independent."""
    window = result.sel(time=slice(start, end))
    root = math.sqrt(window["amse"].mean(skipna=False))
    return root, math.sqrt((window["amse_stderr"] ** 2).sum()) / window.sizes["time"] / (2 * root)


def _errors(result: xr.Dataset, name: str, quoted: str, why: str) -> list[_Row]:
    return [
        (f"{name}: error at the start (rad/s)", quoted, *_error(result, 0, 5e-4), why),
        (f"{name}: error at 10 ms (rad/s)", quoted, *_error(result, 9.5e-3, 1e-2), why),
    ]


def _last(result: xr.Dataset, name: str) -> float:
    return math.sqrt(result[name][-1])


def _rows(results: dict[str, xr.Dataset]) -> list[_Row]:
    ou, sensor, field = results["ou"], preset("ou").sensor, results["ou"].attrs["larmor"]
    best = ou.isel(time=int(np.argmin(ou["squeezing"].values)))
    decibels = (
        10 * math.log10(best["squeezing"]),
        float(10 / math.log(10) * best["squeezing_stderr"] / best["squeezing"]),
    )
    wander = 100 * math.sqrt(preset("ou")["field.q"] * float(ou["time"][-1])) / field
    return [
        *_errors(ou, "ou", "≈ 1", _RISES),
        ("ou: quantum limit (rad/s)", "0.045", _last(ou, "quantum_limit"), None, _LIMIT),
        ("ou: best squeezing (dB)", "−13", *decibels, ""),
        ("ou: its time (ms)", "≈ 0.5", 1e3 * float(best["time"]), None, ""),
        (
            "ou: backaction time 1/MN (ms)",
            "0.01",
            1e3 / (sensor.measurement_strength * sensor.n_atoms),
            None,
            "",
        ),
        ("ou: the field's wander over T₂ (%)", "≈ 0.05", wander, None, ""),
        *_errors(results["ou-collective"], "ou-collective", "1.94", _RISES),
        (
            "ou-collective: quantum limit (rad/s)",
            "1.78",
            _last(results["ou-collective"], "quantum_limit"),
            None,
            "",
        ),
        *_errors(results["ou-mismatched"], "ou-mismatched", "–", _MISMATCH),
        (
            "ou-mismatched: the filter's claim at 10 ms (rad/s)",
            "–",
            _last(results["ou-mismatched"], "filter_variance"),
            None,
            _MISMATCH,
        ),
        *_errors(results["ou-strong"], "ou-strong", "0.066", _RISES),
        (
            "ou-strong: quantum limit (rad/s)",
            "0.056",
            _last(results["ou-strong"], "quantum_limit"),
            None,
            _STRONG,
        ),
        *_cardiac(results["mcg"]),
        (
            "probe: M at 0.5 mW and 64 GHz (1/s)",
            "1e-10",
            measurement_strength(0.5e-3, 64e9),
            None,
            _PROBE,
        ),
        (
            "probe: M at 2 mW and 24 GHz (1/s)",
            "1e-8",
            measurement_strength(2e-3, 24e9),
            None,
            _PROBE,
        ),
    ]


def _cardiac(result: xr.Dataset) -> list[_Row]:
    third = result.sel(time=slice(0.045, 0.07))
    worst = third.isel(time=int(np.argmax(third["amse"].values)))
    root, clean = math.sqrt(worst["amse"]), result["omega"][0]
    peaks = [
        float(clean.sel(time=slice(*span)).idxmax()) for span in ((0.022, 0.045), (0.045, 0.07))
    ]
    to_pt, low, high = (
        1e12 / result.attrs["gyromagnetic_ratio"],
        float(clean.min()),
        float(clean.max()),
    )
    return [
        (
            "mcg: largest 3√aMSE in the third cycle (rad/s)",
            "2.6",
            3 * root,
            1.5 * float(worst["amse_stderr"]) / root,
            _CARDIAC,
        ),
        ("mcg: period (ms)", "≈ 20", 1e3 * (peaks[1] - peaks[0]), None, ""),
        ("mcg: least field (rad/s)", "−2.5", low, None, _RANGE),
        ("mcg: greatest field (rad/s)", "7.5", high, None, _RANGE),
        ("mcg: least field (pT)", "−56.8", low * to_pt, None, _RANGE),
        ("mcg: greatest field (pT)", "170.5", high * to_pt, None, _RANGE),
    ]


def table(results: dict[str, xr.Dataset]) -> str:
    rows = _rows(results)
    reasons = list(dict.fromkeys(row[-1] for row in rows if row[-1]))
    lines = [f"{'':<52}{'paper':<9}{'jaxmag':<20}note"]
    for what, quoted, value, error, why in rows:
        computed = f"{value:.4g}" + ("" if error is None else f" ± {error:.2g}")
        lines.append(
            f"{what:<52}{quoted:<9}{computed:<20}{reasons.index(why) + 1 if why else ''}".rstrip()
        )
    failed = sum(result.attrs.get("failed_trajectories", 0) for result in results.values())
    lines += [
        "",
        f"± is one standard error, from {results['ou'].attrs['trajectories']} "
        f"trajectories a run. {failed} lost lock, ran away or diverged.",
    ]
    lines += [
        textwrap.fill(f"{i}. {why}", 90, subsequent_indent="   ")
        for i, why in enumerate(reasons, 1)
    ]
    return "\n".join(lines) + "\n"
