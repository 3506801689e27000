import tracemalloc

import h5py
import nptdms
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

import jaxmag as jm
from jaxmag.records.binary import sizes
from jaxmag.records.clocks.sampling import even_clock, place_on_clock

TIMES = np.arange(12) * 2e-3
VALUES = np.array([1.5, -0.25, 3, 0.125, -7.5, 2, 0.5, -1.75, 4, 0.75, -3.5, 1.25])


def rows(form, scale=1):
    return "".join(
        form.format(t=t * scale, v=v, i=i, w=2 * v) + "\n"
        for i, (t, v) in enumerate(zip(TIMES, VALUES, strict=True))
    )


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "record.txt").write_bytes(text.encode(encoding))
    return jm.read_record(tmp_path / "record.txt", **options)


PLAIN = "time_s,B_pT\n" + rows("{t:.3f},{v}")
LAYOUTS = {
    "plain": (PLAIN, {}),
    "semicolons": (PLAIN.replace(",", ";").replace(".", ","), {}),
    "tabs": (PLAIN.replace(",", "\t").replace(".", ","), {}),
    "capitals": (PLAIN.upper(), {}),
    "bars": (PLAIN.replace(",", " | "), {}),
    "quoted commas": ("time_s,B_pT\n" + rows('"{t:.3f}","{v}"').replace(".", ","), {}),
    "aligned": ("  Time (ms)   B (pT)\n" + rows("{t:10.1f} {v:9.3f}", 1e3), {}),
    "numpy header": ("# Time (ms), B (pT)\n" + rows("{t:e} {v:e}", 1e3), {}),
    "slash units": ("t / µs,B / pT\n" + rows("{t:.0f},{v}", 1e6), {}),
    "units row": (
        "Title, with 2 commas, here\n\nZeit;Feld\n[ms];[pT]\n\n" + rows("{t:.1f};{v};", 1e3),
        {},
    ),
    "blank rows and a footer": (
        PLAIN.replace("0.010,", "\n,\n# paused\n0.010,") + "\nEnd of data\n",
        {},
    ),
    "numbers in the preamble": ("12\nGain,3\n1,2\nrun A\n" + PLAIN, {}),
    "time last": ("B_pT,time_s\n" + rows("{v},{t:.3f}"), {}),
    "index first": (",time_s,B_pT\n" + rows("{i},{t:.3f},{v}"), {}),
    "text column": ("site,time_s,B_pT,flag\n" + rows("north,{t:.3f},{v},ok"), {}),
    "two time columns": (
        "t (s),A (pT),t (s),B (pT)\n" + rows("{i},{w},{t:.3f},{v}"),
        {"column": "B"},
    ),
    "by position": ("time,a_pT,b_pT\n" + rows("{t:.3f},{w},{v}"), {"column": 1}),
    "no header": (rows("{t:.3f},{v}"), {"unit": "pT"}),
    "numbered header": ("0,1\n" + rows("{t:.3f},{v}"), {"unit": "pT"}),
    "values alone": (rows("{v}"), {"unit": "pT", "sample_rate": 500}),
    "values with commas": ("B (pT)\n" + rows("{v}").replace(".", ","), {"sample_rate": 500}),
    "counted": ("sample,B_pT\n" + rows("{i},{v}"), {"sample_rate": 500}),
    "stated rate": ("# Sample rate: 0.5 kHz\n# Unit: pT\n" + rows("{v}"), {}),
    "stated step": ("dt (ms),2\nX0,0\nB [pT]\n" + rows("{v}"), {}),
    "step beside": ("X,CH1,Start,Increment,\nSequence,pT,0,2e-3\n" + rows("{i},{v},"), {}),
    "iso dates": ("when,B_pT\n" + rows("2024-03-01T10:00:{t:06.3f}+01:00,{v}"), {}),
    "date and clock": ("Date;Time;B_pT\n" + rows("01.02.2024;23:59:{t:06.3f};{v}"), {}),
    "no time unit": ("t,B_pT\n" + rows("{t:.0f},{v}", 1e3), {"time_unit": "ms"}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_text_layouts(name, tmp_path):
    record = read(tmp_path, LAYOUTS[name][0], **LAYOUTS[name][1])
    np.testing.assert_allclose(record.time, TIMES, atol=1e-12)
    np.testing.assert_array_equal(record, VALUES)
    assert record.attrs["units"] == "pT"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(encoding, newline, tmp_path):
    record = read(tmp_path, LAYOUTS["slash units"][0].replace("\n", newline), encoding)
    xr.testing.assert_allclose(record, xr.DataArray(VALUES, {"time": TIMES}))


@pytest.mark.parametrize("marker", ["", "NaN", "N/A", "#N/A", "--"])
@pytest.mark.parametrize("row", [0, 5])
def test_missing_values_keep_their_place(marker, row, tmp_path):
    expected = np.where(np.arange(12) == row, np.nan, VALUES)
    np.testing.assert_array_equal(
        read(tmp_path, PLAIN.replace(f",{VALUES[row]}\n", f",{marker}\n")), expected
    )
    if marker or row:
        lone = "B\n" + "".join(f"{marker if i == row else v}\n" for i, v in enumerate(VALUES))
        np.testing.assert_array_equal(read(tmp_path, lone, sample_rate=1), expected)


def test_rows_of_nines_are_missing_with_a_warning(tmp_path):
    with pytest.warns(jm.JaxmagWarning, match="99999"):
        assert np.isnan(read(tmp_path, PLAIN.replace("-7.5", "99999"))[4])


def test_thousands_and_midnight(tmp_path):
    record = read(tmp_path, 'time,B\n23:59:59,"20,826.85"\n00:00:00,"20,826.5"\n00:00:01,999.5\n')
    assert list(record.values) == [20826.85, 20826.5, 999.5]
    assert list(record.time.values) == [
        0,
        1,
        2,
    ]
    record = read(
        tmp_path, "t;B\n01/02/2024 23:59:59;1,5\n02/02/2024 00:00:00;2\n02/02/2024 00:00:01;3\n"
    )
    assert list(record.time.values) == [0, 1, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,a,b\n" + rows("{t:.3f},{v},{w}"), {}, "several channels.*`column`"),
        (PLAIN, {"column": "B_pt_"}, "Did you mean B_pT"),
        (PLAIN, {"column": 1}, "none of the channels"),
        (rows("{v}"), {}, "no time column.*`sample_rate`"),
        (rows("{i},{v}"), {}, "`sample_rate`"),
        (PLAIN.replace("0.010,", "0.001,"), {}, "backwards at sample 6.*`sample_rate`"),
        (PLAIN, {"sample_rate": 100}, "own times give 500 Hz"),
        (PLAIN, {"unit": "nT"}, "file says 'pT'"),
        (PLAIN.replace("time_s", "time (ticks)"), {}, "`time_unit`"),
        ("timestamp,B\n1700000000000,1.5\n1700000000002,2\n1700000000004,1\n", {}, "`time_unit`"),
        (PLAIN.replace("-7.5", "-7.5x"), {}, "line 6 has '-7.5x'"),
        (PLAIN.replace("0.000,", "#DIV/0!,"), {}, "sample 1 has no time"),
        (PLAIN.replace("-7.5", "-7,5"), {}, "line 6 has 3 columns"),
        (PLAIN + PLAIN, {}, "line 14.*interrupts"),
        (rows("{t:.3f} {v} {w}").replace(" -7.5", ""), {"column": 0}, "line 5 has 2 columns"),
        ("1,25\n2,5\n3,75\n", {}, "`decimal`"),
        ("t\tB\n1\t20,826\n2\t20,827\n3\t20,829\n", {}, "`decimal`"),
        ("day,B\n01/02/2024,1.5\n01/03/2024,2\n01/04/2024,1\n", {}, "day or the month"),
        ("time,B\n", {}, "no rows of numbers"),
        ("\0\1\2\3" * 9, {}, "not text"),
    ],
)
def test_ambiguity_is_an_error_that_names_the_remedy(text, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize("seed", range(10))
def test_even_clock_survives_rounding_jitter_and_gaps(seed):
    rng = np.random.default_rng(seed)
    step = 10 ** rng.uniform(-4, -3)
    index = np.arange(3000)
    true = 0.3 + step * index
    gapped = np.delete(index, rng.choice(index[1:-1], 1 + 4 * seed))
    for stamps, expected in (
        (np.round(true, 4), index),
        (np.round(true, 3), index),
        (true + step * rng.uniform(-0.4, 0.4, 3000), index),
        (np.round(true, 6)[gapped], gapped),
    ):
        clock = even_clock(stamps)
        start, found, places = clock.start, clock.step, clock.ticks(len(stamps))
        np.testing.assert_array_equal(places, expected)
        np.testing.assert_allclose(start + found * places, true[expected], atol=0.1 * step)


def test_a_row_that_is_absent_late_in_a_long_record_is_found():
    index = np.delete(np.arange(200_000), 199_990)
    np.testing.assert_array_equal(even_clock(1e-3 * index).ticks(len(index)), index)


@pytest.mark.parametrize("rate", [700, 800, 960])
def test_rounded_stamps_that_pass_for_a_faster_clock_are_warned_of(rate):
    stamps = np.delete(np.round(np.arange(4000) / rate, 3), 2000)
    with pytest.warns(jm.JaxmagWarning, match="with rounded stamps"):
        place_on_clock(stamps, len(stamps))


@pytest.mark.parametrize("share", [0.01, 0.4])
def test_rows_that_are_absent_by_chance_leave_the_clock_in_no_doubt(share):
    index = np.flatnonzero(np.random.default_rng(0).random(4000) > share)
    assert place_on_clock(1e-3 * index, len(index)).step == pytest.approx(1e-3)


def save_binary(kind, path):
    if kind == "npz":
        np.savez(path, time_ms=TIMES * 1e3, B=VALUES)
    elif kind == "npy":
        np.save(path, np.c_[TIMES, VALUES].T)
    elif kind == "mat":
        savemat(path, {"scope": {"B": VALUES[:, None], "fs": 500.0, "note": "text"}})
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("run/B", data=VALUES).attrs.update({"dt": 2e-3, "units": "pT"})
    elif kind == "tdms":
        notes = {"wf_increment": 2e-3, "wf_start_offset": 0.0, "unit_string": "pT"}
        with nptdms.TdmsWriter(path) as writer:
            writer.write_segment([nptdms.ChannelObject("run", "B", VALUES, notes)])
    else:
        dates = np.datetime64("2024-01-01") + (TIMES * 1e6).round().astype("m8[us]")
        xr.DataArray(VALUES, {"time": dates}, name="B").to_netcdf(
            path, engine={"nc": "h5netcdf", "cdf": "scipy"}[kind]
        )


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "h5", "nc", "cdf", "tdms"])
def test_binary_formats(kind, tmp_path):
    path = tmp_path / f"record.{kind}"
    save_binary(kind, path)
    xr.testing.assert_allclose(
        jm.read_record(path, unit="pT"), xr.DataArray(VALUES, {"time": TIMES})
    )
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="record"):
        jm.read_record(path)


