"""The dense reference loop and the linearised smoother, against their steady closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.loop import reference
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.linear.covariance.expectation import expected_curves
from jaxmag.loop.timing.grid import build_grid
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.model.model import resolve

OU = jm.preset("ou")


def test_the_dense_loop_starts_with_the_riccati_equation():
    """dΣ_ωω/dt = q − 2χΣ_ωω, and dΣ_Yω/dt = ⟨X⟩Σ_ωω."""
    loop = close_loop(resolve(OU), None)
    n_atoms, state = reference.start_dense(loop, jax.random.key(0))
    change = jax.jit(lambda: reference.change(loop, n_atoms, 0.0, state, jnp.zeros(3)))()
    assert change.covariance[6, 6] == pytest.approx(1e6 - 2 * 100)
    assert change.covariance[1, 6] == pytest.approx(1e13**0.5 / 2 * 100)


def test_a_matched_smoother_has_the_error_that_it_claims():
    model = resolve(OU.replace({"run.duration": 4e-5, "run.points": 4, "run.smooth": True}))
    grid = build_grid(model, loop_rates(model))
    curves = expected_curves(close_loop(model, None), grid, free=False).curves
    np.testing.assert_allclose(curves.smoothed_amse, curves.smoothed_variance, rtol=0.01)
    # Behind a double integrator, smoothing quarters the variance.
    assert curves.smoothed_amse[1] / curves.amse[1] == pytest.approx(0.25, rel=0.03)
