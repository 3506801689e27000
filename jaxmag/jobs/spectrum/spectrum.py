"""Spectra: of an experiment from its linearised loop, and of a record from its samples."""

import math
from collections.abc import Sequence
from typing import Any, cast

import jax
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
from jaxmag.loop.linear.frequency.sensitivity import SteadyLoop
from jaxmag.loop.linear.frequency.steady import Cycle, check_steady, plan_cycle
from jaxmag.loop.linear.frequency.traced import Spectrum, traced_spectrum
from jaxmag.loop.linear.frequency.transfer import Transfer
from jaxmag.loop.linear.tangent import TooManyCoordinates
from jaxmag.loop.timing.clocks import fixed_clocks
from jaxmag.loop.timing.grid import Grid, check_grid_fits, sample_period_of
from jaxmag.loop.timing.rates import use_known_numbers
from jaxmag.loop.timing.segments import RATIO_ROUNDING
from jaxmag.model.axes import AXES, GRADIENTS
from jaxmag.model.fields.hooks import static_field
from jaxmag.model.model import Model, resolve
from jaxmag.model.units import units_of
from jaxmag.records import as_record
from jaxmag.records.labels import in_base_unit

from .record import record_spectrum
from .tesla import in_tesla

_MOST_FREQUENCIES = 10**5  # each takes a solve of the linear loop
_HIGHEST_FREQUENCY = 1e15  # Hz; far beyond any magnetometer's, so surely a mistake


