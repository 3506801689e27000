"""Giving a model more freedom where the record calls for it, and leaving out what no model fits."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxmag.jobs.track.fitting.regression.least_squares import Regression, Trial
from jaxmag.jobs.track.fitting.regression.terms import Baseline, Line

from . import wander

_MOST_SHAPE_INTERVALS = 64
_SMOOTH_BASELINE = 32  # intervals at most; what is faster is noise


class Option(NamedTuple):
    """Lines that a model could take instead of its own, and χ² with their penalties."""

    lines: list[Line]
    cost: float


def list_spans(regression: Regression, line: Line) -> list[float]:
    """The oldest age, and shorter spans for a line that dies early."""
    spans = [float(line.locate(regression.k[regression.present])[1].max())]
    while spans[-1] / 3 > max(2.5 / max(line.decay[0], 1e-300), 16):
        spans.append(spans[-1] / 3)
    return spans[:1] + spans[1:][-2:]


def as_exponential(line: Line) -> Line:
    """The line with the exponential that is nearest to its envelope."""
    if len(line.shape) == 1:
        return line
    ages = np.linspace(0, line.shape_span, 256)
    envelope = line.envelope(ages)
    slope, level = np.polyfit(ages, np.log(np.abs(envelope) + 1e-300), 1, w=np.abs(envelope))
    size = math.exp(min(level, 50)) * np.sign(envelope[np.argmax(np.abs(envelope))])
    return line.replace(
        shape=np.ones(1), decay=np.array([-slope]), sine=size * line.sine, cosine=size * line.cosine
    )


def try_envelope(regression: Regression, line: Line) -> tuple[Line, float]:
    """The line with the envelope that suits these values best, and its cost."""
    plain = as_exponential(line)
    age = line.locate(regression.k)[1]
    spans = list_spans(regression, line)
    if len(line.shape) > 1:  # the rate and the amplitude have been idle beside the spline
        (plain,) = regression.optimise([plain])
        spans = list({*list_spans(regression, plain), line.shape_span})
    # Half the rate leaves the spline room for a tail that outlasts the exponential.
    loose = plain.replace(decay=np.maximum(plain.decay, 0) / 2)
    carrier = loose.value(regression.k)
    trials = [
        regression.try_splines(
            age,
            [carrier],
            span,
            min(wander.count_most_intervals(line, span), _MOST_SHAPE_INTERVALS),
        )
        for span in spans
    ]
    _, span, (shape,) = max(trials, key=lambda trial: trial.gain)
    options = [plain, line] + [loose.replace(shape=shape, shape_span=span)] * (len(shape) > 1)
    costs = [regression.find_cost([option]) for option in options]
    return options[int(np.argmin(costs))], min(costs)


def try_envelopes(regression: Regression, lines: list[Line]) -> list[Line]:
    """Each line in turn with the envelope that suits it best."""
    shaped = list(lines)
    for i, line in enumerate(lines):
        shaped[i] = try_envelope(regression.without(shaped[:i] + shaped[i + 1 :]), line)[0]
    return shaped


def try_free_amplitude(regression: Regression, line: Line) -> tuple[Line, Trial, float]:
    """A bare line, a complex spline that multiplies it, and the cost of the two."""
    bare = wander.as_steady(line).replace(decay=np.zeros(1), shape=np.ones(1))
    age, (real, imaginary) = line.locate(regression.k)[1], bare.find_phasor(regression.k)
    trials = []
    for span in list_spans(regression, line):
        most, alive = wander.count_most_intervals(line, span), age <= span
        for limit in (32, 128, wander.MOST_INTERVALS):  # few usually do, and are much quicker
            trial = regression.try_splines(
                age, [imaginary * alive, real * alive], span, min(most, limit)
            )
            trials.append(trial)
            energy = regression.find_energy(regression.values)
            if limit >= most or (
                len(trial.coefficients[0]) < limit
                and energy - trial.gain < 1.5 * regression.present.sum()
            ):
                break
    best = max(trials, key=lambda trial: trial.gain)
    cost = regression.find_energy(regression.values) - best.gain
    return bare, best, cost + regression.penalty * (3 * len(line.starts) - 2)


def follow_phase(regression: Regression, bare: Line, trial: Trial) -> Line:
    """The line that a free amplitude suggests, followed on into a tail that it found too weak."""
    age, (real, imaginary) = bare.locate(regression.k)[1], bare.find_phasor(regression.k)
    span, intervals = (
        min(2 * trial.span, age[regression.present].max()),
        len(trial.coefficients[0]) - 3,
    )
    if span > 1.05 * trial.span:
        carriers, most = (
            [imaginary * (age <= span), real * (age <= span)],
            wander.count_most_intervals(bare, span),
        )
        trial = regression.try_splines(
            age, carriers, span, max(min(2 * intervals, most), 1), finest=True
        )
    return wander.follow_phase(regression, bare, trial)


def fit_phase(regression: Regression, line: Line) -> Line:
    """A line whose phase is roughly followed, with its walk and its envelope fitted."""
    (fitted,), _ = wander.fit_walk(regression, regression.optimise([line]))
    assert isinstance(fitted, Line)
    return try_envelope(regression, fitted)[0]


def try_baseline(
    regression: Regression, baseline: Baseline, slowest: float, most: float = _SMOOTH_BASELINE
) -> Baseline:
    """The best of a constant, a relaxation and a spline, slower than the angle `slowest`."""
    k, most = regression.k, min(baseline.span * slowest / (8 * np.pi), most)
    if most < 0.25:
        return baseline
    plain = Baseline(baseline.starts, baseline.span, np.array([np.nanmedian(regression.values)]))
    options = [baseline, *regression.optimise([plain])]
    white, ones = (
        regression.whiten(regression.subtract(options[1:])),
        regression.whiten(1.0 + 0 * k),
    )
    best = (3 * regression.penalty, 0.0, 0.0)
    for rate in np.geomspace(1 / baseline.span, max(slowest / 2, 2 / baseline.span), 12):
        unit = plain.replace(level=np.zeros(1), height=np.ones(1), rate=np.array([rate]))
        column = regression.whiten(unit.value(k))
        column -= ones * (ones @ column) / (ones @ ones)
        height = column @ white / (column @ column + 1e-300)
        best = max(best, (height * (column @ white), height, rate))
    if best[1]:
        relaxing = options[1].replace(height=np.array([best[1]]), rate=np.array([best[2]]))
        options += [
            found
            for found in regression.optimise([relaxing])
            if found.rate[0] > 0.3 / baseline.span
        ]
    for option in options[1:]:
        rest = regression.without([option.replace(level=np.zeros(1))])
        trial = rest.try_splines(k - baseline.starts[0], [1.0 + 0 * k], baseline.span, most)
        options.append(option.replace(level=trial.coefficients[0]))
    return min(options, key=lambda option: regression.find_cost([option]))


def find_lone_spikes(values: np.ndarray) -> np.ndarray:
    """Samples that tower over all around them, which would spoil even the first guesses."""
    size = np.abs(np.nan_to_num(values - np.nanmedian(values)))
    around = ndimage.percentile_filter(size, 80, 41, mode="mirror")
    return (size > 5 * around) & (around > 0) & (size > 8 * np.median(size))


def find_spikes(regression: Regression, *, jitter: bool) -> np.ndarray:
    """Samples of a residual that neither the noise nor their neighbours account for."""
    found, taps = np.zeros(len(regression.k), bool), regression.noise.taps[-1]
    threshold = math.sqrt(2 * math.log(len(found))) + 1.5
    if jitter:  # the crossings then scatter twice as much as the median sample suggests
        threshold *= 2
    for _ in range(6):  # a spike may be several samples wide
        white = regression.whiten(regression.values)
        score = np.abs(np.correlate(np.pad(white, (0, len(taps) - 1)), taps)) / np.linalg.norm(taps)
        new = (score > threshold) & (score == ndimage.maximum_filter1d(score, 2 * len(taps) + 1))
        for k in np.flatnonzero(new):  # a stretch that fits badly is no spike
            new[k] = score[k] > threshold * np.median(score[max(k - 48, 0) : k + 49]) / 0.8
        if not (new := new & regression.present).any():
            break
        found |= new
        regression = Regression(np.where(new, np.nan, regression.values), regression.noise)
    return found


def find_transients(regression: Regression, line: Line) -> np.ndarray:
    """The samples around each start that a residual shows to be no part of a clean decay."""
    excess = regression.whiten(regression.values) ** 2
    reach = int(min(wander.find_lifetime(regression, line), 1 / max(line.decay[0], 1e-300)) / 8) + 2
    reach, found = (
        min(reach, int(12 * np.pi / abs(line.angle.mean())) + 2),
        np.zeros(len(excess), bool),
    )
    for number, start in enumerate(line.starts):
        level = (
            4 * max(np.mean(excess[start + reach : start + 3 * reach]), 1.0)
            if start + reach < len(excess)
            else np.inf
        )
        for side in (
            np.arange(start, min(start + reach, len(found))),
            np.arange(start - 1, max(start - reach, 0), -1),
        )[: 1 + bool(number)]:
            gains = np.cumsum(np.minimum(excess[side], 3 * level) - level)
            if (
                gains.size
                and gains.max() > 0
                and excess[side[: np.argmax(gains) + 1]].sum() > 6 * level
            ):
                found[side[: np.argmax(gains) + 1]] = True
    return found
