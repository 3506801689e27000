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
_FEWEST_INTERVALS, MOST_INTERVALS = 32, 512


class Walk(NamedTuple):
    """The likeliest q with its standard error, and whether the knots are close enough for it."""

    q: float
    stderr: float
    evidence: float
    resolved: bool
    freedom: float  # the number of parameters that it is worth
    occam: float  # what that freedom costs in −2·log-likelihood


def count_most_intervals(line: Line, span: float) -> float:
    """A spline must be slower than the line, and than its image about the Nyquist frequency."""
    angle = float(line.angle.mean())
    return min(span * min(angle, np.pi - angle) / (2 * np.pi), span / 4, MOST_INTERVALS)


def find_lifetime(regression: Regression, line: Line) -> float:
    """The age beyond which what is left of the line is lost in the noise."""
    age = line.locate(regression.k)[1].astype(int)
    energy = np.bincount(age, regression.whiten(line.value(regression.k)) ** 2)
    left = np.cumsum(energy[::-1])[::-1]
    return float(max(np.sum(left > min(1.0, 1e-4 * left[0])), 8))


def add_knots(line: Line, span: float, intervals: int) -> Line:
    """The same phase on other knots, with what the first two would hold moved into the line."""
    ages = np.linspace(0, span, 4 * intervals + 1)
    phase = splines.evaluate(line.wander, line.wander_span, ages)
    return set_wander(line, splines.approximate(intervals + 3, span, ages, phase), span)


def set_wander(line: Line, coefficients: np.ndarray, span: float) -> Line:
    rise, steps = coefficients[1] - coefficients[0], np.arange(len(coefficients)) - 1
    phasor = (line.sine + 1j * line.cosine) * np.exp(1j * coefficients[1])
    return line.replace(
        sine=phasor.real,
        cosine=phasor.imag,
        angle=line.angle + rise * (len(coefficients) - 3) / span,
        wander=coefficients - coefficients[1] - rise * steps,
        wander_span=span,
    )


