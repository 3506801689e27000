"""A signal too large for its electronics: cut off at a rail, or compressed before one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmag.jobs.track.fitting.regression.least_squares import Regression, solve
from jaxmag.jobs.track.fitting.regression.terms import Line, decay_rate

_PILE_UP = 3.0  # a steady, rounded sine has at most 2.4 times as many at its top level as below
_NOISE_REACH = 3.0  # standard deviations, within which a rail cuts off part of the noise
_LEAST_KEPT = 0.25  # of the samples; the rest would no longer hold the signal's shape
_BY_CHANCE = 1e-4  # of noise looking like a harmonic


class Rails(NamedTuple):
    """Infinite where there is none."""

    low: float = -math.inf
    high: float = math.inf

    def reached_by(self, values: np.ndarray, margin: float = 0.0) -> np.ndarray:
        return (values <= self.low + margin) | (values >= self.high - margin)

    def spoiled(self, record: np.ndarray, model: np.ndarray, noise_level: float) -> np.ndarray:
        """The samples on a rail, and those that only their noise kept off it.

        To keep the second kind would favour noise of one sign. None, if too few would be left.
        """
        spoiled = self.reached_by(record) | self.reached_by(model, _NOISE_REACH * noise_level)
        present = np.isfinite(record)
        enough_are_left = np.mean(~spoiled[present]) > _LEAST_KEPT
        return spoiled if enough_are_left else np.zeros_like(spoiled)


def _upper_rail(record: np.ndarray, model: np.ndarray) -> float:
    """The largest value, if samples pile up there while the model is high, unlike at spikes."""
    top = record.max()
    depths = np.round((top - record) / np.ptp(record), 9)
    on_top, *below = np.unique(depths, return_counts=True)[1][:4]
    usual = max(below)
    piled_up = on_top > _PILE_UP * usual + 2 * math.sqrt(usual)
    lift = model[depths == 0].mean() - model.mean()
    at_peaks = lift > 4 * model.std() / math.sqrt(on_top)  # four standard errors of a mean
    return float(top) if piled_up and at_peaks else math.inf


def rails_of(record: np.ndarray, model: np.ndarray) -> Rails:
    """`model` may be rough, and `record` is NaN where it is not used."""
    present = np.isfinite(record)
    record = record[present]
    model = model[present]
    if not np.ptp(record):
        return Rails()
    return Rails(-_upper_rail(-record, -model), _upper_rail(record, model))


def harmonics_among(lines: Sequence[Line], size: int) -> list[Line]:
    """Those at three times the first one's frequency, or at its alias."""
    tripled = abs(np.angle(np.exp(3j * lines[0].angle.mean())))
    walked = math.sqrt(lines[0].q * lines[0].wander_span)
    reach = 3 * (abs(decay_rate(lines[0])) + walked) + 2 * np.pi / size
    return [
        line
        for line in lines[1:]
        if abs(line.angle.mean() - tripled) < reach + abs(decay_rate(line))
    ]


def third_harmonic(residual: Regression, line: Line) -> complex:
    """The part that follows the line's cube, over the line at its largest. 0 if it may be noise.

    A response u − εu³ turns A sin θ into A(1 − 3h) sin θ + Ah sin 3θ, with h = εA²/4. This is h,
    which a filter after the saturation may turn in phase.
    """
    real, imaginary = line.phasor_at(residual.k)
    phasor = real + 1j * imaginary
    largest = np.abs(phasor[residual.present]).max()
    cube = largest * (phasor / largest) ** 3
    columns = np.array([residual.whiten(cube.imag), residual.whiten(cube.real)])
    pulls = columns @ residual.whiten(residual.values)
    shares = solve(columns @ columns.T, pulls, 1e-9)
    # The gain is χ² with two degrees of freedom.
    return complex(*shares) if shares @ pulls > -2 * math.log(_BY_CHANCE) else 0j
