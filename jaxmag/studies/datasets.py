"""Results as labelled datasets."""

from typing import Any

import numpy as np
import xarray as xr

from ..base.context import resolve_precision
from ..base.settings import modified
from ..base.version import __version__
from ..loop import names
from ..loop.averages import later_half, quadrature
from ..loop.bounds import has_limit, quantum_limit
from ..loop.experiment import Experiment

FORMAT_VERSION = 1

_RATE, _VARIANCE, _RATIO = "rad/s", "rad^2/s^2", "1"
_SETTING_UNITS = ("s", "1/s", "Hz", "rad", "rad/s", "rad²/s", "rad²/s³", "rad/(s·T)")
_LABELS = {
    "time": ("s", "time"),
    "example": (_RATIO, "index of the trajectory"),
    "amse": (_VARIANCE, "average squared error of the estimate"),
    "amse_stderr": (_VARIANCE, "standard error of amse"),
    "smoothed_amse": (_VARIANCE, "average squared error of the smoothed estimate"),
    "smoothed_amse_stderr": (_VARIANCE, "standard error of smoothed_amse"),
    "filter_variance": (_VARIANCE, "the filter's own variance of the frequency"),
    "smoothed_variance": (_VARIANCE, "the smoother's own variance of the frequency"),
    "quantum_limit": (_VARIANCE, "quantum limit on the average squared error of a causal estimate"),
    "smoothed_quantum_limit": (_VARIANCE, "quantum limit on smoothed_amse"),
    "late_amse": (_VARIANCE, "time average of amse over the later half of the run"),
    "late_amse_stderr": (_VARIANCE, "standard error of late_amse"),
    "late_filter_variance": (_VARIANCE, "time average of filter_variance over the later half"),
    "late_quantum_limit": (_VARIANCE, "time average of quantum_limit over the later half"),
    "error_ratio": (
        _RATIO,
        "real rms error over the one that the filter claims, in the later half",
    ),
    "squeezing": (_RATIO, "spin squeezing parameter"),
    "squeezing_stderr": (_RATIO, "standard error of squeezing"),
    "squeezing_estimate": (_RATIO, "the filter's estimate of the squeezing parameter"),
    "spin_x": (_RATIO, "mean of <J_x>/sqrt(N)"),
    "spin_y_variance": (_RATIO, "mean conditional variance of J_y/sqrt(N)"),
    "omega": (_RATE, "true frequency, less the Larmor frequency"),
    "omega_noisy": (_RATE, "true frequency with its white noise, averaged between saved times"),
    "omega_estimate": (_RATE, "estimated frequency, less the Larmor frequency"),
    "omega_smoothed": (_RATE, "smoothed frequency, less the Larmor frequency"),
    "control": (_RATE, "control, on top of the bias that cancels the Larmor frequency"),
    "sample_time": ("s", "end of each sample of the record"),
    "photocurrent": ("s^-0.5", "mean photocurrent over each sample"),
    "recorded_control": (_RATE, "control commanded after each sample"),
    "recorded_omega": (_RATE, "true frequency after each sample"),
    "recorded_estimate": (_RATE, "the loop's estimate after each sample"),
    "innovation": (_RATIO, "innovation over its standard deviation"),
    "field_estimate": ("T", "estimated magnetic field"),
    "field_std": ("T", "standard deviation of field_estimate"),
    "field_smoothed": ("T", "smoothed magnetic field"),
    "field_smoothed_std": ("T", "standard deviation of field_smoothed"),
    "failed_trajectories": (_RATIO, "trajectories that lost lock, ran away or turned non-finite"),
    "trajectories": (_RATIO, "number of trajectories"),
    "dt": ("s", "step at the loop's fastest"),
    "saved_time": ("s", "time, where it differs between the points of a sweep"),
    "objective": (_RATIO, "objective of the tuning"),
    "iteration": (_RATIO, "iteration of the optimiser"),
    "stage": (_RATIO, "before or after tuning"),
    "truth": (_RATIO, "changes to the true field and sensor"),
    "parameter": (_RATIO, "tuned setting"),
    "score": (_RATIO, "time average of amse in the window, relative to the untuned limit if any"),
    "score_stderr": (_RATIO, "standard error of score"),
    "sensitivity": (_RATIO, "largest relative change of the objective on doubling or halving"),
}


def labelled(name: str, dims: str | tuple[str, ...], values: Any) -> xr.Variable:
    units, long_name = _LABELS[name]
    return xr.Variable(dims, np.asarray(values), {"units": units, "long_name": long_name})


def over(dims: str | tuple[str, ...], values: dict[str, Any]) -> dict[str, xr.Variable]:
    return {name: labelled(name, dims, v) for name, v in values.items() if v is not None}


def setting_axis(experiment: Experiment, name: str, dim: str, values: Any) -> xr.Variable:
    """Values of a setting, labelled with the unit that its description gives in brackets."""
    field = names.catalogue(experiment).get(name)
    doc = field.metadata.get("doc", "") if field else ""
    unit = next((u for u in _SETTING_UNITS if f"({u})" in doc), "1")
    return xr.Variable(dim, np.asarray(values), {"units": unit, "long_name": name})


def limit_curve(experiment: Experiment, times: np.ndarray) -> np.ndarray | None:
    return np.asarray(quantum_limit(experiment, times)) if has_limit(experiment) else None


def label_limits(
    experiment: Experiment, times: np.ndarray, *, smoothed: bool = False
) -> dict[str, xr.Variable]:
    if not has_limit(experiment):
        return {}
    nodes, weights = quadrature(later_half(float(times[-1])))
    curves = {"quantum_limit": quantum_limit(experiment, times)}
    if smoothed:  # a sampled run may end before its duration
        ended = modified(experiment, {"run": modified(experiment.run, {"duration": times[-1]})})
        curves["smoothed_quantum_limit"] = quantum_limit(ended, times, smoothed=True)
    late = {"late_quantum_limit": weights @ np.asarray(quantum_limit(experiment, nodes))}
    return over("time", curves) | over((), late)


def result(
    job: str,
    experiment: Experiment,
    variables: dict[str, xr.Variable],
    notes: list[str],
    **attrs: Any,
) -> xr.Dataset:
    sampled = job in ("run", "sweep") and "trajectories" in attrs
    precision = resolve_precision(experiment.run.precision if sampled else "double")
    if sampled:  # so that the saved experiment repeats the run
        experiment = experiment.replace({"run.precision": precision})
    common = {
        "job": job,
        "experiment": experiment.to_toml(),
        "format_version": FORMAT_VERSION,
        "jaxmag_version": __version__,
        "precision": precision,
        "larmor": float(experiment.field.larmor),
        "gyromagnetic_ratio": float(experiment.sensor.gyromagnetic_ratio),
        "warnings": "\n".join(dict.fromkeys(notes)),
    }
    return xr.Dataset(variables, attrs=common | attrs)
