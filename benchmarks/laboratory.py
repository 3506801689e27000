"""A file of 200 channels, and the calibration of a long record."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import jaxmag as jm

from .timing import apart, table, timed

PERIOD, LARMOR, DECAY = 5e-5, 4000 * np.pi, 800.0
ATOMS = {"n_atoms": 1e11, "n_atoms_std": 0.0, "measurement_strength": 2e-7, "kappa_loc": 500.0}
FIELD = {"q": 0.0, "initial_std": 0.0, "larmor": 0.95 * LARMOR}
GUESS = jm.preset("ou").replace({"sensor": ATOMS, "field": FIELD, "readout.offset": 0.0})
FREE = ["sensor.kappa_loc", "field.larmor", "sensor.measurement_strength"]  # and the gain


def wide_file():
    values = np.random.default_rng(0).normal(size=(50_000, 200))
    heading = ",".join(["time (s)", *(f"B{n} (pT)" for n in range(200))])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "wide.csv"
        rows = np.c_[np.arange(len(values)) / 1e3, values]
        np.savetxt(path, rows, "%.6f", ",", header=heading, comments="")
        pandas = timed(lambda: pd.read_csv(path))[0]
        ours, _, record = timed(lambda: jm.read_record(path, ...))
    spectrum = timed(lambda: jm.spectrum(record), 1)[0]
    headings = ("`read_record` (s)", "Over pandas", "`spectrum` (s)")
    table("200 channels of 50,000 samples.", headings, [(ours, ours / pandas, spectrum)])


def spin_noise(size):
    """Made in blocks, so that the peak of the memory is the calibration's."""
    rng = np.random.default_rng(0)
    turn = np.exp((1j * LARMOR - DECAY) * PERIOD)
    values = np.empty(size)
    spin = np.zeros(1, complex)
    for block in values.reshape(-1, 50_000):
        kicks = rng.normal(0, (1 - abs(turn) ** 2) ** 0.5 / 2, (len(block), 2)) @ [1, 1j]
        spins, spin = signal.lfilter([1], [1, -turn], kicks, zi=spin)
        block[:] = 3e-5 * (200 * spins.imag + rng.normal(0, PERIOD**-0.5, len(block)))
    return xr.DataArray(values, {"time": np.arange(0, (size - 0.5) * PERIOD, PERIOD)})


def passes(size):
    record = spin_noise(size)
    seconds, _, found = timed(lambda: jm.calibrate(record, GUESS, FREE), 1)
    one = timed(lambda: jm.track(record, found.experiment))[0]
    return seconds, one, seconds / one


def calibrate(size):
    tracemalloc.start()  # xarray may hold the times twice, which `nbytes` does not tell
    record = spin_noise(size)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    jm.calibrate(record, GUESS, FREE)
    return held / 1e9


def measure(call):
    return apart(f"from benchmarks import laboratory\nanswer = laboratory.{call}")


def main():
    wide_file()
    headings = ("`calibrate` (s)", "`track` (s)", "Passes")
    table("Four settings from 10⁶ samples.", headings, [measure("passes(10**6)")[0]])
    rows = []
    for size in (10**6, 4 * 10**6, 16 * 10**6):
        record, memory = measure(f"calibrate({size})")
        rows.append((f"{size:,}", record, memory - record))
    table("The memory of `calibrate`.", ("Samples", "The record (GB)", "Other memory (GB)"), rows)
