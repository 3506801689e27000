"""The notebooks, and the Python and shell examples in the README and the manual."""

import contextlib
import re
import shlex
from pathlib import Path

import jax
import nbformat
import numpy as np
import pytest
from helpers import local_cluster, rough_decay
from nbclient import NotebookClient

import jaxmag as jm
from jaxmag.config.paths import list_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMAG_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    if cache := jax.config.values["jax_compilation_cache_dir"]:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", cache)
    client = NotebookClient(nbformat.read(path, 4), timeout=600)
    client.comm_open_handlers = {}  # its answers to an output widget can leave the kernel asleep
    notebook = client.execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert '"output_type": "error"' not in nbformat.writes(notebook)  # as inside a widget


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "toml"):
        Path("example.toml").write_text(text, "utf-8")
        jm.load_experiment("example.toml")
    scope = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), scope)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


COMMANDS = sorted(
    {
        tuple(shlex.split(line, comments=True)[1:])
        for page in PAGES
        for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
        if line.startswith("jaxmag ") and line != "jaxmag paper --quick"  # test_cli runs that
    }
)


@pytest.mark.slow
@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_shell_example(words, cli):
    words, record = list(words), rough_decay(0, hum=0, memory=0)
    np.savetxt("decay.csv", np.c_[record.time, record], delimiter=",", header="t,y (V)")
    with contextlib.ExitStack() as stack:
        if "--scheduler" in words:  # a cluster on this machine stands in for SLURM's
            cluster = stack.enter_context(local_cluster(n_workers=1, threads_per_worker=2))
            words[words.index("--scheduler") + 1] = cluster.scheduler_address
        code, output, errors = cli(*words)
    assert (code, errors) == (0, "") and output
    assert words[0] == "show" or jm.load_result(next(Path().glob("*/*.nc"))).job == words[0]


def test_every_public_name_setting_and_flag_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    words = [name for name in jm.__all__ if getattr(jm, name)]
    wave = {"field.kind": "waveform", "field.values": [0, 1], "field.sample_rate": 1}
    for experiment in (
        jm.preset("ou"),
        *map(jm.preset, ("mcg", "radio", "serf")),
        jm.preset("ou").replace(wave),
        jm.preset("ou").replace(
            {"field.kind": "sum", "field.a.kind": "flicker", "filter.kind": "lock_in"}
        ),
    ):
        words += [name.rpartition(".")[2] for name in list_settings(experiment)]
    words += re.findall(r'"(--[a-z-]+)"', (ROOT / "jaxmag/cli/arguments.py").read_text("utf-8"))
    assert [w for w in words if not re.search(rf"[`.]{re.escape(w)}\b", manual)] == []
