"""Giving a model more freedom where the record calls for it."""

import math
from typing import NamedTuple

import numpy as np

from jaxmag.jobs.track.fitting.regression.least_squares import Regression, Trial
from jaxmag.jobs.track.fitting.regression.terms import Baseline, Line

from . import wander

_MOST_SHAPE_INTERVALS = 64
_SMOOTH_BASELINE = 32  # intervals at most; what is faster is noise
_CYCLES_PER_INTERVAL = 4  # of the slowest line, at least, so that a baseline cannot follow it
_SHORTEST_SPAN = 16
_DECAY_TIMES_PER_SPAN = 2.5  # at least; the span then holds over 99 % of the energy
_INTERVAL_LIMITS = (32, 128, wander.MOST_INTERVALS)  # few usually do, and are much quicker
MISFIT = 1.5  # χ² a sample, beyond what a rough guess of the noise explains


class Option(NamedTuple):
    """Lines that a model could take instead of its own, and χ² with their penalties."""

    lines: list[Line]
    cost: float


class FreeAmplitude(NamedTuple):
    """A line without an envelope, a complex spline that multiplies it, and the cost of the two."""

    carrier: Line
    trial: Trial
    cost: float

    @property
    def size(self) -> int:
        """The number of the spline's complex coefficients."""
        return len(self.trial.coefficients[0])


def _oldest_age(regression: Regression, line: Line) -> float:
    _, ages = line.locate(regression.k[regression.present])
    return float(ages.max())


def candidate_spans(regression: Regression, line: Line) -> list[float]:
    """For a spline: the oldest age, and up to two shorter spans for a line that dies early."""
    shortest = max(_DECAY_TIMES_PER_SPAN * line.time_constant, _SHORTEST_SPAN)
    spans = [_oldest_age(regression, line)]
    while spans[-1] / 3 > shortest:
        spans.append(spans[-1] / 3)
    oldest, *shorter = spans
    return [oldest, *shorter[-2:]]


def as_exponential(line: Line) -> Line:
    """The line with the exponential that is nearest to its envelope."""
    if line.is_exponential:
        return line
    ages = np.linspace(0, line.shape_span, 256)
    envelope = line.envelope(ages)
    slope, level = np.polyfit(ages, np.log(np.abs(envelope) + 1e-300), 1, w=np.abs(envelope))
    size = math.exp(min(level, 50)) * np.sign(envelope[np.argmax(np.abs(envelope))])
    return line.replace(
        shape=np.ones(1), decay=np.array([-slope]), sine=size * line.sine, cosine=size * line.cosine
    )


def try_envelope(regression: Regression, line: Line) -> Line:
    """The line with the envelope that suits these values best."""
    plain = as_exponential(line)
    age = line.locate(regression.k)[1]
    spans = candidate_spans(regression, line)
    if not line.is_exponential:  # the rate and the amplitude have been idle beside the spline
        (plain,) = regression.optimise([plain])
        spans = list({*candidate_spans(regression, plain), line.shape_span})
    # Half the rate leaves the spline room for a tail that outlasts the exponential.
    loose = plain.replace(decay=np.maximum(plain.decay, 0) / 2)
    carrier = loose.value(regression.k)
    trials = []
    for span in spans:
        most = min(wander.most_intervals(line, span), _MOST_SHAPE_INTERVALS)
        trials.append(regression.try_splines(age, [carrier], span, most))
    best = max(trials, key=lambda trial: trial.gain)

    options = [plain, line]
    (shape,) = best.coefficients
    if len(shape) > 1:
        options.append(loose.replace(shape=shape, shape_span=best.span))
    costs = [regression.cost([option]) for option in options]
    return options[int(np.argmin(costs))]


def try_envelopes(regression: Regression, lines: list[Line]) -> list[Line]:
    """Each line in turn with the envelope that suits it best."""
    shaped = list(lines)
    for i, line in enumerate(lines):
        others = shaped[:i] + shaped[i + 1 :]
        shaped[i] = try_envelope(regression.without(others), line)
    return shaped


