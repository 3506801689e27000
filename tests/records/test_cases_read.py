"""Files that have been misread, and the formats that come through other libraries."""

import bz2
import lzma
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat, wavfile

import jaxmag as jm
from jaxmag.records import archives
from jaxmag.records.text import body
from places import CASES

VALUES = np.array([0.12, -0.31, 0.44, 0.05, -0.27, 0.38, -0.09, 0.21])


def read(name, **options):
    return jm.read_record(CASES / f"read_{name}", **options)


@pytest.mark.parametrize(
    ("name", "options", "size", "step", "first"),
    [
        ("scope_counts.h5", {}, 8, 1e-6, 0.12),
        ("year_month_day_hour.csv", {}, 120, 3600, 0.5),
        ("hour_minute_second.csv", {}, 4, 1, 1.5),
        ("excel_serial.csv", {"time_unit": "d"}, None, 21600, 48000.5),
        ("mjd.csv", {}, 4, 21600, 1.5),
        ("pandas_index.csv", {"sample_rate": 10}, None, 0.1, 0.38),
        ("count_and_rate_first.dat", {"skip_rows": 2, "sample_rate": 16e3}, 8, 1 / 16e3, 120),
        ("clock_ticks.csv", {"column": "value", "tick_rate": 60e6}, 8, 1e-4, 0.12),
        ("segments.lvm", {}, 16, 1e-3, 0.12),
        ("capital_S.csv", {}, 3, 1e-3, 1.5),
        ("in_s.csv", {}, 8, 1e-5, 0.12),
        ("plot0.txt", {}, 8, 2e-5, 0.12),
        ("mmss_rollover.csv", {}, 5, 0.1, 1.5),
        ("matlab_v4.mat", {"sample_rate": 10}, 8, 0.1, 120),
        ("sound.wav", {}, 8, 1 / 8e3, 1200),
        ("gzip.csv.gz", {}, 8, 1e-3, 0.12),
    ],
)
def test_cases(name, options, size, step, first):
    record = read(name, **options)
    np.testing.assert_allclose(np.diff(record.time), step, rtol=1e-9)
    assert record[0] == pytest.approx(first)
    assert size in (None, record.size)


def test_uneven_dates_stay_as_they_are():
    assert list(read("day_hour_minute.csv").time[:3]) == [0, 91020, 182040]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("excel_serial.csv", {}, "days.*`time_unit`"),
        ("pandas_index.csv", {}, "no column is named as time"),
        ("spectrum.csv", {}, "'frequency'.*`time_unit`.*`sample_rate`"),
        ("clock_ticks.csv", {"column": "value"}, "`tick_rate`"),
        ("complex.npz", {}, "fid.real.*fid.imag"),
        ("30_shots.mat", {}, "30 channels"),
        ("sound.wav", {"skip_rows": 1}, "not text"),
        ("in_s.csv", {"tick_rate": 1}, "no time column in ticks"),
        ("in_s.csv", {"skip_rows": -1}, "skip_rows = -1"),
    ],
)
def test_doubts_are_asked(name, options, message):
    with pytest.raises(ValueError, match=message):
        read(name, **options)


def test_parts_and_late_channels_can_be_chosen():
    fid = np.load(CASES / "read_complex.npz")["fid"]
    np.testing.assert_array_equal(read("complex.npz", column="fid.imag"), fid.imag)
    assert read("30_shots.mat", column=29).name == "out:29"


def test_a_count_in_the_first_row_is_warned_of():
    with pytest.warns(jm.JaxmagWarning, match="skip_rows"):
        read("count_and_rate_first.dat", sample_rate=16e3)


