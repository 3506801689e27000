"""Sweeps, devices, Dask and checkpoints."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from drawn import assert_drawn
from jaxmag.jobs.simulate.execution import chunks
from places import FORMATS

SETTINGS = {"run.trajectories": 4096, "run.points": 20}
WORDS = ["run", "ou", *(f"--set={name}={value}" for name, value in SETTINGS.items())]


@pytest.fixture(scope="module")
def expected():
    return jm.simulate(jm.preset("ou").replace(SETTINGS))


def same(result, expected):
    xr.testing.assert_allclose(result, expected, rtol=1e-9, atol=1e-9)


def command(*words, **environment):
    # A test run in a shell's background would otherwise pass on its deafness to Ctrl-C.
    start = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    return subprocess.Popen(
        [sys.executable, "-c", f"{start}; runpy.run_module('jaxmag')", *map(str, words)],
        env=os.environ | environment,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_sweep_is_its_points(short):
    grid = jm.sweep(
        short,
        {"sensor.measurement_strength": [1e-9, 1e-6], "field.q": np.array([1e4, 1e5, 1e6])},
        method="simulate",
    )
    assert grid.amse.dims == ("sensor.measurement_strength", "field.q", "time")
    assert grid["dt"][0, 0] > 3 * grid["dt"][1, 2]
    assert grid["field.q"].units == "rad²/s³"
    point = jm.simulate(short.replace({"sensor.measurement_strength": 1e-6, "field.q": 1e5}))
    same(grid.isel({"sensor.measurement_strength": 1, "field.q": 1}, drop=True)[list(point)], point)
    assert_drawn(jm.plot(grid), grid.late_amse**0.5)
    assert_drawn(jm.plot(grid.isel({"field.q": 0})), grid.late_amse.isel({"field.q": 0}) ** 0.5)


def test_sweep_over_words_and_times(short, tmp_path):
    grid = jm.sweep(
        short, {"run.spacing": ["linear", "log"], "run.points": [3, 5]}, method="predict"
    )
    jm.save_result(grid, tmp_path / "grid.nc")
    grid = jm.load_result(tmp_path / "grid.nc")
    np.testing.assert_allclose(grid.saved_time[1, 0], [1e-8, 1e-6, 1e-4, np.nan, np.nan])
    assert_drawn(jm.plot(grid), grid.late_amse**0.5)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"field.q": [1, -1]}, "At field.q = -1: field.q"),
        ({"field.q": []}, "one or more"),
        ({"field.q": [1, 1.0]}, "different"),
        ({"field.qq": [1]}, "Did you mean"),
        ({"field.q": range(1000), "field.chi": range(1000)}, "limit"),
    ],
)
def test_bad_sweeps_are_explained(short, over, message):
    with pytest.raises(ValueError, match=message):
        jm.sweep(short, over)


@pytest.mark.slow
def test_four_virtual_devices(tmp_path):
    script = f"""
import jaxmag as jm
from jaxmag.jobs.simulate.execution import chunks
run, used = chunks.run_trajectories, set()
def spy(*args):
    seen, state = run(*args)
    used.update(state.n_atoms[0].devices())
    return seen, state
chunks.run_trajectories = spy
jm.save_result(jm.simulate(jm.preset("ou").replace({SETTINGS})), {str(tmp_path / "r.nc")!r})
assert len(used) == 4
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | flags, check=True)
    expected = jm.simulate(jm.preset("ou").replace(SETTINGS), backend="xla")
    same(jm.load_result(tmp_path / "r.nc"), expected)


