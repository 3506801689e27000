"""Users' parts, which are those of the manual unless they are defined here."""

import ast
import pickle
import re
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

import jaxmag as jm
from drawn import assert_drawn
from helpers import mean_ratio, with_every_trajectory
from places import ROOT

PAGE = (ROOT / "docs/parts.md").read_text("utf-8")
BLOCKS = re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M)
MANUAL = {"jm": jm, "np": np, "__name__": __name__}
for node in ast.parse("".join(BLOCKS)).body:
    if isinstance(node, ast.ClassDef):
        exec(ast.unparse(node), MANUAL)
TwoSpecies, TwoScales, Observer, PI = (
    MANUAL[n] for n in ("TwoSpecies", "TwoScales", "Observer", "PI")
)

BASE = jm.preset("ou").replace({"run.duration": 4e-4, "run.points": 40, "run.trajectories": 128})
X = 1e13**0.5 / 2


def test_an_own_estimator_starts_from_its_initial_state():
    seen = jm.init(BASE.replace({"filter": Observer()}), jax.random.key(0)).observables
    assert seen.omega_estimate == 0
    assert seen.filter_variance is None


def test_the_manuals_examples_are_short():
    assert len(BLOCKS) == 6
    assert max(block.count("\n") for block in BLOCKS) < 40


class Spin(jm.Sensor):
    """The paper's atoms, through the general base."""

    kappa_coll: float = 0.0

    def pumped(self):
        return (jnp.sqrt(self.n_atoms) / 2, 0.0), (0.0, 0.25)

    def drift(self, state, omega, t):
        (x, y), decay = state, self.kappa_loc + self.kappa_coll / 2
        return -omega * y - decay * x, omega * x - decay * y

    def diffusion(self, state, t):
        across = jnp.array([-state[1], state[0]])
        return self.kappa_coll * jnp.outer(across, across) + self.kappa_loc / 2 * jnp.eye(2)

    def signal(self, state, t):
        return state[1]


SMOOTH_LAB = {
    "readout": {"sample_period": 2e-6, "latency": 3e-6},
    "sensor": {"repump_period": 1e-4, "dead_time": 2e-5},
    "run.smooth": True,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sensor.kappa_coll": 1e-5, "sensor.efficiency": 0.5, "filter.field.q": 3e5},
        {"sensor.kappa_loc": 3e3, "sensor.measurement_strength": 1e-5, "field.q": 1e3},
        {"control.kind": "none"},
        SMOOTH_LAB,
    ],
    ids=str,
)
def test_spin_half_through_the_general_base_is_the_built_in_one(changes):
    built_in = BASE.replace(changes | {"run.trajectories": 512})
    own = built_in.replace({"sensor": Spin(kappa_coll=built_in["sensor.kappa_coll"])})
    a, b = jm.simulate(own), jm.simulate(built_in)
    for name in {"filter_variance", "smoothed_variance"} & set(b):
        np.testing.assert_allclose(a[name], b[name], rtol=0.01)
    allowed = 0.01 * b.late_amse + 3 * np.hypot(a.late_amse_stderr, b.late_amse_stderr)
    assert abs(a.late_amse - b.late_amse) < allowed
    assert not {"squeezing", "quantum_limit", "spin_y_variance"} & set(a)
    assert_drawn(jm.plot(a), a.amse**0.5)


@pytest.mark.slow
def test_the_built_in_sensors_equations_are_those_of_its_closed_forms():
    class Plain(Spin):
        drift, diffusion, pumped = (
            getattr(type(BASE.sensor), n) for n in ("drift", "diffusion", "pumped")
        )
        decay_rate, spin_length = type(BASE.sensor).decay_rate, type(BASE.sensor).spin_length

    noisy = BASE.replace({"sensor.kappa_coll": 1e-6, "sensor.kappa_loc": 2e3})
    result = jm.simulate(noisy.replace({"sensor": Plain(kappa_coll=1e-6)}))
    np.testing.assert_allclose(result.filter_variance, jm.predict(noisy).filter_variance, rtol=0.01)


class Chopped(Spin):
    """Read through a nonlinear function, and a probe that is modulated in time."""

    def signal(self, state, t):
        return jnp.cos(3e6 * t) * 1e5 * jnp.sin(state[1] / 1e5)


@pytest.mark.slow
def test_a_sensor_sees_the_time_and_is_read_through_any_function():
    chopped = BASE.replace({"sensor": Chopped(), "control": Feedforward(), "run.duration": 1e-4})
    result = jm.simulate(with_every_trajectory(chopped))

    def riccati(t, p):
        p, a = p.reshape(2, 2), np.array([[-100, X * np.exp(-100 * t)], [0, -1]])
        return (
            a @ p + p @ a.T + np.diag([50, 1e6]) - 4e5 * np.cos(3e6 * t) ** 2 * np.outer(p[0], p[0])
        ).ravel()

    expected = solve_ivp(
        riccati, (0, 1e-4), [0.25, 0, 0, 100], t_eval=result.time.values, rtol=1e-8
    ).y[-1]
    np.testing.assert_allclose(result.filter_variance, expected, rtol=0.01)
    ratio, error = mean_ratio(result, expected)
    assert abs(ratio - 1) < 0.01 + 3 * error