def test_a_cut_last_line_is_left_out(tmp_path):
    with pytest.warns(jm.JaxmagWarning, match="middle of a line"):
        assert read("cut_last_line.csv", column="a").size == 8
    whole = "t,B\n" + "\n".join(f"{i / 10},{x:.3f}" for i, x in enumerate(VALUES))
    path = tmp_path / "log.csv"
    path.write_text(whole)
    assert jm.read_record(path).size == 8
    path.write_text(whole[:-2])
    with pytest.warns(jm.JaxmagWarning, match="middle of a line"):
        assert jm.read_record(path).size == 7


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("YYYY MM DD hh mm ss B\n2023 12 31 23 59 59 1\n2024 1 1 0 0 0.5 2", [0, 1.5]),
        ("year,doy,B\n2024,366,1.5\n2025,1,2.5", [0, 86400]),
        ("month,day,B\n12,31,1.5\n1,1,2.5", [0, 86400]),
        ("hour,min,B\n23,59,1.5\n0,1,2.5", [0, 120]),
        ("minutes,seconds,B\n0.5,30,1.5\n1.5,90,2.5", [30, 90]),
        ("時間（ms）,B（nT）\n0,1.5\n2,2.5", [0, 2e-3]),
    ],
)
def test_more_clocks(text, times, tmp_path):
    (tmp_path / "a").write_text(text + "\n", "utf-8")
    assert list(jm.read_record(tmp_path / "a", "B").time) == times


def test_each_channel_has_its_own_scale_and_a_mixed_cell_does_no_harm(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, scale in (("one", 1e-3), ("two", 5e-3)):
            file.create_group(name).attrs.update(XInc=1e-6, YInc=scale, YOrg=1.0, YReference=20)
            file[f"{name}/data"] = np.int16([20, 120, 220])
    np.testing.assert_allclose(jm.read_record(tmp_path / "a.h5", 1), [1, 1.5, 2])
    cell = np.array(["text", np.ones(3), np.ones((2, 2))], object)
    savemat(tmp_path / "a.mat", {"notes": cell, "B": VALUES, "fs": 10})
    np.testing.assert_array_equal(jm.read_record(tmp_path / "a.mat"), VALUES)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "zip", "bz2", "xz", "wav"])
def test_formats(kind, tmp_path):
    path = tmp_path / f"a.{kind}"
    frame = pd.DataFrame({"t (ms)": np.arange(8), "B (pT)": VALUES})
    if kind == "wav":
        wavfile.write(path, 1000, np.c_[VALUES, -VALUES])
    elif kind in ("bz2", "xz"):
        path.write_bytes({"bz2": bz2, "xz": lzma}[kind].compress(frame.to_csv().encode()))
    else:
        {"xlsx": frame.to_excel, "parquet": frame.to_parquet, "zip": frame.to_csv}[kind](path)
    record = jm.read_record(path, 0)
    np.testing.assert_allclose([record.time, record], [np.arange(8) * 1e-3, VALUES])
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(ValueError, match="cannot be read"):
        jm.read_record(path, 0)


def test_archives_that_hold_too_much(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "1")
        archive.writestr("b.csv", "2")
    with pytest.raises(ValueError, match="2 files.*b.csv"):
        jm.read_record(tmp_path / "a.zip")
    (tmp_path / "b").write_bytes(bz2.compress(b"1\n" * 10**6))
    monkeypatch.setattr(archives, "MOST_BYTES", 10**5)
    with pytest.raises(ValueError, match="unpacks to more"):
        jm.read_record(tmp_path / "b")


@pytest.mark.parametrize("separator", [",", ";", " ", "\t"])
@pytest.mark.parametrize(
    "fault", ["1", "", "nan", "N/A", "1 2", "x", "1{0}2", '"3', "2\n# note", "2\n"]
)
def test_pandas_and_the_careful_reader_agree(separator, fault, tmp_path, monkeypatch):
    cells = [f"{x:.5e}" for x in np.random.default_rng(0).normal(size=3000)]
    cells[2500] = fault.format(separator)
    rows = "".join(f"{i / 100}{separator}{x}\n" for i, x in enumerate(cells))
    (tmp_path / "a").write_text(
        f"t{separator}B\n" + rows.replace(".", "," if separator == ";" else ".")
    )
    outcomes = []
    for size in (0, 2**40):
        monkeypatch.setattr(body, "_WORTH_PANDAS", size)
        try:
            outcomes.append(jm.read_record(tmp_path / "a").values)
        except ValueError as error:
            outcomes.append(str(error))
    np.testing.assert_equal(*outcomes)


