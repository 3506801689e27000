import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from drawn import assert_band, assert_line, assert_right_axis, legend_of, saved

TURN = 2 * np.pi
SECONDS = np.arange(100.0)


@pytest.fixture
def tracked():
    """At 7 Hz/nT. In Hz, the filter's σ is 0.2 after a wide start, and the smoother's is 0.1."""
    series = {
        "omega_estimate": TURN * np.sin(SECONDS),
        "filter_variance": (TURN * np.where(SECONDS < 5, 100, 0.2)) ** 2,
        "omega_smoothed": TURN * np.cos(SECONDS),
        "smoothed_variance": np.full(100, (TURN * 0.1) ** 2),
        "innovation": (-1.0) ** SECONDS,
    }
    attrs = {"job": "track", "larmor": TURN * 350, "gyromagnetic_ratio": TURN * 7e9}
    variables = {name: ("time", values) for name, values in series.items()}
    return xr.Dataset(variables, {"time": SECONDS}, attrs)


def test_the_estimates_are_in_hertz_with_bands_of_two_sigma(tracked):
    ax = jm.plot(tracked).axes[0]
    smoothed = np.cos(SECONDS)
    assert_line(ax, "filter, ±2σ", SECONDS, np.sin(SECONDS))
    assert_line(ax, "smoother, ±2σ", SECONDS, smoothed)
    assert_band(ax.collections[1], SECONDS, smoothed - 0.2, smoothed + 0.2)
    assert ax.get_ylabel() == "f − 350 Hz"
    assert_right_axis(ax, "change of field (pT)\nat γ/2π = 7 Hz/nT", 1000 / 7)


def test_a_wide_start_does_not_set_the_scale(tracked):
    low, high = jm.plot(tracked.drop_vars("omega_smoothed")).axes[0].get_ylim()
    assert -3 < low < -1.4
    assert 1.4 < high < 3


def test_the_errors_are_in_hertz(tracked):
    ax = jm.plot(tracked).axes[1]
    assert_line(ax, "filter", SECONDS, np.where(SECONDS < 5, 100, 0.2))
    assert_line(ax, "smoother", SECONDS, np.full(100, 0.1))
    assert ax.get_ylabel() == "σ (Hz)"
    assert ax.get_yscale() == "log"


def test_the_innovations_correlations_stand_against_white_noise(tracked):
    *bars, white = jm.plot(tracked).axes[2].patches
    lags = np.arange(1, 41)
    np.testing.assert_allclose([bar.get_center()[0] for bar in bars], lags)
    np.testing.assert_allclose([bar.get_height() for bar in bars], (-1) ** lags * (1 - lags / 100))
    assert white.get_y() == pytest.approx(-0.2)
    assert white.get_height() == pytest.approx(0.4)


def test_an_estimator_without_a_variance_has_no_band(tracked):
    (ax,) = jm.plot(tracked[["omega_estimate"]]).axes
    assert_line(ax, "filter", SECONDS, np.sin(SECONDS))
    assert not ax.collections


def fit_of(record, model, hertz):
    """A fit's result with these series, sampled at 1 kHz."""
    fit = saved("fit").isel(time=np.zeros(len(record), int))
    fit = fit.assign_coords(time=np.arange(len(record)) / 1000)
    fit = fit.assign(record=("time", record), model=("time", model))
    return fit.assign_attrs(sample_period=1e-3, larmor=TURN * hertz, record_units="V")


def test_a_fit_is_drawn_over_its_record_and_above_its_residual():
    times = np.arange(1000) / 1000
    model = np.cos(TURN * 20 * times)
    record = model + 0.1 * np.cos(TURN * 50 * times)
    model[7] = np.nan
    top, middle, _, _ = jm.plot(fit_of(record, model, 20)).axes
    assert_line(top, "record", times, record)
    assert_line(top, "fit", times, model)
    assert_line(top, "left out", times[7], record[7])
    assert_line(middle, "record − fit", times, record - model)
    assert top.get_ylabel() == "signal (V)"
    assert middle.get_ylabel() == "residual (V)"


def test_a_fits_spectrum_is_a_one_sided_amplitude_density():
    times = np.arange(1000) / 1000
    model = np.cos(TURN * 20 * times)
    ax = jm.plot(fit_of(model + 0.1 * np.cos(TURN * 50 * times), model, 20)).axes[2]
    record, residual, _, line = (dict(line.get_xydata()) for line in ax.lines)
    assert legend_of(ax) == ["record", "residual", "noise model", "line"]
    # In a bin of 1 Hz, a tone's density is its rms value.
    assert record[20] == pytest.approx(0.5**0.5)
    assert residual[20] == pytest.approx(0, abs=1e-12)
    assert residual[50] == pytest.approx(0.1 * 0.5**0.5)
    assert list(line) == pytest.approx([20])
    assert ax.get_ylabel() == "density (V/√Hz)"


def test_the_noise_model_has_the_power_that_the_fit_found():
    fit = saved("fit")
    experiment = jm.load_experiment(fit)
    hertz, density = jm.plot(fit).axes[2].lines[2].get_data()
    variance = experiment["readout.gain"] ** 2 * experiment.sensor.efficiency / fit.sample_period
    assert hertz[-1] == pytest.approx(0.5 / fit.sample_period)
    assert np.trapezoid(density**2, hertz) == pytest.approx(variance, rel=1e-3)


def test_a_long_record_is_drawn_by_its_range_without_aliasing():
    model = np.cos(TURN * np.arange(16_000) / 4)
    top = jm.plot(fit_of(2 * model, model, 250)).axes[0]
    lower, upper = top.lines
    assert_band(top.collections[0], np.arange(2, 16_000, 4) / 1000, -2, 2)
    np.testing.assert_allclose(lower.get_ydata(), -1)
    np.testing.assert_allclose(upper.get_ydata(), 1)
    assert legend_of(top) == ["record", "range of the fit"]
