"""Models of many states, whose covariance is an array and whose loops are rolled."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.compile.source import write_kernel
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.scan import run_segment
from jaxmag.model.model import resolve
from models import Chain, Correlated, Padded

BASE = jm.preset("ou").replace({"run.duration": 4e-4, "run.points": 40, "run.trajectories": 128})


@pytest.mark.slow
def test_twelve_states_that_act_as_one_spin():
    smoothed = BASE.replace({"run.smooth": True})
    result = jm.simulate(smoothed.replace({"sensor": Correlated()}), backend="native")
    expected = jm.predict(smoothed)
    assert result.backend == "native"
    np.testing.assert_allclose(result.filter_variance, expected.filter_variance, rtol=0.01)
    np.testing.assert_allclose(result.smoothed_variance, expected.smoothed_variance, rtol=0.01)
    assert abs(result.error_ratio - 1) < 0.02


def test_a_model_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="65 states together, over the limit of 64"):
        BASE.replace({"sensor": Chain(pairs=32)})


def count_statements(experiment):
    """Those of the kernel's C, and the equations of the step that XLA gets."""
    loop = close_loop(resolve(experiment), None)
    states = eqx.filter_eval_shape(chunks.start_batch, loop, 0, np.arange(1, dtype=np.uint32))
    state, row = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype),
        (states, jm.time_grid(BASE).rows),
    )
    program, _ = write_kernel(run_segment, loop, state, row, lanes=16)
    lengths = [function.count(";") for function in program.functions]
    return sum(lengths), max(lengths[1:])


@pytest.mark.slow
def test_the_code_grows_no_faster_than_the_equations():
    """Chain's equations grow as n. Its covariance has n² entries, and n³ products move them."""
    turning = BASE.replace({"control.kind": "none", "run.smooth": True})
    small, large = (count_statements(turning.replace({"sensor": Chain(pairs=n)})) for n in (8, 24))
    assert large[0] < 3.3 * small[0]  # for three times the states
    assert large[0] < 700 * 48
    assert large[1] < 1000


@pytest.mark.slow
def test_an_array_gives_what_scalars_give():
    """With a turning spin of doubtful length, a digital readout, new pumpings and the smoother."""
    changes = {"sensor.n_atoms_std": 1e9, "sensor.repump_period": 2e-4, "run.smooth": True}
    changes |= {"readout.sample_period": 2e-6, "readout.bandwidth": 1e6, "control.kind": "none"}
    changes |= {"run.duration": 4e-4, "run.points": 8, "run.dt": 1e-6}
    experiment = jm.preset("pumped").replace(changes)
    grid = jm.time_grid(experiment)
    scalars, array = (
        jm.rollout(experiment.replace({"filter.field": Padded(idle=n)}), jax.random.key(0), grid)
        for n in (0, 8)
    )
    for name in ("omega_estimate", "filter_variance", "omega_smoothed", "smoothed_variance"):
        np.testing.assert_allclose(getattr(array, name), getattr(scalars, name), 1e-7, err_msg=name)
