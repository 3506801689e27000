import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm

KEY = jax.random.fold_in(jax.random.key(0), 1)


@pytest.fixture
def tiny(short):
    return short.replace({"run.duration": 2e-5, "run.points": 4, "run.trajectories": 2})


@pytest.mark.slow
def test_rollout_is_a_trajectory_of_simulate_under_jit_and_vmap(tiny):
    with jax.numpy_rank_promotion("raise"):
        result, grid = jm.simulate(tiny), jm.time_grid(tiny)
        keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(0), i))(jnp.arange(2))
        closed = jax.jit(jax.vmap(lambda key: jm.rollout(tiny, key)))(keys)
        passed = jax.jit(jm.rollout)(tiny, KEY, grid)
    np.testing.assert_allclose(closed.omega_estimate, result.omega_estimate, atol=1e-9)
    np.testing.assert_allclose(passed.omega_estimate, result.omega_estimate[1], atol=1e-9)
    np.testing.assert_allclose(passed.time, result.time)


@pytest.mark.slow
def test_rollout_maps_over_settings_and_asks_for_a_grid(tiny):
    def variance(q, grid):
        return jm.rollout(tiny.replace({"field.q": q}), KEY, grid).filter_variance[-1]

    variances = jax.vmap(variance, (0, None))(jnp.array([1e6, 1e6 / 16]), jm.time_grid(tiny))
    assert variances[0] / variances[1] == pytest.approx(8, rel=0.05)  # it goes as q^¾
    with pytest.raises(ValueError, match="time_grid"):
        jax.jit(variance)(1e6, None)


@pytest.mark.slow
def test_steps_match_a_rollout_with_pumping(tiny):
    changes = {
        "readout.sample_period": 1e-6,
        "readout.latency": 1.5e-6,
        "run.dt": 5e-7,
        "run.points": 20,
    }
    experiment = tiny.replace(changes | {"sensor.repump_period": 8e-6, "sensor.dead_time": 2e-6})

    def one(state, _):
        state = jm.step(experiment, state, 5e-7)
        return state, state.observables

    stepped, rolled = (
        jax.lax.scan(one, jm.init(experiment, KEY), length=20)[1],
        jm.rollout(experiment, KEY),
    )
    for name in ("time", "omega_estimate", "control", "squeezing", "photocurrent"):
        np.testing.assert_allclose(getattr(stepped, name), getattr(rolled, name), rtol=1e-8)


@pytest.mark.slow
def test_step_is_differentiable(tiny):
    @jax.jit
    def estimate(gain, dt):
        experiment = tiny.replace({"sensor.efficiency": gain})
        return jm.step(experiment, jm.init(experiment, KEY), dt).observables.omega_estimate

    difference = (estimate(0.5 + 1e-6, 1e-6) - estimate(0.5 - 1e-6, 1e-6)) / 2e-6
    assert float(jax.grad(estimate)(0.5, 1e-6)) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_gradients_match_finite_differences_and_are_finite_at_zero(tiny):
    names = [
        "filter.field.q",
        "field.q",
        "field.chi",
        "sensor.kappa_coll",
        "sensor.measurement_strength",
    ]
    names += ["sensor.efficiency", "sensor.n_atoms", "control.gain"]
    values, grid = np.array([4e5, 1e6, 3e4, 1e-6, 1e-8, 0.7, 1e13, 1.0]), jm.time_grid(tiny)

    @jax.jit
    def loss(x):
        seen = jm.rollout(tiny.replace(dict(zip(names, x * values, strict=True))), KEY, grid)
        return jnp.mean((seen.omega - seen.omega_estimate) ** 2 + seen.spin_y**2)

    slope, ones = jax.jit(jax.grad(loss)), np.ones(len(names))
    differences = [
        (loss(ones + step) - loss(ones - step)) / 2e-5 for step in 1e-5 * np.eye(len(names))
    ]
    np.testing.assert_allclose(slope(ones), differences, rtol=1e-4)
    assert np.isfinite(slope(np.array([0.0, 0, 0, 0, 1, 1, 1, 0]))).all()


@pytest.mark.slow
def test_grad_alone_needs_no_grid(tiny):
    slope = jax.grad(
        lambda q: jnp.log(jm.rollout(tiny.replace({"field.q": q}), KEY).filter_variance[-1])
    )(1e6)
    assert 1e6 * slope == pytest.approx(0.75, abs=0.01)
