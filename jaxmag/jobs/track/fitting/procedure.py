"""The order of a fit: find the signal, grow its model until the rest is noise, and settle it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from . import background, lines, walks
from .decay import Decay
from .detection import NoSignal, detect_signal
from .refinements import outliers, wander
from .regression.least_squares import FINE, ROUGH
from .regression.noise import Noise
from .regression.terms import Baseline

_MOST_ROUNDS = 10


@np.errstate(all="ignore")
def fit_decay(record: np.ndarray, nominals: Sequence[float], wanted: float | None) -> Decay:
    """`record` is NaN where it is missing. Raises `NoSignal`."""
    fit = detect_signal(_constant_in_noise(record, nominals, wanted))
    background.avoid_rails(fit)
    _grow(fit)
    _settle(fit)
    if lines.split_line(fit):
        _settle(fit)
    walking = walks.as_one_walk(fit)
    if walking is None:
        return fit
    _grow(walking)
    _settle(walking)
    return walking if _is_likelier(walking, fit) else fit


def _is_likelier(one: Decay, other: Decay) -> bool:
    """On the samples that both use."""
    unused = one.left_out | other.left_out
    score = dataclasses.replace(one, skipped=unused).score
    other_score = dataclasses.replace(other, skipped=unused).score
    return score < other_score - one.regression.clear_gain


def _constant_in_noise(
    record: np.ndarray, nominals: Sequence[float], wanted: float | None
) -> Decay:
    spikes = outliers.find_lone_spikes(record)
    level = np.nanmedian(record)
    swing = float(np.nanmax(np.abs(record - level)[~spikes]))
    # Above what rounding leaves of the signal, and of the offset.
    floor = 1e-9 * swing + 1e-14 * abs(level)
    varies = floor > 1e-13 * abs(level)
    if not varies:
        raise NoSignal(None)
    fit = Decay(
        record,
        nominals,
        wanted,
        baseline=Baseline(np.zeros(1, int), len(record), np.array([level])),
        noise=Noise.white(1.0),
        floor=floor,
        spikes=spikes,
        skipped=np.zeros_like(spikes),
    )
    fit.guess_noise()
    return fit


def _grow(fit: Decay) -> None:
    """Until a round changes nothing."""
    for _ in range(_MOST_ROUNDS):
        fit.guess_noise()
        new_baseline = background.grow_baseline(fit)
        # A walk is mended first, since what it has lost would pass for more lines.
        new_lines = walks.mend_slip(fit) or walks.mend_start(fit) or lines.grow_lines(fit)
        if new_baseline or new_lines:
            fit.optimise(ROUGH)
            fit.guess_noise()
        new_samples = background.leave_out_bad_samples(fit)
        new_hum = background.grow_comb(fit)
        if not (new_baseline or new_lines or new_samples or new_hum):
            break


def _settle(fit: Decay) -> None:
    """The noise and the parameters to their full precision, and the test for a walk."""
    for _ in range(2):  # a walk changes the residual, and so the noise
        fit.fit_noise()
        fit.optimise(FINE)
        lines.drop_faint_lines(fit)
        terms, fit.walk = wander.fit_walk(fit.regression.louder(fit.excess), fit.terms)
        fit.adopt(terms)
        if not fit.walk.q:
            break
