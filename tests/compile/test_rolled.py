"""Rolled loops and long arrays in the generated C, held against XLA."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmag.compile import kernel
from jaxmag.compile.codegen import compiler
from jaxmag.core.numerics.rows import map_rows

pytestmark = pytest.mark.skipif(not compiler.find_compiler(), reason="there is no C compiler")
SIZE = 11


def body(scale, state, turns):
    """Two long arrays change places in a loop, and one is read across its rows."""
    x, matrix, other = state

    def move_row(row, label):
        inner = jax.lax.map(lambda entry: jnp.tanh(entry * x + label), row)
        return inner * scale + row[0], row, x

    def turn(_, carry):
        x, matrix, other = carry
        moved, same, repeated = map_rows(move_row, matrix.T, np.arange(3, 3 + SIZE))
        patched = jnp.pad(moved[1:], ((1, 0), (0, 0)), constant_values=x)
        return jnp.cos(other.sum() + repeated[2]), patched - same * other[0, 1] / 9, matrix[::-1]

    def sweep(carry, row):
        """It has so many equations that its scan stays a loop."""
        y, grid = carry
        for entry in row:
            y = jnp.sin(y + entry * scale)
        return (y, grid.T * 0.5 + row * y), (carry[0], grid[0])

    x, matrix, other = jax.lax.fori_loop(0, turns, turn, state)
    (x, other), (xs, firsts) = jax.lax.scan(sweep, (x, other), matrix[:5], reverse=True)
    matrix = jax.lax.cond(turns > 2, lambda: matrix.T, lambda: other * x)
    return (x, matrix, other), (matrix, matrix[3, 4], jnp.max(other), xs, firsts)


@pytest.mark.parametrize("lanes", [1, 8])
def test_a_program_on_long_arrays(lanes, monkeypatch):
    monkeypatch.setattr(kernel, "_BYTES_IN_A_CALL", 200_000)  # so that 43 states take several calls
    rng = np.random.default_rng(0)
    states = (rng.normal(size=43), *rng.normal(size=(2, 43, SIZE, SIZE)))
    scale = np.array(0.5)
    turns = np.array([1, 0, 3, 2])
    kept = np.array([True, False, True, True])

    found = kernel.load_kernel(body, scale, states, turns, lanes)
    final, outputs = found.run(scale, states, turns, kept)
    scan = jax.vmap(lambda state: jax.lax.scan(functools.partial(body, scale), state, turns))
    expected_final, expected = jax.jit(scan)(states)
    for own, wanted in zip(final, expected_final, strict=True):
        np.testing.assert_allclose(own, wanted, rtol=1e-9, atol=1e-11)
    for own, wanted in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(own, wanted[:, kept], rtol=1e-9, atol=1e-11)
