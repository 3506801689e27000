import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxmag as jm
from helpers import mean_ratio, with_every_trajectory


@pytest.mark.slow
def test_clean_heartbeat():
    result = jm.simulate(jm.preset("mcg").replace({"run.points": 7000, "run.trajectories": 1}))
    clean = result.omega[0]
    for start, height, time in ((0, 6.395, 0.0105), (0.023, 6.147, 0.0337), (0.046, 6.127, 0.0564)):
        beat = clean.sel(time=slice(start, start + 0.023))
        assert beat.max() == pytest.approx(height, rel=1e-3)
        assert beat.idxmax() == pytest.approx(time, abs=6e-5)
    assert clean.min() == pytest.approx(-1.92, abs=0.005)

    def oscillator(t, s):
        return [
            -1e3 * s[1],
            (s[0] + 2 * (1 - s[2]) * s[1]) / 0.00098,
            (max(-s[0], 0) - s[2]) / 0.003,
        ]

    solved = solve_ivp(
        oscillator, (0, 0.07), [0.0045] * 3, "DOP853", result.time.values, rtol=1e-11, atol=1e-13
    )
    np.testing.assert_allclose(clean, solved.y[1], atol=1e-4)
    noise = (result.omega_noisy - result.omega).values
    assert noise.var() == pytest.approx(2.5e-7 / 1e-5, rel=4 * (2 / 7000) ** 0.5)
    assert "quantum_limit" not in result


@pytest.mark.slow
def test_heartbeat_is_tracked_from_the_wrong_start():
    result = jm.simulate(jm.preset("mcg"))
    assert result.trajectories == 1000
    assert result.failed_trajectories == 0
    assert 3 * result.amse.sel(time=slice(0.045, 0.07)).max() ** 0.5 < 0.5


def test_ornstein_uhlenbeck_statistics(short):
    result = jm.simulate(
        with_every_trajectory(short.replace({"field.chi": 3e4, "run.trajectories": 4096}))
    )
    fade = np.exp(-6e4 * result.time.values)
    expected = 100 * fade + 1e6 / 6e4 * (1 - fade)
    np.testing.assert_allclose(
        (result.omega**2).mean("example"), expected, rtol=4 * (2 / 4096) ** 0.5
    )


class Tone(jm.Field):
    frequency: float = 2e4
    amplitude: float = 20.0
    diffusion: float = 1e3

    def initial(self):
        return (0.0, 0.0), (self.amplitude / 2**0.5,) * 2

    def drift(self, state, t):
        return self.frequency * jnp.array([state[1], -state[0]])

    def noise(self):
        return self.diffusion, self.diffusion


@pytest.mark.slow
def test_own_model_as_truth_and_belief(short):
    experiment = with_every_trajectory(
        short.replace({"field": Tone(), "run.duration": 1e-3, "run.points": 50, "run.smooth": True})
    )
    result = jm.simulate(experiment)
    ratio, error = mean_ratio(result, result.filter_variance)
    assert abs(ratio - 1) < 3.5 * error
    ratio, error = mean_ratio(
        result.assign(omega_estimate=result.omega_smoothed), result.smoothed_variance
    )
    assert abs(ratio - 1) < 3.5 * error
    assert jm.load_experiment(result) == experiment
    ignorant = jm.simulate(experiment.replace({"filter.field.kind": "ou", "run.smooth": False}))
    assert ignorant.amse.mean() > 10 * result.amse.mean()


@pytest.mark.slow
def test_own_model_can_be_tuned(short):
    experiment = short.replace(
        {"field": Tone(), "filter.field.frequency": 3e4, "run.duration": 4e-4, "run.points": 40}
    )
    tuned = jm.tune(experiment, ["filter.field.frequency"])
    assert tuned.experiment["filter.field.frequency"] == pytest.approx(2e4, rel=0.03)


def test_a_faulty_model_is_explained(short):
    class Lopsided(Tone):
        def noise(self):
            return (1.0,)

    with pytest.raises(ValueError, match=r"Lopsided.noise\(\) must give one scalar for each"):
        short.replace({"field": Lopsided()})


