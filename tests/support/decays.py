"""Made-up decays whose truth is known, for the tests and the benchmarks of the fit."""

import numpy as np
import xarray as xr
from scipy import signal


def as_record(times, values):
    return xr.DataArray(values, {"time": times}, attrs={"units": "V"})


def assert_finds(result, **truths):
    for name, truth in truths.items():
        value = result.attrs[f"fitted_{name}"]
        stderr = result.attrs[f"fitted_{name}_stderr"]
        assert np.all(abs(value - truth) < 3.5 * stderr), f"{name} = {value} ± {stderr}"


def make_walk_through_hum(seed, walk, hum):
    """The frequency's variance grows by `walk` Hz² a second, among odd harmonics up to `hum`.

    Gives the record, and the frequency's mean weighted with the signal's power.
    """
    rng = np.random.default_rng(seed)
    t = np.arange(4096) / 8e3
    noise = rng.normal(0, 0.03, t.size)
    for k in range(1, 50, 2):
        noise += hum * rng.uniform(0.2, 1) * np.sin(2 * np.pi * 50.02 * k * t + rng.uniform(0, 7))
    hertz = 2137.3 + np.cumsum(rng.normal(size=t.size)) * (walk / 8e3) ** 0.5
    envelope = np.exp(-t / 0.2)
    wave = envelope * np.sin(2 * np.pi * np.cumsum(hertz) / 8e3)
    return as_record(t, wave + noise), np.average(hertz, weights=envelope**2)


def make_white(seed, noise=0.02):
    """The record, its frequency, and the Cramér–Rao bound on that with all else unknown."""
    rng = np.random.default_rng(seed)
    t = np.arange(2000) / 2e4
    hertz = rng.uniform(1e3, 8e3)
    envelope = np.exp(-t / 0.02)
    phase = 2 * np.pi * hertz * t + rng.uniform(0, 7)
    sin = envelope * np.sin(phase)
    cos = envelope * np.cos(phase)
    slopes = np.array([2 * np.pi * t * cos, cos, sin, t * sin, 1 + 0 * t]) / noise
    bound = np.linalg.inv(slopes @ slopes.T)[0, 0] ** 0.5
    return as_record(t, sin + noise * rng.normal(size=t.size)), hertz, bound


def make_tuned(seed, change=None, stretch=1):
    """Band-pass noise, odd harmonics of 50.02 Hz, and a partly Gaussian envelope.

    `change` is "step" or "walk". Gives the record, the frequency at each sample, and the envelope.
    """
    rng = np.random.default_rng(seed)
    t = np.arange(1, 8192 * stretch + 1) / 8e3
    noise = signal.lfilter(*signal.iirpeak(2150, 8, 8e3), rng.normal(size=t.size))
    noise = 0.03 * noise / noise.std() + 0.008 * rng.normal(size=t.size)
    for k in range(1, 50, 2):
        noise += rng.uniform(0.005, 0.03) * np.sin(2 * np.pi * 50.02 * k * t + rng.uniform(0, 7))
    walk = np.cumsum(rng.normal(size=t.size)) * (10 / 8e3) ** 0.5
    hertz = 2137.3 + {None: 0 * t, "step": 2.0 * (t > 0.2), "walk": walk}[change]
    envelope = np.exp(-t / stretch / 0.45 - (t / stretch / 0.37) ** 2)
    wave = envelope * np.sin(2 * np.pi * np.cumsum(hertz) / 8e3 + rng.uniform(0, 7))
    return as_record(t, wave + noise), hertz, envelope


def score_band(result, hertz, envelope):
    """The smoothed frequency's errors over its claimed ones, while the signal lasts."""
    error = result.larmor + result.omega_smoothed - 2 * np.pi * hertz
    return (error / result.smoothed_variance**0.5).values[envelope > 0.1]
