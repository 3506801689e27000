"""Several cells and the comagnetometer, as small linear systems written without jaxmag."""

import numpy as np
from scipy import linalg

import jaxmag as jm

GAMMA = 4.398e10
OU = {"kind": "ou", "q": 100.0, "chi": 1.0}
GRADIENT = {"kind": "ou", "q": 1e5, "chi": 30.0, "initial_std": 40.0}
PAIR = jm.preset("pumped").replace(
    {
        "field": {"kind": "vector", "z": OU, "dz_dx": GRADIENT},
        "cells": {"a.x": -0.02, "b.x": 0.02},
        "run": {"trajectories": 256, "points": 20, "duration": 0.02},
    }
)
COMAGNETOMETER = jm.preset("comagnetometer")


def pumped_cells(experiment):
    """Each one's signal X, width Γ, information 4ηMN, place x, and γ over the reference."""
    for name in experiment.cells.names:

        def own(setting, name=name):
            return experiment[f"cells.{name}.sensor.{setting}"]

        width = own("kappa_loc") + own("pump_rate")
        yield (
            own("n_atoms") ** 0.5 / 2 * own("pump_rate") / width,
            width,
            4 * own("efficiency") * own("measurement_strength") * own("n_atoms"),
            experiment[f"cells.{name}.x"],
            own("gyromagnetic_ratio") / GAMMA,
        )


def steady_variances(experiment):
    """Of (dz_dx, z), from the algebraic Riccati equation of each ⟨Y⟩ and the two fields."""
    signal, width, information, place, ratio = np.transpose(list(pumped_cells(experiment)))
    fields = [GRADIENT, OU]
    drift = np.diag([*-width, *(-field["chi"] for field in fields)])
    drift[:-2, -2] = ratio * signal * place
    drift[:-2, -1] = ratio * signal
    noise = np.diag([*width / 2, *(field["q"] for field in fields)])
    reading = np.eye(len(drift), len(width))
    return np.diag(linalg.solve_continuous_are(drift.T, reading, noise, np.diag(1 / information)))[
        -2:
    ]


def comagnetometer_response(hertz, static, r=4.63e-3, b=4400.0, a=180.0, loss=0.01, width=100.0):
    """S_y for a unit of ω_z, of Ω_z and of a field along y that the alkali alone feels.

    It holds in fast exchange at P = ½.
    Across the pump a vector is y + iz, so that x̂ × v is iv and v × x̂ is −iv.
    """
    k, p = 4, 0.5
    q = (6 + 2 * p * p) / (1 + p * p)
    drift = np.array(
        [
            [(1j * k * (static + b) - width) / q, -1j * k * b * p / 2 / q],
            [-2j * r * a, 1j * r * (static + a * p) - loss],
        ]
    )
    inputs = np.array([[k * p / 2 / q, -p / 2, -1j * k * p / 2 / q], [r, -1, 0]])
    real = np.block([[drift.real, -drift.imag], [drift.imag, drift.real]])
    forcing = np.vstack([inputs.real, inputs.imag])
    return np.array(
        [np.linalg.solve(2j * np.pi * f * np.eye(4) - real, forcing)[0] for f in hertz]
    ).T