TIMES = np.arange(400) * 1e-5
WAVE = {
    "field.kind": "waveform",
    "field.times": TIMES,
    "field.values": np.sin(5e3 * TIMES),
    "run.trajectories": 1,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "factor"),
    [
        ({"unit": "rad/s"}, 1),
        ({"unit": "Hz"}, 2 * np.pi),
        ({"unit": "nT"}, 43.98),
        ({"unit": "pT"}, 4.398e-2),
        ({"unit": "fT"}, 4.398e-5),
        ({"unit": "T", "scale": 1e-9}, 43.98),
        ({"unit": "G", "scale": 1e-5}, 43.98),
        ({"unit": "mV", "scale": 3}, 3),
    ],
    ids=str,
)
def test_waveform_is_interpolated_in_its_unit(short, settings, factor):
    result = jm.simulate(
        short.replace(WAVE | {"field": settings | {"start": 1.003e-3}, "run.points": 7})
    )
    np.testing.assert_allclose(
        result.omega[0] / factor, np.sin(5e3 * (result.time + 1.003e-3)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "states no unit.*field.unit"),
        ({"field.unit": "mV"}, "field.scale"),
        ({"field.unit": "pT", "run.duration": 1}, "at most 0.00399"),
        ({"field.unit": "pT", "field.start": -1}, "outside the recording"),
        ({"field.unit": "pT", "field.times": None}, "field.sample_rate"),
        ({"field.unit": "pT", "field.times": TIMES[::-1]}, "increase"),
    ],
)
def test_bad_waveforms_are_explained(short, changes, message):
    with pytest.raises(ValueError, match=message):
        jm.simulate(short.replace(WAVE | changes))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [400, 30_000])
def test_result_repeats_a_waveform_whose_file_is_gone(short, tmp_path, rows):
    path, t = tmp_path / 'a "field".csv'.replace('"', "'"), np.arange(rows) * 1e-5
    values = np.where(np.arange(rows) == 205, np.nan, np.sin(5e3 * t))
    np.savetxt(path, np.c_[t, values], delimiter=",", header="time_s,B_nT", comments="")
    settings = {
        "field.kind": "waveform",
        "field.path": path,
        "field.start": 2e-3,
        "run.trajectories": 1,
    }
    with pytest.warns(jm.JaxmagWarning, match="1 samples of the waveform are missing"):
        with pytest.raises(ValueError, match="the recording says 'nT'"):
            jm.simulate(short.replace(settings | {"field.unit": "pT"}))
        result = jm.simulate(short.replace(settings))
        path.unlink()
        again = jm.simulate(jm.load_experiment(result))
    np.testing.assert_allclose(again.omega_estimate, result.omega_estimate, atol=1e-9)


@pytest.mark.slow
def test_real_magnetocardiogram(shared):
    settings = {
        "field.kind": "waveform",
        "field.path": shared / "data/fields/mcg_kiel.csv",
        "field.start": 1.0,
    }
    settings |= {
        "sensor.repump_period": 5e-3,
        "filter.field.q": 0.1,
        "run.duration": 4.935,
        "run.points": 2000,
    }
    experiment = jm.preset("ou").replace(settings | {"run.trajectories": 2})
    tuned = jm.tune(experiment.replace({"run.duration": 1.5}), ["filter.field.q"]).experiment
    result = jm.simulate(tuned.replace({"run.duration": 4.935}))
    assert result.omega.min() / 4.398e-2 < -14
    assert result.amse.mean() ** 0.5 / 4.398e-2 < 0.06


def test_a_waveforms_time_coordinate_is_converted_to_seconds():
    time = xr.DataArray(np.arange(50.0), dims="time", attrs={"units": "ms"})
    wave = xr.DataArray(np.zeros(50), {"time": time}, attrs={"units": "pT"})
    experiment = jm.preset("ou").replace({"field.kind": "waveform", "field.values": wave})
    np.testing.assert_allclose(experiment.field.times, np.arange(50) * 1e-3)
