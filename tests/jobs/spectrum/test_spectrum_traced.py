"""A spectrum's steady state is solved for, at any ratio of rates and under any transformation."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import jaxmag as jm
from helpers import UNOPTIMISED
from jaxmag.jobs.tune import routes
from jaxmag.loop.linear.frequency import known, settling, steady
from jaxmag.model.model import resolve
from pumped_sensors import GAMMA, closed_form, sensitivity

pytestmark = pytest.mark.slow
PUMPED = jm.preset("pumped")


def quiet_loop(experiment):
    quiet = steady.without_signal(resolve(experiment))
    cycle = steady.plan_cycle(quiet)
    return steady.close_quiet_loop(quiet, cycle), cycle


def test_the_filters_variance_solves_its_riccati_equation_over_many_decades():
    rng = np.random.default_rng(0)
    for _ in range(40):
        rate, q, prior, atoms, strength = 10 ** rng.uniform([-3, -6, -6, 7, -2], [4, 8, 4, 14, 4])
        sensor = {"kappa_loc": rate / 2, "pump_rate": rate / 2, "n_atoms": atoms}
        sensor |= {"measurement_strength": strength * rate / atoms}
        field = {"q": q, "chi": rate / 10, "initial_std": prior}
        loop, cycle = quiet_loop(PUMPED.replace({"sensor": sensor, "field": field}))
        settled = known.settle_from_start(loop, cycle)
        drift = np.array([[-rate, atoms**0.5 / 4], [0, -rate / 10]])
        read = np.array([[2 * (strength * rate) ** 0.5], [0]])
        expected = solve_continuous_are(drift.T, read, np.diag([rate / 2, q]), np.eye(1))[1, 1]
        assert settled.converged
        variance = loop.filter.omega_variance(settled.state.estimate)["z"]
        assert variance == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_misjudged_pulsed_loop_is_solved_for_the_state_that_stepping_reaches():
    rng = np.random.default_rng(0)
    for _ in range(20):
        q, prior, atoms, detuning = 10 ** rng.uniform([-3, -3, 9, -1], [3, 2, 12, 2.5])
        changes = {"field.q": q, "field.initial_std": prior, "sensor.n_atoms": atoms}
        changes |= {"filter.field.larmor": PUMPED.field.larmor + detuning}
        changes |= {"filter.sensor.kappa_loc": 500 * 2 ** rng.uniform(-1, 1)}
        loop, cycle = quiet_loop(jm.preset("bell-bloom").replace(changes))
        start = settling.start_silent(loop)
        rows = settling.padded(cycle.coarse)
        solved = settling.settle(loop, start, rows, settling.count_plain_periods(cycle.coarse))
        stepped = settling.settle(loop, start, rows, np.int64(0.2 / cycle.span))
        assert solved.converged
        found, expected = (jax.tree.leaves(settled.state) for settled in (solved, stepped))
        np.testing.assert_allclose(np.array(found), np.array(expected), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("preset", "changes"), [("pumped", {"field.q": 1e6}), ("bell-bloom", {"field.q": 1e-4})]
)
def test_rates_that_span_seven_decades_have_the_closed_form(preset, changes):
    slow = {"sensor.kappa_loc": 1e-3, "sensor.pump_rate": 1e-3, "field.chi": 1e-4}
    slow |= {"sensor.measurement_strength": 1e-13, "control.gain": 1e-3}
    experiment = jm.preset(preset).replace(slow | changes)
    hertz = np.array([0, 3e-4, 0.1])
    found = jm.spectrum(experiment, frequency=hertz).sensitivity
    np.testing.assert_allclose(found, sensitivity(experiment, hertz), rtol=1e-3)


def test_a_traced_spectrum_is_the_plain_one_or_nan():
    hertz = np.array([0, 300, 3000])
    grid = jm.time_grid(PUMPED)

    def spectrum(pump_rate, q):
        changed = PUMPED.replace({"sensor.pump_rate": pump_rate, "field.q": q})
        return jm.spectrum(changed, frequency=hertz, grid=grid)

    # The last three have no pump, a filter that narrows for ever, and one too fast for the grid.
    pump_rates = np.array([500, 100, 0, 500, 500.0])
    q = np.array([100, 3, 100, 0, 1e12])
    traced = jax.jit(jax.vmap(spectrum), compiler_options=UNOPTIMISED)(pump_rates, q)
    for row in range(2):
        plain = spectrum(pump_rates[row], q[row])
        for name in ("sensitivity", "response", "response_phase"):
            np.testing.assert_allclose(getattr(traced, name)[row], plain[name], rtol=1e-6)
    parts = [traced.budget[source][0] for source in ("spin", "shot")]
    np.testing.assert_allclose(parts, closed_form(PUMPED, hertz), rtol=2e-3)
    assert np.isnan(traced.sensitivity[2:]).all()
    assert np.isnan(traced.response[2:]).all()


def test_under_grad_alone_it_is_planned_as_the_plain_call_is(monkeypatch):
    """The other tests compile what follows the plan."""
    monkeypatch.setattr("jaxmag.jobs.spectrum.spectrum.traced_spectrum", lambda *plan: plan)

    def plan(pump_rate):
        *_, hertz = jm.spectrum(PUMPED.replace({"sensor.pump_rate": pump_rate}))
        return pump_rate, hertz

    _, hertz = jax.grad(plan, has_aux=True)(500.0)
    np.testing.assert_array_equal(hertz, jm.spectrum(PUMPED).frequency)
    with pytest.raises(ValueError, match="pumped once"):
        jax.grad(plan, has_aux=True)(0.0)


def test_a_long_period_is_tuned_by_automatic_differentiation(monkeypatch):
    """The settings are ones that compile quickly; `test_gradients` has the others."""
    monkeypatch.setattr(routes, "_WORTH_DIFFERENTIATING", 1)
    monkeypatch.delattr(routes.Differenced, "__call__")
    bounds = {"coil.noise": (1e-9, 1e-6), "sensor.gyromagnetic_ratio": (GAMMA / 2, 2 * GAMMA)}
    noisy = PUMPED.replace({"coil.noise": 1e-7})
    tuned = jm.tune(noisy, list(bounds), band=(1, 100), bounds=bounds).experiment
    assert [tuned[name] for name in bounds] == pytest.approx([1e-9, 2 * GAMMA], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("sensor.pump_rate", lambda _: {"frequency": 1}, "Call time_grid"),
        ("sensor.pump_rate", lambda x: {"frequency": x}, "`frequency` and `grid`.*cannot be"),
        ("field.larmor", lambda _: {"frequency": 1}, "times the pulses"),
    ],
)
def test_what_cannot_be_traced_is_named(name, arguments, message):
    pulsed = jm.preset("bell-bloom")
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda x: jm.spectrum(pulsed.replace({name: x}), **arguments(x)))(500.0)


@pytest.mark.slow
def test_the_kernel_and_xla_linearise_a_loop_alike(monkeypatch):
    digital = {"readout.sample_period": 2e-5, "readout.latency": 3e-5, "coil.limit": 1e3}
    experiment = jm.preset("pumped").replace(digital | {"sensor.repump_period": 1e-4})
    in_kernel = jm.spectrum(experiment, frequency=[1, 300, 4000])
    monkeypatch.setattr(known, "compiles_faster_in_c", lambda loop: False)
    on_xla = jm.spectrum(experiment, frequency=[1, 300, 4000])
    for name in ("budget", "response", "response_phase"):
        np.testing.assert_allclose(in_kernel[name], on_xla[name], rtol=1e-7)
