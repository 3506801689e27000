"""Records of instruments, made with NumPy and SciPy alone."""

import numpy as np
import xarray as xr
from scipy import linalg, signal

import jaxmag as jm

PERIOD = 5e-5
ATOMS = {"n_atoms": 1e11, "n_atoms_std": 0.0, "measurement_strength": 1e-7}
STILL = {"q": 0.0, "initial_std": 0.0}

SPIN_NOISE_TRUTH = {
    "sensor.kappa_loc": 800.0,
    "field.larmor": 2 * np.pi * 2000,
    "sensor.measurement_strength": 1e-7,
    "readout.gain": 3e-5,
}
SPIN_NOISE = jm.preset("ou").replace(
    {
        "sensor": ATOMS | {"kappa_loc": 500.0, "measurement_strength": 2e-7},
        "field": STILL | {"larmor": 2 * np.pi * 1900},
        "readout.offset": 0.0,
    }
)

DRIVEN_TRUTH = {
    "sensor.kappa_loc": 700.0,
    "modulation.z.amplitude": 0.5,
    "modulation.z.phase": 0.4,
    "readout.gain": 2e-3,
    "readout.offset": 0.3,
}
DRIVE = 2 * np.pi * 250
DRIVEN = jm.preset("pumped").replace(
    {
        "field": STILL | {"larmor": 0.0},
        "sensor.kappa_loc": 600.0,
        "modulation.z": {"amplitude": 0.4, "frequency": DRIVE, "phase": 0.45},
        "readout.phase": 0.0,
    }
)


def as_record(values, period=PERIOD, **attrs):
    time = np.arange(np.shape(values)[-1]) * period
    return xr.DataArray(values, {"time": time}, attrs=attrs)


def sampled_means(rng, drift, diffusion, start, size):
    """Each sample's mean of the last state of dx = drift·x dt + noise, exactly (Van Loan)."""
    n = len(drift)
    whole = linalg.block_diag(drift, 0.0)
    whole[n, n - 1] = 1 / PERIOD
    noise = linalg.block_diag(diffusion, 0.0)
    blocks = linalg.expm(PERIOD * np.block([[-whole, noise], [0 * whole, whole.T]]))
    flow = blocks[n + 1 :, n + 1 :].T
    kicks = rng.multivariate_normal(np.zeros(n + 1), flow @ blocks[: n + 1, n + 1 :], size)
    rates, modes = np.linalg.eig(flow[:n, :n])
    inputs = np.linalg.solve(modes, np.vstack([start, kicks[:-1, :n]]).T)
    states = modes @ [signal.lfilter([1], [1, -r], x) for r, x in zip(rates, inputs, strict=True)]
    return (flow[n, :n] @ states).real + kicks[:, n]


def photocurrent(rng, spin, gain, offset=0.0):
    shot = rng.normal(size=len(spin)) / PERIOD**0.5
    return as_record(gain * (2 * (1e-7 * 1e11) ** 0.5 * spin + shot) + offset, units="V")


def spin_noise(seed, size=2**14):
    """Unpolarised spins ½, whose fluctuations precess and decay."""
    rng = np.random.default_rng([seed, 1])
    decay, larmor, _, gain = SPIN_NOISE_TRUTH.values()
    drift = np.array([[-decay, -larmor], [larmor, -decay]])
    spin = sampled_means(rng, drift, decay / 2 * np.eye(2), rng.normal(0, 0.5, 2), size)
    return photocurrent(rng, spin, gain)


def driven(seed, size=2**13):
    """Pumped spins under a weak tone, from the moment of pumping. They stay linear in it."""
    rng = np.random.default_rng([seed, 2])
    decay, amplitude, phase, gain, offset = DRIVEN_TRUTH.values()
    width = decay + 500
    edges = np.arange(size + 1) * PERIOD
    # ⟨X⟩ falls from its pumped value to its steady one, and each part drives ⟨Y⟩.
    steady = 500 / width
    s = 1j * DRIVE

    def integral(rate):
        return np.diff(np.exp(rate * edges)) / (rate * PERIOD)

    response = steady * (integral(s) - integral(-width)) / (s + width)
    response += (1 - steady) * (integral(s - width) - integral(-width)) / s
    mean = 1e11**0.5 / 2 * amplitude * (np.exp(1j * phase) * response).real
    noise = sampled_means(rng, [[-width]], [[width / 2]], rng.normal(0, 0.5, 1), size)
    return photocurrent(rng, mean + noise, gain, offset)


def sweep(seed, shape="lorentzian", ramps=1, size=4000, noise=0.01, lag=0.0):
    """A resonance at 5 nT whose extremes lie 8 nT apart, with a slope of 0.5 mV/nT."""
    rng = np.random.default_rng([seed, 3])
    phase = np.linspace(0, ramps, ramps * size, endpoint=False)
    nanotesla = 25 * signal.sawtooth(np.pi * phase, 0.5)
    x = (nanotesla - 5 - lag * np.sign(np.gradient(nanotesla))) / 4
    curve = x / (1 + x * x) if shape == "lorentzian" else x * np.exp(-x * x / 2)
    coloured = signal.lfilter([1], [1, -0.5], rng.normal(size=len(x)))
    record = as_record(2e-3 * (curve + noise * coloured) + 1e-4, units="V")
    return record.assign_coords(field=("time", 1e-9 * nanotesla))
