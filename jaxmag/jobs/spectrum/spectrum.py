"""Spectra: of an experiment from its linearised loop, and of a record from its samples."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import announce, quote
from jaxmag.core.rules import fill_masked
from jaxmag.core.tracing import is_traced
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.results import datasets
from jaxmag.loop.linear.frequency import margins, premises, sensitivity
from jaxmag.loop.linear.frequency.transfer import Transfer
from jaxmag.loop.linear.tangent import TooManyCoordinates
from jaxmag.loop.timing.grid import sample_period_of
from jaxmag.loop.timing.segments import RATIO_ROUNDING
from jaxmag.model.model import Model, resolve

from .density import record_spectrum

_MOST_FREQUENCIES = 10**5  # each takes a solve of the linear loop
_HIGHEST_FREQUENCY = 1e15  # Hz; far beyond any magnetometer's, so surely a mistake


@compute_in_double
def spectrum(
    source: Experiment | xr.DataArray | xr.Dataset,
    *,
    frequency: ArrayLike | None = None,
    variable: str | None = None,
    segment: float | None = None,
) -> xr.Dataset:
    """Compute the sensitivity of an experiment, or estimate the noise density of a record.

    Frequencies are in Hz, and densities are one-sided.

    Args:
        source: An experiment that has a steady or a periodic state; or a record, as `read_record`
            gives it; or a result of `track` or `simulate`.
        frequency: For an experiment, the frequencies (Hz). By default there are 50 a decade, and
            more around each narrow line.
        variable: For a result, the series to take. By default it is the estimated field, in tesla.
        segment: For a record or a result, the length (s) of Welch's segments. By default it is at
            most an eighth of the record.

    Returns:
        A dataset over `frequency`. For an experiment it has the `sensitivity` and its `budget` by
        `source` (T/√Hz), the `response` and its `response_phase` (rad), and as attributes the
        `bandwidth` (Hz), the stability margins, and the estimate's `offset` and `ripple` without
        noise (T). For a record it has the `density` in the record's unit per √Hz with a 95 % band,
        and the `allan_deviation` over `tau` (s).

    Warns:
        JaxmagWarning: If no affordable step resolves the loop, or if it is unstable, drives its
            coil into the limit, is too noisy to be linear, or folds noise down from its pump.

    Raises:
        ValueError: If the experiment has no steady state. The message says what to set.

    Examples:
        >>> result = jm.spectrum(jm.preset("pumped"), frequency=[10, 1000])
        >>> print((1e15 * result.sensitivity.values).round(1), "fT/√Hz")
        [ 9.3 15.8] fT/√Hz
    """
    if isinstance(source, xr.DataArray | xr.Dataset):
        if frequency is not None:
            raise ValueError("A record's frequencies follow from `segment`. Leave `frequency` out.")
        return record_spectrum(source, variable, segment)
    if not isinstance(source, Experiment):
        raise ValueError(
            "spectrum needs an Experiment, a record as read_record gives it, or a result, not a "
            f"{type(source).__name__}."
        )
    if variable is not None or segment is not None:
        raise ValueError("`variable` and `segment` are for a record or a result. Leave them out.")
    if is_traced(source):
        raise ValueError("spectrum cannot be traced. To optimise it, use tune with a `band`.")
    experiment = validate(source)
    model = resolve(experiment)
    hertz = check_frequencies(model, "frequency", frequency)
    variables, attrs, notes = _analyse(model, hertz)
    return datasets.make_result("spectrum", experiment, variables, announce(notes), **attrs)


def check_frequencies(model: Model, name: str, given: object) -> np.ndarray | None:
    if given is None:
        return None
    hertz = np.atleast_1d(fill_masked(given))
    is_list = hertz.dtype.kind in "fiu" and hertz.ndim == 1 and 0 < hertz.size <= _MOST_FREQUENCIES
    if not is_list or not np.all((hertz >= 0) & (hertz < _HIGHEST_FREQUENCY)):
        raise ValueError(
            f"{name} = {quote(given)} is not allowed: it must list up to {_MOST_FREQUENCIES:,} "
            "frequencies in Hz, each 0 or more."
        )
    period = sample_period_of(model)
    if period and hertz.max() * period > 0.5 * (1 + RATIO_ROUNDING):
        raise ValueError(
            f"{name} reaches {hertz.max():g} Hz, beyond the readout's Nyquist frequency of "
            f"{0.5 / period:g} Hz."
        )
    return hertz.astype(float)


def _analyse(
    model: Model, hertz: np.ndarray | None
) -> tuple[dict[str, xr.Variable], dict[str, Any], list[str]]:
    """A result's variables, its attributes and its warnings."""
    try:
        steady = sensitivity.find_steady_loop(model, hertz)
    except TooManyCoordinates as error:
        raise ValueError(f"There is no spectrum, because {error}.") from None
    surveyed, wide = steady.survey
    offset, ripple = premises.steady_error(steady)
    attrs = {
        "bandwidth": steady.bandwidth,
        "stable": int(steady.linear.is_stable()),
        "offset": offset / model.truth.sensor.gyromagnetic_ratio,
        "ripple": ripple / model.truth.sensor.gyromagnetic_ratio,
    }
    if model.coils and attrs["stable"]:
        attrs |= margins.stability_margins(steady.linear, surveyed, wide.feedback)._asdict()
    phase = np.unwrap(np.angle(wide.response))
    if hertz is None:
        hertz = surveyed[steady.shown]
        transfer = Transfer(*(x[..., steady.shown] for x in wide))
    else:
        transfer = steady.solve(hertz)
    near = np.interp(hertz, surveyed, phase)  # so that the phase is unwrapped at any spacing
    budget = steady.noise_budget(transfer)
    values = {
        "frequency": hertz,
        "response": np.abs(transfer.response),
        "response_phase": near + np.angle(transfer.response * np.exp(-1j * near)),
    }
    variables = datasets.over("frequency", values)
    variables |= datasets.over("source", {"source": list(budget)})
    variables |= datasets.over(("source", "frequency"), {"budget": np.sqrt(list(budget.values()))})
    variables["sensitivity"] = datasets.label_variable(
        "field_sensitivity", "frequency", steady.sensitivity(transfer)
    )
    return variables, attrs, premises.doubts(model, steady, hertz)
