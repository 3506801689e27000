"""The GPU's form of the loop, run on the CPU; and every job's program, lowered for CUDA."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from decays import make_white
from jaxmag.core import context
from jaxmag.jobs.predict import ideal
from jaxmag.jobs.simulate.execution import accelerators, chunking, chunks
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.jobs.track import blocks
from jaxmag.jobs.tune import forward, gradients
from jaxmag.loop import record_filter, step
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.linear.covariance import propagation
from jaxmag.loop.linear.covariance.ideal import solve_curves
from jaxmag.loop.linear.frequency import settling
from jaxmag.loop.timing.stages import stage_at
from jaxmag.model.model import resolve
from models import Chain

pytestmark = pytest.mark.slow
DIGITAL = {"readout.sample_period": 1e-6, "readout.latency": 2.5e-6, "run.smooth": True}
DIGITAL |= {"sensor.repump_period": 4e-5, "sensor.dead_time": 1e-5, "field.white_noise": 1e-7}


@pytest.fixture
def pretend(monkeypatch):
    return lambda: monkeypatch.setattr(context, "is_accelerator", lambda device=None: True)


@pytest.mark.parametrize("changes", [{"run.duration": 1e-3, "run.points": 150}, DIGITAL], ids=str)
def test_the_flat_scan_gives_the_same_result(short, changes, pretend):
    experiment = short.replace(changes | {"run.trajectories": 200})
    usual = jm.simulate(experiment, backend="xla")
    pretend()
    xr.testing.assert_allclose(jm.simulate(experiment, backend="xla"), usual, rtol=1e-7, atol=1e-7)


def test_a_gradient_takes_its_whole_batch_at_once(short, pretend):
    job = plan_job(resolve(short.replace({"run.trajectories": 64})))

    def differentiate():
        route = gradients.Sampled(
            lambda x: resolve(short.replace({"filter.field.q": 1e5 * (1 + x[0])})), job
        )
        return route.size, route(np.zeros(1))[1].amse

    usual = differentiate()[1]
    pretend()
    size, slopes = differentiate()
    assert size == 64
    np.testing.assert_allclose(slopes, usual, rtol=1e-7)


def test_chunks_are_large_on_a_gpu():
    job = plan_job(resolve(jm.preset("ou")))
    job = job._replace(model=job.model.with_run(trajectories=10**6))
    assert chunking.chunk_size(job, "gpu", 1) >= 16384


def lower(function, *args):
    arrays, rest = eqx.partition(args, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    return text


def count_branches(text):
    return len(re.findall(r"stablehlo\.(case|if|while)", text))


@pytest.mark.parametrize("name", ["digital", "mcg", "bell-bloom", "alignment", "lab", "triaxial"])
def test_monte_carlo_lowers_to_one_loop_of_fixed_length(short, name):
    experiment = short.replace(DIGITAL) if name == "digital" else jm.preset(name)
    job = plan_job(
        resolve(experiment.replace({"run.duration": experiment.run.duration / 5})), backend="xla"
    )
    loop, state = chunks.start_chunk(job, 0, 128, None)
    rows = next(accelerators.flat_calls(*job.grid.rows))[0]
    assert count_branches(lower(accelerators.advance_batch, loop, state, rows)) == 1


def test_the_other_jobs_lower_too(short):
    job = plan_job(resolve(short.replace(DIGITAL | {"run.smooth": False})))
    loop, grid, segment = job.loop, job.grid, jax.tree.map(lambda x: x[0], job.grid.segments)
    state = settling.start_silent(loop)

    def run_stage(loop, segment, state):
        return step.run_stage(
            loop, segment, 0, stage_at(segment.counter, segment, segment.start), state
        )

    assert count_branches(lower(run_stage, loop, segment, state)) == 0
    lower(propagation.propagate, loop, grid)
    lower(solve_curves, *ideal.close_ideal_loop(resolve(short)))
    route = gradients.Sampled(
        lambda x: resolve(short.replace({"field.q": 1e6 + x[0]})), plain := plan_job(resolve(short))
    )
    varied = forward.linearise(route.loop_at, np.zeros(1), None)[0]
    rows = next(accelerators.flat_calls(*plain.grid.rows))[0]
    assert (
        count_branches(
            lower(gradients._advance_stages, varied, route._start_chunk(varied, 0), rows)
        )
        == 1
    )
    fitted = jm.load_experiment(jm.track(make_white(0)[0], fit=True))
    own, samples = (
        blocks.prepare_filter(resolve(fitted)),
        blocks.make_block(resolve(fitted), 0, np.ones(9), None, 16)[0],
    )
    lower(record_filter.filter_block, own, record_filter.start_filter(own), samples)


@pytest.mark.slow
def test_a_large_models_stage_lowers_with_only_its_runge_kutta_loops(short):
    loop = close_loop(resolve(short.replace({"sensor": Chain(pairs=5)})), None)
    state = eqx.filter_eval_shape(chunks.start_batch, loop, 0, np.arange(4, dtype=np.uint32))
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)
    rows = next(accelerators.flat_calls(*jm.time_grid(short).rows))[0]
    text = lower(accelerators.advance_batch, loop, state, rows)
    assert not re.search(r"stablehlo\.(case|if)", text)
    # The stages' loop; and one each for the truth, the estimate, its slopes, and the two pushes.
    assert count_branches(text) <= 6
