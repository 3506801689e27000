"""Make the manual's pictures and its example recordings: `python docs/tools/figures.py`."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import jaxmag as jm
from jaxmag.plots import style

DOCS = Path(__file__).parents[1]
DECAY = DOCS / "decay.csv"


def write_decay():
    """Protons at 2128.82 Hz, which is 50 µT, in a tuned coil's noise and mains hum."""
    rng, t = np.random.default_rng(1), np.arange(1, 6001) / 8000
    coil = signal.lfilter(*signal.iirpeak(2130, 4, fs=8000), rng.normal(0, 20, t.size))
    hum = sum(12 / k * np.sin(2 * np.pi * 50.02 * k * t + rng.uniform(0, 7)) for k in (1, 3, 5))
    line = 80 * np.exp(-t / 0.4) * np.sin(2 * np.pi * 2128.82 * t + 1)
    rows = np.c_[1e3 * t, 15 + line + coil + hum + rng.normal(0, 2, t.size)]
    header = "# A made-up decay of protons at 2128.82 Hz.\nTime (ms),Signal (mV)"
    np.savetxt(DECAY, rows, fmt=("%.3f", "%.1f"), delimiter=",", header=header, comments="")


def write_zero_field():
    """A sensor of 1 mV/nT with 2 pT/√Hz of its own, whose room a second sensor sees."""
    rng = np.random.default_rng(2)
    t = np.arange(2000) / 1000
    coil = 0.06 * signal.sawtooth(np.pi * t, 0.5)
    x = (500 * coil - 4) / 6
    out = 6 * x / (1 + x * x) + rng.normal(0, 0.045, t.size)
    options = {"fmt": ("%.3f", "%.3f", "%.5f"), "delimiter": ",", "comments": ""}
    header = "# A made-up sweep.\nTime (s),out (mV),coil (V)"
    np.savetxt(DOCS / "sweep.csv", np.c_[t, out, coil], header=header, **options)
    t = np.arange(4000) / 1000
    room = signal.lfilter([0.01], [1, -0.99], rng.normal(0, 0.3, t.size))
    room += 0.1 * np.sin(2 * np.pi * 60 * t)
    rows = np.c_[t, room + rng.normal(0, 0.045, t.size), room + rng.normal(0, 0.005, t.size)]
    header = "# A made-up record of noise.\nTime (s),out (mV),room (nT)"
    np.savetxt(DOCS / "noise.csv", rows, header=header, **options)


def loop():
    figure, ax = plt.subplots(figsize=(8, 2.9), layout="constrained")
    places = {
        "field": (0, 1), "sensor": (1, 1), "readout": (2, 1), "filter": (3, 1),
        "control": (3, 0), "coil": (1, 0),
    }  # fmt: skip
    notes = ("the signal", "atoms and light", "the detector", "EKF or lock-in", "LQR", "feedback")
    for (name, (x, y)), note in zip(places.items(), notes, strict=True):
        color = style.ORANGE if x == 3 else style.SKY
        ax.add_patch(plt.Rectangle((x - 0.3, y - 0.22), 0.6, 0.44, color=color, alpha=0.3, lw=0))
        ax.text(x, y + 0.07, name, ha="center", va="center", family="monospace", weight="bold")
        ax.text(x, y - 0.09, note, ha="center", va="center", fontsize=9)
    arrows = (
        ((0.3, 1), (0.7, 1), "ω", (0.5, 1.08)),
        ((1.3, 1), (1.7, 1), "y", (1.5, 1.08)),
        ((2.3, 1), (2.7, 1), "samples", (2.5, 1.08)),
        ((3.3, 1), (3.7, 1), r"$\tilde\omega\pm\sigma$", (3.5, 1.08)),
        ((3.1, 0.78), (3.1, 0.22), "estimates", (3.32, 0.5)),
        ((2.9, 0.22), (2.9, 0.78), "command", (2.68, 0.5)),
        ((2.7, 0), (1.3, 0), "command, after the latency", (2, 0.08)),
        ((1, 0.22), (1, 0.78), "u ≈ −ω", (0.82, 0.5)),
    )
    for tail, head, label, place in arrows:
        ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": "k"})
        ax.text(*place, label, ha="center", va="center", fontsize=9)
    ax.set(xlim=(-0.35, 3.75), ylim=(-0.27, 1.27))
    ax.axis("off")
    return figure


