"""The checks on a tuning's band, truths, window and size."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.core.rules import NON_NEGATIVE, check_value, choice, fill_masked
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.simulate.planning import check_size
from jaxmag.jobs.simulate.sizes import Budget
from jaxmag.jobs.spectrum.spectrum import check_frequencies
from jaxmag.loop.averages import Window
from jaxmag.loop.timing.grid import last_time, sample_period_of
from jaxmag.model.axes import AXES
from jaxmag.model.model import resolve
from jaxmag.model.settings.paths import flatten
from jaxmag.model.units import units_of

from .objective import Objective
from .validation import fresh_runs

MOST_TUNED_POINTS = 5 * 10**5  # saved times × truths
_ROUNDING = 1e-9  # of a time, relative
_NARROWEST_WINDOW = 1e-7  # relative to its end
_MOST_SLOPES = 2 * 10**6  # saved times × truths × parameters, under a user's loss


def check_band(experiment: Experiment, band: Any) -> tuple[float, float]:
    hertz = check_frequencies(sample_period_of(resolve(experiment)), "band", band)
    if hertz is None or hertz.shape != (2,) or hertz[0] > hertz[1]:
        raise ValueError(f"band = {quote(band)} is not allowed: it must be (low, high) in Hz.")
    return float(hertz[0]), float(hertz[1])


def check_components(experiment: Experiment, given: object) -> tuple[str, ...]:
    """Those that count. Beside a gradient or a rotation, the uniform field is only in the way."""
    estimated = resolve(experiment).axes.components
    if given is None:
        names = [name for name in estimated if name not in AXES] or estimated
    else:
        names = list(given) if isinstance(given, list | tuple) else [given]
    if not names and estimated:
        raise ValueError("`components` must name one or more.")
    names = [check_value("components", name, choice(*estimated)) for name in names]
    if len(set(map(units_of, names))) > 1:
        raise ValueError(
            f"The errors of {' and '.join(names)} have different units, so they do not add up. "
            "Name some of one unit in `components`."
        )
    return tuple(name for name in estimated if name in names)


def check_truths(
    truths: Sequence[Mapping[str, Any]] | None, free: list[str]
) -> list[Mapping[str, Any]]:
    if truths is None:
        return [{}]
    truths = list(truths) if np.iterable(truths) else []
    if not truths or not all(isinstance(truth, Mapping) for truth in truths):
        raise ValueError(
            "truths must be a list of changes, such as [{'field.q': 1e5}, {'field.q': 1e7}]."
        )
    cases: list[Mapping[str, Any]] = [flatten(truth) for truth in truths]
    for case in cases:
        for name in case:
            _check_true_setting(name, free)
    if any(case in cases[:place] for place, case in enumerate(cases)):
        raise ValueError("The truths must all be different.")
    return cases


def _check_true_setting(name: str, free: list[str]) -> None:
    is_of_the_plant = name.partition(".")[0] in ("field", "sensor", "cells", "readout", "coil")
    is_shared = name == "readout.sample_period"  # one filter has one clock
    if name in free or is_shared or not is_of_the_plant:
        raise ValueError(
            f"A truth cannot set {name}: only settings of the field, the sensor and the cells, and "
            "those of the "
            "electronics but the sample period, that are not tuned."
        )


def check_window(window: Any, experiment: Experiment) -> Window:
    """The part of the window that lies in the run. An instant gets a width that does not show."""
    last = last_time(resolve(experiment))
    if window is None:
        return min(experiment.run.duration / 10, last / 2), last
    if fill_masked(window).shape != (2,):
        raise ValueError(
            f"window = {quote(window)} is not allowed: it must be (start, end) in seconds."
        )
    start, end = (check_value("window", edge, NON_NEGATIVE) for edge in window)
    if end == 0 or start > min(end, last) * (1 + _ROUNDING):
        raise ValueError(
            f"The window from {start:g} to {end:g} s holds none of the saved times, nor any other "
            f"part of the run, which ends at {last:g} s."
        )
    end = min(end, last)
    return min(start, end * (1 - _NARROWEST_WINDOW)), end


def check_total_size(objective: Objective, steps: int | None = None) -> None:
    """The Monte Carlo gradients of so many `steps` and the runs that check them are one job."""
    points = objective.experiment.run.points * len(objective.truths)
    free = len(objective.parameters)
    most = MOST_TUNED_POINTS
    if objective.loss is not None:
        most = min(most, _MOST_SLOPES // free)
    if points > most:
        raise ValueError(
            f"run.points = {objective.experiment.run.points:,} is too many for this tuning: the "
            f"limit is {most:,} over all its truths. Lower it."
        )
    budget = Budget()
    if not objective.band:
        for run in fresh_runs(objective.experiment, objective.truths):
            check_size(resolve(run), budget, repeats=2)  # before and after
    if steps is not None:
        runs_in_a_gradient = 2 + free
        for truth in objective.truths:
            batch = objective.batch(truth, np.zeros(free))
            check_size(batch, budget, repeats=(steps + 1) * runs_in_a_gradient)
