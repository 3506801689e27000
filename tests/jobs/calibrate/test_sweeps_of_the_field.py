"""From a sweep of the field to T/√Hz."""

import warnings

import numpy as np
import pytest
from scipy import signal

import jaxmag as jm
from instruments import as_record, sweep

TRUTH = {"zero_field": 5e-9, "width": 8e-9, "slope": 5e5}
SEEDS = 60


@pytest.mark.parametrize(("shape", "ramps"), [("lorentzian", 1), ("gaussian", 1), ("gaussian", 4)])
def test_the_figures_hold_within_their_errors_for_any_shape(shape, ramps):
    found = [jm.calibrate(sweep(seed, shape, ramps)) for seed in range(SEEDS)]
    assert found[0].ramps == ramps
    for name, truth in TRUTH.items():
        pulls = np.array([(own[name] - truth) / own[f"{name}_stderr"] for own in found])
        assert abs(pulls.mean()) < 4 / SEEDS**0.5, name
        assert abs(pulls.std() - 1) < 4 / (2 * SEEDS) ** 0.5, name


def test_the_errors_of_a_sparse_sweep_hold_although_few_orders_give_them():
    seeds = 200
    inside = []
    for seed in range(seeds):
        clean = sweep(seed, size=250, noise=0)
        found = jm.calibrate(clean + np.random.default_rng(seed).normal(0, 2e-6, clean.size))
        inside.append(abs(found.slope - TRUTH["slope"]) < 1.96 * found.slope_stderr)
    assert abs(np.mean(inside) - 0.95) < 3 * (0.95 * 0.05 / seeds) ** 0.5


def test_a_lag_is_named_and_leaves_the_zero():
    with pytest.warns(jm.JaxmagWarning, match="lags the sweep"):
        found = jm.calibrate(sweep(0, ramps=4, lag=0.5))
    assert abs(found.zero_field - 5e-9) < 4 * found.zero_field_stderr


def test_a_sweep_of_the_middle_alone_has_no_width():
    whole = sweep(0, size=40_000, noise=0.001)
    with pytest.warns(jm.JaxmagWarning, match="no width"):
        found = jm.calibrate(whole[abs(whole.field - 5e-9) < 1e-9])
    assert np.isnan(found.width)
    assert abs(found.slope - 5e5) < 4 * found.slope_stderr


def test_a_peak_is_no_dispersive_curve():
    field = np.linspace(-20e-9, 20e-9, 2000)
    peak = 1 / (1 + (field / 4e-9) ** 2) + np.random.default_rng(0).normal(0, 0.003, 2000)
    with pytest.raises(ValueError, match="dispersive"):
        jm.calibrate(as_record(peak).assign_coords(field=("time", field)))


@pytest.mark.parametrize("calibration", ["0.5 mV/nT", "2000 nT/V", "500 V/mT", 5e8])
def test_a_slope_in_any_unit_gives_tesla(calibration):
    millivolts = as_record(np.random.default_rng(0).normal(size=4096), units="mV")
    result = jm.spectrum(millivolts, calibration=calibration)
    np.testing.assert_allclose(result.density, jm.spectrum(millivolts).density * 2e-9)
    assert result.density.units == "T/Hz^0.5"


