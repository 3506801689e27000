"""The filter on one block of samples, as `track`, `Tracker` and firmware all run it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmag.compile.runner import Backend, Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.settings import copy_with
from jaxmag.loop.closed_loop import compiles_faster_in_c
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
from jaxmag.loop.timing.grid import sample_period_of
from jaxmag.loop.timing.rates import Rates, loop_rates
from jaxmag.loop.timing.schedule import probe_schedule
from jaxmag.loop.timing.segments import count_whole_steps
from jaxmag.model.axes import subtracted
from jaxmag.model.model import Model, felt_static
from jaxmag.model.sensors.vector import has_three_axes

from .fitting.model import FrontEnd, RecordModel
from .fitting.regression.noise import Noise

BLOCK = 16384  # samples in a call, so that one compilation serves any record
SAME_PERIOD = 1e-3  # relative; clocks that differ by less are taken for one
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


def check_has_one_axis(model: Model, what: str) -> None:
    if model.axes.is_vector or not model.truth.is_plain or has_three_axes(model.truth.sensor):
        raise ValueError(
            f"{what} is for the free decay of one probe in a scalar field, with no modulation."
        )


def prepare_filter(model: Model) -> RecordFilter:
    """The filter of an experiment whose readout has a sample period."""
    period = sample_period_of(model)
    if period is None:
        raise ValueError("A stream needs readout.sample_period, the time between its samples.")
    if model.readout.fitted_model is not None:
        check_has_one_axis(model, "readout.fitted_model")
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
    return copy_with(record_filter, {"unrolled": steps == 1 and not record_filter.repumped})


def front_end_of(model: Model) -> FrontEnd | None:
    """A fitted model, joined to the settings' own frequency, decay, amplitude and noise."""
    readout = model.readout
    if readout.fitted_model is None:
        return None
    fitted = RecordModel.from_text(readout.fitted_model)
    period = readout.sample_period or math.nan
    if not math.isclose(fitted.period, period, rel_tol=SAME_PERIOD):
        raise ValueError(
            f"readout.fitted_model is for samples {fitted.period:g} s apart, not {period:g} s. "
            "Unset it, or fit this record."
        )
    sensor = model.belief.sensor
    gain = readout.gain or 1.0
    half_turn = model.belief.field.larmor * period / 2
    decay = sensor.kappa_loc * period
    amplitude = gain * sensor.efficiency * sensor.n_atoms * sensor.measurement_strength**0.5
    # A sample is the mean over its period: it is a little smaller, and belongs to its middle.
    at_middle = np.exp(1j * ((readout.phase or 0.0) + half_turn) - decay / 2)
    amplitude *= np.sinc(half_turn / np.pi) * at_middle
    line = fitted.signal
    phasor = amplitude * (line.sine + 1j * line.cosine)
    line = line.replace(
        sine=phasor.real,
        cosine=phasor.imag,
        angle=line.angle + 2 * half_turn,
        decay=line.decay + decay,
    )
    unpredictable = np.prod(1 - fitted.reflections**2)  # share of the noise's variance
    noise = Noise(fitted.reflections, gain * math.sqrt(sensor.efficiency / period * unpredictable))
    return FrontEnd(line, fitted.background, noise, fitted.excluded)


class Block(NamedTuple):
    """Samples for the filter. `log_scale` is that of the unit which whitening gave each."""

    samples: Samples
    log_scale: np.ndarray | float = 0.0


