"""Steady Kalman filters of the `pumped` sensor with electronics, from SciPy and nothing of ours."""

import numpy as np
from scipy import linalg


def build_model(experiment):
    """(A, Q, H, R) of the state (Y, ω, low-passed photocurrent), with the shot noise in Q."""
    s, f, r = experiment.sensor, experiment.field, experiment.readout
    decay = s.kappa_loc + s.pump_rate
    x = s.n_atoms**0.5 / 2 * s.pump_rate / decay
    gain = 2 * s.efficiency * (s.measurement_strength * s.n_atoms) ** 0.5
    a = np.array([[-decay, x, 0], [0, -f.chi, 0], [r.bandwidth * gain, 0, -r.bandwidth]])
    turning = x * x * (f.white_noise + experiment.coil.noise)
    q = np.diag([decay / 2 + turning, f.q, r.bandwidth**2 * s.efficiency])
    return a, q, np.array([[0.0, 0.0, 1.0]]), np.array([[r.noise * s.efficiency]])


def continuous_variance(experiment):
    a, q, h, r = build_model(experiment)
    return linalg.solve_continuous_are(a.T, h.T, q, r)[1, 1]


def sampled_variance(experiment):
    """Just after a sample, with its integral as a fourth state, discretised as Van Loan did."""
    a, q, h, r = build_model(experiment)
    a, q = np.block([[a, np.zeros((3, 1))], [h, 0]]), linalg.block_diag(q, r)
    parts = 2**10  # in one piece the exponential of −A would overflow
    both = linalg.expm(np.block([[-a, q], [0 * a, a.T]]) * experiment.readout.sample_period / parts)
    f, noise = both[4:, 4:].T, both[4:, 4:].T @ both[:4, 4:]
    for _ in range(10):
        f, noise = f @ f, f @ noise @ f.T + noise
    f[:, 3], p = 0, np.diag([0.25, 1, 0, 0])
    for _ in range(20_000):
        p = f @ p @ f.T + noise
        p = p - np.outer(p[3], p[3]) / p[3, 3]
    return p[1, 1]
