"""Dask clusters that are not as they should be."""

import os
import subprocess
import sys
import threading
import warnings

import jax
import pytest
import xarray as xr
from distributed import Client

import jaxmag as jm
from helpers import local_cluster
from jaxmag.jobs.simulate.execution import cluster as dask_executor

MODULE = "jaxmag.jobs.simulate.execution.cluster"


@pytest.fixture
def bare_worker(monkeypatch):
    """A client whose worker has neither imported jaxmag nor inherited what that sets."""
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    with local_cluster(n_workers=1, threads_per_worker=1) as cluster, Client(cluster) as client:
        assert not on_worker(client, "'jaxmag' in sys.modules")
        yield client


def on_worker(client, expression):
    (answer,) = client.run(lambda: eval(expression, {"sys": sys, "os": os})).values()
    return answer


@pytest.mark.slow
def test_a_worker_runs_in_the_precision_of_the_job_and_needs_the_same_code(bare_worker, short):
    wave = {"field.kind": "waveform", "field.values": [0.1, 0.7, 0.3], "field.unit": "rad/s"}
    experiment = short.replace(wave | {"field.sample_rate": 1e4})
    result = jm.simulate(experiment, client=bare_worker)
    xr.testing.assert_allclose(result, jm.simulate(experiment), rtol=1e-12, atol=0)
    assert result.precision == "double"
    assert "small_while_loop" in on_worker(bare_worker, "os.environ['XLA_FLAGS']")
    assert not on_worker(bare_worker, "sys.modules['jaxmag.core.runtime'].flag_came_late")
    for change, message in (
        (
            f"setattr(sys.modules[{MODULE!r}], 'IDENTITY', 'jaxmag 9')",
            "has jaxmag 9,",
        ),
        (
            f"sys.modules.update({{{MODULE!r}: None}})",
            "has another jaxmag",
        ),
        ("sys.modules.update(jaxmag=None)", "has no jaxmag"),
    ):
        on_worker(bare_worker, change)
        with pytest.raises(ValueError, match=message):
            jm.simulate(short, client=bare_worker)


@pytest.mark.slow
def test_a_worker_that_started_jax_too_early_is_named(bare_worker, short):
    bare_worker.run(jax.default_backend)
    with pytest.warns(jm.JaxmagWarning, match="--preload jaxmag") as caught:
        jm.simulate(short.replace({"run.trajectories": 256}), client=bare_worker)
    assert len(caught) == 1


def test_a_job_without_workers_says_so_and_waits(short, monkeypatch):
    monkeypatch.setattr(dask_executor, "_PATIENCE", 0.05)
    said = []
    with (
        local_cluster(n_workers=0, processes=False, protocol="tcp://") as cluster,
        Client(cluster) as client,
        warnings.catch_warnings(action="always", category=jm.JaxmagWarning),
    ):

        def start_a_worker(message, category, *where):
            if category is jm.JaxmagWarning:
                said.append(str(message))
                threading.Timer(0.3, cluster.scale, [1]).start()

        warnings.showwarning = start_a_worker
        result = jm.simulate(short, client=client)
    xr.testing.assert_allclose(result, jm.simulate(short))
    assert len(said) == 1
    assert "has no workers" in said[0]
    with pytest.raises(ValueError, match="it is closed"):
        jm.simulate(short, client=client)


@pytest.mark.slow
def test_a_lost_scheduler_gets_one_message(tmp_path):
    with local_cluster(n_workers=0) as cluster:
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxmag", "run", "--scheduler", cluster.scheduler_address],
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
        )
        first = process.stderr.readline()
    try:
        rest = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert "has no workers" in first
    assert process.returncode == 1
    assert "was lost" in rest
    assert rest.count("\n") == 1
