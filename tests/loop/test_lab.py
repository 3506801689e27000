"""Sampled readout, latency, the smoother, and the filter on records."""

import pickle

import jax
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from helpers import mean_ratio, rough_decay, with_every_trajectory

OU = jm.preset("ou")
RECORDED = {"run.record": True, "run.trajectories": 1, "run.smooth": True}
FREE = OU.replace(
    RECORDED | {"control.kind": "none", "readout.sample_period": 8e-6, "run.duration": 0.02}
)


@pytest.mark.parametrize(
    ("period", "penalty"), [(5e-7, 1.016), (1e-6, 1.063), (2e-6, 1.251), (4e-6, 1.942)]
)
def test_cost_of_sampling(period, penalty):
    changes = {
        "readout.sample_period": period,
        "run.duration": 1.6e-4,
        "run.points": 40,
        "run.trajectories": 4096,
    }
    result = jm.simulate(with_every_trajectory(OU.replace(changes))).sel(time=slice(4e-5, None))
    np.testing.assert_allclose(result.filter_variance / 1.42126, penalty, rtol=0.01)
    assert mean_ratio(result, 1.42126)[0] == pytest.approx(penalty, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"readout.sample_period": 1e-6}, {"readout.sample_period": 3e-6}], ids=str
)
def test_lock_holds_under_latency(changes):
    result = jm.simulate(
        with_every_trajectory(
            OU.replace(changes | {"readout.latency": 1e-5, "run.trajectories": 128})
        )
    )
    ratio, error = mean_ratio(result, result.filter_variance)
    assert result.failed_trajectories == 0
    assert abs(ratio - 1) < 3.5 * error
    assert (result.control + result.omega_estimate).std() < 200


@pytest.mark.slow
def test_control_arrives_after_the_latency(short):
    changes = {"readout.sample_period": 1e-6, "readout.latency": 3.5e-6, "run.points": 100}
    spins = [
        jm.rollout(short.replace(changes | {"control.gain": g}), jax.random.key(0)).spin_y
        for g in (0.1, 1.0)
    ]
    assert np.flatnonzero(spins[0] != spins[1])[0] == 4  # sent at 1 µs, felt from 4.5, seen at 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "fraction"),
    [
        ({}, 0.25),
        ({"sensor.kappa_coll": 1e-4}, 0.48),
        ({"readout.sample_period": 2e-6, "sensor.repump_period": 2e-4}, None),
    ],
    ids=str,
)
def test_smoother(changes, fraction):
    experiment = OU.replace(
        changes
        | {"run.smooth": True, "run.duration": 1e-3, "run.points": 100, "run.trajectories": 512}
    )
    result = jm.simulate(with_every_trajectory(experiment))
    assert result.smoothed_amse[-1] == result.amse[-1]
    inner = result.isel(time=slice(10, 90))
    ratio, error = mean_ratio(
        inner.assign(omega_estimate=inner.omega_smoothed), inner.smoothed_variance
    )
    assert abs(ratio - 1) < 0.01 + 3 * error
    if fraction:
        assert inner.smoothed_amse.mean() / inner.amse.mean() == pytest.approx(fraction, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "readout.sample_period": 2e-6,
            "readout.latency": 5e-6,
            "sensor.repump_period": 1e-3,
            "sensor.dead_time": 1e-4,
        },
        {
            "readout.sample_period": 4e-6,
            "control.kind": "none",
            "readout.gain": 3e-7,
            "readout.offset": 0.2,
        },
    ],
    ids=str,
)
def test_track_gives_back_the_loops_estimate(changes, tmp_path):
    jm.save_result(jm.simulate(OU.replace(RECORDED | changes)), tmp_path / "result.nc")
    result = jm.load_result(tmp_path / "result.nc")
    tracked = jm.track(result, jm.load_experiment(result))
    np.testing.assert_allclose(tracked.omega_estimate, result.recorded_estimate, atol=1e-6)
    saved = tracked.sel(time=result.time, method="nearest")
    np.testing.assert_allclose(saved.omega_smoothed, result.omega_smoothed[0], atol=1e-6)
    np.testing.assert_allclose(saved.smoothed_variance, result.smoothed_variance, rtol=1e-6)
    np.testing.assert_allclose(
        tracked.field_estimate * 4.398e10, result.recorded_estimate.values + OU.field.larmor
    )


@pytest.fixture(scope="module")
def free():
    return jm.simulate(FREE)