def try_free_amplitude(regression: Regression, line: Line) -> FreeAmplitude:
    """The best complex spline in place of the line's envelope and wander."""
    carrier = wander.as_steady(line).replace(decay=np.zeros(1), shape=np.ones(1))
    energy = regression.energy(regression.values)
    trials = []
    for span in candidate_spans(regression, line):
        most = wander.most_intervals(line, span)
        for limit in _INTERVAL_LIMITS:
            trial = wander.fit_amplitude(regression, carrier, span, min(most, limit))
            trials.append(trial)
            has_room = len(trial.coefficients[0]) < limit
            leaves_noise = energy - trial.gain < MISFIT * regression.present.sum()
            if limit >= most or (has_room and leaves_noise):
                break
    best = max(trials, key=lambda trial: trial.gain)
    # Each shot has an amplitude, a phase and an angle, and the spline stands for two of them all.
    carrier_parameters = 3 * len(line.starts) - 2
    cost = energy - best.gain + regression.penalty * carrier_parameters
    return FreeAmplitude(carrier, best, cost)


def follow_phase(regression: Regression, free: FreeAmplitude) -> Line:
    """The line that a free amplitude suggests, followed on into a tail that it found too weak."""
    trial = free.trial
    span = min(2 * trial.span, _oldest_age(regression, free.carrier))
    is_longer = span > 1.05 * trial.span
    if is_longer:
        intervals = min(2 * (free.size - 3), wander.most_intervals(free.carrier, span))
        trial = wander.fit_amplitude(regression, free.carrier, span, max(intervals, 1), finest=True)
    return wander.follow_phase(regression, free.carrier, trial)


def fit_phase(regression: Regression, line: Line) -> Line:
    """A line whose phase is roughly followed, with its walk and its envelope fitted."""
    (fitted,), _ = wander.fit_walk(regression, regression.optimise([line]))
    assert isinstance(fitted, Line)
    return try_envelope(regression, fitted)


def _guess_relaxation(
    regression: Regression, constant: Baseline, slowest: float
) -> Baseline | None:
    """The constant with the best of a grid of relaxations, if one gains clearly."""
    white = regression.whiten(regression.subtract([constant]))
    ones = regression.whiten(np.ones(len(white)))
    best = None
    best_gain = regression.clear_gain
    for rate in np.geomspace(1 / constant.span, max(slowest / 2, 2 / constant.span), 12):
        unit = constant.replace(level=np.zeros(1), height=np.ones(1), rate=np.array([rate]))
        column = regression.whiten(unit.value(regression.k))
        column -= ones * (ones @ column) / (ones @ ones)  # the constant takes the mean
        height = column @ white / (column @ column + 1e-300)
        gain = height * (column @ white)
        if gain > best_gain:
            best_gain = gain
            best = constant.replace(height=np.array([height]), rate=unit.rate)
    return best


def _with_spline(regression: Regression, baseline: Baseline, most: float) -> Baseline:
    """With the best spline of up to so many intervals as its level."""
    rest = regression.without([baseline.replace(level=np.zeros(1))])
    age = regression.k - baseline.starts[0]
    trial = rest.try_splines(age, [np.ones(len(age))], baseline.span, most)
    return baseline.replace(level=trial.coefficients[0])


def try_baseline(
    regression: Regression, baseline: Baseline, slowest: float, most: float = _SMOOTH_BASELINE
) -> Baseline:
    """The best of a constant, a relaxation and a spline, slower than the angle `slowest`."""
    most = min(baseline.span * slowest / (_CYCLES_PER_INTERVAL * 2 * np.pi), most)
    has_a_cycle = most * _CYCLES_PER_INTERVAL >= 1
    if not has_a_cycle:
        return baseline

    median = Baseline(baseline.starts, baseline.span, np.array([np.nanmedian(regression.values)]))
    (constant,) = regression.optimise([median])
    simple = [constant]
    guess = _guess_relaxation(regression, constant, slowest)
    if guess is not None:
        (relaxing,) = regression.optimise([guess])
        # A slower one is nearly straight, and its height cannot be told from the level.
        if relaxing.rate[0] > 0.3 / baseline.span:
            simple.append(relaxing)

    curved = [_with_spline(regression, option, most) for option in simple]
    return min([baseline, *simple, *curved], key=lambda option: regression.cost([option]))
