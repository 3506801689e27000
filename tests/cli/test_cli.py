import io
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from drawn import assert_drawn
from helpers import rough_decay
from jaxmag.cli import commands

SMALL = ["--set", "run.duration=1e-4", "--set", "run.trajectories=1.28e2", "--set", "run.points=10"]


def test_run_writes_what_repeats_it(cli):
    code, output, errors = cli("run", "ou", *SMALL, "--set", "run.spacing=log")
    assert (code, errors) == (0, "")
    assert "128 trajectories" in output
    assert sorted(os.listdir("run-ou")) == ["experiment.toml", "result.nc", "result.png"]
    assert cli("run", "run-ou/experiment.toml", "--out", "again")[0] == 0
    xr.testing.assert_identical(
        jm.load_result("again/result.nc"), jm.load_result("run-ou/result.nc")
    )


def test_a_different_job_needs_force_and_other_files_stay(cli):
    assert cli("run", *SMALL)[0] == cli("run", *SMALL)[0] == 0
    Path("run-ou/notes.txt").write_text("mine")
    for other in (["run", "--set", "run.seed=1"], ["predict", "--out", "run-ou"]):
        code, _, errors = cli(*other, *SMALL)
        assert code == 2
        assert "--force" in errors
    assert cli("run", *SMALL, "--set", "run.seed=1", "--force")[0] == 0
    assert jm.load_experiment("run-ou/result.nc").run.seed == 1
    assert Path("run-ou/notes.txt").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run ou --set sensor.kappa_loc=-1", "sensor.kappa_loc = -1"),
        ("run ou --set field.q=nan", "field.q = nan"),
        ("run ou --set field.q=1#5", "field.q = '1#5'"),
        ("run ou --set field.q=", "field.q = ''"),
        ("run ou --set field.q", "NAME=VALUE"),
        ("run ou --set field.q=1 --set field.q=2", "twice"),
        ("run ou --set run.duration=1e9", "limit"),
        ("run ou-strng", "Did you mean ou-strong?"),
        ("run missing.toml", "No such file"),
        ("run ou --out file/below", "Cannot write to the folder"),
        ("run ou --fast", "--help"),
        ("rn", "invalid choice"),
        ("predict ou-exact", "jaxmag run"),
        ("spectrum ou", "sensor.pump_rate"),
        ("spectrum pumped --column a", "--column is for a recording"),
        ("spectrum pumped --frequency 1,x", "frequencies in Hz"),
        ("spectrum file", "--column"),
        ("spectrum file --column a", "16 samples"),
        ("spectrum file --column a --set field.q=1", "--set is for an experiment"),
        ("tune pumped --band 5", "(low, high)"),
        ("sweep ou", "--over"),
        ("tune ou --free run.seed", "can be tuned"),
        ("tune ou --window 1", "(start, end)"),
        ("track file --fit", "--column"),
        ("track file --column a", "--fit"),
    ],
)
def test_bad_input_exits_with_one_message(cli, words, message):
    Path("file").write_text("t,a,b\n0,1.5,2\n1,2,3\n2,1,4\n")
    code, output, errors = cli(*words.split())
    assert (code, output) == (2, "")
    assert message in errors
    assert errors.count("\n") == 1
    assert os.listdir() == ["file"]


def test_show_lists_and_prints_loadable_presets(cli, monkeypatch):
    monkeypatch.setattr("jaxmag.jobs.experiment.view._describe_spectrum", lambda _: {})  # slow
    listing = cli("show")[1].splitlines()
    assert len(listing) == 20
    for name in (line.split()[0] for line in listing):
        Path("shown.toml").write_text(cli("show", name)[1], "utf-8")
        assert jm.load_experiment("shown.toml") == jm.preset(name)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_show_gives_valid_toml_in_any_encoding(cli, monkeypatch, encoding):
    Path("cœur-é-𝐁.csv").write_text("t (s),B (µT)\n0,1e-6\n1,2e-6\n", "utf-8")
    changes = {"field.kind": "waveform", "field.path": "cœur-é-𝐁.csv"}
    pipe = io.TextIOWrapper(io.BytesIO(), encoding)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert cli("show", "ou", *(f"--set={k}={v}" for k, v in changes.items()))[0] == 0
    pipe.flush()
    field = tomllib.loads(pipe.buffer.getvalue().decode("utf-8"))["field"]
    assert field["recorded_unit"] == "µT"
    assert Path(field["path"]).name == "cœur-é-𝐁.csv"


