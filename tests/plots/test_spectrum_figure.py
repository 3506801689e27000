import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from drawn import assert_band, assert_line, legend_of, saved, two_stderrs


def test_the_sensitivity_and_its_budget_are_in_femtotesla():
    result = saved("spectrum")
    ax = jm.plot(result.isel(frequency=slice(None, None, -1))).axes[0]
    assert_line(ax, "total", result.frequency, 1e15 * result.sensitivity)
    for source in result["source"].values:
        assert_line(ax, source, result.frequency, 1e15 * result.budget.sel(source=source))
    assert ax.get_ylabel() == "sensitivity (fT/√Hz)"
    assert ax.get_yscale() == "log"


def test_the_response_is_a_bode_plot():
    result = saved("spectrum").assign_attrs(bandwidth=1234.0)
    _, gain, phase = jm.plot(result).axes
    np.testing.assert_allclose(gain.lines[0].get_xdata(), result.frequency)
    np.testing.assert_allclose(gain.lines[0].get_ydata(), result.response)
    np.testing.assert_allclose(phase.lines[0].get_ydata(), 180 / np.pi * result.response_phase)
    assert legend_of(gain) == ["bandwidth 1234 Hz"]
    assert gain.get_yscale() == "log"
    assert phase.get_ylabel() == "phase (°)"
    assert phase.get_xlabel() == "frequency (Hz)"
    assert phase.get_xscale() == "log"


@pytest.mark.parametrize(
    ("unit", "size", "shown", "scale"),
    [("T", 1e-13, "fT", 1e15), ("T", 1e-7, "nT", 1e9), ("V", 1e-7, "V", 1)],
)
def test_a_records_noise_is_in_a_unit_that_suits_it(unit, size, shown, scale):
    values = size * np.random.default_rng(0).standard_normal(512)
    record = xr.DataArray(values, {"time": np.arange(512) / 100}, name="B", attrs={"units": unit})
    result = jm.spectrum(record)
    top, bottom = jm.plot(result).axes

    scaled = scale * result
    assert_line(top, "B", result.frequency, scaled.density)
    assert_band(top.collections[0], result.frequency, scaled.density_lower, scaled.density_upper)
    assert legend_of(top) == ["95 % band", "B"]
    assert top.get_ylabel() == f"density ({shown}/√Hz)"

    edges = two_stderrs(scaled.allan_deviation, scaled.allan_deviation_stderr)
    assert_line(bottom, "overlapping, ±2 s.e.", result.tau, scaled.allan_deviation)
    assert_band(bottom.collections[0], result.tau, *edges)
    assert bottom.get_ylabel() == f"Allan deviation ({shown})"
    for ax in (top, bottom):
        assert ax.get_xscale() == "log"
        assert ax.get_yscale() == "log"
