"""A covariance in scalars and as an array, and the derivatives that move it, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from jaxmag.core.numerics import algebra, covariance, derivatives, programs, random
from jaxmag.core.numerics.runge_kutta import runge_kutta

SIZE = 5
RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(SIZE, SIZE))
SIGMA = ROOT @ ROOT.T
both_forms = pytest.mark.parametrize("form", [tuple, jnp.asarray], ids=["scalars", "array"])


def triangle(matrix):
    return matrix[np.triu_indices(len(matrix))]


@both_forms
def test_products_and_sums(form):
    sigma = form(triangle(SIGMA))
    vector = (2.0, 0.0, 1.0, -3.0, 0.0)
    np.testing.assert_allclose(covariance.times_vector(sigma, vector), SIGMA @ vector)
    np.testing.assert_allclose(covariance.diagonal(sigma), np.diag(SIGMA))
    np.testing.assert_allclose(covariance.block(sigma, 1, 3), triangle(SIGMA[1:4, 1:4]))
    outer = np.outer(vector, ROOT[0])
    found = covariance.plus_outer(sigma, vector, tuple(ROOT[0]))
    np.testing.assert_allclose(found, triangle(SIGMA + outer))
    corner = np.pad([[1.0, 0.0], [0.0, 7.0]], (0, SIZE - 2))
    np.testing.assert_allclose(covariance.plus(sigma, (1.0, 0.0, 7.0)), triangle(SIGMA + corner))


@both_forms
def test_a_push_is_the_textbooks(form):
    def move(point):
        a, b, c, d, e, first, second = point
        return a * b + first, jnp.sin(c) * second, d, 3.0, e / a - first * b

    point = (1.5, -2.0, 0.3, 4.0, 0.7, 0.0, 0.0)
    variances = (0.5, 2.0)
    slopes = np.array(jax.jacfwd(lambda x: jnp.array(move(x)))(np.array(point)))
    expected = slopes @ linalg.block_diag(SIGMA, np.diag(variances)) @ slopes.T
    moved, transition = covariance.pushed(form(triangle(SIGMA)), move, point, variances)
    np.testing.assert_allclose(moved, triangle(expected), atol=1e-14)
    np.testing.assert_allclose(transition(tuple(ROOT[0])), slopes[:, :SIZE] @ ROOT[0], atol=1e-14)


@pytest.mark.parametrize(("size", "rank"), [(4, 4), (4, 2), (13, 13), (13, 5)])
def test_correlated_noise_has_its_covariance_even_if_that_is_singular(size, rank):
    root = np.random.default_rng(size).normal(size=(size, rank))
    wanted = root @ root.T

    def noise(normals):
        return jnp.array(covariance.correlated(tuple(map(tuple, wanted)), tuple(normals)))

    factor = np.array(jax.jit(jax.vmap(noise))(np.eye(size))).T
    np.testing.assert_allclose(factor @ factor.T, wanted, atol=1e-9)
    assert not np.triu(factor, 1).any()


def test_a_jacobian_marks_its_structure_even_inside_a_jitted_function():
    def move(point):
        x, y, z = point
        first, second = jax.jit(lambda a, b: (jnp.where(a > 0, a * a, a), -b))(x, y)
        looped = jax.lax.fori_loop(0, 3, lambda _, value: value * y, z)
        return first, second + z, 2.0, looped

    slopes = derivatives.jacobian(move, (3.0, 2.0, 5.0))
    np.testing.assert_allclose(slopes, [[6, 0, 0], [0, -1, 1], [0, 0, 0], [0, 60, 8]])
    zeros = [[algebra.is_zero(entry) for entry in row] for row in slopes]
    assert zeros == [[0, 1, 1], [1, 0, 0], [1, 1, 1], [1, 0, 0]]


def test_a_repeated_term_is_computed_once_and_unlike_ones_stay_apart():
    def rates(state):
        return [
            sum(state) * factor + jnp.sum(state[0] * np.array([1, factor])) for factor in range(9)
        ]

    state = tuple(np.arange(1.0, 31.0))
    np.testing.assert_allclose(programs.condensed(rates, state), rates(state))
    program = jax.make_jaxpr(lambda x: programs.condensed(rates, x))(state)
    additions = sum(equation.primitive.name == "add" for equation in program.eqns)
    assert additions == len(state) + 9


@pytest.mark.parametrize("size", [3, 10], ids=["written out", "in a loop"])
def test_runge_kutta_is_the_series_to_fourth_order(size):
    rng = np.random.default_rng(size)
    matrix = rng.normal(size=(size, size)) / size
    start = rng.normal(size=size)

    def change(point, fraction):
        return (*(matrix @ jnp.array(point[:-1])), 4 * fraction**3)

    end, _ = runge_kutta(change, (*start, 0.0))
    terms = (np.linalg.matrix_power(matrix, n) / np.prod(range(1, n + 1)) for n in range(5))
    np.testing.assert_allclose(end, [*(sum(terms) @ start), 1.0], rtol=1e-13)


def test_normal_numbers_do_not_depend_on_how_many_are_drawn():
    key = (np.uint32(1), np.uint32(2))
    few, many = (random.draw_normals(key, 7, size, np.dtype(float), stream=3) for size in (3, 21))
    assert len(many) == 21
    np.testing.assert_allclose(many[:3], few, rtol=1e-6)
