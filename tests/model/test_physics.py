import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import jaxmag as jm
from jaxmag.core.numerics.elementary import cos_sin
from jaxmag.core.numerics.random import draw_normals, threefry
from jaxmag.loop.linear.covariance import rosenbrock
from jaxmag.model.controllers.lqr import LQR
from jaxmag.model.fields.limits import variance_limit
from jaxmag.model.sensors.atoms import continuous
from jaxmag.model.sensors.atoms.moments import Moments, condition, precess
from jaxmag.model.sensors.hooks import running_sensor
from jaxmag.model.sensors.models import Probe
from jaxmag.model.sensors.orientation import Orientation


def random_case(seed):
    rng = np.random.default_rng(seed)
    rates = dict(
        zip(
            ("measurement_strength", "kappa_loc", "kappa_coll"), rng.uniform(0.1, 1, 3), strict=True
        )
    )
    moments = Moments(*rng.uniform(-2, 2, 2), *rng.uniform(0.2, 0.5, 3), rng.uniform(-0.1, 0.1))
    return (
        Orientation(n_atoms=20.0, efficiency=rng.uniform(0.2, 0.9), **rates),
        moments,
        rng.normal(),
    )


@pytest.mark.parametrize("seed", range(3))
def test_closed_form_maps_have_the_papers_drift_and_kick(seed):
    sensor, m, rate = random_case(seed)

    def moved(dt, dw):
        turned = precess(sensor, m, rate * dt, dt)
        innovation = np.sqrt(sensor.efficiency / dt) * dw
        return np.array(condition(sensor, turned, Probe(0.0, dt, dt, 0.0), innovation))

    dt = 1e-8
    np.testing.assert_allclose(
        (moved(dt, 0) - m) / dt, continuous.moment_drift(sensor, m, rate), atol=1e-4
    )
    np.testing.assert_allclose(
        moved(dt, 1) - moved(dt, 0), continuous.moment_kick(sensor, m), atol=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_precession_is_exact_over_a_long_span(seed):
    sensor, m, rate = random_case(seed)
    dark = running_sensor(
        Orientation(
            measurement_strength=0.0, kappa_loc=sensor.kappa_loc, kappa_coll=sensor.kappa_coll
        )
    )
    solved = solve_ivp(
        lambda t, y: continuous.moment_drift(dark, Moments(*y), rate),
        (0, 0.5),
        m,
        rtol=1e-11,
        atol=1e-13,
    )
    np.testing.assert_allclose(precess(sensor, m, rate * 0.5, 0.5), solved.y[:, -1], atol=1e-9)


@pytest.mark.parametrize("p", [0.25, 1.0, 9.0])
def test_lqr_law_is_scipys_riccati_gain(p):
    x, chi = 50.0, 1e-4
    a, b = np.array([[0, x], [0, -chi]]), np.array([[x], [0]])
    cost, cross = np.diag([p, 1.0]), np.array([[0.0], [1.0]])  # p·Y² + (u + ω)²
    gain = b.T @ solve_continuous_are(a, b, cost, np.eye(1), s=cross) + cross.T
    law = jax.grad(lambda y, omega: LQR(gain=p**0.5).law(x, y, omega, 0.0), (0, 1))(0.3, 2.0)
    np.testing.assert_allclose(law, -gain[0], rtol=1e-8)


@pytest.mark.parametrize("hold", [1e-9, 1e-6, 1e-2])
def test_held_control_shrinks_y_as_the_continuous_law_does(hold):
    x = 1.5e6
    assert 1 + x * hold * LQR().law(x, 1.0, 0.0, hold) == pytest.approx(
        np.exp(-x * hold), abs=1e-12
    )


@pytest.mark.parametrize(
    ("q", "chi", "kappa", "v0"),
    [(1e6, 1, 1e-5, 100), (1e6, 3e4, 1e-3, 100), (0, 2e5, 1e-5, 4), (1e4, 0, 1e-6, 0)],
)
def test_limit_is_the_discrete_recursion(q, chi, kappa, v0):
    t, steps = 2e-5, 200_000
    dt, v = t / steps, v0
    fade, added = np.exp(-2 * chi * dt), q * dt * (1 - chi * dt)
    for _ in range(steps):
        v = added + fade * v * kappa / (kappa + v * dt)
    assert variance_limit(t, q, chi, kappa, v0) == pytest.approx(v, rel=1e-4)


def test_limit_has_the_papers_special_forms():
    experiment, t = (
        jm.preset("ou-collective").replace({"field.chi": 0}),
        np.geomspace(1e-12, 1e6, 40),
    )
    q, kappa = 1e6, 1e-5 + 2e-11
    flat = np.sqrt(q * kappa) / np.tanh(t * np.sqrt(q / kappa))
    np.testing.assert_allclose(
        jm.quantum_limit(experiment, t, initial_std=np.inf), flat, rtol=1e-12
    )
    constant = experiment.replace({"field.q": 0})
    np.testing.assert_allclose(
        jm.quantum_limit(constant, t, initial_std=np.inf), kappa / t, rtol=1e-12
    )
    np.testing.assert_allclose(jm.quantum_limit(constant, t), 1 / (0.01 + t / kappa), rtol=1e-12)
    assert jm.quantum_limit(experiment, 0.0) == 100
    fast = experiment.replace({"sensor.kappa_coll": 1e-3, "field.chi": 3e4})
    assert jm.quantum_limit(fast, 1.0) == pytest.approx(13.6, abs=0.02)


def test_limit_has_right_gradients_at_zero_rates():
    t, kappa = 1e-5, 1e-5
    slopes = jax.grad(variance_limit, (1, 2))(t, 0.0, 0.0, kappa, 100.0)
    base = variance_limit(t, 0.0, 0.0, kappa, 100.0)
    differences = [
        (variance_limit(t, *step, kappa, 100.0) - base) / 0.01
        for step in ((0.01, 0.0), (0.0, 0.01))
    ]
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)


