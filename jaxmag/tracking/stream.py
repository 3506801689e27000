"""The filter on a stream of samples, block by block."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from ..base.compiling import compile_cached
from ..base.context import compute_in_double
from ..base.settings import copy_with, fill_masked
from ..experiment import datasets
from ..experiment.experiment import Experiment, validate
from ..loop.grid import count_whole_steps, find_sample_period
from ..loop.rates import Rates, find_rates
from ..loop.record_filter import (
    FilterOutput,
    FilterState,
    RecordFilter,
    Samples,
    filter_block,
    make_record_filter,
    start_filter,
)
from ..loop.schedule import make_probe_schedule

Series: TypeAlias = ArrayLike | Sequence[float] | xr.DataArray

BLOCK = 16384
_MOST_STEPS_IN_A_SAMPLE = 10**5

_start_filter, _filter_block = compile_cached(start_filter), compile_cached(filter_block)


def find_record_rates(experiment: Experiment) -> Rates:
    """A simulation shares the step's error in frequency with its filter. A record does not."""
    return find_rates(experiment, tolerance=1e-6)


def prepare_filter(experiment: Experiment) -> RecordFilter:
    """The filter of an experiment whose readout has a sample period."""
    period = find_sample_period(experiment)
    if period is None:
        raise ValueError("A stream needs readout.sample_period, the time between its samples.")
    steps = int(count_whole_steps(period, experiment.run.dt or find_record_rates(experiment).dt))
    if steps > _MOST_STEPS_IN_A_SAMPLE:
        raise ValueError(
            f"Samples {period:g} s apart are far too slow for this experiment's rates: each would "
            f"take {steps:,} steps, and the limit is {_MOST_STEPS_IN_A_SAMPLE:,}. Check the "
            "record's time unit, or let `fit` find the rates."
        )
    record_filter = make_record_filter(experiment, period, steps)
    return copy_with(
        record_filter, {"unrolled": steps == 1 and experiment.sensor.repump_period is None}
    )


def make_block(
    experiment: Experiment, first: int, values: np.ndarray, control: np.ndarray | None, size: int
) -> Samples:
    """Samples number first, first + 1, …, padded to `size`."""
    period, index = experiment["readout.sample_period"], first + np.arange(len(values))
    schedule = make_probe_schedule(experiment.sensor, period)
    command = np.zeros_like(values) if control is None else control
    columns = (
        index * period,
        values,
        command,
        *schedule.mark((index + 0.5) * period, max(first - 0.5, 0.5) * period),
        index >= 0,
    )
    return Samples(*(np.pad(column, (0, size - len(values))) for column in columns))


def run_block(
    record_filter: RecordFilter, state: FilterState | None, samples: Samples
) -> tuple[FilterState, FilterOutput]:
    """Filter a block, from the prior if there is no memory yet."""
    state, output = _filter_block(record_filter, state or _start_filter(record_filter), samples)
    return state, jax.tree.map(np.asarray, output)


def check_series(name: str, values: object, like: np.ndarray | None = None) -> np.ndarray:
    """A checked row of numbers. A control, which is `like` a photocurrent, may not have gaps."""
    array = np.atleast_1d(fill_masked(values))
    if array.ndim != 1 or array.dtype.kind not in "fiu":
        raise ValueError(
            f"The {name} must be one row of real numbers, not {array.dtype} of shape {array.shape}."
        )
    if like is not None and len(array) != len(like):
        raise ValueError(
            f"The {name} has {len(array)} samples, but the photocurrent has {len(like)}."
        )
    if like is not None and not np.isfinite(array).all():
        raise ValueError(
            f"The {name} is missing at sample {np.argmin(np.isfinite(array)) + 1}. The filter can "
            "do without a photocurrent, but it must know every control."
        )
    return array.astype(float, copy=False)


def extract_estimates(
    experiment: Experiment, output: FilterOutput, present: np.ndarray
) -> dict[str, np.ndarray]:
    shift = experiment["filter.field.larmor"] - experiment.field.larmor
    shift *= experiment.sensor._follows_bias
    size, found = len(present), {"omega_estimate": output.omega[: len(present)] + shift}
    if output.variance is not None:
        found["filter_variance"] = output.variance[:size]
    if output.innovation is not None:
        found["innovation"] = np.where(present, output.innovation[:size], np.nan)
    return found


def list_outputs(record_filter: RecordFilter) -> list[str]:
    estimator = record_filter.filter
    if estimator.gives_innovations:
        return ["omega_estimate", "filter_variance", "innovation"]
    return [
        "omega_estimate",
        *["filter_variance"] * (estimator.omega_variance(estimator.init()) is not None),
    ]


def find_present(samples: Samples) -> np.ndarray:
    return (np.isfinite(samples.value) & samples.probing)[samples.real]


class Tracker:
    """The filter of `track`, fed block by block. It carries its state, and can be pickled.

    The experiment needs `readout.sample_period`; the one in a result of `track` has it, along
    with the gain and the offset, which are otherwise 1 and 0. Unless `control.kind` is "none",
    each block comes with its control. Time counts from the start of the first sample.
    """

    @compute_in_double
    def __init__(self, experiment: Experiment) -> None:
        changes = {
            "run.smooth": False,
            "readout.sample_period": find_sample_period(validate(experiment)),
        }
        self._experiment = experiment.replace(changes)
        self._record_filter, self._state, self._count = prepare_filter(self._experiment), None, 0

    @compute_in_double
    def feed(self, photocurrent: Series, control: Series | None = None) -> xr.Dataset:
        """`omega_estimate`, `filter_variance` and `innovation` after each sample. NaN is a gap.

        An estimator of your own gives what it has of these.
        """
        if (control is not None) != self._record_filter.controlled:
            raise ValueError(
                'A block comes with its control, unless control.kind = "none"; here it is '
                f"{self._experiment['control.kind']!r}."
            )
        values, state = check_series("photocurrent", photocurrent), self._state
        control = None if control is None else check_series("control", control, values)
        found: dict[str, np.ndarray] = {
            name: np.empty(len(values)) for name in list_outputs(self._record_filter)
        }
        for first in range(0, len(values), BLOCK):
            own = slice(first, first + BLOCK)
            commands = None if control is None else control[own]
            samples = make_block(
                self._experiment, self._count + first, values[own], commands, BLOCK
            )
            state, output = run_block(self._record_filter, state, samples)
            for name, part in extract_estimates(
                self._experiment, output, find_present(samples)
            ).items():
                found[name][own] = part
        found["time"] = (
            self._count + 1 + np.arange(len(values))
        ) * self._record_filter.sampling.period
        # On the host, since unpickling would round JAX's arrays where 64-bit floats are off.
        self._state, self._count = jax.device_get(state), self._count + len(values)
        return xr.Dataset(
            datasets.over("time", found), attrs={"larmor": datasets.get_offset(self._experiment)}
        )
