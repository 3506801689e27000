"""The table `cells`, and layouts that cannot work."""

import re

import pytest

import jaxmag as jm
from arrays import GRADIENT, OU, PAIR
from jaxmag.loop.linear.observability import explain_unseen
from jaxmag.model.model import resolve
from jaxmag.model.settings.identity import identify


def test_a_cell_follows_the_sensor_unless_it_is_set():
    experiment = PAIR.replace({"cells.b.sensor.kappa_loc": 7, "sensor.kappa_loc": 3})
    assert experiment["cells.a.sensor.kappa_loc"] == 3
    assert experiment["cells.b.sensor.kappa_loc"] == 7
    assert experiment.replace({"cells.b.sensor.kappa_loc": None})["cells.b.sensor.kappa_loc"] == 3


def test_a_belief_about_one_cell_comes_before_the_one_about_all():
    experiment = PAIR.replace({"cells.b.sensor.kappa_loc": 7})
    assert experiment["filter.cells.b.sensor.kappa_loc"] == 7
    experiment = experiment.replace({"filter.sensor.kappa_loc": 5})
    assert experiment["filter.cells.b.sensor.kappa_loc"] == 5
    experiment = experiment.replace({"filter.cells.b.sensor.kappa_loc": 6, "filter.cells.a.x": 1})
    beliefs = resolve(experiment).believed_cells
    assert [cell.sensor.kappa_loc for cell in beliefs] == [5, 6]
    assert [cell.position["x"] for cell in beliefs] == [1, 0.02]


def test_cells_survive_a_file(tmp_path):
    own = {"kind": "alkali", "isotope": "Cs-133", "spin_exchange": 10.0, "probes": "yz"}
    experiment = PAIR.replace({"cells.b.sensor": own, "filter.cells.a.y": 0.5, "cells.0": {}})
    (tmp_path / "cells.toml").write_text(experiment.to_toml(), "utf-8")
    again = jm.load_experiment(tmp_path / "cells.toml")
    assert identify(again) == identify(experiment)
    assert again["cells.b.sensor.nuclear_spin"] == 3.5
    assert again["filter.cells.b.sensor.spin_exchange"] == 10
    assert resolve(again).axes.channels == ("0.y", "a.y", "b.y", "b.z")


def test_a_cell_at_the_origin_renames_the_checkpoints():
    assert identify(PAIR.replace({"cells.c.x": 0.0})) != identify(PAIR)


def test_cells_are_removed_by_unsetting_them():
    assert PAIR.replace({"cells.a": None}).cells.names == ["b"]
    assert "cells" not in PAIR.replace({"cells": None}).to_toml().split("[field]")[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells.aa.sensor.kappa_loc": 1}, "Set cells.aa.x to add the cell"),
        ({"cells.c": None}, "There is no cell 'c'"),
        ({"cells.a": 0.1}, "Add a cell by its position"),
        ({"cells.a*/.x": 0}, "letters, digits and _"),
        ({"cells.a.x": float("nan")}, "cells.a.x = nan is not allowed"),
        ({"cells.a.sensor.repump_period": 1}, "All cells share one clock"),
        ({"cells.b.sensor.n_atoms_std": 1e11}, "In the cell b: sensor.n_atoms_std"),
        ({"cells.b.sensor.pump_duty": 0.1, "field.z.larmor": 1e5}, "Either all cells"),
        ({"filter.kind": "lock_in"}, "estimates the field in one cell"),
        ({"field.dz_dw.kind": "ou"}, "gradients such as dz_dx"),
        ({f"cells.c{n}.x": n for n in range(30)}, "66 states.*Split the cells into groups"),
    ],
)
def test_bad_cells_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        PAIR.replace(changes)


def test_there_is_no_quantum_limit_for_several_cells():
    with pytest.raises(ValueError, match="known for one cell"):
        jm.quantum_limit(jm.preset("ou").replace({"cells.a.x": 0, "cells.b.x": 1}), 1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells.a.x": 0.02}, "cannot tell dz_dx and z apart.*a and b lie at one place"),
        ({"field.dz_dy": GRADIENT}, "cannot see dz_dy: every cell lies at y = 0"),
        (
            {"field.dz_dy": GRADIENT, "cells.a.y": -1, "cells.b.y": 1, "cells.c.x": 0},
            "cannot tell dz_dx and dz_dy apart.*off the others' line",
        ),
        ({"field.rotation_z": OU}, "cannot tell rotation_z and z apart.*two species"),
    ],
)
def test_a_blind_layout_is_named(changes, message):
    (note,) = explain_unseen(resolve(PAIR.replace(changes)))
    assert re.search(message, note)


def test_a_second_species_tells_a_rotation_from_a_field():
    other = {"cells.c.x": 0.0, "cells.c.sensor.gyromagnetic_ratio": 2e10}
    assert not explain_unseen(resolve(PAIR.replace(other | {"field.rotation_z": OU})))


@pytest.mark.slow
def test_a_run_names_the_layout():
    with pytest.warns(jm.JaxmagWarning, match="lie at one place"):
        jm.simulate(PAIR.replace({"cells.a.x": 0.02, "run.duration": 1e-3}))
