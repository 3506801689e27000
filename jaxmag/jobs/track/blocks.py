"""The filter on one block of samples, as `track`, `Tracker` and firmware all run it."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmag.compile.runner import Backend, Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.settings import copy_with
from jaxmag.loop.record_filter import (
    FilterOutput,
    FilterState,
    RecordFilter,
    Samples,
    blank_output,
    filter_block,
    filter_step,
    follows_template,
    make_record_filter,
    start_filter,
)
from jaxmag.loop.timing.grid import count_whole_steps, sample_period_of
from jaxmag.loop.timing.rates import Rates, loop_rates
from jaxmag.loop.timing.schedule import probe_schedule
from jaxmag.model.model import Model
from jaxmag.model.sensors.hooks import follows_bias

from .fitting.model import FrontEnd, RecordModel
from .fitting.regression.noise import Noise

BLOCK = 16384
_WORTH_A_KERNEL = 200_000  # steps
_MOST_STEPS_IN_A_SAMPLE = 10**5
_SCAN = Scan(filter_step, lanes=None, rows_in_a_call=BLOCK, on_xla=compile_cached(filter_block))
_start_filter = compile_cached(start_filter)


def record_period(model: Model) -> float:
    """The time (s) between the samples of a model that has been fitted to a record's clock."""
    assert model.readout.sample_period is not None
    return model.readout.sample_period


def record_rates(model: Model) -> Rates:
    """A simulation shares the step's error in frequency with its filter. A record does not."""
    return loop_rates(model, tolerance=1e-6)


def prepare_filter(model: Model) -> RecordFilter:
    """The filter of an experiment whose readout has a sample period."""
    period = sample_period_of(model)
    if period is None:
        raise ValueError("A stream needs readout.sample_period, the time between its samples.")
    if follows_template(model) and model.belief.field.kind == "ou":
        return make_record_filter(model, period, 1)  # its carrier needs no steps
    steps = int(count_whole_steps(period, model.run.dt or record_rates(model).dt))
    if steps > _MOST_STEPS_IN_A_SAMPLE:
        raise ValueError(
            f"Samples {period:g} s apart are far too slow for this experiment's rates: each would "
            f"take {steps:,} steps, and the limit is {_MOST_STEPS_IN_A_SAMPLE:,}. Check the "
            "record's time unit, or let `fit` find the rates."
        )
    record_filter = make_record_filter(model, period, steps)
    return copy_with(
        record_filter,
        {
            "unrolled": steps == 1
            and model.truth.sensor.repump_period is None
            and not follows_template(model)
        },
    )


def front_end_of(model: Model) -> FrontEnd | None:
    """A fitted model, joined to the experiment's own frequency, decay, amplitude and noise."""
    if (readout := model.readout).fitted_model is None:
        return None
    sensor = model.belief.sensor
    fitted, period = RecordModel.from_text(readout.fitted_model), readout.sample_period or math.nan
    if not math.isclose(fitted.period, period, rel_tol=1e-3):
        raise ValueError(
            f"readout.fitted_model is for samples {fitted.period:g} s apart, not {period:g} s. "
            "Unset it, or fit this record."
        )
    gain, half = readout.gain or 1.0, model.belief.field.larmor * period / 2
    decay, line = sensor.kappa_loc * period, fitted.signal
    size = gain * sensor.efficiency * sensor.n_atoms * sensor.measurement_strength**0.5
    size *= np.sinc(half / np.pi) * np.exp(1j * ((readout.phase or 0.0) + half) - decay / 2)
    phasor = size * (line.sine + 1j * line.cosine)
    line = line.replace(
        sine=phasor.real, cosine=phasor.imag, angle=line.angle + 2 * half, decay=line.decay + decay
    )
    scale = gain * math.sqrt(sensor.efficiency / period * np.prod(1 - fitted.reflections**2))
    return FrontEnd(line, fitted.background, Noise(fitted.reflections, scale), fitted.excluded)