def test_a_folder_in_use_is_refused_until_its_job_dies(cli):
    script = (
        "from jaxmag.jobs.results.folders import Folder\n"
        "with Folder('run-ou', 'another job', [], force=False): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as other:
        other.stdout.readline()
        for more in ([], ["--force"]):
            code, _, errors = cli("run", *SMALL, *more)
            assert code == 2
            assert "Another job is running" in errors
        other.kill()
    assert cli("run", *SMALL)[0] == 0
    assert sorted(os.listdir("run-ou")) == ["experiment.toml", "result.nc", "result.png"]


def test_a_job_holds_its_folder_while_it_runs(cli, monkeypatch):
    run = commands._JOBS["run"]
    second = []

    def interleaved(*args):
        second.append(cli("predict", *SMALL, "--out", "run-ou"))
        return run(*args)

    monkeypatch.setitem(commands._JOBS, "run", interleaved)
    assert cli("run", *SMALL)[0] == 0
    assert second[0][0] == 2
    assert "Another job is running" in second[0][2]
    assert jm.load_result("run-ou/result.nc").job == "run"


@pytest.mark.slow
def test_sweep_and_tune(cli):
    assert cli("sweep", "ou", *SMALL, "--over", "field.q=1e5,1e6", "--method", "predict")[0] == 0
    assert jm.load_result("sweep-ou/result.nc").amse.shape == (2, 10)
    code, output, _ = cli(
        "tune",
        "ou-mismatched",
        *SMALL,
        "--free",
        "filter.field.q",
        "--bound",
        "filter.field.q=1,8e5",
    )
    assert code == 0
    assert "before" in output
    assert jm.load_experiment("tune-ou-mismatched/experiment.toml")[
        "filter.field.q"
    ] == pytest.approx(8e5)
    saved = jm.load_result("tune-ou-mismatched/result.nc")
    assert_drawn(jm.plot(saved), saved["objective"])


@pytest.mark.slow
def test_track_a_simulated_record(cli):
    assert (
        cli("run", *SMALL, "--set", "run.record=true")[0]
        == cli("track", "run-ou/result.nc")[0]
        == 0
    )
    run = jm.load_result("run-ou/result.nc")
    np.testing.assert_allclose(
        jm.load_result("track-result/result.nc").omega_estimate, run.recorded_estimate, atol=1e-8
    )
    np.savetxt(
        "lab.csv",
        np.c_[run.sample_time, run.photocurrent, run.recorded_control],
        delimiter=",",
        header="t,y,u",
    )
    assert (
        cli(
            "track",
            "lab.csv",
            "ou",
            "--column=y",
            "--control-column=u",
            "--set=readout.gain=1",
            "--set=readout.offset=0",
        )[0]
        == 0
    )
    np.testing.assert_allclose(
        jm.load_result("track-lab/result.nc").omega_estimate, run.recorded_estimate, atol=1e-8
    )


@pytest.mark.slow
def test_fit_needs_nothing_but_the_file(cli):
    record = rough_decay(0)
    np.savetxt(
        "decay.csv", np.c_[record.time, record], fmt="%.6g", delimiter=",", header="t,$\\bad{ (V)"
    )
    code, output, errors = cli("track", "decay.csv", "--fit")
    assert (code, errors) == (0, "")
    assert "frequency    181" in output
    assert "γ/2π" in output
    assert cli("track", "decay.csv", "track-decay/experiment.toml", "--out", "again")[0] == 0
    xr.testing.assert_allclose(
        jm.load_result("again/result.nc"), jm.load_result("track-decay/result.nc")
    )


@pytest.mark.slow
def test_paper(cli):
    code, output, errors = cli("paper", "--quick")
    assert (code, errors) == (0, "")
    assert "0.06687" in output
    assert "-13.0" in output
    assert [len(list(Path("paper").glob(f"*.{kind}"))) for kind in ("png", "pdf", "nc")] == [
        5,
        5,
        10,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "code"),
    [
        (
            {},
            "from jaxmag.cli import main\ntry: main(['--help'])\nexcept SystemExit: "
            "assert 'jax' not in sys.modules",
        ),
        ({}, "import jax, jaxmag; assert jax.numpy.ones(1).dtype == 'float64'"),
        (
            {"JAX_ENABLE_X64": "0"},
            "import jaxmag as jm, jax; assert jax.numpy.ones(1).dtype == 'float32'\n"
            "assert abs(jm.simulate(jm.preset('ou').replace({'run.trajectories': "
            "1})).filter_variance[-1] / 2.3315 - 1) < 0.01",
        ),
        (
            {"XLA_FLAGS": "--xla_cpu_ftz=true"},
            "import jaxmag; assert '--xla_cpu_ftz=true' in os.environ['XLA_FLAGS']",
        ),
    ],
)
def test_side_effects_of_importing(environment, code):
    clean = {
        name: value
        for name, value in os.environ.items()
        if name not in ("JAX_ENABLE_X64", "XLA_FLAGS")
    }
    assert (
        subprocess.run(
            [sys.executable, "-c", f"import os, sys\n{code}"], env=clean | environment
        ).returncode
        == 0
    )
