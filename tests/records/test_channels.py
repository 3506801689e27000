"""Many channels in one pass."""

import warnings

import numpy as np
import pytest
from scipy import io

import jaxmag as jm

VALUES = np.random.default_rng(0).normal(size=(3, 400)).round(6)
TIME = np.arange(400) / 100


def write_table(path, heading, *columns, separator=","):
    table = np.column_stack(columns)
    np.savetxt(path, table, "%.9g", separator, header=separator.join(heading), comments="")
    return path


@pytest.fixture
def three(tmp_path):
    return write_table(tmp_path / "a.csv", ["t (s)", "a (pT)", "b (V)", "c (pT)"], TIME, *VALUES)


def test_all_channels_come_with_their_names_and_units(three):
    record = jm.read_record(three, ...)
    assert record.dims == ("channel", "time")
    assert list(record.channel.values) == ["a", "b", "c"]
    assert list(record.unit.values) == ["pT", "V", "pT"]
    np.testing.assert_allclose(record, VALUES)
    np.testing.assert_allclose(record.time, TIME)


def test_a_list_keeps_its_order_and_equals_single_reads(three):
    record = jm.read_record(three, ["c", 0])
    assert record.attrs["units"] == "pT"
    np.testing.assert_array_equal(record, [jm.read_record(three, name) for name in "ca"])


@pytest.mark.parametrize(
    ("column", "cause"), [([], "no channel"), (["a", 0], "twice"), (["a", "d"], "none of")]
)
def test_a_bad_list_is_named(three, column, cause):
    with pytest.raises(ValueError, match=cause):
        jm.read_record(three, column)


def test_a_wide_labview_file_is_read_whole(tmp_path):
    names = [f"{axis}{n}" for axis in "XYZ" for n in range(1, 65)] + [f"D{n}" for n in range(32)]
    units = ["pT"] * 192 + ["Volts"] * 32
    values = np.random.default_rng(1).normal(size=(224, 50)).round(6)
    lines = ["LabVIEW Measurement\t", "Separator\tTab", "Decimal_Separator\t.", "X_Columns\tOne"]
    lines += ["***End_of_Header***\t", "\t", "Channels\t224"]
    notes = {"Y_Unit_Label": units, "X0": ["0.0E+0"] * 224, "Delta_X": ["0.002667"] * 224}
    lines += ["\t".join([key, *row, ""]) for key, row in notes.items()]
    lines += ["***End_of_Header***" + "\t" * 225, "\t".join(["X_Value", *names, "Comment"])]
    lines += ["\t".join(f"{x:.6f}" for x in (n / 375, *row)) for n, row in enumerate(values.T)]
    (tmp_path / "a.lvm").write_text("\r\n".join(lines) + "\r\n")
    record = jm.read_record(tmp_path / "a.lvm", ...)
    assert list(record.channel.values) == names
    assert list(record.unit.values) == ["pT"] * 192 + ["V"] * 32
    np.testing.assert_allclose(record, values)
    assert record.time[-1] == pytest.approx(49 / 375, abs=1e-6)


def test_a_fieldtrip_structure_is_read_whole(tmp_path):
    def cells(*entries):
        array = np.empty(len(entries), object)
        array[:] = list(entries)
        return array

    data = {
        "label": cells("MEG1", "MEG2", "EEG"),
        "trial": cells(VALUES[:, :150], VALUES[:, 150:]),
        "time": cells(TIME[None, :150], TIME[None, 150:]),
        "fsample": 100.0,
        "hdr": {"label": cells("MEG1", "MEG2", "EEG"), "chanunit": cells("fT", "fT", "V")},
    }
    io.savemat(tmp_path / "a.mat", {"data": data})
    record = jm.read_record(tmp_path / "a.mat", ...)
    assert list(record.channel.values) == ["MEG1", "MEG2", "EEG"]
    assert list(record.unit.values) == ["fT", "fT", "V"]
    np.testing.assert_array_equal(record, VALUES)


def test_mne_gives_its_raw_and_its_files(tmp_path):
    mne = pytest.importorskip("mne")
    info = mne.create_info(["m", "g", "e"], 100.0, ["mag", "grad", "eeg"])
    raw = mne.io.RawArray(1e-12 * VALUES, info, verbose="error")
    raw.set_annotations(mne.Annotations([1.0], [0.1], ["BAD_jump"]))
    raw.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    expected = 1e-12 * VALUES
    expected[:, 100:110] = np.nan
    for source in (raw, tmp_path / "a_raw.fif"):
        record = jm.read_record(source, ...)
        assert list(record.unit.values) == ["T", "T/m", "V"]
        np.testing.assert_allclose(record, expected)
    with pytest.warns(jm.JaxmagWarning, match="bridged"):
        assert jm.spectrum(raw).density.shape[0] == 3
    raw.info["bads"] = ["g"]
    with pytest.warns(jm.JaxmagWarning, match="as bad: 'g'"):
        jm.read_record(raw, ["m", "g"])


def test_a_faulty_channel_is_named_and_spoils_no_other(tmp_path):
    columns = [VALUES[0], np.full(400, np.nan), np.full(400, 2.5), VALUES[1].clip(-1, 1)]
    heading = ["t (s)", "good", "dead", "flat", "cut"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = jm.read_record(write_table(tmp_path / "a.csv", heading, TIME, *columns), ...)
        result = jm.spectrum(record)
    for told in (" ".join(str(warning.message) for warning in caught[:3]), result.warnings):
        assert "hold no values: 'dead'" in told
        assert "are constant: 'flat'" in told
        assert "hides noise: 'cut'" in told
        assert "good" not in told
    alone = jm.spectrum(record.sel(channel="good"))
    np.testing.assert_array_equal(result.density.sel(channel="good"), alone.density)
    assert (result.density.sel(channel="flat") == 0).all()
    assert result.density.sel(channel="dead").isnull().all()


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_a_channel_in_an_unknown_spelling_is_not_left_out_in_silence(tmp_path, negative):
    cells = [negative.format(-x) if x < 0 else x for x in VALUES[0]]
    rows = [f"{t},{a},{b},fine" for t, a, b in zip(TIME, cells, VALUES[1], strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(["t (s),a,b,state", *rows, ""]))
    with pytest.warns(jm.JaxmagWarning, match="left out: 'a'\\.$"):
        assert list(jm.read_record(tmp_path / "a.csv", ...).channel) == ["b"]
