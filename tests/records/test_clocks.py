"""Clocks as loggers write them, and time coordinates as users build them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmag as jm


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, **options):
        """With a last column B that counts the rows."""
        rows = [
            ",".join([*map(str, row), f"{i}.5"]) for i, row in enumerate(zip(*columns, strict=True))
        ]
        (tmp_path / "log.csv").write_text("\n".join([f"{header},B", *rows, ""]))
        record = jm.read_record(tmp_path / "log.csv", "B", **options)
        np.testing.assert_array_equal(record, np.arange(len(rows)) + 0.5)
        return record

    return read


def written(start, seconds, form):
    return (pd.Timestamp(start) + pd.to_timedelta(seconds, "s")).strftime(form)


@pytest.mark.parametrize("zeros", [True, False])
@pytest.mark.parametrize(
    ("start", "step", "size", "form"),
    [
        ("10:00:00", 1, 1800, "%H%M%S.0"),
        ("09:58:30", 1, 200, "%H%M%S"),
        ("04:10:00", 3, 200, "%H%M%S"),  # among a spreadsheet's serial days
        ("23:59:00", 0.2, 600, "%H%M%S.%f"),
        ("23:59:00", 0.25, 2400, "%H%M%S"),  # coarser than the samples
        ("10:00:55", 1, 10, "%H%M%S"),
        ("10:00:00", 45, 50, "%H%M%S"),
        ("10:00:00", 60, 200, "%H%M%S"),
        ("20:00:00", 3600, 50, "%H%M%S"),
        ("22:00:00", 60, 300, "%H%M"),
        ("2024-02-28 23:59:00", 1, 200, "%Y%m%d%H%M%S"),
        ("2024-02-28 10:00:00", 0.5, 20, "%Y%m%d%H%M%S.%f"),
        ("2024-12-31 23:00:00", 600, 20, "%Y%m%d%H%M"),
        ("2024-12-31 23:59:00", 1, 200, "%y%m%d%H%M%S"),
        ("2024-02-27", 3600, 200, "%Y%m%d%H"),
        ("2024-02-27", 86400, 50, "%Y%m%d"),
    ],
)
def test_a_clock_in_digits(start, step, size, form, zeros, read):
    seconds = step * np.arange(size)
    stamps = [s if zeros else f"{float(s):.16g}" for s in written(start, seconds, form)]
    record = read("time", stamps)
    np.testing.assert_allclose(record.time - record.time[0], seconds, atol=0.02 * step)


def test_a_base_station_file(tmp_path):
    stamps = written("10:00:00", np.arange(1800), "%H%M%S.0")
    rows = "".join(f"{stamp} {48000 + i % 7}.25 99\n" for i, stamp in enumerate(stamps))
    (tmp_path / "base.txt").write_text("/time nT sq\n" + rows)
    record = jm.read_record(tmp_path / "base.txt", "nT")
    np.testing.assert_array_equal(record.time, np.arange(1800))
    assert record.units == "nT"
    assert record.start == "10:00:00"


@pytest.mark.parametrize("date", ["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d"])
def test_a_clock_in_digits_beside_its_date(date, read):
    seconds = np.r_[0:200, 2 * 86400 + np.r_[0:100]]
    start = "2024-02-27 23:59:00"
    record = read("date,time", written(start, seconds, date), written(start, seconds, "%H%M%S"))
    np.testing.assert_array_equal(record.time, seconds)


@pytest.mark.parametrize(
    ("header", "options"),
    [("hhmm", {}), ("Time (HHMM)", {}), ("time_hhmm", {}), ("UTC", {"time_unit": "hhmm"})],
)
def test_a_clock_whose_form_is_stated(header, options, read):
    seconds = 60 * np.arange(30)
    record = read(header, written("10:00", seconds, "%H%M"), **options)
    np.testing.assert_array_equal(record.time, seconds)


@pytest.mark.parametrize(
    ("stamps", "form", "seconds"),
    [
        ([1057, 1058, 1059, 1100, 1101], "hhmm", [0, 60, 120, 180, 240]),
        ([1057, 1058, 1059, 1100, 1101], "hhmmss", [0, 1, 2, 3, 4]),
        ([101500, 101600, 101700], "hhmmss", [0, 60, 120]),
        ([101503, 101519, 101607, 101658, 101731], "hhmmss", [0, 16, 64, 115, 148]),
    ],
)
def test_an_ambiguous_clock_is_a_question(stamps, form, seconds, read):
    with pytest.raises(ValueError, match=f"`time_unit` to .*'{form}'"):
        read("time", stamps)
    np.testing.assert_allclose(read("time", stamps, time_unit=form).time, seconds)
    np.testing.assert_allclose(read("time", stamps, time_unit="s").time, stamps)


@pytest.mark.parametrize(
    ("header", "form", "step"),
    [
        ("time", "%d%H%M%S", 1),
        ("time", "%j%H%M%S", 5),
        ("time", "%H.%M%S", 1),
        ("time", "%Y%m%d.%H%M%S", 1),
        ("time (h)", "%H.%M", 60),
        ("time (s)", "%H%M%S", 1),
    ],
)
def test_a_clock_in_other_digits_is_a_question(header, form, step, read):
    stamps = written("2025-03-24 10:00", step * np.arange(300), form)
    with pytest.raises(ValueError, match="jump from 59 to 100.*`time_unit`"):
        read(header, stamps)


def test_pauses_that_look_like_a_clock_can_be_declared(read):
    seconds = np.add.outer(np.arange(5), np.arange(60) / 100).ravel().round(2)
    np.testing.assert_allclose(read("time (s)", seconds, time_unit="s").time, seconds)
    np.testing.assert_allclose(read("time (s)", seconds + 0.25).time, seconds + 0.25)


def test_a_number_that_is_no_clock_is_named(read):
    with pytest.raises(ValueError, match="sample 2 has the time 101575, which is not hhmmss"):
        read("time", [101500, 101575], time_unit="hhmmss")


@pytest.mark.parametrize("start", [0, 1000, 100_000, 20_240_301, 1_700_000_000])
@pytest.mark.parametrize(("step", "size"), [(0.1, 500), (1, 28), (1, 300), (50, 40), (1000, 9)])
def test_true_seconds_stay_seconds(start, step, size, read):
    seconds = start + step * np.arange(size)
    np.testing.assert_allclose(read("time", seconds.round(1)).time, seconds, rtol=0, atol=1e-6)


def test_seconds_in_bursts_stay_seconds(read):
    seconds = np.add.outer(100_000 + 1000 * np.arange(5), np.arange(30)).ravel()
    np.testing.assert_array_equal(read("time", seconds).time, seconds)


@pytest.mark.parametrize(
    "stamped",
    [slice(100, None), slice(2500, None), slice(0, 300), slice(0, None, 700), slice(5, 6)],
    ids=str,
)
@pytest.mark.parametrize("layout", ["Counter,Date,Time", "Date,Time", "time_s,A"])
def test_stamps_in_only_some_rows(layout, stamped, read):
    seconds = np.arange(3000) / 1e3
    start = "2025-03-04 10:00:00"
    has_stamp = np.isin(seconds, seconds[stamped])
    columns = {
        "Counter": 7000 + np.arange(3000),
        "A": np.ones(3000),
        "Date": np.where(has_stamp, written(start, seconds, "%Y-%m-%d"), ""),
        "Time": np.where(has_stamp, written(start, seconds, "%H:%M:%S.%f"), ""),
        "time_s": np.where(has_stamp, seconds.astype(str), ""),
    }
    chosen = [columns[name] for name in layout.split(",")]
    record = read(layout, *chosen, sample_rate=1000)
    np.testing.assert_allclose(record.time, seconds)
    if "Date" in layout:
        assert pd.Timestamp(record.start) == pd.Timestamp(start)
    with pytest.raises(ValueError, match="(has|is) no time.*`sample_rate`"):
        read(layout, *chosen)


def test_sparse_stamps_still_check_the_rate(read):
    stamps = [f"10:00:{i // 100:02d}" if i % 100 == 0 else "" for i in range(1000)]
    with pytest.warns(jm.JaxmagWarning, match="stamps give 100 Hz"):
        read("time", stamps, sample_rate=200)


def test_a_date_that_is_written_only_when_it_changes(read):
    record = read("date,time", ["2025-03-04", "", "2025-03-06", ""], ["10:00", "11:00"] * 2)
    np.testing.assert_array_equal(record.time / 3600, [0, 1, 48, 49])


LOOP = np.cumsum(np.random.default_rng(0).uniform(0.066, 0.1, 500)).round(5)
LOOP_RATE = 499 / np.ptp(LOOP)


def test_a_log_timed_by_software_has_a_spectrum(read):
    with pytest.raises(ValueError, match=f"`sample_rate`.*{LOOP_RATE:.5g} Hz"):
        jm.spectrum(read("time_s", LOOP))
    with pytest.warns(jm.JaxmagWarning, match="stray from that clock"):
        record = read("time_s", LOOP, sample_rate=LOOP_RATE)
    np.testing.assert_allclose(record.time, np.linspace(LOOP[0], LOOP[-1], 500))
    assert jm.spectrum(record).sample_period == pytest.approx(1 / LOOP_RATE)


def test_a_rate_that_the_stamps_contradict(read):
    with pytest.warns(jm.JaxmagWarning, match=f"stamps give {LOOP_RATE:.5g} Hz"):
        read("time_s", LOOP, sample_rate=12.5)
    for rate in (6, 24, 1000):
        with pytest.raises(ValueError, match=f"own times give {LOOP_RATE:g} Hz"):
            read("time_s", LOOP, sample_rate=rate)


def test_a_pause_in_a_software_log_stays_a_gap(read):
    with pytest.warns(jm.JaxmagWarning) as caught:
        record = read(
            "time_s", LOOP + 40 / LOOP_RATE * (np.arange(500) >= 300), sample_rate=LOOP_RATE
        )
    assert "1 gap(s), the first before sample 301. About 40 rows" in str(caught[0].message)
    assert jm.spectrum(record).missing_samples == 40


@pytest.mark.parametrize("absent", [0, 200])
def test_rows_that_arrive_in_packets(absent, read):
    index = np.r_[0:400, 400 + absent : 1000]
    arrivals = (index // 20 * 0.2 + index % 20 * 1e-4).round(4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        record = read("time_s", arrivals, sample_rate=100)
    np.testing.assert_allclose(record.time, index / 100)
    assert any("gap" in str(warning.message) for warning in caught) == bool(absent)


TICKS = np.arange(400)
DURATIONS = TICKS * np.timedelta64(2, "ms")
COORDINATES = {
    "ms": ("time", 2 * TICKS, {"units": "ms"}),
    "us": ("time", 2e3 * TICKS, {"unit": "us"}),
    "µs": ("time", 2e3 * TICKS, {"Units": "µs"}),
    "ns": ("time", 2e6 * TICKS, {"units": b"ns"}),
    "min": ("time", TICKS / 3e4, {"units": "min"}),
    "h": ("time", TICKS / 1.8e6, {"units": "hours"}),
    "word": ("time", 2 * TICKS, {"units": "milliseconds"}),
    "since": ("time", 2 * TICKS, {"units": "milliseconds since 2024-03-01 10:00"}),
    "name": ("time_ms", 2 * TICKS),
    "long name": ("time", 2 * TICKS, {"long_name": "Time (ms)"}),
    "durations": ("time", DURATIONS),
    "dates": ("time", np.datetime64("2024-03-01") + DURATIONS),
    "zoned": ("time", pd.Timestamp("2024-03-01", tz="Europe/Warsaw") + pd.to_timedelta(DURATIONS)),
}
NOISE = np.random.default_rng(0).normal(size=400)


def over(coordinate, values=NOISE):
    return xr.DataArray(values, {coordinate[0]: coordinate}, coordinate[0])


@pytest.mark.parametrize("name", COORDINATES)
def test_a_time_coordinate_is_converted(name):
    assert jm.spectrum(over(COORDINATES[name])).sample_period == pytest.approx(2e-3, rel=1e-9)


@pytest.mark.parametrize(
    ("coordinate", "message"),
    [
        (("time", TICKS, {"units": "fortnights"}), "'fortnights'"),
        (("time", TICKS, {"units": "s", "unit": "ms"}), "'ms' and 's'"),
        (("time", TICKS.astype(str)), "neither numbers"),
        (("time", np.where(TICKS == 7, np.timedelta64("NaT", "ms"), DURATIONS)), "at sample 8"),
    ],
)
def test_a_time_that_cannot_be_converted_is_refused(coordinate, message):
    for job in (jm.spectrum, lambda record: jm.track(record, fit=True)):
        with pytest.raises(ValueError, match=message):
            job(over(coordinate))


def test_track_converts_the_times_of_a_record_and_its_control(short):
    experiment = short.replace({"readout.gain": 1.0, "readout.offset": 0.0})
    micro = ("time", TICKS + 1, {"units": "µs"})
    control = over(("time", (TICKS + 1) * np.timedelta64(1, "us")), np.zeros(400))
    with warnings.catch_warnings(action="ignore"):  # this noise is not that sensor's
        result = jm.track(over(micro), experiment, control=control)
    np.testing.assert_allclose(result.time, (TICKS + 1) * 1e-6)
    with pytest.raises(ValueError, match="control's times part from the record's"):
        jm.track(over(micro), experiment, control=over(COORDINATES["ms"], np.zeros(400)))
