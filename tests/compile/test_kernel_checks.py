"""The generated C on users' equations: it gives what XLA gives, or XLA runs."""

import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
import programs
from jaxmag.compile import cache, kernel
from jaxmag.compile.codegen import compiler
from jaxmag.compile.codegen.expressions import Syntax
from jaxmag.model.settings.identity import identify

pytestmark = pytest.mark.skipif(not compiler.find_compiler(), reason="there is no C compiler")
SAMPLED = {"readout.sample_period": 1e-6}


def compare(body, parameter, states, rows, lanes):
    """The kernel's outputs and XLA's, or why there is no kernel. No trial stands in between."""
    shapes = jax.tree.map(kernel._describe_one, (states, rows))
    found = kernel._load_or_explain(body, (), (parameter, *shapes), lanes, None)
    if isinstance(found, str):
        return found

    def scan(parameter, state, rows):
        return jax.lax.scan(lambda state, row: body(parameter, state, row), state, rows)[1]

    xla = jax.jit(jax.vmap(scan, (None, 0, None)))(parameter, states, rows)
    return found.run(parameter, states, rows, np.ones(len(rows), bool))[1], xla


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program_gives_what_xla_gives_or_is_declined(seed):
    body, steps = programs.draw_program(seed)
    outcome = compare(body, *programs.draw_inputs(seed), lanes=(1, 16)[seed % 2])
    if isinstance(outcome, str):
        assert "does not know" in outcome
        assert "a form of this program" not in outcome
        return
    settled = True
    for (name, _), native, xla in zip(steps, *outcome, strict=True):
        # For a mask times infinity XLA gives 0 or NaN, by where it has moved the mask.
        settled &= ~((name in ("mask", "mul", "matrix")) & (native == 0) & np.isnan(xla))
        np.testing.assert_allclose(native[settled], xla[settled], 2e-6, err_msg=name)


EDGE_CASES = {
    "floats times integers": lambda x: jnp.stack([x, 0.5]) @ jnp.array([[-1, -6], [6, -1]]),
    "int16": lambda x: (x * 1e3).astype(jnp.int16),
    "fill": lambda x: jnp.array([1.0, 2, 5]).at[x.astype(int)].get(mode="fill", fill_value=-9.0),
    "take": lambda x: jnp.take(jnp.array([1.0, 2, 5]), x.astype(int)),
    "mask": lambda x: (x > 0) * jnp.sqrt(x),
    "exp": jnp.exp,
    "zero": lambda x: 0.0 * x,
    "division": lambda x: jax.lax.div(7, x.astype(jnp.int32).astype(int)),
    "shift": lambda x: jnp.left_shift(3, x.astype(int)).astype(float),
    "erfinv": lambda x: jax.lax.erf_inv(x.astype(jnp.float32)),
    "initial": lambda x: jnp.max(jnp.stack([x, -x]), initial=2),
}


@pytest.mark.parametrize("lanes", [1, 16])
def test_the_edge_cases_are_translated(lanes):
    def body(_, x, row):
        return x, [f(x).astype(float) for f in EDGE_CASES.values()]

    values = np.array([0, 1, -1, 0.3, 2.5, 3, -40, 64, 709.5, np.inf, -np.inf, np.nan])
    native, xla = compare(body, np.zeros(()), values, np.zeros(1), lanes)
    for name, found, wanted in zip(EDGE_CASES, native, xla, strict=True):
        np.testing.assert_allclose(found, wanted, 1e-6, err_msg=name)


KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: jax.random.normal(jax.random.fold_in(KEY, x.astype(int))), "type key"),
        (lambda x: jax.lax.scan(lambda c, _: (c + 1, c), x, length=0)[1].sum(), "length 0|empty"),
        (lambda x: (x.astype(jnp.float16) * 3).astype(float), "float16"),
        (lambda x: x.astype(jnp.int32).astype(jnp.uint32).astype(float), "through uint32"),
    ],
)
def test_what_is_not_reproduced_is_declined(function, cause):
    outcome = compare(lambda _, x, row: (x, function(x)), np.zeros(()), np.ones(2), np.ones(1), 1)
    assert re.search(cause, outcome)


class Late(jm.Controller):
    def update(self, state, s):
        return state, -s.omega - s.y + 5 * jnp.tanh(1e5 * jnp.maximum(s.time - 7e-5, 0))


@pytest.mark.slow
def test_a_kernel_that_differs_from_xla_late_in_a_run_is_not_used(short, monkeypatch):
    experiment = short.replace(SAMPLED | {"control": Late()})
    assert jm.simulate(experiment, backend="native").backend == "native"
    write = Syntax.write
    monkeypatch.setattr(Syntax, "write", lambda *args: write(*args).replace("tanh", "atan"))
    monkeypatch.setattr(kernel, "_loaded", {})
    monkeypatch.setenv("JAXMAG_CACHE", "")
    with pytest.warns(jm.JaxmagWarning, match="did not repeat XLA on your equations"):
        result = jm.simulate(experiment, backend="native")
    assert result.backend == "xla"
    np.testing.assert_array_equal(result.control, jm.simulate(experiment, backend="xla").control)


def make_field(slope):
    @jax.custom_jvp
    def relax(x):
        return -1e5 * x

    relax.defjvp(lambda primal, tangent: (relax(primal[0]), -1e5 * slope * tangent[0]))

    class Relaxing(jm.Field):
        def initial(self):
            return (0.0,), (10.0,)

        def drift(self, state, t):
            return (relax(state[0]),)

        def noise(self):
            return (1e6,)

    return Relaxing()


def test_an_edited_derivative_is_another_model_but_older_checkpoints_keep_their_name(short):
    right, wrong = (short.replace({"field": make_field(slope)}) for slope in (1, -1))
    assert identify(right) == identify(short.replace({"field": make_field(1)}))
    assert identify(right) != identify(wrong)
    assert identify(right, rules=False) == identify(wrong, rules=False)
    assert identify(short, rules=False) == identify(short)


@pytest.mark.slow
def test_an_edited_derivative_is_compiled_again(short):
    few = short.replace({"run.trajectories": 64})
    claims = [
        jm.simulate(
            few.replace({"field": make_field(slope)}), backend="native"
        ).late_filter_variance
        for slope in (-1, 1)
    ]
    assert claims == pytest.approx([1.6554, 1.2341], rel=1e-3)


def test_flags_in_cc_neither_lose_a_nan_nor_share_an_entry(tmp_path, monkeypatch):
    def body(_, x, row):
        return x, jnp.where(jnp.isfinite(x), x, 7.0)

    body.__module__ = "jaxmag.tests"  # as one of ours, it is cached and not tried first
    monkeypatch.setenv("JAXMAG_CACHE", str(tmp_path))
    command = shutil.which(compiler.find_compiler()[0])
    arguments = (np.zeros(()), np.array([np.nan, 1.0]), np.zeros(1), 1)
    for flags in ("-ffast-math", ""):
        monkeypatch.setenv("CC", f"{command} {flags}")
        np.testing.assert_array_equal(*compare(body, *arguments))
    entries = list(tmp_path.glob("*.kernel"))
    assert len(entries) == 2
    for entry in entries:  # whole, but not a library that loads here
        cache.write_entry(entry, cache.read_entry(entry)[0], b"of another machine")
    np.testing.assert_array_equal(*compare(body, *arguments))
