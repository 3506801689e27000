"""The lock-in, against the Kalman filter's reference values and a phase-locked loop's equations."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, signal

import jaxmag as jm
from helpers import rough_decay

RUN = {"duration": 0.02, "points": 10, "trajectories": 512}
PUMPED = jm.preset("pumped").replace({"run": RUN, "filter.kind": "lock_in"})


def find_steady_error(natural, damping):
    """Of (θ − θ̃, ω − ω̃, ω), from Lyapunov's equation."""
    decay, length, gain = 1e3, 1e11**0.5 / 4, 2 * damping * natural
    a = np.array([[-decay - gain, 1, 0], [-(natural**2), 0, -1], [0, 0, -1]])
    noises = np.array([[-gain, -(natural**2), 0], [1, 0, 0], [0, 1, 1]])
    densities = [1 / (4e4 * length**2), decay / 2 / length**2, 100]
    return linalg.solve_continuous_lyapunov(a, -noises.T @ np.diag(densities) @ noises)[1, 1]


def test_its_error_is_that_of_a_pi_loop():
    for natural, damping in ((1.26e4, 0.7), (3e3, 0.4), (5e4, 1.5)):
        result = jm.simulate(
            PUMPED.replace({"filter.bandwidth": natural, "filter.damping": damping})
        )
        expected = find_steady_error(natural, damping)
        assert abs(result.late_amse - expected) < 0.01 * expected + 4 * result.late_amse_stderr
    assert "filter_variance" not in result
    assert "error_ratio" not in result


@pytest.mark.slow
def test_tuned_it_comes_within_three_per_cent_of_the_kalman_filter():
    wrong = PUMPED.replace(
        {"filter.bandwidth": 4e3, "filter.damping": 1.5, "run.trajectories": 2048}
    )
    tuned = jm.tune(wrong, ["filter.bandwidth", "filter.damping"], window=(0.01, 0.02))
    best = [tuned.experiment[f"filter.{name}"] for name in ("bandwidth", "damping")]
    assert find_steady_error(*best) < 1.01 * 0.011613
    assert jm.simulate(tuned.experiment).late_amse == pytest.approx(0.011613, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "kalman"),
    [({}, 0.013791), ({"sensor.kind": "alignment", "filter.bandwidth": 1.5e4}, 0.009627)],
)
def test_it_locks_to_a_bell_bloom_signal_of_unknown_amplitude_through_a_slow_detector(
    changes, kalman
):
    pulsed = {"sensor.pump_duty": 0.1, "sensor.n_atoms_std": 3e9, "readout.bandwidth": 2e5}
    result = jm.simulate(PUMPED.replace(pulsed | changes | {"run.trajectories": 128}))
    assert abs(result.late_amse / kalman - 1) < 0.03 + 4 * result.late_amse_stderr / kalman


@pytest.mark.slow
def test_on_a_record_it_answers_a_step_in_frequency_as_a_second_order_loop():
    period, larmor, t = 1e-5, 2 * np.pi * 1e4, np.arange(1, 6001) * 1e-5
    middle = t - period / 2
    phase = larmor * middle + 2.5 + 20 * np.maximum(middle - 0.03, 0)
    record = xr.DataArray(0.6 * 200 * 1e11**0.5 / 2 * np.exp(-20 * t) * np.sin(phase), {"time": t})
    changes = {"sensor.pump_rate": 0, "sensor.kappa_loc": 20, "field.larmor": larmor}
    changes |= {
        "readout.gain": 1,
        "readout.offset": 0,
        "filter.bandwidth": 1e3,
        "filter.damping": 0.5,
    }
    result = jm.track(record, PUMPED.replace(changes))
    _, expected = signal.step(([20 * 1e6], [1, 1e3, 1e6]), T=t[:3000])
    assert abs(result.omega_estimate[2800:3000]).max() < 0.01  # it has found phase and amplitude
    np.testing.assert_allclose(result.omega_estimate[3000:], expected, atol=0.4)
    stream = jm.Tracker(jm.load_experiment(result)).feed(record.values)
    np.testing.assert_allclose(stream.omega_estimate, result.omega_estimate, atol=1e-9)


