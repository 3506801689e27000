"""A run's judgement of its own filter: is the real error what the filter claims?"""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from ..loop import names
from ..loop.experiment import Experiment
from ..physics import fields
from ..physics.fields import Field, OrnsteinUhlenbeck
from ..physics.sensor import Sensor, decay_rate
from .tally import RATIO_EDGES, RUNAWAY_RATIO, RunningStats, Tally

# Ratios of variances that pass whatever the statistics: on average, and for a passing moment.
_SLACK, _MOMENTARY_SLACK = 1.1**2, 2.0**2
_FALSE_ALARMS, _SIGMAS, _FEWEST_FOR_STDERR = 1e-6, 6.0, 32
_MEDIAN_OF_CHI_SQUARED = 0.455


class Verdict(NamedTuple):
    """The counts are of different trajectories. `ratio` is the real rms error over the claimed."""

    lost: int
    non_finite: int
    runaway: int
    ratio: float
    notes: list[str]

    @property
    def failed(self) -> int:
        return self.lost + self.non_finite + self.runaway


@np.errstate(all="ignore")
def judge(experiment: Experiment, tally: Tally, times: np.ndarray) -> Verdict:
    real, claimed = (tally.stats[f"late_{name}"].mean for name in ("amse", "filter_variance"))
    least, most = explained_range(experiment, float(claimed))
    lost, non_finite = map(int, tally.failures)
    runaway, ratio = _count_runaways(tally.ratios, most), float(np.sqrt(real / claimed))
    notes = _report_failures(tally.size, lost, non_finite, runaway)
    beyond = "chance" if least == most else "chance and its wrong beliefs"
    late, momentary = tally.stats["late_nees"], tally.stats["nees"]
    if _exceeds(late, _SLACK * most) or _falls_short(late, least / _SLACK):
        notes.append(
            f"The filter misjudges its error by more than {beyond} can explain: on average the "
            f"real one is {ratio:.3g} times what it claims. Do not rely on filter_variance."
        )
    elif not notes and (off := _exceeds(momentary, _MOMENTARY_SLACK * most)).any():
        worst = int(np.argmax(np.where(off, momentary.mean, 0)))
        notes.append(
            f"For a while the filter understates its error by more than {beyond} can explain: at "
            f"t = {times[worst]:.3g} s the real one is {momentary.mean[worst] ** 0.5:.3g} times "
            "what it claims."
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


def _count_runaways(histogram: np.ndarray, most: float) -> int:
    """Where wrong beliefs raise every error, the median trajectory shows by how much."""
    middle = np.searchsorted(np.cumsum(histogram), histogram.sum() / 2)
    typical = np.append(RATIO_EDGES, np.inf)[middle] / _MEDIAN_OF_CHI_SQUARED
    threshold = RUNAWAY_RATIO * max(1.0, min(most, typical))
    return int(histogram[1:][threshold * (1 - 1e-9) <= RATIO_EDGES].sum())


# An honest filter's mean ratio scatters like χ²/n at most, and less where it is a time average.
def _exceeds(ratio: RunningStats, bound: float) -> np.ndarray:
    chance = special.chdtri(ratio.size, _FALSE_ALARMS / np.size(ratio.mean)) / ratio.size
    return ratio.mean > bound * np.fmin(chance, _measured_chance(ratio))


def _falls_short(ratio: RunningStats, bound: float) -> np.ndarray:
    chance = special.chdtri(ratio.size, 1 - _FALSE_ALARMS) / ratio.size
    return ratio.mean < bound * np.fmax(chance, 1 / _measured_chance(ratio))


def _measured_chance(ratio: RunningStats) -> np.ndarray:
    return np.exp(
        _SIGMAS * ratio.stderr / ratio.mean if ratio.size >= _FEWEST_FOR_STDERR else np.nan
    )


def explained_range(experiment: Experiment, claimed: float) -> tuple[float, float]:
    """The real variance over the claimed one that the filter's wrong beliefs can bring about.

    A linear filter's error is a sum over noise sources, so wrong noise levels put the ratio
    between the least and the greatest of their own ratios. Wrong dynamics widen that range, or
    leave it open.
    """
    sensor, field = experiment.sensor, experiment.field
    assumed = names.believed(sensor, experiment.filter.sensor)
    model = names.believed(field, experiment.filter.field)
    if type(model) is not type(field):
        return 0.0, math.inf
    widening = _response_factor(experiment, assumed) * _dynamics_factor(experiment, model, claimed)
    pairs = zip(_noise_levels(sensor, field), _noise_levels(assumed, model), strict=True)
    ratios = [
        1.0,
        *(true / belief if belief else math.inf for true, belief in pairs if true != belief),
    ]
    return min(ratios) / widening, max(ratios) * widening


def _noise_levels(sensor: Sensor, field: Field) -> list[float]:
    spin = (sensor.efficiency, sensor.kappa_loc, sensor.kappa_coll + field.white_noise)
    return [*spin, *map(float, field.noise()), *(float(std) ** 2 for std in field.initial()[1])]


def _response_factor(experiment: Experiment, assumed: Sensor) -> float:
    """For a signal that is stronger or weaker than the filter expects."""
    sensor, run = experiment.sensor, experiment.run
    age = min(run.duration, sensor.repump_period or math.inf)
    powers = {"efficiency": 1.0, "measurement_strength": 0.5, "n_atoms": 1.0}
    exponent = abs(decay_rate(sensor) - decay_rate(assumed)) * age + sum(
        power * abs(math.log(getattr(sensor, name) / getattr(assumed, name)))
        for name, power in powers.items()
    )
    # A turning spin shows its whole length, which is vast beside the noise.
    turning = experiment["control.kind"] == "none"
    if turning and (exponent > 0 or assumed.n_atoms_std != sensor.n_atoms_std):
        return math.inf
    return float(np.exp(2 * exponent))


def _dynamics_factor(experiment: Experiment, model: Field, claimed: float) -> float:
    field, duration = experiment.field, experiment.run.duration
    if model.larmor != field.larmor:
        return math.inf
    if not (isinstance(field, OrnsteinUhlenbeck) and isinstance(model, OrnsteinUhlenbeck)):
        return 1.0 if _same_motion(field, model, duration) else math.inf
    if model.chi == field.chi:
        return 1.0
    if not claimed > 0:
        return math.inf
    # Over the filter's memory, the wrong χ misplaces this share of the field.
    share = abs(field.chi - model.chi) * min(
        2 * claimed / model.q if model.q else math.inf, duration
    )
    return 1 + 2 * share + 2 * share**2 * (field.initial_std**2 + field.q * duration) / claimed


def _same_motion(field: Field, model: Field, duration: float) -> bool:
    """Whether two models of one kind differ in their noise alone."""
    if jax.tree.all(jax.tree.map(np.array_equal, *map(jax.tree.leaves, (field, model)))):
        return True
    states = np.random.default_rng(0).normal(size=(len(field.noise()), 1024))
    times = np.linspace(0, duration, 1024)
    motions = [
        jax.tree.leaves((fields.start(m, float)[0], jax.vmap(m.drift)(tuple(states), times)))
        for m in (field, model)
    ]
    return all(map(np.array_equal, *motions))
