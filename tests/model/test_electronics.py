"""The detector and the coil, against SciPy's Riccati equations, spectra and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, signal

import jaxmag as jm
from jaxmag.loop.closed_loop import close_loop
from jaxmag.model.controllers.base import Signals
from jaxmag.model.controllers.hooks import update_control
from jaxmag.model.controllers.lqr import LQR
from jaxmag.model.electronics.block import Pole, StateSpace
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.model import resolve
from jaxmag.model.settings.paths import all_settings
from riccati import continuous_variance, sampled_variance

PUMPED = jm.preset("pumped").replace(
    {"run.duration": 0.02, "run.points": 10, "run.trajectories": 256}
)
LOCK_IN = {"filter.kind": "lock_in", "filter.bandwidth": 1.26e4}
STEADY = 0.011613  # the reference value of the ideal loop


def draw_detectors(count):
    rng = np.random.default_rng(1)
    return [
        (10 ** rng.uniform(2.5, 6), 10 ** rng.uniform(-3, 1.5), rng.uniform(0.3, 1))
        for _ in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 5e-5])
def test_a_slow_noisy_detector_has_the_variance_of_the_riccati_equation(period):
    for bandwidth, noise, efficiency in [(1e4, 1.0, 1.0), *draw_detectors(4)]:
        readout = {"bandwidth": bandwidth, "noise": noise, "sample_period": period}
        experiment = PUMPED.replace(
            {"readout": readout, "sensor.efficiency": efficiency, "run.duration": 0.04}
        )
        result = jm.simulate(experiment)
        expected = (sampled_variance if period else continuous_variance)(experiment)
        assert result.filter_variance[-1] == pytest.approx(expected, rel=0.01)
        assert abs(result.late_amse - expected) < 0.01 * expected + 4 * result.late_amse_stderr


def test_a_block_follows_the_matrix_exponential_at_any_stiffness():
    for span in (1e-3, 0.1, 0.3):
        block = StateSpace(2.0, (Pole(0.5, 1.5, None, 1.0, "hum"), Pole(1.0, None, None, 1.0, "")))
        a = linalg.block_diag([[-2.0]], [[-0.5, -1.5], [1.5, -0.5]], [[-1.0]], [[0]], [[0]])
        a[0, 4], a[5, [0, 1, 3]] = 2.0, 1  # the constant input, and the output's integral
        *state, _, integral = linalg.expm(a * span) @ [0.3, 1, -2, 0.7, 5, 0]
        new, mean = block.respond((0.3, 1.0, -2.0, 0.7), span, 5 * span)
        np.testing.assert_allclose([*new, mean * span], [*state, integral], 1e-6)
    (end,), mean = StateSpace(1e9).respond((0.3,), 1.0, 5.0)
    np.testing.assert_allclose([end, mean], 5.0, 1e-6)


@pytest.mark.parametrize("decades", [1, 2, 4, 8])
def test_the_detectors_poles_add_up_to_one_over_f(decades):
    poles = (
        Detector(flicker_corner=700.0, flicker_decades=decades)
        .as_block(1.0, 0.6, sampled=False)
        .poles
    )
    omega = 700 * np.logspace(-decades, 1, 200)
    density = sum(pole.density / (pole.rate**2 + omega**2) for pole in poles)
    np.testing.assert_allclose(density, 0.6 * 700 / omega, 0.1)
    assert [float(p.std**2) for p in poles] == pytest.approx(
        [float(p.density / 2 / p.rate) for p in poles]
    )


@pytest.mark.slow
def test_the_photocurrent_has_the_detectors_spectrum():
    """With next to no atoms, it holds the shot noise and the electronics alone."""
    readout = {"sample_period": 1e-4, "bandwidth": 5e3, "noise": 0.2, "flicker_corner": 6e3}
    readout |= {"hum": 40.0, "mains": 200 * np.pi, "hum_harmonics": 2}
    # At one step a sample, the 1/f noise is held for long enough to lose some of its highest part.
    run = {"duration": 30.0, "record": True, "trajectories": 1, "points": 1, "dt": 5e-5}
    dark = {"n_atoms": 1e8, "measurement_strength": 1e-15, "efficiency": 0.5}
    changes = {"readout": readout, "run": run, "sensor": dark, "field": {"q": 0, "initial_std": 0}}
    experiment = PUMPED.replace(changes | {"filter.kind": "lock_in", "filter.bandwidth": 1e-4})
    experiment = experiment.replace({"sensor.kappa_loc": 0.1, "sensor.pump_rate": 0.1})
    y = jm.simulate(experiment).photocurrent.values
    t = np.arange(len(y)) * 1e-4
    for k in (1, 2):
        line = 2 * np.mean(y * np.exp(-200j * np.pi * k * t))
        assert abs(line) / 2**0.5 == pytest.approx(40 / k, abs=0.8)
        y = y - (line * np.exp(200j * np.pi * k * t)).real
    hertz, density = signal.periodogram(y, 1e4, "hann")
    folded = 2 * np.pi * (hertz[1:, None] + 1e4 * np.arange(-3, 4))
    coloured = 1 / (1 + (folded / 5e3) ** 2) + 6e3 / abs(folded)
    expected = 2 * 0.5 * (0.2 + np.sum(coloured * np.sinc(folded * 1e-4 / 2 / np.pi) ** 2, axis=1))
    for low in (0.1, 1, 10, 100, 1000):
        ratio = (density[1:] / expected)[(hertz[1:] >= low) & (hertz[1:] < 10 * low)]
        assert abs(ratio.mean() - 1) < 0.03 + 4 * (2 / len(ratio)) ** 0.5


@pytest.mark.slow
def test_hum_leaves_white_innovations_only_in_a_filter_that_knows_of_it():
    shot = (1.26e4 / np.pi) ** 0.5  # its rms within the filter's bandwidth
    readout = {"sample_period": 2e-5, "hum": 10 * shot, "hum_harmonics": 1}
    run = {"record": True, "trajectories": 128, "duration": 0.4}
    experiment = PUMPED.replace({"readout": readout, "run": run, "field.q": 1.0})
    result = jm.simulate(experiment)
    known = jm.track(result, experiment)
    assert known.whiteness_p > 0.01
    assert known.innovation_rms == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(known.omega_estimate, result.recorded_estimate, atol=1e-8)
    with pytest.warns(jm.JaxmagWarning, match=r"not white .*line near 50 Hz"):
        jm.track(result, experiment.replace({"filter.readout.hum": 0}))


def test_squeezed_light_does_nothing_for_the_electronics():
    def process_noise(squeezing):
        changes = {
            "readout.noise": 2,
            "sensor.efficiency": 0.8,
            "sensor.probe_squeezing": squeezing,
        }
        loop = close_loop(resolve(PUMPED.replace(changes)), None)
        return float(loop.detector.white / loop.sensor.responsivity**2)

    assert process_noise(0.1) == pytest.approx(process_noise(1.0), rel=1e-12)


@pytest.mark.slow
def test_a_known_slow_coil_leaves_the_error_unchanged_and_its_limit_is_reported():
    for bandwidth, scale in ((1e3, 0.7), (3e4, 1.3)):
        result = jm.simulate(
            PUMPED.replace({"coil": {"bandwidth": bandwidth, "scale": scale, "limit": 1e4}})
        )
        assert abs(result.late_amse - STEADY) < 0.005 * STEADY + 4 * result.late_amse_stderr
        assert result.saturation[-1] == 0
        assert abs(scale * result.control[:, -1] + result.omega[:, -1]).max() < 4
    # A steady field beyond the limit saturates the coil throughout, and one within it never does.
    steady = {"field": {"q": 1e-3, "chi": 0, "initial_std": 100}, "run.examples": 256}
    result = jm.simulate(
        PUMPED.replace(steady | {"coil": {"bandwidth": 3e4, "scale": 1.3, "limit": 80}})
    )
    beyond = float((abs(result.omega[:, -1]) > 80).mean())
    assert 0.3 < beyond == pytest.approx(float(result.saturation[-1]), abs=0.01)
    assert abs(1.3 * result.control).max() == pytest.approx(80)
    assert result.error_ratio == pytest.approx(1, abs=0.1)  # the filter knows what was applied


def test_a_coil_scales_its_command_before_the_limit_cuts_it():
    driver = Coil(limit=10.0, scale=4.0).as_driver()
    commands = jnp.array([1.0, 5.0, -20.0])
    np.testing.assert_allclose(driver.drive((), (commands, 0.5))[1], [2, 5, -5])
    np.testing.assert_allclose(driver.command_for(commands), [0.25, 1.25, -2.5])
    np.testing.assert_array_equal(driver.saturates(commands), [False, True, True])


def test_the_lqr_is_optimal_for_a_slow_coil_and_stable_at_any_hold():
    rng = np.random.default_rng(0)
    for gain, x, bandwidth in 10 ** rng.uniform([-2, 2, 2], [1, 6, 6], (20, 3)):
        a, b = np.array([[0, x], [0, -bandwidth]]), np.array([[0], [bandwidth]])
        best = b.T @ linalg.solve_continuous_are(a, b, np.diag([gain**2, 0]), 1)

        def find_gains(hold, gain=gain, x=x, bandwidth=bandwidth):
            seen = (Signals(0, hold, x, y, 0.0, 0, np.inf, 1 / bandwidth, u) for y, u in np.eye(2))
            return -np.array([[update_control(LQR(gain=gain), (), signals)[1] for signals in seen]])

        np.testing.assert_allclose(find_gains(0.0), best, 1e-5, 1e-9)
        for hold in np.array([0.1, 1, 30]) / (gain * x * bandwidth) ** 0.5:
            held = linalg.expm(np.block([[a, b], [np.zeros((1, 3))]]) * hold)
            assert abs(np.linalg.eigvals(held[:2, :2] - held[:2, 2:] @ find_gains(hold))).max() < 1


def test_the_coils_noise_is_white_noise_in_the_field():
    noisy = jm.predict(PUMPED.replace({"coil.noise": 3e-7}))
    np.testing.assert_allclose(
        noisy.amse, jm.predict(PUMPED.replace({"field.white_noise": 3e-7})).amse
    )
    assert noisy.amse[-1] > 1.05 * STEADY


def find_growth(latency, lag):
    """The largest real part of a pole of the lock-in's loop, with the delay in Padé's form."""
    s, decay, control, natural = np.polynomial.Polynomial([0, 1]), 0.1, 7.9, 1.26  # in 10⁴/s
    x, gain = s * latency * 1e4, 2 * 0.7 * natural
    ahead, behind = (1 + sign * x / 2 + x**2 / 10 + sign * x**3 / 120 for sign in (1, -1))
    pull = natural**2 * (s + decay + control) + control * gain * s
    slow = s * (s + decay + control + gain)
    return ((s + decay) * slow * ahead * (1 + s * lag * 1e4) + pull * behind).roots().real.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("latency", "lag", "cause"),
    [
        (4e-5, 1e-6, None),
        (6.9e-5, 1e-6, "the latency"),
        (1e-6, 5e-5, None),
        (1e-6, 4e-4, "the coil"),
    ],
)
def test_an_unstable_loop_is_reported_even_if_the_limit_holds_it(latency, lag, cause):
    assert (find_growth(latency + 1e-5, lag) > 0) == bool(cause)  # sampling and holding delay too
    electronics = {"readout": {"sample_period": 1e-5, "latency": latency}, "coil.limit": 100}
    experiment = PUMPED.replace(LOCK_IN | electronics | {"coil.bandwidth": 1 / lag})
    if cause is None:
        assert STEADY < jm.simulate(experiment).late_amse < 4 * STEADY
    else:
        with pytest.warns(jm.JaxmagWarning, match=f"The loop is unstable, because of {cause}:"):
            result = jm.simulate(experiment)
        assert "unstable" in result.warnings
        assert result.saturation[-1] > 0.1


@pytest.mark.slow
def test_a_coil_that_the_filter_does_not_know_can_make_it_unstable():
    coil = {"bandwidth": 2e3, "scale": 1.01, "limit": 1e3}
    experiment = PUMPED.replace({"coil": coil, "filter.coil.bandwidth": 1e6})
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.simulate(experiment)
    text = " ".join(str(warning.message) for warning in caught)
    assert "unstable, because of the coil" in text
    assert "filter.coil.bandwidth" in text


DETECTOR = {
    "bandwidth": 5e4,
    "noise": 0.5,
    "flicker_corner": 3e3,
    "hum": 200.0,
    "mains": 900.0,
    "hum_linewidth": 20.0,
}
COIL = {"bandwidth": 2e4, "limit": 0.7, "scale": 1.1, "noise": 1e-7}
FLICKER = {"density": 0.1, "exponent": 1.2, "low": 500.0, "high": 2e3}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ekf", "lock_in"])
def test_gradients_in_each_new_setting_agree_with_finite_differences(kind):
    values = {f"readout.{n}": v for n, v in DETECTOR.items()} | {
        f"coil.{n}": v for n, v in COIL.items()
    }
    fixed = {"readout.hum_harmonics": 1, "readout.flicker_decades": 1, "filter.kind": kind}
    fixed |= {"run.duration": 6e-4, "run.points": 3, "run.dt": 1e-5, "field.initial_std": 3}
    if kind == "ekf":
        values |= {f"filter.{name}": 1.05 * value for name, value in values.items()}
    else:
        values |= {f"field.{n}": v for n, v in FLICKER.items()} | {
            "filter.bandwidth": 1e4,
            "filter.damping": 0.8,
        }
        fixed |= {
            "field.kind": "flicker",
            "field.poles": 3,
            "readout.sample_period": 1e-5,
            "readout.latency": 5e-6,
        }
        del fixed["field.initial_std"]
    experiment = PUMPED.replace(fixed | values)
    grid = jm.time_grid(experiment)

    def find_error(logs):
        moved = {
            name: value * jnp.exp(x) for (name, value), x in zip(values.items(), logs, strict=True)
        }
        seen = jm.rollout(experiment.replace(moved), jax.random.key(3), grid)
        return jnp.sum((seen.omega_estimate - seen.omega) ** 2 + seen.spin_y**2)

    compiled = jax.jit(lambda logs, direction: jax.jvp(find_error, (logs,), (direction,)))

    def along(logs, direction):
        return np.array(compiled(logs, direction))

    for name, direction in zip(values, np.eye(len(values)), strict=True):
        above, below = (along(step * direction, direction)[0] for step in (1e-6, -1e-6))
        slope = along(0 * direction, direction)[1]
        assert slope != 0, name
        assert slope == pytest.approx((above - below) / 2e-6, rel=1e-4, abs=1e-6 * above), name


def test_without_electronics_the_loop_has_none_of_their_work():
    absent = {
        "readout.bandwidth": np.inf,
        "coil.bandwidth": np.inf,
        "coil.limit": np.inf,
        "readout.mains": 377.0,
    }
    for experiment in (PUMPED, PUMPED.replace(absent)):
        loop = close_loop(resolve(experiment), None)
        assert not jax.tree.leaves(
            (loop.detector, loop.filter.detector, loop.coil, loop.believed_coil)
        )


def test_beliefs_follow_the_truth_unless_they_are_set(tmp_path):
    lab = jm.preset("lab").replace({"filter.coil.bandwidth": np.inf, "filter.readout.hum": 0})
    (tmp_path / "lab.toml").write_text(lab.to_toml(), "utf-8")
    again = jm.load_experiment(tmp_path / "lab.toml")
    assert all(again[name] == lab[name] for name in all_settings(lab))
    assert again["filter.coil.limit"] == 200
    assert again["filter.readout.noise"] == 0.25
    loop = close_loop(resolve(again), 2e-5)
    assert loop.coil.block.lags
    assert not loop.believed_coil.block.lags
    assert loop.detector.size == loop.filter.detector.size + 6


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("readout.bandwidth", 0),
        ("coil.limit", -1),
        ("coil.scale", 0),
        ("readout.hum", np.nan),
        ("filter.coil.bandwidth", -np.inf),
        ("readout.hum_harmonics", 2.5),
        ("filter.readout.latency", 0),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        PUMPED.replace({name: value})


def test_a_mains_frequency_in_hertz_is_warned_of():
    (note,) = Detector(hum=1.0, mains=60.0).warnings("readout")
    assert "376.99" in note
