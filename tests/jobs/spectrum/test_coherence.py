"""The spectra of several channels."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import jaxmag as jm

RATE = 1000.0
WHITE = (2 / RATE) ** 0.5  # the density of unit variance


def as_channels(values):
    names = [f"c{n}" for n in range(len(values))]
    coords = {"channel": names, "time": np.arange(values.shape[1]) / RATE}
    return xr.DataArray(values, coords, attrs={"units": "V"})


def without_line(segments):
    """The straight line, fitted under the window."""
    index = np.arange(segments.shape[-1])
    weights = np.sqrt(signal.get_window("hann", len(index)))
    line = np.polynomial.polynomial.polyfit(index, segments.T, 1, w=weights)
    return segments - np.polynomial.polynomial.polyval(index, line)


def test_the_coherence_equals_scipys():
    rng = np.random.default_rng(0)
    common = signal.lfilter([1], [1, -0.9], rng.normal(size=8192))
    values = rng.normal(size=(3, 8192)) + [common, 0.3 * np.roll(common, 3), 0 * common]
    result = jm.spectrum(as_channels(values), segment=0.256)
    for a, b in ((0, 1), (0, 2), (2, 1)):
        options = {"fs": RATE, "nperseg": 256}
        hertz, exact = signal.coherence(values[a], values[b], detrend=without_line, **options)
        _, plain = signal.coherence(values[a], values[b], **options)
        np.testing.assert_allclose(result.frequency, hertz[2:-1])
        np.testing.assert_allclose(result.coherence[a, b], exact[2:-1], atol=1e-10)
        # By default SciPy takes out the mean alone, which shows in the lowest bins.
        np.testing.assert_allclose(result.coherence[a, b, 20:], plain[22:-1], atol=1e-4)


@pytest.mark.parametrize("tones", [False, True])
@pytest.mark.parametrize("references", [1, 6])
def test_regression_leaves_a_channels_own_noise_however_few_the_segments(references, tones):
    """A tone at every frequency is the same in each segment, where their overlap counts most."""
    rng = np.random.default_rng(references)
    room = rng.normal(size=(references, 2048 * 6))
    if tones:
        room[0] = np.tile(room[0, :2048], 6)
    own = rng.normal(size=(24, room.shape[1]))
    mixed = own + 30 * rng.normal(size=(24, references)) @ room
    record = as_channels(np.vstack([room, mixed]))
    result = jm.spectrum(record, segment=2.048, reference=list(range(references)))
    power = (result.density[references:] / WHITE).values ** 2
    for half in (power[:, ::2], power[:, 1::2]):  # the overlap's sign alternates
        means = half.mean(axis=1)
        assert abs(means.mean() - 1) < 4 * means.std() / len(means) ** 0.5 < 0.03
    assert (result.raw_density[references:] ** 2).mean() > 100 * WHITE**2
    lower, upper = (result[f"density_{edge}"][references:] for edge in ("lower", "upper"))
    assert ((lower < WHITE) & (upper > WHITE)).mean() == pytest.approx(0.95, abs=0.015)


def test_the_median_is_unbiased_and_passes_over_a_glitch():
    values = np.random.default_rng(2).normal(size=(20, 2**14))
    means = (jm.spectrum(as_channels(values), average="median").density ** 2).mean("frequency")
    assert abs(means.mean() - WHITE**2) < 4 * means.std() / 20**0.5
    values[:, 5000] = 1e3
    mean, median = (
        jm.spectrum(as_channels(values), segment=0.128, average=average).density.mean() / WHITE
        for average in ("mean", "median")
    )
    assert mean > 5
    assert median == pytest.approx(1, abs=0.02)


def test_a_dead_reference_is_passed_over():
    values = np.random.default_rng(3).normal(size=(3, 4096))
    values[2] = np.nan
    with pytest.warns(jm.JaxmagWarning) as caught:
        result = jm.spectrum(as_channels(values), reference=["c1", "c2"])
    assert any("passed over" in str(warning.message) for warning in caught)
    sound = jm.spectrum(as_channels(values[:2]), reference="c1")
    np.testing.assert_allclose(result.density[0], sound.density[0])


def test_two_hundred_channels_make_a_few_curves(tmp_path):
    values = np.random.default_rng(4).normal(size=(200, 512))
    values[17] *= 30
    result = jm.spectrum(as_channels(values))
    jm.save_result(result, tmp_path / "a.nc")
    figure = jm.plot(jm.load_result(tmp_path / "a.nc"))
    labels = [text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()]
    assert labels == ["90 % of 200 channels", "median", "c17"]


def test_the_command_takes_columns_a_unit_and_a_span(cli, tmp_path):
    values = np.random.default_rng(5).normal(size=(3, 8000))
    values[0] += 20 * values[2]
    values[:, :2000] *= 100
    table = np.column_stack([np.arange(8000) / RATE, *values])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="time,a,b,c", comments="")
    options = ["--column", "a,b", "--reference", "c", "--unit", "pT", "--start", "2", "--stop", "7"]
    code, out, _ = cli("spectrum", tmp_path / "a.csv", *options, "--out", tmp_path / "out")
    assert code == 0
    assert "pT/√Hz" in out
    result = jm.load_result(tmp_path / "out" / "result.nc")
    assert (result.density[:2] ** 2).mean() == pytest.approx(WHITE**2, 0.1)


@pytest.mark.parametrize("place", [0, 1])
def test_under_the_median_a_glitch_spoils_neither_regression_nor_coherence(place):
    values = np.random.default_rng(6).normal(size=(2, 2**15))
    values[0] += 30 * values[1]
    values[place, 7000] += 1e5
    result = jm.spectrum(as_channels(values), reference="c1", average="median", segment=1.024)
    assert result.density[0].mean() / WHITE == pytest.approx(1, abs=0.03)
    assert result.coherence[0, 1].mean() == pytest.approx(900 / 901, abs=1e-4)


def test_draws_in_a_references_gaps_are_warned_of():
    values = np.random.default_rng(7).normal(size=(2, 4096))
    values[1, 50::100] = np.nan
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.spectrum(as_channels(values), reference="c1")
    assert any("gaps of 'c1' are unrelated" in str(warning.message) for warning in caught)
