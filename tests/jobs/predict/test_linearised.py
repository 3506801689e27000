"""`predict` through the linearised step, held against Monte Carlo.

Set JAXMAG_DRAWS to a number, or to FIRST:STOP, for more draws of the property test.
"""

import os
import warnings

import numpy as np
import pytest

import jaxmag as jm
from helpers import OU_PRESETS
from three_axes import draw_three_axes

pytestmark = pytest.mark.slow
OU, PUMPED = jm.preset("ou"), jm.preset("pumped")
DIGITAL = {"readout.sample_period": 2e-6, "readout.latency": 3e-6, "run.duration": 4e-4}
LOCK_IN = {"filter.kind": "lock_in", "readout.sample_period": 5e-6, "readout.latency": 1e-5}


def assert_agree(predicted, sampled, tolerance=0.01):
    """At every time within 5 standard errors, of a mean of squared normal numbers if need be."""
    assert sampled.failed_trajectories == 0
    for name in ("amse", "smoothed_amse", "late_amse"):
        if name in sampled:
            stderr = sampled[f"{name}_stderr"] * np.maximum(predicted[name] / sampled[name], 1)
            sigmas = 4 if name == "late_amse" else 5
            off = abs(predicted[name] - sampled[name]) - sigmas * stderr
            assert np.all(off <= tolerance * predicted[name]), name
    for name in ("filter_variance", "smoothed_variance", "squeezing", "spin_y_variance"):
        if name in predicted:
            np.testing.assert_allclose(predicted[name], sampled[name], rtol=2 * tolerance)


@pytest.mark.parametrize("name", OU_PRESETS)
def test_the_linearised_step_agrees_with_the_ideal_equations(name):
    experiment = jm.preset(name).replace({"run.duration": 1e-4, "run.spacing": "log"})
    stepped, solved = jm.predict(experiment, jm.time_grid(experiment)), jm.predict(experiment)
    assert not stepped.equals(solved)
    for variable in solved.data_vars:
        np.testing.assert_allclose(stepped[variable], solved[variable], rtol=0.006)


@pytest.mark.parametrize("name", ["alignment", "bell-bloom", "lab", "ou-exchange", "radio", "serf"])
def test_presets(name):
    experiment = jm.preset(name)
    experiment = experiment.replace({"run.duration": experiment.run.duration / 5})
    assert_agree(jm.predict(experiment), jm.simulate(experiment))


def test_a_heartbeat_is_predicted_from_a_right_start_and_refused_from_a_wide_one():
    heart = jm.preset("mcg").replace({"run.duration": 0.03, "run.points": 100})
    with pytest.raises(ValueError, match="nonlinear terms.*wide prior.*jaxmag run"):
        jm.predict(heart)
    known = heart.replace({"filter.field.initial_value": None, "filter.field.initial_std": None})
    assert_agree(jm.predict(known), jm.simulate(known))


def test_a_recorded_field_leaves_the_bias_of_a_steady_slope():
    """A filter that takes the field for a random walk lags a ramp by √2/ω_n."""
    ramp = {"field.kind": "waveform", "field.values": [0, 1e4], "field.sample_rate": 10}
    ramp |= {"field.unit": "rad/s", "filter.field.q": 1e6, "filter.field.chi": 0}
    experiment = OU.replace(ramp | {"sensor.kappa_loc": 0, "run.duration": 1e-3})
    experiment = experiment.replace({"field.scale": 100})
    steep, flat = (jm.predict(experiment.replace({"field.scale": s})) for s in (100, 0))
    natural = (1e6 * 4e5 * 2.5e12) ** 0.25
    assert (steep.amse - flat.amse)[-1] ** 0.5 == pytest.approx(1e7 * 2**0.5 / natural, rel=0.01)


def test_free_precession_is_averaged_over_its_wandering_phase():
    free = OU.replace({"control.kind": "none", "field.q": 1e9, "run.duration": 2e-3})
    free = free.replace({"sensor.measurement_strength": 1e-11, "run.trajectories": 2048})
    predicted, sampled = jm.predict(free), jm.simulate(free)
    assert_agree(predicted, sampled, 0.015)
    early, late = predicted.amse[20:40], predicted.amse[-20:]
    assert early.max() > 1.3 * early.min()
    assert late.max() < 1.08 * late.min()
    assert abs(predicted.spin_x - sampled.spin_x).max() < 0.08 * predicted.spin_x.max()


