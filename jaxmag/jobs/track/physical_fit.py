"""A decay's settings from the likelihood of the atoms' own filter.

This takes white noise and an exponential envelope. In return it follows a field that changes within
a few samples, and carries what it knows from one pumping to the next.
"""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.tune.forward import Point
from jaxmag.loop.timing.grid import count_whole_steps
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.model.model import resolve

from .fitting.errors import Estimate
from .likelihood import Likelihood, explain_unfinished, to_floats
from .pieces import fit_piecewise
from .settings import MOST_SAMPLES, describe_decay

_WORTH_A_PARAMETER = 8.0  # the rise in log-likelihood that shows the frequency to wander
_Q, _INDEX = 6, np.arange(7)


def fit_physically(
    base: Experiment, values: np.ndarray, guess: Mapping[str, float]
) -> tuple[Experiment, dict[str, Estimate], list[str]]:
    """`guess` has the arguments of `describe_decay`, and `base` comes from `clear_for_fit`."""
    period, sensor = base["readout.sample_period"], base.sensor
    cycle = (sensor.repump_period or math.inf) - sensor.dead_time
    first_cycle = values[: int(min(MOST_SAMPLES, cycle / period))]
    rate = max(guess["decay_rate"], 1e-3 / (len(first_cycle) * period))
    span, angle = min(len(first_cycle) * period, 1 / rate), guess["larmor"] * period
    base = base.replace({"run.dt": period / math.ceil(angle / 1.6)})

    def found(x: Point) -> dict[str, Scalar]:
        return {
            "larmor": guess["larmor"] + x[0] / span,
            "amplitude": guess["amplitude"] * jnp.exp(x[1]),
            "phase": guess["phase"] + x[2],
            "offset": guess["offset"] + guess["amplitude"] * x[3],
            "decay_rate": rate * jnp.exp(x[4]),
            "noise_level": guess["noise_level"] * jnp.exp(x[5]),
            "q": jnp.exp(x[_Q]) / span**3,  # at 0, the phase wanders by about a radian
        }

    def settings(x: Point) -> dict[str, Scalar]:
        own = found(x)
        return describe_decay(base, own) | {"field.initial_std": jnp.sqrt(own["q"] * span / 2)}

    # The second-order noise grows with q_K, so a fit would raise q_K to absorb coloured noise.
    likelihood, free = Likelihood(base, settings, values, None, second_order=False), _INDEX != _Q
    point, value, converged = np.where(free, 0.0, -80.0), math.inf, True
    if not guess["q"]:
        point, value, converged = likelihood.maximise(point, free)
    starts, local = [point], fit_piecewise(first_cycle, angle)
    if local and local.noise < guess["noise_level"] / 2:  # the misfit is wander, and not noise
        levels = np.linspace(math.log(local.noise / guess["noise_level"]), 0, 4)[:-1]
        starts += [np.where(_INDEX == 5, level, point) for level in levels]
    strengths = (
        math.log(guess["q"] * span**3) + np.arange(-2.0, 3)
        if guess["q"]
        else np.arange(-32.0, 13, 3)
    )
    trials = [np.where(free, start, q) for start in starts for q in strengths]
    scores = [likelihood(trial, ~free)[0] for trial in trials]
    if min(scores) < value - _WORTH_A_PARAMETER:
        start, free = trials[int(np.argmin(scores))], _INDEX > 0
        point, value, converged = likelihood.maximise(start, free)
        # A quiet record makes the filter faster than the samples, and then needs finer steps.
        bandwidth = loop_rates(resolve(base.replace(to_floats(settings(point))))).bandwidth
        steps = min(int(count_whole_steps(period * bandwidth, 1.0)), 64)
        if steps > likelihood.template.steps:
            finer = base.replace({"run.dt": period / steps})
            again = Likelihood(finer, settings, values, None, second_order=False)
            if (reached := again.maximise(start, free))[1] < value:
                base, likelihood, (point, value, converged) = finer, again, reached
    spreads, chosen = (
        np.sqrt(np.abs(np.diag(likelihood.covariance_at(point, free)))),
        to_floats(settings(point)),
    )
    moved = to_floats(found(point + 1e-3 * spreads))
    estimates = {
        name: Estimate(x, 1e3 * abs(moved[name] - x)) for name, x in to_floats(found(point)).items()
    }
    if free[_Q]:
        del estimates["larmor"]  # which was held, and is only where the walk starts
    else:
        chosen |= {"field.q": 0.0, "field.initial_std": 100 * estimates["larmor"].stderr}
        del estimates["q"]
    return base.replace(chosen), estimates, explain_unfinished(converged)
