"""The paper's command, as far as it goes without its runs."""

from pathlib import Path

import pytest

from jaxmag.cli.paper import numbers


def test_a_folder_with_other_figures_is_refused_before_any_run(cli):
    Path("paper").mkdir()
    Path("paper/tracking.png").write_text("mine")
    code, output, errors = cli("paper", "--quick")
    assert code != 0
    assert output == ""
    assert "holds a different job" in errors
    assert Path("paper/tracking.png").read_text() == "mine"


def test_the_probes_numbers_follow_from_its_beam():
    weak, strong = (row[2] for row in numbers._probe_rows())
    # M goes as the power over the square of the detuning.
    assert strong / weak == pytest.approx(2 / 0.5 * (64 / 24) ** 2, rel=1e-3)
