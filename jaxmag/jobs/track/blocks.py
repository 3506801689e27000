"""The filter on one block of samples, as `track`, `Tracker` and firmware all run it."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmag.compile.kernel import Kernel, find_kernel
from jaxmag.compile.runner import Backend, choose_backend
from jaxmag.compile.xla import compile_cached
from jaxmag.core.settings import copy_with
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.loop.record_filter import (
    FilterOutput,
    FilterState,
    RecordFilter,
    Samples,
    filter_block,
    filter_step,
    follows_template,
    make_blank,
    make_record_filter,
    start_filter,
)
from jaxmag.loop.timing.grid import count_whole_steps, find_sample_period
from jaxmag.loop.timing.rates import Rates, find_rates
from jaxmag.loop.timing.schedule import make_probe_schedule
from jaxmag.model.settings.beliefs import resolve_sensor

from .fitting.model import FrontEnd, RecordModel
from .fitting.regression.noise import Noise

BLOCK = 16384
_WORTH_A_KERNEL = 200_000  # steps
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
    if follows_template(experiment) and experiment["filter.field.kind"] == "ou":
        return make_record_filter(experiment, period, 1)  # its carrier needs no steps
    steps = int(count_whole_steps(period, experiment.run.dt or find_record_rates(experiment).dt))
    if steps > _MOST_STEPS_IN_A_SAMPLE:
        raise ValueError(
            f"Samples {period:g} s apart are far too slow for this experiment's rates: each would "
            f"take {steps:,} steps, and the limit is {_MOST_STEPS_IN_A_SAMPLE:,}. Check the "
            "record's time unit, or let `fit` find the rates."
        )
    record_filter = make_record_filter(experiment, period, steps)
    return copy_with(
        record_filter,
        {
            "unrolled": steps == 1
            and experiment.sensor.repump_period is None
            and not follows_template(experiment)
        },
    )


def make_front_end(experiment: Experiment) -> FrontEnd | None:
    """A fitted model, joined to the experiment's own frequency, decay, amplitude and noise."""
    if (readout := experiment.readout).fitted_model is None:
        return None
    sensor = resolve_sensor(experiment)
    model, period = RecordModel.from_text(readout.fitted_model), readout.sample_period or math.nan
    if not math.isclose(model.period, period, rel_tol=1e-3):
        raise ValueError(
            f"readout.fitted_model is for samples {model.period:g} s apart, not {period:g} s. "
            "Unset it, or fit this record."
        )
    gain, half = readout.gain or 1.0, experiment["filter.field.larmor"] * period / 2
    decay, line = sensor.kappa_loc * period, model.signal
    size = gain * sensor.efficiency * sensor.n_atoms * sensor.measurement_strength**0.5
    size *= np.sinc(half / np.pi) * np.exp(1j * ((readout.phase or 0.0) + half) - decay / 2)
    phasor = size * (line.sine + 1j * line.cosine)
    line = line.replace(
        sine=phasor.real, cosine=phasor.imag, angle=line.angle + 2 * half, decay=line.decay + decay
    )
    scale = gain * math.sqrt(sensor.efficiency / period * np.prod(1 - model.reflections**2))
    return FrontEnd(line, model.background, Noise(model.reflections, scale), model.excluded)


class Block(NamedTuple):
    """Samples for the filter. `log_scale` is that of the unit which whitening gave each."""

    samples: Samples
    log_scale: np.ndarray | float = 0.0


def make_block(
    experiment: Experiment,
    first: int,
    values: np.ndarray,
    control: np.ndarray | None,
    size: int,
    earlier: np.ndarray | None = None,
) -> Block:
    """Samples number first, first + 1, …, padded to `size`. Whitening needs a few `earlier`."""
    period, index = experiment.readout.sample_period or math.nan, first + np.arange(len(values))
    schedule = make_probe_schedule(experiment.sensor, period)
    command = np.zeros_like(values) if control is None else control
    marks = schedule.mark((index + 0.5) * period, max(first - 0.5, 0.5) * period)
    samples, log_scale = Samples(index * period, values, command, *marks, index >= 0), 0.0
    if (front := make_front_end(experiment)) and follows_template(experiment):
        offset, earlier = (
            experiment.readout.offset or 0.0,
            np.zeros(0) if earlier is None else earlier,
        )
        found = front.condition(first, values - offset, earlier - offset)
        samples = samples._replace(
            value=found.value, pump=found.restart, phasor=(found.real, found.imaginary)
        )
        log_scale = found.log_scale
    elif front:
        samples = samples._replace(value=front.clean(index, values))
    return Block(
        jax.tree.map(lambda column: np.pad(column, (0, size - len(values))), samples), log_scale
    )


