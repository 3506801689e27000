"""JAX's options, devices and caches: a result belongs to its settings, whatever they are."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from jaxmag.compile import xla as compiling
from jaxmag.core import context
from jaxmag.core.numerics.random import derive_keys, draw_words
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.jobs.tune import gradients

TINY = {"run.duration": 1e-4, "run.points": 10, "run.trajectories": 128}


def run_python(*words, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, words)], env=os.environ | environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return done


@pytest.fixture
def x64_off():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
def test_threads_take_on_the_options_of_the_caller(short, monkeypatch):
    seen, run, chunk = [], chunks.run_chunk, gradients.Sampled._run_chunk

    def spy(function):
        return lambda *args: seen.append(context.capture_options()) or function(*args)

    monkeypatch.setattr(chunks, "run_chunk", spy(run))
    monkeypatch.setattr(gradients.Sampled, "_run_chunk", spy(chunk))
    with jax.numpy_rank_promotion("raise"), jax.default_device(jax.devices()[0]):
        jm.tune(short, "filter.field.q", route="simulate", steps=0, trajectories=2)
        assert len(seen) > 2
        assert all(options == context.capture_options() for options in seen)
    assert seen[0]["jax_numpy_rank_promotion"] == "raise"


@pytest.mark.slow
def test_a_run_is_in_the_precision_that_it_says(short, request):
    double, single = (
        jm.simulate(short.replace({"run.precision": name})) for name in ("double", "single")
    )
    assert (double.precision, single.precision) == ("double", "single")
    assert not np.array_equal(double.amse, single.amse)
    assert jm.sweep(short, {"run.precision": ["double", "single"]}).precision == "single"
    request.getfixturevalue("x64_off")
    with jax.enable_x64(True):
        xr.testing.assert_identical(jm.simulate(short), double)
    for result in (jm.simulate(short), jm.sweep(short, {"run.seed": [0]})):
        assert result.precision == jm.load_experiment(result).run.precision == "single"
        np.testing.assert_allclose(result.amse.squeeze(), single.amse, rtol=1e-3)


@pytest.mark.slow
def test_predict_track_and_tune_are_double_even_with_x64_off(short, request):
    sampled = short.replace({"readout.sample_period": 1e-6, "run.record": True})
    record = jm.simulate(sampled.replace({"run.trajectories": 1}))

    def results():
        tracker, parts = jm.Tracker(sampled), []
        for half in (slice(50), slice(50, None)):
            parts.append(tracker.feed(record.photocurrent[half], record.recorded_control[half]))
            tracker = pickle.loads(pickle.dumps(tracker))
        return [
            jm.predict(short),
            jm.sweep(short, {"field.q": [1e5]}, method="predict"),
            jm.track(record, sampled),
            jm.tune(short, "filter.field.q", steps=0).to_dataset(),
            parts[1],
        ]

    expected = results()
    assert [result.precision for result in expected[:-1]] == ["double"] * 4
    request.getfixturevalue("x64_off")
    for result, same in zip(results(), expected, strict=True):
        xr.testing.assert_identical(result, same)
    with pytest.warns(jm.JaxmagWarning, match="needs double precision"):
        jax.eval_shape(lambda q: jm.predict(short.replace({"field.q": q})).amse, 1e6)


@pytest.mark.parametrize("seed", [0, 7, 2**32 - 1])
def test_keys_are_those_of_jax_by_default(seed):
    key = jax.random.fold_in(jax.random.key(seed), 5)
    assert derive_keys(seed, np.arange(6, dtype=np.uint32))[5] == key
    np.testing.assert_array_equal(draw_words(key), jax.random.bits(key, (2,), np.uint32))


def test_a_raw_key_gives_the_same_noise_under_any_options(short):
    expected, raw = jm.init(short, jax.random.key(3)), jax.random.PRNGKey(3)
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert jm.init(short, raw).observables.omega == expected.observables.omega
        assert jm.init(short, jax.random.key(3)).observables.omega != expected.observables.omega


@pytest.mark.slow
def test_the_seed_decides_and_the_cache_heals(short, tmp_path):
    cache, expected = tmp_path / "cache", jm.simulate(short, backend="xla")
    words = ["-m", "jaxmag", "run", *(f"--set={name}={value}" for name, value in TINY.items())]
    words += ["--backend", "xla"]

    def check(**options):
        done = run_python(*words, "--out", tmp_path / "out", JAXMAG_CACHE=str(cache), **options)
        assert done.stderr == b""
        xr.testing.assert_allclose(jm.load_result(tmp_path / "out/result.nc"), expected, rtol=1e-9)
        return set(cache.iterdir())

    odd = check(
        JAX_THREEFRY_PARTITIONABLE="0", JAX_DEFAULT_PRNG_IMPL="rbg", JAX_RANDOM_SEED_OFFSET="9"
    )
    own = sorted(check() - odd)
    assert sum(path.suffix == ".traced" for path in own) == 2
    for turn in (0, 1):  # each entry is once empty and once a stump, whichever is read first
        for index, path in enumerate(sorted(cache.iterdir())):
            path.write_bytes(path.read_bytes()[: 100 * ((index + turn) % 2)])
        healed = [path for path in check() if path.name.endswith("-cache")]
        assert len(healed) >= 2
        assert all(path.stat().st_size > 100 for path in healed + own)


def test_a_kept_program_is_not_used_under_other_options(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMAG_CACHE", str(tmp_path))

    def draw(seed):
        return jax.random.bits(jax.random.key(seed), (2,), np.uint32)

    kept, seed = compiling.compile_cached(draw), np.asarray(1, np.uint32)
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            np.testing.assert_array_equal(kept(seed), draw(seed))


@pytest.mark.slow
def test_shard_map_and_the_default_device():
    script = f"""