@pytest.mark.parametrize("code", ["33U", "33T", "1st", "2A7F", "10:00 to 11:00"])
@pytest.mark.parametrize("form", ["2025-03-04,10:00:{i:02d},{v},{code}", "{code},x,{i},{v}"])
def test_a_text_column_may_start_with_a_digit(code, form, tmp_path):
    header = "Date,Time,B (nT),Zone" if form[0] == "2" else "Zone,Site,Time,B (nT)"
    rows = [form.format(i=i, v=v, code=code) for i, v in enumerate(VALUES)]
    (tmp_path / "a").write_text("\n".join([header, *rows, ""]))
    record = jm.read_record(tmp_path / "a")
    np.testing.assert_array_equal([record.time, record], [np.arange(8), VALUES])


def test_numbers_with_their_unit_attached_are_not_passed_over(tmp_path):
    rows = "".join(f"{i},{v} nT,20.{i}\n" for i, v in enumerate(VALUES))
    (tmp_path / "a").write_text("time,B,temperature\n" + rows)
    with pytest.raises(ValueError, match="several channels"):
        jm.read_record(tmp_path / "a")
    with pytest.raises(ValueError, match="line 2 has '0.12 nT'"):
        jm.read_record(tmp_path / "a", "B")


@pytest.mark.parametrize("worth_pandas", [0, 2**40])
@pytest.mark.parametrize("row", [0, 1, 4, 7])
@pytest.mark.parametrize("note", ["moved\nthe sensor", 'a ""b""\n\n2, then 3\n', "gain\n10"])
def test_a_line_break_in_quoted_text(note, row, worth_pandas, tmp_path, monkeypatch):
    monkeypatch.setattr(body, "_WORTH_PANDAS", worth_pandas)
    rows = [f'{i},{v},"{note if i == row else "ok"}"\n' for i, v in enumerate(VALUES)]
    text = '"Time\n(ms)","B\n(nT)",Note\n' + "".join(rows)
    (tmp_path / "a").write_text(text)
    record = jm.read_record(tmp_path / "a", "B")
    np.testing.assert_allclose([record.time, record], [np.arange(8) * 1e-3, VALUES])
    assert record.units == "nT"
    (tmp_path / "a").write_text(text + "8,0.5x,ok\n9,0.5,ok\n")
    with pytest.raises(ValueError, match=f"line {len(text.splitlines()) + 1} has"):
        jm.read_record(tmp_path / "a", "B")


def test_remarks_with_numbers_do_not_make_blanks_the_separator(tmp_path):
    remarks = ["ok", "100 mA at 300 K"]
    rows = "".join(f"{i}\t{v}\t{remarks[i % 2]}\n" for i, v in enumerate(VALUES))
    (tmp_path / "a").write_text("t (s)\tB (nT)\tRemark\n" + rows)
    np.testing.assert_array_equal(jm.read_record(tmp_path / "a", "B"), VALUES)


def test_a_total_under_the_dates_is_no_sample(tmp_path):
    rows = "".join(f"2025-03-04,10:00:0{i},{v}\n" for i, v in enumerate(VALUES))
    (tmp_path / "a").write_text(f"Date,Time,B\n{rows}Total,,{sum(VALUES)}\n")
    for rate in (None, 1):
        np.testing.assert_array_equal(jm.read_record(tmp_path / "a", sample_rate=rate), VALUES)


