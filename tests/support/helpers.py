import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

OU_PRESETS = ["ou", "ou-collective", "ou-mismatched", "ou-strong"]
# XLA's options that halve the time to compile, for a program that runs only briefly.
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def with_every_trajectory(experiment):
    return experiment.replace({"run.examples": experiment.run.trajectories})


def local_cluster(**options):
    from distributed import LocalCluster

    return LocalCluster(host="127.0.0.1", dashboard_address=None, **options)


def mean_ratio(result, expected):
    """The mean over time of aMSE/expected, and its standard error over whole trajectories."""
    each = ((result.omega - result.omega_estimate) ** 2 / np.asarray(expected)).mean("time").values
    return each.mean(), each.std() / len(each) ** 0.5


def textbook_filter(experiment, times):
    """The matched Kalman–Bucy filter of the classical twin, whose state is (true Y, ω).

    It has no backaction and shares no code with the package. Gives its variance and ξ².
    """
    s, f = experiment.sensor, experiment.field
    information, decay = (
        4 * s.efficiency * s.measurement_strength * s.n_atoms,
        s.kappa_loc + s.kappa_coll / 2,
    )

    def change(t, state):
        yy, yw, ww, v = state
        x = np.sqrt(s.n_atoms) / 2 * np.exp(-decay * t)
        diffusion = s.kappa_loc / 2 + s.kappa_coll * x * x
        return [
            2 * x * yw - 2 * decay * yy + diffusion + f.white_noise * x * x - information * yy**2,
            x * ww - (decay + f.chi) * yw - information * yy * yw,
            f.q - 2 * f.chi * ww - information * yw**2,
            diffusion - 2 * decay * v - information * v**2,
        ]

    start = [0.25, 0, f.initial_std**2, 0.25]
    y = solve_ivp(
        change, (0, times[-1]), start, "Radau", times, rtol=1e-9, atol=1e-22, first_step=1e-14
    ).y
    return y[2], 4 * y[3] * np.exp(2 * decay * times)


def rough_decay(seed, *, hertz=1813.0, amplitude=9.0, hum=0.7, memory=0.7):
    """1.5 s at 11 kHz, with coloured noise, mains harmonics, an offset and rounded stamps."""
    rng, t = np.random.default_rng(seed), np.arange(16500) / 11e3
    y = amplitude * np.exp(-t / 0.7) * np.sin(2 * np.pi * hertz * t + rng.uniform(0, 7)) + 3.3
    y += lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=t.size))
    y += sum(hum * np.sin(2 * np.pi * 50 * k * t + rng.uniform(0, 7)) for k in (1, 3, 35, 36, 37))
    return xr.DataArray(y * 1e-3, {"time": [float(f"{x:.6g}") for x in t]}, attrs={"units": "V"})