def columns_of(series: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each channel or each coil. A series of one may be a plain row."""
    return tuple(np.ascontiguousarray(series.reshape(len(series), -1).T))


def make_block(
    model: Model,
    first: int,
    values: np.ndarray,
    control: np.ndarray | None,
    size: int,
    earlier: np.ndarray | None = None,
) -> Block:
    """Samples number first, first + 1, …, padded to `size`. Whitening needs a few `earlier`."""
    period = record_period(model)
    index = first + np.arange(len(values))
    schedule = probe_schedule(model.truth.sensor, period)
    middles = (index + 0.5) * period
    middle_before = max(first - 0.5, 0.5) * period  # the very first sample starts with no pumping
    pump, probing = schedule.mark(middles, middle_before)
    samples = Samples(
        start=index * period,
        values=columns_of(values),
        commands={}
        if control is None
        else dict(zip(model.coils, columns_of(control), strict=True)),
        pump=pump,
        probing=probing,
        real=np.ones(len(values), bool),
    )
    log_scale = 0.0
    front = front_end_of(model)
    if front and follows_template(model):
        offset = model.readout.offset or 0.0
        earlier = np.zeros(0) if earlier is None else earlier
        whitened = front.condition(first, values - offset, earlier - offset)
        phasor = (whitened.real, whitened.imaginary)
        samples = samples._replace(values=(whitened.value,), pump=whitened.restart, phasor=phasor)
        log_scale = whitened.log_scale
    elif front:
        samples = samples._replace(values=(front.clean(index, values),))
    padding = size - len(values)
    if padding:
        samples = jax.tree.map(lambda column: np.pad(column, (0, padding)), samples)
    return Block(samples, log_scale)


def drop_padding(samples: Samples) -> Samples:
    count = int(samples.real.sum())
    return jax.tree.map(lambda column: column[:count], samples)


def assign_backend(
    record_filter: RecordFilter, example: Callable[[], Samples], wanted: str, count: int
) -> Backend:
    """For `count` samples like the example's, on which a user's equations are tried."""
    is_long = count * int(record_filter.steps) >= _WORTH_A_KERNEL
    return choose_backend(
        _SCAN,
        wanted,
        lambda: (record_filter, _start_filter(record_filter), example()),
        repays=is_long or compiles_faster_in_c(record_filter),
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


def larmor_shift(model: Model) -> Batched:
    """The filter counts ω from the believed Larmor frequency, and a result from the true one."""
    return model.axes.as_result(subtracted(felt_static(model.belief), felt_static(model.truth)))


def unseen_variance(model: Model) -> float:
    """What a fit's own uncertainty adds to the variance of a filter that relies on it."""
    text = model.readout.fitted_model
    return 0.0 if text is None else RecordModel.from_text(text).unseen ** 2


def extract_estimates(
    model: Model, output: FilterOutput, present: np.ndarray
) -> dict[str, np.ndarray]:
    size = len(present)
    found = {"omega_estimate": output.omega[:size] + larmor_shift(model)}
    if output.variance is not None:
        found["filter_variance"] = output.variance[:size] + unseen_variance(model)
    if output.innovation is not None:
        innovation = output.innovation[:size]
        found["innovation"] = np.where(present.reshape(innovation.shape), innovation, np.nan)
    if output.locked is not None:
        found["locked"] = output.locked[:size]
    return found


def blank_curves(model: Model, record_filter: RecordFilter, size: int) -> dict[str, np.ndarray]:
    """Room for what `extract_estimates` gives of so many samples."""
    estimator = record_filter.filter
    axes = model.axes
    by_component = (size, len(axes.components)) if axes.is_vector else (size,)
    shapes = {"omega_estimate": by_component}
    if estimator.gives_innovations or estimator.omega_variance(estimator.init()) is not None:
        shapes["filter_variance"] = by_component
    if estimator.gives_innovations:
        shapes["innovation"] = (size, len(axes.channels)) if axes.has_channels else (size,)
    if estimator.detects_lock:
        shapes["locked"] = (size,)
    return {name: np.empty(shape) for name, shape in shapes.items()}


def present_samples(samples: Samples) -> np.ndarray:
    """Over (sample, channel)."""
    present = np.stack([np.isfinite(values) & samples.probing for values in samples.values], axis=1)
    return present if samples.real.all() else present[samples.real]
