"""Reading back what a figure shows."""

from pathlib import Path

import numpy as np

import jaxmag as jm


def saved(name):
    """A result that an earlier release saved, which spares the tests a simulation."""
    return jm.load_result(Path(__file__).parents[1] / "formats" / "8819dfc" / f"{name}.nc")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_line(ax, label, x, y):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    np.testing.assert_allclose(line.get_xdata(), x)
    np.testing.assert_allclose(line.get_ydata(), y)


def assert_band(band, x, lower, upper):
    """The outline of what `fill_between` drew spans these values at each x."""
    corners = np.concatenate([path.vertices for path in band.get_paths()])
    places = np.unique(corners[:, 0])
    heights = [corners[corners[:, 0] == place, 1] for place in places]
    np.testing.assert_allclose(places, x)
    np.testing.assert_allclose([min(values) for values in heights], lower)
    np.testing.assert_allclose([max(values) for values in heights], upper)


def two_stderrs(mean, stderr):
    """The edges of a Monte Carlo mean's band, which is symmetric in the logarithm."""
    factor = np.exp(2 * np.asarray(stderr) / np.asarray(mean))
    return np.asarray(mean) / factor, np.asarray(mean) * factor


def assert_right_axis(ax, label, scale):
    (right,) = ax.child_axes
    assert right.get_ylabel() == label
    np.testing.assert_allclose(right.get_ylim(), scale * np.array(ax.get_ylim()))


def assert_drawn(figure, values):
    """Some line or map of the figure shows these values, in any unit."""
    shown = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    maps = [mesh.get_array() for ax in figure.axes for mesh in ax.collections]
    shown += [np.ma.filled(mesh, np.nan).T for mesh in maps if mesh is not None]

    def normalise(array):
        array = np.asarray(array, float)
        return array / (np.nanmax(np.abs(array)) or 1.0)

    alike = [normalise(array) for array in shown if np.shape(array) == np.shape(values)]
    assert any(np.allclose(array, normalise(values), equal_nan=True) for array in alike)