@pytest.mark.slow
def test_it_follows_a_fitted_decay():
    experiment = jm.Experiment().replace({"filter.kind": "lock_in", "filter.bandwidth": 30})
    result = jm.track(rough_decay(0, hum=0, memory=0), experiment, fit=True)
    hertz = (result.larmor + result.omega_estimate[:8000]) / (2 * np.pi)
    assert abs(hertz - 1813).max() < 0.5
    assert "omega_smoothed" not in result


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="radio-frequency"):
        jm.preset("radio").replace({"filter.kind": "lock_in"})
    with pytest.raises(ValueError, match="run.smooth"):
        PUMPED.replace({"run.smooth": True})
    with pytest.raises(ValueError, match="filter.kind = 'lock_in'"):
        jm.preset("pumped").replace({"filter.bandwidth": 1e4})


@pytest.mark.parametrize(("hertz", "locks"), [(2010, True), (4000, False), (7000, False)])
def test_a_beat_note_is_followed_or_warned_of(hertz, locks):
    t = np.arange(1, 2001) / 2e4
    y = 3162 * np.exp(-2 * t) * np.sin(2 * np.pi * hertz * t + 2)
    y += np.random.default_rng(0).normal(0, 2e4**0.5, t.size)
    experiment = jm.preset("ou").replace(
        {"control.kind": "none", "field.larmor": 2 * np.pi * 2000}
        | {"sensor": {"kappa_loc": 2, "n_atoms": 1e10, "n_atoms_std": 0}}
        | {"sensor.measurement_strength": 1e-13, "filter.kind": "lock_in", "filter.bandwidth": 200}
        | {"readout": {"sample_period": 5e-5, "gain": 1, "offset": 0}}
    )
    record = xr.DataArray(y, {"time": t})
    if locks:
        result = jm.track(record, experiment)
        assert result.locked[1000:].all()
        assert result.omega_estimate[-500:].mean() / (2 * np.pi) == pytest.approx(10, abs=0.1)
        return
    with pytest.warns(jm.JaxmagWarning, match="out of lock"):
        assert jm.track(record, experiment).locked.mean() < 0.8
    with pytest.warns(jm.JaxmagWarning, match="out of lock"):
        jm.Tracker(experiment).feed(y)


@pytest.mark.slow
def test_under_feedback_a_record_that_runs_away_is_out_of_lock():
    sampled = PUMPED.replace({"readout.sample_period": 5e-6, "run.trajectories": 1})
    run = jm.simulate(sampled.replace({"run.record": True}))
    assert jm.track(run, sampled).locked.all()
    with pytest.warns(jm.JaxmagWarning, match="out of lock"):
        jm.Tracker(sampled).feed(run.photocurrent.values, run.recorded_control.values + 1e5)


def test_slow_samples_leave_the_loops_gain_as_it_is_set():
    """With 3⅓ samples a period, the mean over one has 86 % of the amplitude."""
    period = 3e-5
    larmor = 2 * np.pi * 1e4
    edges = np.arange(2001) * period
    phase = larmor * edges + 5 * edges
    y = 200 * 1e11**0.5 / 2 * -np.diff(np.cos(phase)) / np.diff(phase)
    experiment = PUMPED.replace(
        {"sensor.pump_rate": 0, "sensor.kappa_loc": 0, "field.larmor": larmor}
        | {"control.kind": "none", "filter.bandwidth": 200, "filter.damping": 0.5}
        | {"readout": {"sample_period": period, "gain": 1, "offset": 0, "phase": 0}}
    )
    _, expected = signal.step(([5 * 200**2], [1, 200, 200**2]), T=edges)
    estimate = jm.Tracker(experiment).feed(y).omega_estimate
    np.testing.assert_allclose(estimate, expected[1:], atol=0.06)


@pytest.mark.slow
def test_a_coil_at_its_limit_leaves_the_lock_in_on_a_false_field():
    changes = {"readout.sample_period": 5e-6, "coil.limit": 200, "run.record": True}
    away = PUMPED.replace(
        changes | {"run.trajectories": 1, "filter.field.larmor": PUMPED.field.larmor - 1600}
    )
    with pytest.warns(jm.JaxmagWarning):
        run = jm.simulate(away)
    with pytest.warns(jm.JaxmagWarning, match="out of lock"):
        assert not jm.track(run, away).locked[-1]
