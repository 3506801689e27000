"""The filter and the smoother on a recorded photocurrent."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.compile.runner import check_backend
from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import announce, quote
from jaxmag.core.ownership import has_users_parts
from jaxmag.core.rules import REAL, check_value
from jaxmag.core.settings import copy_with
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.results import datasets
from jaxmag.loop import diagnostics
from jaxmag.loop.linear.observability import explain_unseen
from jaxmag.loop.record_filter import follows_template
from jaxmag.loop.timing.segments import count_whole_steps
from jaxmag.model.estimators.hooks import is_kalman_filter
from jaxmag.model.model import Model, resolve
from jaxmag.model.sensors.cells.species import gyromagnetic_ratio_of
from jaxmag.model.sensors.hooks import settled_prior
from jaxmag.model.sensors.vector import has_three_axes
from jaxmag.model.units import units_of

from . import blocks
from .filtering import Filtered, filter_record, reconstruct, widen_bands
from .fit import Choices, Fitted, fit_record
from .fitting.decay import NEVER
from .innovations import check_channels
from .inputs import Series, check_below_nyquist, for_record, resample_evenly, unpack_record
from .lock import explain_lost_lock
from .resolution import explain_coarse_step, explain_late_clock


@compute_in_double
def track(
    record: xr.DataArray | xr.Dataset,
    experiment: Experiment | None = None,
    *,
    control: Series | None = None,
    fit: bool = False,
    start: float | None = None,
    stop: float | None = None,
    line: float | None = None,
    mains: float | str | None = "auto",
    species: str | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the field from a recorded photocurrent.

    Either an experiment describes the sensor, or `fit` finds all that describes a free-precession
    decay. A gain or an offset that the experiment does not set is found from the record.

    Args:
        record: The samples over `time` (s), as `read_record` gives them, with NaN for a missing
            one; or a result of `simulate` with `run.record`, which brings its own control.
            Several probes lie along a dimension `channel`.
        experiment: The sensor and the filter. With `fit` it may be left out.
        control: The command (rad/s) that followed each sample. Without it, precession is free.
            Several coils have a column each.
        fit: Find the frequency, the envelope and the noise from the record itself.
        start: For `fit`, the first time to use (s).
        stop: For `fit`, the last time to use (s).
        line: For `fit`, follow the line within 2 % of this frequency (Hz).
        mains: For `fit`, the frequency of the hum: 50, 60, `"none"`, or `"auto"` to look for both.
        species: What precesses, which sets γ: `"proton"`, `"He-3"`, `"Xe-129"`, `"electron"`,
            `"K-39"`, `"Rb-85"`, `"Rb-87"` or `"Cs-133"`. By default γ is the experiment's.
        backend: As for `simulate`.
        progress: Whether to show a bar. By default it appears in a terminal or a notebook.

    Returns:
        A dataset over `time`. It has `field_estimate` and `field_std` (T), `omega_estimate` as a
        deviation from the attribute `larmor` (rad/s), its `filter_variance`, and the `innovation`.
        `run.smooth` adds the smoother's `field_smoothed` and `field_smoothed_std`. So does a fit,
        with attributes such as `fitted_frequency` (Hz) and `fitted_field` (T), each with a twin
        that ends in `_stderr`.

    Warns:
        JaxmagWarning: If the innovations show that the error bands are wrong, or a lock-in is out
            of lock, as its variable `locked` shows.

    Examples:
        >>> import xarray as xr
        >>> t, noise = np.arange(8000) / 1e4, np.random.default_rng(0).normal(0, 0.1, 8000)
        >>> volts = np.exp(-t / 0.3) * np.sin(2 * np.pi * 2137 * t) + noise
        >>> result = jm.track(xr.DataArray(volts, {"time": t}), fit=True, species="proton")
        >>> print(f"{result.fitted_frequency:.3f} ± {result.fitted_frequency_stderr:.3f} Hz")
        2136.996 ± 0.004 Hz
        >>> print(f"{1e6 * result.fitted_field:.3f} µT")
        50.192 µT
    """
    if not isinstance(fit, int | np.bool_ | None):
        raise ValueError(f"fit = {quote(fit)} is not allowed: it must be True or False.")
    if experiment is None and not fit:
        raise ValueError("track needs an experiment that describes the sensor, or fit=True.")
    if not fit and (any(x is not None for x in (start, stop, line)) or str(mains) != "auto"):
        raise ValueError("`start`, `stop`, `line` and `mains` are options of `fit`.")
    experiment = validate(Experiment() if experiment is None else experiment)
    check_backend(backend)
    if species is not None:
        ratio = gyromagnetic_ratio_of(species)
        experiment = experiment.replace({"sensor.gyromagnetic_ratio": ratio})
    step = record.attrs.get("dt") if isinstance(record, xr.Dataset) else None
    record, control, simulated = unpack_record(record, control)
    times, values, control, period = resample_evenly(record, control, experiment)
    choices = Choices(*_window(times, period, start, stop), line, mains) if fit else None

    def run(candidate: Fitted) -> tuple[Fitted, Filtered]:
        refined, unresolved = _refine_step(candidate.experiment, step, len(values))
        candidate = candidate._replace(experiment=refined, notes=candidate.notes + unresolved)
        return candidate, filter_record(resolve(refined), values, control, progress, backend)

    candidates = _adapt(experiment, times, values, control, period, simulated, choices)
    best, filtered = max(map(run, candidates), key=lambda pair: _merit(pair[1]))
    experiment, fitted_values, notes, errors = best
    model = resolve(experiment)
    curves = filtered.curves
    for moved in errors if "filter_variance" in curves else ():
        shifted = filter_record(
            resolve(experiment.replace(moved)), values, control, progress, backend
        )
        widen_bands(curves, shifted.curves)
    checks, doubts = _judge(model, filtered, values, control, fit=bool(fit), simulated=simulated)
    doubts += explain_late_clock(model, float(times[0]))
    unit = str(record.attrs.get("units", ""))
    return datasets.make_result(
        "track",
        experiment,
        _label(model, times, values, curves, unit),
        announce(notes + doubts),
        sample_period=period,
        missing_samples=int(np.sum(~np.isfinite(values))),
        record_units=unit,
        **checks,
        **filtered.backend.attrs,
        **_fitted_attrs(model, fitted_values),
    )


