import pickle

import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from drawn import assert_drawn
from jaxmag.jobs.experiment.files import presets
from places import FORMATS

OU = jm.preset("ou")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor.kappa_loc": -1}, r"sensor.kappa_loc = -1 .* 0 or more"),
        ({"field.q": np.nan}, r"field.q = nan .* finite"),
        ({"field.q": "big"}, r"field.q = 'big'"),
        ({"field.q": None}, r"field.q = None"),
        ({"field.q": [1, 2]}, r"field.q = \[1, 2\]"),
        ({"field.q": 10**400}, r"field.q"),
        ({"control.gain": True}, r"control.gain = True"),
        ({"filter.field.q": -2.0}, r"filter.field.q = -2 "),
        ({"sensor.efficiency": 0}, r"efficiency = 0 .* \(0, 1\]"),
        ({"sensor.efficiency": 1.5}, r"efficiency = 1.5 .* \(0, 1\]"),
        ({"run.trajectories": 0}, r"run.trajectories = 0 .* from 1 to"),
        ({"run.trajectories": 2.5}, r"whole number"),
        ({"run.smooth": 1}, r"true or false"),
        ({"sensor.n_atoms_std": 5e12}, r"could draw N ≤ 0"),
        ({"sensor.kapa_loc": 1}, r"Did you mean sensor.kappa_loc\?"),
        ({"kappa_coll": 1}, r"Did you mean sensor.kappa_coll\?"),
        ({"sensor": 1}, r"\[sensor\] of kind 'orientation' has n_atoms"),
        ({"run.spacing": "lgo"}, r"Did you mean log\?"),
        ({"field.kind": "vanderpol"}, r"Did you mean van_der_pol\?"),
        ({"filter.field.kind": "waveform"}, r"filter.field.kind = 'waveform'"),
        ({"field.kind": "waveform"}, r"field.path or field.values"),
        ({"field": "ou"}, r"set field.kind"),
        ({"control.kind": "none", "control.gain": 1}, r"of kind 'none'"),
        ({"sensor.dead_time": 1e-3}, r"needs sensor.repump_period"),
        ({"sensor.dead_time": 1e-3, "sensor.repump_period": 1e-3}, r"shorter"),
        ({"run.spacing": "log", "run.first_time": 1}, r"before run.duration"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        OU.replace(changes)


def test_beliefs_follow_the_truth_until_set():
    changed = OU.replace({"field.q": 2e6, "filter.field.chi": 7, "sensor.efficiency": 0.5})
    assert (
        changed["filter.field.q"],
        changed["filter.field.chi"],
        changed["filter.sensor.efficiency"],
    ) == (2e6, 7, 0.5)
    assert changed.replace({"filter.field.chi": None})["filter.field.chi"] == 1


def test_kinds_keep_shared_choices_in_any_order():
    changes = {"field.p": 900, "filter.field.q": 1, "field.kind": "van_der_pol"}
    base = OU.replace({"field.larmor": 1e5, "field.white_noise": 1e-7})
    changed = base.replace(changes)
    assert changed == base.replace(dict(reversed(changes.items())))
    assert (changed.field.larmor, changed.field.white_noise, changed.field.q) == (1e5, 1e-7, 0)
    assert changed["filter.field.kind"] == "van_der_pol"
    assert changed["filter.field.p"] == 900
    other = changed.replace({"filter.field.kind": "ou"})
    assert (
        other["filter.field.q"],
        other["filter.field.larmor"],
        other["filter.field.initial_std"],
    ) == (1, 1e5, 10)


@pytest.mark.parametrize("name", presets())
def test_presets_survive_toml_and_pickle(name, tmp_path):
    field = next(f for f in ("field", "field.z", "field.x") if f"{f}.larmor" in jm.preset(name))
    experiment = jm.preset(name).replace(
        {f"{field}.larmor": np.pi * 1e7, f"filter.{field}.kind": "ou", "run.dt": 1 / 3e7}
    )
    (tmp_path / "e.toml").write_text(experiment.to_toml(), "utf-8")
    assert (
        jm.load_experiment(tmp_path / "e.toml")
        == experiment
        == pickle.loads(pickle.dumps(experiment))
    )


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_reads_the_same_however_saved(encoding, newline, tmp_path):
    text = "# 10 µs\n[run]\ntrajectories = 1e3\n[filter.field]\nq = 5e5\n".replace("\n", newline)
    (tmp_path / "e.toml").write_bytes(text.encode(encoding))
    assert jm.load_experiment(tmp_path / "e.toml") == OU.replace({"filter.field.q": 5e5})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sensor\n", "not valid TOML.*line 1"),
        ("format_version = 99", "newer"),
        ("", "no settings"),
        ('"field.q" = 1\n[field]\nq = 2', "twice"),
    ],
)
def test_bad_files_are_explained(text, message, tmp_path):
    (tmp_path / "e.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        jm.load_experiment(tmp_path / "e.toml")


def test_results_survive_a_file(short, tmp_path):
    result = jm.simulate(short)
    jm.save_result(result, tmp_path / "r.nc")
    xr.testing.assert_identical(jm.load_result(tmp_path / "r.nc"), result)
    assert jm.load_experiment(tmp_path / "r.nc") == short
    jm.save_result(result.assign_attrs(format_version=99), tmp_path / "r.nc")
    with pytest.raises(ValueError, match="format version 99"):
        jm.load_result(tmp_path / "r.nc")


def test_files_of_format_version_one_open():
    """These files were written by version 0.1.0, and must never be regenerated."""
    folder = FORMATS
    experiment, result = (
        jm.load_experiment(folder / "experiment-1.toml"),
        jm.load_result(folder / "result-1.nc"),
    )
    assert experiment == jm.load_experiment(result)
    assert experiment["filter.field.q"] == 5e5
    assert result.amse.shape == (4,)
    assert_drawn(jm.plot(result), result.amse**0.5)


def test_notebook_view_has_scales_and_escapes_text():
    wave = {
        "field.kind": "waveform",
        "field.values": [0, 1, 0],
        "field.sample_rate": 1,
        "field.scale": 1,
    }
    assert "0.0669 rad/s" in OU._repr_html_()
    assert "1e+06 /s" in OU._repr_html_()
    assert "<script>" not in OU.replace(wave | {"field.unit": "<script>"})._repr_html_()