def save_bytes(kind, path, size):
    """A channel of one-byte numbers, and a short one, as compactly as the format allows."""
    short = np.arange(5, dtype="i1")
    long = np.zeros(size - 5, "i1")
    if kind == "npy":
        np.save(path, np.zeros(size, "i1"))
    elif kind == "fields.npy":
        np.save(path, np.zeros(size // 4, [("a", "i1"), ("b", "i1", 3)]))
    elif kind == "npz":
        np.savez_compressed(path, a=short, b=long)
    elif kind in ("mat", "zipped.mat"):
        savemat(path, {"a": short, "b": long}, do_compression=kind != "mat")
    elif kind == "nested.mat":
        savemat(path, {"run": {"a": short[:3], "more": {"b": long}}}, do_compression=True)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["a"] = short
            file.create_dataset("b", (size // 5 - 1,), [(name, "i1") for name in "vwxyz"])
    elif kind == "tdms":
        with nptdms.TdmsWriter(path) as writer:
            writer.write_segment(
                [nptdms.ChannelObject("run", "a", short), nptdms.ChannelObject("run", "b", long)]
            )
    else:
        engine = {"nc": "h5netcdf", "cdf": "scipy"}[kind]
        xr.Dataset({"a": ("m", short), "b": ("n", long)}).to_netcdf(path, engine=engine)


@pytest.mark.parametrize(
    "kind",
    ["npy", "fields.npy", "npz", "mat", "zipped.mat", "nested.mat", "h5", "nc", "cdf", "tdms"],
)
def test_a_file_past_the_limit_is_refused_from_its_header(kind, tmp_path, monkeypatch):
    size = 10**7
    path = tmp_path / f"large.{kind}"
    save_bytes(kind, path, size)
    monkeypatch.setattr(sizes, "MOST_VALUES", size)
    assert jm.read_record(path, 0, sample_rate=1).size > 1
    monkeypatch.setattr(sizes, "MOST_VALUES", size - 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="more than the limit of 9,999,999 values"):
            jm.read_record(path, 0, sample_rate=1)
        assert tracemalloc.get_traced_memory()[1] < size / 2
    finally:
        tracemalloc.stop()


def test_track_does_not_load_a_huge_file_to_see_if_it_is_a_result(cli):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("B", (10**13,), "f8", chunks=(1000,))
    code, _, errors = cli("track", "huge.h5", "--fit")
    assert code == 2
    assert "limit of 500,000,000 values" in errors


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(ValueError, match="cannot be read"):
        jm.read_record(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "channels", "size", "start", "step", "first", "unit"),
    [
        ("fields/mcg_kiel.csv", 1, 1188, 0, 5e-3, -2.991, "pT"),
        ("fields/ecg_mitdb100.csv", 1, 3600, 0, 1 / 360, -0.145, "mV"),
        ("fields/geomagnetic_boulder.sec", 4, 901, 0, 1, 20826.85, "nT"),
        ("instruments/moku.csv", 3, 2000, -1.500259552, 195.22e-6, 1.4267765284e-02, "V"),
        ("instruments/keysight.csv", 2, 2000, -1e-6, 1e-9, -402.01005e-06, "V"),
        ("instruments/rigol.csv", 4, 1200, -3e-7, 5e-10, 3.28, "V"),
        ("instruments/labview.lvm", 2, 10, 0, 39.0625e-6, 0.914018, "Newtons"),
        ("instruments/tektronix_layout.csv", 1, 8, -4e-6, 2e-6, 0.12, "V"),
        ("instruments/picoscope_layout.csv", 1, 8, -4e-6, 2e-6, 120, "mV"),
    ],
)
def test_real_files(shared, name, channels, size, start, step, first, unit):
    record = jm.read_record(shared / "data" / name, 0)
    assert record.size == size
    assert record[0] == first
    assert record.attrs["units"] == unit
    assert record.time[0] == pytest.approx(start, rel=1e-6)
    np.testing.assert_allclose(np.diff(record.time), step, rtol=1e-5)
    assert jm.read_record(shared / "data" / name, channels - 1).notnull().all()
    with pytest.raises(ValueError, match="none of the channels"):
        jm.read_record(shared / "data" / name, channels)
