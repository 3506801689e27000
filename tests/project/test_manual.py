"""The notebooks, and the Python and shell examples in the README and the manual."""

import contextlib
import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import nbformat
import pytest

import jaxmag as jm
from helpers import local_cluster
from jaxmag.model.settings.kinds import built_in_kinds
from places import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNER, TABLES = (
    runpy.run_path(ROOT / f"docs/tools/{name}.py") for name in ("run_notebooks", "settings_tables")
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def output_names(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in output_names(notebook))


@pytest.mark.slow
@pytest.mark.parametrize("path", RUNNER["NOTEBOOKS"], ids=lambda p: p.stem)
def test_notebook_runs_and_has_its_figures_stored(path, tmp_path, monkeypatch):
    if "subprocess" in path.read_text("utf-8") and not shutil.which("cc"):
        pytest.skip("it builds C, and there is no compiler")
    monkeypatch.delenv("MPLBACKEND")
    if cache := jax.config.values["jax_compilation_cache_dir"]:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", cache)
    notebook, stored = RUNNER["execute"](path, tmp_path), nbformat.read(path, 4)
    assert '"output_type": "error"' not in nbformat.writes(notebook)  # as inside a widget
    assert "JaxmagWarning" not in nbformat.writes(notebook)
    notebook.cells = [cell for cell in notebook.cells if "interact(" not in cell.source]
    assert count_figures(stored) == count_figures(notebook) > 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "toml"):
        Path("example.toml").write_text(text, "utf-8")
        jm.load_experiment("example.toml")
    scope = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        code = code.replace('"docs/', f'"{ROOT.as_posix()}/docs/')
        exec(compile(code, str(page), "exec"), scope)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


COMMANDS = sorted(
    {
        tuple(shlex.split(line, comments=True)[1:])
        for page in PAGES
        for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
        if line.startswith("jaxmag ") and line != "jaxmag paper"  # test_cli runs that
    }
)


@pytest.mark.slow
@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_shell_example(words, cli):
    words = [str(ROOT / word) if word.startswith("docs/") else word for word in words]
    with contextlib.ExitStack() as stack:
        if "--scheduler" in words:  # a cluster on this machine stands in for SLURM's
            cluster = stack.enter_context(local_cluster(n_workers=1, threads_per_worker=2))
            words[words.index("--scheduler") + 1] = cluster.scheduler_address
        code, output, errors = cli(*words)
    assert (code, errors) == (0, "")
    assert output
    assert words[0] == "show" or jm.load_result(next(Path().glob("*/*.nc"))).job == words[
        0
    ].replace("-", "_")


@pytest.mark.slow
def test_the_example_record_gives_what_the_manual_shows(cli):
    _, output, _ = cli("track", str(ROOT / "docs/decay.csv"), "--fit", "--species", "proton")
    (shown,) = blocks(ROOT / "docs/fitting.md", "text")
    assert shown.rstrip("… \n") in output
    fit = jm.load_result("track-decay/result.nc")
    assert abs(fit.fitted_frequency - 2128.82) < 2 * fit.fitted_frequency_stderr


def test_the_tables_of_settings_are_current_and_complete():
    page = TABLES["PAGE"].read_text("utf-8")
    assert TABLES["fill_tables"](page) == page, "run docs/tools/settings_tables.py"
    kinded = ("sensor", "field", "filter", "control")
    plain = ("vapour", "cells", "readout", "coil", "modulation", "run")
    tables = [(section, "") for section in (*kinded, *plain)]
    tables += [(section, kind) for section in kinded for kind in built_in_kinds(section)]
    shown = {match.group(2, 3) for match in TABLES["TABLE"].finditer(page)}
    assert shown == {table for table in tables if TABLES["list_declared"](*table)}
    assert all(f'`"{kind}"`' in page for _, kind in tables if kind)


def test_every_public_name_and_flag_is_in_the_reference():
    python, cli = ((ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("python", "cli"))
    assert {*re.findall(r"^\| `(\w+)` \|", python, re.M), "__version__"} == set(jm.__all__)
    flags = re.findall(r'"(--[a-z-]+)"', (ROOT / "jaxmag/cli/arguments.py").read_text("utf-8"))
    assert flags
    assert [flag for flag in flags if not re.search(rf"{flag}[ `]", cli)] == []
