"""An experiment's steady or periodic state: what it is made of, and one period of its steps."""

import math
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np

from jaxmag.core.settings import copy_with
from jaxmag.loop.closed_loop import Loop, close_loop, convert_to_arrays
from jaxmag.loop.timing.grid import build_grid, count_whole_steps, find_sample_period
from jaxmag.loop.timing.rates import find_rates
from jaxmag.loop.timing.stages import Segment
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.fields.sum import Sum
from jaxmag.model.parts.periods import has_period
from jaxmag.model.settings.beliefs import list_parts, resolve_estimator
from jaxmag.model.settings.sections import Sections, change_run

_MOST_CYCLES, _MISFIT = 400, 2e-3  # in a common period; and how far a clock may be moved to fit it
_USUAL_STEPS = 128  # in a period
MOST_STEPS_IN_A_PERIOD = 2**17
_LEAST_REFINEMENT, _MOST_REFINEMENT = 4, 32
_LONGEST_WAIT = 100  # in times to settle: how far ahead a part's dependence on the time is tried
_NARROWEST_HUM = 1e-5  # of the mains frequency
_LONGEST_TURN = 0.5  # of the highest frequency in a step, in rad


class NoSteadyState(ValueError):
    pass


class Cycle(NamedTuple):
    """`fine` is one period of `span` seconds. The loop settles through `coarse`, over and over.

    `sample_period` and `repump_period` may have been moved a little, so that a period holds a whole
    number of each.
    """

    span: float
    sample_period: float | None
    repump_period: float | None
    fine: Segment
    coarse: Segment
    memory: float  # a first guess at the time that the loop takes to settle
    highest: float  # the frequency (Hz) up to which its steps, or its samples, tell the spectrum

    def halve_steps(self) -> "Cycle":
        fine, coarse = (
            segments._replace(dt=segments.dt / 2, steps=2 * segments.steps)
            for segments in (self.fine, self.coarse)
        )
        return self._replace(fine=fine, coarse=coarse)


def count_steps(segments: Segment) -> int:
    return int(np.sum(segments.steps * segments.samples))


def check_steady(experiment: Sections) -> None:
    sensor, estimator = experiment.sensor, resolve_estimator(experiment)
    if not sensor.pump_rate and sensor.repump_period is None:
        raise NoSteadyState(
            "This sensor is pumped once and then decays, so it has no steady state and no "
            "spectrum. Set sensor.pump_rate for a steady pump, or sensor.repump_period for a "
            "repeated one."
        )
    if experiment.run.atoms == "exact":
        raise NoSteadyState('A spectrum comes from the linear model. Set run.atoms = "gaussian".')
    if estimator._uses_field_model and not any(estimator.field._for_signal().noise()):
        raise NoSteadyState(
            "The filter believes in a field without noise, so its gain falls for ever and it has "
            "no steady state. Set filter.field.q above 0."
        )


def check_periodic(quiet: Sections, cycle: Cycle) -> None:
    """One period stands for all of them, so no part may tell one period from the next."""
    horizon = max(quiet.run.duration, _LONGEST_WAIT * cycle.memory)
    is_clocked = quiet.sensor.pump_duty is not None or cycle.repump_period or cycle.sample_period
    for section, part in list_parts(quiet).items():
        if part._is_built_in or has_period(part, cycle.span if is_clocked else None, horizon):
            continue
        how = f", and do not repeat every {cycle.span:.6g} s as the loop does" * bool(is_clocked)
        raise NoSteadyState(
            f"The equations of {type(part).__name__}, under {section}, depend on the time{how}. So "
            "the loop has no steady state, and no spectrum. Simulate it with run.record, and take "
            "the spectrum of the result."
        )


def _broaden_hum(experiment: Sections) -> Sections:
    """A line of no width has no density, and a filter that believes in one never settles."""
    estimator, readout = resolve_estimator(experiment), experiment.readout
    true, believed = (
        copy_with(detector, {"hum_linewidth": detector.hum_linewidth or width})
        for detector, width in (
            (readout, _NARROWEST_HUM * readout.mains),
            (estimator.readout, 1 / experiment.run.duration),
        )
    )
    return copy_with(
        experiment, {"readout": true, "filter": copy_with(estimator, {"readout": believed})}
    )


def quieten(experiment: Sections) -> Sections:
    """The experiment without its signal. The beliefs stay, and so does any noisy background."""
    field, experiment = experiment.field, _broaden_hum(experiment)
    noisy = [term for term in field._list_background() if any(term.noise())]
    terms = {"signal": copy_with(OrnsteinUhlenbeck, {"q": 0.0, "initial_std": 0.0})}
    whole = {"larmor": field.larmor, "white_noise": field.white_noise, "signal": "signal"}
    field = copy_with(Sum, whole)._with_terms(terms | {str(i): t for i, t in enumerate(noisy)})
    experiment = copy_with(experiment, {"field": field})
    return change_run(experiment, precision="double", smooth=False, record=False)