@pytest.mark.slow
def test_dask_with_a_worker_killed_half_way(expected, cli, tmp_path):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        assert cli(*WORDS, "--scheduler", cluster.scheduler_address)[0] == 0
        same(jm.load_result("run-ou/result.nc"), expected)
        victim, folder, killed = min(client.run(os.getpid).values()), tmp_path / "progress", []

        def kill_once_under_way():
            for _ in range(6000):
                if list(folder.glob("*.npz")):
                    killed.append(os.kill(victim, signal.SIGKILL))
                    return
                time.sleep(0.01)

        threading.Thread(target=kill_once_under_way, daemon=True).start()
        same(jm.simulate(jm.load_experiment(expected), client=client, checkpoint=folder), expected)
        assert killed


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(blow, expected, cli, tmp_path, monkeypatch):
    process = command(*WORDS, "--out", tmp_path)
    while not list(tmp_path.glob("checkpoint-*/*.npz")) and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(blow)
    errors = process.communicate()[1]
    assert process.returncode == (130 if blow == signal.SIGINT else -9)
    assert "Traceback" not in errors
    assert not (tmp_path / "result.nc").exists()
    with np.load(next(tmp_path.glob("checkpoint-*/*.npz"))) as checkpoint:
        done, total = int(checkpoint["size"]), SETTINGS["run.trajectories"]
    run, firsts = chunks.run_chunk, []
    monkeypatch.setattr(chunks, "run_chunk", lambda *args: firsts.append(args[1]) or run(*args))
    code, _, errors = cli(*WORDS, "--out", tmp_path)
    assert (code, errors) == (0, "")
    assert 0 < done < total
    assert min(firsts) == done
    same(jm.load_result(tmp_path / "result.nc"), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "experiment.toml",
        "result.nc",
        "result.png",
    ]


def test_checkpoints_spare_work_and_damage_costs_only_time(short, tmp_path, monkeypatch):
    over = {"field.q": [1e5, 1e6]}
    first = jm.sweep(short, over, checkpoint=tmp_path)
    path, run, ran = next(tmp_path.glob("*.npz")), chunks.run_chunk, []
    monkeypatch.setattr(chunks, "run_chunk", lambda *args: ran.append(1) or run(*args))
    whole = path.read_bytes()
    for damaged in (b"", whole[:500], whole[:900] + bytes(100) + whole[1000:]):
        path.write_bytes(damaged)
        with pytest.warns(jm.JaxmagWarning, match="damaged"):
            xr.testing.assert_identical(jm.sweep(short, over, checkpoint=tmp_path), first)
    assert len(ran) == 3


def test_a_checkpoint_of_format_version_one_opens(tmp_path, monkeypatch):
    folder = FORMATS
    for file in (folder / "checkpoint-1").iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    monkeypatch.setattr(chunks, "run_chunk", None)
    result = jm.simulate(jm.load_experiment(folder / "experiment-1.toml"), checkpoint=tmp_path)
    np.testing.assert_allclose(result.amse, jm.load_result(folder / "result-1.nc").amse)


def test_a_full_disk_spoils_no_result(cli, monkeypatch, tmp_path):
    words = ["run", "ou", "--set=run.duration=1e-4", "--set=run.trajectories=128"]
    assert cli(*words)[0] == 0
    before = {path: path.read_bytes() for path in (tmp_path / "run-ou").iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    code, _, errors = cli(*words, "--set=run.seed=1", "--force")
    assert code == 1
    assert "error: Cannot write" in errors
    assert "No space left" in errors
    assert {path: path.read_bytes() for path in (tmp_path / "run-ou").iterdir()} == before


@pytest.mark.slow
def test_cached_code_gives_the_same_result_even_if_damaged(expected, tmp_path):
    for attempt in range(2):
        assert (
            command(*WORDS, "--out", tmp_path / str(attempt), JAXMAG_CACHE=str(tmp_path)).wait()
            == 0
        )
        same(jm.load_result(tmp_path / str(attempt) / "result.nc"), expected)
        entries = [*tmp_path.glob("*.traced"), *tmp_path.glob("*.kernel")]
        assert len(entries) == 2
        for entry in entries:
            entry.write_bytes(entry.read_bytes()[:100])
