"""The steps of a fit that choose its lines: how many, with which envelopes, and in which shots.

A step that gives a truth value says whether it has changed the model's form.
"""

import dataclasses
import math

from .decay import Decay
from .refinements import growth, multiplets, shots, wander
from .refinements.growth import FreeAmplitude, Option
from .regression import splines
from .regression.least_squares import FINE, Regression, parameter_count
from .regression.terms import Line

_LINE_PARAMETERS = 4  # amplitude, phase, frequency and decay
# A finer envelope has less bias and more variance.
_ENVELOPE_DOUBLINGS = 2
_MOST_REFINED_INTERVALS = 16


def grow_lines(fit: Decay) -> bool:
    """Take the best of: other envelopes, more shots, more lines, and a phase that wanders."""
    old = fit.lines
    alone = fit.isolate(*old).louder(fit.excess)
    to_beat = alone.cost(old) - alone.penalty

    shaped = growth.try_envelopes(alone, old)
    options = [Option(shaped, alone.cost(shaped)), *shots.try_more(alone, old)]

    # A free complex amplitude is linear to fit, and tells what a walk would cost.
    others = shaped[1:]
    first_alone = alone.without(others)
    free = growth.try_free_amplitude(first_alone, old[0])
    walk_cost = math.inf
    if free.size > 1:
        walk_cost = free.cost + alone.penalty * (1 + parameter_count(others))

    goal = min(walk_cost, *(option.cost for option in options))
    options += _options_with_more_lines(fit, shaped, free, goal, may_walk=walk_cost < to_beat)

    best = min(options, key=lambda option: option.cost)
    if min(best.cost, walk_cost) > to_beat:
        fit.lines = shaped
        return False
    if best.cost <= walk_cost:
        fit.lines = best.lines
        fit.baseline = fit.baseline.replace(starts=best.lines[0].starts)
        return True
    walking = growth.fit_phase(first_alone, growth.follow_phase(first_alone, free))
    return _take_closer(fit, alone, [walking, *others], shaped)


def _take_closer(fit: Decay, alone: Regression, walking: list[Line], steady: list[Line]) -> bool:
    """By χ² alone, since the walk has already had to pass the test of its likelihood."""
    old_misfit = alone.misfit(fit.lines)
    walking_misfit = alone.misfit(walking)
    steady_misfit = alone.misfit(steady)
    fit.lines = walking if walking_misfit < steady_misfit else steady
    return min(walking_misfit, steady_misfit) < old_misfit - alone.clear_gain


def _options_with_more_lines(
    fit: Decay, shaped: list[Line], free: FreeAmplitude, goal: float, *, may_walk: bool
) -> list[Option]:
    """One more line, or several if the amplitude beats. Not the sidebands of a changing phase."""
    old = fit.lines
    excess = fit.excess
    alone = fit.isolate(*old).louder(excess)
    with_baseline = fit.isolate(*old, fit.baseline).louder(excess)

    beats = multiplets.has_beats(free.trial)
    most_parameters = 0
    if beats and not old[0].q:
        # Several lines can only win while they have fewer parameters than what else beats.
        with_free_amplitude = parameter_count(old) + 2 * free.size - 2
        most_parameters = max(parameter_count(shaped), with_free_amplitude)

    options = []
    for more in multiplets.add_lines(with_baseline, old, fit.baseline, goal=goal):
        if multiplets.are_distinct(more.lines, len(old), len(fit.record)):
            lines = fit.ranked(more.lines)
            adds_several = len(lines) > len(old) + 1
            may_be_sidebands = adds_several or (may_walk and not beats)
            if not (may_be_sidebands and multiplets.is_modulation(alone, lines)):
                options.append(Option(lines, more.cost))
        if parameter_count(more.lines) >= most_parameters:
            break
    return options


def split_line(fit: Decay) -> bool:
    """Take overlapping lines for the first, if they explain its walk or its nodes better.

    If they do so only about as well, they are kept as `rivals`.
    """
    line = fit.lines[0]
    # Lines that beat, however slowly, bend the envelope as well as the phase.
    if line.is_exponential:
        return False
    if not (line.q or multiplets.revival_count(line)):
        return False

    alone = fit.isolate(*fit.lines).louder(fit.excess)
    cost = alone.cost(fit.lines) - fit.walk_discount
    best = _best_multiplet(fit, alone, cost)
    if best is None or best.cost > cost + alone.penalty:
        return False
    if multiplets.is_modulation(alone, best.lines):
        return False
    if best.cost > cost - alone.penalty:
        fit.rivals = best.lines
        return False
    fit.lines = fit.ranked(best.lines)
    fit.walk = None
    return True


def _best_multiplet(fit: Decay, alone: Regression, goal: float) -> Option | None:
    """Steady exponentials in the first line's place, with up to about as many parameters."""
    line, *others = fit.lines
    guess = growth.as_exponential(wander.as_steady(line))
    (plain,) = alone.without(others).optimise([guess])
    with_baseline = fit.isolate(*fit.lines, fit.baseline).louder(fit.excess)
    candidates = multiplets.add_lines(
        with_baseline, [plain, *others], fit.baseline, goal=goal, bend=False
    )
    options = []
    for more in candidates:
        if multiplets.are_credible(more.lines, len(fit.record)):
            options.append(more)
        if parameter_count(more.lines) >= parameter_count(fit.lines):
            break
    return min(options, key=lambda option: option.cost, default=None)


def drop_faint_lines(fit: Decay) -> None:
    """Those that no longer pay for their parameters: they stood in for what is now fitted."""
    regression = fit.regression
    others = fit.lines[1:]
    least_energy = _LINE_PARAMETERS * regression.penalty
    kept = [line for line in others if regression.energy(line.value(fit.k)) > least_energy]
    if len(kept) < len(others):
        fit.lines[1:] = kept
        fit.optimise(FINE)


def with_finer_envelope(fit: Decay) -> Decay | None:
    """A copy with more knots in the first line's envelope, if that has only a few.

    The fewest that χ² allows still bias the amplitude and the decay time by several errors.
    """
    line, *others = fit.lines
    most = min(wander.most_intervals(line, line.shape_span), _MOST_REFINED_INTERVALS)
    shape = line.shape
    for _ in range(_ENVELOPE_DOUBLINGS):
        intervals = 2 * (len(shape) - 3)
        if 0 < intervals <= most:
            shape = splines.subdivision(intervals + 3) @ shape
    if shape is line.shape:
        return None
    finer = dataclasses.replace(fit, lines=[line.replace(shape=shape), *others])
    finer.optimise(FINE)
    return finer
