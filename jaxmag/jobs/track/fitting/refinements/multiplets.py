"""Several lines, whose beats must not pass for one line with a changing frequency."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmag.jobs.track.fitting.regression import splines
from jaxmag.jobs.track.fitting.regression.least_squares import ROUGH, Regression, Trial
from jaxmag.jobs.track.fitting.regression.terms import Baseline, Line, decay_rate

from . import growth, search
from .growth import Option

MOST_LINES = 8
_SEARCH = 2  # the search over frequencies costs as much as two more parameters
_RISE = 0.1  # of an amplitude's greatest height, by which beats lift it from an earlier low
_ALIKE = 4.0  # the factor within which the decay rates of overlapping lines must agree

_TOLERANCE = 1.0  # in χ², finer than a rough fit's, since sets of lines are compared by it
_BROAD = 20  # a line of so many times the first one's width is another thing, wherever it lies


def _bend(line: Line, span: float) -> Line:
    """With an envelope that is free to leave the exponential."""
    return line.replace(shape=np.ones(4), shape_span=span) if line.is_exponential else line


def _with_best_envelopes(regression: Regression, lines: list[Line]) -> list[Line]:
    """They bend together, since each may have made up for another's wrong envelope."""
    span = growth.candidate_spans(regression, lines[0])[-1]
    bent = regression.optimise([_bend(line, span) for line in lines], ROUGH)
    choices = [lines, bent]
    far_from_exponential = regression.cost(bent) < regression.cost(lines) / 2
    if far_from_exponential:
        choices.append(regression.optimise(growth.try_envelopes(regression, bent), ROUGH))
    return min(choices, key=regression.cost)


def _halves(line: Line) -> list[Line]:
    """Two lines that sum to nearly this one, a linewidth apart."""
    return [
        line.replace(angle=line.angle + shift, sine=line.sine / 2, cosine=line.cosine / 2)
        for shift in (-line.decay[0], line.decay[0])
    ]


def add_lines(
    regression: Regression,
    lines: Sequence[Line],
    baseline: Baseline,
    *,
    goal: float,
    bend: bool = True,
) -> Iterator[Option]:
    """These lines and the strongest of what is left, then with the next too, and so on.

    The baseline moves with them, since it may have taken up some of a missing line. With `bend`
    their envelopes may leave the exponential. It ends once the cost `goal` is out of reach.
    """
    more = list(lines)
    last = regression.without([baseline]).cost(lines)
    while len(more) < MOST_LINES:
        rest = regression.without([*more, baseline])
        peak = search.find_peak(rest)
        if peak is not None:
            guesses = [[*more, search.initial_line(rest, peak, lines[0].starts)]]
        elif not bend and last > goal:  # a line that others overlap leaves no peak
            guesses = [[*more[:i], *_halves(line), *more[i + 1 :]] for i, line in enumerate(more)]
        else:
            return
        fits: list[Any] = [regression.optimise([*guess, baseline], _TOLERANCE) for guess in guesses]
        *more, baseline = min(fits, key=regression.cost)
        if not all(0 < angle < np.pi for line in more for angle in line.angle):
            return
        alone = regression.without([baseline])
        if bend:
            more = _with_best_envelopes(alone, more)
        searches = _SEARCH * regression.penalty * (len(more) - len(lines))
        best = Option(more, alone.cost(more) + searches)
        yield best
        # The strongest comes first, so those that follow will hardly gain more each.
        gain = last - best.cost
        lowest_possible = best.cost - gain * (MOST_LINES - len(more))
        if lowest_possible > goal:
            return
        last = best.cost


def _gap(one: Line, other: Line) -> float:
    return abs(float(one.angle.mean() - other.angle.mean()))


def are_distinct(lines: Sequence[Line], first_new: int, size: int) -> bool:
    """Whether each new line stands apart from those before it, or is far broader than the first."""
    # A bent envelope may rise before it falls, which makes its line no narrower.
    rates = [max(abs(decay_rate(line)), line.decay[0]) for line in lines]
    for new in range(first_new, len(lines)):
        # What is left of the nearest gap, beyond both lines' full widths.
        clearance = min(
            _gap(lines[new], lines[old]) - 2 * (rates[new] + rates[old]) for old in range(new)
        )
        apart = clearance > np.pi / size  # half the record's resolution
        broad = rates[new] > _BROAD * max(rates[0], 1 / size)
        within_walk = lines[0].q and _gap(lines[new], lines[0]) * lines[0].knot_spacing < 2 * np.pi
        if within_walk or not (apart or broad):
            return False
    return True


def are_credible(lines: Sequence[Line], size: int) -> bool:
    """Whether those that overlap are exponentials of like width, which beat while they last.

    Without that demand, a few lines could imitate any envelope and any walk.
    """
    for i, line in enumerate(lines):
        for other in lines[:i]:
            if are_distinct([other, line], 1, size):
                continue
            slow, fast = sorted(max(each.decay[0], 1 / size) for each in (line, other))
            exponential = line.is_exponential and other.is_exponential
            alike = fast < _ALIKE * slow
            beating = _gap(line, other) > slow / 2
            if not (exponential and alike and beating):
                return False
    return True


def blended(lines: Sequence[Line], size: int) -> list[Line]:
    """The lines that overlap the first so closely that the record cannot vouch for their number.

    Two exponentials are safe at any distance, and so are more that lie a linewidth apart.
    """
    first = lines[0]
    near = [line for line in lines[1:] if not are_distinct([first, line], 1, size)]
    flexible = first.q or not all(line.is_exponential for line in (first, *near))
    merged = any(_gap(first, line) < first.decay[0] + line.decay[0] for line in near)
    return near if flexible or (merged and len(near) > 1) else []


def has_beats(amplitude: Trial) -> bool:
    """Whether a free complex amplitude rises again in size, which a walk's never does."""
    ages = np.linspace(0, amplitude.span, 4 * len(amplitude.coefficients[0]))
    sizes = np.hypot(*(splines.evaluate(c, amplitude.span, ages) for c in amplitude.coefficients))
    return bool(np.max(sizes - np.minimum.accumulate(sizes)) > _RISE * sizes.max())


def is_modulation(regression: Regression, lines: Sequence[Line]) -> bool:
    """Whether they are one line's sidebands: its phase swings, but its amplitude does not beat."""
    phasors = [np.array(line.phasor_at(regression.k)) for line in lines]
    real, imaginary = np.sum(phasors, axis=0)
    strongest = max(phasors, key=lambda phasor: np.sum(phasor**2))
    # The phase of their sum, under the envelope of the strongest.
    carrier = np.nan_to_num(np.hypot(*strongest) * imaginary / np.hypot(real, imaginary))
    age = lines[0].locate(regression.k)[1]
    span = growth.candidate_spans(regression, lines[0])[-1]
    smooth = regression.try_splines(age, [carrier], span, most=1)
    cost = regression.energy(regression.values) - smooth.gain
    return cost < regression.misfit(lines) + 2 * regression.penalty


def revival_count(line: Line) -> int:
    """How often the envelope doubles from a minimum, and by a fiftieth of its greatest height."""
    heights = np.abs(line.envelope(np.linspace(0, line.shape_span, 1024)))
    inner = heights[1:-1]
    dips = 1 + np.flatnonzero((inner < heights[:-2]) & (inner <= heights[2:]))
    lobes = np.split(heights, dips)[1:]
    return sum(lobe.max() > 2 * lobe[0] + 0.02 * heights.max() for lobe in lobes)
