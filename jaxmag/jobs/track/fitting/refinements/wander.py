"""A frequency that changes: a random walk, whose strength the marginal likelihood gives."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmag.jobs.track.fitting.regression import splines
from jaxmag.jobs.track.fitting.regression.least_squares import Parameters, Regression, Trial, solve
from jaxmag.jobs.track.fitting.regression.terms import Line, Term

# The rise in 2·log-likelihood that shows a walk. Chance reaches it in about 1 of 1000 records.
EVIDENCE = 9.0
MOST_INTERVALS = 512
_FEWEST_INTERVALS = 32
_MOST_SHAPE_INTERVALS = 64
_MOST_ITERATIONS = 8  # of fitting the knots and q in turn
_Q_TOLERANCE = 0.1  # in ln q
_PINNED = 2  # of a wander's coefficients, for which the line's phase and angle stand
# Values of q, in units of that at which the best-measured mode of the walk equals its noise.
_Q_GRID = np.exp(np.arange(-7, 45, 0.02))


class Walk(NamedTuple):
    """The likeliest q with its standard error, and whether the knots are close enough for it."""

    q: float
    stderr: float
    evidence: float
    resolved: bool
    freedom: float  # the number of parameters that it is worth
    occam: float  # what that freedom costs in −2·log-likelihood


def most_intervals(line: Line, span: float) -> float:
    """A spline must be slower than the line, and than its image about the Nyquist frequency."""
    angle = float(line.angle.mean())
    return min(span * min(angle, np.pi - angle) / (2 * np.pi), span / 4, MOST_INTERVALS)


def lifetime(regression: Regression, line: Line) -> float:
    """The age beyond which what is left of the line is lost in the noise."""
    age = line.locate(regression.k)[1].astype(int)
    energy = np.bincount(age, regression.whiten(line.value(regression.k)) ** 2)
    remaining = np.cumsum(energy[::-1])[::-1]
    negligible = min(1.0, 1e-4 * remaining[0])  # beside one sample's noise, and beside the whole
    return float(max(np.sum(remaining > negligible), 8))


def with_knots(line: Line, span: float, intervals: int) -> Line:
    """The same phase on other knots, with what the first two would hold moved into the line."""
    ages = np.linspace(0, span, 4 * intervals + 1)
    phase = splines.evaluate(line.wander, line.wander_span, ages)
    return with_wander(line, splines.approximate(intervals + 3, span, ages, phase), span)


def with_wander(line: Line, coefficients: np.ndarray, span: float) -> Line:
    """The line with this wander, less a straight part that goes into its phase and its angle."""
    rise = coefficients[1] - coefficients[0]
    steps = np.arange(len(coefficients)) - 1
    phasor = (line.sine + 1j * line.cosine) * np.exp(1j * coefficients[1])
    return line.replace(
        sine=phasor.real,
        cosine=phasor.imag,
        angle=line.angle + rise * (len(coefficients) - 3) / span,
        wander=coefficients - coefficients[1] - rise * steps,
        wander_span=span,
    )


def _knot_equations(regression: Regression, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of the first term's wander, about 0, with all else integrated out."""
    parameters = Parameters(terms)
    white = regression.whiten(regression.subtract(terms))
    curvature, slope = regression.linearise(parameters, white)
    own = parameters.places[0, "wander"][_PINNED:]
    others = parameters.free.copy()
    others[own] = False

    # A Schur complement.
    cross = curvature[np.ix_(others, own)]
    solved = solve(curvature[np.ix_(others, others)], np.column_stack([cross, slope[others]]))
    own_curvature = curvature[np.ix_(own, own)] - cross.T @ solved[:, :-1]
    own_slope = slope[own] - cross.T @ solved[:, -1]
    return own_curvature, own_slope + own_curvature @ parameters.values[own]


