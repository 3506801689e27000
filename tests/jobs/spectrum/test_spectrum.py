"""The sensitivity and the response, against closed forms and against simulated records."""

import numpy as np
import pytest
from scipy import optimize

import jaxmag as jm
from drawn import assert_drawn
from pumped_sensors import GAMMA, closed_form

pytestmark = pytest.mark.slow
PUMPED = jm.preset("pumped")
HERTZ = np.array([0, 30, 300, 1000, 3000])
# Re-pumped, sampled and late.
CYCLED = jm.preset("ou").replace(
    {"sensor.repump_period": 1e-4, "sensor.dead_time": 2e-5, "sensor.kappa_loc": 5e3}
    | {"sensor.measurement_strength": 1e-10, "field.q": 1e5, "filter.field.q": 1e5}
    | {"readout.sample_period": 2e-6, "readout.latency": 5e-6, "filter.field.initial_std": 1}
)
LOCK_IN = PUMPED.replace(
    {"filter.kind": "lock_in", "readout.sample_period": 5e-6, "readout.latency": 2e-5}
)


def test_reference_values_and_the_default_result(tmp_path):
    result = jm.spectrum(PUMPED)
    assert result.sensitivity[0] == pytest.approx(9.32e-15, rel=1e-3)
    assert result.sensitivity.sel(frequency=1000) == pytest.approx(15.8e-15, rel=2e-3)
    np.testing.assert_allclose((result.budget**2).sum("source"), result.sensitivity**2, rtol=1e-12)
    assert result.response.interp(frequency=result.bandwidth) == pytest.approx(0.5**0.5, rel=2e-3)
    jm.save_result(result, tmp_path / "s.nc")
    assert jm.load_result(tmp_path / "s.nc").identical(result)
    assert_drawn(jm.plot(result), result.sensitivity)
    assert "9.32 fT/√Hz" in PUMPED._repr_html_()
    assert "fT/√Hz" not in jm.preset("ou")._repr_html_()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("pulsed", [False, True])
def test_closed_forms(pulsed, seed):
    rng = np.random.default_rng(seed)
    decades = {"n_atoms": 1, "measurement_strength": 0.7, "kappa_loc": 0.4, "pump_rate": 0.4}
    changes = {n: PUMPED[f"sensor.{n}"] * 10 ** rng.uniform(-d, d) for n, d in decades.items()}
    changes |= {
        n: rng.uniform(0.3, 1) for n in ("efficiency", "pump_polarisation", "probe_squeezing")
    }
    changes |= {
        "scattering": 1e9 * rng.random(),
        "pump_duty": rng.uniform(0.02, 0.6) if pulsed else None,
    }
    experiment = PUMPED.replace({"sensor": changes, "filter.field.q": 10 ** rng.uniform(0, 3)})
    result = jm.spectrum(experiment, frequency=HERTZ)
    expected = closed_form(experiment, HERTZ)
    np.testing.assert_allclose(
        result.budget.sel(source=["spin", "shot"]), expected, rtol=0.02 if pulsed else 0.002
    )


def test_the_response_is_that_of_the_steady_kalman_filter():
    from scipy.linalg import solve_continuous_are

    drift, read = np.array([[-1e3, 1e11**0.5 / 4], [0, -1]]), np.array([[200.0, 0]])
    gain = solve_continuous_are(drift.T, read.T, np.diag([500, 100]), np.eye(1)) @ read.T
    s = 2j * np.pi * HERTZ
    filtered = np.linalg.solve(s[:, None, None] * np.eye(2) - drift + gain @ read, gain)[:, 1, 0]
    expected = filtered * 200 * drift[0, 1] / (s + 1e3)
    result = jm.spectrum(PUMPED, frequency=HERTZ)
    np.testing.assert_allclose(result.response * np.exp(1j * result.response_phase), expected, 2e-3)


def test_squeezed_light_widens_the_band_and_costs_nothing_at_low_frequency():
    plain, squeezed = (
        jm.spectrum(PUMPED.replace({"sensor.probe_squeezing": x})) for x in (1, 0.25)
    )
    knees = [(r.sensitivity < 2**0.5 * r.sensitivity[0]).idxmin() for r in (plain, squeezed)]
    assert knees[1] > 1.8 * knees[0]
    assert squeezed.bandwidth > 1.3 * plain.bandwidth
    assert 0.97 < squeezed.sensitivity[0] / plain.sensitivity[0] < 1


def test_each_technical_noise_has_its_closed_form():
    noisy = {"readout.noise": 0.5, "readout.bandwidth": 2e4, "coil.noise": 1e-8}
    noisy |= {"readout.hum": 30.0, "readout.hum_harmonics": 1, "readout.hum_linewidth": 20.0}
    noisy |= {"field.kind": "sum", "field.a.kind": "ou", "field.a.q": 100, "field.signal": "a"}
    noisy |= {"field.b.kind": "ou", "field.b.q": 0.1, "field.b.chi": 300, "field.white_noise": 2e-8}
    hertz = np.array([1, 45, 50, 300, 3000])
    budget = jm.spectrum(PUMPED.replace(noisy), frequency=hertz).budget
    omega, (spin, shot) = 2 * np.pi * hertz, closed_form(PUMPED, hertz)
    after = shot * np.hypot(1, omega / 2e4)  # of a noise like the shot noise, after the low-pass
    line = sum(30**2 * 20 / (20**2 + (omega + sign * 100 * np.pi) ** 2) for sign in (1, -1))
    expected = {
        "shot": shot,
        "spin": spin,
        "electronic": 0.5**0.5 * after,
        "hum": line**0.5 * after,
        "field": np.sqrt(2 * (2e-8 + 0.1 / (300**2 + omega**2))) / GAMMA,
        "coil": np.sqrt(2e-8) / GAMMA + 0 * omega,
    }
    assert list(budget.source) == list(expected)
    np.testing.assert_allclose(budget, list(expected.values()), rtol=0.005)


