"""Weak shots, which show only to a matched filter once the strong ones are fitted."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from jaxmag.jobs.track.fitting.regression.least_squares import ROUGH, Regression
from jaxmag.jobs.track.fitting.regression.terms import Line, decay_rate

from . import growth
from .growth import Option
from .search import MOST_SHOTS

_DETUNINGS = (-3.0, -1.5, 0.0, 1.5, 3.0)  # from the other shots' frequency, in decay rates
_CLEARANCE = 1.5  # decay times between two starts, at least
_PUNCTUAL = 0.03  # of the period, by which a timed shot's start may be off
_BY_CHANCE = 1e-4  # of a record's noise looking like a shot


class Onset(NamedTuple):
    """`phasor` is the sine plus i times the cosine."""

    start: int
    angle: float
    phasor: complex


def _threshold(tries: float) -> float:
    """The χ² of two degrees of freedom that noise hardly reaches in so many tries."""
    return 2 * math.log(tries / _BY_CHANCE)


def _fading_sums(x: np.ndarray, rate: float) -> np.ndarray:
    """At each sample, the sum of it and the later ones, each weighted with exp(−rate·lag)."""
    # The recursion s[k] − exp(−rate)·s[k + 1] = x[k], as a bidiagonal system.
    bands = np.outer([-math.exp(-rate), 1], np.ones(len(x)))
    return linalg.solve_banded((0, 1), bands, x, check_finite=False)


def _amplitudes(mixed: np.ndarray, present: np.ndarray, rate: float) -> np.ndarray:
    """The complex amplitude of a decay that starts at each sample, by least squares."""
    return 2j * _fading_sums(mixed, rate) / (_fading_sums(present * 1.0, 2 * rate) + 1)


def _fading_part(line: Line, k: np.ndarray) -> np.ndarray:
    """The line's values without any later rise of its envelope, which may be a shot's doing."""
    age = line.locate(k)[1]
    heights = np.abs(line.envelope(np.arange(age.max() + 1)))
    top = int(np.argmax(heights))
    share = np.ones(len(heights))
    share[top:] = np.minimum.accumulate(heights[top:]) / (heights[top:] + 1e-300)
    return line.value(k) * share[age]


def _period(starts: np.ndarray) -> float | None:
    """The period, if each shot follows the last by a whole number of them."""
    gaps = np.diff(starts)
    if not gaps.size:
        return None
    counts = np.rint(gaps / gaps.min())
    period = gaps.sum() / counts.sum()
    return float(period) if np.abs(gaps / period - counts).max() < _PUNCTUAL else None


def _slots(starts: np.ndarray, size: int) -> np.ndarray:
    """The samples at which the rhythm of these shots calls for another."""
    period = _period(starts)
    if period is None:
        return np.zeros(0, int)
    numbers = np.arange(-math.floor(starts[0] / period + _PUNCTUAL), size / period)
    numbers = np.setdiff1d(numbers, np.rint((starts - starts[0]) / period))
    slots = np.maximum(np.rint(starts[0] + period * numbers), 0).astype(int)
    return slots[slots < size - period / 2]


def _candidate_starts(gains: np.ndarray, starts: np.ndarray, rate: float) -> list[int]:
    """Where a new shot would lower χ² by more than chance. Those that are due come first."""
    size = len(gains)
    local_best = ndimage.maximum_filter1d(gains, 2 * round(_CLEARANCE / rate) + 1)
    tries = 10 * size * rate  # each decay time gives noise some ten fresh ones
    anywhere = np.flatnonzero((gains == local_best) & (gains > _threshold(tries)))

    # Where a shot is due there are far fewer tries, so a fainter one counts.
    slots = _slots(starts, size)
    due = slots[gains[slots] > _threshold(len(_DETUNINGS) * max(len(slots), 1))]
    due = due[gains[due] > local_best[due] / 2]  # or the shot is truly off its time
    return due.tolist() + anywhere.tolist()


def weak_onsets(regression: Regression, line: Line, known: np.ndarray) -> list[Onset]:
    """Where the values, which hold this line alone, jump to a decay that is not yet `known`."""
    k = regression.k
    rate = decay_rate(line)
    has_room_for_shots = 2 * _CLEARANCE / len(k) < rate < 1
    if not has_room_for_shots:
        return []
    # After a gap the whitening is incomplete, and a drift would come through as a click.
    usable = regression.history == regression.noise.order
    white = regression.whiten(regression.values - known) * usable
    angles = line.angle.mean() + rate * np.array(_DETUNINGS)
    amplitudes = np.array([_amplitudes(white * np.exp(-1j * a * k), usable, rate) for a in angles])
    best = np.argmax(np.abs(amplitudes), axis=0)
    heights = np.abs(amplitudes[best, k])
    gains = heights**2 * _fading_sums(usable * 1.0, 2 * rate) / 2

    def before(x: np.ndarray) -> np.ndarray:
        """The amplitude just before each sample, by the same filter run backwards."""
        mixed = [(x * usable * np.exp(-1j * angle * k))[::-1] for angle in angles]
        backwards = [_amplitudes(row, usable[::-1], 2 * rate)[::-1] for row in mixed]
        return np.abs(backwards)[best, k]

    # A tone, a beat or a misfit is as strong before any sample as after it.
    sudden = heights > 1.5 * before(white)
    if len(line.starts) == 1:
        # Its own tail, lost where the frequency moved away, has a quarter of what came before.
        sudden &= heights > 0.6 * before(regression.whiten(regression.values))
    sudden |= k * rate < 0.5  # too little comes before these to judge them by

    taken = list(line.starts)
    onsets = []
    for start in _candidate_starts(gains, line.starts, rate):
        clear = np.abs(np.subtract(taken, start)).min() > _CLEARANCE / rate
        if clear and sudden[start] and regression.present[start]:
            angle = angles[best[start]]
            response = np.polyval(regression.noise.taps[-1, ::-1], np.exp(-1j * angle))
            phasor = amplitudes[best[start], start] * np.exp(1j * angle * start) / response
            onsets.append(Onset(int(start), angle, phasor))
            taken.append(start)
    return sorted(onsets, key=lambda onset: onset.start)


def empty_slots(regression: Regression, line: Line, seen: list[int]) -> list[int]:
    """Where a shot was due between two others, and the record shows none."""
    starts = line.starts
    slots = _slots(starts, len(regression.k))
    reach = np.diff(starts).min(initial=len(regression.k)) // 2
    empty = []
    for slot in slots[(slots > starts[0]) & (slots < starts[-1])]:
        was_recorded = regression.present[slot : slot + reach].mean() > 0.5
        has_weak_shot = any(abs(slot - start) <= reach for start in seen)
        if was_recorded and not has_weak_shot:
            empty.append(int(slot))
    return empty


def _with_shots(lines: list[Line], onsets: list[Onset]) -> list[Line]:
    """The first line sets in with each onset. The others are left to the next optimisation."""
    starts = np.array([onset.start for onset in onsets])
    places = np.searchsorted(lines[0].starts, starts)

    def insert(line: Line, angles: object, phasors: np.ndarray) -> Line:
        return line.replace(
            starts=np.insert(line.starts, places, starts),
            angle=np.insert(line.angle, places, np.asarray(angles)),
            sine=np.insert(line.sine, places, np.real(phasors)),
            cosine=np.insert(line.cosine, places, np.imag(phasors)),
        )

    phasors = np.array([onset.phasor for onset in onsets]) / lines[0].envelope(np.array(0.0))
    first = insert(lines[0], [onset.angle for onset in onsets], phasors)
    return [first, *(insert(line, line.angle.mean(), 0 * phasors) for line in lines[1:])]


def try_more(regression: Regression, lines: list[Line]) -> list[Option]:
    """The lines with the weak shots that follow their first start, if there are any."""
    first = lines[0]
    onsets = weak_onsets(regression.without(lines[1:]), first, _fading_part(first, regression.k))
    if not onsets or len(first.starts) + len(onsets) > MOST_SHOTS:
        return []
    more = regression.optimise(_with_shots(lines, onsets), ROUGH)
    more = growth.try_envelopes(regression, more)
    # The search for each start costs as much as a parameter.
    return [Option(more, regression.cost(more) + regression.penalty * len(onsets))]


def hides_a_shot(line: Line, size: int) -> bool:
    """Whether the shots' envelope rises again at an age that only the longer ones reach."""
    lengths = np.diff(line.starts, append=size)
    if len(lengths) < 2:
        return False
    envelope = np.abs(line.envelope(np.arange(lengths.max())))
    shared = int(lengths[:-1].min())  # the last shot may be cut off
    lowest = np.minimum.accumulate(envelope[shared // 2 :])[shared - shared // 2 :]
    margin = 0.0 if line.q else 0.02 * envelope.max()  # a walk lets the faintest rise do harm
    return bool(np.any(envelope[shared:] > 3 * lowest + margin))
