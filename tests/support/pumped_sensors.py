"""Random pumped sensors of spin ½, and the closed form of their sensitivity."""

import numpy as np

import jaxmag as jm

GAMMA = 4.398e10


def closed_form(experiment, hertz):
    """The spin noise's part and the shot noise's (T/√Hz)."""
    s = experiment.sensor
    rate = linewidth(experiment)
    x = s.n_atoms**0.5 / 2 * s.pump_polarisation * s.pump_rate / rate * np.sinc(s.pump_duty or 0)
    information = 4 * s.n_atoms * s.measurement_strength * s.efficiency
    information /= s.efficiency * s.probe_squeezing + 1 - s.efficiency
    if s.pump_duty:  # half of the time the spin is along the beam, and a sample is a mean
        turns = experiment.field.larmor * (experiment.readout.sample_period or 0) / (2 * np.pi)
        information *= np.sinc(turns) ** 2 / 2
    shot = (rate**2 + (2 * np.pi * hertz) ** 2) / information
    return np.sqrt(2 * np.array([rate / 2 + 0 * hertz, shot])) / x / GAMMA


def linewidth(experiment):
    s = experiment.sensor
    return s.kappa_loc + s.pump_rate + s.scattering * s.measurement_strength


def sensitivity(experiment, hertz):
    return np.hypot(*closed_form(experiment, hertz))


def frequencies(experiment):
    """From well inside the line to beyond it, but far below the Larmor frequency."""
    omega = np.minimum(
        linewidth(experiment) * np.array([0.03, 0.5, 3]), experiment.field.larmor / 50
    )
    return np.unique(omega) / (2 * np.pi)


def draw_sensor(seed):
    """By turns steady and pulsed, continuous and sampled, with ω̄/Γ from 10 to 10⁶."""
    rng = np.random.default_rng(seed)
    pulsed = seed % 2 == 1
    sampled = seed % 4 >= 2
    rate = 10 ** rng.uniform(0.5, 3.5)
    larmor = rate * 10 ** rng.uniform(1, 6)
    pumped_share = rng.uniform(0.1, 0.9)
    n_atoms = 10 ** rng.uniform(9, 13)
    sensor = {
        "n_atoms": n_atoms,
        "n_atoms_std": 0,
        "measurement_strength": rate / n_atoms * 10 ** rng.uniform(-1.5, 1.5),
        "kappa_loc": rate * (1 - pumped_share),
        "pump_rate": rate * pumped_share,
        "efficiency": rng.uniform(0.3, 1),
        "pump_polarisation": rng.uniform(0.3, 1),
        "pump_duty": rng.uniform(0.02, 0.6) if pulsed else None,
    }
    period = None
    if sampled and pulsed:
        period = 2 * np.pi / larmor / rng.choice([3, 4, 5, 8, 3.5, 6.37])
    elif sampled:
        period = 10 ** rng.uniform(-3, -1.5) / rate
    # A filter that is from 1 to 30 times as fast as the line, whatever the other settings.
    experiment = jm.preset("pumped").replace(
        {"sensor": sensor, "field.larmor": larmor, "readout.sample_period": period}
    )
    bandwidth = rate * 10 ** rng.uniform(0, 1.5)
    noise = GAMMA * sensitivity(experiment, np.array(bandwidth / (2 * np.pi)))
    q = float(noise * bandwidth) ** 2 / 2
    field = {"q": q, "chi": rate / 100, "initial_std": (q / bandwidth) ** 0.5}
    return experiment.replace({"field": field, "control.gain": rate / n_atoms**0.5})
