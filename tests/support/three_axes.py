"""Experiments with three axes, and the Bloch equations as an independent reference."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxmag as jm

W = 2 * np.pi * 1e4
HANLE = jm.preset("hanle")
TRIAXIAL = jm.preset("triaxial")
ONE_PROBE = HANLE.replace({"modulation.z.amplitude": 0, "sensor.probes": "y"})
TWO_PROBES = ONE_PROBE.replace({"sensor.probes": "yz", "field.y.kind": "ou", "field.y.q": 100})
ALONG_THE_PUMP = ONE_PROBE.replace(
    {"field.x.kind": "constant", "field.x.larmor": W / 10, "control.kind": "none"}
)
STRONG = {"sensor.measurement_strength": 1e-6}


def static(experiment, omega):
    """The experiment with these static parts along x, y and z."""
    parts = zip("xyz", omega, strict=True)
    return experiment.replace({f"field.{axis}.larmor": float(part) for axis, part in parts})


def bloch(omega_at, span, start, pump=500.0, relaxation=1000.0, times=None):
    """The polarisation over (axis, time)."""

    def change(t, p):
        return np.cross(omega_at(t), p) - relaxation * p + [pump, 0, 0]

    return solve_ivp(change, (0, span), start, "DOP853", times, rtol=1e-12, atol=1e-14).y


def periodic_bloch(omega_at, period, **rates):
    """Its Fourier coefficients over (axis, harmonic), as cosine part − i·sine part."""
    ends = [bloch(omega_at, period, start, **rates)[:, -1] for start in np.eye(4, 3, -1)]
    monodromy = np.transpose(ends[1:] - ends[0])
    start = np.linalg.solve(np.eye(3) - monodromy, ends[0])
    curve = bloch(omega_at, period, start, times=np.arange(256) * period / 256, **rates)
    parts = np.fft.rfft(curve) / 128
    parts[:, 0] /= 2
    return parts


def draw_three_axes(seed):
    """Each seed has one of eight structures, so that many draws share a compilation."""
    rng = np.random.default_rng([seed, 3])
    structure = seed % 8

    def spread(low, high):
        return 10 ** rng.uniform(low, high)

    n_atoms = spread(7, 14)
    width = spread(1.5, 4)
    base = width * spread(-0.3, 1.5)
    changes = {
        "sensor.n_atoms": n_atoms,
        "sensor.measurement_strength": width * spread(-1, 3) / n_atoms,
        "sensor.efficiency": spread(-1, 0),
        "sensor.pump_rate": width * spread(-1, 0),
        "sensor.depolarisation": width * spread(-1, 0),
        "sensor.kappa_loc": width * spread(-3, 0),
        "sensor.light_shift": width * rng.normal(),
        "control.gain": width * spread(0, 3) / n_atoms**0.5,
        "run.duration": spread(-0.3, 1) / width,
        "run.points": int(spread(0, 1.5)),
        "run.trajectories": 256,
    }
    for axis in "xyz":
        size = width * spread(-4, -1.5)
        changes[f"field.{axis}.initial_std"] = size
        changes[f"field.{axis}.q"] = size**2 * width * spread(-3, 0)
        changes[f"field.{axis}.chi"] = width * spread(-3, 1)
        changes[f"field.{axis}.larmor"] = width * rng.normal()
    for axis, multiple in zip("yz", rng.choice([2, 3, 5], 2, replace=False), strict=True):
        changes[f"modulation.{axis}.frequency"] = multiple * base
        changes[f"modulation.{axis}.amplitude"] = multiple * base * spread(-0.7, 0.5)
        changes[f"modulation.{axis}.phase"] = rng.uniform(0, 2 * np.pi)
    period = spread(-1.5, -0.7) / base
    changes |= {
        0: {},
        1: {"control.kind": "none", "sensor.probes": "yz"},
        2: {"readout.sample_period": period, "readout.latency": period * rng.uniform(1, 2)},
        3: {"coil.axes": "yz", "coil.bandwidth": width * spread(0, 2), "sensor.probes": "xy"},
        4: {"sensor.kind": "alignment", "sensor.probes": "xy"},
        5: {"sensor.kind": "alkali", "sensor.spin_exchange": width * spread(0, 3)},
        6: {"sensor.n_atoms_std": n_atoms * spread(-3, -1.3), "sensor.scattering": n_atoms / 1e3},
        7: {"sensor.repump_period": changes["run.duration"] / rng.uniform(1, 4)},
    }[structure]
    if structure == 1:
        del changes["control.gain"]
    return TRIAXIAL.replace(changes)
