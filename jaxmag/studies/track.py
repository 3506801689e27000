"""The filter and the smoother on a recorded photocurrent."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..base.compiling import compiled
from ..base.context import compute_in_double
from ..base.messages import shown
from ..base.sampling import even_clock
from ..estimation.smoother import look_back
from ..loop import names
from ..loop.closed_loop import as_arrays
from ..loop.experiment import Experiment, verified
from ..loop.field_step import find_field_step
from ..loop.grid import loop_rates, whole_steps
from ..loop.identity import is_users
from ..loop.rates import shortest_step
from . import advice, datasets, stream
from .progress import progress_bar

_LAGS = 20
_FALSE_ALARMS = 1e-4
_look_back = compiled(look_back)


@compute_in_double
def track(
    record: xr.DataArray | xr.Dataset,
    experiment: Experiment | None = None,
    *,
    control: Any = None,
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
        raise ValueError(f"fit = {shown(fit)} is not allowed: it must be True or False.")
    if experiment is None and not fit:
        raise ValueError("track needs an experiment that describes the sensor, or fit=True.")
    experiment = verified(Experiment() if experiment is None else experiment)
    step = record.attrs.get("dt") if isinstance(record, xr.Dataset) else None
    record, control, simulated = _unpacked(record, control)
    times, values, control, period = _evenly(record, control, experiment)
    experiment, found, notes = _suited(experiment, values, control, period, simulated, fit)
    experiment, unresolved = _refine_step(experiment, step, len(values))
    curves, log_likelihood = _filtered(experiment, values, control, progress)
    checks, doubts = _innovation_checks(curves["innovation"])
    if broken := int(np.sum(~np.isfinite(curves["omega_estimate"]))):
        doubts = [
            f"The estimate is non-finite at {broken} of {len(values)} samples: the filter diverged."
        ]
    larmor, ratio = experiment.field.larmor, experiment.sensor.gyromagnetic_ratio
    kinds = [("field_estimate", "field_std", "omega_estimate", "filter_variance")]
    if experiment.run.smooth:
        kinds += [("field_smoothed", "field_smoothed_std", "omega_smoothed", "smoothed_variance")]
    for field, std, omega, variance in kinds:
        curves[field], curves[std] = larmor + curves[omega], np.sqrt(curves[variance])
        curves[field] /= ratio  # in place, since a record may fill much of the memory
        curves[std] /= ratio
    return datasets.result(
        "track",
        experiment,
        datasets.over("time", curves | {"time": times}),
        advice.announce(notes + unresolved + doubts),
        log_likelihood=log_likelihood,
        sample_period=period,
        missing_samples=int(np.sum(~np.isfinite(values))),
        record_units=str(record.attrs.get("units", "")),
        **checks,
        **{f"fitted_{name}": value for name, value in found.items()},
    )


def _unpacked(record: Any, control: Any) -> tuple[xr.DataArray, Any, bool]:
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


def _evenly(
    record: xr.DataArray, control: Any, experiment: Experiment
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float]:
    """The record on an even clock, with NaN where samples are absent."""
    times = stream.series("record's time", record[record.dims[0]].values)
    values = stream.series("photocurrent", record.values)
    if not np.isfinite(times).all():
        raise ValueError(
            f"The record's time is missing at sample {np.argmin(np.isfinite(times)) + 1}. Leave "
            "that sample out."
        )
    if np.isfinite(values).sum() < 2 or not np.all(np.diff(times) >= 0):
        raise ValueError("The record needs two or more samples, at times that increase.")
    clock = even_clock(times)
    if clock is None or clock[2][-1] > max(100 * len(times), 10**6):
        raise ValueError(
            "The record's samples are not evenly spaced, apart from short gaps. If only the stamps "
            "are uneven, replace them with even ones; otherwise track each part on its own."
        )
    start, period, index = clock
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
        control = stream.series("control", control, values)
    if index[-1] >= len(times):
        if control is not None:
            raise ValueError("Rows are absent from the record, so the control is not known there.")
        values, known = np.full(index[-1] + 1, np.nan), values
        values[index], times = known, start + period * np.arange(len(values))
    return times, values, control, period


def _suited(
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

    if fit:
        return fitting.fitted(experiment, values)
    experiment, notes = fitting.calibrated(experiment, values, control)
    return experiment, {}, notes


def _refine_step(
    experiment: Experiment, simulated: float | None, samples: int
) -> tuple[Experiment, list[str]]:
    """The step of the run that made the record, or one that suits the belief throughout."""
    if experiment.run.dt is not None:
        return experiment, []
    period, belief = (
        experiment["readout.sample_period"],
        names.believed(experiment.field, experiment.filter.field),
    )
    usual = period / int(whole_steps(period, loop_rates(experiment).dt))
    dt, unresolved = min(usual, simulated or usual), ()
    if is_users(belief):
        duration = samples * period
        dt, resolved = find_field_step(
            as_arrays(belief, float), duration, dt, shortest_step(dt, duration)
        )
        unresolved = () if resolved else (type(belief).__name__,)
    if dt < usual * (1 - 1e-9):
        experiment = experiment.replace({"run.dt": dt})
    return experiment, advice.about_unresolved(unresolved, dt)


def _filtered(
    experiment: Experiment, values: np.ndarray, control: np.ndarray | None, progress: bool | None
) -> tuple[dict[str, np.ndarray], float]:
    """The smoother reruns each block from its saved start, so that memory stays flat."""
    listener = stream.listening(experiment)
    blocks = [slice(i, i + stream.BLOCK) for i in range(0, len(values), stream.BLOCK)]
    curves: dict[str, np.ndarray] = {}

    def samples_in(block: slice) -> Any:
        commands = None if control is None else control[block]
        return stream.block_of(experiment, block.start, values[block], commands, stream.BLOCK)

    def store(block: slice, parts: dict[str, np.ndarray]) -> None:
        for name, part in parts.items():
            if name not in curves:
                curves[name] = np.empty(len(values))
            curves[name][block] = part[: len(values[block])]

    memory, starts, log_likelihood = None, [], 0.0
    with progress_bar(len(values) * (1 + experiment.run.smooth), "samples", progress) as report:
        for block in blocks:
            starts += [memory] if experiment.run.smooth else []
            present = stream.present_in(samples := samples_in(block))
            memory, heard = stream.hear(listener, memory, samples)
            store(block, stream.estimates(experiment, heard, present))
            misfit = np.sum(heard.innovation**2 / 2 + heard.log_spread)
            log_likelihood -= misfit + present.sum() * math.log(2 * math.pi) / 2
            report(len(present))
        later = None
        for block, memory in reversed(list(zip(blocks, starts, strict=False))):
            heard = stream.hear(listener, memory, samples_in(block))[1]
            assert heard.trail and heard.omega_covariance
            later, correction, reduction = _look_back(heard.trail, heard.omega_covariance, later)
            size = len(values[block])
            smoothed = {
                "omega_smoothed": curves["omega_estimate"][block] + np.asarray(correction)[:size],
                "smoothed_variance": curves["filter_variance"][block]
                - np.asarray(reduction)[:size],
            }
            store(block, smoothed)
            report(size)
    return curves, float(log_likelihood)


def _innovation_checks(innovation: np.ndarray) -> tuple[dict[str, float], list[str]]:
    """A right model leaves innovations that are white (Box and Pierce's test) and of unit size."""
    size, z = int(np.isfinite(innovation).sum()), np.nan_to_num(innovation)
    if not (power := float(z @ z)) > 0:
        return {}, []
    lags = range(1, max(min(_LAGS, size // 5), 1) + 1)
    correlations = np.array([z[lag:] @ z[:-lag] for lag in lags]) / power
    chance = float(special.chdtrc(len(lags), size * correlations @ correlations))
    rms, notes = math.sqrt(power / size), []
    if chance < _FALSE_ALARMS:
        notes.append(
            f"The innovations are not white (lag-one correlation {correlations[0]:.2f}): the noise "
            "is coloured or the model is wrong, so the error bands are too narrow."
        )
    if abs(rms - 1) > 0.05 + 4 / math.sqrt(2 * size):
        notes.append(
            f"The innovations are {rms:.3g} times the size that the filter expects, so the error "
            f"bands are too {'narrow' if rms > 1 else 'wide'}. Check readout.gain and the "
            "sensor's settings."
        )
    return {
        "whiteness_p": chance,
        "innovation_lag_one": float(correlations[0]),
        "innovation_rms": rms,
    }, notes