def _find_kernel(
    record_filter: RecordFilter, state: FilterState, samples: Samples, *, check: bool
) -> Kernel | str:
    return find_kernel(filter_step, record_filter, _add_lane(state), samples, 1, check=check)


def drop_padding(samples: Samples) -> Samples:
    count = int(samples.real.sum())
    return jax.tree.map(lambda column: column[:count], samples)


def _add_lane(state: FilterState) -> FilterState:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)


def assign_backend(
    record_filter: RecordFilter, samples: Samples, wanted: str, count: int
) -> Backend:
    """For `count` samples like these, on which a user's equations are tried."""

    def find() -> Kernel | str:
        return _find_kernel(record_filter, _start_filter(record_filter), samples, check=True)

    return choose_backend(wanted, count * int(record_filter.steps) >= _WORTH_A_KERNEL, find)


def run_block(
    record_filter: RecordFilter, state: FilterState | None, samples: Samples, backend: Backend
) -> tuple[FilterState, FilterOutput]:
    """Filter a block, from the prior if there is no memory yet."""
    state = state or _start_filter(record_filter)
    real = drop_padding(samples)
    if backend.name == "xla" or not isinstance(
        kernel := _find_kernel(record_filter, state, real, check=False), Kernel
    ):
        state, output = _filter_block(record_filter, state, samples)
        return state, jax.tree.map(np.asarray, output)
    last, output = jax.tree.map(
        lambda leaf: leaf[0], kernel.run(record_filter, _add_lane(state), real, real.real)
    )
    if record_filter.filter.smooth and (spare := len(samples.real) - len(real.real)):
        output = jax.tree.map(
            lambda own, blank: np.concatenate(
                [own, np.broadcast_to(blank, (spare, *own.shape[1:]))]
            ),
            output,
            make_blank(record_filter, last),
        )
    return last, output


def find_shift(experiment: Experiment) -> float:
    """The filter counts ω from the believed Larmor frequency, and a result from the true one."""
    believed = experiment.filter.field.larmor
    return (
        0.0
        if believed is None
        else (believed - experiment.field.larmor) * experiment.sensor._follows_bias
    )


def find_unseen_variance(experiment: Experiment) -> float:
    """What a fit's own uncertainty adds to the variance of a filter that relies on it."""
    text = experiment.readout.fitted_model
    return 0.0 if text is None else RecordModel.from_text(text).unseen ** 2


def extract_estimates(
    experiment: Experiment, output: FilterOutput, present: np.ndarray
) -> dict[str, np.ndarray]:
    shift = find_shift(experiment)
    size, found = len(present), {"omega_estimate": output.omega[: len(present)] + shift}
    if output.variance is not None:
        found["filter_variance"] = output.variance[:size] + find_unseen_variance(experiment)
    if output.innovation is not None:
        found["innovation"] = np.where(present, output.innovation[:size], np.nan)
    if output.locked is not None:
        found["locked"] = output.locked[:size]
    return found


def list_outputs(record_filter: RecordFilter) -> list[str]:
    estimator = record_filter.filter
    if estimator.gives_innovations:
        return ["omega_estimate", "filter_variance", "innovation"]
    return [
        "omega_estimate",
        *["filter_variance"] * (estimator.omega_variance(estimator.init()) is not None),
        *["locked"] * estimator.detects_lock,
    ]


def find_present(samples: Samples) -> np.ndarray:
    return (np.isfinite(samples.value) & samples.probing)[samples.real]
