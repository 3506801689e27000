"""The solver on maps whose fixed points are known, among them some that fool Newton's method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmag.loop.linear.fixed_point import find_fixed_point


def solve_each(function, parameters, starts):
    def solve(parameter, start):
        found = find_fixed_point(function, parameter, start, 1)
        return found.state, found

    return jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(parameters, starts)


def test_a_riccati_equation_gets_its_positive_root_at_any_rate_and_from_any_start():
    rates, ratios = np.meshgrid(np.geomspace(1e-10, 1, 11), [0, 1e-8, 1e-3, 1, 1e3, 1e8])
    q = rates.ravel() ** 2
    root = np.sqrt(q * q / 4 + q) - q / 2
    starts = (root * ratios.ravel())[:, None]
    slopes, found = solve_each(lambda q, p: (p + q) / (1 + p + q), q, starts)
    assert found.converged.all()
    np.testing.assert_allclose(found.state[:, 0], root, rtol=1e-4)
    np.testing.assert_allclose(slopes[:, 0], (1 - root) / (2 * root + q), rtol=1e-4)
    assert found.iterations.max() < 2 * np.log2(ratios.max())  # from above, each at best halves


def test_a_bistable_map_ends_in_the_well_that_it_starts_in():
    """From ±0.001 Newton's method goes to the hilltop, and from ±0.5 to the other well."""
    starts = np.array([[-3], [-0.5], [-1e-3], [1e-3], [0.5], [3]])
    slopes, found = solve_each(lambda a, x: x + 1e-6 * x * (a - x * x), np.ones(6), starts)
    assert found.converged.all()
    np.testing.assert_allclose(found.state, np.sign(starts), rtol=1e-8)
    np.testing.assert_allclose(slopes, np.sign(starts) / 2, rtol=1e-6)


def test_a_phase_locks_without_slipping_a_cycle():
    """From near a quarter turn, Newton's method leaps over many wells."""
    starts = np.linspace(-3.1, 3.1, 2000)[:, None]
    _, found = solve_each(lambda a, x: x - 1e-6 * (jnp.sin(x) - a), np.zeros(2000), starts)
    assert found.converged.all()
    np.testing.assert_allclose(found.state, 0, atol=1e-9)


def test_what_a_map_conserves_stays_and_keeps_its_derivative():
    def exchange(_, x):
        number, ground, excited = x
        flow = 0.03 * ground - 0.01 * excited * number / 1e11
        return jnp.stack([number, ground - flow, excited + flow])

    def excited(number):
        return find_fixed_point(exchange, None, jnp.stack([1e11 * number, 1, 0]), 1).state[2]

    share, slope = jax.jit(jax.value_and_grad(excited))(1.0)
    assert share == pytest.approx(3 / 4, rel=1e-3)
    assert slope == pytest.approx(-3 / 16, rel=1e-3)


def test_a_map_that_drifts_or_leaves_its_domain_has_not_converged():
    def drift(edge, x):
        return jnp.where(x > edge, jnp.nan, x + jnp.sqrt(1 + x * x))

    _, found = solve_each(drift, np.array([np.inf, 100, -1]), np.zeros((3, 1)))
    assert not found.converged.any()
