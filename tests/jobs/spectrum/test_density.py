"""The density and the Allan deviation of records."""

import os
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import jaxmag as jm

RATE = 200.0
SIZE = 2**17


def as_record(values, rate=RATE):
    return xr.DataArray(values, {"time": np.arange(len(values)) / rate}, attrs={"units": "V"})


def make_noise(exponent, seed=0, size=SIZE):
    """With the one-sided power density f^−exponent V²/Hz."""
    hertz = np.fft.rfftfreq(4 * size, 1 / RATE)
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=4 * size)) * (RATE / 2) ** 0.5
    return np.fft.irfft(np.append(0, white[1:] * hertz[1:] ** (-exponent / 2)))[:size]


ALLAN = {
    0: lambda tau: (2 * tau) ** -0.5,
    1: lambda tau: (2 * np.log(2)) ** 0.5 + 0 * tau,
    2: lambda tau: 2 * np.pi * (tau / 6) ** 0.5,
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("exponent", [0, 1, 2])
def test_power_laws(exponent, gaps):
    values = make_noise(exponent) + 50
    if gaps:
        values[10000:17000] = values[90000:90400] = np.nan
    result = jm.spectrum(as_record(values))
    truth = result.frequency ** (-exponent / 2)
    assert ((result.density / truth) ** 2).mean() == pytest.approx(1, abs=0.02)
    inside = (result.density_lower < truth) & (truth < result.density_upper)
    assert inside.mean() == pytest.approx(0.95, abs=0.012)
    long = result.sel(tau=slice(8 / RATE, None))  # at a few samples the sums differ from integrals
    off = abs(long.allan_deviation / ALLAN[exponent](long.tau) - 1)
    assert np.all(off < 0.01 + 3.5 * long.allan_deviation_stderr / long.allan_deviation)
    assert result.density.units == "V/Hz^0.5"
    assert result.missing_samples == 7400 * gaps


def test_it_is_scipys_welch_and_the_textbook_allan_deviation():
    values = make_noise(1, size=3000)
    result = jm.spectrum(as_record(values), segment=300 / RATE)
    time = np.arange(300)
    weights = signal.get_window("hann", 300) ** 0.5

    def detrend(segment):
        return segment - np.polynomial.Polynomial.fit(time, segment, 1, w=weights)(time)

    def welch(x):
        return signal.welch(
            x, RATE, nperseg=300, detrend=lambda rows: np.apply_along_axis(detrend, -1, rows)
        )

    hertz, power = welch(values)
    white = welch(np.eye(300))[1].sum(axis=0) * RATE / 2  # what is left of a white density
    np.testing.assert_allclose(result.frequency, hertz[2:-1])
    np.testing.assert_allclose(result.density**2, (power / white)[2:-1])
    phase = np.append(0, np.cumsum(values)) / RATE
    for tau, found in zip(result.tau.values, result.allan_deviation, strict=True):
        m = round(tau * RATE)
        second = phase[2 * m :] - 2 * phase[m:-m] + phase[: -2 * m]
        assert found == pytest.approx(np.sqrt(np.mean(second**2) / 2) / tau)


@pytest.mark.parametrize("exponent", [0, 1, 2])
def test_the_allan_deviation_scatters_by_its_standard_error(exponent):
    results = xr.concat(
        [jm.spectrum(as_record(make_noise(exponent, seed, 1024))) for seed in range(150)], "seed"
    ).sel(tau=slice(None, 130 / RATE))
    ratio = results.allan_deviation.std("seed") / results.allan_deviation_stderr.mean("seed")
    assert ratio.min() > 0.65
    assert ratio.max() < 1.35


@pytest.mark.parametrize("share", [0.001, 0.015, 0.1])
def test_scattered_gaps_and_absent_rows_leave_the_level_alone(share):
    record = as_record(make_noise(0))
    kept = np.random.default_rng(1).random(SIZE) > share
    kept[[0, -1]] = True
    with pytest.warns(jm.JaxmagWarning, match="bridged|lie in segments"):
        marked = jm.spectrum(record.where(kept))
        absent = jm.spectrum(record[kept])
    xr.testing.assert_allclose(marked, absent)
    assert (marked.density**2).mean() ** 0.5 == pytest.approx(1, abs=0.025)
    top = marked.density[-marked.density.size // 4 :]  # where a straight line removes the most
    assert (top**2).mean() ** 0.5 == pytest.approx(1, abs=0.025)
    assert marked.allan_deviation[0] == pytest.approx(ALLAN[0](1 / RATE), rel=0.01)


def test_each_edge_of_the_band_is_passed_one_time_in_forty():
    result = jm.spectrum(as_record(make_noise(0)))
    bins = result.isel(frequency=slice(None, None, 3))  # a Hann window ties neighbours together
    stderr = (0.025 * 0.975 / bins.frequency.size) ** 0.5
    assert (bins.density_lower > 1).mean() == pytest.approx(0.025, abs=3.5 * stderr)
    assert (bins.density_upper < 1).mean() == pytest.approx(0.025, abs=3.5 * stderr)
    freedom = result.degrees_of_freedom
    least, most = stats.chi2.interval(0.95, freedom)
    np.testing.assert_allclose(result.density_lower, result.density * (freedom / most) ** 0.5)
    np.testing.assert_allclose(result.density_upper, result.density * (freedom / least) ** 0.5)


def test_a_drift_leaves_the_density_but_stays_in_the_allan_deviation():
    steady = as_record(make_noise(0, size=6000))
    drifting = jm.spectrum(steady + 5e4 + 1e3 * steady.time)
    np.testing.assert_allclose(drifting.density, jm.spectrum(steady).density, rtol=1e-6)
    longest = drifting.isel(tau=-1)
    assert longest.allan_deviation / longest.tau == pytest.approx(1e3 / 2**0.5, rel=1e-3)


def test_the_first_bins_of_white_noise_are_unbiased():
    result = jm.spectrum(as_record(make_noise(0, size=2**18)), segment=32 / RATE)
    stderr = (2 / result.degrees_of_freedom) ** 0.5
    np.testing.assert_allclose(result.density[:3] ** 2, 1, atol=3.5 * stderr)


def test_a_strong_line_does_not_tilt_the_segments():
    quiet = as_record(make_noise(0, size=8000))
    loud = quiet + 1e4 * np.sin(2 * np.pi * 50.1 * quiet.time)
    np.testing.assert_allclose(jm.spectrum(loud).density[:5], jm.spectrum(quiet).density[:5], 0.01)


def test_steep_red_noise_does_not_leak():
    with warnings.catch_warnings(action="ignore"):
        result = jm.spectrum(as_record(make_noise(4)), segment=256 / RATE)
    stderr = (2 / result.degrees_of_freedom) ** 0.5
    first = result.isel(frequency=slice(3))
    np.testing.assert_allclose(first.density**2 * first.frequency**4, 1, atol=3.5 * stderr)


def test_a_curved_drift_is_warned_of():
    steady = as_record(make_noise(0, size=6000))
    with pytest.warns(jm.JaxmagWarning, match="curved drift"):
        result = jm.spectrum(steady + 1e3 * steady.time**2)
    assert result.density[:5].max() < 2


STEPS = np.arange(2**14)
COLOURS = {
    "white": lambda x: x,
    "walk": np.cumsum,
    "filtered": lambda x: signal.sosfilt(signal.butter(8, 0.2, output="sos"), x) + x[::-1] / 1e3,
    "strong line": lambda x: x + 1e3 * np.sin(1.3 * STEPS),
    "weak line": lambda x: x + 0.4 * np.sin(1.3 * STEPS),
    "hum": lambda x: x + sum(100 / k * np.sin(0.14 * k * STEPS + k**2) for k in range(1, 21)),
}
GAPS = {
    "scattered": np.random.default_rng(1).random(STEPS.size) < 0.05,
    "packets": np.repeat(np.random.default_rng(1).random(STEPS.size // 32) < 0.05, 32),
    "regular": STEPS % 16 == 5,
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("colour", COLOURS)
def test_bridged_gaps_give_the_spectrum_of_the_whole_record(colour, gaps):
    record = as_record(COLOURS[colour](np.random.default_rng(2).normal(size=STEPS.size)))
    whole = jm.spectrum(record)
    with pytest.warns(jm.JaxmagWarning, match="bridged with random draws"):
        bridged = jm.spectrum(record.where(~GAPS[gaps]))
    np.testing.assert_array_equal(bridged.frequency, whole.frequency)
    np.testing.assert_array_equal(bridged.tau, whole.tau)
    # Both estimates share most of their samples, so they agree within the error of either.
    error = np.log(bridged.density / whole.density)
    stderr = (0.5 / whole.degrees_of_freedom * 2 / 64) ** 0.5  # a Hann window shares two bins
    assert abs(error.coarsen(frequency=64, boundary="trim").mean()).max() < 3.5 * stderr
    if "line" in colour:
        assert bridged.density.max() / whole.density.max() == pytest.approx(1, abs=0.03)


def test_the_band_allows_for_the_bridged_samples():
    rng = np.random.default_rng(3)
    line = 0.5 * np.sin(1.3 * STEPS)  # which needs a model of high order
    record = as_record(rng.normal(size=STEPS.size) + line).where(rng.random(STEPS.size) > 0.3)
    with pytest.warns(jm.JaxmagWarning):
        result = jm.spectrum(record)
    bins = result.isel(frequency=slice(None, None, 2))
    truth = (2 / RATE) ** 0.5
    outside = (bins.density_lower > truth) | (bins.density_upper < truth)
    assert outside.mean() < 0.05 + 3 * (0.05 * 0.95 / outside.size) ** 0.5


def test_a_density_that_the_gaps_hide_is_warned_of():
    blue = np.diff(np.random.default_rng(2).normal(size=STEPS.size + 1))
    with pytest.warns(jm.JaxmagWarning) as caught:
        result = jm.spectrum(as_record(blue).where(~GAPS["scattered"]))
    assert f"frequencies between {result.frequency[0]:.3g} and" in str(caught[-1].message)


def test_the_range_that_long_gaps_cost_is_warned_of():
    record = as_record(make_noise(0, size=STEPS.size)).where(STEPS % 1024 < 600)
    with pytest.warns(jm.JaxmagWarning) as caught:
        result = jm.spectrum(record)
    density, allan = (str(warning.message) for warning in caught)
    assert f"begins at {result.frequency[0]:.3g} Hz instead of 0.195 Hz" in density
    assert f"ends at {result.tau[-1]:.3g} s instead of 20.5 s" in allan


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (as_record(np.ones(10)), {}, "16 samples"),
        (as_record(np.ones(99)), {"segment": 5}, "record's length"),
        (as_record(np.ones(99)), {"frequency": [1]}, "segment"),
        (as_record(np.full(99, np.inf)), {}, "infinite"),
        (as_record(np.full(99, 1e200)), {}, "beyond 1e"),
        (as_record(np.where(np.arange(99) % 2, 1, np.nan)), {}, "50 are missing"),
        (as_record(np.ones(99) * 1j), {}, "real numbers"),
        (xr.DataArray(np.ones(99)), {}, "over time"),
        (xr.Dataset({"volts": as_record(np.ones(99))}), {}, "`variable`: volts"),
        (xr.Dataset({"volts": as_record(np.ones(99))}), {"variable": "volt"}, "Did you mean volts"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(ValueError, match=message):
        jm.spectrum(source, **options)


def test_saved_times_that_alias_are_warned_of(short):
    with pytest.warns(jm.JaxmagWarning, match="folded"):
        still = {"field.q": 0, "field.initial_std": 0, "filter.field.q": 1e6}
        jm.spectrum(jm.simulate(short.replace(still | {"run.duration": 2e-3, "run.points": 64})))


@pytest.mark.slow
def test_a_tracked_result_and_its_simulation_give_one_spectrum(short):
    run = jm.simulate(short.replace({"run.record": True}))
    simulated = jm.spectrum(run)
    tracked = jm.spectrum(jm.track(run, jm.load_experiment(run)))
    assert tracked.density.units == simulated.density.units == "T/Hz^0.5"
    np.testing.assert_allclose(tracked.density, simulated.density, rtol=1e-4)


def test_the_command_reads_a_recording(cli):
    record = as_record(make_noise(0, size=4000))
    np.savetxt("n.csv", np.c_[record.time, record], delimiter=",", header="t (s),$\\b{ (V)")
    code, output, errors = cli("spectrum", "n.csv", "--segment", "2")
    assert (code, errors) == (0, "")
    assert "V/√Hz" in output
    assert sorted(os.listdir("spectrum-n")) == ["result.nc", "result.png"]
    assert jm.load_result("spectrum-n/result.nc").segment == pytest.approx(2)
    with pytest.raises(ValueError, match="no experiment"):
        jm.load_experiment("spectrum-n/result.nc")


def test_real_magnetometer_noise_obeys_parseval(shared):
    record = jm.read_record(shared / "data/instruments/moku.csv", "Channel B")
    result = jm.spectrum(record)
    power = float((result.density**2).sum() / result.segment)
    assert power == pytest.approx(float(record.var()), rel=0.25)
