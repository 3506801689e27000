"""What all figures share."""

import io
from collections.abc import Callable
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from jaxmag.jobs.results.datasets import by_component, component_of
from jaxmag.model.units import Units, title_of, units_of

# Okabe and Ito's palette, which the colour-blind can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
CYCLE = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)
AXIS_COLORS = {"x": BLUE, "y": RED, "z": GREEN}
OTHER_COLORS = (ORANGE, PURPLE, SKY, "0.4")
Values: TypeAlias = np.ndarray | xr.DataArray

_COLUMN_WIDTH = 5.6  # inches, in which a legend still fits
_ABOVE_LEGEND = 34  # points
_MOST_DRAWN = 20_000  # points in a line: many to each pixel, and still quick to draw
_TESLA_UNITS = {"fT": 1e15, "pT": 1e12, "nT": 1e9, "µT": 1e6, "mT": 1e3}
# Ratios of an axis's largest value to its smallest.
_WORTH_LOG = 8  # about a decade, under which a logarithmic axis gains nothing
_WORTH_POWERS = 300  # from here on, the powers of ten alone give enough ticks
_WORTH_1_2_5 = 5  # below this, even 1, 2 and 5 give too few


def panel_grid(
    rows: int, columns: int, *, height: float, width: float, **options: Any
) -> tuple[Figure, list[list[Axes]]]:
    size = (width, 0.5 + height * rows)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for ax in axes.flat:
        ax.grid(alpha=0.25, linewidth=0.5)
    return figure, axes.tolist()


def panels(rows: int, *, height: float = 2.3, **options: Any) -> tuple[Figure, list[Axes]]:
    figure, axes = panel_grid(rows, 1, height=height, width=7, **options)
    return figure, [row[0] for row in axes]


def component_figure(
    result: xr.Dataset,
    rows: int,
    draw: Callable[[list[Axes], xr.Dataset], None],
    *,
    height: float = 2.3,
    **options: Any,
) -> Figure:
    """A column of panels for each component, which `draw` fills as for a scalar field."""
    parts = by_component(result)
    width = 7 if len(parts) == 1 else _COLUMN_WIDTH * len(parts)
    figure, grid = panel_grid(rows, len(parts), height=height, width=width, **options)
    for column, (name, part) in zip(zip(*grid, strict=True), parts.items(), strict=True):
        draw(list(column), part)
        if name:
            column[0].set_title(title_of(name), pad=_ABOVE_LEGEND, fontweight="bold")
    return figure


def units_in(part: xr.Dataset) -> Units:
    """Those of the one component that it holds."""
    return units_of(component_of(part))


def color_of(name: str, place: int) -> str:
    """That of a component or a channel, which has this place among its like."""
    return AXIS_COLORS.get(name, OTHER_COLORS[place % len(OTHER_COLORS)])


def legend(ax: Axes, columns: int = 4) -> None:
    """Above the panel, where it cannot cover data."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9,
        borderaxespad=0.1, columnspacing=1.2, handlelength=1.8,
    )  # fmt: skip


def error_band(
    ax: Axes,
    x: Values,
    mean: Values,
    stderr: Values,
    shape: Callable[[np.ndarray], np.ndarray],
    color: str,
) -> None:
    """Two standard errors around a positive Monte Carlo mean, which is drawn as shape(mean)."""
    mean = np.asarray(mean)
    with np.errstate(all="ignore"):  # as a factor, so that the band stays above zero
        factor = np.exp(2 * np.asarray(stderr) / mean)
        ax.fill_between(
            x, shape(mean / factor), shape(mean * factor), color=color, alpha=0.3, linewidth=0
        )


def add_right_axis(ax: Axes, scale: float, label: str) -> None:
    """A second axis, which shows the first one's values times `scale`."""
    conversions = (lambda left: np.multiply(left, scale), lambda right: np.divide(right, scale))
    ax.secondary_yaxis("right", functions=conversions).set_ylabel(label)


def tesla_unit(size: float) -> tuple[str, float]:
    """A unit that suits a field of this size (T), and how many of it make a tesla."""
    for unit, per_tesla in _TESLA_UNITS.items():
        if abs(size) * per_tesla < 1e3:
            return unit, per_tesla
    return "T", 1.0


def with_band(label: str) -> str:
    return f"{label}, ±2 s.e."


def _plain_ticks(axis: Axis) -> None:
    """On a logarithmic axis that spans little, ticks such as 0.5, 1, 2 instead of powers of ten."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale().endswith("log") and high < _WORTH_POWERS * low:
        if high > _WORTH_1_2_5 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        else:
            axis.set_major_locator(ticker.MaxNLocator(5))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())


def finish_figure(figure: Figure) -> Figure:
    for ax in figure.axes:
        for each in (ax, *ax.child_axes):  # pyright: ignore[reportAttributeAccessIssue]
            each.apply_aspect()  # a secondary axis learns its limits by this
            _plain_ticks(each.yaxis)
    return figure


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(variable: xr.DataArray) -> str:
    unit = variable.attrs.get("units", "1")
    return literal(variable.name) + ("" if unit == "1" else f" ({unit})")


def time_axis(times: np.ndarray) -> tuple[np.ndarray, str]:
    """Times in a unit that suits them, and the axis's label."""
    last = np.nanmax(np.abs(times))
    if last >= 0.5:
        return times * 1.0, "time (s)"
    if last >= 0.5e-3:
        return times * 1e3, "time (ms)"
    return times * 1e6, "time (µs)"


def is_geometric(values: np.ndarray) -> bool:
    """Whether values are spread more evenly on a logarithmic axis."""
    if values.dtype.kind not in "fiu" or len(values) < 2 or not np.all(values > 0):
        return False
    ordered = np.sort(values)
    if ordered[-1] <= _WORTH_LOG * ordered[0]:
        return False
    return bool(_unevenness(np.log(ordered)) <= _unevenness(ordered))


def _unevenness(ordered: np.ndarray) -> float:
    """The coefficient of variation of the gaps."""
    gaps = np.diff(ordered)
    return gaps.std() / gaps.mean()


def thinning(size: int) -> slice:
    """Every so many of a long series's points."""
    return slice(None, None, size // _MOST_DRAWN + 1)


def render(figure: Figure, *formats: str) -> list[bytes]:
    """The figure in each format. It is closed afterwards."""
    buffers = [io.BytesIO() for _ in formats]
    with plt.rc_context({"pdf.fonttype": 42}):  # TrueType, since journals refuse Type 3 fonts
        for buffer, kind in zip(buffers, formats, strict=True):
            figure.savefig(buffer, format=kind, dpi=200)
    plt.close(figure)
    return [buffer.getvalue() for buffer in buffers]
