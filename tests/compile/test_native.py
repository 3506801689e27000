"""The C generator and the native kernel, held against XLA."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from decays import make_tuned
from jaxmag.compile import kernel
from jaxmag.compile import source as kernel_source
from jaxmag.compile.codegen import compiler
from jaxmag.jobs.experiment.files import presets
from jaxmag.jobs.simulate import planning
from jaxmag.jobs.tune import gradients
from jaxmag.model.model import resolve
from models import Proportional, Pulse, Quartic

pytestmark = pytest.mark.skipif(not compiler.find_compiler(), reason="there is no C compiler")
OU = jm.preset("ou")
DIGITAL = {"readout.sample_period": 1e-6, "readout.latency": 2.5e-6, "run.smooth": True}
DIGITAL |= {"sensor.repump_period": 4e-5, "sensor.dead_time": 1e-5}


def assert_backends_agree(experiment):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmagWarning)
        native, xla = (jm.simulate(experiment, backend=name) for name in ("native", "xla"))
    assert (native.backend, xla.backend) == ("native", "xla")
    assert set(native) == set(xla)
    for name, values in xla.items():
        np.testing.assert_allclose(
            native[name], values, 1e-4, 1e-5 * abs(values).max(), err_msg=name
        )


FUNCTIONS = {
    "exp": lambda x: (jnp.exp(x * 100), jnp.expm1(x), jnp.expm1(x * 1e-9), jnp.exp(x * 1e3)),
    "libm": lambda x: (jnp.sin(x) * jnp.log(jnp.abs(x)), jnp.tanh(x), jnp.arctan2(x, 2), 2**x),
    "rounding": lambda x: (jnp.floor(x), jnp.round(x), x // 0.3, x % 0.7, jnp.sign(x)),
    "nan": lambda x: (jnp.maximum(jnp.sqrt(x), 1), jnp.clip(x, -1, 1), jnp.isfinite(1 / x)),
    "powers": lambda x: (x**3, x**-2, jax.lax.rsqrt(x * x), jax.nn.sigmoid(x), x / 3 / x),
    "arrays": lambda x: jnp.outer(v := jnp.stack([x, 1, -x]), v)[::-1].T @ jnp.pad(v[:2], (1, 0)),
    "lookup": lambda x: jnp.array([3.0, 5, 7, 11])[jnp.abs(jnp.nan_to_num(x)).astype(int) % 4],
    "branches": lambda x: jax.lax.cond(x > 0, lambda: x + 1, lambda: x * 2),
    # Newer versions of JAX have operations of their own for these.
    "composite": lambda x: (
        jnp.sinc(x / 99),
        jnp.log2(x * x),
        jax.grad(jnp.tanh)(x / 9),
        jnp.einsum("i,i->", jnp.stack([x, 1]), jnp.stack([x, 2])),
        jnp.searchsorted(jnp.array([-1.0, 0.3, 2]), jnp.nan_to_num(x), method="scan_unrolled"),
    ),
    "scan": lambda x: jax.lax.scan(lambda c, k: (c * k + x, c), x, jnp.arange(3.0), reverse=True),
}


@pytest.mark.parametrize("lanes", [1, 16])
def test_each_operation(lanes):
    def body(scale, x, turns):
        # The two variables change places, and the inner loop's length comes from the outer one.
        def turn(i, pair):
            return pair[1], jax.lax.fori_loop(0, i, lambda _, y: y * scale + pair[1], pair[0])

        return x, [*(f(x) for f in FUNCTIONS.values()), jax.lax.fori_loop(0, turns, turn, (x, -x))]

    x = np.append([0, np.nan, 2.5, -0.5], 3 * np.random.default_rng(0).normal(size=21))
    scale, turns = np.array(0.9), np.array([0, 5])
    found = kernel.load_kernel(body, scale, x, turns, lanes)
    outputs = found.run(scale, x, turns, np.ones(2, bool))[1]
    expected = jax.jit(jax.vmap(lambda x: jax.vmap(lambda n: body(scale, x, n)[1])(turns)))(x)
    for own, wanted in zip(*map(jax.tree.leaves, (outputs, expected)), strict=True):
        np.testing.assert_allclose(own, wanted, rtol=1e-13, atol=1e-300)


def test_complex_matrices_in_our_own_equations(monkeypatch):
    def body(constants, x, _):
        a = jax.lax.complex(x[0], x[1]) * jnp.exp((0.3 + 1j) * x[1, 0, 0]) - 1j * constants
        root = jnp.linalg.cholesky(a @ a.conj().T + jnp.eye(3))
        whole = jnp.kron(root, a[:2, :2]) / -jnp.trace(a)
        return x, (whole.real, whole.imag)

    rng = np.random.default_rng(0)
    constants, x, rows = rng.normal(size=(3, 3)), rng.normal(size=(4, 2, 3, 3)), np.zeros(1)
    assert "numbers of type complex" in kernel.load_kernel(body, constants, x, rows, 2)
    monkeypatch.setattr(kernel_source, "is_ours", lambda *_: True)
    found = kernel.load_kernel(body, constants, x, rows, 4)
    outputs = found.run(constants, x, rows, np.ones(1, bool))[1]
    expected = jax.jit(jax.vmap(lambda own: body(constants, own, None)[1]))(x)
    np.testing.assert_allclose(np.array(outputs)[:, :, 0], expected, atol=1e-12)


def test_a_state_is_not_overwritten_before_its_last_use():
    """The sine goes into a later loop over the lanes than the sum, and still needs the old x."""
    x, rows = np.linspace(0, 1, 16), np.zeros(1)
    found = kernel.load_kernel(lambda _, x, row: (x + 1, jnp.sin(x) * x), rows, x, rows, 16)
    state, outputs = found.run(rows, x, rows, np.ones(1, bool))
    np.testing.assert_allclose([state, outputs[:, 0]], [x + 1, np.sin(x) * x], rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(presets().keys() - {"ou-exact", "earth", "zero-field"}))
def test_presets(name):
    experiment = jm.preset(name)
    changes = {"duration": experiment.run.duration / 50, "points": 20, "trajectories": 128}
    assert_backends_agree(experiment.replace({"run": changes}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        DIGITAL | {"run.record": True},
        {"field": Pulse(1.0, 1e-5, 5e-5), "filter.field.kind": "ou"},
        {"field": Quartic(1e2, 1e6)},
        {"control": Proportional(0.3)},
        {"field.kind": "waveform", "field.values": np.sin(np.arange(300)), "field.unit": "Hz"}
        | {"field.sample_rate": 1e5},
    ],
    ids=["digital", "pulse", "quartic", "controller", "waveform"],
)
def test_features_and_users_parts(short, changes):
    assert_backends_agree(short.replace(changes))


class Bessel(jm.Field):
    def initial(self):
        return (0.0,), (10.0,)

    def drift(self, state, t):
        return (-jax.lax.bessel_i1e(state[0]),)

    def noise(self):
        return (1e6,)


@pytest.mark.slow
def test_an_unknown_operation_is_named_and_runs_on_xla(short):
    experiment = short.replace({"field": Bessel(), "filter.field.kind": "ou"})
    with pytest.warns(jm.JaxmagWarning, match="XLA.*bessel_i1e"):
        result = jm.simulate(experiment, backend="native")
    assert result.backend == "xla"
    assert "bessel_i1e" in result.backend_note
    assert not result.warnings


def test_with_a_users_part_only_a_large_job_gets_a_kernel(short):
    assert jm.simulate(short).backend == "native"
    assert jm.simulate(short.replace({"control": Proportional()})).backend == "xla"
    assert jm.simulate(OU).backend == "native"
    assert jm.sweep(short, {"run.seed": [0]}, backend="native").backend == "native"
    with pytest.raises(ValueError, match="backend = 'c'"):
        jm.simulate(short, backend="c")


@pytest.mark.parametrize("command", ["no-such-compiler", "false", "true", "'"])
def test_a_missing_or_failing_compiler_costs_only_time(command, monkeypatch):
    monkeypatch.setenv("CC", command)
    monkeypatch.setenv("JAXMAG_CACHE", "")
    result = jm.simulate(OU.replace({"run.trajectories": 384}))
    assert result.backend == "xla"
    assert result.backend_note
    assert result.error_ratio == pytest.approx(1, abs=0.01)


def test_a_kernel_is_cached_and_a_damaged_one_is_built_again(short, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMAG_CACHE", str(tmp_path))
    built, build = [], kernel.build_library
    monkeypatch.setattr(kernel, "build_library", lambda *args: built.append(1) or build(*args))
    results = []
    for damage in (lambda x: x, lambda x: x[:500], lambda x: x[:-9] + b"123456789", lambda x: x):
        monkeypatch.setattr(kernel, "_loaded", {})
        results.append(jm.simulate(short, backend="native"))
        (entry,) = tmp_path.glob("*.kernel")
        entry.write_bytes(damage(entry.read_bytes()))
    assert len(built) == 3
    assert all(result.identical(results[0]) for result in results)


@pytest.mark.parametrize("order", [("native", "xla"), ("xla", "native")])
def test_a_checkpoint_resumes_on_the_other_backend(short, order, tmp_path, monkeypatch):
    from jaxmag.jobs.simulate.execution import chunks

    experiment, run, firsts = short.replace({"run.trajectories": 384}), chunks.run_chunk, []

    def interrupt(job, first, *args):
        if first and job.backend.name == order[0]:
            raise KeyboardInterrupt
        firsts.append(first)
        return run(job, first, *args)

    whole = jm.simulate(experiment)
    monkeypatch.setattr(chunks, "run_chunk", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jm.simulate(experiment, backend=order[0], checkpoint=tmp_path)
    resumed = jm.simulate(experiment, backend=order[1], checkpoint=tmp_path)
    assert sorted(firsts) == [0, 128, 256]
    np.testing.assert_allclose(resumed.amse, whole.amse, rtol=1e-5)


@pytest.mark.slow
def test_track_and_tracker(short):
    run = jm.simulate(short.replace(DIGITAL | {"run.record": True}))
    record = make_tuned(0)[0]
    for source, experiment in ((run, run), (record, jm.track(record, fit=True))):
        experiment = jm.load_experiment(experiment)
        native, xla = (jm.track(source, experiment, backend=name) for name in ("native", "xla"))
        assert (native.backend, xla.backend) == ("native", "xla")
        for name, values in xla.items():
            np.testing.assert_allclose(
                native[name], values, 1e-6, 1e-7 * values.std(), err_msg=name
            )
    tracker = jm.Tracker(experiment, backend="native")
    fed = xr.concat([tracker.feed(part) for part in np.split(record.values, [7, 500])], "time")
    np.testing.assert_allclose(fed.omega_estimate, xla.omega_estimate, atol=1e-7)
    assert fed.backend == "native"


@pytest.mark.slow
def test_gradients(short):
    experiment = short.replace({"run.trajectories": 40})

    def family(x):
        return resolve(
            experiment.replace({"filter.field.q": 3e5 * (1 + x[0]), "control.gain": 1 + x[1]})
        )

    job = planning.plan_job(resolve(experiment))
    routes = [gradients.Sampled(family, job, backend=name) for name in ("native", "xla")]
    native, xla = (route(np.zeros(2))[1] for route in routes)
    assert [route.job.backend.name for route in routes] == ["native", "xla"]
    for name in ("amse", "control_effort"):
        np.testing.assert_allclose(native[name], xla[name], 1e-4, 1e-6 * abs(xla[name]).max())


@pytest.mark.slow
def test_a_later_process_reuses_the_code_but_not_for_an_edited_model(tmp_path):
    script = """
import sys, jaxmag as jm
from jaxmag.compile import kernel
class Own(jm.Field):
    def initial(self): return (1.0,), (0.0,)
    def drift(self, state, t): return (-float(sys.argv[1]) * state[0],)
    def noise(self): return (0.0,)
if sys.argv[2:]: kernel.write_kernel = None
changes = {"field": Own(), "filter.field.kind": "ou", "run.duration": 1e-4}
print(float(jm.simulate(jm.preset("ou").replace(changes), backend="native").omega[0, -1]))
"""
    environment = os.environ | {"JAXMAG_CACHE": str(tmp_path)}
    for words in (["1e4"], ["1e4", "cached"], ["2e4"]):
        output = subprocess.check_output([sys.executable, "-c", script, *words], env=environment)
        assert float(output) == pytest.approx(np.exp(-1e-4 * float(words[0])))
    assert not any(b"\x80\x04\x95" in path.read_bytes()[:64] for path in tmp_path.glob("*.traced"))
