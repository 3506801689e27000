"""The steps of a fit that recover a random walk of the frequency which it has lost.

A step that gives a truth value says whether it has changed the model.
"""

import dataclasses
import math

import numpy as np

from .decay import Decay
from .refinements import growth, multiplets, slips
from .regression.least_squares import ROUGH, Regression
from .regression.noise import Noise
from .regression.terms import Line, Term


def _relocked_terms(fit: Decay) -> list[Term]:
    """The terms, with the first line's phase followed anew."""
    line = slips.relock(fit.isolate(fit.lines[0]), fit.lines[0])
    # The hum moves too, since its teeth have taken up some of the signal that was lost.
    line, *others = fit.regression.optimise([line, *fit.terms[1:]], ROUGH)
    assert isinstance(line, Line)
    return [growth.fit_phase(fit.regression.without(others), line), *others]


def as_one_walk(fit: Decay) -> Decay | None:
    """A fresh start from one walking line in white noise, if this fit may be a walk in pieces.

    A wide walk can pass for a band of noise, or for several lines.
    """
    line = fit.lines[0]
    if line.is_train:
        return None
    size = len(fit.record)
    if not (multiplets.blended(fit.lines, size) or slips.is_in_noise(fit.residual, line)):
        return None

    walking = Line(
        starts=line.starts[:1],
        angle=line.angle[:1],
        sine=np.ones(1),
        cosine=np.zeros(1),
        wander=np.zeros(4),  # the shortest cubic spline
        q=slips.widest_walk(size),
    )
    fresh = dataclasses.replace(
        fit,
        lines=[walking],
        baseline=fit.baseline.replace(starts=walking.starts),
        noise=Noise.white(math.sqrt(fit.noise.median_power)),
        walk=None,
        rivals=[],
    )
    fresh.adopt(_relocked_terms(fresh))
    return fresh


def mend_slip(fit: Decay) -> bool:
    """Follow a walk anew if it has left a burst in the residual."""
    line = fit.lines[0]
    if not line.q or slips.place_of_slip(fit.residual, line) is None:
        return False
    regression = fit.regression
    relocked = _relocked_terms(fit)
    if regression.misfit(relocked) > regression.misfit(fit.terms) - regression.clear_gain:
        return False
    fit.adopt(relocked)
    return True


def mend_start(fit: Decay) -> bool:
    """Follow a single walking shot back in time, as far as the record holds it."""
    line, *others = fit.lines
    is_one_walking_shot = line.q and len(line.starts) == 1
    has_earlier_samples = np.isfinite(fit.record[fit.k < line.starts[0]]).any()
    if not (is_one_walking_shot and has_earlier_samples):
        return False

    # Unlike `isolate`, this keeps the samples before the start.
    values = fit.record - fit.model + line.value(fit.k)
    moved = slips.start_earlier(Regression(values, fit.noise), line)
    if moved is None:
        return False
    start = moved.starts[0]
    fit.lines = [moved, *(other.replace(starts=moved.starts) for other in others)]
    fit.baseline = fit.baseline.replace(starts=moved.starts, span=len(fit.record) - start)
    fit.skipped = fit.k < start
    return True
