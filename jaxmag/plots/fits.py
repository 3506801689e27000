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
_ENVELOPE_POINTS = 150  # at most, roughly
# A record has some 4000 ranges across the page, and is drawn as a line if each would have under 3.
_RANGES = 4000
_FEWEST_IN_RANGE = 3
_LEFT_OUT_THINNING = 10  # dots cover more than a line does, so they are thinned this much more
_SPECTRUM_POINTS = 1500  # about one to a pixel
_MODEL_POINTS = 1024  # of the noise model's smooth curve
_SHOWN_HARMONICS = 8  # the frequency axis reaches this multiple of the line
_FEWEST_BINS = 100  # and this far in any case
_GREY = "0.6"


def fit_figure(result: xr.Dataset) -> Figure:
    figure, (top, middle, spectrum, field) = panels(4, height=2.0)
    unit = literal(result.attrs["record_units"] or "record's unit")
    _draw_record(top, middle, result, unit)
    _draw_spectrum(spectrum, result, unit)
    thinned = result.isel(time=style.thinning(result.sizes["time"]))
    draw_field(field, thinned.where(result["model"].notnull()))
    for ax in (middle, field):
        ax.sharex(top)
    for ax in (top, middle, spectrum, field):
        legend(ax)
    return style.finish_figure(figure)


def _ranges(x: np.ndarray, y: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over each run of so many samples: its middle, its least value and its greatest."""
    firsts = np.arange(0, len(x), width)
    middles = np.minimum(firsts + width // 2, len(x) - 1)
    return x[middles], np.fmin.reduceat(y, firsts), np.fmax.reduceat(y, firsts)


def _draw_series(ax: Axes, x: np.ndarray, y: np.ndarray, color: str, label: str) -> None:
    """Thinning would alias a long one, so that is drawn by its range."""
    width = len(x) // _RANGES
    if width < _FEWEST_IN_RANGE:
        ax.plot(x, y, color=color, linewidth=0.5, label=label)
    else:
        ax.fill_between(*_ranges(x, y, width), color=color, linewidth=0.3, label=label)


def _draw_model(ax: Axes, times: np.ndarray, model: np.ndarray, cycles_per_sample: float) -> None:
    if cycles_per_sample * len(times) < _MOST_CYCLES_DRAWN:
        ax.plot(times, model, color=BLUE, linewidth=1.2, label="fit")
        return
    # A range spans two periods: of the line, or of its beat with the Nyquist frequency.
    beat = 0.5 - cycles_per_sample + 1e-3  # never quite zero
    width = max(int(2 / min(cycles_per_sample, beat)), len(times) // _ENVELOPE_POINTS)
    centres, lower, upper = _ranges(times, model, width)
    ax.plot(centres, lower, color=BLUE, linewidth=1.2, label="range of the fit")
    ax.plot(centres, upper, color=BLUE, linewidth=1.2)


def _draw_record(top: Axes, middle: Axes, result: xr.Dataset, unit: str) -> None:
    times, label = style.time_axis(result["time"].values)
    record = result["record"].values
    model = result["model"].values
    cycles_per_sample = result.attrs["larmor"] * result.attrs["sample_period"] / (2 * np.pi)
    _draw_series(top, times, record, _GREY, "record")
    _draw_model(top, times, model, cycles_per_sample)
    left_out = np.flatnonzero(np.isnan(model) & np.isfinite(record))
    if left_out.size:
        shown = left_out[style.thinning(_LEFT_OUT_THINNING * left_out.size)]
        top.plot(times[shown], record[shown], ".", color=ORANGE, markersize=3, label="left out")
    top.set(xlabel=label, ylabel=f"signal ({unit})")
    _draw_series(middle, times, record - model, GREEN, "record − fit")
    middle.set(xlabel=label, ylabel=f"residual ({unit})")


def _periodogram(values: np.ndarray, present: np.ndarray, period: float) -> np.ndarray:
    """One-sided, and untapered: a decay is strongest at its start, which a window would hide."""
    centred = np.where(present, values - values[present].mean(), 0)
    return 2 * period * np.abs(np.fft.rfft(centred)[1:]) ** 2 / present.sum()


def _noise_model(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies (Hz), and the amplitude density of the noise that the fit assumed."""
    period = result.attrs["sample_period"]
    experiment = load_experiment(result)
    reflections = RecordModel.from_text(experiment["readout.fitted_model"]).reflections
    variance = experiment["readout.gain"] ** 2 * experiment.sensor.efficiency / period
    innovation_std = (variance * np.prod(1 - reflections**2)) ** 0.5
    angles = np.linspace(0, np.pi, _MODEL_POINTS)  # rad a sample
    power = Noise(reflections, innovation_std).power_at(angles)
    return angles / (2 * np.pi * period), np.sqrt(2 * period * power)


def _draw_spectrum(ax: Axes, result: xr.Dataset, unit: str) -> None:
    period = result.attrs["sample_period"]
    used = np.flatnonzero(np.isfinite(result["model"].values))
    fitted = slice(used[0], used[-1] + 1)
    record = result["record"].values[fitted]
    model = result["model"].values[fitted]
    present = np.isfinite(model)
    hertz = np.fft.rfftfreq(len(record), period)[1:]

    # Bins are pooled: the record's by their peak to keep its lines, the residual's by their mean.
    firsts = np.arange(0, len(hertz), max(len(hertz) // _SPECTRUM_POINTS, 1))
    peaks = np.maximum.reduceat(_periodogram(record, present, period), firsts)
    sums = np.add.reduceat(_periodogram(record - model, present, period), firsts)
    means = sums / np.diff(firsts, append=len(hertz))
    ax.plot(hertz[firsts], np.sqrt(peaks), color=_GREY, linewidth=0.5, label="record")
    ax.plot(hertz[firsts], np.sqrt(means), color=GREEN, linewidth=0.5, label="residual")

    model_hertz, density = _noise_model(result)
    ax.plot(model_hertz, density, color="k", linewidth=1.1, label="noise model")
    line = result.attrs["larmor"] / (2 * np.pi)
    ax.plot(line, 0.97, "v", color=RED, transform=ax.get_xaxis_transform(), label="line")

    ax.set(xlabel="frequency (Hz)", ylabel=f"density ({unit}/√Hz)", yscale="log")
    ax.set_ylim(density.min() / 5, 3 * ax.get_ylim()[1])
    highest = max(_SHOWN_HARMONICS * line, hertz[min(len(hertz) - 1, _FEWEST_BINS)])
    ax.set_xlim(0, min(hertz[-1], highest))