def close_quiet_loop(quiet: Sections, cycle: Cycle) -> Loop:
    """White noise of unit density in the field is the port through which it is probed."""
    loop = close_loop(quiet, cycle.sample_period, classical=True)
    field = convert_to_arrays(copy_with(loop.field, {"white_noise": 1.0}), float)
    return copy_with(loop, {"field": field, "has_white_noise": True})


def _fit_clock(span: float, clock: float, what: str) -> tuple[int, int]:
    """So many spans are as long as so many of the clock's periods, within the misfit."""
    for most in (1, 2, 4, 8, 16, 64, _MOST_CYCLES):
        ratio = Fraction(span / clock).limit_denominator(most)
        if abs(ratio * clock / span - 1) <= _MISFIT:
            return ratio.denominator, ratio.numerator
    raise NoSteadyState(f"{what} have no common period of up to {_MOST_CYCLES} cycles.")


def pulse_period(quiet: Sections) -> float:
    """The time (s) from one of a pulsed pump's pulses to the next."""
    return 2 * math.pi / abs(quiet.sensor.harmonic * quiet.filter.field.larmor)


def _find_period(quiet: Sections) -> tuple[float | None, float | None, float | None]:
    """The period of all the clocks together, if any; and those of re-pumping and of the samples."""
    sensor, sample = quiet.sensor, find_sample_period(quiet)
    span = repump = sensor.repump_period
    if sensor.pump_duty is not None:
        span = pulse = pulse_period(quiet)
        if repump is not None:
            cycles, pulses = _fit_clock(repump, pulse, "The pump's pulses and sensor.repump_period")
            span, repump = pulses * pulse, pulses * pulse / cycles
    if span is not None and sample is not None:
        spans, samples = _fit_clock(span, sample, "The pump and readout.sample_period")
        span, sample = spans * span, spans * span / samples
    return span, repump, sample


def _relaxation(quiet: Sections) -> float:
    """A rate (1/s) at which pumped atoms surely forget their start."""
    known = quiet.sensor._for_loop()._closed_form_scales(0.0)
    return max(float(quiet.sensor.pump_rate), known.decay if known else 0.0)


def plan_cycle(quiet: Sections, highest: float = 0.0) -> Cycle:
    """A period whose steps resolve the loop, and frequencies up to `highest` (rad/s)."""
    span, repump, sample = _find_period(quiet)
    sensor = copy_with(quiet.sensor, {"repump_period": repump})
    readout = copy_with(quiet.readout, {"sample_period": sample})
    quiet = copy_with(quiet, {"sensor": sensor, "readout": readout})
    rates = find_rates(change_run(quiet, duration=span if repump else quiet.run.duration))
    dt = min(rates.dt, quiet.run.dt or math.inf)
    if repump is None:  # a steady pump has no first transient
        length = sample or span or dt
        steps, samples = count_whole_steps(length, dt), round((span or length) / length)
        steps = int(max(steps, _LEAST_REFINEMENT if span and not sample else 1))
        coarse = Segment(0.0, length / steps, steps, samples)
        coarse = jax.tree.map(np.atleast_1d, coarse)
    else:
        run = change_run(quiet, duration=span, points=1, spacing="linear", dt=dt)
        coarse = build_grid(run, rates).segments
        coarse = coarse._replace(pump=coarse.pump | (coarse.start == 0))
    total = count_steps(coarse)
    factor = int(np.clip(_USUAL_STEPS // total, _LEAST_REFINEMENT, _MOST_REFINEMENT))
    factor = max(factor, math.ceil(highest * coarse.dt.max() / _LONGEST_TURN))
    if span is None and sample is None:  # any step is a period
        fine = coarse._replace(dt=coarse.dt / factor)
    elif total * factor > MOST_STEPS_IN_A_PERIOD:
        raise NoSteadyState(
            f"One period of this loop takes {total * factor:,} steps, over a spectrum's limit of "
            f"{MOST_STEPS_IN_A_PERIOD:,}. Shorten the period, or lower the highest frequency."
        )
    else:
        fine = coarse._replace(dt=coarse.dt / factor, steps=coarse.steps * factor)
    memory = max(4 * span if span and repump else 8 / _relaxation(quiet), 32 * dt)
    resolved = 0.5 / sample if sample else _LONGEST_TURN / (2 * math.pi * fine.dt.max())
    return Cycle(float(fine.end[-1]), sample, repump, fine, coarse, memory, resolved)
