"""The cost of a Monte Carlo gradient."""

import jax.numpy as jnp
import numpy as np

import jaxmag as jm
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.jobs.tune import gradients
from jaxmag.model.model import resolve

from .timing import apart, table, timed


def gradient_cost(duration, repeats):
    """Seconds for the gradient in q_K, χ_K and λ, and for a forward run of the same size."""
    experiment = jm.preset("ou").replace({"run.trajectories": 256, "run.duration": duration})

    def family(x):
        names = ("filter.field.q", "filter.field.chi", "control.gain")
        return resolve(
            experiment.replace({n: experiment[n] * jnp.exp(x[i]) for i, n in enumerate(names)})
        )

    route = gradients.Sampled(family, plan_job(resolve(experiment), backend="xla"), backend="xla")
    return [
        timed(f, repeats)[0]
        for f in (lambda: route(np.zeros(3)), lambda: jm.simulate(experiment, backend="xla"))
    ]


def main():
    rows = []
    for duration, repeats in ((0.01, 5), (0.1, 2)):
        code = (
            f"from benchmarks.tuning import gradient_cost\nanswer = gradient_cost({duration}, "
            f"{repeats})"
        )
        (gradient, forward), memory = apart(code)
        rows.append((round(1e3 * duration), gradient, gradient / forward, memory))
    table(
        "A gradient in three parameters.",
        ("Duration (ms)", "Time (s)", "Forward runs", "Peak memory (GB)"),
        rows,
    )
