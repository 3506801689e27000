"""The filter and the smoother on a recorded photocurrent."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ..base.compiling import compile_cached
from ..base.context import compute_in_double
from ..base.messages import announce, quote
from ..base.progress import progress_bar
from ..base.settings import copy_with
from ..config.beliefs import has_users_parts, resolve_field, resolve_sensor
from ..config.sections import change_run
from ..estimators.smoother import backward_pass
from ..experiment import datasets
from ..experiment.experiment import Experiment, validate
from ..loop import diagnostics
from ..loop.grid import count_whole_steps
from ..loop.record_filter import Samples
from ..records.sampling import place_on_clock
from . import stream
from .innovations import check_innovations
from .stream import Series

_backward_pass = compile_cached(backward_pass)


@compute_in_double
def track(
    record: xr.DataArray | xr.Dataset,
    experiment: Experiment | None = None,
    *,
    control: Series | None = None,
    fit: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the field from a photocurrent.

    `record` is a DataArray over `time` in seconds, as from `read_record`, or a result of
    `simulate` with `run.record`, which brings its own control. `control` has the command that
    followed each sample (rad/s); without one the spin precesses freely. A gain or offset that
    the experiment does not set is found from the record. `fit` also finds the frequency, the
    amplitude, the decay time, the noise level and q_K of a free-precession decay.
    """
    if not isinstance(fit, int | np.bool_ | None):
        raise ValueError(f"fit = {quote(fit)} is not allowed: it must be True or False.")
    if experiment is None and not fit:
        raise ValueError("track needs an experiment that describes the sensor, or fit=True.")
    experiment = validate(Experiment() if experiment is None else experiment)
    step = record.attrs.get("dt") if isinstance(record, xr.Dataset) else None
    record, control, simulated = _unpack(record, control)
    times, values, control, period = _resample_evenly(record, control, experiment)
    experiment, found, notes = _adapt(experiment, values, control, period, simulated, fit)
    experiment, unresolved = _refine_step(experiment, step, len(values))
    curves, log_likelihood = _filter_record(experiment, values, control, progress)
    checks, warnings = (
        check_innovations(curves["innovation"], period) if "innovation" in curves else ({}, [])
    )
    checks |= {} if log_likelihood is None else {"log_likelihood": log_likelihood}
    if broken := int(np.sum(~np.isfinite(curves["omega_estimate"]))):
        warnings = [
            f"The estimate is non-finite at {broken} of {len(values)} samples: the filter diverged."
        ]
    larmor, ratio = (
        datasets.get_offset(experiment),
        experiment.sensor.gyromagnetic_ratio,
    )
    kinds = [("field_estimate", "field_std", "omega_estimate", "filter_variance")]
    if experiment.run.smooth:
        kinds += [("field_smoothed", "field_smoothed_std", "omega_smoothed", "smoothed_variance")]
    for field, std, omega, variance in kinds:
        curves[field] = larmor + curves[omega]
        curves[field] /= ratio  # in place, since a record may fill much of the memory
        if variance in curves:
            curves[std] = np.sqrt(curves[variance])
            curves[std] /= ratio
    return datasets.make_result(
        "track",
        experiment,
        datasets.over("time", curves | {"time": times}),
        announce(notes + unresolved + warnings),
        sample_period=period,
        missing_samples=int(np.sum(~np.isfinite(values))),
        record_units=str(record.attrs.get("units", "")),
        **checks,
        **{f"fitted_{name}": value for name, value in found.items()},
    )


def _unpack(record: object, control: Series | None) -> tuple[xr.DataArray, Series | None, bool]:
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
        raise ValueError(
            "The record must be a DataArray over time in seconds, as read_record gives: "
            'xarray.DataArray(values, {"time": times}).'
        )
    return record, control, False


def _resample_evenly(
    record: xr.DataArray, control: Series | None, experiment: Experiment
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float]:
    """The record on an even clock, with NaN where samples are absent."""
    times = stream.check_series("record's time", record[record.dims[0]].values)
    values = stream.check_series("photocurrent", record.values)
    start, period, index = place_on_clock(times, np.isfinite(values).sum())
    stated = experiment.readout.sample_period
    if stated is not None and abs(stated / period - 1) > 1e-3:
        raise ValueError(
            f"readout.sample_period = {stated:g} s, but the record's is {period:g} s. Unset it."
        )
    # A period that differs by rounding alone is the same one, and its exact value matters.
    period = next(
        p for p in (stated, float(f"{period:.9g}"), period) if p and abs(p / period - 1) < 1e-10
    )
    if control is not None:
        control = stream.check_series("control", control, values)
    if index[-1] >= len(times):
        if control is not None:
            raise ValueError("Rows are absent from the record, so the control is not known there.")
        values, known = np.full(index[-1] + 1, np.nan), values
        values[index], times = known, start + period * np.arange(len(values))
    return times, values, control, period


