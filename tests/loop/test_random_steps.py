"""Whatever the settings, a run agrees with one at a quarter of its step, or warns.

Set JAXMAG_DRAWS to a number, or to FIRST:STOP, for more draws than the usual few.
"""

import os
import warnings

import numpy as np
import pytest

import jaxmag as jm
from jaxmag.jobs.simulate.consistency import judge
from jaxmag.jobs.simulate.execution.executors import run_jobs
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.loop.timing.grid import count_steps, refine_grid
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.model.model import resolve
from models import Proportional, Pulse, Quartic, Resonance, Saturating
from three_axes import draw_three_axes

DRAWS = range(*map(int, os.environ.get("JAXMAG_DRAWS", "24").split(":")))
SEEDS = sorted({*DRAWS, 39, 179, 383})  # these three have found faults
TRAJECTORIES = 256


def draw_loop(rng):
    def spread(low, high):
        return 10 ** rng.uniform(low, high)

    def sometimes(chance, value, otherwise=0.0):
        return value if rng.random() < chance else otherwise

    n_atoms = spread(4, 15)
    changes = {
        "sensor.n_atoms": n_atoms,
        "sensor.n_atoms_std": sometimes(0.7, n_atoms * spread(-3, -0.8)),
        "sensor.measurement_strength": min(spread(1, 9) / n_atoms, 1.0),
        "sensor.efficiency": sometimes(0.6, spread(-2, 0), 1.0),
        "sensor.kappa_loc": sometimes(0.9, spread(0, 4.5)),
        "sensor.kappa_coll": sometimes(0.4, spread(0, 9) / n_atoms),
        "field.larmor": spread(3, 6.5),
        "field.white_noise": sometimes(0.25, spread(0, 8) / n_atoms),
        "field.q": sometimes(0.85, spread(-2, 10)),
        "field.chi": sometimes(0.7, spread(-1, 6)),
        "field.initial_std": sometimes(0.9, spread(-2, 3.5)),
        "control.gain": sometimes(0.95, spread(3, 8) / n_atoms**0.5),
    }
    for name, decades in (
        ("field.q", 3),
        ("field.chi", 2),
        ("field.initial_std", 1.5),
        ("field.white_noise", 1),
        ("sensor.n_atoms", 0.3),
        ("sensor.measurement_strength", 0.7),
        ("sensor.kappa_loc", 0.3),
        ("sensor.kappa_coll", 1),
    ):
        changes[f"filter.{name}"] = sometimes(0.15, changes[name] * spread(-decades, decades), None)
    return jm.preset("ou").replace(changes | {"run.trajectories": TRAJECTORIES})


def draw_experiment(seed):
    """Each seed has one of twelve structures, so that many draws share a compilation."""
    rng, structure = np.random.default_rng(seed), seed % 12
    experiment = draw_loop(rng)
    if structure in (2, 3):
        experiment = experiment.replace({"control.kind": "none"})
    dt = loop_rates(resolve(experiment.replace({"run.duration": 1e-2}))).dt
    duration = dt * 10 ** rng.uniform(0.7, 3)
    changes = {
        "run.duration": duration,
        "run.points": int(10 ** rng.uniform(0, 2)),
        "run.spacing": rng.choice(["linear", "log"]),
    }
    rate, size = 10 ** rng.uniform(-1.5, 1.3) / dt, 10 ** rng.uniform(-4, -1) / dt / 1e2
    gain = min(
        experiment.replace({"control.kind": "lqr"})["control.gain"],
        30 / dt / experiment.sensor.n_atoms**0.5,
    )
    if structure in (3, 4, 5):
        period = min(dt * 10 ** rng.uniform(-1, 1), duration / 8)
        changes |= {"readout.sample_period": period}
        changes |= {"readout.latency": period * rng.uniform(1, 5) * (structure == 5)}
    if structure in (5, 6):
        cycle = duration / rng.uniform(1, 4)
        changes |= {"sensor.repump_period": cycle, "sensor.dead_time": cycle * rng.uniform(0, 0.4)}
    if structure in (7, 8, 9):
        changes["field"] = {
            7: Pulse(size, 0.1 / rate, duration * rng.random()),
            8: Resonance(rate, rate * 10 ** rng.uniform(-2, 0.5), size**2 * rate),
            9: Quartic(rate / size**2, size**2 * rate),
        }[structure]
        changes |= {
            f"filter.field.{name}": experiment[f"filter.field.{name}"] for name in ("q", "chi")
        }
        changes["filter.field.kind"] = "ou"
    if structure in (10, 11):
        changes["control"] = Proportional(gain) if structure == 10 else Saturating(gain, size)
    return experiment.replace(changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "seed"),
    [
        *((draw_experiment, seed) for seed in SEEDS),
        *((draw_three_axes, seed) for seed in DRAWS[: len(DRAWS) // 8]),  # each compiles for long
    ],
)
def test_run_agrees_with_a_quarter_of_its_step_or_warns(draw, seed, record_property):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmagWarning)
        job = plan_job(resolve(draw(seed)))
    if count_steps(job.grid)[-1] > 3e4:
        job = plan_job(job.model.with_run(trajectories=128))
    jobs = [job, job._replace(grid=refine_grid(job.grid, 4))]
    coarse, fine = run_jobs(jobs, 0, lambda _, batch: batch)
    notes = [*job.notes, *judge(job.model, coarse, job.grid.times).notes]
    record_property("warnings", " | ".join(notes))
    compared = ("amse", "filter_variance", "squeezing", "late_amse", "late_filter_variance")
    for name in coarse.stats.keys() & compared:
        a, b = coarse.stats[name], fine.stats[name]
        allowed = 0.01 * abs(b.mean) + 4 * np.hypot(a.stderr, b.stderr)
        assert notes or np.all(abs(a.mean - b.mean) <= allowed), (name, a.mean / b.mean - 1)
