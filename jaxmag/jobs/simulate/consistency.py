"""A run's judgement of its own filter: is the real error what the filter claims?"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmag.core.numerics.algebra import Batched
from jaxmag.loop.diagnostics import explain_saturation
from jaxmag.model.cell import Cell
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import motion_mismatch, static_field, white_noises
from jaxmag.model.model import Model, misjudged_electronics
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import noise_levels, signal_mismatch
from jaxmag.model.sensors.vector import has_three_axes

from .statistics import RATIO_EDGES, RUNAWAY_RATIO, BatchStats, RunningStats

# Ratios of variances that pass whatever the statistics: on average, and for a passing moment.
_SLACK = 1.1**2
_MOMENTARY_SLACK = 2.0**2
_FALSE_ALARMS = 1e-6  # the chance that a test blames an honest filter
_SIGMAS = 6.0  # standard errors that are put down to chance
_FEWEST_FOR_STDERR = 32  # trajectories; with fewer, the χ² distribution alone judges
_MEDIAN_OF_CHI_SQUARED = 0.455  # of one degree of freedom
_UNBOUNDED = (0.0, math.inf)


class Verdict(NamedTuple):
    """The counts are of different trajectories. `ratio` is the real rms error over the claimed."""

    lost: int
    non_finite: int
    runaway: int
    ratio: Batched | None
    notes: list[str]

    @property
    def failed(self) -> int:
        return self.lost + self.non_finite + self.runaway


@np.errstate(all="ignore")
def judge(model: Model, batch: BatchStats, times: np.ndarray, said: Sequence[str] = ()) -> Verdict:
    """`said` are the warnings that came before the run."""
    verdict = _judge_errors(model, batch, times)
    saturation = batch.stats["saturation"].mean[-1] if "saturation" in batch.stats else 0.0
    return verdict._replace(notes=verdict.notes + explain_saturation(float(saturation), said))


def _judge_errors(model: Model, batch: BatchStats, times: np.ndarray) -> Verdict:
    lost, non_finite = map(int, batch.failures)
    if "late_filter_variance" not in batch.stats:  # the errors can only be held against each other
        runaway = _count_runaways(batch.ratios, 0.0, math.inf)
        notes = _report_failures(batch.size, lost, non_finite, runaway)
        return Verdict(lost, non_finite, runaway, None, notes)
    real = batch.stats["late_amse"].mean
    claimed = batch.stats["late_filter_variance"].mean
    ratio = np.sqrt(real / claimed)
    least, most = explained_range(model, float(np.min(claimed)))
    runaway = _count_runaways(batch.ratios, 1.0, most)
    notes = _report_failures(batch.size, lost, non_finite, runaway)
    if lost or non_finite:  # that says it all
        return Verdict(lost, non_finite, runaway, ratio, notes)

    beyond = "chance" if least == most else "chance and its wrong beliefs"
    misjudged = ", ".join(misjudged_electronics(model))
    cause = f" It is wrong about the electronics, in {misjudged}." if misjudged else ""
    axes = model.axes
    for index, axis in enumerate(axes.components):
        late, momentary = (batch.stats[name] for name in ("late_nees", "nees"))
        if axes.is_vector:
            late, momentary = (stats.component(index) for stats in (late, momentary))
        understated = _exceeds(momentary, _MOMENTARY_SLACK * most)
        if _exceeds(late, _SLACK * most) or _falls_short(late, least / _SLACK):
            notes.append(
                f"The filter misjudges its error{axes.of(axis)} by more than {beyond} can explain: "
                f"on average the real one is {np.ravel(ratio)[index]:.3g} times what it claims. Do "
                f"not rely on filter_variance.{cause}"
            )
        elif not runaway and understated.any():
            worst = int(np.argmax(np.where(understated, momentary.mean, 0)))
            notes.append(
                f"For a while the filter understates its error{axes.of(axis)} by more than "
                f"{beyond} can explain: at t = {times[worst]:.3g} s the real one is "
                f"{momentary.mean[worst] ** 0.5:.3g} times what it claims.{cause}"
            )
    return Verdict(lost, non_finite, runaway, ratio, notes)


def _report_failures(total: int, lost: int, non_finite: int, runaway: int) -> list[str]:
    kinds = (
        (lost, "lost lock. They are included in every mean."),
        (non_finite, "turned non-finite. They are included, so the means are NaN from then on."),
        (
            runaway,
            "ran away: the filter follows their spin, but their error is over six times what it "
            "should be, as in an unstable loop. They are included in every mean.",
        ),
    )
    return [f"{count} of {total} trajectories {what}" for count, what in kinds if count]


def _count_runaways(histogram: np.ndarray, least: float, most: float) -> int:
    """Where wrong beliefs raise every error, the median trajectory shows by how much."""
    middle = np.searchsorted(np.cumsum(histogram), histogram.sum() / 2)
    typical = np.append(RATIO_EDGES, np.inf)[middle] / _MEDIAN_OF_CHI_SQUARED
    threshold = RUNAWAY_RATIO * max(least, min(most, typical))
    return int(histogram[1:][threshold * (1 - 1e-9) <= RATIO_EDGES].sum())


# An honest filter's mean ratio scatters like χ²/n at most, and less where it is a time average.
def _exceeds(ratio: RunningStats, bound: float) -> np.ndarray:
    chance = special.chdtri(ratio.size, _FALSE_ALARMS / np.size(ratio.mean)) / ratio.size
    return ratio.mean > bound * np.fmin(chance, _measured_chance(ratio))


def _falls_short(ratio: RunningStats, bound: float) -> np.ndarray:
    chance = special.chdtri(ratio.size, 1 - _FALSE_ALARMS) / ratio.size
    return ratio.mean < bound * np.fmax(chance, 1 / _measured_chance(ratio))


def _measured_chance(ratio: RunningStats) -> np.ndarray | float:
    """The factor that the trajectories' own scatter allows, or NaN if they are too few to tell."""
    if ratio.size < _FEWEST_FOR_STDERR:
        return math.nan
    return np.exp(_SIGMAS * ratio.stderr / ratio.mean)