def likeliest_walk(regression: Regression, terms: Sequence[Term]) -> Walk:
    """For the first term, which is a line with knots."""
    line = terms[0]
    assert isinstance(line, Line)
    curvature, slope = _knot_equations(regression, terms)

    # The coefficients are the double sum of independent steps, each of variance q·spacing³.
    index = np.arange(len(slope))
    double_sum = np.tril(np.subtract.outer(index, index) + 1) * line.knot_spacing**1.5
    # In these modes the likelihood is a product, so a whole grid of q is cheap.
    precisions, modes = np.linalg.eigh(double_sum.T @ curvature @ double_sum)
    precisions = np.maximum(precisions, 0)
    measured = precisions > 1e-15 * precisions[-1]  # the others are rounding
    projections = modes.T @ (double_sum.T @ slope)
    gains = projections[measured] ** 2 / precisions[measured]  # in χ², if the mode were free

    q = _Q_GRID / max(precisions[-1], 1e-300)
    variances = 1 + q[:, None] * precisions[measured]  # of each mode, over that of its noise
    # Written as a fall from its ceiling, since the evidence may be 10¹² beside differences of 1.
    deviance = np.sum(gains / variances + np.log(variances), axis=1)
    best = int(np.argmin(deviance))
    evidence = float(np.sum(gains) - deviance[best])

    within_one_sigma = q[deviance < deviance[best] + 1]
    within_two_sigma = q[deviance < deviance[best] + 4]
    if evidence > EVIDENCE:
        stderr = (within_one_sigma[-1] - within_one_sigma[0]) / 2
    else:
        stderr = within_two_sigma[-1]  # an upper limit
    median_precision = precisions[len(precisions) // 2]
    return Walk(
        q=float(q[best]),
        stderr=float(stderr),
        evidence=evidence,
        resolved=bool(q[best] * median_precision < 1),  # half the modes are lost in the noise
        freedom=float(np.sum(1 - 1 / variances[best])),
        occam=float(np.sum(np.log(variances[best]))),
    )


def fit_walk(regression: Regression, terms: Sequence[Term]) -> tuple[list[Term], Walk]:
    """The terms with the first one's walk fitted, or without one if the evidence is too weak."""
    line, *others = terms
    assert isinstance(line, Line)
    span = lifetime(regression, line)
    most = max(int(most_intervals(line, span)), 2)
    trial = with_knots(line, span, min(max(_FEWEST_INTERVALS, len(line.wander) - 3), most))
    walk = likeliest_walk(regression, [trial, *others])
    for _ in range(_MOST_ITERATIONS):
        if walk.evidence < EVIDENCE:
            if line.q:
                terms = regression.optimise([as_steady(line), *others])
            return list(terms), walk._replace(q=0.0, freedom=0.0)
        intervals = len(trial.wander) - 3
        needs_knots = not walk.resolved and intervals < most
        if needs_knots:
            trial = with_knots(trial, span, min(2 * intervals, most))
        trial, *others = regression.optimise([trial.replace(q=walk.q), *others])
        assert isinstance(trial, Line)
        walk = likeliest_walk(regression, [trial, *others])
        converged = not needs_knots and abs(math.log(walk.q / trial.q)) < _Q_TOLERANCE
        if converged and walk.evidence >= EVIDENCE:
            break
    return [trial, *others], walk


def knot_weights(line: Line) -> np.ndarray:
    """Each coefficient's share in the mean of the frequency, weighted with the signal's power."""
    if len(line.wander) == 1:
        return np.zeros(1)
    ages = np.linspace(0, line.wander_span, 8 * len(line.wander))
    power = line.envelope((ages[1:] + ages[:-1]) / 2) ** 2
    basis = splines.basis(len(line.wander), line.wander_span, ages)[1]
    return np.diff(basis) @ power / (ages[1] * power.sum())


def mean_shift(line: Line) -> float:
    return float(knot_weights(line) @ line.wander)


def as_steady(line: Line) -> Line:
    """The line at its mean frequency."""
    return line.replace(angle=line.angle + mean_shift(line), wander=np.zeros(1), q=0.0)


def fit_amplitude(
    regression: Regression, carrier: Line, span: float, most: float, *, finest: bool = False
) -> Trial:
    """A free complex amplitude of a carrier, as two splines of up to `most` intervals."""
    _, age = carrier.locate(regression.k)
    real, imaginary = carrier.phasor_at(regression.k)
    within = age <= span
    quadratures = [imaginary * within, real * within]
    return regression.try_splines(age, quadratures, span, most, finest=finest)


def _unwrap(phasors: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """Phases, continuous up to the sign that an envelope may take, and their steps' variance.

    A bank of Kalman filters follows them, each with its own q, and the likeliest one decides.
    """
    sizes = np.abs(phasors)
    variances = noise**2 / (2 * sizes**2 + 1e-9 * noise**2)
    too_weak = variances > 0.5  # to hold a phase
    variances = np.where(too_weak, 1e6, variances) + 1e-6
    first_strong = np.flatnonzero(sizes > 0.3 * sizes.max())[0]

    q = 10.0 ** np.arange(-9, 0, 0.5)
    phase = np.full_like(q, np.angle(phasors[first_strong]))
    rate = np.zeros_like(q)
    phase_variance = np.ones_like(q)
    covariance = np.zeros_like(q)
    rate_variance = np.full_like(q, 0.1)
    deviance = np.zeros_like(q)
    paths = []
    for measured, variance in zip(np.angle(phasors), variances, strict=True):
        innovation = (measured - phase + np.pi / 2) % np.pi - np.pi / 2
        total = phase_variance + variance
        paths.append(phase + innovation)
        deviance += innovation**2 / total + np.log(total)
        # Update.
        phase = phase + phase_variance / total * innovation
        rate = rate + covariance / total * innovation
        rate_variance = rate_variance - covariance * covariance / total
        covariance = covariance * variance / total
        phase_variance = phase_variance * variance / total
        # Predict.
        phase = phase + rate
        phase_variance = phase_variance + 2 * covariance + rate_variance + q / 3
        covariance = covariance + rate_variance + q / 2
        rate_variance = rate_variance + q
    best = int(np.argmin(deviance))
    return np.array(paths)[:, best], float(q[best])


def follow_phase(regression: Regression, line: Line, trial: Trial) -> Line:
    """A line with the phase and the envelope of a free complex amplitude.

    The `trial` multiplies the line's sine and cosine, without their envelope. Its phase adds to
    any wander that the line has.
    """
    span = trial.span
    intervals = len(trial.coefficients[0]) - 3
    ages = np.linspace(0, span, 4 * intervals + 1)
    spacing = ages[1]
    real, imaginary = (splines.evaluate(part, span, ages) for part in trial.coefficients)
    phasors = real + 1j * imaginary

    power = float(np.sum(line.sine**2 + line.cosine**2))
    noise = math.sqrt(4 * regression.noise.power_at(line.angle.mean()) / (power * spacing))
    # The spline averages over four of these points, which halves their noise.
    phases, step_variance = _unwrap(phasors, noise / 2)
    q = step_variance / spacing**3

    # A smoothing spline through the phases, with the walk as its prior.
    weights = 2 * np.abs(phasors / noise) ** 2 * (np.abs(phasors) > noise)
    size = max(intervals, min(_FEWEST_INTERVALS, 4 * intervals)) + 3
    _, basis = splines.basis(size, span, ages)
    bend = splines.second_differences(size)
    prior = bend.T @ bend / (q * (span / (size - 3)) ** 3)
    wander = solve((basis * weights) @ basis.T + prior, (basis * weights) @ phases)

    # The line gets a decay of 1/span, which its shape makes up for.
    envelope = np.real(phasors * np.exp(-1j * (wander @ basis)))
    shape_size = min(intervals, _MOST_SHAPE_INTERVALS) + 3
    shape = splines.approximate(shape_size, span, ages, envelope * np.exp(ages / span))

    old_phases = splines.evaluate(line.wander, line.wander_span, ages)
    wander += splines.approximate(size, span, ages, old_phases)
    line = line.replace(decay=np.array([1 / span]), shape=shape, shape_span=span, q=q)
    return with_wander(line, wander, span)
