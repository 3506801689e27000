"""Whether a record holds a signal, and its first model: one line, in one shot or many."""

import dataclasses
import math

import numpy as np
from scipy import ndimage

from .decay import NEVER, Decay
from .refinements import growth, mains, multiplets, search
from .regression.noise import Noise, find_periodogram
from .regression.terms import Baseline, Comb

_MOST_CANDIDATES = 8
_MISFIT = 1.5  # χ² a sample, beyond what a rough guess of the noise explains
_LEAST_PROGRESS = 0.05  # the share of the misfit that one of a few beating lines takes away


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
    if bursts is not None and len(bursts.lines[0].starts) >= 3:
        return bursts
    if fit.grow_comb():
        fit.guess_noise()
        fit.grow_comb()
    try:
        return _find_signal(fit)
    except NoSignal:
        if bursts is None:
            raise
        return bursts


def _as_beats(fit: Decay, record: np.ndarray) -> Decay | None:
    """The fit with several lines from the first sample on, if its starts were only their beats."""
    (line,) = fit.lines
    first = np.flatnonzero(np.isfinite(record))[:1]
    if np.array_equal(line.starts, first) or fit.shots_left_out:
        return None
    fit = dataclasses.replace(fit)
    fit.guess_noise()
    left = fit.isolate()
    cost = left.find_energy(left.values)
    if cost < _MISFIT * left.present.sum():
        return None
    level = np.array([np.nanmedian(fit.baseline.value(left.k))])
    baseline = Baseline(first, len(record) - first[0], level)
    whole = dataclasses.replace(
        fit, record=record, skipped=left.k < first, baseline=baseline, lines=[], end=NEVER
    )
    peak = search.Peak(0.0, float(line.angle.mean()), 3 / len(record), int(first[0]))
    whole.lines = [search.start_line(whole.isolate(), peak, first)]
    whole.optimise(3.0)
    regression = whole.isolate(*whole.lines, whole.baseline)
    last = regression.find_cost([*whole.lines, whole.baseline])
    for more in multiplets.add_lines(regression, whole.lines, whole.baseline, goal=cost):
        if more.cost > (1 - _LEAST_PROGRESS) * last:
            break
        last = more.cost
        whole.lines = whole.order(more.lines)
    if not (last < cost and multiplets.are_credible(whole.lines, len(record))):
        return None
    whole.optimise(3.0)
    whole.guess_noise()
    left = whole.isolate()
    # No sum of a few lines can jump, so a true start would stand out of what they leave.
    local = ndimage.uniform_filter1d(left.whiten(left.values) ** 2, 64)
    return whole if local[line.starts].max() < _MISFIT**2 else None


def _try_line(fit: Decay, peak: search.Peak, *, slow: bool) -> Decay:
    rest = fit.isolate()
    starts = search.find_starts(rest, peak)
    if slow:
        starts = np.array([peak.start])
    # A last shot that is cut off too soon is left out, as are those beyond the limit.
    whole = np.sum(starts < len(rest.k) - np.median(np.diff(starts)) / 8) if len(starts) > 1 else 1
    record, end, many = fit.record, fit.end, len(starts) > search.MOST_SHOTS
    if (kept := min(whole, search.MOST_SHOTS)) < len(starts):
        end, starts = int(starts[kept]) - 2, starts[:kept]
        record = np.where(rest.k < end, record, np.nan)
    level = np.array([np.nanmedian(fit.baseline.value(rest.k))])
    trial = dataclasses.replace(
        fit,
        record=record,
        skipped=rest.k < starts[0],
        baseline=Baseline(starts, len(record) - starts[0], level),
        shots_left_out=many,
        end=end,
    )
    trial.lines = [search.start_line(trial.isolate(), peak, starts)]
    if not slow:
        trial.grow_baseline()
    trial.optimise(3.0)
    if _has_oscillation(trial):
        trial.skipped = trial.skipped & False
        line = search.refine_starts(trial.isolate(*trial.lines).values, trial.lines[0])
        trial.lines, trial.baseline = [line], trial.baseline.replace(starts=line.starts)
        trial.skipped = rest.k < line.starts[0]
        trial.optimise(3.0)
    return trial