def _adapt(
    experiment: Experiment,
    values: np.ndarray,
    control: np.ndarray | None,
    period: float,
    simulated: bool,
    fit: bool,
) -> tuple[Experiment, dict[str, float], list[str]]:
    """The experiment with all that this record settles written into it."""
    changes: dict[str, Any] = {"readout.sample_period": period}
    if control is None:
        changes["control.kind"] = "none"
    elif fit:
        raise ValueError("`fit` is for free precession, but this record has a control.")
    elif experiment["control.kind"] == "none":
        changes["control.kind"] = "lqr"
    if simulated:
        own = {"readout.gain": 1.0, "readout.offset": 0.0, "readout.phase": 0.0}
        changes |= {name: value for name, value in own.items() if experiment[name] is None}
    experiment = experiment.replace(changes)
    larmor = experiment["filter.field.larmor"]
    if control is None and not (fit or simulated) and abs(larmor) * period >= math.pi:
        raise ValueError(
            f"field.larmor = {larmor:g} rad/s is beyond this record's Nyquist frequency, "
            f"{math.pi / period:g} rad/s. Set it, or let `fit` find it."
        )
    if not fit and None not in (experiment.readout.gain, experiment.readout.offset):
        return experiment, {}, []
    from . import fit as fitting  # Optax is slow to import

    if fit:  # the likelihood is the Kalman filter's, whichever estimator then runs
        fitted, found, notes = fitting.fit_decay(experiment.replace({"filter.kind": "ekf"}), values)
        if not experiment.filter._can_smooth:
            own = copy_with(
                experiment.filter,
                {"field": fitted.filter.field, "sensor": fitted.filter.sensor, "own_kinds": ()},
            )
            fitted = copy_with(fitted, {"filter": own}).replace({"run.smooth": False})
        return fitted, found, notes
    experiment, notes = fitting.calibrate(experiment, values, control)
    return experiment, {}, notes


def _refine_step(
    experiment: Experiment, simulated: float | None, samples: int
) -> tuple[Experiment, list[str]]:
    """The step of the run that made the record, or one that suits the belief throughout."""
    if experiment.run.dt is not None:
        return experiment, []
    period = experiment["readout.sample_period"]
    usual = period / int(count_whole_steps(period, stream.find_record_rates(experiment).dt))
    dt, unresolved = simulated or usual, ()
    if has_users_parts(experiment) and not simulated:
        # The truth does not matter here, and may not last as long as the record.
        believed = {"field": resolve_field(experiment), "sensor": resolve_sensor(experiment)}
        rates = stream.find_record_rates(
            change_run(copy_with(experiment, believed), duration=samples * period, atoms="gaussian")
        )
        dt, unresolved = min(rates.dt, usual), rates.unresolved
    if count_whole_steps(period, dt) != count_whole_steps(period, usual) and (
        dt < usual or has_users_parts(experiment)
    ):
        experiment = experiment.replace({"run.dt": dt})
    return experiment, diagnostics.explain_unresolved(unresolved, dt)


def _filter_record(
    experiment: Experiment, values: np.ndarray, control: np.ndarray | None, progress: bool | None
) -> tuple[dict[str, np.ndarray], float | None]:
    """The smoother reruns each block from its saved start, so that memory stays flat."""
    record_filter = stream.prepare_filter(experiment)
    blocks = [slice(i, i + stream.BLOCK) for i in range(0, len(values), stream.BLOCK)]
    curves: dict[str, np.ndarray] = {}

    def samples_in(block: slice) -> Samples:
        commands = None if control is None else control[block]
        return stream.make_block(experiment, block.start, values[block], commands, stream.BLOCK)

    def store(block: slice, parts: dict[str, np.ndarray]) -> None:
        for name, part in parts.items():
            if name not in curves:
                curves[name] = np.empty(len(values))
            curves[name][block] = part[: len(values[block])]

    state, starts, log_likelihood = None, [], 0.0
    with progress_bar(len(values) * (1 + experiment.run.smooth), "samples", progress) as report:
        for block in blocks:
            starts += [state] if experiment.run.smooth else []
            present = stream.find_present(samples := samples_in(block))
            state, output = stream.run_block(record_filter, state, samples)
            store(block, stream.extract_estimates(experiment, output, present))
            if output.innovation is not None:
                misfit = np.sum(output.innovation**2 / 2 + output.log_spread)
                log_likelihood -= misfit + present.sum() * math.log(2 * math.pi) / 2
            report(len(present))
        later = None
        for block, state in reversed(list(zip(blocks, starts, strict=False))):
            output = stream.run_block(record_filter, state, samples_in(block))[1]
            assert output.smoother
            later, correction, reduction = _backward_pass(output.smoother, later)
            size = len(values[block])
            smoothed = {
                "omega_smoothed": curves["omega_estimate"][block] + np.asarray(correction)[:size],
                "smoothed_variance": curves["filter_variance"][block]
                - np.asarray(reduction)[:size],
            }
            store(block, smoothed)
            report(size)
    return curves, float(log_likelihood) if "innovation" in curves else None
