"""A job that is too large is refused at once, as a whole."""

import weakref

import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from jaxmag.jobs.simulate import sweep as sweeps
from jaxmag.jobs.simulate.execution import chunking, chunks
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.model.model import resolve
from jaxmag.model.sensors.atoms import exact

OU = jm.preset("ou")


@pytest.fixture
def nothing_runs(monkeypatch):
    monkeypatch.setattr(chunks, "take_snapshots", None)
    monkeypatch.setattr(exact, "_dicke", None)


@pytest.mark.parametrize(
    ("experiment", "over", "message"),
    [
        (
            OU,
            {"run.points": [10**6], "run.seed": range(1000)},
            "1,000 runs.*run.points = 1,000,000",
        ),
        (OU.replace({"run.examples": 1000}), {"run.seed": range(400)}, "run.examples = 1,000"),
        (OU, {"run.examples": [1, 1000], "run.seed": range(200)}, "run.examples = 1,000"),
        (OU.replace({"run.trajectories": 1e7}), {"run.seed": range(20)}, "15 runs before it"),
        (jm.preset("ou-exact"), {"sensor.n_atoms": range(300, 401)}, "steps in all"),
    ],
)
def test_large_sweeps_are_refused(nothing_runs, experiment, over, message):
    with pytest.raises(ValueError, match=message):
        jm.sweep(experiment, over)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"run.points": 10**6}, {}),
        ({"run.points": 10**5}, {"truths": [{"field.q": q} for q in range(1, 9)]}),
        ({"run.trajectories": 10**8}, {}),
        ({"run.trajectories": 10**6}, {"route": "simulate", "trajectories": 10**6}),
    ],
)
def test_large_tunings_are_refused(nothing_runs, changes, options):
    with pytest.raises(ValueError, match="limit"):
        jm.tune(OU.replace(changes), **options)


def test_a_huge_chunk_is_cut_to_the_run_and_to_the_memory(short):
    xr.testing.assert_allclose(jm.simulate(short, chunk_size=10**6), jm.simulate(short))
    job = plan_job(resolve(OU.replace({"run.trajectories": 10**6})))
    assert 128 < chunking.limit_chunk(job, 10**6) < 2**30 / (500 * 14 * 8)


def test_a_sweep_keeps_few_jobs_at_once(short, monkeypatch):
    alive, most, plan = weakref.WeakValueDictionary(), [], sweeps.plan_job

    def watched(experiment, **options):
        job = plan(experiment, **options)
        alive[experiment.run.seed] = job.grid
        most.append(len(alive))
        return job

    monkeypatch.setattr(sweeps, "plan_job", watched)
    monkeypatch.setattr("jaxmag.jobs.simulate.execution.executors.count_cores", lambda: 2)
    assert np.isfinite(jm.sweep(short, {"run.seed": range(30)}).amse).all()
    assert max(most) < 12
