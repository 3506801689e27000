"""Results as labelled datasets."""

from typing import Any, cast

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from jaxmag.core.context import resolve_precision
from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.version import __version__
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.loop.averages import later_half, quadrature
from jaxmag.loop.scan import OF_EACH_CELL
from jaxmag.model.axes import AXES
from jaxmag.model.fields.hooks import is_vector_field
from jaxmag.model.limits import has_limit, limit_curve
from jaxmag.model.model import Model, Plant, felt_static, true_plant
from jaxmag.model.settings.paths import all_settings
from jaxmag.model.units import rate_per_unit, units_of

RESULT_FORMAT = 1

_RATE = "rad/s"
_VARIANCE = "rad^2/s^2"
_RATIO = "1"
_DENSITY = "T/Hz^0.5"
_READINGS = ("photocurrent", "innovation")
_CONTROLS = ("control", "recorded_control")
OF_A_SWEEP = {
    "zero_field": ("T", "field at which the signal is halfway between its extremes"),
    "zero_field_stderr": ("T", "standard error of zero_field"),
    "width": ("T", "distance between the signal's extremes"),
    "width_stderr": ("T", "standard error of width"),
    "slope": (_RATIO, "change of the signal with the field, at zero_field"),
    "slope_stderr": (_RATIO, "standard error of slope"),
    "signal_level": (_RATIO, "signal at zero_field"),
    "signal_height": (_RATIO, "difference of the signal's extremes"),
    "ramps": (_RATIO, "number of ramps that pass the resonance"),
    "sweep_field": ("T", "swept field"),
    "sweep_signal": (_RATIO, "mean signal at that field"),
}
_LABELS = {
    "component": (_RATIO, "what is estimated: a field along an axis, a gradient or a rotation"),
    "other_component": (_RATIO, "component of the field that varies"),
    "channel": (_RATIO, "name of a recorded channel, or axis of a probe after its cell's name"),
    "coil": (_RATIO, "axis of a coil, after its cell if there are several"),
    "cell": (_RATIO, "name of the cell"),
    "rejection": (_RATIO, "uniform field over the difference across the cells that looks the same"),
    "larmor": (_RATE, "static part, from which the frequencies deviate"),
    "unit": (_RATIO, "unit of the sensitivity, or else of the component or the channel"),
    "crosstalk": (_RATIO, "gain from another component to the estimate; 0 for its own"),
    "bandwidth": ("Hz", "width between the outermost -3 dB points of the response"),
    "offset": ("T", "mean error of the estimate without noise"),
    "ripple": ("T", "rms of that error about its mean"),
    "axis": (_RATIO, "axis of the spin"),
    "polarisation": (_RATIO, "mean signal along an axis, over that of fully pumped atoms along x"),
    "harmonic": (_RATIO, "multiple of the fundamental frequency"),
    "harmonic_frequency": ("Hz", "frequency of the harmonic"),
    "in_phase": (_RATIO, "cosine part of the probed polarisation"),
    "quadrature": (_RATIO, "sine part of the probed polarisation"),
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
    "spin_x": (_RATIO, "mean of <J_x>/sqrt(N), or of another sensor's response to a turn"),
    "spin_y_variance": (_RATIO, "mean conditional variance of J_y/sqrt(N)"),
    "omega": (_RATE, "true frequency, less the Larmor frequency"),
    "saturation": (_RATIO, "share of the time so far that the coil has spent at its limit"),
    "omega_total": (
        _RATE,
        "true frequency with the terms that are not signal, less the Larmor frequency",
    ),
    "omega_noisy": (_RATE, "true frequency with its white noise, averaged between saved times"),
    "omega_estimate": (_RATE, "estimated frequency, less the Larmor frequency"),
    "omega_smoothed": (_RATE, "smoothed frequency, less the Larmor frequency"),
    "control": (_RATE, "commanded control, on top of the bias that cancels the Larmor frequency"),
    "sample_time": ("s", "end of each sample of the record"),
    "photocurrent": ("s^-0.5", "mean photocurrent over each sample"),
    "recorded_control": (_RATE, "control commanded after each sample"),
    "recorded_omega": (_RATE, "true frequency after each sample"),
    "recorded_estimate": (_RATE, "the loop's estimate after each sample"),
    "innovation": (_RATIO, "innovation over its standard deviation"),
    "locked": (_RATIO, "1 where a lock-in is in lock, and 0 where it is not"),
    "record": (_RATIO, "the recorded signal"),
    "model": (_RATIO, "the fitted signal with its background; NaN where the record is left out"),
    "field_estimate": ("T", "estimated magnetic field"),
    "field_std": ("T", "standard deviation of field_estimate"),
    "field_smoothed": ("T", "smoothed magnetic field"),
    "field_smoothed_std": ("T", "standard deviation of field_smoothed"),
    "failed_trajectories": (_RATIO, "trajectories that lost lock, ran away or turned non-finite"),
    "predicted": (_RATIO, "1 where the curves come from predict, and 0 where from Monte Carlo"),
    "trajectories": (_RATIO, "number of trajectories"),
    "dt": ("s", "step at the loop's fastest"),
    "saved_time": ("s", "time, where it differs between the points of a sweep"),
    "frequency": ("Hz", "frequency"),
    "field_sensitivity": (_DENSITY, "one-sided noise density of the estimate, over the response"),
    "budget": (_DENSITY, "each source's part of the sensitivity; their squares add up"),
    "source": (_RATIO, "source of noise"),
    "response": (_RATIO, "gain from the field to the estimate"),
    "response_phase": ("rad", "phase of the estimate, less that of the field"),
    "density": (_RATIO, "one-sided amplitude spectral density"),
    "density_lower": (_RATIO, "lower end of the confidence band of density"),
    "density_upper": (_RATIO, "upper end of the confidence band of density"),
    "raw_density": (_RATIO, "density before the regression on the references"),
    "is_reference": (_RATIO, "1 for a channel on which the others are regressed"),
    "coherence": (_RATIO, "magnitude-squared coherence of two channels"),
    "other_channel": (_RATIO, "second channel of a pair"),
    "predicted_frequency": ("Hz", "frequency of the predicted sensitivity"),
    "predicted_sensitivity": (_DENSITY, "sensitivity of the experiment that it is compared with"),
    "setting": (_RATIO, "calibrated setting"),
    "other_setting": (_RATIO, "second setting of a pair"),
    "value": (_RATIO, "most likely value, in the setting's own unit"),
    "stderr": (_RATIO, "standard error of value; infinite if the record does not determine it"),
    "correlation": (_RATIO, "correlation of two settings' errors"),
    "innovation_power": (_RATIO, "power density of the innovations, over that of a right model"),
    **OF_A_SWEEP,
    "tau": ("s", "averaging time"),
    "allan_deviation": (_RATIO, "overlapping Allan deviation"),
    "allan_deviation_stderr": (_RATIO, "standard error of allan_deviation"),
    "objective": (_RATIO, "objective of the tuning"),
    "iteration": (_RATIO, "iteration of the optimiser"),
    "stage": (_RATIO, "before or after tuning"),
    "truth": (_RATIO, "changes to the true field and sensor"),
    "parameter": (_RATIO, "tuned setting"),
    "score": (_RATIO, "time average of amse in the window, relative to the untuned limit if any"),
    "score_stderr": (_RATIO, "standard error of score"),
    "sensitivity": (_RATIO, "largest relative change of the objective on doubling or halving"),
}