class Feedforward(jm.Controller):
    def law(self, x, y, omega, hold):
        return -omega

    def update(self):
        """A helper whose name a later release gave a meaning."""


@pytest.mark.slow
def test_a_sum_of_two_processes_has_scipys_steady_variance():
    still = {"sensor.kappa_loc": 0, "sensor.n_atoms_std": 0, "field": TwoScales(q_slow=2e5)}
    result = jm.simulate(BASE.replace(still))
    a, h = np.array([[0, X, X], [0, -1, 0], [0, 0, -2e5]]), np.array([[4e5**0.5], [0], [0]])
    steady = solve_continuous_are(a.T, h, np.diag([0, 2e5, 1e6]), np.eye(1))[1:, 1:].sum()
    assert result.late_filter_variance == pytest.approx(steady, rel=0.01)
    assert abs(result.late_amse - steady) < 0.01 * steady + 3 * result.late_amse_stderr


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [3e5, 4e6])
def test_an_observer_has_the_error_of_its_lyapunov_equation(bandwidth):
    still = {"sensor.kappa_loc": 0, "sensor.n_atoms_std": 0, "filter": Observer(bandwidth)}
    result = jm.simulate(BASE.replace(still))
    gain = np.array([2**0.5 * bandwidth, bandwidth**2 / X])
    a = np.array([[-gain[0], X], [-gain[1], 0]])
    steady = solve_continuous_lyapunov(a, -np.outer(gain, gain) / 4e5 - np.diag([0, 1e6]))[1, 1]
    assert abs(result.late_amse - steady) < 0.01 * steady + 3 * result.late_amse_stderr
    assert not {"filter_variance", "error_ratio", "squeezing_estimate"} & set(result)
    assert_drawn(jm.plot(result), result.amse**0.5)


class Integrating(jm.Controller):
    """It reports the integrals of the photocurrent and of the time, and barely steers."""

    of_time: bool = False

    def initial_state(self):
        return (0.0,)

    def update(self, state, signals):
        rate = signals.time + signals.hold / 2 if self.of_time else signals.photocurrent
        return (state[0] + rate * signals.hold,), 1e-9 * state[0]


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 1e-6])
def test_a_controller_sees_the_time_and_the_photocurrent(period):
    dark = {"sensor.measurement_strength": 1e-30, "sensor.efficiency": 0.5, "run.dt": 1e-6}
    experiment = BASE.replace(dark | {"readout.sample_period": period, "run.points": 4})
    keys = jax.random.split(jax.random.key(0), 20_000)
    seen = jax.vmap(lambda key: jm.rollout(experiment.replace({"control": Integrating()}), key))(
        keys
    )
    assert np.var(1e9 * seen.control[:, -1]) == pytest.approx(
        0.5 * 4e-4, rel=3.5 * (2 / 20_000) ** 0.5
    )
    clock = jm.rollout(experiment.replace({"control": Integrating(True)}), keys[0])
    np.testing.assert_allclose(
        1e9 * clock.control, (clock.time**2 - (period or 0) ** 2) / 2, rtol=1e-9
    )


ALL_OWN = {"sensor": TwoSpecies(), "field": TwoScales(), "filter": Observer(5e5), "control": PI()}


def test_own_parts_are_set_by_name_and_survive_a_file(tmp_path):
    experiment = BASE.replace(ALL_OWN).replace(
        {"filter.sensor.ratio": 0.5, "control.integral": 2e5}
    )
    assert (experiment["control.kind"], experiment["filter.kind"]) == ("pi", "Observer")
    assert (experiment["filter.sensor.kind"], experiment["sensor.ratio"]) == ("TwoSpecies", 0.667)
    assert "# gain on its integral (1/s²)" in experiment.to_toml()
    (tmp_path / "e.toml").write_text(experiment.to_toml(), "utf-8")
    assert jm.load_experiment(tmp_path / "e.toml").to_toml() == experiment.to_toml()
    assert pickle.loads(pickle.dumps(experiment))["filter.bandwidth"] == 5e5
    back = experiment.replace({"sensor.kind": "orientation", "filter.kind": "ekf"})
    assert "sensor.ratio" not in back
    assert back["filter.covariance"] == "means"


def test_a_new_part_keeps_the_common_settings_and_the_beliefs():
    old = BASE.replace({"sensor.efficiency": 0.5, "filter.field.q": 7.0})
    new = old.replace({"sensor": TwoSpecies(n_atoms=2e13), "filter": Observer()})
    assert [new[n] for n in ("sensor.efficiency", "sensor.n_atoms", "filter.field.q")] == [
        0.5,
        2e13,
        7,
    ]


