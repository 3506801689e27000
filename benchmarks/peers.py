"""The `ou` job at equal accuracy, beside other ways to compute it."""

import ctypes
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmag as jm
from jaxmag.core.context import count_cores
from jaxmag.loop import reference
from jaxmag.loop.closed_loop import close_loop
from jaxmag.model.model import resolve

from . import euler_numba
from .timing import once, table, timed

OU = jm.preset("ou")
LOOP = close_loop(resolve(OU), None)
NAMES = (
    "sensor.n_atoms sensor.n_atoms_std sensor.measurement_strength sensor.kappa_loc "
    "sensor.kappa_coll"
)
NUMBERS = tuple(
    OU[name] for name in f"{NAMES} field.q field.chi field.initial_std control.gain".split()
)
CHUNKS = 8  # of 128 trajectories


def bias(errors, interval):
    """The aMSE's departure from `predict`, from squared errors over (time, trajectory)."""
    span = {"run.duration": interval * len(errors), "run.points": len(errors)}
    each = (np.asarray(errors) / jm.predict(OU.replace(span))["amse"].values[:, None]).mean(axis=0)
    return f"{100 * (each.mean() - 1):+.2f} ± {100 * each.std() / len(each) ** 0.5:.2f} %"


def on_all_cores(chunk):
    with ThreadPoolExecutor(count_cores()) as pool:
        return np.hstack(list(pool.map(chunk, range(CHUNKS))))


def plain(dt, steps):
    """Dense 7×7 Euler–Maruyama under vmap(scan)."""

    def trajectory(key):
        n_atoms, state = reference.start_dense(LOOP, key)

        def step(state, noise):
            change = reference.change(LOOP, n_atoms, 0.0, state, noise / dt**0.5)
            return jax.tree.map(lambda x, dx: x + dt * dx, state, change), None

        return jax.lax.scan(step, state, jax.random.normal(jax.random.fold_in(key, 1), (steps, 3)))[
            0
        ]

    run, keys = jax.jit(jax.vmap(trajectory)), jax.random.split(jax.random.key(0), 1000)
    seconds, compiling, _ = timed(lambda: run(keys), 10)
    return seconds * OU.run.duration / (dt * steps), compiling


def with_diffrax(dt):
    times = jnp.arange(1, 101) * 4e-6
    run = jax.jit(jax.vmap(lambda key: reference.solve(LOOP, key, times, dt)))
    seconds, compiling, state = timed(lambda: run(jax.random.split(jax.random.key(0), 1000)), 1)
    errors = (state.truth[..., 6] - state.estimate[..., 6]).T ** 2
    return seconds * OU.run.duration / float(times[-1]), compiling, bias(errors, 4e-6)


def with_numba(dt):
    def job(points):
        return on_all_cores(
            lambda i: euler_numba.run(
                np.random.default_rng(i), NUMBERS, dt, round(2e-6 / dt), points
            )
        )

    compiling = once(lambda: job(1))[0]
    seconds, _, errors = timed(lambda: job(1000), 2)
    return seconds * OU.run.duration / 2e-3, compiling, bias(errors, 2e-6)


def with_c(grid):
    steps = np.diff(np.cumsum(grid.segments.steps)[grid.saved], prepend=0).astype(np.int32)
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-O3",
            "-march=native",
            "-mprefer-vector-width=512",
            "-ffast-math",
            "-fopenmp-simd",
            "-fPIC",
            "-c",
        ]
        source, began = Path(__file__).with_name("split.c"), time.perf_counter()
        subprocess.run(["gcc", *flags, source, "-o", "split.o"], cwd=folder, check=True)
        subprocess.run(
            ["gcc", "-shared", "split.o", "-o", "split.so", "-lm"], cwd=folder, check=True
        )
        library, compiling = ctypes.CDLL(f"{folder}/split.so"), time.perf_counter() - began

    def chunk(i):
        errors = np.empty((500, 128))
        numbers = (ctypes.c_double * len(NUMBERS))(*NUMBERS)
        library.run(
            128 * i,
            numbers,
            ctypes.c_double(2e-5),
            ctypes.c_void_p(steps.ctypes.data),
            500,
            ctypes.c_void_p(errors.ctypes.data),
        )
        return errors

    seconds, _, errors = timed(lambda: on_all_cores(chunk), 5)
    return seconds, compiling, bias(errors, 2e-5)


def main():
    ours, compiling, result = timed(lambda: jm.simulate(OU, backend="xla"), 10)
    began, wall = time.process_time(), once(lambda: jm.simulate(OU, backend="xla"))[0]
    busy = (time.process_time() - began) / wall
    whole = jm.simulate(OU.replace({"run.examples": 1000}))
    rows = [
        (
            "jaxmag on XLA",
            result.dt,
            ours,
            compiling,
            bias((whole.omega - whole.omega_estimate).T ** 2, 2e-5),
        ),
        ("the same steps in C", result.dt, *with_c(jm.time_grid(OU))),
        ("Numba, Euler", 8e-9, *with_numba(8e-9)),
        ("Diffrax, dense Heun", 1e-7, *with_diffrax(1e-7)),
        ("vmap(scan), dense Euler", 8e-9, *plain(8e-9, 1000), "as Numba's"),
        (
            "vmap(scan), dense Euler",
            25e-9,
            *plain(25e-9, 1000),
            with_numba(25e-9)[2] + " (by Numba)",
        ),
    ]
    table(
        f"1000 trajectories of 10 ms. jaxmag kept {busy:.2f} cores busy. Euler and Heun "
        "are scaled from shorter spans.",
        ("Method", "Step (ns)", "Time (s)", "Over jaxmag", "Compiling (s)", "aMSE bias"),
        [
            (name, round(dt * 1e9), f"{t:.2f}", f"{t / ours:.2f}", f"{c:.1f}", b)
            for name, dt, t, c, b in rows
        ],
    )
