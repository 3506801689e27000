"""The centre, the width and the slope of a dispersive curve of any shape.

Low polynomials are fitted near its two extremes and between them. The noise is read off the next
higher orders, which lie just above the fit in frequency: so coloured noise counts, and so does a
curve that the polynomials miss. A slower ripple shows only in fits elsewhere in the sweep.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, legendre

_BINS = 400  # of the first, rough look at the curve
_SMOOTHED_BINS = 5
_REACH = 0.25  # of each fit, to either side, in distances between the extremes
_DEGREE = 5  # a Lorentzian's slope is then off by under 0.1 %
_SPARE_ORDERS = 24  # from which the noise is known to 15 %
_SAMPLES_FOR_AN_ORDER = 2
FEWEST = _SAMPLES_FOR_AN_ORDER * (_DEGREE + 4)  # samples in a fit
_ROUNDS = 3  # of moving the fits to where the last ones put the extremes
_FINE = np.linspace(-1, 1, 2001)
_LEAST_LOBE = 0.2  # of the whole height, by which each extreme lies beyond the ends' mean
_DIFFERENT = 6  # standard errors between the slopes of a wide and a narrow fit
_RED = 3  # the power of the lower spare orders over the upper ones', which chance gives in 1 of 700
_NEIGHBOURS = 6  # windows to each side of a fit, in which a ripple would show too
_FEWEST_NEIGHBOURS = 2
_MEDIAN_SIZE = 0.6745  # of a normal variable, in standard deviations
_CLEAR_RIPPLE = 2  # times a fit's own noise
_NARROWED = 0.75  # of the usual window: between it and its half
_NARROW = 0.02  # of the slope, by which a narrow line changes it
_FLAT = 0.76  # of a top's breadth, at a quarter of the depth. A parabola keeps a half
_TOP = 0.08  # of the height: that depth
_EDGE = 0.03  # of the range: an extreme this near an end is only that end


class Ramp(NamedTuple):
    field: np.ndarray
    signal: np.ndarray


class Figures(NamedTuple):
    """At the field `zero` the signal has the `level` halfway between its extremes, and the `slope`.

    The extremes lie `width` apart in the field, and `height` in the signal.
    """

    zero: float
    slope: float
    width: float
    level: float
    height: float


class _Fit(NamedTuple):
    """Its coefficients' covariance is `spreads`·`spreads`ᵀ, from the `noise` of the `spare` orders.

    `border` has the sizes of the last order that is fitted and the first that is not.
    """

    polynomial: Legendre
    spreads: np.ndarray
    spare: np.ndarray
    noise: float
    border: np.ndarray


def pooled(ramps: list[Ramp]) -> Ramp:
    return Ramp(*map(np.concatenate, zip(*ramps, strict=True)))


def binned(ramp: Ramp, bins: int = _BINS) -> Ramp:
    """The means over equal numbers of samples, in the order of the field."""
    order = np.argsort(ramp.field, kind="stable")
    edges = np.unique(np.linspace(0, len(order), bins + 1).astype(int))
    return Ramp(*(np.add.reduceat(x[order], edges[:-1]) / np.diff(edges) for x in ramp))


def _fit(ramp: Ramp, window: np.ndarray) -> _Fit | None:
    """None if the ramp does not cover the window."""
    x = (2 * ramp.field - window.sum()) / np.ptp(window)
    inside = np.abs(x) <= 1
    x = x[inside]
    orders = min(_DEGREE + 1 + _SPARE_ORDERS, len(np.unique(x)) // _SAMPLES_FOR_AN_ORDER)
    if orders * _SAMPLES_FOR_AN_ORDER < FEWEST or np.ptp(x) < 1.6:
        return None
    basis, triangle = np.linalg.qr(legendre.legvander(x, orders - 1))
    fitted, spare = np.split(basis.T @ ramp.signal[inside], [_DEGREE + 1])
    inverse = np.linalg.inv(triangle[: _DEGREE + 1, : _DEGREE + 1])
    # So few orders give the noise that the errors have the variance of Student's t.
    noise = np.sqrt(np.sum(spare**2) / (len(spare) - 2))
    border = np.array([fitted[-1], spare[0]])
    return _Fit(Legendre(inverse @ fitted, window), inverse * noise, spare, noise, border)


def _neighbours(window: np.ndarray) -> list[np.ndarray]:
    return [window + n * np.ptp(window) for n in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if n]


def ripple(ramp: Ramp, window: np.ndarray) -> float:
    """The factor by which the window's fit understates its noise, to judge by its neighbours.

    A line is in one place, but hum ripples the whole sweep, and may lie below the spare orders.
    """
    beside = list(filter(None, (_fit(ramp, other) for other in _neighbours(window))))
    own = _fit(ramp, window)
    if not (own and own.noise) or len(beside) < _FEWEST_NEIGHBOURS:
        return 1.0
    factor = np.median(np.abs([fit.border for fit in beside])) / _MEDIAN_SIZE / own.noise
    return float(factor) if factor > _CLEAR_RIPPLE else 1.0


def _settled(polynomial: Legendre, miss: Legendre, start: float) -> float:
    """The root of `miss` near `start`, by Newton's method within the polynomial's window."""
    low, high = polynomial.domain
    for _ in range(4):
        start = float(np.clip(start - miss(start) / miss.deriv()(start), low, high))
    return start


def _figures(middle: Legendre, *extremes: Legendre) -> np.ndarray:
    """`extremes` are the fits about the greatest and the least signal, if the sweep has them."""

    def fine(polynomial: Legendre) -> np.ndarray:
        return np.interp(_FINE, (-1, 1), polynomial.domain)

    places = []
    for polynomial, sign in zip(extremes, (1, -1), strict=False):
        rough = fine(polynomial)[np.argmax(sign * polynomial(fine(polynomial)))]
        places.append(_settled(polynomial, polynomial.deriv(), rough))
    tops = [polynomial(place) for polynomial, place in zip(extremes, places, strict=True)]
    level = np.mean(tops) if tops else middle(middle.domain.mean())
    rough = fine(middle)[np.argmin(np.abs(middle(fine(middle)) - level))]
    zero = _settled(middle, middle - level, rough)
    width, height = (np.ptp(x) if x else np.nan for x in (places, tops))
    return np.array([zero, middle.deriv()(zero), width, level, height, *places])


def _rough_extremes(ramp: Ramp) -> np.ndarray | None:
    """The fields of the greatest and the least signal. None if the curve only rises or falls."""
    field, signal = binned(ramp)
    smooth = np.convolve(
        np.pad(signal, _SMOOTHED_BINS // 2, "edge"), np.ones(_SMOOTHED_BINS), "valid"
    )
    places = field[[np.argmax(smooth), np.argmin(smooth)]]
    if np.ptp(places) > (1 - 2 * _EDGE) * np.ptp(field):
        return None
    baseline = (smooth[0] + smooth[-1]) / 2
    if min(smooth.max() - baseline, baseline - smooth.min()) < _LEAST_LOBE * np.ptp(smooth):
        raise ValueError(
            "The sweep's signal has one peak, and not the two lobes of a dispersive curve. Give "
            "the lock-in's output, over a sweep that passes both of its extremes."
        )
    return places


def find_windows(ramp: Ramp) -> np.ndarray:
    """Those of the fits: in the middle, and then about the extremes if the sweep has them."""
    places = _rough_extremes(ramp)
    ends = ramp.field.min(), ramp.field.max()
    if places is None:
        return np.array([ends])
    centres = np.append(places.mean(), places)
    for _ in range(_ROUNDS):
        windows = centres[:, None] + _REACH * np.ptp(centres[1:]) * np.array([-1, 1])
        fits = _fits(ramp, np.clip(windows, *ends))
        if fits is None:
            raise ValueError(
                f"The sweep does not resolve a resonance: it needs {2 * FEWEST} different fields "
                "between the signal's extremes. Sweep more slowly or over less, or average more."
            )
        centres = _figures(*(fit.polynomial for fit in fits))[[0, -2, -1]]
    width = np.ptp(centres[1:])
    if np.abs(np.subtract.outer(centres[1:], ends)).min() < _EDGE * width:
        raise ValueError("The sweep ends before one of the signal's extremes. Sweep past both.")
    windows = np.clip(centres[:, None] + _REACH * width * np.array([-1, 1]), *ends)
    windows[0] = _resolving_window(ramp, windows[0])
    return windows


def _narrowing(ramp: Ramp, window: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The window halved again and again, with the slope at its centre and that slope's error."""
    centre = window.mean()
    windows, slopes, errors = [], [], []
    while (fit := _fit(ramp, window)) and len(fit.spare) == _SPARE_ORDERS:
        moves = [Legendre(spread, window).deriv()(centre) for spread in fit.spreads.T]
        # Behind a low-pass, a narrow fit's highest orders have too little noise.
        redness = np.std(fit.spare[: _SPARE_ORDERS // 3]) / (np.std(fit.spare) or 1)
        windows.append(window)
        slopes.append(fit.polynomial.deriv()(centre))
        errors.append(np.linalg.norm(moves) * max(redness, 1))
        window = (window + centre) / 2
    return windows, np.array(slopes), np.array(errors)


def _resolving_window(ramp: Ramp, window: np.ndarray) -> np.ndarray:
    """It is halved while a narrower fit has another slope, as a narrow second line makes it."""
    windows, slopes, errors = _narrowing(ramp, window)
    # A line that a fit misses also swells its error, so the narrower fits are held by their own.
    gaps = np.triu(np.abs(np.subtract.outer(slopes, slopes))) / _DIFFERENT
    if (gaps > errors)[:1].any():  # but narrowing onto a ripple changes the slope anywhere
        beside = [_narrowing(ramp, other)[1] for other in _neighbours(window)]
        for level in range(len(errors)):
            changes = [abs(own[level] - own[0]) for own in beside if len(own) > level]
            errors[level] = max(errors[level], np.median(changes or 0) / _MEDIAN_SIZE)
    differs = gaps > errors
    if not differs[:1].any():
        return window
    # The first that agrees may still be off by a few errors, and the next is not.
    return windows[min(int(np.argmin(differs.any(axis=1))) + 1, len(windows) - 1)]


def has_narrow_line(ramp: Ramp, window: np.ndarray, figures: Figures) -> bool:
    """Whether the fit had to narrow to this window, for a slope that the whole middle has not."""
    wide = figures.zero + _REACH * figures.width * np.array([-1, 1])
    fit = _fit(ramp, wide) if np.ptp(window) < _NARROWED * np.ptp(wide) else None
    return bool(fit and abs(fit.polynomial.deriv()(figures.zero) / figures.slope - 1) > _NARROW)


def has_slow_noise(ramp: Ramp, windows: np.ndarray) -> bool:
    """Whether the noise rises towards the fits' own orders, where it is then underestimated."""
    spares = [fit.spare for fit in _fits(ramp, windows) or () if len(fit.spare) == _SPARE_ORDERS]
    if len(spares) < 3:
        return False
    power = np.square(spares)  # the first two orders hold the shape's own remainder
    return bool(power[:, 2:10].mean() > _RED * power[:, 12:].mean())


def has_flat_top(ramp: Ramp) -> bool:
    """Whether an extreme is a plateau, as an amplifier that saturates leaves it under its noise."""
    field, signal = binned(ramp)
    for depth in (signal.max() - signal, signal - signal.min()):
        inner, outer = (field[depth <= share * _TOP * np.ptp(signal)] for share in (0.25, 1))
        if len(inner) >= FEWEST and np.ptp(inner) > _FLAT * np.ptp(outer):
            return True
    return False


def _fits(ramp: Ramp, windows: np.ndarray) -> list[_Fit] | None:
    fits = [_fit(ramp, window) if np.ptp(window) else None for window in windows]
    return None if None in fits else [fit for fit in fits if fit]


def measure(ramp: Ramp, windows: np.ndarray) -> tuple[Figures, Figures] | None:
    """The figures and their standard errors, or None if the ramp does not cover the windows."""
    fits = _fits(ramp, windows)
    if fits is None:
        return None
    polynomials = [fit.polynomial for fit in fits]
    size = len(Figures._fields)
    variances = np.zeros(size)
    for place, fit in enumerate(fits):
        for spread in fit.spreads.T:  # each is an independent error of one standard deviation
            moved = Legendre(fit.polynomial.coef + spread, fit.polynomial.domain)
            back = Legendre(fit.polynomial.coef - spread, fit.polynomial.domain)
            above, below = (
                _figures(*polynomials[:place], own, *polynomials[place + 1 :])
                for own in (moved, back)
            )
            variances += ((above - below)[:size] / 2) ** 2
    return Figures(*_figures(*polynomials)[:size]), Figures(*np.sqrt(variances))