def test_limit_refuses_other_fields_and_negative_times():
    with pytest.raises(ValueError, match="van_der_pol"):
        jm.quantum_limit(jm.preset("mcg"), 1.0)
    with pytest.raises(ValueError, match="0 or more"):
        jm.quantum_limit(jm.preset("ou"), [-1.0])


def test_measurement_strength_from_the_probe():
    coupling = 2.998e10 * 2.82e-13 * 0.34 / 0.0503 / 24e9  # in the paper's centimetres
    flux = 2e-3 * 794.8e-9 / (6.626e-34 * 2.998e8)
    assert jm.measurement_strength(2e-3, 24e9) == pytest.approx(coupling**2 * flux / 4, rel=3e-3)
    with pytest.raises(ValueError, match="detuning"):
        jm.measurement_strength(1e-3, 0)


def test_unrolled_threefry_is_jaxs():
    words = jax.random.bits(jax.random.key(1), (4, 100), jnp.uint32)
    np.testing.assert_array_equal(
        threefry(words[:2], *words[2:]), jax.extend.random.threefry2x32_p.bind(*words)
    )


def test_normal_numbers_are_normal_and_independent():
    key, size = (jnp.uint32(7), jnp.uint32(8)), 200_000
    draws = np.array(
        draw_normals(key, jnp.arange(size), 3, float)
        + draw_normals(key, jnp.arange(size), 1, float, 3)
    )
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    correlations = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]])) - np.eye(8)
    assert np.abs(correlations).max() < 4.5 / size**0.5


def test_rotation_and_inverse_match_numpy():
    angle = np.linspace(-1, 1, 101)
    np.testing.assert_allclose(
        cos_sin(jnp.asarray(angle)), (np.cos(angle), np.sin(angle)), atol=1e-10
    )
    matrix = np.random.default_rng(0).normal(size=(9, 9)) * (1 - np.eye(9))
    np.testing.assert_allclose(
        rosenbrock._invert(jnp.asarray(matrix)), np.linalg.inv(matrix), atol=1e-11
    )
