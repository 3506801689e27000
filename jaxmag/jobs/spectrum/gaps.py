"""Bridging a record's short gaps with samples that have the spectrum of the rest.

A straight line across a gap would lack the noise of the samples that it stands for, and its error
beside a strong line would spread over all frequencies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .autoregression import Room, Series, draw_missing

Flags = Bool[np.ndarray, " time"]

LONGEST = 128  # samples in a gap
_MOST_MISSING = 1 / 3  # of the samples, beyond which the model would mostly be fitted to itself
_HIGHEST_ORDER = 256  # resolves some fifty harmonics of the mains
_SAMPLES_PER_COEFFICIENT = 20  # with fewer, the model of a short record would fit its noise
_MOST_ENTRIES = 2**26  # in the precision of the missing samples, which lowers a huge record's order


class Bridged(NamedTuple):
    """`noise` is the part of the `series` that was drawn at random, and is zero elsewhere."""

    series: Series
    noise: Series
    settled: bool = True


def runs(flags: Flags) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def _short_gaps(missing: Flags, longest: int) -> Flags:
    """The samples in the shortest gaps, as many of them as may be bridged."""
    starts, lengths = runs(missing)
    has_both_neighbours = (starts > 0) & (starts + lengths < len(missing))
    short = has_both_neighbours & (lengths <= longest)
    ascending = np.sort(lengths[short])
    bridged = np.cumsum(ascending)
    too_many = bridged > _MOST_MISSING * (bridged + np.sum(~missing))
    # All gaps of one length or none: segments would crowd into a part where many were bridged.
    short &= lengths < ascending[too_many].min(initial=longest + 1)
    flags = np.zeros_like(missing)
    flags[missing] = np.repeat(short, lengths)
    return flags


def _room(usable: Flags, shortest: int) -> Room:
    """Within each stretch of usable samples. Those shorter than `shortest` count as gaps."""
    starts, lengths = runs(usable)
    length = np.repeat(lengths, lengths)
    before = np.flatnonzero(usable) - np.repeat(starts, lengths)
    room = Room(np.full(len(usable), -1), np.full(len(usable), -1))
    room.before[usable] = np.where(length >= shortest, before, -1)
    room.after[usable] = np.where(length >= shortest, length - 1 - before, -1)
    return room


def bridge(series: Series) -> Bridged:
    """The series with its short gaps filled in. NaN is a missing sample."""
    missing = np.isnan(series)
    known = np.flatnonzero(~missing)
    affordable = len(known) // _SAMPLES_PER_COEFFICIENT
    short = _short_gaps(missing, min(LONGEST, affordable))
    if not short.any():
        return Bridged(series, 0 * series)
    usable = ~missing | short
    _, lengths = runs(usable)

    # A stretch must be twice the order long. This keeps those down to half the typical length.
    typical_stretch = int(np.median(np.repeat(lengths, lengths)))
    order = min(_HIGHEST_ORDER, affordable, typical_stretch // 4, _MOST_ENTRIES // short.sum())
    room = _room(usable, 2 * order)
    places = np.flatnonzero(short & (room.before >= 0))
    if order == 0 or not places.size:
        return Bridged(series, 0 * series)

    # The model is of a stationary series, so the trend is taken out and put back.
    time = np.arange(len(series))
    trend = np.polynomial.Polynomial.fit(known, series[known], 1)(time)
    guess = np.interp(time, known, (series - trend)[known])
    draw = draw_missing(guess, places, room, order)
    bridged = series.copy()
    bridged[places] = trend[places] + draw.values
    noise = 0 * bridged  # with NaN in the gaps that remain
    noise[places] = draw.noise
    return Bridged(bridged, noise, draw.settled)
