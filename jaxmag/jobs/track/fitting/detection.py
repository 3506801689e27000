"""Whether a record holds a signal, and its first model: one line, in one shot or many."""

import dataclasses
import math

import numpy as np
from scipy import ndimage

from . import background
from .decay import NEVER, Decay
from .refinements import growth, mains, multiplets, search
from .refinements.starts import find_starts, refine_starts
from .regression.least_squares import ROUGH
from .regression.noise import Noise, periodogram
from .regression.terms import Baseline, Comb

_MOST_CANDIDATES = 8
_LEAST_PROGRESS = 0.05  # the share of the misfit that one of a few beating lines takes away
_FASTEST_DECAY = 0.25  # what lasts only a few samples is a click
_WANTED_WITHIN = 0.02  # of the user's `line`

# A line's energy is the fall in χ² that it brings. In n samples, noise's best line has about
# 2 ln n, and exceeds that by this margin with a chance of the order of e⁻¹⁰.
_ENERGY_MARGIN = 20
# Coloured noise can imitate a weak line, and a drift one of few cycles, so each is tried in the
# line's place. That takes time, which lines beyond both of these limits are spared.
_UNDOUBTED_ENERGY = 300
_UNDOUBTED_CYCLES = 4
_LEAD_OVER_NOISE = 5  # in the score, by which a line must win that trial


class NoSignal(Exception):
    """`comb` is the hum that the record does hold, if any."""

    def __init__(self, comb: Comb | None) -> None:
        self.comb = comb


def detect_signal(fit: Decay) -> Decay:
    """A fit that has no line yet, with its first. Raises `NoSignal`."""
    found = _first_line(fit)
    return _as_beats(found, fit.record) or found


def _first_line(fit: Decay) -> Decay:
    bursts = _find_bursts(fit)
    if bursts is not None and bursts.lines[0].is_train:
        return bursts
    if background.grow_comb(fit):
        fit.guess_noise()  # without the loud teeth, fainter ones show
        background.grow_comb(fit)
    try:
        return _find_signal(fit)
    except NoSignal:
        if bursts is None:
            raise
        return bursts


def _constant_baseline(fit: Decay, starts: np.ndarray) -> Baseline:
    """At the median of the fit's baseline."""
    level = np.nanmedian(fit.baseline.value(fit.k))
    return Baseline(starts, len(fit.record) - starts[0], np.array([level]))


def _add_beating_lines(fit: Decay, goal: float) -> float:
    """For as long as each makes progress. Gives the cost that they reach."""
    terms = [*fit.lines, fit.baseline]
    regression = fit.isolate(*terms)
    cost = regression.cost(terms)
    for more in multiplets.add_lines(regression, fit.lines, fit.baseline, goal=goal):
        if more.cost > (1 - _LEAST_PROGRESS) * cost:
            break
        cost = more.cost
        fit.lines = fit.ranked(more.lines)
    return cost


def _as_beats(fit: Decay, record: np.ndarray) -> Decay | None:
    """The fit with several lines from the first sample on, if its starts were only their beats."""
    (line,) = fit.lines
    first = np.flatnonzero(np.isfinite(record))[:1]
    if np.array_equal(line.starts, first) or fit.shots_left_out:
        return None
    fit = dataclasses.replace(fit)
    fit.guess_noise()
    residual = fit.residual
    misfit = residual.energy(residual.values)
    if misfit < growth.MISFIT * residual.present.sum():
        return None

    whole = dataclasses.replace(
        fit,
        record=record,
        skipped=fit.k < first,
        baseline=_constant_baseline(fit, first),
        lines=[],
        end=NEVER,
    )
    peak = search.Peak(
        strength=0.0, angle=float(line.angle.mean()), decay=3 / len(record), start=int(first[0])
    )
    whole.lines = [search.initial_line(whole.residual, peak, first)]
    whole.optimise(ROUGH)
    cost = _add_beating_lines(whole, goal=misfit)
    if not (cost < misfit and multiplets.are_credible(whole.lines, len(record))):
        return None

    whole.optimise(ROUGH)
    whole.guess_noise()
    residual = whole.residual
    # No sum of a few lines can jump, so a true start would stand out of what they leave.
    local_power = ndimage.uniform_filter1d(residual.whiten(residual.values) ** 2, size=64)
    return whole if local_power[line.starts].max() < growth.MISFIT**2 else None


def _usable_shots(starts: np.ndarray, size: int) -> int:
    """A last shot that is cut off too soon is left out, as are those beyond the limit."""
    if len(starts) == 1:
        return 1
    shortest = np.median(np.diff(starts)) / 8
    return min(int(np.sum(starts < size - shortest)), search.MOST_SHOTS)


def _with_starts(fit: Decay, starts: np.ndarray) -> tuple[Decay, np.ndarray]:
    """A copy that covers the usable ones of these shots, and their starts."""
    trial = dataclasses.replace(fit, shots_left_out=len(starts) > search.MOST_SHOTS)
    count = _usable_shots(starts, len(fit.record))
    if count < len(starts):
        trial.end = int(starts[count]) - 2  # a start is only known to a sample or two
        trial.record = np.where(fit.k < trial.end, fit.record, np.nan)
        starts = starts[:count]
    trial.skipped = fit.k < starts[0]
    trial.baseline = _constant_baseline(fit, starts)
    return trial, starts


