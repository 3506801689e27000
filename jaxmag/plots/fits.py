"""The figure of a fitted decay, which shows whether to believe it."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmag.jobs.experiment.files import load_experiment
from jaxmag.jobs.track.fitting.model import RecordModel
from jaxmag.jobs.track.fitting.regression.noise import Noise

from . import style
from .style import BLUE, GREEN, ORANGE, RED, legend, literal, panels
from .tracking import draw_field

_MOST_CYCLES_DRAWN = 60  # beyond them the fit is drawn by its envelope
_GREY = "0.6"


def fit_figure(result: xr.Dataset) -> Figure:
    figure, (top, middle, spectrum, field) = panels(4, height=2.0)
    unit = literal(result.attrs["record_units"] or "record's unit")
    _draw_record(top, middle, result, unit)
    _draw_spectrum(spectrum, result, unit)
    draw_field(
        field, result.isel(time=style.thin(result.sizes["time"])).where(result["model"].notnull())
    )
    for ax in (middle, field):
        ax.sharex(top)
    for ax in figure.axes[:4]:
        legend(ax)
    return style.finish_figure(figure)


def _find_extremes(
    x: np.ndarray, y: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over each run of so many samples: its middle, its least value and its greatest."""
    firsts = np.arange(0, len(x), width)
    return (
        x[np.minimum(firsts + width // 2, len(x) - 1)],
        np.fmin.reduceat(y, firsts),
        np.fmax.reduceat(y, firsts),
    )


def _draw_series(ax: Axes, x: np.ndarray, y: np.ndarray, color: str, label: str) -> None:
    """Thinning would alias a long one, so that is drawn by its range."""
    if (width := len(x) // 4000) < 3:
        ax.plot(x, y, color=color, linewidth=0.5, label=label)
    else:
        ax.fill_between(*_find_extremes(x, y, width), color=color, linewidth=0.3, label=label)


def _draw_record(top: Axes, middle: Axes, result: xr.Dataset, unit: str) -> None:
    times, label = style.time_axis(result["time"].values)
    record, model = result["record"].values, result["model"].values
    cycles = result.attrs["larmor"] * result.attrs["sample_period"] / (2 * np.pi)
    _draw_series(top, times, record, _GREY, "record")
    if cycles * len(times) < _MOST_CYCLES_DRAWN:
        top.plot(times, model, color=BLUE, linewidth=1.2, label="fit")
    else:
        width = max(int(2 / min(cycles, 0.5 - cycles + 1e-3)), len(times) // 150)
        centres, *edges = _find_extremes(times, model, width)
        top.plot(centres, np.transpose(edges), color=BLUE, linewidth=1.2)[0].set_label(
            "range of the fit"
        )
    if (out := np.isnan(model) & np.isfinite(record)).any():
        shown = np.flatnonzero(out)[style.thin(10 * int(out.sum()))]
        top.plot(times[shown], record[shown], ".", color=ORANGE, markersize=3, label="left out")
    top.set(xlabel=label, ylabel=f"signal ({unit})")
    _draw_series(middle, times, record - model, GREEN, "record − fit")
    middle.set(xlabel=label, ylabel=f"residual ({unit})")


def _draw_spectrum(ax: Axes, result: xr.Dataset, unit: str) -> None:
    period, experiment = result.attrs["sample_period"], load_experiment(result)
    used = np.flatnonzero(np.isfinite(result["model"].values))
    record, model = (result[name].values[used[0] : used[-1] + 1] for name in ("record", "model"))
    hertz, present = np.fft.rfftfreq(len(record), period)[1:], np.isfinite(model)
    # A decay is strongest at its start, which a tapered window would hide.
    for values, color, name in ((record, _GREY, "record"), (record - model, GREEN, "residual")):
        centred = np.where(present, values - values[present].mean(), 0)
        power = 2 * period * np.abs(np.fft.rfft(centred)[1:]) ** 2 / present.sum()
        firsts = np.arange(0, len(power), max(len(power) // 1500, 1))
        pooled = (
            np.maximum.reduceat(power, firsts)
            if name == "record"
            else np.add.reduceat(power, firsts) / np.diff(firsts, append=len(power))
        )
        ax.plot(hertz[firsts], np.sqrt(pooled), color=color, linewidth=0.5, label=name)
    reflections = RecordModel.from_text(experiment["readout.fitted_model"]).reflections
    variance = experiment["readout.gain"] ** 2 * experiment.sensor.efficiency / period
    noise, grid = (
        Noise(reflections, (variance * np.prod(1 - reflections**2)) ** 0.5),
        np.linspace(0, np.pi, 1024),
    )
    density = np.sqrt(2 * period * noise.find_power(grid))
    ax.plot(grid / (2 * np.pi * period), density, color="k", linewidth=1.1, label="noise model")
    line = result.attrs["larmor"] / (2 * np.pi)
    ax.plot(line, 0.97, "v", color=RED, transform=ax.get_xaxis_transform(), label="line")
    ax.set(xlabel="frequency (Hz)", ylabel=f"density ({unit}/√Hz)", yscale="log")
    ax.set_ylim(density.min() / 5, 3 * ax.get_ylim()[1])
    ax.set_xlim(0, min(hertz[-1], max(8 * line, hertz[min(len(hertz) - 1, 100)])))
