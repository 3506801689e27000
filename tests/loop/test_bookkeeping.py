"""Timing, signs, units and counts, each against a value that is known beforehand."""

import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.jobs.simulate.statistics import summarise


class Constant(jm.Controller):
    rate: float = 1e4

    def law(self, x, y, omega, hold):
        return self.rate + 0 * omega


@pytest.mark.slow
@pytest.mark.parametrize("latency", [1.25e-6, 1.5e-6, 2e-6])
def test_a_control_arrives_after_its_latency(short, latency):
    still = {"field.q": 0, "field.initial_std": 1e-3, "control": Constant(), "run.duration": 1e-5}
    readout = {"readout.sample_period": 1e-6, "readout.latency": latency, "run.dt": 1e-6}
    seen = jm.rollout(short.replace(still | readout), jax.random.key(0))
    acted = np.maximum(seen.time - 1e-6 - latency, 0)  # the first command follows the first sample
    np.testing.assert_allclose(np.arctan2(seen.spin_y, seen.spin_x), 1e4 * acted, atol=1e-5)


def test_the_probe_is_off_for_the_whole_dead_time(short):
    cycle = {"sensor.repump_period": 5e-5, "sensor.dead_time": 2e-5, "field.chi": 0}
    variance = jm.simulate(short.replace(cycle)).filter_variance.values
    # Saved every 10 µs. In the dark the variance grows by q·t, and with light by less.
    growth = np.diff(variance) / (short["field.q"] * 1e-5)
    dark = np.isin(np.arange(9), [2, 3, 7, 8])
    np.testing.assert_allclose(growth[dark], 1, rtol=1e-6)
    assert np.all(growth[~dark] < 0.9)


@pytest.mark.slow
def test_samples_in_the_dead_time_are_neither_recorded_nor_used(short):
    cycle = {"sensor.repump_period": 5e-5, "sensor.dead_time": 2e-5, "readout.sample_period": 1e-6}
    experiment, dark = short.replace(cycle), np.arange(100) % 50 >= 30
    run = jm.simulate(experiment.replace({"run.record": True, "run.trajectories": 1}))
    np.testing.assert_array_equal(run.photocurrent.isnull(), dark)
    # A real detector goes on giving numbers in the dark.
    fed = jm.Tracker(experiment).feed(run.photocurrent.fillna(0), run.recorded_control)
    np.testing.assert_array_equal(fed.innovation.isnull(), dark)
    np.testing.assert_allclose(fed.omega_estimate, run.recorded_estimate, atol=1e-6)


@pytest.mark.slow
def test_track_gives_the_field_in_tesla_whatever_larmor_frequency_is_believed(short):
    believed = {"filter.field.larmor": short["field.larmor"] + 50, "filter.field.initial_std": 100}
    experiment = short.replace(
        believed | {"readout.sample_period": 1e-6, "run.record": True, "run.smooth": True}
    )
    run = jm.simulate(experiment.replace({"run.trajectories": 1, "run.smooth": False}))
    tracked, ratio = jm.track(run, experiment), short["sensor.gyromagnetic_ratio"]
    true = (short["field.larmor"] + run.recorded_omega.values) / ratio
    for field, std, variance in (
        ("field_estimate", "field_std", "filter_variance"),
        ("field_smoothed", "field_smoothed_std", "smoothed_variance"),
    ):
        np.testing.assert_allclose(tracked[std] * ratio, np.sqrt(tracked[variance]))
        assert np.all(abs(tracked[field] - true) < 4 * tracked[std])
    fed = jm.Tracker(jm.load_experiment(tracked)).feed(run.photocurrent, run.recorded_control)
    np.testing.assert_allclose(fed.omega_estimate, run.recorded_estimate, atol=1e-6)


def test_failures_are_counted_in_every_chunk(short):
    # The filter is sure of a frequency that is off by 10 rad over the run, so all lose lock.
    blind = {"filter.field.larmor": short["field.larmor"] + 1e5, "control.gain": 0}
    blind |= {"sensor.measurement_strength": 1e-20, "run.trajectories": 300}
    with pytest.warns(jm.JaxmagWarning) as caught:
        result = jm.simulate(short.replace(blind), chunk_size=128)
    assert result.failed_trajectories == 300
    assert any("300 of 300" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("scale", [1e-170, 1.0, 1e170])
def test_standard_errors_neither_underflow_nor_overflow(scale):
    values = np.random.default_rng(0).exponential(size=(50, 3))
    merged = summarise(scale * values[:20]).merge(summarise(scale * values[20:]))
    np.testing.assert_allclose(merged.stderr / scale, values.std(axis=0, ddof=1) / 50**0.5, 1e-12)