def pumping():
    figure, axes = style.panels(4, height=0.95, sharex=True)
    t = np.linspace(0, 4, 2001)
    schemes = (
        ("Pumped once: the default", t < 0.02, t >= 0),
        ("Pumped again and again: repump_period, dead_time", t % 2 < 0.02, t % 2 < 1.7),
        ("Steady pump: pump_rate", 0.3 + 0 * t, t >= 0),
        ("Bell–Bloom: pump_rate, pump_duty", (t + 0.05) % 0.4 < 0.1, t >= 0),
    )
    for ax, (title, pump, probe) in zip(axes, schemes, strict=True):
        ax.fill_between(t, 1.0 * pump, color=style.RED, label="pump")
        ax.fill_between(t, -0.35 * probe - 0.1, -0.1, color=style.SKY, lw=0, label="probe")
        ax.set_title(title, loc="left", fontsize=9)
        ax.set(ylim=(-0.5, 1.1), xlim=(-0.03, 4), xticks=[], yticks=[], frame_on=False)
    axes[-1].set_xlabel("time →")
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 0.7), ncols=2, frameon=False, fontsize=9)
    return figure


def tracking():
    return jm.plot(jm.simulate(jm.preset("ou")))


def sweep():
    over = {
        "sensor.measurement_strength": np.geomspace(1e-10, 1e-5, 11),
        "sensor.kappa_coll": np.geomspace(1e-9, 1e-4, 11),
    }
    return jm.plot(jm.sweep(jm.preset("ou"), over, method="predict"))


def tuning():
    return jm.plot(jm.tune(jm.preset("ou-collective").replace({"filter.field.q": 1e4})))


def sensitivity():
    return jm.plot(jm.spectrum(jm.preset("lab")))


def sampling():
    periods, short = np.array([0.25, 0.5, 1, 2, 4, 8]), {"run.duration": 1.6e-4, "run.points": 20}
    continuous = jm.preset("ou").replace(short)
    sampled = jm.sweep(continuous, {"readout.sample_period": 1e-6 * periods}, method="predict")
    ratios = sampled.late_amse.values / float(jm.predict(continuous).late_amse)
    figure, (ax,) = style.panels(1, height=2.6)
    ax.semilogx(periods, ratios, "o-", color=style.GREEN)
    for period, ratio in zip(periods, ratios, strict=True):
        ax.annotate(f"{ratio:.2f}", (period, ratio), (-22, 6), textcoords="offset points")
    ax.set(xlabel="sample period (µs)", ylabel="aMSE over the continuous one")
    ax.set_xticks(periods, [f"{period:g}" for period in periods])
    ax.minorticks_off()
    ax.margins(0.08, 0.15)
    return figure


def smoothing():
    changes = {"run.smooth": True, "run.duration": 3e-3, "run.trajectories": 1}
    run = jm.simulate(jm.preset("pumped").replace(changes)).isel(example=0)
    run = run.sel(time=slice(1e-3, None))
    figure, (ax,) = style.panels(1, height=2.6)
    ax.plot(1e3 * run.time, run.omega, color=style.BLUE, linewidth=1, label="true field")
    ax.plot(1e3 * run.time, run.omega_estimate, color=style.RED, linewidth=1, label="filter")
    ax.plot(1e3 * run.time, run.omega_smoothed, color="k", label="smoother")
    ax.set(xlabel="time (ms)", ylabel=r"$\omega-\bar\omega$ (rad/s)")
    style.legend(ax)
    return figure


def fit():
    return jm.plot(jm.track(jm.read_record(DECAY), fit=True, species="proton"))


def noise():
    return jm.plot(jm.spectrum(jm.read_record(DECAY)))


def calibration():
    out, coil = (jm.read_record(DOCS / "sweep.csv", column) for column in ("out", "coil"))
    ramps = out.assign_coords(field=("time", 500e-9 * coil.values))
    return jm.plot(jm.spectrum(jm.read_record(DOCS / "noise.csv", "out"), calibration=ramps))


def state():
    return jm.plot_state(jm.preset("ou-exact"))


PICTURES = (
    loop, pumping, tracking, sweep, tuning, sensitivity, sampling, smoothing, fit, noise, state,
    calibration,
)  # fmt: skip

if __name__ == "__main__":
    write_decay()
    write_zero_field()
    for draw in PICTURES:
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw().savefig(DOCS / "images" / f"{draw.__name__}.png", dpi=90)
