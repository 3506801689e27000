"""The order of a fit: find the signal, grow its model until the rest is noise, and settle it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .decay import Decay
from .detection import NoSignal, detect_signal
from .refinements import growth, wander
from .regression.noise import Noise
from .regression.terms import Baseline

_MOST_ROUNDS = 10


@np.errstate(all="ignore")
def fit_decay(record: np.ndarray, nominals: Sequence[float], wanted: float | None) -> Decay:
    """`record` is NaN where it is missing. Raises `NoSignal`."""
    fit = detect_signal(_start(record, nominals, wanted))
    fit.avoid_rails()
    _grow(fit)
    _settle(fit)
    if fit.split_line():
        _settle(fit)
    walking = fit.as_one_walk()
    if walking is None:
        return fit
    _grow(walking)
    _settle(walking)
    return walking if _is_likelier(walking, fit) else fit


def _is_likelier(one: Decay, other: Decay) -> bool:
    """On the samples that both use."""
    unused = one.spikes | one.skipped | other.spikes | other.skipped
    own, rival = (dataclasses.replace(fit, skipped=unused).score for fit in (one, other))
    return own < rival - 3 * one.regression.penalty


def _start(record: np.ndarray, nominals: Sequence[float], wanted: float | None) -> Decay:
    """A constant in noise."""
    spikes = growth.find_lone_spikes(record)
    level = np.nanmedian(record)
    floor = 1e-9 * float(np.nanmax(np.abs(record - level)[~spikes])) + 1e-14 * abs(level)
    if not floor > 1e-13 * abs(level):
        raise NoSignal(None)
    baseline = Baseline(np.zeros(1, int), len(record), np.array([level]))
    fit = Decay(
        record, nominals, wanted, baseline, Noise(np.zeros(0), 1.0), floor, spikes, spikes & False
    )
    fit.guess_noise()
    return fit


def _grow(fit: Decay) -> None:
    for _ in range(_MOST_ROUNDS):
        fit.guess_noise()
        grown = [fit.grow_baseline(), fit.mend_slip() or fit.mend_start() or fit.grow_lines()]
        if any(grown):
            fit.optimise(3.0)
            fit.guess_noise()
        if not any([*grown, fit.leave_out(), fit.grow_comb()]):
            break


def _settle(fit: Decay) -> None:
    """The noise and the parameters to their full precision, and the test for a walk."""
    for _ in range(2):
        fit.fit_noise()
        fit.optimise(0.01)
        fit.drop_faint_lines()
        terms, fit.walk = wander.fit_walk(fit.regression.louder(fit.excess), fit.terms)
        fit.adopt(terms)
        if not fit.walk.q:
            break
