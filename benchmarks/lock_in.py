"""The tuned lock-in against the Kalman filter and the smoother."""

import warnings

import numpy as np

import jaxmag as jm

from .timing import table

PUMPED = jm.preset("pumped").replace({"run.duration": 0.02})
ONCE = PUMPED.replace({"sensor.pump_rate": 0})
CASES = {
    "steady pump": (PUMPED, 1e4),
    "decaying spin, for 3 T₂": (ONCE.replace({"run.duration": 6e-3}), 1e4),
    "re-pumping every 2 T₂, 10 % dead time": (
        ONCE.replace({"sensor.repump_period": 4e-3, "sensor.dead_time": 4e-4}),
        1e4,
    ),
    "steady pump, `readout.hum` = 3000": (
        PUMPED.replace({"readout.hum": 3e3, "run.duration": 0.1}),
        1e4,
    ),
    "heartbeat (`mcg`)": (jm.preset("mcg"), 2e4),
    "`lab`": (jm.preset("lab"), 6e3),
}


def compare(experiment, bandwidth):
    """The rms errors over the later half, on other noise than the tuning saw."""
    duration = experiment.run.duration
    experiment = experiment.replace({"run.trajectories": 512, "run.points": 400})
    start = experiment.replace(
        {"filter.kind": "lock_in", "filter.bandwidth": bandwidth, "run.trajectories": 32}
    )
    tuned = jm.tune(
        start, ["filter.bandwidth", "filter.damping"], window=(duration / 2, duration)
    ).experiment
    fresh = {"run.seed": 7, "run.trajectories": 512}
    locked = jm.simulate(tuned.replace(fresh))
    kalman = jm.simulate(experiment.replace(fresh | {"run.smooth": True}))
    smoothed = kalman.smoothed_amse.where(kalman.time > duration / 2).mean()
    errors = [float(x) ** 0.5 for x in (locked.late_amse, kalman.late_amse, smoothed)]
    spread = np.hypot(*(float(r.late_amse_stderr / r.late_amse) / 2 for r in (locked, kalman)))
    ratio = errors[0] / errors[1]
    return (
        tuned["filter.bandwidth"],
        tuned["filter.damping"],
        *errors,
        f"{ratio:.3f} ± {ratio * spread:.3f}",
    )


def main():
    warnings.simplefilter("always", jm.JaxmagWarning)
    rows = ((name, *compare(*case)) for name, case in CASES.items())
    header = ("Case", "ω_n (rad/s)", "ζ", "Lock-in", "EKF", "Smoother", "Lock-in over EKF")
    table("The rms error (rad/s).", header, rows)