def explained_range(model: Model, claimed: float) -> tuple[float, float]:
    """The real variance over the claimed one that the filter's wrong beliefs can bring about.

    A linear filter's error is a sum over noise sources, so wrong noise levels put the ratio
    between the least and the greatest of their own ratios. Wrong dynamics widen that range, or
    leave it open.
    """
    pairs = zip(model.truth.cells, model.believed_cells, strict=True)
    least, most = zip(*(_range_in_cell(model, *pair, claimed) for pair in pairs), strict=True)
    return min(least), max(most)


def _range_in_cell(model: Model, cell: Cell, belief: Cell, claimed: float) -> tuple[float, float]:
    sensor = cell.sensor
    field = model.truth.field
    duration = model.run.duration
    beliefs = model.estimator
    same_kinds = belief.sensor.kind == sensor.kind and beliefs.field.kind == field.kind
    if (
        not same_kinds
        or belief.position != cell.position
        or static_field(beliefs.field) != static_field(field)
    ):
        return _UNBOUNDED
    exponent = signal_mismatch(sensor, belief.sensor, duration)
    # A turning spin, or one probed along the pump, shows its length: that is vast beside the noise.
    shows_length = model.is_turning or has_three_axes(sensor)
    is_small_model = model.run.atoms == "hyperfine"  # a wrong belief like any other
    misjudges_spread = belief.sensor.n_atoms_std != sensor.n_atoms_std
    if shows_length and (exponent > 0 or misjudges_spread or is_small_model):
        return _UNBOUNDED
    if exponent > 0 and len(model.truth.cells) > 1:  # one component then leaks into another
        return _UNBOUNDED
    from_motion = motion_mismatch(field, beliefs.field, claimed, duration)
    widening = float(np.exp(2 * exponent)) * from_motion
    if widening == math.inf:
        return _UNBOUNDED
    levels = _all_noise_levels(sensor, field, model.readout, model.truth.coil)
    expected = _all_noise_levels(belief.sensor, beliefs.field, beliefs.readout, beliefs.coil)
    ratios = [1.0]
    for true, believed in zip(levels, expected, strict=True):
        if true != believed:
            ratios.append(true / believed if believed else math.inf)
    return min(ratios) / widening, max(ratios) * widening


def _all_noise_levels(sensor: Sensor, field: Field, detector: Detector, coil: Coil) -> list[float]:
    """Hum, 1/f noise and lags are not among them: a filter that misjudges those is warned of."""
    priors = (float(std) ** 2 for std in field.initial()[1])
    whites = map(float, white_noises(field).values())
    atoms = [level for white in whites for level in noise_levels(sensor, white + coil.noise)]
    return [*atoms, 1 + detector.noise, *map(float, field.noise()), *priors]
