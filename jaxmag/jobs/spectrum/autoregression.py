"""An autoregressive model of a record with gaps, and missing samples drawn from it.

The model says that the `whitener` (1, a₁, …, aₚ) turns the record into white innovations, whether
it runs forwards or backwards. It is fitted to the record with a guess in its gaps, the gaps are
drawn again given their neighbours, and so on: this is stochastic expectation maximisation.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Series = Float[np.ndarray, " time"]
Whitener = Float[np.ndarray, " lag"]

_FITTED_PIECES = 16
_PIECE = 2**12  # samples: all the pieces together fix the model, and more would only take time
_MOST_ROUNDS = 100  # bounds the time; a model that has not settled by then is reported
_SLOW = 0.9  # the variance after a round, over that before, from which the model may grow
_SETTLED = 0.003  # the relative change of the variance in a round that ends the search
_ROUNDING = 1e-20  # of the record's variance: smaller innovations are rounding errors
_RIDGE = 1e-12  # keeps rounding from making the precision singular


class Room(NamedTuple):
    """How many samples lie before and after each one, up to a long gap. Within one it is −1."""

    before: Int[np.ndarray, " time"]
    after: Int[np.ndarray, " time"]


class Draw(NamedTuple):
    """The values of the missing samples, and the part of them that is fresh noise."""

    values: Float[np.ndarray, " missing"]
    noise: Float[np.ndarray, " missing"]
    settled: bool


class _Misfit(NamedTuple):
    """Of the innovations without their lines. The `gradient` is that of half their squares."""

    variance: float
    gradient: Series
    has_all_lines: bool


def _burg(pieces: np.ndarray, before: np.ndarray, most: int) -> Whitener:
    """Burg's fit, of the order up to `most` that Akaike's criterion prefers."""
    forward = pieces  # the errors of predicting each sample from those before it
    backward = pieces  # and from those after it
    whitener = np.ones(1)
    best = whitener
    samples = np.sum(before >= 0)
    criterion = 0.0
    best_criterion = 0.0
    for order in range(1, most + 1):
        valid = before[:, order:] >= order
        ahead = forward[:, 1:] * valid
        behind = backward[:, :-1] * valid
        power = np.vdot(ahead, ahead) + np.vdot(behind, behind)
        if power == 0:
            break
        reflection = -2 * np.vdot(ahead, behind) / power
        forward = ahead + reflection * behind
        backward = behind + reflection * ahead
        whitener = np.append(whitener, 0)
        whitener = whitener + reflection * whitener[::-1]
        criterion += samples * math.log(max(1 - reflection**2, _ROUNDING)) + 2
        if criterion < best_criterion:
            best_criterion = criterion
            best = whitener
    return best


def _fitted_pieces(room: Room) -> Int[np.ndarray, "piece time"]:
    """The indices of pieces that are spread over the record."""
    usable = np.flatnonzero(room.before >= 0)
    if len(usable) <= _FITTED_PIECES * _PIECE:
        return usable[None]
    starts = np.linspace(0, len(usable) - _PIECE, _FITTED_PIECES).astype(int)
    return usable[starts[:, None] + np.arange(_PIECE)]


def _filtered(series: Series, whitener: Whitener) -> Series:
    from scipy import signal

    return signal.convolve(series, whitener)[: len(series)]


def _transposed(innovations: Series, whitener: Whitener, before: np.ndarray) -> Series:
    """The transpose of the map from the samples to those innovations that have a whole past."""
    valid = before >= len(whitener) - 1
    return _filtered((innovations * valid)[::-1], whitener)[::-1]


def _lines(innovations: Series, share: float) -> tuple[Series, bool]:
    """Lines that are too weak for the model, and whether all that stand out are among them.

    Only those with this `share` of the strongest one's power are taken. Regular gaps give a line
    weaker images, which fade once the line itself runs through the gaps.
    """
    from scipy import fft

    size = fft.next_fast_len(len(innovations), real=True)
    transform = np.asarray(fft.rfft(innovations, size))
    power = np.abs(transform) ** 2
    # White noise passes this in about one bin of all.
    chance = math.log(len(innovations)) * power.mean()
    strong = share * power.max()
    lines = np.asarray(fft.irfft(transform * (power > max(chance, strong)), size))
    return lines[: len(innovations)], bool(strong <= chance)


def _misfit(series: Series, whitener: Whitener, before: np.ndarray, share: float) -> _Misfit:
    valid = before >= len(whitener) - 1
    innovations = _filtered(series, whitener) * valid
    lines, has_all_lines = _lines(innovations, share)
    innovations -= lines
    variance = float(np.mean(innovations[valid] ** 2))
    return _Misfit(variance, _transposed(innovations, whitener, before), has_all_lines)


def _precision(whitener: Whitener, places: np.ndarray, room: Room) -> np.ndarray:
    """The Hessian of half the squared innovations in the missing samples, as its lower bands."""
    from scipy import linalg

    order = len(whitener) - 1
    # sums[d, k] adds up aₗ·aₗ₊d over l < k. Near a long gap, some of those terms are absent.
    sums = np.cumsum(np.pad(linalg.hankel(whitener) * whitener, ((0, 0), (1, 0))), axis=1)

    def one_way(distance: np.ndarray, behind: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        end = np.minimum(ahead, order) + 1
        return sums[distance, end] - sums[distance, np.clip(order - behind, 0, end)]

    neighbours = np.searchsorted(places, places + order, side="right") - np.arange(len(places))
    bands = np.zeros((neighbours.max(), len(places)))
    for offset, band in enumerate(bands):
        pairs = np.flatnonzero(neighbours > offset)
        early = places[pairs]
        late = places[pairs + offset]
        forward = one_way(late - early, room.before[late], room.after[late])
        backward = one_way(late - early, room.after[early], room.before[early])
        in_one_stretch = late - early <= room.after[early]
        band[pairs] = (forward + backward) / 2 * in_one_stretch
    bands[0] *= 1 + _RIDGE
    return bands


def draw_missing(guess: Series, places: np.ndarray, room: Room, most_order: int) -> Draw:
    """Values for the samples at `places`, whose stretches must be twice `most_order` long."""
    from scipy import linalg

    series = guess.copy()
    white = np.random.default_rng(0).standard_normal(len(series))  # one record, one spectrum
    pieces = _fitted_pieces(room)
    floor = _ROUNDING * series.var()
    # The model grows slowly, or it would take the errors of the first guess for the truth.
    order = min(2, most_order)
    share = 1.0  # of the strongest line's power, from which lines are taken out
    previous_variance = math.inf
    noise = np.zeros(len(places))
    for _ in range(_MOST_ROUNDS):
        whitener = _burg(series[pieces], room.before[pieces], order)
        forward = _misfit(series, whitener, room.before, share)
        backward = _misfit(series[::-1], whitener, room.after[::-1], share)
        gradient = (forward.gradient + backward.gradient[::-1]) / 2
        variance = forward.variance
        # A kick whose covariance is the precision makes the best guess a draw from the posterior.
        kick = math.sqrt(variance) * _transposed(white, whitener, room.before)
        precision = _precision(whitener, places, room)
        right_sides = np.column_stack([gradient, kick])[places]
        step, noise = linalg.solveh_banded(precision, right_sides, lower=True).T
        series[places] += noise - step

        steady = abs(previous_variance - variance) < _SETTLED * variance
        is_complete = forward.has_all_lines and order == most_order
        if variance <= floor or (steady and is_complete):
            return Draw(series[places], noise, settled=True)
        if variance > _SLOW * previous_variance:
            if order == most_order:
                share /= 2
            order = min(2 * order, most_order)
        previous_variance = variance
    return Draw(series[places], noise, settled=False)