def draw_experiment(seed):
    """Each seed has one of four structures, so that many draws share a compilation."""
    rng, structure = np.random.default_rng(seed), seed % 4

    def spread(low, high):
        return 10 ** rng.uniform(low, high)

    n_atoms, rate = spread(6, 13), spread(3.5, 5)
    changes = {
        "sensor.n_atoms": n_atoms,
        "sensor.n_atoms_std": n_atoms * spread(-3, -0.8),
        "sensor.measurement_strength": rate * spread(-1, 1) / n_atoms,
        "sensor.efficiency": rng.uniform(0.3, 1),
        "sensor.kappa_loc": rate * spread(-3, -1.3),
        "sensor.kappa_coll": rate * spread(-2, 1) / n_atoms,
        "field.q": (q := rate**3 / n_atoms * spread(-1, 1)),
        "field.chi": rate * spread(-3, -0.5),
        "field.initial_std": (error := (q / rate) ** 0.5) * spread(0, 1.5),
        "field.white_noise": rate * spread(-2, 0.5) / n_atoms,
        "field.larmor": rate * spread(0, 0.7),
        "filter.field.q": q * spread(-1, 1),
        "control.gain": rate / n_atoms**0.5 * spread(-0.5, 1),
        "run.duration": (duration := spread(1.2, 2) / rate),
        "run.points": int(spread(0.5, 2)),
        "run.trajectories": 1024,
    }
    digital = {"readout.sample_period": (period := spread(-1.3, -0.4) / rate)}
    digital["readout.latency"] = period * rng.uniform(2, 5.9)
    cycles = {"sensor.repump_period": (cycle := duration / rng.uniform(1.5, 5))}
    cycles["sensor.dead_time"] = cycle * rng.uniform(0, 0.3)
    changes |= [
        digital | cycles | {"run.smooth": True},
        cycles | {"control.kind": "none"},
        digital
        | {"filter.kind": "lock_in", "filter.bandwidth": rate * spread(-1, -0.3)}
        | {"sensor.pump_rate": rate / 30},
        {"readout.bandwidth": rate * spread(0, 1), "readout.noise": spread(-1, 0.5)}
        | {"coil.bandwidth": rate * spread(0, 1), "coil.limit": error * spread(1.2, 3.5)}
        | {"filter.sensor.n_atoms": n_atoms * spread(-0.1, 0.1), "filter.sensor.n_atoms_std": 0},
    ][structure]
    return OU.replace({k: v for k, v in changes.items() if structure != 1 or k != "control.gain"})


DRAWS = range(*map(int, os.environ.get("JAXMAG_DRAWS", "12").split(":")))


@pytest.mark.parametrize(
    ("draw", "seed"),
    [
        *((draw_experiment, seed) for seed in sorted({*DRAWS, 34, 285, 317})),  # those found faults
        *((draw_three_axes, seed) for seed in DRAWS[: len(DRAWS) // 12]),  # each compiles for long
    ],
)
def test_predict_agrees_with_simulate_or_refuses(draw, seed, record_property):
    experiment = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmagWarning)
        try:
            predicted = jm.predict(experiment)
        except ValueError as error:
            record_property("refusal", str(error))
            assert "predict cannot answer" in str(error)
            assert seed not in range(3)
            return
        assert_agree(predicted, jm.simulate(experiment), 0.02)


@pytest.mark.parametrize(
    ("experiment", "cause"),
    [
        (jm.preset("ou-exact"), "density matrix"),
        (
            PUMPED.replace(LOCK_IN | {"readout.latency": 2.9e-5, "filter.bandwidth": 6e4}),
            "unstable",
        ),
        (draw_experiment(3).replace({"coil.limit": 1e-9}), "coil"),
        (OU.replace(DIGITAL | {"readout.latency": 1e-3}), "coordinates, over the limit"),
        (OU.replace(DIGITAL | {"sensor.kappa_loc": 1e5, "field.q": 1e13}), "in lock"),
    ],
)
def test_refusals_name_their_cause(experiment, cause):
    with pytest.raises(ValueError, match=f"{cause}.*jaxmag run"):
        jm.predict(experiment)


def test_a_sweep_predicts_where_it_can_and_keeps_a_runs_variables(short):
    over = {"field.initial_std": [10.0, 1e8]}
    base = short.replace({"filter.field.initial_std": 10.0, "run.trajectories": 256})
    with pytest.warns(jm.JaxmagWarning, match="initial_std = 100000000.*lost lock"):
        auto, sampled = jm.sweep(base, over), jm.sweep(base, over, method="simulate")
    assert auto.method == "auto"
    assert list(auto.predicted) == [1, 0]
    assert set(auto) == {*sampled, "predicted"}
    assert not auto.amse_stderr[0].any()
    np.testing.assert_array_equal(auto.amse[0], jm.predict(base).amse)
    np.testing.assert_array_equal(auto.amse[1], sampled.amse[1])
    np.testing.assert_array_equal(auto.omega_estimate, sampled.omega_estimate)
