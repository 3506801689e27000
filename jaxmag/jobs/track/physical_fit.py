"""A decay's settings from the likelihood of the atoms' own filter.

This takes white noise and an exponential envelope. In return it follows a field that changes within
a few samples, and carries what it knows from one pumping to the next.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.jobs.calibrate.likelihood import Likelihood, explain_unfinished, to_floats
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.tune.forward import Point
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.loop.timing.segments import count_whole_steps
from jaxmag.model.model import resolve

from .fitting.errors import Estimate
from .pieces import Oscillation, fit_piecewise
from .settings import MOST_SAMPLES, describe_decay

_WORTH_A_PARAMETER = 8.0  # the rise in log-likelihood that shows the frequency to wander
_STEP_ANGLE = 1.6  # rad; the most that the spin turns in a step
_MOST_STEPS = 64  # in a sample
_SLOWEST_DECAY = 1e-3  # in e-folds over the record; a rate moves in its logarithm, so cannot be 0

# The coordinates of the search. All are 0 at the guess, but for the logarithm of q.
_LARMOR, _AMPLITUDE, _PHASE, _OFFSET, _DECAY, _NOISE, _Q = range(7)
_PLACES = np.arange(7)
_STEADY = _PLACES != _Q  # those that are free while the frequency is constant
_WANDERING = _PLACES != _LARMOR  # and while it wanders, from a start that is held
_NO_WALK = -80.0  # a logarithm of q that stands for q = 0
_ANY_WALK = np.arange(-32.0, 13, 3)  # those that are tried without a guess
_NEAR_GUESS = np.arange(-2.0, 3)


class _Decay(NamedTuple):
    """The map from coordinates to settings. `span` is the time for which the signal lasts."""

    base: Experiment
    guess: Mapping[str, float]
    rate: float
    span: float

    def values(self, x: Point) -> dict[str, Scalar]:
        guess = self.guess
        return {
            "larmor": guess["larmor"] + x[_LARMOR] / self.span,
            "amplitude": guess["amplitude"] * jnp.exp(x[_AMPLITUDE]),
            "phase": guess["phase"] + x[_PHASE],
            "offset": guess["offset"] + guess["amplitude"] * x[_OFFSET],
            "decay_rate": self.rate * jnp.exp(x[_DECAY]),
            "noise_level": guess["noise_level"] * jnp.exp(x[_NOISE]),
            "q": jnp.exp(x[_Q]) / self.span**3,  # at 0, the phase wanders by about a radian
        }

    def settings(self, x: Point) -> dict[str, Scalar]:
        values = self.values(x)
        initial_std = jnp.sqrt(values["q"] * self.span / 2)
        return describe_decay(self.base, values) | {"field.initial_std": initial_std}


class _Optimum(NamedTuple):
    likelihood: Likelihood
    free: np.ndarray
    point: np.ndarray
    misfit: float  # the negative log-likelihood
    converged: bool


def fit_physically(
    base: Experiment, values: np.ndarray, guess: Mapping[str, float]
) -> tuple[Experiment, dict[str, Estimate], list[str]]:
    """`guess` has the arguments of `describe_decay`, and `base` comes from `clear_for_fit`."""
    period = base["readout.sample_period"]
    probed = (base.sensor.repump_period or math.inf) - base.sensor.dead_time
    values = values[:MOST_SAMPLES]
    first_cycle = values[: int(min(MOST_SAMPLES, probed / period))]
    length = len(first_cycle) * period
    rate = max(guess["decay_rate"], _SLOWEST_DECAY / length)
    angle = guess["larmor"] * period
    base = base.replace({"run.dt": period / math.ceil(angle / _STEP_ANGLE)})
    decay = _Decay(base, guess, rate, span=min(length, 1 / rate))

    # The second-order noise grows with q_K, so a fit would raise q_K to absorb coloured noise.
    likelihood = Likelihood(base, decay.settings, values, None, second_order=False)
    best = _Optimum(likelihood, _STEADY, np.where(_STEADY, 0.0, _NO_WALK), math.inf, True)
    if not guess["q"]:
        best = _maximise(likelihood, best.point, _STEADY)

    trials = _walks_to_try(decay, best.point, fit_piecewise(first_cycle, angle))
    misfits = [likelihood(trial, ~_STEADY)[0] for trial in trials]
    if min(misfits) < best.misfit - _WORTH_A_PARAMETER:
        start = trials[int(np.argmin(misfits))]
        best = _maximise(likelihood, start, _WANDERING)
        # A quiet record makes the filter faster than the samples, and then needs finer steps.
        found = base.replace(to_floats(decay.settings(best.point)))
        bandwidth = loop_rates(resolve(found)).bandwidth
        steps = min(int(count_whole_steps(period * bandwidth, 1.0)), _MOST_STEPS)
        if steps > likelihood.steps:
            finer = base.replace({"run.dt": period / steps})
            likelihood = Likelihood(finer, decay.settings, values, None, second_order=False)
            again = _maximise(likelihood, start, _WANDERING)
            if again.misfit < best.misfit:
                base = finer
                best = again

    settings = to_floats(decay.settings(best.point))
    estimates = _estimates(decay, best)
    if best.free[_Q]:
        del estimates["larmor"]  # which was held, and is only where the walk starts
    else:  # a prior so wide that the filter finds the frequency from the record again
        settings |= {"field.q": 0.0, "field.initial_std": 100 * estimates["larmor"].stderr}
        del estimates["q"]
    return base.replace(settings), estimates, explain_unfinished(best.converged)


def _maximise(likelihood: Likelihood, start: np.ndarray, free: np.ndarray) -> _Optimum:
    return _Optimum(likelihood, free, *likelihood.maximise(start, free))


def _walks_to_try(decay: _Decay, point: np.ndarray, local: Oscillation | None) -> list[np.ndarray]:
    """Starting points with a walk. `local` is what short pieces of the record show."""
    guess = decay.guess
    starts = [point]
    if local and local.noise < guess["noise_level"] / 2:  # the misfit is wander, and not noise
        levels = np.linspace(math.log(local.noise / guess["noise_level"]), 0, 4)[:-1]
        starts += [np.where(_PLACES == _NOISE, level, point) for level in levels]
    strengths = math.log(guess["q"] * decay.span**3) + _NEAR_GUESS if guess["q"] else _ANY_WALK
    return [np.where(_STEADY, start, strength) for start in starts for strength in strengths]


def _estimates(decay: _Decay, best: _Optimum) -> dict[str, Estimate]:
    """Each value depends on one coordinate, so one small step in all gives every error."""
    covariance = best.likelihood.covariance_at(best.point, best.free)
    spreads = np.sqrt(np.abs(np.diag(covariance)))
    found = to_floats(decay.values(best.point))
    moved = to_floats(decay.values(best.point + 1e-3 * spreads))
    return {name: Estimate(value, 1e3 * abs(moved[name] - value)) for name, value in found.items()}
