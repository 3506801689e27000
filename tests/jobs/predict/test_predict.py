import jax
import numpy as np
import pytest

import jaxmag as jm
from helpers import textbook_filter
from jaxmag.loop.linear.covariance import ideal


@pytest.mark.slow
def test_gradients_match_finite_differences_and_are_finite_at_zero():
    base = jm.preset("ou").replace({"run.duration": 1e-3, "run.points": 20})
    names = ["filter.field.q", "filter.field.chi", "field.q", "field.chi", "sensor.kappa_coll"]
    names += [
        "sensor.measurement_strength",
        "sensor.efficiency",
        "sensor.n_atoms",
        "sensor.kappa_loc",
    ]
    values = np.array([3e5, 1e5, 1e6, 3e4, 1e-5, 1e-8, 0.7, 1e13, 500.0])

    def loss(x):
        return jm.predict(base.replace(dict(zip(names, x * values, strict=True)))).amse.mean()

    slope, ones = jax.jit(jax.grad(loss)), np.ones(len(names))
    differences = [
        (loss(ones + step) - loss(ones - step)) / 2e-4 for step in 1e-4 * np.eye(len(names))
    ]
    np.testing.assert_allclose(slope(ones), differences, rtol=1e-4)
    assert np.isfinite(slope(np.array([1.0, 0, 0, 0, 0, 1, 1, 1, 1]))).all()
    assert np.isfinite(slope(np.array([0.0, 0, 0, 0, 0, 1, 1, 1, 1]))).all()


def test_constant_field_follows_heisenbergs_cubic_law():
    changes = {
        "field.q": 0,
        "field.chi": 0,
        "field.initial_std": 1e3,
        "sensor.kappa_loc": 0,
        "sensor.n_atoms_std": 0,
    }
    result = jm.predict(jm.preset("ou").replace(changes))
    t, information = result.time.values, 4e5
    expected = (
        12
        * (1 + information * t / 4)
        / (1 + information * t / 16)
        / 4
        / (information * 2.5e12 * t**3)
    )
    np.testing.assert_allclose(result.amse, expected, rtol=2e-3)


@pytest.mark.parametrize(
    "changes", [{"field.q": 1e17, "filter.field.q": 1}, {"run.duration": 1.0}], ids=str
)
def test_refuses_an_ideal_loop_out_of_lock(changes):
    with pytest.raises(ValueError, match="in lock.*jaxmag run"):
        jm.predict(jm.preset("ou").replace(changes))


def test_variances_that_vanish_are_solved():
    fading = jm.preset("ou").replace({"field.q": 0, "field.chi": 3e3, "sensor.n_atoms_std": 0})
    result = jm.predict(fading)
    np.testing.assert_allclose(result.amse, result.filter_variance, rtol=1e-3)
    np.testing.assert_allclose(
        result.amse[:50], textbook_filter(fading, result.time[:50].values)[0], 2e-3
    )
    late = (result.amse * np.exp(6e3 * result.time)).values
    assert late[-1] == pytest.approx(late[-100], rel=0.01)


@pytest.mark.parametrize(("belief", "ratio"), [(1e6, 0.25), (0, 0)])
def test_a_field_that_is_zero_is_solved(belief, ratio):
    still = {"field.q": 0, "field.initial_std": 0, "filter.field.q": belief}
    result = jm.predict(jm.preset("ou").replace(still))
    # Shot noise makes a quarter of a matched filter's error.
    np.testing.assert_allclose(result.amse, ratio * result.filter_variance, rtol=0.01, atol=1e-30)


@pytest.mark.slow
def test_a_solver_that_gives_up_is_not_blamed_on_the_lock(monkeypatch):
    monkeypatch.setenv("JAXMAG_CACHE", "")
    monkeypatch.setattr(ideal, "MOST_SOLVER_STEPS", 20)
    with pytest.raises(ValueError, match="solver did not reach"):
        jm.predict(jm.preset("ou").replace({"run.points": 5000}))  # a new shape, to trace anew