def _merit(filtered: Filtered) -> float:
    return np.nan_to_num(filtered.log_likelihood or 0.0, nan=-np.inf)


def _judge(
    model: Model,
    filtered: Filtered,
    values: np.ndarray,
    control: np.ndarray | None,
    *,
    fit: bool,
    simulated: bool,
) -> tuple[dict[str, Any], list[str]]:
    """The figures that show whether the filter suits the record, and the warnings if not."""
    curves = filtered.curves
    checks: dict[str, Any] = {}
    doubts = []
    if "innovation" in curves:
        checks, doubts = check_channels(model, curves["innovation"])
        checks["log_likelihood"] = filtered.log_likelihood
    if doubts and not (fit or simulated) and (model.is_turning or model.modulation.tones):
        doubts.append("A strong signal that turns within a sample may also need a shorter run.dt.")
    is_settled = any(settled_prior(cell.sensor) for cell in model.believed_cells)
    if doubts and is_settled and model.readout.phase is None:
        doubts.append(
            "The record is taken to start from settled atoms. If it starts with the pump, set "
            "readout.phase = 0."
        )
    if not simulated:
        doubts += explain_coarse_step(model, values, control)
    doubts += explain_lost_lock(model, curves.get("locked"), 0)
    doubts += explain_unseen(model)
    broken = int(np.sum(~np.isfinite(sum(blocks.columns_of(curves["omega_estimate"])))))
    if broken:  # that says it all
        doubts = [
            f"The estimate is non-finite at {broken} of {len(values)} samples: the filter diverged."
        ]
    if doubts and not fit and model.readout.fitted_model is not None:
        doubts.append(
            "readout.fitted_model describes the record that it was fitted to. Fit this one."
        )
    return checks, doubts


def _fitted_attrs(model: Model, found: Mapping[str, Any]) -> dict[str, Any]:
    if not found:
        return {}
    tesla_per_hertz = 2 * math.pi / model.gyromagnetic_ratio
    fields = {
        "field": tesla_per_hertz * found["frequency"],
        "field_stderr": tesla_per_hertz * found["frequency_stderr"],
    }
    return {f"fitted_{name}": value for name, value in {**found, **fields}.items()}


