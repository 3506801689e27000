import numpy as np
import pytest

import jaxmag as jm
from drawn import assert_band, assert_line, saved, two_stderrs


@pytest.fixture
def tuning():
    return saved("tuning").assign_coords(time=1e-3 * np.arange(1, 9))


def test_the_objective_and_the_settings_are_drawn_by_iteration(tuning):
    top, middle, _ = jm.plot(tuning).axes
    q = tuning["filter.field.q"].values
    np.testing.assert_allclose(top.lines[0].get_xdata(), tuning.iteration)
    np.testing.assert_allclose(top.lines[0].get_ydata(), tuning["objective"])
    assert top.get_ylabel() == "objective"
    assert_line(middle, "filter.field.q", tuning.iteration, q / q[0])
    assert middle.get_yscale() == "log"


def test_a_setting_that_starts_at_zero_is_drawn_as_it_is(tuning):
    tuning["filter.field.q"] = ("iteration", [0.0, 1.0, 2.0, 3.0])
    middle = jm.plot(tuning).axes[1]
    assert_line(middle, "filter.field.q", tuning.iteration, [0, 1, 2, 3])
    assert middle.get_yscale() == "linear"


def test_a_sensitivity_is_in_femtotesla(tuning):
    top, _ = jm.plot(tuning.drop_vars("amse").assign_attrs(band=[1.0, 10.0])).axes
    np.testing.assert_allclose(top.lines[0].get_ydata(), 1e15 * tuning["objective"])
    assert top.get_ylabel() == "sensitivity (fT/√Hz)"


def test_the_check_shows_the_errors_before_and_after(tuning):
    ax = jm.plot(tuning).axes[2]
    ms = np.arange(1, 9)
    for stage, band in zip(("before", "after"), ax.collections, strict=True):
        check = tuning.sel(stage=stage).isel(truth=0)
        assert_line(ax, f"√aMSE {stage}, ±2 s.e.", ms, np.sqrt(check.amse))
        assert_band(band, ms, *np.sqrt(two_stderrs(check.amse, check.amse_stderr)))
    assert_line(ax, "quantum limit", ms, np.sqrt(tuning.quantum_limit.sel(stage="after")[0]))
    assert ax.get_xlabel() == "time (ms)"
    assert ax.get_ylabel() == "error (rad/s)"
