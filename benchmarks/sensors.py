"""What each kind of sensor costs, and what the check of the step costs."""

import functools

import numpy as np

import jaxmag as jm
from jaxmag.jobs.simulate import pilot, planning
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.loop.timing.grid import count_steps
from jaxmag.model.model import resolve

from .timing import apart, once, table, timed

STEPS = 8192
plan_job, simulate = (functools.partial(f, backend="xla") for f in (planning.plan_job, jm.simulate))


def seconds_a_step(name):
    """Of one chunk on one core, with few saved times."""
    experiment = jm.preset(name)
    dt = jm.time_grid(experiment).dt / 4
    job = plan_job(
        resolve(experiment.replace({"run.dt": dt, "run.duration": STEPS * dt, "run.points": 1}))
    )
    return timed(lambda: chunks.run_chunk(job, 0, 128), 5)[0] / count_steps(job.grid)[-1]


def kinds():
    rows = []
    for name in ("pumped", "bell-bloom", "alignment", "radio", "serf"):
        code = "from benchmarks.sensors import seconds_a_step\n"
        code += f"answer = seconds_a_step({name!r}) / seconds_a_step('ou')\n"
        ratio, memory = apart(code + f"jm.simulate(jm.preset({name!r}), backend='xla')")
        rows.append((f"`{name}`", ratio, memory))
    table("A stage of one trajectory.", ("Preset", "Over `ou`", "Peak memory (GB)"), rows)


def pulses():
    rows = []
    for duty in (0.001, 0.1, 0.5, 0.95, 1.0):
        experiment = jm.preset("bell-bloom").replace({"sensor.pump_duty": duty})
        periods = experiment.run.duration * experiment.field.larmor / (2 * np.pi)
        rows.append((duty, float(count_steps(jm.time_grid(experiment))[-1] / periods)))
    table("Steps under a pulsed pump.", ("Duty", "Steps a period"), rows)


def check_of_the_step(names=("ou", "ou-strong", "mcg")):
    rows = []
    for name in names:
        experiment = jm.preset(name)
        whole = timed(lambda e=experiment: simulate(e))[0]
        known = timed(lambda e=experiment: plan_job(resolve(e)))[0]
        anew = min(
            once(lambda e=experiment: (pilot.known.clear(), plan_job(resolve(e))))[0]
            for _ in range(5)
        )
        rows.append((f"`{name}`", 100 * (anew - known) / whole))
    table("The pilot.", ("Preset", "Per cent of the run"), rows)


def main():
    kinds()
    pulses()
    check_of_the_step()
