"""A spectrum is right within 1 %, or says why not."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
import pumped_sensors
from jaxmag.jobs.tune.routes import Band
from jaxmag.loop.linear.frequency import margins
from jaxmag.loop.linear.frequency import sensitivity as steady_loops
from jaxmag.model.model import resolve
from pumped_sensors import sensitivity

PUMPED = jm.preset("pumped")
NARROW = jm.preset("bell-bloom").replace(
    {"field.q": 1.0, "field.larmor": 2.2e6, "sensor.kappa_loc": 50, "sensor.pump_rate": 50}
)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "seed", [0, 4, 8, *(pytest.param(seed, marks=slow) for seed in (2, 3, 5, 6, 9, 11))]
)
def test_a_random_pumped_sensor_has_its_closed_form(seed):
    experiment = pumped_sensors.draw_sensor(seed)
    hertz = pumped_sensors.frequencies(experiment)
    found = jm.spectrum(experiment, frequency=hertz).sensitivity
    np.testing.assert_allclose(found, sensitivity(experiment, hertz), rtol=0.01)


@slow
@pytest.mark.parametrize("samples", [None, 8])
def test_a_narrow_line_in_the_earths_field(samples):
    experiment = NARROW.replace({"readout.sample_period": samples and 2 * np.pi / 2.2e6 / samples})
    found = jm.spectrum(experiment, frequency=[1]).sensitivity
    np.testing.assert_allclose(found, sensitivity(experiment, np.array([1])), rtol=1e-3)
    assert 1e15 * found[0] == pytest.approx(2.939, rel=2e-3)


class Spin(jm.Sensor):
    def pumped(self):
        return (self.n_atoms**0.5 / 2, 0.0), (0.0, 0.25)

    def drift(self, state, omega, t):
        x, y = state
        return -omega * y - self.kappa_loc * x, omega * x - self.kappa_loc * y

    def diffusion(self, state, t):
        return (self.kappa_loc / 2,) * 2

    def signal(self, state, t):
        return state[1]

    def uncorrelated(self, state):
        return jnp.eye(2) / 4 - jnp.outer(jnp.array(state), jnp.array(state)) / self.n_atoms


class Hanle(Spin):
    def drift(self, state, omega, t):
        return super().drift(state, omega + 1.08 * 31415.9 * jnp.cos(31415.9 * t), t)

    def signal(self, state, t):
        return state[0]


@slow
def test_a_users_sensor_has_its_step_halved_until_it_is_right_or_is_warned_of(monkeypatch):
    """Runge–Kutta shortens a turning spin, which passes for relaxation."""
    own = NARROW.replace({"sensor": Spin(), "field.larmor": 5e5})
    names = (
        "n_atoms",
        "n_atoms_std",
        "measurement_strength",
        "kappa_loc",
        "pump_rate",
        "pump_duty",
    )
    own = own.replace({f"sensor.{name}": NARROW[f"sensor.{name}"] for name in names})
    found = jm.spectrum(own, frequency=[1]).sensitivity
    np.testing.assert_allclose(found, sensitivity(own, np.array([1])), rtol=0.01)
    monkeypatch.setattr(steady_loops, "_MOST_HALVINGS", 1)
    monkeypatch.setattr(steady_loops, "RESOLVED", 1e-12)
    with pytest.warns(jm.JaxmagWarning, match="too coarse for this loop"):
        jm.spectrum(own, frequency=[1])


@pytest.mark.parametrize("period", [None, 1e-5])
def test_equations_that_depend_on_the_time_are_refused(period):
    experiment = PUMPED.replace({"sensor": Hanle(pump_rate=500.0), "readout.sample_period": period})
    with pytest.raises(ValueError, match="Hanle, under sensor, depend on the time"):
        jm.spectrum(experiment)


@slow
def test_an_lqr_that_nulls_an_absorption_is_warned_of():
    run = {"duration": 2e-4, "points": 4, "trajectories": 2}
    experiment = PUMPED.replace({"sensor": Hanle(pump_rate=500.0), "run": run})
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.simulate(experiment)
    assert any("Set control.gain = 0" in str(warning.message) for warning in caught)


@slow
def test_a_coil_on_its_rail_is_warned_of_on_both_routes():
    experiment = PUMPED.replace({"filter.field.larmor": PUMPED.field.larmor + 50, "coil.limit": 20})
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.spectrum(experiment, frequency=[20])
    assert "Even without noise the coil is at its limit for 100 %" in str(caught[0].message)
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.simulate(experiment.replace({"run.trajectories": 128, "run.duration": 0.01}))
    assert any("The coil is at its limit for" in str(warning.message) for warning in caught)
    with pytest.warns(jm.JaxmagWarning, match="Noise drives the coil into its limit"):
        jm.spectrum(PUMPED.replace({"coil.limit": 0.1}), frequency=[20])


@slow
def test_a_loop_that_is_faster_than_its_pump_is_warned_of():
    sensor = {"n_atoms": 3e12, "n_atoms_std": 0, "measurement_strength": 5e-9, "kappa_loc": 300}
    experiment = jm.preset("ou").replace(
        {"sensor": sensor | {"pump_rate": 800, "pump_duty": 0.2}, "field.q": 100}
    )
    calm = jm.spectrum(experiment, frequency=[200]).sensitivity
    np.testing.assert_allclose(calm, sensitivity(experiment, np.array([200])), rtol=0.01)
    with pytest.warns(jm.JaxmagWarning, match="folds noise down"):
        fast = jm.spectrum(experiment.replace({"field.q": 1e6}), frequency=[200]).sensitivity
    assert fast / calm > 20


def test_an_offset_without_noise_is_given_and_warned_of():
    """A filter that expects the field to return to its own Larmor frequency falls short."""
    changes = {"filter.field.larmor": PUMPED.field.larmor + 50, "filter.field.chi": 1e3}
    with pytest.warns(jm.JaxmagWarning, match="Even without noise the estimate is off"):
        result = jm.spectrum(PUMPED.replace(changes), frequency=[0])
    shortfall = 50 * (1 - float(result.response[0]))
    assert result.offset * pumped_sensors.GAMMA == pytest.approx(shortfall, rel=0.01)


def test_a_band_is_averaged_between_both_its_edges():
    hertz = np.linspace(2000, 3000, 201)
    expected = np.sqrt(np.trapezoid(sensitivity(PUMPED, hertz) ** 2, hertz) / 1000)
    limits = (np.zeros(1), np.ones(1))
    route = Band(lambda _: resolve(PUMPED), limits, np.zeros(1), (2000.0, 3000.0), np.ones(1, bool))
    assert route.evaluate(np.zeros(1)) == pytest.approx(expected, rel=2e-3, abs=0)


def test_a_resonances_bandwidth_lies_between_both_its_edges():
    hertz = np.linspace(1, 2000, 4000)
    response = 1 / (1 + 1j * (hertz - 1000) / 30)
    assert margins.three_db_bandwidth(hertz, response) == pytest.approx(60, rel=1e-3)


@slow
def test_a_narrow_pulsed_line_is_tuned_to_the_optimum_of_its_closed_form():
    start = NARROW.replace({"field.larmor": 3e5, "sensor.pump_rate": 120})
    rates = np.geomspace(20, 500, 1000)
    hertz = np.array([1])
    costs = [sensitivity(start.replace({"sensor.pump_rate": rate}), hertz) for rate in rates]
    tuned = jm.tune(start, ["sensor.pump_rate"], band=(1, 1))
    assert tuned.experiment["sensor.pump_rate"] == pytest.approx(rates[np.argmin(costs)], rel=0.02)


def test_what_a_spectrum_cannot_do_is_named():
    with pytest.raises(ValueError, match="settles in about.*too long"):
        jm.spectrum(NARROW.replace({"field.larmor": 1e15}))
    with pytest.raises(ValueError, match="no spectrum, because.*coordinates"):
        jm.spectrum(PUMPED.replace({"readout.sample_period": 1e-6, "readout.latency": 2e-4}))
    with pytest.raises(ValueError, match="Cannot tune field.larmor over a band"):
        jm.tune(NARROW, ["field.larmor"], band=(1, 2))
