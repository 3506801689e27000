"""A run cut into segments of equal steps, with an edge wherever something happens."""

import math
from collections.abc import Sequence

import numpy as np

from .rates import Rates
from .stages import Segment

STEPS_IN_A_SEGMENT = 512  # about the most, so that a run can report and be stopped
RATIO_ROUNDING = 1e-9  # a ratio of times this close to a whole number is that number
_SAME_TIME = 1e-12  # relative: times this close differ by rounding alone


def count_whole_steps(span: np.ndarray | float, dt: np.ndarray | float) -> np.ndarray:
    """The fewest steps of at most `dt`; rounding in the ratio must not add one."""
    return np.maximum(np.ceil(np.divide(span, dt) * (1 - RATIO_ROUNDING)), 1).astype(np.int64)


def count_whole_samples(duration: float, period: float) -> int:
    return math.floor(duration / period * (1 + RATIO_ROUNDING))


def continuous_segments(
    times: np.ndarray,
    pumps: np.ndarray,
    darks: np.ndarray,
    rates: Rates,
    grading: float,
    marks: Sequence[float],
) -> tuple[Segment, np.ndarray]:
    """The segments, and whether each ends at one of the saved `times`.

    A step is at most `grading` times the time since pumping. `marks` are further edges.
    """
    pumps = _snap(pumps, times)
    darks = _snap(darks, times)
    marked = _snap(np.asarray(marks, float), times)

    # After a pumping the segments double in length, until the usual step is short enough.
    transient = 1 / rates.initial
    doublings = math.ceil(math.log2(2 * rates.dt / (grading * transient)))
    ages = transient * 2.0 ** np.arange(max(0, doublings))
    graded = (pumps[:, None] + ages[ages < darks[0]]).ravel()

    edges = _edges(times[-1], STEPS_IN_A_SEGMENT * rates.dt, times, pumps, darks, graded, marked)
    start = edges[:-1]
    span = np.diff(edges)
    age = start - pumps[np.searchsorted(pumps, start, side="right") - 1]
    longest = np.minimum(rates.between(age, age + span), grading * np.maximum(age, transient))
    steps = count_whole_steps(span, longest)
    segments = Segment(start=start, dt=span / steps, steps=steps, samples=np.ones_like(steps))
    return segments, np.isin(edges[1:], times)


def sampled_segments(
    times: np.ndarray, pumps: np.ndarray, darks: np.ndarray, dt: float, period: float
) -> tuple[np.ndarray, Segment, np.ndarray]:
    """The saved times, the segments, and whether each segment ends at a saved time.

    Every event moves to the nearest sample time, and the run ends at its last whole sample.
    """
    last = count_whole_samples(times[-1], period)
    saves = np.unique(np.clip(np.rint(times / period), 1, last))
    steps = int(count_whole_steps(period, dt))
    most_samples = max(STEPS_IN_A_SEGMENT // steps, 1)
    events = (saves, np.rint(pumps / period), np.rint(darks / period))
    edges = np.rint(_edges(last, most_samples, *events))
    samples = np.diff(edges).astype(np.int64)
    segments = Segment(
        start=edges[:-1] * period,
        dt=np.full(len(samples), period / steps),
        steps=np.full_like(samples, steps),
        samples=samples,
    )
    return saves * period, segments, np.isin(edges[1:], saves)


def _snap(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Values that differ from a target by rounding alone become that target."""
    following = np.searchsorted(targets, values * (1 - _SAME_TIME))
    nearest = targets[np.minimum(following, len(targets) - 1)]
    return np.where(np.isclose(nearest, values, rtol=_SAME_TIME, atol=0), nearest, values)


def _edges(end: float, longest: float, *events: np.ndarray) -> np.ndarray:
    """The events up to the end, with gaps longer than `longest` cut into equal parts."""
    edges = np.unique(np.concatenate([[0], *events]))
    edges = edges[edges <= end]
    parts = count_whole_steps(np.diff(edges), longest)
    parts_before = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(parts_before[-1] + 1), parts_before, edges)