@compute_in_double
def spectrum(
    source: Experiment | xr.DataArray | xr.Dataset,
    *,
    frequency: ArrayLike | None = None,
    variable: str | None = None,
    segment: float | None = None,
    grid: Grid | None = None,
    reference: str | int | Sequence[str | int] | None = None,
    average: str = "mean",
    calibration: Any = None,
    compare: Experiment | None = None,
) -> xr.Dataset | Spectrum:
    """Compute the sensitivity of an experiment, or estimate the noise density of a record.

    Frequencies are in Hz, and densities are one-sided.

    Args:
        source: An experiment that has a steady or a periodic state; or a record, as `read_record`
            gives it; or a result of `track` or `simulate`. An experiment's numbers may be traced.
        frequency: For an experiment, the frequencies (Hz). By default there are 50 a decade, and
            more around each narrow line.
        variable: For a result, the series to take. By default it is the estimated field, in tesla.
        segment: For a record or a result, the length (s) of Welch's segments. By default it is at
            most an eighth of the record.
        grid: For an experiment, the steps to start from, from `time_grid`. Under `jit` and `vmap`
            it needs them, and a `frequency`.
        reference: For a record with several channels, those whose share is taken out of the others.
        average: For a record, `"mean"` or `"median"` of the segments. The latter resists glitches.
        calibration: For a record, what turns it into tesla: a slope in its unit per tesla, a text
            such as `"0.91 mV/nT"`, or a sweep as `calibrate` takes or gives it. A mapping has one
            for each channel that it names.
        compare: For a record of a field, an experiment whose sensitivity is drawn over it.

    Returns:
        A dataset over `frequency`. For an experiment it has the `sensitivity` and its `budget` by
        `source` (T/√Hz), the `response` and its `response_phase` (rad), and as attributes the
        `bandwidth` (Hz), the stability margins, and the estimate's `offset` and `ripple` without
        noise (T). In a vector field all but the margins are variables over `component`, and
        `crosstalk` is the gain from each `other_component`. The coordinate `unit` has each
        sensitivity's unit, and a gradient has its `rejection` of a uniform field. For a record it
        has the `density` in the record's unit per √Hz with a 95 % band, and the `allan_deviation`
        over `tau` (s). Several channels add the dimension `channel`, and their `coherence` with
        each `other_channel`. Under `jit`, `vmap` or `grad` an experiment gives a `Spectrum`
        instead, which holds NaN for an unstable, unsettled or unresolved loop.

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
    source = as_record(source)
    if isinstance(source, xr.DataArray | xr.Dataset):
        if frequency is not None:
            raise ValueError("A record's frequencies follow from `segment`. Leave `frequency` out.")
        if grid is not None:
            raise ValueError("A record has its own times. Leave `grid` out.")
        result, series, notes = record_spectrum(source, variable, segment, reference, average)
        if calibration is not None:
            result, more = in_tesla(result, series, calibration)
            notes += more
        notes = announce(notes)
        if compare is not None:
            result, more = _with_prediction(result, validate(compare))
            notes += more
        return result.assign_attrs(datasets.describe_job("spectrum", notes))
    if not isinstance(source, Experiment):
        raise ValueError(
            "spectrum needs an Experiment, a record as read_record gives it, or a result, not a "
            f"{type(source).__name__}."
        )
    if variable is not None or segment is not None:
        raise ValueError("`variable` and `segment` are for a record or a result. Leave them out.")
    if any(x is not None for x in (reference, calibration, compare)) or str(average) != "mean":
        raise ValueError(
            "`reference`, `average`, `calibration` and `compare` are for a record. Leave them out."
        )
    experiment = validate(source)
    model = resolve(experiment)
    if is_traced((frequency, grid)):
        raise ValueError(
            "`frequency` and `grid` decide the steps, so they cannot be traced. Make them outside "
            "jit and vmap, and do not pass them through its arguments."
        )
    if grid is not None:
        check_grid_fits(grid, model)
    try:
        if is_traced((model, jax.device_put(0))):  # the last shows a jit
            return traced_spectrum(resolve, experiment, *_plan_traced(model, frequency, grid))
        hertz = check_frequencies(sample_period_of(model), "frequency", frequency)
        variables, attrs, notes = _analyse(model, hertz, grid)
    except TooManyCoordinates as error:
        raise ValueError(f"There is no spectrum, because {error}.") from None
    return datasets.make_result("spectrum", experiment, variables, announce(notes), **attrs)


def _with_prediction(result: xr.Dataset, experiment: Experiment) -> tuple[xr.Dataset, list[str]]:
    """With the experiment's sensitivity to each uniform field, and its warnings."""
    units = np.ravel(result.coords.get("unit", result.attrs["record_units"]))
    if not any(in_base_unit(str(unit))[1] == "T" for unit in units):
        raise ValueError(
            f"`compare` needs a field, but the record is in {quote(str(units[0]))}. Set "
            "`calibration`."
        )
    predicted = cast(xr.Dataset, spectrum(experiment))
    sensitivity = predicted["sensitivity"]
    variables = datasets.over(
        "predicted_frequency", {"predicted_frequency": predicted["frequency"]}
    )
    if "component" in sensitivity.dims:
        fields = [name for name in sensitivity["component"].values if name in AXES]
        if not fields:
            raise ValueError("`compare` needs an experiment that estimates a uniform field.")
        sensitivity = sensitivity.sel(component=fields)
        variables |= datasets.over("component", {"component": fields})
    variables |= datasets.over("predicted_frequency", {"predicted_sensitivity": sensitivity})
    return result.assign(variables), predicted.attrs["warnings"].splitlines()


def _plan_traced(model: Model, frequency: object, grid: Grid | None) -> tuple[Cycle, np.ndarray]:
    """The steps and the frequencies. Under `grad` alone, they are those of the plain call."""
    if model.truth.sensor.pump_duty is not None and is_traced(static_field(model.belief.field)):
        raise ValueError(
            "Under a pulsed pump the Larmor frequency times the pulses, and so the period of the "
            "loop. It cannot be traced. Compare the spectra at a few values instead."
        )
    for name, period in fixed_clocks(model).items():
        if is_traced(period):
            raise ValueError(
                f"The frequency of {name} sets the period of the loop, so it cannot be traced. "
                "Compare the spectra at a few values instead."
            )
    if grid is None:
        with use_known_numbers(model) as known:
            hertz = check_frequencies(sample_period_of(known), "frequency", frequency)
            found = sensitivity.find_steady_loop(known, hertz)
            return found.cycle, found.survey[0][found.shown] if hertz is None else hertz
    hertz = check_frequencies(grid.period, "frequency", frequency)
    if hertz is None:
        raise ValueError("A traced spectrum with a `grid` needs a `frequency` too.")
    check_steady(model)
    return plan_cycle(model, 2 * math.pi * hertz.max(), grid), hertz


