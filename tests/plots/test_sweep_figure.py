import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm

import jaxmag as jm
from drawn import assert_band, assert_line, two_stderrs


def sweep(**axes):
    """Its late errors are 1, 2, 3… in the order of the points."""
    shape = [len(values) for values in axes.values()]
    errors = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    late = xr.DataArray(errors**2, axes, list(axes))
    amse = late * xr.DataArray([100.0, 2.0, 6.0], {"time": [1.0, 2.0, 3.0]})
    attrs = {"job": "sweep", "swept": ",".join(axes)}
    return xr.Dataset({"late_amse": late, "amse": amse}, attrs=attrs)


def tick_labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_one_setting_gives_lines_in_its_order():
    grid = sweep(q=[100.0, 1.0, 10.0])
    grid["q"].attrs["units"] = "rad²/s³"
    grid["late_amse_stderr"] = grid.late_amse / 10
    for name, share in (("filter_variance", 1 / 4), ("quantum_limit", 1 / 100)):
        grid[name] = share * grid.amse
        grid[f"late_{name}"] = share * grid.late_amse
    (ax,) = jm.plot(grid).axes
    q = [1, 10, 100]
    errors = np.array([2.0, 3.0, 1.0])
    assert_line(ax, "√aMSE, ±2 s.e.", q, errors)
    assert_line(ax, "the filter's prediction", q, errors / 2)
    assert_line(ax, "quantum limit", q, errors / 10)
    assert_band(ax.collections[0], q, *np.sqrt(two_stderrs(errors**2, errors**2 / 10)))
    assert ax.get_xlabel() == "q (rad²/s³)"
    assert ax.get_ylabel() == "rms error in the later half of the run (rad/s)"
    assert ax.get_xscale() == "log"
    assert ax.get_yscale() == "log"


def test_an_old_result_is_averaged_over_its_later_saved_times():
    (ax,) = jm.plot(sweep(q=[1.0, 2.0]).drop_vars("late_amse")).axes
    assert_line(ax, "√aMSE", [1, 2], [2, 4])
    assert ax.get_ylabel() == "rms error at the later saved times (rad/s)"
    assert ax.get_xscale() == "linear"


def test_two_settings_give_a_heat_map_with_the_first_across():
    ax, colorbar = jm.plot(sweep(q=[1.0, 2.0, 3.0], kind=["a", "b"])).axes
    (mesh,) = ax.collections
    np.testing.assert_allclose(mesh.get_array(), [[1, 3, 5], [2, 4, 6]])
    assert isinstance(mesh.norm, LogNorm)
    assert ax.get_xlabel() == "q"
    assert tick_labels(ax.xaxis) == ["1", "2", "3"]
    assert tick_labels(ax.yaxis) == ["a", "b"]
    np.testing.assert_allclose(ax.get_xticks(), [0.5, 1.5, 2.5])
    assert colorbar.get_ylabel() == "rms error in the later half of the run (rad/s)"


def test_further_settings_are_held_at_their_first_value_and_named():
    grid = sweep(lone=[7.0], a=[1.0, 2.0], b=[1.0, 2.0], c=[0.5, 0.25])
    figure = jm.plot(grid.assign_attrs(failed_trajectories=2))
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), [[1, 5], [3, 7]])
    title = "c = 0.5; lone = 7; 2 trajectories lost lock, ran away or diverged"
    assert figure.get_suptitle() == title


def test_one_point_is_drawn_as_a_run():
    point = sweep(q=[1.0, 2.0]).isel(q=1).assign_attrs(gyromagnetic_ratio=1.0)
    (ax,) = jm.plot(point).axes
    assert_line(ax, "√aMSE", point.time, np.sqrt(point.amse))
