"""The filter's claimed error against its real one, and true time averages."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.signal import lfilter

import jaxmag as jm
from helpers import textbook_filter

OU = jm.preset("ou")
DELAYED = OU.replace(
    {
        "readout": {"sample_period": 1e-6, "latency": 1e-4},
        "run": {"duration": 2e-3, "trajectories": 128},
    }
)
DECAY = OU.replace(
    {
        "control.kind": "none",
        "sensor": {"n_atoms": 0.44e12, "n_atoms_std": 0.44e11, "kappa_loc": 1 / 0.87e-3},
        "field": {"larmor": 2 * np.pi * 1e4, "q": 0, "chi": 0, "initial_std": 100},
        "readout.sample_period": 5e-6,
        "run": {"duration": 5e-3, "trajectories": 1024},
    }
)
WIDE_PRIOR = {"sensor.n_atoms_std": 0, "field.initial_std": 1e4}


@pytest.mark.parametrize("changes", [{}, {"filter.field.larmor": 188_495.0}], ids=str)
def test_runaways_are_counted_although_the_filter_follows_them(changes):
    with pytest.warns(jm.JaxmagWarning) as caught:
        result = jm.simulate(DELAYED.replace(changes))
    assert "of 128 trajectories ran away" in str(caught[0].message)
    assert result.failed_trajectories == result.runaway_trajectories >= 4
    assert result.error_ratio > 100
    if not changes:
        assert result.runaway_trajectories == 7
        assert "misjudges" in result.attrs["warnings"]


def test_a_filter_that_is_somewhat_wrong_is_reported_without_runaways():
    with pytest.warns(jm.JaxmagWarning, match="For a while the filter understates its error"):
        result = jm.simulate(DELAYED.replace({"run.duration": 4e-4, "run.trajectories": 256}))
    assert result.failed_trajectories == 0
    assert result.error_ratio > 1.1


@pytest.mark.parametrize(
    "changes",
    [
        {"filter.field.q": 1e3},
        {"filter.field.q": 1e9},
        {"filter.field.q": 0},
        {"field.chi": 1e6, "filter.field.chi": 0},
        {"filter.sensor.measurement_strength": 4e-8},
        {"field.q": 0, "run.trajectories": 1},
    ],
    ids=str,
)
def test_mismatch_and_chance_get_no_warning_but_a_ratio(changes, short):
    result, expected = (f(short.replace(changes)) for f in (jm.simulate, jm.predict))
    assert result.failed_trajectories == 0
    assert result.attrs["warnings"] == ""
    if result.trajectories > 1:
        spread = float(result.late_amse_stderr / result.late_amse)
        assert float(result.error_ratio / expected.error_ratio) == pytest.approx(1, abs=2 * spread)


def cramer_rao_bound():
    """For DECAY with a known amplitude, from the covariance of the whole record."""
    s, period = DECAY.sensor, 5e-6
    t, larmor = (np.arange(1000) + 0.5) * period, DECAY.field.larmor
    slope = s.n_atoms**0.5 / 2 * t * np.cos(larmor * t) * np.exp(-s.kappa_loc * t)
    lag = abs(t[:, None] - t)
    spin = np.exp(-s.kappa_loc * lag) * np.cos(larmor * lag) / 4
    spin -= np.outer(*[np.exp(-s.kappa_loc * t) * np.sin(larmor * t)] * 2) / 4  # none along x yet
    shot = np.eye(1000) / (4 * s.measurement_strength * s.n_atoms * period)
    return (slope @ np.linalg.solve(spin + shot, slope)) ** -0.5


@pytest.mark.parametrize(
    "changes",
    [{}, WIDE_PRIOR, {"field.initial_std": 1e4}, {"readout.sample_period": None}],
    ids=str,
)
def test_free_precession_is_honest_and_near_the_bound(changes):
    bound, result = cramer_rao_bound(), jm.simulate(DECAY.replace(changes))
    real, claimed = (float(result[name][-1]) ** 0.5 for name in ("amse", "filter_variance"))
    assert bound == pytest.approx(0.0048, abs=1e-4)
    assert 0.9 * bound < real < 1.35 * bound
    assert claimed == pytest.approx(real, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, WIDE_PRIOR], ids=str)
def test_track_is_honest_on_decays_that_are_made_elsewhere(changes):
    experiment = DECAY.replace(changes | {"readout": {"gain": 1, "offset": 0, "phase": 0}})
    s, rng, period, errors = experiment.sensor, np.random.default_rng(0), 5e-6, []
    for _ in range(200):
        omega = experiment.field.initial_std * rng.normal()
        n_atoms = s.n_atoms + s.n_atoms_std * rng.normal()
        pole = 1j * (experiment.field.larmor + omega) - s.kappa_loc
        kicks = rng.normal(size=(1000, 2)) @ [1, 1j] * (s.kappa_loc * period / 2) ** 0.5
        kicks[0] = n_atoms**0.5 / 2 + 0.5j * rng.normal()
        spin = lfilter([1], [1, -np.exp(pole * period)], kicks)
        mean = (spin * np.expm1(pole * period) / (pole * period)).imag
        current = 2 * (s.measurement_strength * n_atoms) ** 0.5 * mean
        current += rng.normal(size=1000) / period**0.5
        last = jm.Tracker(experiment).feed(current).isel(time=-1)
        errors.append([(last.omega_estimate - omega) ** 2, last.filter_variance])
    real, claimed = np.sqrt(np.mean(errors, axis=0))
    assert real < 1.35 * cramer_rao_bound()
    assert claimed == pytest.approx(real, rel=0.15)


def test_track_repeats_a_run_whose_step_was_refined():
    experiment = DECAY.replace(WIDE_PRIOR | {"run.record": True, "run.duration": 5e-4})
    result = jm.simulate(experiment.replace({"run.trajectories": 1}))
    assert result.dt < 5e-6
    tracked = jm.track(result, experiment)
    np.testing.assert_allclose(tracked.omega_estimate, result.recorded_estimate, atol=1e-6)


def mean_over_cycles(period, dead_time):
    """The Riccati equation of the classical twin, restarted at each pumping."""
    x, information, state = 1e13**0.5 / 2, 4e5, [0.25, 0.0, 100.0, 0.0]

    def change(t, state, probe):
        yy, yw, ww, _ = state
        length = x * np.exp(-100 * t)
        return [
            2 * length * yw - 200 * yy + 50 - probe * yy**2,
            length * ww - 101 * yw - probe * yy * yw,
            1e6 - 2 * ww - probe * yw**2,
            ww,
        ]

    for _ in range(3):
        state = [0.25, 0.0, state[2], 0.0]
        for span, probe in (
            ((0, period - dead_time), information),
            ((period - dead_time, period), 0),
        ):
            state = solve_ivp(change, span, state, "Radau", args=(probe,), rtol=1e-8).y[:, -1]
    return state[3] / period


@pytest.mark.parametrize("points", [1, 500])
@pytest.mark.slow
def test_averages_do_not_lock_to_the_pumping_cycle(points):
    cycles = {"sensor.repump_period": 2e-5, "sensor.dead_time": 1e-5, "run.points": points}
    grid = jm.sweep(
        OU.replace(cycles | {"run.trajectories": 128}), {"sensor.repump_period": [2e-5, 2.1e-5]}
    )
    expected = np.array([mean_over_cycles(period, 1e-5) for period in (2e-5, 2.1e-5)])
    np.testing.assert_allclose(expected**0.5, [2.05, 2.02], atol=0.015)
    np.testing.assert_allclose(grid.late_filter_variance, expected, rtol=0.01)
    assert np.all(abs(grid.late_amse - expected) < 0.01 * expected + 3 * grid.late_amse_stderr)
    np.testing.assert_allclose(jm.plot(grid).axes[0].lines[0].get_ydata(), grid.late_amse**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"field.q": 0, "field.chi": 0}], ids=str)
@pytest.mark.parametrize(("points", "spacing"), [(1, "linear"), (7, "linear"), (30, "log")])
def test_averages_do_not_depend_on_the_saved_times(changes, points, spacing):
    run = {"duration": 2e-3, "points": points, "spacing": spacing, "trajectories": 128}
    experiment = OU.replace(changes | {"run": run, "sensor.n_atoms_std": 0})
    times = np.linspace(1e-3, 2e-3, 401)
    expected = np.trapezoid(textbook_filter(experiment, times)[0], times) / 1e-3
    assert jm.predict(experiment).late_amse == pytest.approx(expected, rel=2e-4)
    assert jm.simulate(experiment).late_filter_variance == pytest.approx(expected, rel=0.005)


def test_sampled_averages_are_over_every_sample(short):
    cycles = {"sensor.repump_period": 1e-5, "sensor.dead_time": 4e-6, "readout.sample_period": 1e-6}
    few, every = (jm.simulate(short.replace(cycles | {"run.points": n})) for n in (10, 100))
    assert few.late_amse == pytest.approx(float(every.amse[50:].mean()), rel=0.15)
    assert every.late_amse == pytest.approx(float(every.amse[50:].mean()), rel=1e-9)
    assert few.late_filter_variance == pytest.approx(float(every.filter_variance[50:].mean()))


@pytest.mark.slow
def test_the_smoother_has_its_own_limit():
    changes = {"run.smooth": True, "run.duration": 2e-4, "run.points": 20, "field.chi": 1e4}
    experiment = jm.preset("ou-collective").replace(changes)
    result = jm.simulate(experiment)
    assert np.all(result.smoothed_variance[:-1] < result.quantum_limit[:-1])
    assert np.all(result.smoothed_variance > result.smoothed_quantum_limit)
    # In the middle it is Wiener's non-causal filter for ω under white noise of density κ.
    kappa = 1e-5 + 200 / 1e13
    wiener = quad(lambda w: 1e5 / np.pi / ((1e8 + (1e5 * w) ** 2) / 1e6 + 1 / kappa), 0, np.inf)[0]
    assert result.smoothed_quantum_limit[10] == pytest.approx(wiener, rel=1e-6)
    assert result.smoothed_quantum_limit[-1] == result.quantum_limit[-1]
    assert jm.quantum_limit(experiment, 1e-4, smoothed=True) == pytest.approx(wiener, rel=1e-6)
    panel = jm.plot(result).axes[2]
    assert {"quantum limit for filters", "quantum limit for smoothers"} < set(
        panel.get_legend_handles_labels()[1]
    )
    assert len(panel.collections) == 2  # the error bands
