"""How time and memory grow with the number of cells, and the comagnetometer's waits."""

import numpy as np

import jaxmag as jm

from . import compiling
from .timing import SECOND_RELEASE, apart, release, table, timed

COUNTS = (1, 2, 4, 8, 16)
STEPS = 2000


def row_of(count):
    """Pumped cells along a line, in a uniform field and its gradient."""
    field = {"kind": "vector", "z": {"kind": "ou", "q": 100.0}}
    if count > 1:
        field["dz_dx"] = {"kind": "ou", "q": 1e4}
    cells = {f"c{n:02}.x": x for n, x in enumerate(np.linspace(-0.05, 0.05, count).tolist())}
    return jm.preset("pumped").replace({"field": field, "cells": cells})


def compile_time(count):
    short = {"duration": 5e-4, "trajectories": 128}
    return compiling.first_simulation(row_of(count).replace({"run": short}))


def run_time(count):
    """On the same steps for every count."""
    run = {"duration": STEPS * 1e-6, "dt": 1e-6, "points": 10, "trajectories": 1024}
    experiment = row_of(count).replace({"run": run})
    return timed(lambda: jm.simulate(experiment), 3)[0]


def waits(job, relaxation):
    experiment = jm.preset("comagnetometer").replace({"sensor.noble_relaxation": relaxation})
    return timed(lambda: getattr(jm, job)(experiment), 1)[:2]


def measure(call, *, cached=True):
    code = "" if cached else "os.environ['JAXMAG_CACHE'] = ''\n"
    return apart(code + f"from benchmarks import cells\nanswer = cells.{call}")


def main():
    with release(SECOND_RELEASE) as package:
        lab = compiling.measure("preset('lab')", package)
    rows = []
    for count in COUNTS:
        compiling_seconds, _ = measure(f"compile_time({count})", cached=False)
        measure(f"run_time({count})")  # so that the compiler's memory does not count
        seconds, memory = measure(f"run_time({count})")
        states = 2 * count + min(count, 2)
        per_product = 1e9 * seconds / (1024 * 2 * STEPS * count * states**2)
        rows.append((count, states, seconds, per_product, memory, compiling_seconds / lab))
    headings = (
        "Cells",
        "States n",
        "Time (s)",
        "Over cells × n², a stage (ns)",
        "Peak memory (GB)",
    )
    table("Several cells.", (*headings, "Compiling, over `lab` in the second release"), rows)

    cases = [(job, rate) for job in ("steady_state", "spectrum") for rate in (1e-2, 1e-5)]
    rows = [(*case, *measure(f"waits{case!r}", cached=False)[0]) for case in cases]
    table("The comagnetometer.", ("Job", "Γ_n (1/s)", "Time (s)", "Compiling (s)"), rows)
