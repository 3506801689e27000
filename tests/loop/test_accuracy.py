"""The fast step against the reference values, a textbook filter and the paper's own equations."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmag as jm
from helpers import OU_PRESETS, mean_ratio, textbook_filter, with_every_trajectory
from jaxmag.core.numerics import algebra
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.loop import reference
from jaxmag.loop.closed_loop import close_loop
from jaxmag.model.model import resolve
from places import ROOT

LOG = {"run.spacing": "log", "run.points": 41}


@pytest.mark.parametrize("name", OU_PRESETS)
def test_presets_give_the_reference_values(name):
    table = pd.read_csv(ROOT.joinpath("tests/reference.csv")).query("preset == @name")
    for duration, points in ((1e-2, 10), (5e-4, 5), (1e-5, 10)):
        experiment = jm.preset(name).replace({"run.duration": duration, "run.points": points})
        rows = table[table.time.between(duration / points * 0.99, duration)]
        result, predicted = (
            f(experiment).sel(time=rows.time.values, method="nearest")
            for f in (jm.simulate, jm.predict)
        )
        np.testing.assert_allclose(result.time, rows.time)
        for curve in ("filter_variance", "squeezing"):
            np.testing.assert_allclose(result[curve], rows[curve], rtol=0.01)
        np.testing.assert_allclose(result.quantum_limit, rows.quantum_limit, rtol=1e-5)
        assert np.all(
            abs(result.amse - rows.amse.values) < 0.01 * rows.amse.values + 3.5 * result.amse_stderr
        )
        for curve in ("amse", "filter_variance", "squeezing"):
            np.testing.assert_allclose(predicted[curve], rows[curve], rtol=0.002)


def random_settings(seed):
    rng = np.random.default_rng(seed)
    return {
        "sensor.n_atoms": 10 ** rng.uniform(9, 13.5),
        "sensor.n_atoms_std": 0,
        "sensor.measurement_strength": 10 ** rng.uniform(-9, -6),
        "sensor.efficiency": rng.uniform(0.1, 1),
        "sensor.kappa_loc": 10 ** rng.uniform(1, 3.3),
        "sensor.kappa_coll": 10 ** rng.uniform(-9, -5),
        "field.q": 10 ** rng.uniform(1, 7) * (seed % 4 > 0),
        "field.chi": 10 ** rng.uniform(0, 4) * (seed % 4 > 1),
        "field.initial_std": 10 ** rng.uniform(-1, 2),
        "field.white_noise": 10 ** rng.uniform(-8, -6) * (seed % 3 == 0),
        "control.gain": 10 ** rng.uniform(-1, 1),
    }


@pytest.mark.parametrize("seed", range(12))
def test_random_matched_loops_are_the_textbook_filter(seed):
    experiment = jm.preset("ou").replace(random_settings(seed) | LOG | {"run.duration": 1e-3})
    result, predicted = jm.simulate(with_every_trajectory(experiment)), jm.predict(experiment)
    variance, squeezing = textbook_filter(experiment, result.time.values)
    np.testing.assert_allclose(result.filter_variance, variance, rtol=0.01)
    np.testing.assert_allclose(result.squeezing, squeezing, rtol=0.01)
    np.testing.assert_allclose(predicted.amse, variance, rtol=0.002)
    ratio, error = mean_ratio(result, variance)
    assert abs(ratio - 1) < 0.01 + 3 * error
    assert np.all(result.quantum_limit <= variance * (1 + 1e-6))


MISMATCHES = [
    {"filter.field.q": 1e4},
    {"filter.field.q": 1e8, "filter.field.initial_std": 1},
    {"field.chi": 2e5, "filter.field.chi": 0},
    {"filter.sensor.n_atoms": 5e12},
    {"filter.sensor.n_atoms": 5e12, "control.gain": 30},
    {"filter.sensor.n_atoms": 1.1e13},
    {"filter.sensor.measurement_strength": 2e-9},
    {"sensor.efficiency": 0.4, "filter.sensor.efficiency": 1},
    {"sensor.kappa_coll": 1e-5, "filter.sensor.kappa_coll": 0},
    {"filter.sensor.kappa_coll": 1e-5},
    {"filter.sensor.kappa_loc": 1000},
    {"sensor.n_atoms_std": 1.5e12},
    {"field.white_noise": 3e-6, "filter.field.white_noise": 0},
    {"field.white_noise": 1e-6},
    {"filter.field.larmor": 188_400, "field.chi": 1e4},
]


@pytest.mark.parametrize("changes", MISMATCHES, ids=str)
def test_mismatched_loops_agree_with_predict(changes):
    experiment = jm.preset("ou").replace(changes | {"run.duration": 1e-3, "run.points": 200})
    result, predicted = jm.simulate(with_every_trajectory(experiment)), jm.predict(experiment)
    np.testing.assert_allclose(result.filter_variance, predicted.filter_variance, rtol=0.01)
    ratio, error = mean_ratio(result, predicted.amse)
    assert abs(ratio - 1) < 0.01 + 2 * error


@pytest.mark.parametrize("name", ["ou", "ou-collective"])
def test_step_is_fourth_order(name):
    settings = {
        "run.duration": 4e-5,
        "run.points": 1,
        "run.trajectories": 1,
        "sensor.n_atoms_std": 0,
    }
    experiment = jm.preset(name).replace(settings)
    exact = textbook_filter(experiment, np.array([4e-5]))[0]
    steps = {"ou": 8e-7, "ou-collective": 4e-7}[name] / np.array([1, 2, 4])
    errors = [
        abs(jm.simulate(experiment.replace({"run.dt": dt})).filter_variance.values / exact - 1)[0]
        for dt in steps
    ]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(4, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.efficiency": 0.6, "sensor.kappa_coll": 1e-6, "filter.field.q": 3e5},
        {
            "control.kind": "none",
            "sensor.n_atoms_std": 0,
            "sensor.n_atoms": 1e9,
            "sensor.measurement_strength": 1e-4,
            "field.q": 1e9,
        },
    ],
    ids=["lqr", "free"],
)
def test_step_agrees_with_the_continuous_equations(changes, short):
    experiment = short.replace(changes | {"run.duration": 4e-5, "run.trajectories": 1024})
    fast = jm.simulate(with_every_trajectory(experiment))
    loop, keys = close_loop(resolve(experiment), None), jax.random.split(jax.random.key(5), 1024)
    slow = jax.vmap(lambda key: reference.solve(loop, key, fast.time.values, 1e-8))(keys)
    np.testing.assert_allclose(fast.filter_variance, slow.covariance[..., 6, 6].mean(0), rtol=0.01)
    np.testing.assert_allclose(fast.spin_y_variance, slow.truth[..., 3].mean(0), rtol=0.01)
    errors = ((slow.truth[..., 6] - slow.estimate[..., 6]) ** 2 / fast.filter_variance.values).mean(
        1
    )
    ratio, error = mean_ratio(fast, fast.filter_variance)
    assert abs(ratio - errors.mean()) < 3 * np.hypot(error, errors.std() / 32)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*OU_PRESETS, "mcg"])
def test_small_and_full_covariance_agree(name):
    experiment = jm.preset(name).replace(LOG | {"run.trajectories": 1})
    small, full = (
        jm.simulate(experiment.replace({"filter.covariance": c})) for c in ("means", "all")
    )
    for curve in ("filter_variance", "squeezing", "squeezing_estimate"):
        np.testing.assert_allclose(small[curve], full[curve], rtol=1e-3)
    assert np.all(
        abs(small.omega_estimate - full.omega_estimate) < 1e-3 * small.filter_variance**0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{}, {"sensor.kappa_coll": 1e-5}, {"field.q": 0, "field.chi": 0}, {"control.kind": "none"}],
    ids=str,
)
def test_covariances_stay_positive_over_ten_coherence_times(changes):
    for duration in (1e-4, 0.01, 0.1):
        job = plan_job(resolve(jm.preset("ou").replace(changes | {"run.duration": duration})))
        seen, state = chunks.run_trajectories(job, 0, 1)
        assert np.all(seen.filter_variance > 0)
        assert np.all(seen.spin_y_variance > 0)
        sigma = np.array(algebra.unpack(state.estimate.covariance))[..., 0]
        scale = np.sqrt(np.diag(sigma))
        assert np.linalg.eigvalsh(sigma / np.outer(scale, scale)).min() > -1e-9
        assert state.atoms[0].vx * state.atoms[0].vy > state.atoms[0].cxy ** 2


def test_free_precession_turns_at_the_larmor_frequency(short):
    result = jm.simulate(
        with_every_trajectory(
            short.replace({"control.kind": "none", "run.duration": 1e-3, "run.points": 100})
        )
    )
    t, length = result.time.values, 1e13**0.5 / 2
    np.testing.assert_allclose(
        result.spin_x / length, np.cos(2 * np.pi * 30e3 * t) * np.exp(-100 * t), atol=0.01
    )
    ratio, error = mean_ratio(result, result.filter_variance)
    assert abs(ratio - 1) < 3.5 * error
    assert "control" not in result


@pytest.mark.slow
@pytest.mark.parametrize("name", OU_PRESETS)
def test_single_precision_is_close_to_double(name):
    experiment = jm.preset(name).replace({"run.trajectories": 128, "run.points": 20})
    double, single = (
        jm.simulate(experiment),
        jm.simulate(experiment.replace({"run.precision": "single"})),
    )
    for curve in ("amse", "filter_variance", "squeezing"):
        np.testing.assert_allclose(single[curve], double[curve], rtol=2e-3)
