"""The model fitted to the instrument."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import xarray as xr

from jaxmag.compile.runner import check_backend
from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import announce
from jaxmag.core.progress import passes_bar
from jaxmag.core.settings import copy_with
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.results import datasets
from jaxmag.jobs.spectrum import noise
from jaxmag.jobs.track import blocks, inputs
from jaxmag.jobs.track.innovations import check_channels
from jaxmag.jobs.track.resolution import explain_late_clock
from jaxmag.jobs.tune.parameters import Parameter, as_names, choose_parameters
from jaxmag.loop.timing.segments import count_whole_steps
from jaxmag.model.model import resolve

from .calibrated import Calibrated
from .errors import covariance_of, errors_at, explain_confounded
from .likelihood import Likelihood, NoEffect, explain_unfinished
from .readout import guess_readout
from .search import Optimum, Search
from .sweep import is_sweep, measure_sweep

_COMPARED = 2**16  # samples, on which two steps are compared
_STEP_BIAS = 0.2  # standard errors that the step may move a setting
_IMPOSSIBLE = 6  # standard deviations of an innovation
_MOST_DOUBLINGS = 5  # of the steps in a sample
_BLOCKS_CHECKED_TOGETHER = 16
_SHOWN_FREQUENCIES = 128


@compute_in_double
def calibrate(
    record: xr.DataArray | xr.Dataset,
    experiment: Experiment | None = None,
    free: Sequence[str] | None = None,
    *,
    control: inputs.Series | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Calibrated | xr.Dataset:
    """Find an experiment's settings from a record, or a sensor's slope from a sweep of the field.

    With an experiment it maximises the Kalman filter's likelihood of the record, by its gradient.
    The readout's gain and offset are found too, where they are not set.

    Args:
        record: The samples, as `track` takes them. Without an experiment it is a sweep: a
            dispersive signal with a coordinate `field`, in tesla unless that states a unit.
        experiment: The sensor and its field, with a first guess of each setting that is free.
        free: The dotted names to find. They may be any that can be differentiated.
        control: The command (rad/s) that followed each sample, if the record has feedback.
        bounds: (lower, upper) by dotted name, in the setting's unit. None is no bound.
        backend: As for `simulate`.
        progress: Whether to show a bar. By default it appears in a terminal or a notebook.

    Returns:
        The calibrated `experiment`, with each setting's `stderr`. For a sweep it is a dataset with
        the `zero_field` and the `width` (T) and the `slope`, each with its `_stderr`.

    Warns:
        JaxmagWarning: If the record cannot tell settings apart, or the innovations show that the
            model is wrong.

    Examples:
        >>> run = {"record": True, "trajectories": 1, "duration": 1.0}
        >>> true = jm.preset("pumped").replace({"readout.sample_period": 2e-5, "run": run})
        >>> guess = true.replace({"field.q": 30.0})
        >>> found = jm.calibrate(jm.simulate(true), guess, free=["field.q"])
        >>> print(abs(found.experiment["field.q"] - 100) < 3 * found.stderr["field.q"] < 10)
        True
    """
    if experiment is None:
        if not is_sweep(record) or any(x is not None for x in (free, control, bounds)):
            raise ValueError(
                "calibrate needs an experiment and the settings that are `free`, or else only a "
                "sweep, which has a coordinate `field`."
            )
        variables, notes = measure_sweep(cast(xr.DataArray, record))
        return xr.Dataset(variables, attrs=datasets.describe_job("calibrate", announce(notes)))

    given = validate(experiment)
    if given.readout.fitted_model is not None:
        raise ValueError("readout.fitted_model describes one decay. Unset it to calibrate.")
    record, control, simulated = inputs.unpack_record(record, control)
    times, values, control, period = inputs.resample_evenly(record, control, given)
    experiment = inputs.for_record(
        given, period, has_control=control is not None, simulated=simulated
    )
    if control is None and not simulated:
        inputs.check_below_nyquist(resolve(experiment))
    experiment, parameters = _choose(experiment, values, free, bounds or {})
    skipped = _count_start(experiment)
    search = Search(
        experiment, parameters, values, control, skipped=skipped, backend=check_backend(backend)
    )
    with passes_bar(len(values), "samples", progress) as search.likelihood.report:
        best, notes = _maximise(search)
        notes += _explain_start(search.likelihood, best.point)
        checks, doubts, spectrum = _check_model(search.likelihood, best.point)

    errors = errors_at(search.parameters, best.point, best.score.fisher)
    notes += explain_confounded(errors.confounded) + _explain_bounds(search, best)
    notes += doubts + explain_late_clock(search.likelihood.model, float(times[0]))
    # The controller is the user's again, whether or not this record had feedback.
    found = copy_with(best.experiment, {"control": given.control}).replace({})
    names = [parameter.name for parameter in parameters]
    log_likelihood = -best.score.misfit - best.score.samples * math.log(2 * math.pi) / 2
    table = {"setting": names, "value": [found[name] for name in names], "stderr": errors.stderr}
    variables = datasets.over("setting", table) | spectrum
    variables |= datasets.over("other_setting", {"other_setting": names})
    variables |= datasets.over(("setting", "other_setting"), {"correlation": errors.correlation})
    assert search.likelihood.backend
    attrs = checks | search.likelihood.backend.attrs | {"log_likelihood": log_likelihood}
    result = datasets.make_result("calibrate", found, variables, announce(notes), **attrs)
    stderr = dict(zip(names, errors.stderr.tolist(), strict=True))
    groups = tuple(errors.confounded)
    return Calibrated(
        found, stderr, result["correlation"], groups, log_likelihood, tuple(notes), result
    )


def _choose(
    experiment: Experiment, values: np.ndarray, free: object, bounds: Mapping[str, Any]
) -> tuple[Experiment, list[Parameter]]:
    """The experiment with a start for its readout, and all that is to be found."""
    names = [] if free is None else as_names(free)
    readout = experiment.readout
    guess = guess_readout(experiment, values)
    if experiment.sensor.pump_duty is None and "readout.phase" not in names:
        guess = guess._replace(phase=None)  # the filter finds it, since nothing else is timed by it
    guessed = guess.parameters(gain=readout.gain is None, offset=readout.offset is None)
    experiment = experiment.replace({parameter.name: parameter.start for parameter in guessed})
    parameters = []
    if not (names or guessed):
        raise ValueError("There is nothing to find. Name the settings that are `free`.")
    if names or bounds:
        parameters = choose_parameters(experiment, names, bounds, verb="calibrate")
    for parameter in parameters:
        if parameter.start == parameter.lower == 0:
            raise ValueError(
                f"{parameter.name} cannot start at 0. Give it a rough value above that."
            )
    return experiment, parameters + [own for own in guessed if own.name not in names]


def _count_start(experiment: Experiment) -> int:
    """The samples in which the filter learns an unknown start, whose prior would pass for data."""
    if experiment.readout.phase is not None:
        return 0
    return 2 * max(len(cell.sensor.pumped()[0]) + 1 for cell in resolve(experiment).believed_cells)


def _explain_start(likelihood: Likelihood, point: np.ndarray) -> list[str]:
    """The skipped samples are no data, but the atoms that are found must be able to give them."""
    if not likelihood.skipped:
        return []
    start = likelihood.on_start(likelihood.skipped, 1)
    _, (innovations, _), _ = next(start.innovations(point))
    if not np.any(np.abs(innovations) > _IMPOSSIBLE):
        return []
    return [
        "The record starts with a larger signal than these atoms could give, so the settings and "
        "their errors are wrong. An unknown start hides the signal's size: set readout.phase, or "
        "do not free sensor.n_atoms."
    ]


def _rescale(search: Search) -> None:
    """A setting of either sign has no size of its own, so the record gives it one."""
    try:
        score = search.likelihood.score(np.zeros(len(search.parameters)))
    except NoEffect:
        names = " or ".join(parameter.name for parameter in search.parameters)
        raise ValueError(
            f"The filter does not depend on {names}, so no record can tell. If a belief under "
            "`filter` is set in its place, unset that."
        ) from None
    if not score.is_finite or not score.samples:
        raise ValueError(
            "The filter's likelihood is not finite on this record with these settings."
        )
    for place, parameter in enumerate(search.parameters):
        information = score.fisher[place, place]
        if not parameter.logarithmic and information > 0:
            visible = math.sqrt(score.samples / information)  # it moves each sample by its noise
            wanted = abs(score.gradient[place]) / information
            step = parameter.scale * max(visible, wanted)
            search.parameters[place] = parameter._replace(step=step)
    search.likelihood.forget()


def _step_bias(likelihood: Likelihood, best: Optimum) -> float:
    """How many standard errors twice the steps would move any setting, to judge by the start."""
    covariance, is_free = covariance_of(best.score.fisher)
    coarse, fine = (likelihood.on_start(_COMPARED, factor).score(best.point) for factor in (1, 2))
    if not (coarse.samples and fine.is_finite):
        return 0.0
    shifts = covariance_of(coarse.fisher)[0] @ (fine.gradient - coarse.gradient)
    return float(np.max(np.abs(shifts) / np.sqrt(np.diag(covariance)), initial=0, where=~is_free))


def _maximise(search: Search) -> tuple[Optimum, list[str]]:
    """On steps that are short enough for the settings that are found."""
    likelihood = search.likelihood
    period = blocks.record_period(likelihood.model)
    _rescale(search)
    best = search.run()
    is_fixed = search.experiment.run.dt is not None
    bias = _step_bias(likelihood, best)
    for _ in range(0 if is_fixed else _MOST_DOUBLINGS):
        if bias <= _STEP_BIAS:
            break
        likelihood.steps *= 2
        likelihood.forget()
        best = search.run(best.point)
        bias = _step_bias(likelihood, best)
    notes = explain_unfinished(best.converged)
    if bias > _STEP_BIAS:
        notes.append(
            f"The filter's step of {period / likelihood.steps:.3g} s biases the settings, by "
            f"{bias:.2g} standard errors or more. Set a shorter run.dt."
        )
    usual = count_whole_steps(period, blocks.record_rates(resolve(best.experiment)).dt)
    if not is_fixed and likelihood.steps > usual:  # `track` needs them as much
        best = best._replace(
            experiment=best.experiment.replace({"run.dt": period / likelihood.steps})
        )
    return best, notes


def _explain_bounds(search: Search, best: Optimum) -> list[str]:
    return [
        f"{p.name} has run into its bound of {bound:g}, where its standard error does not hold."
        for p in search.parameters
        for bound in (p.lower, p.upper)
        if math.isclose(best.experiment[p.name], bound, rel_tol=1e-9)
    ]


def _check_model(
    likelihood: Likelihood, point: np.ndarray
) -> tuple[dict[str, Any], list[str], dict[str, xr.Variable]]:
    """The innovations' figures, warnings and spectrum, from any long stretch that fails."""
    each = (np.where(counts, z, np.nan) for counts, (z, _), _ in likelihood.innovations(point))
    verdict = None
    while stretch := list(itertools.islice(each, _BLOCKS_CHECKED_TOGETHER)):
        innovations = np.concatenate(stretch)
        checks, doubts = check_channels(likelihood.model, innovations)
        if verdict is None or doubts:
            verdict = (
                checks,
                doubts,
                _spectrum_of(innovations, blocks.record_period(likelihood.model)),
            )
        if doubts:
            doubts.append("So the model does not describe this record, and the errors do not hold.")
            break
    assert verdict
    return verdict


def _spectrum_of(innovations: np.ndarray, period: float) -> dict[str, xr.Variable]:
    """The mean over the channels. A missing sample counts as 0."""
    length = min(2 * _SHOWN_FREQUENCIES, noise.default_length(len(innovations)))
    row = noise.in_a_row(np.nan_to_num(innovations.T))
    segments = noise.place_segments(~np.isnan(row), length)
    if segments is None:
        return {}
    density = noise.welch_density(row, segments, "mean")
    power = density.power / (2 * np.isfinite(innovations).mean())
    variables = datasets.over(
        "frequency", {"frequency": density.frequency / period, "innovation_power": power}
    )
    variables["innovation_power"].attrs["degrees_of_freedom"] = density.freedom
    return variables
