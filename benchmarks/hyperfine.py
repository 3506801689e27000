"""A noise-free decay of the whole ground state in 50 µT, beside SciPy at equal accuracy.

jaxmag is timed as users run it: `simulate`, with its filter and its planning, and so many atoms
that their noise vanishes. SciPy's DOP853 solves the atoms alone, at the loosest tolerance that
matches jaxmag's error. QuTiP's solvers cannot take spin exchange, which is not linear.
"""

import runpy
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import jaxmag as jm

from .timing import apart, once, table, timed

TESLA = 5e-5 * np.array([1, 0, 1]) / 2**0.5
TIMES = np.linspace(1e-5, 3e-3, 300)
RATES = {"exchange": 1e3, "kappa": 100.0, "wall": 50.0}
POLARISATION = 0.9
N_ATOMS = 1e26


def experiment(isotope):
    earth = jm.preset("earth").replace({"sensor.isotope": isotope})
    x, _, z = earth["sensor.gyromagnetic_ratio"] * TESLA
    field = {"x.larmor": x, "z": {"larmor": z, "q": 0, "initial_std": 0}}
    return earth.replace(
        {
            "field": field,
            "filter.field.z": {"q": 100, "initial_std": 300},
            "sensor": {"n_atoms": N_ATOMS, "measurement_strength": 1e13 / N_ATOMS**2},
            "readout.sample_period": 1e-5,
            "run": {"trajectories": 1, "points": len(TIMES)},
        }
    )


def our_decay(isotope):
    """⟨S_x⟩."""
    return jm.simulate(experiment(isotope)).spin_x.values / N_ATOMS**0.5


def as_one_product(atom):
    """The same equation with every superoperator worked out beforehand, which is SciPy's best."""
    size = (2 * atom.k) ** 2
    units = np.eye(size, dtype=complex).reshape(size, 2 * atom.k, -1)
    loss = RATES["exchange"] + RATES["kappa"]
    mixed = np.eye(2 * atom.k) / (2 * atom.k)
    linear = [
        atom.rate_of_change(u, kappa=loss) + RATES["wall"] * (np.trace(u) * mixed - u)
        for u in units
    ]
    nuclear = [u / 4 + sum(s @ u @ s for s in atom.s) for u in units]
    exchange = [[atom.secular(4 * RATES["exchange"] * phi @ s) for phi in nuclear] for s in atom.s]
    means = atom.s.transpose(0, 2, 1).reshape(3, size)
    blocks = [np.reshape(each, (size, size)).T for each in (linear, *exchange)]
    matrix = np.vstack([*blocks, means])
    start = atom.secular(atom.at_temperature(POLARISATION)).ravel()

    def change(t, rho):
        parts = matrix @ rho
        return parts[:size] + parts[-3:].real @ parts[size:-3].reshape(3, size)

    def solve(tolerance):
        options = {"rtol": tolerance, "atol": tolerance / 100}
        path = solve_ivp(change, (0, TIMES[-1]), start, "DOP853", TIMES, **options)
        return (means[0] @ path.y).real

    return solve


def main():
    support = runpy.run_path(Path(__file__).parents[1] / "tests/support/hyperfine.py")
    atom = support["AtomInField"]("Rb-87", TESLA)
    solvers = {
        "SciPy, on matrices": lambda tolerance: atom.spin(
            POLARISATION, TIMES, lambda t: RATES, tolerance
        )[:, 0],
        "SciPy, on one superoperator": as_one_product(atom),
    }
    fastest = solvers["SciPy, on one superoperator"]
    exact = fastest(1e-9)

    def error(curve):
        return float(np.abs(curve - exact).max() / np.abs(exact).max())

    seconds, compiling, ours = timed(lambda: our_decay("Rb-87"))
    rows = [["jaxmag", error(ours), seconds, 1.0]]
    tolerance = 1e-3
    while error(fastest(tolerance)) > error(ours):
        tolerance /= 2
    for name, solve in solvers.items():
        took, curve = once(lambda solve=solve: solve(tolerance))
        rows.append([name, error(curve), took, took / seconds])
    header = ["Solver", "Largest error", "Time (s)", "Over jaxmag's"]
    table(f"Rb-87 for 3 ms. jaxmag first compiles for {compiling:.0f} s.", header, rows)

    code = "from benchmarks.hyperfine import our_decay\n"
    code += "answer = timed(lambda: our_decay('Cs-133'), 1)[:2]"
    (seconds, compiling), memory = apart(code)
    header = ["Time (s)", "Compiling (s)", "Peak memory (GB)"]
    table("Caesium, on XLA.", header, [[seconds, compiling, memory]])
