"""Monte Carlo on the default device, beside this machine's CPU."""

import jax

import jaxmag as jm
from jaxmag.loop.timing.grid import count_steps

from .timing import table, timed


def main():
    devices, rows = (
        {device.device_kind: device for device in (jax.devices()[0], jax.devices("cpu")[0])},
        [],
    )
    for name, precision in (("ou", "double"), ("ou", "single"), ("mcg", "double")):
        for kind, device in devices.items():
            count = 2048 if device.platform == "cpu" else 65536
            experiment = jm.preset(name).replace(
                {"run.trajectories": count, "run.precision": precision}
            )
            with jax.default_device(device):
                seconds, compiling, result = timed(lambda e=experiment: jm.simulate(e), 2)
                steps = count * count_steps(jm.time_grid(experiment))[-1]
            row = (count, seconds, compiling, 1e-6 * steps / seconds, float(result.error_ratio))
            rows.append((f"`{name}`, {precision}", f"{kind}, {result.backend}", *row))
    header = (
        "Job",
        "Device",
        "Trajectories",
        "Time (s)",
        "Compiling (s)",
        "Steps a µs",
        "Error ratio",
    )
    table("The error ratio must be the same on each device.", header, rows)
