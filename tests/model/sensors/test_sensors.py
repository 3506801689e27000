"""Pumped, aligned and alkali sensors in the loop, against Riccati equations."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxmag as jm
from drawn import assert_drawn
from helpers import mean_ratio, with_every_trajectory
from hyperfine import WHOLE_MATRIX_VARIANCES, Atom
from jaxmag.loop.timing.grid import count_steps

TIMES = [1e-3, 2e-3, 5e-3, 1e-2]
RADIO = {"field": {"kind": "ou", "q": 1e6, "chi": 1e4, "initial_std": 50**0.5}}


def simulate(name, changes):
    return jm.simulate(
        with_every_trajectory(jm.preset(name).replace({"run.trajectories": 128} | changes))
    )


def check(result, times, expected, tolerance=0.01):
    np.testing.assert_allclose(
        result.filter_variance.sel(time=times, method="nearest"), expected, rtol=tolerance
    )
    ratio, error = mean_ratio(result, result.filter_variance)
    assert abs(ratio - 1) < 0.01 + 3 * error


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        ("pumped", {}, [0.009774, 0.010819, 0.011569, 0.011613]),
        ("bell-bloom", {}, [0.011554, 0.012821, 0.013738, 0.013791]),
        pytest.param(
            "alignment", {}, [0.006838, 0.007538, 0.008034, 0.008062], marks=pytest.mark.slow
        ),
        pytest.param(
            "alignment",
            {"sensor.pump_duty": 0.1},
            [0.008123, 0.008979, 0.009591, 0.009627],
            marks=pytest.mark.slow,
        ),
        pytest.param("radio", RADIO, [6.352, 6.928, 7.326, 7.348], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_reference_values(name, changes, expected):
    result = simulate(name, changes)
    check(result, TIMES, expected)
    assert (
        ("squeezing" in result) == ("quantum_limit" in result) == (name in ("pumped", "bell-bloom"))
    )
    assert_drawn(jm.plot(result), result.amse**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        *WHOLE_MATRIX_VARIANCES,
        ({"sensor.efficiency": 0.3, "sensor.spin_exchange": 1e7, "sensor.kappa_loc": 2e3}, None),
    ],
    ids=str,
)
def test_alkali_has_the_steady_variance_of_the_whole_matrix(changes, expected):
    s = jm.preset("serf").replace(changes).sensor
    information = 4 * s.efficiency * s.measurement_strength * s.n_atoms
    whole = Atom(1.5).filter_variance(
        s.spin_exchange, s.kappa_loc, s.pump_rate, s.n_atoms, information, 100, 1
    )
    assert whole == pytest.approx(expected or whole, rel=2e-4)
    check(simulate("serf", changes | {"run.duration": 0.05}), [0.05], [whole], 0.02)


def riccati(experiment, times):
    """For spin ½ in the frame of the spin, with a pulsed pump's effect averaged over its period."""
    s, duty = experiment.sensor, experiment["sensor.pump_duty"]
    total = s.kappa_loc + s.pump_rate + s.scattering * s.measurement_strength
    detected = s.efficiency / (s.efficiency * s.probe_squeezing + 1 - s.efficiency)
    information = 4 * detected * s.measurement_strength * s.n_atoms / (1 if duty is None else 2)
    start = s.pump_polarisation * s.n_atoms**0.5 / 2
    steady = start * s.pump_rate / total * np.sinc(duty or 0)

    def change(t, state):
        (yy, yw, ww), x = state, steady + (start - steady) * np.exp(-total * t)
        return [
            2 * x * yw - 2 * total * yy + total / 2 - information * yy**2,
            x * ww - (total + 1) * yw - information * yy * yw,
            experiment.field.q - 2 * ww - information * yw**2,
        ]

    return solve_ivp(
        change, (0, times[-1]), [0.25, 0, 100], "Radau", times, rtol=1e-8, atol=1e-14
    ).y[2]