@pytest.mark.slow
def test_any_gain_offset_and_phase_with_gaps_at_four_samples_a_cycle(free):
    record = (free.photocurrent * -3e-9 + 0.2).rename(sample_time="time")[3:].copy()
    record[500:504] = np.nan
    tracked = jm.track(record.drop_isel(time=[900, 901, 1500]), FREE)
    assert tracked.missing_samples == 7
    assert tracked.innovation.isnull().sum() == 7
    assert jm.load_experiment(tracked)["readout.gain"] == pytest.approx(3e-9, rel=0.06)
    misfit = (
        tracked.omega_estimate - free.recorded_omega.values[3:]
    ) / tracked.filter_variance**0.5
    assert misfit[50:].std() == pytest.approx(1, abs=0.08)
    assert tracked.filter_variance[503] > 3 * tracked.filter_variance[499]


@pytest.mark.slow
def test_likelihood_of_plain_noise_is_the_gaussians():
    values = np.random.default_rng(0).normal(2.0, 3.0, 500)
    readout = {"gain": 3 * 1e-6**0.5, "offset": 2.0, "phase": 0.0}
    dark = OU.replace({"sensor.measurement_strength": 1e-60, "readout": readout})
    tracked = jm.track(xr.DataArray(values, {"time": np.arange(500) * 1e-6}), dark)
    assert tracked.log_likelihood == pytest.approx(
        np.sum(-((values - 2) ** 2) / 18 - np.log(18 * np.pi) / 2)
    )


@pytest.mark.slow
def test_stream_in_blocks_is_the_whole(free):
    whole = jm.track(free, FREE)
    tracker, parts = jm.Tracker(jm.load_experiment(whole)), []
    for block in np.split(free.photocurrent.values, [1, 1, 8, 2200]):
        parts.append(tracker.feed(block))
        tracker = pickle.loads(pickle.dumps(tracker))
    joined = xr.concat(parts, "time")
    for name in ("time", "omega_estimate", "filter_variance", "innovation"):
        np.testing.assert_allclose(joined[name].values, whole[name].values, atol=1e-6)
    with pytest.raises(ValueError, match="control"):
        tracker.feed([1.0], control=[0.0])


@pytest.mark.slow
def test_fit_finds_the_strength_of_a_wandering_field(free):
    result = jm.track(free.photocurrent, fit=True)
    assert result.fitted_q == pytest.approx(1e6, rel=0.2)
    assert result.fitted_decay_time == pytest.approx(0.01, rel=0.01)


def test_fit_of_a_repumped_record_uses_every_cycle():
    steady = {"field.q": 0, "sensor.repump_period": 2e-3, "sensor.dead_time": 4e-4}
    experiment = FREE.replace(
        steady | {"sensor.n_atoms_std": 0, "sensor.measurement_strength": 1e-17}
    )
    run = jm.simulate(experiment)
    whole = jm.track(run.photocurrent, experiment, fit=True)
    first = jm.track(run.photocurrent[:200], fit=True)
    truth = (run.larmor + float(run.recorded_omega[0])) / (2 * np.pi)
    assert abs(whole.fitted_frequency - truth) < 4 * whole.fitted_frequency_stderr
    assert whole.fitted_frequency_stderr == pytest.approx(
        first.fitted_frequency_stderr / 10**0.5, 0.2
    )


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (np.zeros(9), {}, "DataArray"),
        (rough_decay(0), {}, "Nyquist"),
        (rough_decay(0), {"control": np.zeros(3)}, "3 samples"),
        (rough_decay(0), {"control": np.zeros(16500), "fit": True}, "free precession"),
        (xr.DataArray(np.ones(50), {"time": np.geomspace(1, 9, 50)}), {}, "evenly spaced"),
        (xr.Dataset(), {}, "run.record"),
    ],
)
def test_bad_records_are_explained(record, options, message):
    with pytest.raises(ValueError, match=message):
        jm.track(record, OU, **options)


def test_the_bands_allow_for_an_offset_that_was_found_in_lock():
    changes = {"field.q": 0.01, "readout.sample_period": 1e-5, "run.duration": 0.1}
    experiment = jm.preset("pumped").replace(changes | {"run.record": True, "run.trajectories": 1})
    squares = []
    for seed in range(10):
        run = jm.simulate(experiment.replace({"run.seed": seed}))
        record = xr.DataArray(
            1e-4 * run.photocurrent.values + 0.25, {"time": run.sample_time.values}
        )
        found = jm.track(
            record, experiment.replace({"run.smooth": True}), control=run.recorded_control.values
        )
        errors = (
            found[["omega_estimate", "omega_smoothed"]].to_dataarray() - run.recorded_omega.values
        )
        variances = found[["filter_variance", "smoothed_variance"]].to_dataarray()
        squares.append((errors.values**2 / variances.values)[:, 1000:].mean(axis=1))
    # The offset's error is one draw a record, so at worst the mean scatters like χ²/10.
    assert np.all(abs(np.mean(squares, axis=0) - 1) < 2 * (2 / 10) ** 0.5)
