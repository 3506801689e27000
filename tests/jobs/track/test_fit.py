"""`track(fit=True)` on decays that have gone wrong before, and on made-up ones."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, signal

import jaxmag as jm
from decays import as_record, assert_finds, make_tuned, make_white, score_band
from helpers import rough_decay
from jaxmag.jobs.track.fitting.regression import splines
from jaxmag.jobs.track.fitting.regression.noise import Noise, fit_noise
from places import CASES, FORMATS


def fit(name, **options):
    return jm.track(jm.read_record(CASES / f"fit_{name}.csv"), fit=True, **options)


@pytest.mark.parametrize("name", ["clean", "baseline", "pretrigger", "two_lines"])
def test_a_plain_decay_is_found_whatever_surrounds_it(name):
    result = fit(name)
    assert_finds(result, frequency=2130, decay_time=0.02, amplitude=1, noise_level=0.02)
    assert result.fitted_frequency_stderr == pytest.approx(0.032, rel=0.06)
    assert result.fitted_q == 0
    assert result.fitted_start == pytest.approx(0, abs=1e-9)
    assert ("fitted_other_frequency" in result.attrs) == (name == "two_lines")


@pytest.mark.parametrize(
    ("name", "hertz", "most"),
    [
        ("tuned_coil", 2137.3, 0.0105),
        ("sinc_envelope", 2130, 0.03),
        ("slow_decay_70kHz", 70123, 0.5),
        ("near_resonance", 9.4, 0.25),
    ],
)
def test_harder_cases(name, hertz, most):
    result = fit(name)
    assert_finds(result, frequency=hertz)
    assert result.fitted_frequency_stderr < most
    assert result.fitted_q == 0
    band = result.smoothed_variance[-1] ** 0.5 / (2 * np.pi)
    assert 0.99 < band / result.fitted_frequency_stderr < 1.06


def test_a_steady_line_is_no_hum():
    with pytest.warns(jm.JaxmagWarning, match="hardly decays"):
        assert_finds(fit("steady_70kHz"), frequency=70123)


def test_a_second_line_is_named_and_can_be_followed():
    assert_finds(fit("two_lines"), other_frequency=2230)
    assert_finds(
        fit("two_lines", line=2228), frequency=2230, other_frequency=2130, other_amplitude=1
    )


def test_each_shot_has_its_value():
    result = fit("repeated_shots")
    assert_finds(result, frequency=2130, shot_frequency=2130, decay_time=0.006)
    np.testing.assert_allclose(result.fitted_shot_start, 0.025 * np.arange(4), atol=6e-5)
    rng = np.random.default_rng(0)
    age = np.tile(np.arange(600) / 2e4, 5)
    hertz = 3000 + rng.normal(0, 8, 5)
    y = np.exp(-age / 0.008) * np.sin(
        2 * np.pi * hertz.repeat(600) * age + rng.uniform(0, 7, 5).repeat(600)
    )
    result = jm.track(as_record(np.arange(3000) / 2e4, y + 0.03 * rng.normal(size=3000)), fit=True)
    assert_finds(result, shot_frequency=hertz)
    smoothed = (result.larmor + result.omega_smoothed[300::600]) / (2 * np.pi)
    np.testing.assert_allclose(smoothed, result.fitted_shot_frequency, atol=0.1)


def test_hum_is_named_by_its_comb_unless_the_user_knows_better():
    with pytest.raises(ValueError, match=r"no oscillation.*hum.*49.9[12]\d Hz.*number 53"):
        fit("hum_drooping")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmagWarning)
        for options in ({"line": 2645}, {"mains": "none"}, {"mains": 60}):
            assert fit("hum_drooping", **options).fitted_frequency == pytest.approx(
                2645.76, abs=0.3
            )


def test_the_saved_experiment_and_a_tracker_use_what_was_learnt(tmp_path):
    record = jm.read_record(CASES / "fit_tuned_coil.csv")
    record[3000] += 5
    result = jm.track(record, fit=True, start=0.01, stop=0.9, species="proton")
    z = np.nan_to_num(result.innovation)
    assert max(abs(z[lag:] @ z[:-lag]) / (z @ z) for lag in range(1, 200)) < 0.05
    assert_finds(result, frequency=2137.3, mains=50.02, field=2137.3 / 42.57638543e6)
    assert result.fitted_spikes == 1
    assert result.innovation.isnull().sum() == 79 + 1 + 992
    assert result.field_smoothed.gyromagnetic_ratio == pytest.approx(2.67515e8, rel=1e-5)
    jm.save_result(result, tmp_path / "result.nc")
    experiment = jm.load_experiment(tmp_path / "result.nc")
    xr.testing.assert_allclose(jm.track(record, experiment), result)
    tracker = jm.Tracker(experiment)
    parts = []
    for block in np.split(record.values, [1, 1, 85, 90, 3001]):
        parts.append(tracker.feed(block))
        tracker = pickle.loads(pickle.dumps(tracker))
    for name in ("omega_estimate", "filter_variance", "innovation"):
        np.testing.assert_allclose(xr.concat(parts, "time")[name], result[name], 1e-6, 1e-7)
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.track(make_tuned(0)[0], experiment)
    assert "Fit this one" in str(caught[-1].message)


@pytest.mark.slow
def test_errors_are_honest_in_white_noise():
    rows = []
    for seed in range(60):
        record, hertz, bound = make_white(seed)
        result = jm.track(record, fit=True)
        assert result.fitted_frequency_stderr == pytest.approx(bound, rel=0.07)
        truths = {
            "frequency": hertz,
            "decay_time": 0.02,
            "amplitude": 1,
            "offset": 0,
            "noise_level": 0.02,
        }
        rows.append(
            [
                (result.attrs[f"fitted_{n}"] - x) / result.attrs[f"fitted_{n}_stderr"]
                for n, x in truths.items()
            ]
        )
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(rows), axis=0)), 1, atol=3.5 / 120**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("change", [None, "step", "walk"])
def test_a_real_change_is_followed_within_its_band_and_no_other_is_claimed(change):
    means = []
    bands = []
    for seed in range(8):
        record, hertz, envelope = make_tuned(seed, change)
        result = jm.track(record, fit=True)
        assert (result.fitted_q > 0) == bool(change)
        error = result.fitted_frequency - np.average(hertz, weights=envelope**2)
        means.append(error / result.fitted_frequency_stderr)
        bands.append(np.mean(abs(score_band(result, hertz, envelope)) < 2))
    assert np.mean(np.square(means)) < 3.3  # χ²₈, 1e-3
    assert np.mean(bands) > (0.88 if change else 0.7)


@pytest.mark.parametrize(
    ("seed", "hertz", "hum"),
    [(0, 1813.0, 0.7), (1, 1787.0, 2.0), (2, 2763.0, 0.3), (3, 1800.0, 0.0)],
)
def test_rough_decays(seed, hertz, hum):
    result = jm.track(rough_decay(seed, hertz=hertz, hum=hum), fit=True)
    assert_finds(result, frequency=hertz, decay_time=0.7, amplitude=9e-3, offset=3.3e-3)


@pytest.mark.parametrize("seed", range(8))
def test_drift_spikes_gaps_and_any_unit(seed):
    record, hertz, _ = make_white(seed)
    rng = np.random.default_rng(seed)
    record += 0.02 * signal.lfilter([1], [1, -0.98], rng.normal(size=2000)) + 4 * record.time
    places = rng.integers(0, 2000, 4)
    record[places] += 10 ** rng.uniform(0, 4, 4)
    record[rng.integers(0, 2000, 20)] = record[700:760] = np.nan
    result = jm.track((record + 50) * 10.0 ** rng.integers(-13, 9), fit=True)
    assert_finds(result, frequency=hertz, decay_time=0.02)
    assert result.model[places].isnull().all()
    assert 2 < result.fitted_spikes <= 4
    assert result.fitted_q == 0


def test_a_record_without_noise():
    record, hertz, _ = make_white(0, noise=1e-30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmagWarning)
        assert jm.track(record, fit=True).fitted_frequency == pytest.approx(hertz, abs=1e-6)


@pytest.mark.slow
def test_another_estimator_gets_the_record_without_its_background():
    lock_in = jm.preset("ou").replace({"filter.kind": "lock_in", "filter.bandwidth": 30})
    result = jm.track(make_tuned(0)[0], lock_in, fit=True)
    assert abs(result.omega_estimate[:2400]).max() < 2 * np.pi * 0.3


@pytest.mark.parametrize("kind", ["noise", "hum", "drift", "constant", "relaxation"])
@pytest.mark.parametrize("seed", range(3))
def test_no_oscillation_is_said_to_be_none(kind, seed):
    noise = rough_decay(seed, amplitude=0, hum=kind == "hum")
    changed = {
        "drift": (noise - noise.mean()).cumsum(),
        "constant": 0 * noise + 1,
        "relaxation": noise + np.exp(-5 * noise.time),
    }
    with pytest.raises(ValueError, match="no oscillation") as caught:
        jm.track(changed.get(kind, noise), fit=True)
    assert ("hum" in str(caught.value)) == (kind == "hum")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 1}, "No sample lies"),
        ({"stop": 1e-3}, "at least 32"),
        ({"line": 1e5}, "Nyquist"),
        ({"line": 5000}, "no oscillation near 5000"),
        ({"mains": "off"}, "50, 60"),
        ({"species": "protons"}, "Did you mean proton"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit("clean", **options)


@pytest.mark.parametrize(
    ("text", "message"), [("{", "damaged"), ('{"format_version": 2}', "Upgrade")]
)
def test_a_model_that_cannot_be_read(text, message):
    record = make_white(0)[0]
    experiment = jm.load_experiment(jm.track(record, fit=True))
    with pytest.raises(ValueError, match=message):
        jm.track(record, experiment.replace({"readout.fitted_model": text}))


def test_the_first_format_of_a_fitted_model_opens():
    experiment = jm.load_experiment(FORMATS / "fitted-1.toml")
    result = jm.track(jm.read_record(CASES / "fit_tuned_coil.csv"), experiment)
    assert result.log_likelihood == pytest.approx(21449, abs=1)


def test_whitening_is_the_inverse_of_the_covariances_cholesky_factor():
    noise = Noise(np.array([-0.8, 0.5, 0.3]), 2.0)
    impulse = signal.lfilter([1], noise.taps[-1], np.eye(1, 2000)[0])
    covariance = linalg.toeplitz([impulse[lag:] @ impulse[: 2000 - lag] for lag in range(12)])
    whitening = noise.whiten(np.eye(12), noise.history_lengths(np.ones(12, bool))).T
    np.testing.assert_allclose(whitening, linalg.inv(linalg.cholesky(covariance, True)), atol=1e-12)
    sample = signal.lfilter([1], noise.taps[-1], np.random.default_rng(0).normal(size=40000))
    np.testing.assert_allclose(
        fit_noise(sample, 0, 0).reflections[:3], noise.reflections, atol=0.02
    )


def test_a_coarse_spline_is_a_fine_one():
    coarse = np.random.default_rng(0).normal(size=7)
    x = np.linspace(-1, 11, 50)
    fine = splines.subdivision(11) @ coarse
    np.testing.assert_allclose(splines.evaluate(fine, 10, x), splines.evaluate(coarse, 10, x))


def test_real_records(shared):
    probe = jm.read_record(shared / "data/decays/nmr_probe.fid", time_unit="ms")
    with pytest.warns(jm.JaxmagWarning, match="a line near 6.*04 Hz"):
        result = jm.track(probe, fit=True)
    assert 45940 < result.fitted_frequency < 45970
    assert result.fitted_frequency_stderr < 30
    hum = jm.read_record(shared / "data/decays/hum_only.dat", skip_rows=2, sample_rate=16223)
    with pytest.raises(ValueError, match="mains hum.*number 53"):
        jm.track(hum, fit=True)


def make_shots(amplitudes, hertz):
    age = np.arange(2000) / 3000
    shots = [
        size * np.exp(-age / 0.15) * np.cos(2 * np.pi * f * age + phase)
        for phase, (size, f) in enumerate(zip(amplitudes, hertz, strict=True))
    ]
    noise = np.random.default_rng(0).normal(0, 0.1, 2000 * len(shots))
    return as_record(np.arange(len(noise)) / 3000, np.concatenate(shots) + noise)


def test_a_weak_shot_is_found_or_its_loss_is_reported():
    hertz = [400, 400.5, 399.7, 401]
    result = jm.track(make_shots([2, 0.5, 2, 3], hertz), fit=True)
    assert_finds(result, shot_frequency=hertz)
    assert result.fitted_q == 0
    assert_finds(jm.track(make_shots([2, 0.15, 2, 2], hertz), fit=True), shot_frequency=hertz)
    with pytest.warns(jm.JaxmagWarning, match=r"1 weak shot was not fitted, near 0\.66"):
        jm.track(make_shots([2, 0.01, 2, 2], hertz), fit=True)
    with pytest.warns(jm.JaxmagWarning, match=r"1 weak shot was not fitted, near 0(\.00\d*)? s"):
        jm.track(make_shots([0.1, 2, 2, 2], hertz), fit=True)


def test_a_gaussian_envelope_does_not_bias_the_amplitude_or_the_decay_time():
    t = np.arange(9000) / 3000
    pulls = []
    clean = 2 * np.exp(-((t / 1.1) ** 2)) * np.cos(2 * np.pi * 163.37 * t)
    for seed in range(9):
        noise = np.random.default_rng(seed).normal(0, 0.1, t.size)
        found = jm.track(as_record(t, clean + noise), fit=True).attrs
        truths = {"fitted_amplitude": 2, "fitted_decay_time": 1.1}
        pulls.append([(found[name] - x) / found[f"{name}_stderr"] for name, x in truths.items()])
    assert np.all(abs(np.mean(pulls, axis=0)) < 3 / 9**0.5)


def test_a_walk_too_weak_to_see_lies_below_the_stated_limit():
    t = np.arange(9000) / 3000
    q = 0.003
    limits = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        phase = np.cumsum(np.cumsum(rng.normal(0, (q / 3000) ** 0.5, t.size))) / 3000
        y = 2 * np.exp(-t / 0.8) * np.cos(2 * np.pi * 163.37 * t + phase)
        result = jm.track(as_record(t, y + rng.normal(0, 0.1, t.size)), fit=True)
        if result.fitted_q == 0:
            limits.append(result.fitted_q_stderr)
    assert len(limits) > 6
    assert np.sum(np.array(limits) < q) <= 1
