"""The wait for a job's first result, with no cache, beside that of the second release."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmag as jm
from tests.support.models import Chain

from .timing import SECOND_RELEASE, apart, release, table, timed


def first_simulation(experiment, backend="native"):
    """The first call less the second, of a run so short that the check of its step is no part."""
    return timed(lambda: jm.simulate(experiment, backend=backend), 1)[1]


def preset(name, backend="native"):
    experiment = jm.preset(name)
    short = {"duration": experiment.run.duration / 20, "trajectories": 128}
    return first_simulation(experiment.replace({"run": short}), backend)


def coupled(states):
    short = {"duration": 2e-5, "points": 10, "trajectories": 128}
    return first_simulation(
        jm.preset("ou").replace({"sensor": Chain(pairs=states // 2), "run": short})
    )


def rollout_gradient(name):
    """Of 16 trajectories, in three settings."""
    experiment = jm.preset(name).replace({"run.duration": 2e-3, "run.points": 10, "run.dt": 1e-5})
    grid = jm.time_grid(experiment)
    keys = jax.random.split(jax.random.key(0), 16)
    names = ("filter.field.q", "sensor.pump_rate", "control.gain")

    def loss(factors):
        changed = experiment.replace({n: experiment[n] * factors[i] for i, n in enumerate(names)})
        seen = jax.vmap(lambda key: jm.rollout(changed, key, grid))(keys)
        return jnp.mean((seen.omega - seen.omega_estimate) ** 2)

    gradient = jax.jit(jax.grad(loss))
    return timed(lambda: gradient(np.ones(len(names))), 1)[1]


# What to call, and whether the second release finishes it within minutes.
CASES = {
    "`ou`": ("preset('ou')", True),
    "`serf`": ("preset('serf')", True),
    "`lab`": ("preset('lab')", True),
    "12 coupled states": ("coupled(12)", True),
    "32 coupled states": ("coupled(32)", False),
    "62 coupled states": ("coupled(62)", False),
    "`jax.grad` of `rollout` on `serf`": ("rollout_gradient('serf')", True),
}


def measure(call, package=None):
    code = "os.environ['JAXMAG_CACHE'] = ''\n"
    code += f"from benchmarks import compiling\nanswer = compiling.{call}"
    return apart(code, first=package)[0]


def main():
    def rows(package):
        for name, (call, was_possible) in CASES.items():
            seconds = measure(call)
            yield name, seconds, measure(call, package) / seconds if was_possible else "–"

    with release(SECOND_RELEASE) as package:
        table("Compiling.", ("Job", "Time (s)", "Second release over it"), rows(package))
