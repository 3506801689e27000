"""Records that a simple fit gets wrong with a small error: each is right, or warned of."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxmag as jm
from decays import as_record, assert_finds, make_walk_through_hum
from jaxmag.jobs.track.fitting.refinements.slips import place_of_slip
from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.noise import Noise
from jaxmag.jobs.track.fitting.regression.terms import Line

TIMES = np.arange(3000) / 1e4
HERTZ = 1234.5
DECAY_TIME = 0.06
DECAY = np.exp(-TIMES / DECAY_TIME) * np.cos(2 * np.pi * HERTZ * TIMES)
NOISE = np.random.default_rng(0).normal(0, 0.02, TIMES.size)


def fit(values, **options):
    return jm.track(as_record(TIMES, values), fit=True, **options)


def sum_of_lines(t, *parameters):
    """Each line has an amplitude, a frequency, a phase and a decay time."""
    lines = np.reshape(parameters, (-1, 4))
    return sum(a * np.exp(-t / tau) * np.cos(2 * np.pi * f * t + h) for a, f, h, tau in lines)


@pytest.mark.parametrize(
    "others",
    [
        [(0.7, 12, 1, 0.06)],
        [(0.4, -100, 2, 0.06), (0.4, 100, 0.4, 0.06)],
        [(0.3, -45, 0, 0.04), (0.6, 30, 0, 0.07), (0.1, 70, 0, 0.05)],
        [(0.3, -120, 0, 0.06), (0.7, -60, 0, 0.06), (0.6, 60, 0, 0.06), (0.2, 120, 0, 0.06)],
    ],
    ids=len,
)
def test_several_lines_are_those_of_least_squares_started_at_the_truth(others):
    truth = np.array([(1, 0, 0.4, DECAY_TIME), *others]) + [0, HERTZ, 0, 0]
    values = sum_of_lines(TIMES, *truth.ravel()) + NOISE
    best, covariance = curve_fit(sum_of_lines, TIMES, values, truth.ravel())
    stderr = covariance[1, 1] ** 0.5
    result = fit(values)
    assert result.fitted_q == 0
    assert result.fitted_frequency == pytest.approx(best[1], abs=0.3 * stderr)
    assert result.fitted_frequency_stderr == pytest.approx(stderr, rel=0.05)
    order = np.argsort(np.argsort(result.fitted_other_frequency))
    assert_finds(result, other_frequency=truth[1:, 1][order], decay_time=DECAY_TIME)


def test_lines_within_their_width_are_warned_of():
    lines = [(1, HERTZ, 0, 0.03), (0.5, HERTZ + 8, 2, 0.03), (0.5, HERTZ - 8, 1, 0.03)]
    with pytest.warns(jm.JaxmagWarning, match="about as well|overlap"):
        fit(sum_of_lines(TIMES, *np.ravel(lines)) + NOISE)


def test_a_chirp_is_neither_several_lines_nor_several_shots():
    hertz = HERTZ + 200 * TIMES
    envelope = np.exp(-TIMES / 0.08)
    result = fit(envelope * np.cos(2 * np.pi * np.cumsum(hertz) / 1e4) + NOISE)
    assert_finds(result, frequency=np.average(hertz, weights=envelope**2), decay_time=0.08)
    assert not {"fitted_other_frequency", "fitted_shot_start"} & set(result.attrs)


@pytest.mark.parametrize(
    ("low", "high", "step"), [(-0.4, 0.4, 1e-12), (-0.2, 9, 1e-12), (-0.4, 0.4, 0.025)]
)
def test_clipped_samples_are_counted_and_left_out(low, high, step):
    values = np.round(np.clip(DECAY + NOISE, low, high) / step) * step
    on_rails = np.isclose(values, low, 0, 1e-9) | np.isclose(values, high, 0, 1e-9)
    with pytest.warns(jm.JaxmagWarning, match=f"clipped: {on_rails.sum()} samples"):
        result = fit(values)
    assert_finds(result, frequency=HERTZ, decay_time=DECAY_TIME, amplitude=1)
    assert result.model[on_rails].isnull().all()


@pytest.mark.parametrize(
    "saturated",
    [2 * np.tanh(DECAY / 2), np.clip(DECAY, -0.8, 0.8), np.minimum(DECAY, 0.6)],
    ids=["soft", "before the noise", "on one side"],
)
def test_saturation_without_a_rail_is_told_by_its_harmonic(saturated):
    with pytest.warns(jm.JaxmagWarning, match="third harmonic"):
        fit(saturated + NOISE)


def test_the_stated_harmonic_is_that_of_a_cubic_response():
    # sin³θ = (3 sin θ − sin 3θ)/4, so u − 0.04u³ has a harmonic of 0.01, to first order.
    with pytest.warns(jm.JaxmagWarning, match=r"third harmonic of 1 %"):
        fit(DECAY - 0.04 * DECAY**3 + NOISE / 20)


@pytest.mark.parametrize(
    "values",
    [
        np.round((DECAY + 5 * NOISE) * 4) / 4,
        np.where(np.arange(3000) % 271 == 100, 2, DECAY + NOISE),
        (DECAY + NOISE) * (TIMES < 0.1),
    ],
    ids=["coarse steps", "spikes of one height", "padded with zeros"],
)
def test_repeated_values_are_no_rail(values):
    assert_finds(fit(values), frequency=HERTZ, decay_time=DECAY_TIME)


@pytest.mark.filterwarnings("ignore:Near .* the innovations", "ignore:Where the signal is strong")
def test_errors_are_honest_under_clock_jitter():
    jitter = 8e-6
    noise_level = 0.002
    # Least squares weighs each sample with the slope in frequency, whatever its true variance.
    slope = 2 * np.pi * np.exp(-TIMES / DECAY_TIME) * np.sin(2 * np.pi * HERTZ * TIMES)
    variances = (HERTZ * jitter * slope) ** 2 + noise_level**2
    lever = slope * (TIMES - np.average(TIMES, weights=slope**2))
    scatter = np.sqrt(lever**2 @ variances) / (lever @ lever)
    stated = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        true_times = TIMES + rng.normal(0, jitter, TIMES.size)
        values = sum_of_lines(true_times, 1, HERTZ, 0, DECAY_TIME)
        result = fit(values + rng.normal(0, noise_level, TIMES.size))
        assert result.fitted_q == 0
        assert_finds(result, frequency=HERTZ)
        stated.append(result.fitted_frequency_stderr)
    assert np.mean(stated) == pytest.approx(scatter, abs=3.5 * np.std(stated, ddof=1) / 8**0.5)


@pytest.mark.parametrize(("seed", "walk", "hum"), [(4, 3e3, 0.1), (10, 3e3, 0.1), (23, 1e4, 0.3)])
def test_a_walk_through_hum_does_not_slip(seed, walk, hum):
    record, hertz = make_walk_through_hum(seed, walk, hum)
    assert_finds(jm.track(record, fit=True), frequency=hertz, decay_time=0.2)


def test_a_slip_is_placed_where_the_model_loses_a_cycle():
    k = np.arange(3000)
    line = Line(np.zeros(1, int), np.array([0.8]), np.ones(1), np.zeros(1), q=1e-7)
    lost = 2 * np.pi * np.clip((k - 1500) / 100, 0, 1)
    noise = Noise(np.zeros(0), 0.02)
    residual = np.sin(0.8 * k + lost) - np.sin(0.8 * k) + NOISE
    assert 1300 < place_of_slip(Regression(residual, noise), line) < 1600
    assert place_of_slip(Regression(NOISE, noise), line) is None


def test_regular_gaps_leave_the_choice_of_alias_to_the_user():
    values = np.where(np.arange(3000) % 3, np.nan, DECAY + NOISE)
    with pytest.warns(jm.JaxmagWarning, match="one sample in 3"):
        fit(values)
    assert_finds(fit(values, line=1230), frequency=HERTZ)


@pytest.mark.parametrize(
    ("values", "message"),
    [(DECAY * 1e200, "another unit"), (DECAY * 1e-200, "another unit"), (DECAY + 1e16, "stays at")],
)
def test_samples_beyond_the_arithmetic_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        fit(values)
