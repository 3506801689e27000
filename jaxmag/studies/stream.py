"""The filter on a stream of samples, block by block."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from ..base.compiling import compiled
from ..base.context import compute_in_double
from ..base.settings import POSITIVE, checked, fill_masked, modified
from ..estimation.control import NoControl
from ..loop.experiment import Experiment, verified
from ..loop.grid import loop_rates, sample_events, sample_period, whole_steps
from ..loop.listener import Heard, Listener, Memory, Samples, first_memory, listen, listener_for
from . import datasets

BLOCK = 16384
_MOST_STEPS_IN_A_SAMPLE = 10**5

_first_memory, _listen = compiled(first_memory), compiled(listen)


def listening(experiment: Experiment) -> Listener:
    """The listener of an experiment whose readout has a sample period."""
    period = sample_period(experiment)
    if period is None:
        raise ValueError("A stream needs readout.sample_period, the time between its samples.")
    steps = int(whole_steps(period, experiment.run.dt or loop_rates(experiment).dt))
    if steps > _MOST_STEPS_IN_A_SAMPLE:
        raise ValueError(
            f"Samples {period:g} s apart are far too slow for this experiment's rates: each would "
            f"take {steps:,} steps, and the limit is {_MOST_STEPS_IN_A_SAMPLE:,}. Check the "
            "record's time unit, or let `fit` find the rates."
        )
    listener = listener_for(
        experiment, period, steps, not isinstance(experiment.control, NoControl)
    )
    return modified(listener, {"unrolled": steps == 1 and experiment.sensor.repump_period is None})


def block_of(
    experiment: Experiment, first: int, values: np.ndarray, control: np.ndarray | None, size: int
) -> Samples:
    """Samples number first, first + 1, …, padded to `size`."""
    period, index = (
        checked("period", experiment.readout.sample_period, POSITIVE),
        first + np.arange(len(values)),
    )
    command = np.zeros_like(values) if control is None else control
    columns = (
        index * period,
        values,
        command,
        *sample_events(experiment.sensor, period, index),
        index >= 0,
    )
    return Samples(*(np.pad(column, (0, size - len(values))) for column in columns))


def hear(listener: Listener, memory: Memory | None, samples: Samples) -> tuple[Memory, Heard]:
    """Filter a block, from the prior if there is no memory yet."""
    memory, heard = _listen(listener, memory or _first_memory(listener), samples)
    return memory, jax.tree.map(np.asarray, heard)


def series(name: str, values: Any, like: np.ndarray | None = None) -> np.ndarray:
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


def estimates(experiment: Experiment, heard: Heard, present: np.ndarray) -> dict[str, np.ndarray]:
    shift = experiment["filter.field.larmor"] - experiment.field.larmor
    return {
        "omega_estimate": heard.omega[: len(present)] + shift,
        "filter_variance": heard.variance[: len(present)],
        "innovation": np.where(present, heard.innovation[: len(present)], np.nan),
    }


def present_in(samples: Samples) -> np.ndarray:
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
            "readout.sample_period": sample_period(verified(experiment)),
        }
        self._experiment = experiment.replace(changes)
        self._listener, self._memory, self._count = listening(self._experiment), None, 0

    @compute_in_double
    def feed(self, photocurrent: Any, control: Any = None) -> xr.Dataset:
        """`omega_estimate`, `filter_variance` and `innovation` after each sample. NaN is a gap."""
        if (control is not None) != self._listener.controlled:
            raise ValueError(
                'A block comes with its control, unless control.kind = "none"; here it is '
                f"{self._experiment['control.kind']!r}."
            )
        values, memory = series("photocurrent", photocurrent), self._memory
        control = None if control is None else series("control", control, values)
        found: dict[str, np.ndarray] = {
            name: np.empty(len(values))
            for name in ("omega_estimate", "filter_variance", "innovation")
        }
        for first in range(0, len(values), BLOCK):
            own = slice(first, first + BLOCK)
            commands = None if control is None else control[own]
            samples = block_of(self._experiment, self._count + first, values[own], commands, BLOCK)
            memory, heard = hear(self._listener, memory, samples)
            for name, part in estimates(self._experiment, heard, present_in(samples)).items():
                found[name][own] = part
        found["time"] = (self._count + 1 + np.arange(len(values))) * self._listener.sampling.period
        # On the host, since unpickling would round JAX's arrays where 64-bit floats are off.
        self._memory, self._count = jax.device_get(memory), self._count + len(values)
        return xr.Dataset(
            datasets.over("time", found), attrs={"larmor": self._experiment.field.larmor}
        )