def test_a_workbook_may_store_its_numbers_as_text(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Exported by the logger"])
    sheet = book.create_sheet()
    sheet.append(["t (s)", "B (nT)"])
    for i, value in enumerate(VALUES):
        sheet.append([str(i), str(value)])
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(jm.read_record(tmp_path / "a.xlsx"), VALUES)


def test_ditto_marks_swallow_no_rows(tmp_path):
    rows = "".join(f'{i},{v},"\n' for i, v in enumerate(VALUES))
    (tmp_path / "a").write_text("time,B,site\n" + rows)
    np.testing.assert_array_equal(jm.read_record(tmp_path / "a"), VALUES)


def cell(*items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def save_matlab_7_3(path, variables):
    """As MATLAB lays it out: transposed, with text as codes and cell arrays as references."""

    def store(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for key, item in value.items():
                store(node, key, item)
            return node
        if isinstance(value, str):
            kind = "char"
            data = np.uint16([[ord(letter)] for letter in value])
        elif np.asarray(value).dtype == object:
            items = [store(references, str(len(references)), item).ref for item in value]
            kind = "cell"
            data = np.array([items], h5py.ref_dtype)
        else:
            kind = "double"
            data = np.atleast_2d(value).T
        node = group.create_dataset(name, data=data)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        references = file.create_group("#refs#")
        for name, value in variables.items():
            store(file, name, value)


TRIAL = np.outer(np.arange(1, 11), VALUES)  # more channels than samples
LABELS = cell(*(f"G{i}-Z" for i in range(10)))
UNITS = cell("pT", "fT", *["V"] * 8)
TIME = np.arange(8) / 1e3
FIELDTRIP = {
    "matrix": {"trial": TRIAL, "time": TIME, "grad": {"unit": "mm", "chanunit": UNITS}},
    "header": {"trial": cell(TRIAL), "hdr": {"label": LABELS, "chanunit": UNITS}},
    "pieces": {
        "trial": cell(TRIAL[:, :5], TRIAL[:, 5:]),
        "time": cell(TIME[:5], TIME[5:]),
        "grad": {"label": LABELS[2::-1], "chanunit": UNITS[2::-1], "chanpos": np.ones((8, 3))},
    },
}


@pytest.mark.parametrize("save", [savemat, save_matlab_7_3])
@pytest.mark.parametrize("name", FIELDTRIP)
def test_fieldtrip(name, save, tmp_path):
    path = tmp_path / "a.mat"
    save(path, {"data": {"label": LABELS, "fsample": 1e3} | FIELDTRIP[name]})
    for column in ("G1-Z", 1, "data/trial:1"):
        record = jm.read_record(path, column)
        np.testing.assert_allclose([record.time, record], [TIME, 2 * VALUES])
        assert record.name == "G1-Z"
        assert record.units == "fT"


@pytest.mark.parametrize("save", [savemat, save_matlab_7_3])
def test_fieldtrip_epochs_are_channels_of_their_own(save, tmp_path):
    data = {"label": LABELS, "trial": cell(TRIAL, -TRIAL), "time": cell(TIME, TIME - 1)}
    save(tmp_path / "a.mat", {"data": data | {"grad": {"unit": "cm"}}})
    record = jm.read_record(tmp_path / "a.mat", "G1-Z:1")
    np.testing.assert_allclose([record.time, record], [TIME - 1, -2 * VALUES])
    assert record.units == ""


def test_a_unit_belongs_to_its_own_structure(tmp_path):
    coil = {"I": VALUES, "unit": "mA", "fs": 10}
    probe = {"B": VALUES, "unit": "pT", "fs": 20}
    savemat(tmp_path / "a.mat", {"place": {"unit": "mm"}, "coil": coil, "probe": probe})
    record = jm.read_record(tmp_path / "a.mat", "probe/B")
    assert record.units == "pT"
    assert record.time[1] == 0.05
    savemat(tmp_path / "a.mat", {"place": {"unit": "mm"}, "coil": coil, "B": VALUES})
    assert jm.read_record(tmp_path / "a.mat", "B").units == ""