def _has_oscillation(fit: Decay) -> bool:
    """Whether the first line turns by a good part of a cycle while it lasts."""
    angle, decay = fit.lines[0].angle, fit.lines[0].decay[0]
    least = max(decay / 2, np.pi / len(fit.record))
    return bool(least < np.median(angle) < np.pi and decay < 0.25)


def _beats_noise(fit: Decay) -> bool:
    """Whether its line does better than a relaxation, a drift and noise of any colour."""
    (line,) = fit.lines
    own, rival = dataclasses.replace(fit), dataclasses.replace(fit, lines=[])
    rival.fit_noise()
    slowest = max(4 * np.pi / rival.baseline.span + 4 * line.decay[0], 2 * line.angle.mean())
    rival.baseline = growth.try_baseline(rival.isolate(rival.baseline), rival.baseline, slowest, 4)
    for each in (own, rival):
        for _ in range(2):
            each.fit_noise()
            each.optimise()
    return own.score < rival.score - 5 and _has_oscillation(own)


def _is_signal(fit: Decay) -> bool:
    regression, (line,), size = fit.regression, fit.lines, len(fit.record)
    if not _has_oscillation(fit) or (
        fit.wanted is None and fit.comb and mains.is_like_a_tooth(fit.comb, line)
    ):
        return False
    energy = regression.find_energy(line.value(regression.k))
    cycles = line.angle.mean() * min(size, 1 / max(line.decay[0], 1e-300)) / (2 * np.pi)
    beyond_doubt = energy > 300 and cycles > 4 or len(line.starts) > 2
    return energy > 2 * math.log(size) + 20 and (beyond_doubt or _beats_noise(fit))


def _find_signal(fit: Decay) -> Decay:
    """The strongest line that is neither hum nor baseline. Slow ones come last."""
    size = len(fit.record)
    for slow in (False, True):
        allowed = _choose_band(fit)
        for _ in range(_MOST_CANDIDATES):
            if (peak := search.find_peak(fit.isolate(), allowed, slow=slow)) is None:
                break
            if slow:  # the peak of so few cycles may lie at 0
                peak = peak._replace(angle=max(peak.angle, peak.decay, np.pi / size))
            trial = _try_line(fit, peak, slow=slow)
            if _is_signal(trial):
                return trial
            if slow:
                break
            reach = 3 * max(2 * np.pi / size, peak.decay)
            place = np.searchsorted(allowed, peak.angle)
            notch = np.clip(
                [peak.angle - reach, peak.angle + reach], *allowed[place - 1 : place + 1]
            )
            allowed = np.insert(allowed, place, notch)
    raise NoSignal(fit.comb)


def _find_bursts(fit: Decay) -> Decay | None:
    """A decay or a train of them that is most of the record, whatever its spectrum looks like.

    Shots at even times look like a comb, and those at random phases like a band of noise.
    """
    residual, size = fit.isolate().values, len(fit.record)
    level = math.sqrt(np.median(find_periodogram(residual - np.nanmean(residual), size)))
    plain = dataclasses.replace(fit, noise=Noise(np.zeros(0), max(level, fit.floor)))
    if (peak := search.find_peak(plain.isolate(), _choose_band(fit))) is None:
        return None
    trial = _try_line(plain, peak, slow=False)
    line, left = trial.lines[0], np.nanvar(trial.isolate().values)
    fades = 3 / size < line.decay[0] < line.angle.mean() / (4 * np.pi)
    power = np.var(line.value(np.arange(size))[~trial.skipped])
    return trial if fades and power > 2 * left and _has_oscillation(trial) else None


def _choose_band(fit: Decay) -> np.ndarray:
    if fit.wanted is None:
        return np.array([0.0, 4.0])
    return fit.wanted + np.array([-1, 1]) * (0.02 * fit.wanted + 4 * np.pi / len(fit.record))