def label_variable(
    name: str, dims: str | tuple[str, ...], values: object, of_controls: str = "component"
) -> xr.Variable:
    """An axis beyond the `dims` is of the channels, the cells, the controls or the components."""
    units, long_name = _LABELS[name]
    dims = (dims,) if isinstance(dims, str) else dims
    if np.ndim(cast(ArrayLike, values)) > len(dims):
        curve = name.removesuffix("_stderr")
        kinds = ((_READINGS, "channel"), (OF_EACH_CELL, "cell"), (_CONTROLS, of_controls))
        dims += (next((dim for names, dim in kinds if curve in names), "component"),)
    return xr.Variable(dims, np.asarray(values), {"units": units, "long_name": long_name})


def over(
    dims: str | tuple[str, ...], values: dict[str, Any], of_controls: str = "component"
) -> dict[str, xr.Variable]:
    return {
        name: label_variable(name, dims, v, of_controls)
        for name, v in values.items()
        if v is not None
    }


def label_setting(experiment: Experiment, name: str, dim: str, values: object) -> xr.Variable:
    """Values of a setting, labelled with its unit."""
    field = all_settings(experiment).get(name)
    unit = (field and field.metadata.get("unit")) or "1"
    return xr.Variable(dim, np.asarray(values), {"units": unit, "long_name": name})


