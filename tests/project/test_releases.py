"""What was written for a release, or saved by one, still works. The files are never rewritten."""

import json
import shutil
import tomllib

import jax
import numpy as np
import pytest

import jaxmag as jm
from interface import describe_interface, settings_in
from jaxmag.jobs.simulate.execution import chunks
from places import FORMATS
from released_parts import build_experiments

SAVED = FORMATS / "8819dfc"
SUPERSEDED = ("aa7dc71", "sweep", "method")  # release 8819dfc made its default "auto"
RUNS = build_experiments()
# A part is known by its traced program, and the normal numbers have 24 bits. Both vary with JAX.
same_jax = pytest.mark.skipif(jax.__version__ != "0.10.2", reason="saved under JAX 0.10.2")


@pytest.mark.parametrize("release", ["aa7dc71", "8819dfc"])
def test_every_call_and_default_of_a_release_stands(release):
    old = json.loads((FORMATS / f"interface-{release}.json").read_text("utf-8"))
    new = describe_interface()
    assert old["defaults"].items() <= new["defaults"].items()
    for name, parameters in old["calls"].items():
        now = new["calls"][name]
        by_position = [parameter for parameter, positional, _ in parameters if positional]
        assert [parameter for parameter, _, _ in now][: len(by_position)] == by_position, name
        defaults = {parameter: default for parameter, _, default in now}
        for parameter, _, default in parameters:
            if (release, name, parameter) != SUPERSEDED:
                assert default in ("?", defaults[parameter]), f"{name}: {parameter}"


def test_an_experiment_file_opens_whole():
    path = SAVED / "experiment.toml"
    saved = dict(settings_in(tomllib.loads(path.read_text("utf-8"))))
    experiment = jm.load_experiment(path)
    assert len(saved) > 40
    assert {name: experiment[name] for name in saved} == saved


@pytest.mark.parametrize("name", [*RUNS, "spectrum", "tuning", "fit"])
def test_a_result_opens_with_its_experiment_and_its_figure(name):
    result = jm.load_result(SAVED / f"{name}.nc")
    saved = dict(settings_in(tomllib.loads(result.attrs["experiment"])))
    experiment = jm.load_experiment(result)
    assert {setting: experiment[setting] for setting in saved} == saved
    drawn = [line.get_ydata() for axes in jm.plot(result).axes for line in axes.lines]
    assert any(np.size(line) >= 4 and np.isfinite(line).all() for line in drawn)


@same_jax
@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_half_a_run_resumes_and_ends_as_the_release_did(name, tmp_path, monkeypatch):
    shutil.copytree(SAVED / name, tmp_path, dirs_exist_ok=True)
    firsts = []
    run_chunk = chunks.run_chunk

    def note_and_run(job, first, *rest):
        if job.model.run.trajectories == 256:  # and not a trial of the step
            firsts.append(first)
        return run_chunk(job, first, *rest)

    monkeypatch.setattr(chunks, "run_chunk", note_and_run)
    resumed = jm.simulate(RUNS[name], checkpoint=tmp_path, backend="xla")  # as the release ran it
    released = jm.load_result(SAVED / f"{name}.nc")
    assert firsts == [128]
    np.testing.assert_allclose(resumed.amse, released.amse, rtol=1e-9)