def weigh_walk(regression: Regression, terms: Sequence[Term]) -> Walk:
    """For the first term, which is a line with knots. All else is integrated out."""
    parameters, line = Parameters(terms), terms[0]
    assert isinstance(line, Line)
    curvature, slope = regression.linearise(
        parameters, regression.whiten(regression.subtract(terms))
    )
    own, others = parameters.places[0, "wander"][2:], parameters.free.copy()
    others[own] = False
    cross = curvature[np.ix_(others, own)]
    taken = solve(curvature[np.ix_(others, others)], np.column_stack([cross, slope[others]]))
    left = curvature[np.ix_(own, own)] - cross.T @ taken[:, :-1]
    pull = slope[own] - cross.T @ taken[:, -1] + left @ line.wander[2:]
    # The coefficients are the double sum of independent steps, each of variance q·spacing³.
    steps = np.tril(np.subtract.outer(*[np.arange(len(own))] * 2) + 1) * line.knot_spacing**1.5
    powers, modes = np.linalg.eigh(steps.T @ left @ steps)
    powers, pulls = np.maximum(powers, 0), modes.T @ (steps.T @ pull)
    seen = powers > 1e-15 * powers[-1]
    q = np.exp(np.arange(-7, 45, 0.02))[:, None] / max(powers[-1], 1e-300)
    spread = 1 + q * powers[seen]
    # Written as a fall from its ceiling, since the evidence may be 10¹² beside differences of 1.
    fall = np.sum(pulls[seen] ** 2 / powers[seen] / spread + np.log(spread), axis=1)
    best = int(np.argmin(fall))
    within = q[fall < fall[best] + 1, 0]
    evidence = float(np.sum(pulls[seen] ** 2 / powers[seen]) - fall[best])
    resolved = q[best, 0] * powers[len(powers) // 2] < 1
    limit = q[fall < fall[best] + 4, 0][-1]  # two standard deviations
    stderr = (within[-1] - within[0]) / 2 if evidence > EVIDENCE else limit
    return Walk(
        float(q[best, 0]),
        float(stderr),
        evidence,
        bool(resolved),
        float(np.sum(1 - 1 / spread[best])),
        float(np.sum(np.log(spread[best]))),
    )


def fit_walk(regression: Regression, terms: Sequence[Term]) -> tuple[list[Term], Walk]:
    """The terms with the first one's walk fitted, or without one if the evidence is too weak."""
    line, *others = terms
    assert isinstance(line, Line)
    span = find_lifetime(regression, line)
    most = max(int(count_most_intervals(line, span)), 2)
    trial = add_knots(line, span, min(max(_FEWEST_INTERVALS, len(line.wander) - 3), most))
    walk = weigh_walk(regression, [trial, *others])
    for _ in range(8):
        if walk.evidence < EVIDENCE:
            if line.q:
                terms = regression.optimise([as_steady(line), *others])
            return list(terms), walk._replace(q=0.0, freedom=0.0)
        if finer := not walk.resolved and len(trial.wander) - 3 < most:
            trial = add_knots(trial, span, min(2 * (len(trial.wander) - 3), most))
        trial, *others = regression.optimise([trial.replace(q=walk.q), *others])
        assert isinstance(trial, Line)
        walk = weigh_walk(regression, [trial, *others])
        if not finer and abs(math.log(walk.q / trial.q)) < 0.1 and walk.evidence >= EVIDENCE:
            break
    return [trial, *others], walk


def weigh_knots(line: Line) -> np.ndarray:
    """Each coefficient's share in the mean of the frequency, weighted with the signal's power."""
    if len(line.wander) == 1:
        return np.zeros(1)
    ages = np.linspace(0, line.wander_span, 8 * len(line.wander))
    power = line.envelope((ages[1:] + ages[:-1]) / 2) ** 2
    basis = splines.make_basis(len(line.wander), line.wander_span, ages)[1]
    return np.diff(basis) @ power / (ages[1] * power.sum())


def find_mean_shift(line: Line) -> float:
    return float(weigh_knots(line) @ line.wander)


def as_steady(line: Line) -> Line:
    """The line at its mean frequency."""
    return line.replace(angle=line.angle + find_mean_shift(line), wander=np.zeros(1), q=0.0)


def _unwrap(phasors: np.ndarray, spread: float) -> tuple[np.ndarray, float]:
    """Phases, continuous up to the sign that an envelope may take, and their steps' variance.

    A bank of phase-locked loops follows them, and the likeliest one decides.
    """
    variances = spread**2 / (2 * np.abs(phasors) ** 2 + 1e-9 * spread**2)
    variances = np.where(variances > 0.5, 1e6, variances) + 1e-6  # too weak to hold a phase
    q = 10.0 ** np.arange(-9, 0, 0.5)
    strong = np.flatnonzero(np.abs(phasors) > 0.3 * np.abs(phasors).max())[0]
    phase, rate, cost, paths = 0 * q + np.angle(phasors[strong]), 0 * q, 0 * q, []
    pp, pr, rr = 0 * q + 1, 0 * q, 0 * q + 0.1
    for measured, variance in zip(np.angle(phasors), variances, strict=True):
        miss = (measured - phase + np.pi / 2) % np.pi - np.pi / 2
        paths.append(phase + miss)
        total = pp + variance
        cost += miss**2 / total + np.log(total)
        phase, rate = phase + pp / total * miss, rate + pr / total * miss
        pp, pr, rr = pp * variance / total, pr * variance / total, rr - pr * pr / total
        phase, pp, pr, rr = phase + rate, pp + 2 * pr + rr + q / 3, pr + rr + q / 2, rr + q
    best = int(np.argmin(cost))
    return np.array(paths)[:, best], float(q[best])


def follow_phase(regression: Regression, line: Line, trial: Trial) -> Line:
    """A line with the phase and the envelope of a free complex amplitude.

    The `trial` multiplies the line's sine and cosine, without their envelope. Its phase adds to
    any wander that the line has.
    """
    intervals = len(trial.coefficients[0]) - 3
    ages = np.linspace(0, trial.span, 4 * intervals + 1)
    real, imaginary = (splines.evaluate(c, trial.span, ages) for c in trial.coefficients)
    power = float(np.sum(line.sine**2 + line.cosine**2))
    spread = math.sqrt(4 * regression.noise.find_power(line.angle.mean()) / (power * ages[1]))
    phasors = real + 1j * imaginary
    phases, q = _unwrap(phasors, spread / 2)
    weights = 2 * np.abs(phasors / spread) ** 2 * (np.abs(phasors) > spread)
    size = max(intervals, min(_FEWEST_INTERVALS, 4 * intervals)) + 3
    basis, bend = splines.make_basis(size, trial.span, ages)[1], np.diff(np.eye(size), 2, axis=0)
    q /= ages[1] ** 3
    prior = bend.T @ bend / (q * (trial.span / (size - 3)) ** 3)
    wander = solve((basis * weights) @ basis.T + prior, (basis * weights) @ phases)
    envelope = np.real(phasors * np.exp(-1j * (wander @ basis)))
    shape = splines.approximate(
        min(intervals, 64) + 3, trial.span, ages, envelope * np.exp(ages / trial.span)
    )
    wander += splines.approximate(
        size, trial.span, ages, splines.evaluate(line.wander, line.wander_span, ages)
    )
    line = line.replace(decay=np.array([1 / trial.span]), shape=shape, shape_span=trial.span, q=q)
    return set_wander(line, wander, trial.span)
