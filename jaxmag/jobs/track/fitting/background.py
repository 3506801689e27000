"""The steps of a fit that deal with all but its lines: hum, the baseline, and bad samples.

A step that gives a truth value says whether it has changed the model's form.
"""

import numpy as np

from .decay import Decay
from .refinements import growth, mains, outliers
from .refinements.saturation import Rails, rails_of
from .regression.least_squares import ROUGH, Regression
from .regression.terms import Comb

_ANGLE_WITHOUT_LINES = 0.1  # which the baseline must be slower than, until a line sets the limit


def avoid_rails(fit: Decay) -> None:
    """Before the model grows, since it would take the clipped peaks for its envelope."""
    fit.rails = rails_of(fit.regression.values, fit.model)
    if fit.rails != Rails():
        fit.skipped = fit.skipped | fit.rails.spoiled(fit.record, fit.record, 0.0)
        fit.optimise()


def grow_comb(fit: Decay) -> bool:
    """Add the harmonics of the mains that the residual shows, and follow their drift."""
    residual = fit.residual.values
    comb = fit.comb
    if comb is None:
        angle = mains.find_mains(residual, fit.nominals)
        if angle is None:
            return False
        comb = mains.empty_comb(residual, angle)

    teeth = _teeth_to_fit(fit, comb, residual)
    has_new_teeth = np.setdiff1d(teeth, comb.harmonics).size > 0
    if has_new_teeth:
        fit.comb = mains.with_teeth(comb, teeth, residual)
        fit.optimise(ROUGH)
    has_new_drift = _follow_drift(fit)
    return has_new_teeth or has_new_drift


def _teeth_to_fit(fit: Decay, comb: Comb, residual: np.ndarray) -> np.ndarray:
    """Not those that would take the place of a line, be it fitted or only wanted."""
    teeth = mains.visible_teeth(residual, comb.angle[0])
    if fit.wanted is not None and not fit.lines:
        resolution = 2 * np.pi / comb.span
        teeth = teeth[np.abs(teeth * comb.angle[0] - fit.wanted) > resolution]
    for line in fit.lines:
        teeth = teeth[[not mains.is_like_a_tooth(comb, line, tooth) for tooth in teeth]]
    if fit.comb and fit.lines:
        teeth = np.union1d(teeth, mains.neighbouring_teeth(comb, fit.lines[0]))
    return teeth


def _follow_drift(fit: Decay) -> bool:
    changed = False
    while fit.comb:
        freer = mains.follow_drift(fit.residual, fit.comb)
        if freer is fit.comb:
            break
        fit.comb = freer
        fit.optimise(ROUGH)
        changed = True
    return changed


def grow_baseline(fit: Decay) -> bool:
    old = fit.baseline
    slowest = min((abs(line.angle.mean()) for line in fit.lines), default=_ANGLE_WITHOUT_LINES)
    new = growth.try_baseline(fit.isolate(old), old, slowest)
    fit.baseline = new
    return len(new.level) != len(old.level) or len(new.rate) != len(old.rate)


def leave_out_bad_samples(fit: Decay) -> bool:
    """Spikes and transients are judged anew, since a better model may explain them."""
    before = fit.left_out
    line = fit.lines[0]
    unusable = (fit.k < line.starts[0]) | fit.clipped
    residual = Regression(np.where(unusable, np.nan, fit.record), fit.noise).without(fit.terms)

    transients = outliers.find_transients(residual, line)
    settled = Regression(np.where(transients, np.nan, residual.values), fit.noise)
    fit.spikes = outliers.find_spikes(settled, jitter=fit.excess > 1)
    fit.skipped = (unusable | transients) & ~np.isnan(fit.record)
    return bool(np.any(before != fit.left_out))
