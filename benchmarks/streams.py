"""A long record through the filter, and one recorded heartbeat."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxmag as jm

from .timing import apart, table, timed

PERIOD, LARMOR, DECAY, Q, AMPLITUDE = 1 / 11e3, 2 * np.pi * 1.8e3, 0.01, 1.0, 9.0
SETTINGS = {
    "field": {"larmor": LARMOR, "q": Q, "chi": 0, "initial_std": 1},
    "sensor": {
        "kappa_loc": DECAY,
        "n_atoms_std": 0,
        "measurement_strength": AMPLITUDE**2 / PERIOD / 1e26,
    },
    "readout": {"sample_period": PERIOD, "gain": PERIOD**0.5, "offset": 0, "phase": 0},
    "control.kind": "none",
}
LAB = jm.preset("ou").replace(SETTINGS)


def record(size):
    """A slow decay with unit noise, each sample the mean over its period."""
    t = (np.arange(size) + 0.5) * PERIOD
    height = AMPLITUDE * np.sinc(LARMOR * PERIOD / (2 * np.pi))
    return height * np.exp(-DECAY * t) * np.sin(LARMOR * t) + np.random.default_rng(0).normal(
        size=size
    )


def dynamax_filter():
    """The same model for Dynamax: the state is (X, Y, ω) at the middle of each sample."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def moved(s):
        cos, sin = jnp.cos((LARMOR + s[2]) * PERIOD), jnp.sin((LARMOR + s[2]) * PERIOD)
        fade = np.exp(-DECAY * PERIOD)
        return jnp.array([fade * (cos * s[0] - sin * s[1]), fade * (sin * s[0] + cos * s[1]), s[2]])

    half = LARMOR * PERIOD / 2
    model = ParamsNLGSSM(
        initial_mean=AMPLITUDE * jnp.array([np.cos(half), np.sin(half), 0]),
        initial_covariance=jnp.diag(jnp.array([0, 0, 1.0])),
        dynamics_function=moved,
        dynamics_covariance=jnp.diag(jnp.array([0, 0, Q * PERIOD])),
        emission_function=lambda s: np.sin(half) / half * s[1:2],
        emission_covariance=jnp.eye(1),
    )
    return jax.jit(lambda y: extended_kalman_filter(model, y[:, None]).filtered_means[:, 2])


def tracked(size):
    values = xr.DataArray(record(size), {"time": np.arange(size) * PERIOD})
    return (values.nbytes * 2 + jm.track(values, LAB.replace({"run.smooth": True})).nbytes) / 1e9


def heartbeat():
    real = Path(__file__).parents[2] / "shared/data/fields/mcg_kiel.csv"
    made_up = {"values": 10 * np.sin(np.arange(1188) / 10), "sample_rate": 200, "unit": "pT"}
    field = {"kind": "waveform", "start": 1.0} | ({"path": real} if real.exists() else made_up)
    changes = {
        "field": field,
        "sensor.repump_period": 5e-3,
        "run.duration": 4.935,
        "run.points": 5000,
    }
    experiment = jm.preset("ou").replace(changes | {"filter.field.q": 0.01, "run.trajectories": 1})
    seconds = timed(lambda: jm.simulate(experiment, backend="xla"))[0]
    print(
        f"\nOne trajectory of a {'real' if real.exists() else 'made-up'} 4.9 s heartbeat "
        f"takes {seconds:.2f} s."
    )


def main():
    rows = []
    for size in (10**6, 10**7):
        data, memory = apart(f"from benchmarks.streams import tracked\nanswer = tracked({size})")
        rows.append((f"{size:,}", data, memory - data))
    table(
        "`track` with the smoother.",
        ("Samples", "Input and output (GB)", "Other memory (GB)"),
        rows,
    )
    heartbeat()
