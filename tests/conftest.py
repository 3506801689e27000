import gc
import os
from pathlib import Path

import jax
import pytest

import jaxmag as jm
from jaxmag.compile import xla

os.environ["MPLBACKEND"] = "agg"
# Nearly all the tests' time is compiling, which these shorten by a quarter. Subprocesses get them.
os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=1"
os.environ["XLA_FLAGS"] += " --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ <= (0, 10, 2):  # later ones have only the newer emitters
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    # The older ones give wrong numbers for a large model whose fusion is turned off.
    xla._UNOPTIMISED["xla_cpu_use_fusion_emitters"] = True
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which already fill the cores


def pytest_configure(config):
    """Most of the tests' time is compilation, so workers and later runs share its results."""
    if cache := getattr(config, "cache", None):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    gc.set_threshold(100_000, 50, 100)  # traced programs are millions of small objects


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run those of exhaustive.txt")


def pytest_collection_modifyitems(config, items):
    lines = Path(__file__).with_name("exhaustive.txt").read_text("utf-8").splitlines()
    names = tuple(line for line in lines if line.startswith("test_"))
    for item in items:
        if item.name.startswith(names) and not config.getoption("--exhaustive"):
            item.add_marker(pytest.mark.skip("it runs with --exhaustive"))
    # The notebooks take minutes. Run last, they would leave the other worker idle.
    items.sort(key=lambda item: "test_notebook_runs" not in item.name)


@pytest.fixture(autouse=True, scope="session")
def private_cache(pytestconfig, tmp_path_factory):
    """All processes share one cache, which is not the user's."""
    cache = getattr(pytestconfig, "cache", None)
    os.environ["JAXMAG_CACHE"] = str(
        cache.mkdir("jaxmag") if cache else tmp_path_factory.mktemp("cache")
    )


@pytest.fixture
def shared():
    """Real recordings, which are not part of the project."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return folder


@pytest.fixture
def short():
    return jm.preset("ou").replace(
        {"run.duration": 1e-4, "run.points": 10, "run.trajectories": 128}
    )


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder: (exit code, stdout, stderr)."""
    from jaxmag.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