def _label(
    model: Model,
    times: np.ndarray,
    values: np.ndarray,
    curves: dict[str, np.ndarray],
    unit: str,
) -> dict[str, xr.Variable]:
    larmor = datasets.frequency_origin(model)
    ratio = model.axes.as_result(model.rate_per_unit)
    kinds = [("field_estimate", "field_std", "omega_estimate", "filter_variance")]
    if model.run.smooth:
        kinds += [("field_smoothed", "field_smoothed_std", "omega_smoothed", "smoothed_variance")]
    for field, std, omega, variance in kinds:
        curves[field] = larmor + curves[omega]
        curves[field] /= ratio  # in place, since a record may fill much of the memory
        if variance in curves:
            curves[std] = np.sqrt(curves[variance])
            curves[std] /= ratio
    if follows_template(model):
        best = curves["omega_smoothed" if model.run.smooth else "omega_estimate"]
        curves |= {"record": values, "model": reconstruct(model, values, best)}
    variables = datasets.over("time", curves | {"time": times})
    for name, variable in variables.items():
        if name.startswith("field_"):
            variable.attrs["gyromagnetic_ratio"] = float(model.gyromagnetic_ratio)
        elif name in ("record", "model"):
            variable.attrs["units"] = unit or "1"
    if model.axes.is_vector:
        units = [units_of(name).si for name in model.axes.components]
        variables |= datasets.over("component", {"unit": units})
    return datasets.with_axes(model, variables)


def _window(times: np.ndarray, period: float, start: object, stop: object) -> tuple[int, int]:
    """The samples [first, end) between two times of the record."""
    low = -math.inf if start is None else check_value("start", start, REAL)
    high = math.inf if stop is None else check_value("stop", stop, REAL)
    slack = 1e-3 * period  # so that a sample's own time, as it is printed, takes that sample in
    first, end = np.searchsorted(times, [low - slack, high + slack]).tolist()
    if first >= end:
        raise ValueError(
            f"No sample lies between `start` and `stop`: the record runs from {times[0]:g} to "
            f"{times[-1]:g} s."
        )
    return first, end if end < len(times) else NEVER


def _adapt(
    experiment: Experiment,
    times: np.ndarray,
    values: np.ndarray,
    control: np.ndarray | None,
    period: float,
    simulated: bool,
    fit: Choices | None,
) -> list[Fitted]:
    """The experiment with all that this record settles written into it, in one or more ways."""
    if fit and control is not None:
        raise ValueError("`fit` is for free precession, but this record has a control.")
    experiment = for_record(
        experiment, period, has_control=control is not None, simulated=simulated
    )
    model = resolve(experiment)
    if control is None and not (fit or simulated):
        check_below_nyquist(model)
    if fit:  # the fit is the Kalman filter's, whichever estimator then runs
        blocks.check_has_one_axis(model, "`fit`")
        options = fit_record(experiment.replace({"filter.kind": "ekf"}), values, fit, times[0])
        return [o._replace(experiment=_keep_estimator(experiment, o.experiment)) for o in options]
    if None not in (experiment.readout.gain, experiment.readout.offset):
        sensor = model.truth.sensor
        is_pulsed = sensor.pump_duty is not None and not has_three_axes(sensor) and values.ndim == 1
        if not is_pulsed or experiment.readout.phase is not None:
            return [Fitted(experiment, {}, [])]
        from jaxmag.jobs.calibrate.readout import explain_late_start  # Optax is slow to import

        return [Fitted(experiment, {}, explain_late_start(experiment, values))]
    if experiment.readout.fitted_model is not None:
        raise ValueError(
            "readout.fitted_model needs the readout.gain and offset that came with it."
        )
    from jaxmag.jobs.calibrate.readout import find_readout  # Optax is slow to import

    return [find_readout(experiment, values, control)]


def _keep_estimator(given: Experiment, fitted: Experiment) -> Experiment:
    if is_kalman_filter(given.filter):
        return fitted
    beliefs = {"field": fitted.filter.field, "sensor": fitted.filter.sensor, "own_kinds": ()}
    own = copy_with(given.filter, beliefs)
    return copy_with(fitted, {"filter": own}).replace({"run.smooth": False})


def _refine_step(
    experiment: Experiment, simulated: float | None, samples: int
) -> tuple[Experiment, list[str]]:
    """The step of the run that made the record, or one that suits the belief throughout."""
    model = resolve(experiment)
    if model.run.dt is not None or follows_template(model):
        return experiment, []
    period = blocks.record_period(model)
    usual = period / int(count_whole_steps(period, blocks.record_rates(model).dt))
    dt = simulated or usual
    unresolved = ()
    if has_users_parts(model) and not simulated:
        # The truth does not matter here, and may not last as long as the record.
        believed = model.as_believed()
        rates = blocks.record_rates(believed.with_run(duration=samples * period, atoms="gaussian"))
        dt = min(rates.dt, usual)
        unresolved = rates.unresolved
    changes_the_steps = count_whole_steps(period, dt) != count_whole_steps(period, usual)
    if changes_the_steps and (dt < usual or has_users_parts(model)):
        experiment = experiment.replace({"run.dt": dt})
    return experiment, diagnostics.explain_unresolved(unresolved, dt)