import jaxmag as jm, jax, numpy as np
from jax.sharding import PartitionSpec as P
from jaxmag.core.numerics.random import derive_keys
from jaxmag.jobs.simulate.execution import chunks
plain = jm.preset("ou").replace({TINY})
full = plain.replace({{"run.smooth": True, "sensor.repump_period": 5e-5,
                      "readout.sample_period": 1e-6}})
mesh = jax.make_mesh((2,), ("i",))
keys, gains = derive_keys(0, np.arange(2)), np.array([0.5, 2.0])
def sharded(function, values):
    placed = jax.device_put(values, jax.NamedSharding(mesh, P("i")))
    return jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=P("i"), out_specs=P("i"))(placed)
def stepped(gain):
    state = jm.init(plain, jax.random.key(0))
    return jm.step(plain.replace({{"control.gain": gain}}), state, 1e-7).observables.control
grid = jm.time_grid(full)
smoothed = lambda keys: sharded(lambda key: jm.rollout(full, key, grid).omega_smoothed, keys)
assert jax.eval_shape(smoothed, keys).shape == (2, 10)
assert jax.eval_shape(lambda gains: sharded(stepped, gains), gains).shape == (2,)
estimates = jax.jit(lambda keys: sharded(lambda k: jm.rollout(plain, k).omega_estimate, keys))(keys)

run, used = chunks.run_trajectories, set()
def spy(*args):
    seen, state = run(*args)
    used.update(state.n_atoms[0].devices())
    return seen, state
chunks.run_trajectories = spy
with jax.default_device(jax.devices()[1]):
    result = jm.simulate(plain.replace({{"run.trajectories": 512}}), backend="xla")
np.testing.assert_allclose(estimates, result.omega_estimate[:2], rtol=1e-7)
assert used == {{jax.devices()[1]}}
"""
    run_python("-c", script, XLA_FLAGS="--xla_force_host_platform_device_count=2")


@pytest.mark.slow
def test_an_unpickled_experiment_reads_a_recording(short, tmp_path):
    (tmp_path / "field.csv").write_text("t (s),B (pT)\n0,1.5\n1,2.5\n2,4.5\n")
    script = f"""
import pickle
changes = {{"field.kind": "waveform", "field.path": {str(tmp_path / "field.csv")!r}}}
print(pickle.loads({pickle.dumps(short)!r}).replace(changes)["field.values"].tolist())
"""
    assert run_python("-c", script).stdout.strip() == b"[1.5, 2.5, 4.5]"