def label_limits(model: Model, times: np.ndarray) -> dict[str, xr.Variable]:
    truth = model.truth
    if not has_limit(truth):
        return {}
    end = float(times[-1])  # a sampled run may end before its duration
    curves = {"quantum_limit": limit_curve(truth, times)}
    if model.run.smooth:
        curves["smoothed_quantum_limit"] = limit_curve(truth, times, smoothed_until=end)
    nodes, weights = quadrature(later_half(end))
    late = {"late_quantum_limit": weights @ np.asarray(limit_curve(truth, nodes))}
    return over("time", curves) | over((), late)


def frequency_origin(model: Model) -> Batched:
    """What each ω is a deviation from: ω̄, unless that is across the measured field."""
    return model.axes.as_result(felt_static(model.truth))


def origin_attrs(truth: Plant) -> dict[str, float]:
    """In a vector field it is a variable instead."""
    if is_vector_field(truth.field):
        return {}
    return {"larmor": float(felt_static(truth).get("z", 0.0))}


def with_axes(model: Model, variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The variables, with the names along their components and channels, if they have any."""
    dims = {dim for variable in variables.values() for dim in variable.dims}
    axes = model.axes
    if "component" in dims:
        labels = {"component": list(axes.components), "larmor": frequency_origin(model)}
        variables = variables | over("component", labels)
    cells = [cell.name for cell in model.truth.cells]
    for dim, names in (("channel", axes.channels), ("coil", axes.controls), ("cell", cells)):
        if dim in dims:
            variables = variables | over(dim, {dim: list(names)})
    if not set(axes.components) <= set(AXES):
        variables = {name: _with_other_units(each) for name, each in variables.items()}
    return variables


def _with_other_units(variable: xr.Variable) -> xr.Variable:
    """A gradient or a rotation among the components must not pass for a field."""
    unit = variable.attrs.get("units", _RATIO)
    if "component" not in variable.dims or "gradient" in unit:
        return variable
    if unit in ("T", _DENSITY):
        variable.attrs["units"] = f"{unit}; T/m for a gradient's T, and rad/s for a rotation's"
    elif unit in (_RATE, _VARIANCE):
        variable.attrs["units"] = f"{unit}; rad/s/m for a gradient's rad/s"
    return variable


def by_component(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each component as a result of a scalar field, by its name. A scalar one has the name ""."""
    if "component" not in result.coords:
        return {"": result}
    parts = {}
    for name in np.atleast_1d(result["component"].values):
        part = result.sel(component=name) if "component" in result.dims else result
        numbers = [key for key in ("larmor", "bandwidth") if key in part and not part[key].ndim]
        parts[str(name)] = part.assign_attrs({key: float(part[key]) for key in numbers})
    return parts


def polarisations(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """That along each axis, by a name that has the cell's before it if there are several."""
    whole = result["polarisation"]
    cells = {"": whole}
    if "cell" in whole.dims:
        cells = {f"{name}.": whole.sel(cell=name, drop=True) for name in whole["cell"].values}
    return {
        f"{name}{axis}": part.sel(axis=axis, drop=True)
        for name, part in cells.items()
        for axis in whole["axis"].values
    }


def component_of(part: xr.Dataset) -> str:
    """The name of the one component that a result holds."""
    return str(part["component"].values) if "component" in part.coords else "z"


def usual_per_rate(part: xr.Dataset) -> float:
    """One of that component's ω, in its usual unit."""
    name = component_of(part)
    return units_of(name).in_usual / float(rate_per_unit(name, part.attrs["gyromagnetic_ratio"]))


def make_result(
    job: str,
    experiment: Experiment,
    variables: dict[str, xr.Variable],
    notes: list[str],
    **attrs: object,
) -> xr.Dataset:
    is_monte_carlo = job in ("run", "sweep") and "trajectories" in attrs
    precision = resolve_precision(experiment.run.precision if is_monte_carlo else "double")
    if is_monte_carlo and precision != experiment.run.precision:
        # So that the saved experiment repeats the run.
        experiment = experiment.replace({"run.precision": precision})
    common = describe_job(job, notes) | {
        "experiment": experiment.to_toml(),
        "precision": precision,
        **origin_attrs(true_plant(experiment)),
        "gyromagnetic_ratio": float(experiment.sensor.gyromagnetic_ratio),
    }
    result = xr.Dataset(variables, attrs=common | attrs)
    return result.set_coords("unit") if "unit" in result else result


def describe_job(job: str, notes: list[str]) -> dict[str, object]:
    """The attributes of every result."""
    return {
        "job": job,
        "format_version": RESULT_FORMAT,
        "jaxmag_version": __version__,
        "precision": "double",
        "warnings": "\n".join(dict.fromkeys(notes)),
    }