def test_the_noise_agrees_with_welch_under_repumping_and_latency():
    quiet = {"field.q": 0, "field.initial_std": 0, "run.duration": 0.02, "run.points": 10**4}
    run = jm.simulate(CYCLED.replace(quiet | {"run.trajectories": 128, "run.examples": 128}))
    welch = jm.spectrum(run.isel(time=slice(500, None)), segment=4e-3)
    model = jm.spectrum(CYCLED, frequency=welch.frequency)
    ratio = (welch.density / (model.sensitivity * model.response)) ** 2
    means = ratio.coarsen(frequency=25, boundary="trim").mean()
    stderr = (2 / welch.degrees_of_freedom * 2 / 25) ** 0.5  # a Hann window shares two bins
    assert abs(means - 1).max() < 0.005 + 4 * stderr


@pytest.mark.parametrize("hertz", [1500, 6500, 23000])
def test_the_response_agrees_with_an_injected_sinusoid(hertz):
    t = np.arange(6000) * 1e-6
    wave = {"field.kind": "waveform", "field.values": 50 * np.cos(2 * np.pi * hertz * t)}
    wave |= {"field.sample_rate": 1e6, "field.unit": "rad/s", "run.duration": 5e-3}
    run = jm.simulate(
        CYCLED.replace(wave | {"run.points": 2500, "run.trajectories": 128, "run.examples": 128})
    )
    run = run.isel(time=slice(500, None))
    each = (run.omega_estimate * np.exp(-2j * np.pi * hertz * run.time)).mean("time").values / 25
    model = jm.spectrum(CYCLED, frequency=hertz).squeeze()
    expected = complex(model.response * np.exp(1j * model.response_phase))
    assert abs(each.mean() - expected) < 0.002 * abs(expected) + 4 * each.std() / 128**0.5


def test_the_margins_are_where_the_loop_turns_unstable():
    result = jm.spectrum(LOCK_IN)
    gain, delay = result.gain_margin, result.delay_margin
    assert result.stable
    assert delay == pytest.approx(result.phase_margin / 360 / result.crossover)
    for share in (0.97, 1.03):
        for changes in (
            {"readout.latency": 2e-5 + share * delay},
            {"coil.scale": share * gain, "filter.coil.scale": 1.0},
        ):
            if share < 1:
                assert jm.spectrum(LOCK_IN.replace(changes)).stable
            else:
                with pytest.warns(jm.JaxmagWarning, match="unstable"):
                    assert "gain_margin" not in jm.spectrum(LOCK_IN.replace(changes)).attrs
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.simulate(
            LOCK_IN.replace({"readout.latency": 2e-5 + 1.1 * delay, "run.trajectories": 128})
        )
    assert "unstable" in str(caught[0].message)


def test_tuning_finds_the_best_sensitivity_of_the_closed_form():
    start, hertz = PUMPED.replace({"sensor.scattering": 1e9}), np.linspace(10, 500, 200)
    names = ("sensor.measurement_strength", "sensor.pump_rate")

    def cost(logs):
        parts = closed_form(start.replace(dict(zip(names, np.exp(logs), strict=True))), hertz)
        return np.log(np.trapezoid((parts**2).sum(axis=0), hertz) / 490) / 2

    best = optimize.minimize(cost, np.log([start[name] for name in names]))
    tuned = jm.tune(start, band=(10, 500))
    np.testing.assert_allclose([tuned.experiment[name] for name in names], np.exp(best.x), 0.02)
    assert tuned.history.attrs["objective"] == pytest.approx(np.exp(best.fun), rel=1e-3)
    assert "fT/√Hz" in repr(tuned)
    assert_drawn(jm.plot(tuned), tuned.history.objective)


def test_a_design_stays_within_its_bounds_and_says_when_it_has_none():
    names = ["sensor.n_atoms", "sensor.pump_duty"]
    bounds = dict(zip(names, [(1e10, 3e11), (0.05, 0.9)], strict=True))
    wide = jm.preset("bell-bloom").replace({"sensor.pump_duty": 0.4})
    tuned = jm.tune(wide, names, band=(0, 100), bounds=bounds).experiment
    assert [tuned[name] for name in names] == pytest.approx([3e11, 0.05])
    with pytest.warns(jm.JaxmagWarning, match="n_atoms went to 1e\\+14.*bounds"):
        assert "bounds" in jm.tune(PUMPED, names[:1], band=(1, 1)).to_dataset().warnings


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.spectrum(jm.preset("ou")), "pumped once.*pump_rate.*repump_period"),
        (lambda: jm.spectrum(PUMPED.replace({"field.q": 0})), "filter.field.q"),
        (lambda: jm.spectrum(LOCK_IN, frequency=[1, 2e5]), "Nyquist"),
        (lambda: jm.spectrum(PUMPED, frequency=[-1]), "0 or more"),
        (lambda: jm.spectrum(PUMPED, segment=1), "for a record"),
        (lambda: jm.spectrum("pumped"), "needs an Experiment"),
        (lambda: jm.tune(jm.preset("ou"), band=(1, 2)), "pumped once"),
        (lambda: jm.tune(PUMPED, band=(1, 2), window=(0, 1)), "no window"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