@pytest.mark.parametrize("seed", range(10))
def test_random_light_on_spin_half(seed):
    rng = np.random.default_rng(seed)
    light = {
        "efficiency": rng.uniform(0.3, 1),
        "pump_rate": 10 ** rng.uniform(2, 3.3),
        "pump_polarisation": rng.uniform(0.3, 1),
        "scattering": 10 ** rng.uniform(8, 10),
        "probe_squeezing": 10 ** rng.uniform(-0.7, 0.3),
        "n_atoms_std": rng.choice([1e9, 5e9]),
        "pump_duty": [0.002, 0.3, 0.5, 0.7, 0.05][seed // 2] if seed % 2 else None,
    }
    experiment = jm.preset("pumped").replace({"sensor": light})
    expected = riccati(experiment, TIMES)
    check(simulate("pumped", {"sensor": light}), TIMES, expected)
    if seed % 2 == 0:
        predicted = jm.predict(experiment).sel(time=TIMES, method="nearest")
        np.testing.assert_allclose(predicted.filter_variance, expected, rtol=1e-3)
        assert np.all(predicted.quantum_limit < predicted.amse)


@pytest.mark.parametrize("duty", [0.001, 0.1, 0.9])
def test_a_pulsed_pump_needs_at_most_twelve_steps_a_period(duty):
    grid = jm.time_grid(jm.preset("bell-bloom").replace({"sensor.pump_duty": duty}))
    assert count_steps(grid)[-1] <= 12 * 300


@pytest.mark.slow
def test_bell_bloom_locks_where_the_open_loop_loses_its_signal():
    detuned = {"field.initial_std": 1500, "field.chi": 0, "run.duration": 5e-3}
    locked = simulate("bell-bloom", detuned)
    np.testing.assert_allclose(locked.filter_variance[-1], 0.013738, rtol=0.01)
    open_loop = simulate("bell-bloom", detuned | {"control.kind": "none"})
    assert open_loop.late_amse > 1.2 * locked.late_amse
    assert "control" not in open_loop
    assert abs(open_loop.error_ratio - 1) < 0.05


LAB = {
    "readout": {"sample_period": 2e-6, "latency": 5e-6},
    "sensor": {"repump_period": 1e-3, "dead_time": 2e-4, "scattering": 1e9, "n_atoms_std": 2e9},
    "run": {"smooth": True, "record": True, "duration": 3e-3, "points": 100},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bell-bloom", "alignment"])
def test_sampling_latency_repumping_smoothing_and_tracking_together(name):
    result = simulate(name, LAB)
    ratio, error = mean_ratio(
        result.assign(omega_estimate=result.omega_smoothed), result.smoothed_variance
    )
    assert abs(ratio - 1) < 0.01 + 3 * error
    assert result.smoothed_amse[30] < 0.6 * result.amse[30]
    tracked = jm.track(result, jm.load_experiment(result))
    np.testing.assert_allclose(tracked.omega_estimate, result.recorded_estimate, atol=1e-6)


@pytest.mark.slow
def test_the_probe_scatters_only_while_it_is_on():
    cycle = {"repump_period": 1e-3, "dead_time": 5e-4, "pump_rate": 1e-9, "scattering": 1e10}
    result = simulate("pumped", {"sensor": cycle, "run.duration": 1e-3, "run.points": 2})
    np.testing.assert_allclose(result.spin_x / (1e11**0.5 / 2), np.exp([-0.75, -1.0]), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("sensor.measurement_strength", np.geomspace(1e-8, 1e-6, 41)),
        ("sensor.pump_rate", np.geomspace(1e2, 1e5, 61)),
    ],
)
def test_tune_finds_an_interior_best_that_a_sweep_confirms(name, values):
    experiment = jm.preset("pumped").replace({"sensor.scattering": 1e10, "run.trajectories": 128})
    tuned = jm.tune(experiment, [name], window=(5e-3, 1e-2))
    best = float(jm.sweep(experiment, {name: values}, method="predict").late_amse.idxmin())
    assert values[0] < best < values[-1]
    assert tuned.experiment[name] == pytest.approx(best, rel=0.08)
    sampled = jm.sweep(experiment, {name: best * np.array([0.25, 1, 4])}, method="simulate")
    assert float(sampled.late_amse.idxmin()) == best


@pytest.mark.slow
def test_the_duty_can_be_differentiated():
    experiment = jm.preset("bell-bloom").replace({"run.duration": 1e-4, "run.points": 1})
    grid = jm.time_grid(experiment)

    @jax.jit
    def length(duty):
        return jm.rollout(
            experiment.replace({"sensor.pump_duty": duty}), jax.random.key(0), grid
        ).spin_x[0]

    slope = jax.jvp(length, (0.4,), (1.0,))[1]
    assert slope == pytest.approx(float(length(0.40001) - length(0.39999)) / 2e-5, rel=1e-4)


def test_vapour_gives_the_cell_of_kong_and_others():
    cell = jm.vapour("Rb-87", 450, power=1e-3, detuning=2e11, linewidth=2e9, relaxation=50)
    sensor = jm.preset("ou").replace(cell).sensor
    assert sensor.n_atoms / (3 * 0.0503) == pytest.approx(3.5e14, rel=0.02)
    assert 8 / sensor.spin_exchange == pytest.approx(25e-6, abs=1e-6)  # quoted to two digits
    assert sensor.kappa_loc == pytest.approx(50 + sensor.spin_exchange * 1.6e-17 / 1.9e-14)
    # Photons scattered a second by one atom, from the wing of a Lorentzian of area πr_e·c·f.
    flux, wing = 1e-3 * 794.98e-9 / 1.98645e-25 / 5.03e-6, 8.448e-7 * 0.342 * 2e9 / (2 * 2e11**2)
    assert sensor.scattering * sensor.measurement_strength == pytest.approx(flux * wing, rel=2e-3)
    with pytest.warns(jm.JaxmagWarning, match="absorbs"):
        jm.vapour("Rb-87", 450, power=1e-3, detuning=2e10, linewidth=2e9)


@pytest.mark.parametrize(
    ("isotope", "melting", "spin", "ratio"),
    [("K-39", 336.5, 1.5, 7.0047), ("Rb-85", 312.5, 2.5, 4.6674), ("Cs-133", 301.6, 3.5, 3.4986)],
)
def test_the_pressure_laws_meet_at_the_melting_point(isotope, melting, spin, ratio):
    solid, liquid = (
        jm.vapour(isotope, melting + step, power=1e-3, detuning=1e11 * spin / 2)
        for step in (-1e-6, 1e-6)
    )
    assert solid["sensor.n_atoms"] == pytest.approx(liquid["sensor.n_atoms"], rel=0.04)
    assert solid["sensor.n_atoms"] != pytest.approx(liquid["sensor.n_atoms"], rel=1e-3)
    assert liquid["sensor.gyromagnetic_ratio"] == pytest.approx(
        2e9 * np.pi * ratio, abs=1e5 * np.pi
    )  # as rounded
    assert jm.preset("ou").replace(liquid)["sensor.nuclear_spin"] == spin


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.preset("pumped").replace({"sensor.pump_duty": 0}), r"pump_duty = 0 .*\(0, 1\]"),
        (lambda: jm.preset("pumped").replace({"sensor.pump_duty": 1.5}), "pump_duty = 1.5"),
        (lambda: jm.preset("ou").replace({"sensor.pump_duty": 0.1}), "needs a sensor.pump_rate"),
        (lambda: jm.preset("bell-bloom").replace({"field.larmor": 0}), "times the pulses"),
        (lambda: jm.preset("serf").replace({"sensor.nuclear_spin": 1.2}), "nuclear_spin = 1.2"),
        (lambda: jm.preset("serf").replace({"sensor.nuclear_spin": -0.5}), "multiple of ½"),
        (lambda: jm.preset("ou").replace({"sensor.spin_exchange": 1}), "spin_exchange.*'alkali'"),
        (lambda: jm.preset("serf").replace({"sensor.kappa_coll": 1}), "kappa_coll.*'orientation'"),
        (lambda: jm.preset("radio").replace({"filter.sensor.bias_axis": "beam"}), "bias_axis"),
        (lambda: jm.quantum_limit(jm.preset("alignment"), 1.0), "No quantum limit"),
        (lambda: jm.vapour("Rb87", 400), "isotope = 'Rb87'.*Did you mean Rb-87"),
        (lambda: jm.vapour("K-39", 180), "Celsius, give 453.15"),
        (lambda: jm.vapour("K-39", 450, power=1e-3), "detuning"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_the_probe_does_not_scatter_in_the_dead_time():
    changes = {"repump_period": 1e-4, "dead_time": 6e-5, "scattering": 1e12, "n_atoms_std": 0}
    experiment = jm.preset("ou").replace(
        {"sensor": changes, "field.q": 0, "field.initial_std": 0}
        | {"run.duration": 9e-5, "run.points": 9}
    )
    t = np.arange(1, 10) * 1e-5
    expected = 1e13**0.5 / 2 * np.exp(-100 * t - 1e4 * np.minimum(t, 4e-5))
    np.testing.assert_allclose(jm.rollout(experiment, jax.random.key(0)).spin_x, expected, 1e-3)


@pytest.mark.slow
def test_a_pulsed_records_gain_and_pump_phase_are_found_from_any_start():
    run = {"record": True, "trajectories": 1, "duration": 0.02}
    experiment = jm.preset("bell-bloom").replace({"readout.sample_period": 4e-6, "run": run})
    made = jm.simulate(experiment)
    for first, gain in ((0, 1.0), (777, 3e-6)):
        values = gain * made.photocurrent.values[first:] + 0.2
        record = xr.DataArray(values, {"time": made.sample_time.values[first:]})
        tracked = jm.track(record, experiment, control=made.recorded_control.values[first:])
        found = jm.load_experiment(tracked).readout
        assert found.gain == pytest.approx(gain, rel=4 / (2 * values.size) ** 0.5)
        turn = experiment.field.larmor * 4e-6 * first - found.phase
        assert abs(np.angle(np.exp(1j * turn))) < 0.01
    known = experiment.replace({"readout.gain": gain, "readout.offset": 0.2})
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.track(record, known, control=made.recorded_control.values[first:])
    assert any("starts 1.5 rad from" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_step_that_biases_a_pulsed_record_is_warned_of_with_one_that_does_not():
    """The record comes from Bloch's equation, solved exactly between the pulses' edges."""
    period = 5e-6
    larmor = 2 * np.pi * 3e4
    turn = 1j * (larmor + 5)
    pulses = np.arange(160) / 3e4
    edges = np.union1d(np.arange(1025) * period, [pulses[1:] - 0.05 / 3e4, pulses[1:] + 0.05 / 3e4])
    edges = np.union1d(edges, [0.05 / 3e4])
    noise = np.random.default_rng(0).normal(size=1024) / period**0.5

    def track(pump_rate, dt):
        spin = 1.0 + 0j
        integrals = [0.0]
        for start, span in zip(edges[:-1], np.diff(edges), strict=True):
            is_lit = abs(((start + span / 2) * 3e4 + 0.5) % 1 - 0.5) < 0.05
            rate = turn - 500 - is_lit * 10 * pump_rate
            steady = -10 * pump_rate * is_lit / rate
            change = (spin - steady) * np.expm1(rate * span)
            integrals.append(integrals[-1] + (steady * span + change / rate).imag)
            spin += change
        samples = np.diff(np.interp(np.arange(1025) * period, edges, integrals)) / period
        experiment = jm.preset("bell-bloom").replace(
            {"control.kind": "none", "sensor.pump_rate": pump_rate, "run.dt": dt}
            | {"readout": {"sample_period": period, "gain": 1, "offset": 0, "phase": 0}}
        )
        fed = jm.Tracker(experiment).feed(200 * 1e11**0.5 / 2 * samples + noise)
        return float(fed.omega_estimate[512:].mean()) - 5

    assert abs(track(500, period / 2)) < 0.03
    with pytest.warns(jm.JaxmagWarning, match="too coarse for the pump's pulses") as caught:
        assert abs(track(2000, None)) > 0.1
    advised = float(str(caught[0].message).split("= ")[-1].rstrip("."))
    assert abs(track(2000, advised)) < 0.03