class Block(NamedTuple):
    """Samples for the filter. `log_scale` is that of the unit which whitening gave each."""

    samples: Samples
    log_scale: np.ndarray | float = 0.0


def make_block(
    model: Model,
    first: int,
    values: np.ndarray,
    control: np.ndarray | None,
    size: int,
    earlier: np.ndarray | None = None,
) -> Block:
    """Samples number first, first + 1, …, padded to `size`. Whitening needs a few `earlier`."""
    period, index = model.readout.sample_period or math.nan, first + np.arange(len(values))
    schedule = probe_schedule(model.truth.sensor, period)
    command = np.zeros_like(values) if control is None else control
    marks = schedule.mark((index + 0.5) * period, max(first - 0.5, 0.5) * period)
    samples, log_scale = Samples(index * period, values, command, *marks, index >= 0), 0.0
    if (front := front_end_of(model)) and follows_template(model):
        offset, earlier = (
            model.readout.offset or 0.0,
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


def drop_padding(samples: Samples) -> Samples:
    count = int(samples.real.sum())
    return jax.tree.map(lambda column: column[:count], samples)


def assign_backend(
    record_filter: RecordFilter, samples: Samples, wanted: str, count: int
) -> Backend:
    """For `count` samples like these, on which a user's equations are tried."""
    return choose_backend(
        _SCAN,
        wanted,
        lambda: (record_filter, _start_filter(record_filter), samples),
        repays=count * int(record_filter.steps) >= _WORTH_A_KERNEL,
    )


def run_block(
    record_filter: RecordFilter, state: FilterState | None, samples: Samples, backend: Backend
) -> tuple[FilterState, FilterOutput]:
    """Filter a block, from the prior if there is no memory yet."""
    first = state or _start_filter(record_filter)
    real = drop_padding(samples)
    last, output = run_scan(_SCAN, backend, record_filter, first, real)
    spare = len(samples.real) - len(real.real)
    if record_filter.filter.smooth and spare:  # the backward pass is compiled for whole blocks

        def fill_up(own: np.ndarray, blank: ArrayLike) -> np.ndarray:
            return np.concatenate([own, np.broadcast_to(blank, (spare, *own.shape[1:]))])

        output = jax.tree.map(fill_up, output, blank_output(record_filter, last))
    return last, output


def larmor_shift(model: Model) -> float:
    """The filter counts ω from the believed Larmor frequency, and a result from the true one."""
    if not follows_bias(model.truth.sensor):
        return 0.0
    return model.belief.field.larmor - model.truth.field.larmor


def unseen_variance(model: Model) -> float:
    """What a fit's own uncertainty adds to the variance of a filter that relies on it."""
    text = model.readout.fitted_model
    return 0.0 if text is None else RecordModel.from_text(text).unseen ** 2


def extract_estimates(
    model: Model, output: FilterOutput, present: np.ndarray
) -> dict[str, np.ndarray]:
    shift = larmor_shift(model)
    size, found = len(present), {"omega_estimate": output.omega[: len(present)] + shift}
    if output.variance is not None:
        found["filter_variance"] = output.variance[:size] + unseen_variance(model)
    if output.innovation is not None:
        found["innovation"] = np.where(present, output.innovation[:size], np.nan)
    if output.locked is not None:
        found["locked"] = output.locked[:size]
    return found


def output_names(record_filter: RecordFilter) -> list[str]:
    estimator = record_filter.filter
    if estimator.gives_innovations:
        return ["omega_estimate", "filter_variance", "innovation"]
    return [
        "omega_estimate",
        *["filter_variance"] * (estimator.omega_variance(estimator.init()) is not None),
        *["locked"] * estimator.detects_lock,
    ]


def present_samples(samples: Samples) -> np.ndarray:
    return (np.isfinite(samples.value) & samples.probing)[samples.real]