def test_the_band_in_tesla_holds_the_truth_although_the_slope_is_uncertain():
    inside = []
    for seed in range(SEEDS):
        volts = np.random.default_rng(seed).normal(0, 1e-6, 2**17)
        result = jm.spectrum(
            as_record(volts, units="V"), segment=1e-3, calibration=sweep(seed, noise=0.03)
        )
        truth = 1e-6 / TRUTH["slope"] * (2 * result.sample_period) ** 0.5
        middle = result.isel(frequency=result.sizes["frequency"] // 2)
        inside.append(middle.density_lower < truth < middle.density_upper)
    assert np.mean(inside) > 0.95 - 3 * (0.95 * 0.05 / SEEDS) ** 0.5


def test_a_slopes_error_widens_its_own_channel_alone():
    found = jm.calibrate(sweep(0, noise=0.03))
    volts = as_record(np.random.default_rng(0).normal(0, 1e-6, 4096), units="V")
    pair = volts.expand_dims(channel=["swept", "exact"])
    result = jm.spectrum(pair, calibration={"swept": found, "exact": found.slope})
    swept, exact = (result.sel(channel=name) for name in ("swept", "exact"))
    np.testing.assert_allclose(exact.density_upper * found.slope, jm.spectrum(volts).density_upper)
    added = (swept.allan_deviation_stderr**2 - exact.allan_deviation_stderr**2) ** 0.5
    np.testing.assert_allclose(added, swept.allan_deviation * found.slope_stderr / found.slope)


def test_an_empty_channel_is_only_named():
    volts = as_record(np.random.default_rng(0).normal(1e-4, 1e-6, 4096), units="V")
    pair = volts.expand_dims(channel=["live", "empty"])
    with pytest.warns(jm.JaxmagWarning, match="hold no values") as caught:
        jm.spectrum(pair.where(pair.channel == "live"), calibration=sweep(0))
    assert len(caught) == 1


def test_a_record_beside_the_centre_is_warned_of():
    volts = as_record(np.random.default_rng(0).normal(9e-4, 1e-6, 4096), units="V")
    with pytest.warns(jm.JaxmagWarning, match="from its centre"):
        jm.spectrum(volts, calibration=sweep(0))


def test_one_command_gives_tesla_beside_the_prediction(cli, tmp_path):
    ramps = sweep(0, ramps=2)
    noise = np.random.default_rng(1).normal(0.1, 1e-3, ramps.size)
    for name, values in (("sweep", 1e3 * ramps.values), ("noise", noise)):
        table = np.column_stack([ramps.time, values, ramps.field / 2e-6])
        heading = "t (s),out (mV),coil (V)"
        np.savetxt(tmp_path / f"{name}.csv", table, delimiter=",", header=heading, comments="")
    options = ["--column", "out", "--field-column", "coil", "--coil-constant", "2 µT/V"]
    code, out, _ = cli("calibrate", tmp_path / "sweep.csv", *options, "--out", tmp_path / "slope")
    assert code == 0
    assert "mV/nT" in out
    options += ["--calibration", tmp_path / "sweep.csv", "--compare", "pumped"]
    code, out, _ = cli("spectrum", tmp_path / "noise.csv", *options, "--out", tmp_path / "out")
    assert code == 0
    assert "above the sensor's bandwidth" in out
    result = jm.load_result(tmp_path / "out" / "result.nc")
    assert np.sqrt((result.density**2).mean()) == pytest.approx(2e-12 / 1e4**0.5, 0.04, abs=0)
    predicted = jm.spectrum(jm.preset("pumped")).sensitivity
    np.testing.assert_allclose(result.predicted_sensitivity, predicted)
    assert "predicted" in [line.get_label() for line in jm.plot(result).axes[0].lines]


def test_a_real_zero_field_sensor(cli, shared, tmp_path):
    folder = shared / "data" / "zero_field"
    options = ["--column", "Channel B", "--field-column", "Channel D"]
    options += ["--calibration", folder / "sweep.csv.gz", "--coil-constant", "2920 nT/V"]
    assert cli("spectrum", folder / "noise.csv.gz", *options, "--out", tmp_path)[0] == 0
    result = jm.load_result(tmp_path / "result.nc")
    assert abs(result.slope) == pytest.approx(0.91e6, abs=0.02e6)
    floor = np.sqrt((result.density.sel(frequency=slice(10, 50)) ** 2).mean())
    assert 1e12 * floor == pytest.approx(3.0, abs=0.1)


def resonance(nanotesla, extra=0.0, seed=0):
    """The line of `sweep`, at these fields."""
    x = (nanotesla - 5) / 4
    noise = np.random.default_rng(seed).normal(0, 0.003, len(x))
    record = as_record(2e-3 * (x / (1 + x * x) + extra + noise), units="V")
    return record.assign_coords(field=("time", 1e-9 * nanotesla))


@pytest.mark.parametrize("lowest", [1.5, 3.0, 4.0])
def test_the_end_of_a_sweep_is_no_extreme(lowest):
    with pytest.raises(ValueError, match="Sweep past both|both of its extremes"):
        jm.calibrate(resonance(np.linspace(lowest, 25, 10_000)))


@pytest.mark.parametrize("half_width", [0.2, 0.8])
def test_a_narrow_line_at_the_centre_has_its_own_slope(half_width):
    nanotesla = np.linspace(-25, 25, 40_000)
    x = (nanotesla - 5) / half_width
    with pytest.warns(jm.JaxmagWarning, match="only very near the zero"):
        found = jm.calibrate(resonance(nanotesla, 0.15 * x / (1 + x * x)))
    assert abs(found.slope - 5e5 - 3e5 / half_width) < 4 * found.slope_stderr < 0.1 * found.slope


def triangle(samples_a_period, periods=4):
    return 20 * signal.sawtooth(2 * np.pi * np.arange(0, periods, 1 / samples_a_period), 0.5)


@pytest.mark.filterwarnings("ignore::jaxmag.JaxmagWarning")
@pytest.mark.parametrize("cycles", [50, 250])
def test_hum_in_step_with_the_sweep_stays_within_the_errors(cycles):
    nanotesla = triangle(40 * cycles)
    for phase in np.arange(0.1, np.pi, 0.8):
        hum = 0.03 * np.sin(2 * np.pi * np.arange(len(nanotesla)) / 40 + phase)
        found = jm.calibrate(resonance(nanotesla + 0.04, hum))
        assert abs(found.slope - 5e5) < 3 * found.slope_stderr


@pytest.mark.parametrize("drift", [1.0, 3.0])
def test_a_drifting_zero_does_not_flatten_the_slope(drift):
    nanotesla = triangle(2000, periods=4.5)  # so that both directions have one mean time
    felt = nanotesla - drift * np.linspace(-0.5, 0.5, len(nanotesla))
    found = jm.calibrate(resonance(felt).assign_coords(field=("time", 1e-9 * nanotesla)))
    assert abs(found.slope - 5e5) < 3 * found.slope_stderr < 0.01 * found.slope
    assert found.zero_field_stderr > 0.05e-9 * drift


def test_a_steps_own_noise_counts_although_the_field_is_read_back_with_noise():
    pulls = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        steps = np.repeat(np.linspace(-11, 21, 200), 40)
        record = resonance(steps, np.repeat(rng.normal(0, 0.015, 200), 40), seed)
        read_back = 1e-9 * (steps + rng.normal(0, 0.004, len(steps)))
        with warnings.catch_warnings(action="ignore"):
            found = jm.calibrate(record.assign_coords(field=("time", read_back)))
        pulls.append((found.slope - 5e5) / found.slope_stderr)
    assert np.std(pulls) < 1 + 4 / (2 * len(pulls)) ** 0.5


def test_saturation_under_the_noise_is_warned_of():
    nanotesla = triangle(2000)
    x = (nanotesla - 5) / 4
    line = x / (1 + x * x)
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.calibrate(resonance(nanotesla, np.clip(line, -0.3, 0.3) - line))
    assert any("clipped" in str(warning.message) for warning in caught)


def test_a_flyback_is_left_out():
    found = jm.calibrate(resonance(25 * signal.sawtooth(np.arange(6000) * np.pi / 1000, 0.99)))
    assert found.ramps == 3
    assert abs(found.slope - 5e5) < 4 * found.slope_stderr


def test_a_lag_cancels_between_ramps_of_unequal_speed():
    nanotesla = 25 * signal.sawtooth(np.arange(12_000) * np.pi / 2000, 0.75)
    lagging = resonance(np.roll(nanotesla, 3)).assign_coords(field=("time", 1e-9 * nanotesla))
    found = jm.calibrate(lagging)
    assert abs(found.zero_field - 5e-9) < 4 * found.zero_field_stderr < 2e-11


def test_slow_noise_on_one_ramp_is_warned_of():
    walk = np.cumsum(np.random.default_rng(1).normal(0, 5e-4, 10_000))
    with pytest.warns(jm.JaxmagWarning, match="several times too small"):
        jm.calibrate(resonance(np.linspace(-25, 25, 10_000), walk))


def test_no_prefix_is_lost_between_the_sweep_and_the_record():
    found = jm.calibrate(sweep(0))
    noise = as_record(np.random.default_rng(0).normal(0.1, 1e-3, 4096), units="mV")
    by_slope, by_sweep = (jm.spectrum(noise, calibration=x).density for x in (found.slope, found))
    np.testing.assert_allclose(by_slope, by_sweep)
    with pytest.raises(ValueError, match="prefix"):
        jm.spectrum(noise.assign_attrs(units=""), calibration=found)
    mixed = noise.expand_dims(channel=["a", "b"]).assign_coords(unit=("channel", ["mV", "nT"]))
    with pytest.raises(ValueError, match="differ in their units"):
        jm.spectrum(mixed, calibration=5e8)