def _try_line(fit: Decay, peak: search.Peak, *, slow: bool) -> Decay:
    """A copy with a line at this peak. A slow one has too few cycles to show its starts."""
    starts = np.array([peak.start]) if slow else find_starts(fit.residual, peak.angle)
    trial, starts = _with_starts(fit, starts)
    trial.lines = [search.initial_line(trial.residual, peak, starts)]
    if not slow:
        background.grow_baseline(trial)
    trial.optimise(ROUGH)
    if _has_oscillation(trial):
        trial.skipped = np.zeros_like(trial.skipped)  # the start may move to an earlier sample
        line = refine_starts(trial.isolate(*trial.lines).values, trial.lines[0])
        trial.lines = [line]
        trial.baseline = trial.baseline.replace(starts=line.starts)
        trial.skipped = fit.k < line.starts[0]
        trial.optimise(ROUGH)
    return trial


def _has_oscillation(fit: Decay) -> bool:
    """Whether the first line turns by a good part of a cycle while it lasts."""
    line = fit.lines[0]
    decay = line.decay[0]
    least_angle = max(decay / 2, np.pi / len(fit.record))
    return bool(least_angle < np.median(line.angle) < np.pi and decay < _FASTEST_DECAY)


def _outscores_noise(fit: Decay) -> bool:
    """Whether its line does better than a relaxation, a drift and noise of any colour."""
    (line,) = fit.lines
    own = dataclasses.replace(fit)
    rival = dataclasses.replace(fit, lines=[])
    rival.fit_noise()
    # Here the baseline may be fast enough to imitate the line.
    limit = max(4 * np.pi / rival.baseline.span + 4 * line.decay[0], 2 * line.angle.mean())
    rival.baseline = growth.try_baseline(
        rival.isolate(rival.baseline), rival.baseline, limit, most=4
    )
    for each in (own, rival):
        for _ in range(2):
            each.fit_noise()
            each.optimise()
    return own.score < rival.score - _LEAD_OVER_NOISE and _has_oscillation(own)


def _is_signal(fit: Decay) -> bool:
    (line,) = fit.lines
    if not _has_oscillation(fit):
        return False
    is_hum = fit.wanted is None and fit.comb and mains.is_like_a_tooth(fit.comb, line)
    if is_hum:
        return False

    size = len(fit.record)
    energy = fit.regression.energy(line.value(fit.k))
    is_significant = energy > 2 * math.log(size) + _ENERGY_MARGIN
    cycles = line.angle.mean() * min(size, line.time_constant) / (2 * np.pi)
    is_strong_and_long = energy > _UNDOUBTED_ENERGY and cycles > _UNDOUBTED_CYCLES
    return is_significant and (is_strong_and_long or line.is_train or _outscores_noise(fit))


def _without_peak(allowed: np.ndarray, peak: search.Peak, size: int) -> np.ndarray:
    """The edges of these intervals, with three linewidths cut out on either side of a peak."""
    reach = 3 * max(2 * np.pi / size, peak.decay)
    place = np.searchsorted(allowed, peak.angle)
    low, high = allowed[place - 1 : place + 1]
    notch = np.clip([peak.angle - reach, peak.angle + reach], low, high)
    return np.insert(allowed, place, notch)


def _find_signal(fit: Decay) -> Decay:
    """The strongest line that is neither hum nor baseline. A slow one comes last."""
    size = len(fit.record)
    allowed = _search_band(fit)
    for _ in range(_MOST_CANDIDATES):
        peak = search.find_peak(fit.residual, allowed)
        if peak is None:
            break
        trial = _try_line(fit, peak, slow=False)
        if _is_signal(trial):
            return trial
        allowed = _without_peak(allowed, peak, size)

    peak = search.find_peak(fit.residual, _search_band(fit), slow=True)
    if peak is not None:
        # The peak of so few cycles may lie at 0.
        peak = peak._replace(angle=max(peak.angle, peak.decay, np.pi / size))
        trial = _try_line(fit, peak, slow=True)
        if _is_signal(trial):
            return trial
    raise NoSignal(fit.comb)


def _find_bursts(fit: Decay) -> Decay | None:
    """A decay or a train of them that is most of the record, whatever its spectrum looks like.

    Shots at even times look like a comb, and those at random phases like a band of noise.
    """
    size = len(fit.record)
    residual = fit.residual.values
    level = math.sqrt(np.median(periodogram(residual - np.nanmean(residual), size)))
    in_white_noise = dataclasses.replace(fit, noise=Noise.white(max(level, fit.floor)))
    peak = search.find_peak(in_white_noise.residual, _search_band(fit))
    if peak is None:
        return None

    trial = _try_line(in_white_noise, peak, slow=False)
    line = trial.lines[0]
    dies_away = line.decay[0] > 3 / size
    lasts_two_cycles = line.decay[0] < line.angle.mean() / (4 * np.pi)
    power = np.var(line.value(fit.k)[~trial.skipped])
    dominates = power > 2 * np.nanvar(trial.residual.values)
    is_burst = dies_away and lasts_two_cycles and dominates
    return trial if is_burst and _has_oscillation(trial) else None


def _search_band(fit: Decay) -> np.ndarray:
    """The lowest and the highest angle to look at."""
    if fit.wanted is None:
        return np.array([0.0, 4.0])  # all of them, with π itself
    two_bins = 4 * np.pi / len(fit.record)
    reach = _WANTED_WITHIN * fit.wanted + two_bins
    return np.array([fit.wanted - reach, fit.wanted + reach])