@pytest.mark.slow
def test_own_parts_are_swept_tuned_and_tracked():
    sampled = {"readout.sample_period": 2e-7, "run.duration": 1e-4, "run.points": 10}
    experiment = BASE.replace(ALL_OWN | sampled)
    grid = jm.sweep(experiment, {"filter.bandwidth": np.geomspace(5e5, 2e6, 9)})
    assert grid["filter.bandwidth"].units == "1/s"
    assert_drawn(jm.plot(grid), grid.late_amse**0.5)
    tuned = jm.tune(experiment, ["filter.bandwidth"])
    assert tuned.experiment["filter.bandwidth"] == pytest.approx(
        float(grid.late_amse.idxmin()), rel=0.2
    )
    result = jm.simulate(experiment.replace({"run.record": True}))
    tracked = jm.track(result, jm.load_experiment(result))
    np.testing.assert_allclose(tracked.omega_estimate, result.recorded_estimate, atol=1e-8)
    assert set(tracked) == {"omega_estimate", "field_estimate"}
    assert_drawn(jm.plot(tracked), tracked.omega_estimate)
    fed = jm.Tracker(experiment).feed(result.photocurrent, result.recorded_control)
    np.testing.assert_allclose(fed.omega_estimate, result.recorded_estimate, atol=1e-8)


@pytest.mark.slow
def test_own_sensor_tracks_a_record_of_unknown_phase_without_a_bias():
    t, omega, rng = (np.arange(1000) + 1) * 5e-6, 40.0, np.random.default_rng(0)
    poles = 1j * (6e4 + omega) * np.array([1, 0.667]) - 1e3
    means = (
        np.exp(poles * t[:, None] + 1j * np.array([1, 0.667]))
        * -np.expm1(-poles * 5e-6)
        / (poles * 5e-6)
    )
    current = (
        2 * 1e3**0.5 * 1e11**0.5 / 4 * means.imag.sum(axis=1) + rng.normal(size=1000) / 5e-6**0.5
    )
    sensor = TwoSpecies(n_atoms=1e11, n_atoms_std=0.0, kappa_loc=1e3)
    field = {"larmor": 6e4, "q": 0, "chi": 0, "initial_std": 100}
    experiment = BASE.replace(
        {"sensor": sensor, "field": field, "control.kind": "none", "readout.sample_period": 5e-6}
    )
    last = jm.Tracker(experiment).feed(current).isel(time=-1)
    assert abs(last.omega_estimate - omega) < 4 * last.filter_variance**0.5 < 0.3


def faulty(base, **methods):
    return type(base)("Faulty", (base,), methods | {"__module__": __name__})()


def refuse(self):
    raise ValueError("ratio must stay below 1")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor": TwoSpecies(), "sensor.ratio": -1}, "sensor.ratio = -1 .* at least 0"),
        ({"sensor": TwoSpecies(), "sensor.kappa_coll": 1}, "of kind 'TwoSpecies' has"),
        ({"sensor": TwoSpecies(), "run.atoms": "exact"}, "orientation"),
        ({"filter": Observer(), "run.smooth": True}, "run.smooth needs"),
        ({"filter.kind": "observer"}, "Did you mean Observer"),
        (
            {"sensor": faulty(Spin, drift=lambda s, x, w, t: (w,))},
            r"Faulty.drift\(\) must give one scalar for each",
        ),
        ({"sensor": faulty(Spin, signal=lambda s, x, t: x)}, r"signal\(\) must give one scalar"),
        ({"sensor": faulty(Spin, diffusion=lambda s, x, t: ((1, 2), (2, 1)))}, "negative variance"),
        ({"sensor": faulty(Spin, check_settings=refuse)}, "below 1"),
        ({"sensor": faulty(Spin, kind="orientation")}, "no built-in kind"),
        ({"filter": faulty(Observer, update=lambda *a: (0.0,))}, r"update\(\) must give"),
        ({"filter": faulty(jm.Estimator)}, "must define initial_state"),
        ({"control": faulty(jm.Controller)}, "must define law"),
        ({"control": faulty(PI, update=lambda s, x, signals: ((), 0.0))}, r"update\(\) must give"),
        ({"field": faulty(TwoScales, omega_of=lambda s, x: x)}, r"omega_of\(\) must give"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_slips_are_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        BASE.replace(changes)


def test_a_description_stays_a_comment():
    class Noted(Feedforward):
        level: float = jm.setting(1.0, 'two\nlines = "x"', unit="V\r")

    assert "level = 1.0" in (text := BASE.replace({"control": Noted()}).to_toml())
    assert "lines" not in tomllib.loads(text)["control"]