def check_frequencies(period: float | None, name: str, given: object) -> np.ndarray | None:
    """For a readout of this sample period."""
    if given is None:
        return None
    hertz = np.atleast_1d(fill_masked(given))
    is_list = hertz.dtype.kind in "fiu" and hertz.ndim == 1 and 0 < hertz.size <= _MOST_FREQUENCIES
    if not is_list or not np.all((hertz >= 0) & (hertz < _HIGHEST_FREQUENCY)):
        raise ValueError(
            f"{name} = {quote(given)} is not allowed: it must list up to {_MOST_FREQUENCIES:,} "
            "frequencies in Hz, each 0 or more."
        )
    if period and hertz.max() * period > 0.5 * (1 + RATIO_ROUNDING):
        raise ValueError(
            f"{name} reaches {hertz.max():g} Hz, beyond the readout's Nyquist frequency of "
            f"{0.5 / period:g} Hz."
        )
    return hertz.astype(float)


def _analyse(
    model: Model, hertz: np.ndarray | None, grid: Grid | None
) -> tuple[dict[str, xr.Variable], dict[str, Any], list[str]]:
    """A result's variables, its attributes and its warnings."""
    steady = sensitivity.find_steady_loop(model, hertz, grid)
    surveyed, wide = steady.survey
    offsets, ripples = premises.steady_error(steady)
    per_unit = np.array(list(model.rate_per_unit.values()))
    figures = {
        "bandwidth": steady.bandwidths,
        "offset": offsets / per_unit,
        "ripple": ripples / per_unit,
    }
    attrs: dict[str, Any] = {"stable": int(steady.linear.is_stable())}
    if model.coils and attrs["stable"]:
        attrs |= margins.stability_margins(steady.linear, surveyed, wide.feedback)._asdict()

    if hertz is None:
        hertz = surveyed[steady.shown]
        transfer = Transfer(*(x[..., steady.shown] for x in wide))
    else:
        transfer = steady.solve(hertz)
    variables = _label_curves(steady, hertz, transfer)
    if model.axes.is_vector:
        variables |= datasets.over("component", figures) | _label_crosstalk(model, transfer)
    else:
        attrs |= {name: float(values[0]) for name, values in figures.items()}
    return datasets.with_axes(model, variables), attrs, premises.doubts(model, steady, hertz)


def _label_curves(
    steady: SteadyLoop, hertz: np.ndarray, transfer: Transfer
) -> dict[str, xr.Variable]:
    def components_last(values: np.ndarray) -> np.ndarray:
        return values.swapaxes(-1, -2) if steady.loop.axes.is_vector else values[..., 0, :]

    surveyed, wide = steady.survey
    # The survey unwraps the phase, at any spacing of the frequencies that are asked for.
    near = np.array([np.interp(hertz, surveyed, np.unwrap(np.angle(own))) for own in wide.response])
    phase = near + np.angle(transfer.response * np.exp(-1j * near))
    budget = steady.noise_budget(transfer)
    values = {
        "frequency": hertz,
        "response": components_last(np.abs(transfer.response)),
        "response_phase": components_last(phase),
    }
    variables = datasets.over("frequency", values)
    variables |= datasets.over("source", {"source": list(budget)})
    densities = components_last(np.sqrt(list(budget.values())))
    variables |= datasets.over(("source", "frequency"), {"budget": densities})
    variables["sensitivity"] = datasets.label_variable(
        "field_sensitivity", "frequency", components_last(steady.sensitivity(transfer))
    )
    return variables


def _label_crosstalk(model: Model, transfer: Transfer) -> dict[str, xr.Variable]:
    axes = model.axes
    others = model.field_components
    gains = np.abs(transfer.crosstalk[:, [axes.ports.index(name) for name in others]])
    dims = ("frequency", "component", "other_component")
    variables = datasets.over(dims, {"crosstalk": np.moveaxis(gains, -1, 0)})
    variables |= datasets.over("other_component", {"other_component": list(others)})
    units = [f"{units_of(name).si}/√Hz" for name in axes.components]
    variables |= datasets.over("component", {"unit": units})
    if GRADIENTS.keys() & axes.components:
        with np.errstate(all="ignore"):  # like cells let nothing through
            rejection = sensitivity.rejection(model, transfer)
        variables |= datasets.over("frequency", {"rejection": rejection.T})
    return variables
