"""The exact master equation at equal accuracy, beside QuTiP and dynamiqs, on one core.

The peers have no feedback, so they solve the atoms alone, in a constant field; jaxmag is timed
with its filter and controller too. Each solver's step is halved until, on its own measurement
record, its final ⟨X⟩ and V_Y are within 1 % rms of a converged solution on that record.
Of QuTiP's methods this takes Platen's: Euler's is still 3.5 % off at 1024 steps.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmag as jm
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.reference import exact_on_record
from jaxmag.model.model import resolve
from jaxmag.model.sensors.atoms.exact import build_exact_atoms

from .timing import apart, once, table, timed

DURATION, OMEGA, RECORDS, TOLERANCE = 2e-4, 500.0, 4, 0.01


def experiment(n_atoms, kappa_loc):
    sensor = {"n_atoms": n_atoms, "kappa_loc": kappa_loc, "kappa_coll": 20.0, "efficiency": 0.8}
    run = {"duration": DURATION, "points": 1, "trajectories": 16}
    return jm.preset("ou-exact").replace(
        {"sensor": sensor | {"measurement_strength": 3e4 / n_atoms}, "run": run}
    )


@jax.jit
def on_record(loop, readings):
    """Final (⟨X⟩, V_Y), given ∫y dt for each half step."""
    moments = loop.atoms[0].moments(exact_on_record(loop, OMEGA, DURATION, readings))
    return jnp.array([moments.x, moments.vy])


def error(loop, records, finals):
    converged = np.array([on_record(loop, record) for record in records])
    return float(np.sqrt(np.mean((np.array(finals) / converged - 1) ** 2, axis=0)).max())


def final(n_atoms, jx, jy, jyy):
    return np.real([jx / n_atoms**0.5, (jyy - jy**2) / n_atoms])


def qutip_solver(sensor, method):
    import qutip
    from qutip import piqs

    n, strength, eta = int(sensor.n_atoms), sensor.measurement_strength, sensor.efficiency
    jx, jy, jz = (j.to("csr") for j in piqs.jspin(n))
    # Its stochastic solver takes no superoperator, so local dephasing goes in as three jumps.
    levels = [(k, m) for k in range(n // 2 + 1) for m in range(n - k, k - 1, -1)]
    local = np.zeros((3, len(levels), len(levels)))
    for jump, amplitudes, shift in zip(
        local, build_exact_atoms(sensor).jumps, (0, 1, -1), strict=True
    ):
        for column, (k, m) in enumerate(levels):
            if (k + shift, m) in levels:
                jump[levels.index((k + shift, m)), column] = amplitudes[k, m]
    unseen = [sensor.kappa_coll**0.5 * jz, ((1 - eta) * strength) ** 0.5 * jy]
    unseen += [qutip.Qobj((sensor.kappa_loc * n / 2) ** 0.5 * jump).to("csr") for jump in local]
    start = piqs.css(n).to("dense")

    def solve(steps, record):
        options = {
            "method": method,
            "dt": DURATION / steps,
            "store_measurement": "start",
            "progress_bar": False,
        }
        solver = qutip.SMESolver(
            OMEGA * jz,
            [(eta * strength) ** 0.5 * jy],
            False,
            c_ops=unseen,
            options=options | {"keep_runs_results": True},
        )
        times = np.linspace(0, DURATION, steps + 1 if record else 2)
        result = solver.run(start, times, RECORDS, e_ops=[jx, jy, jy * jy], seeds=1)
        finals = [
            final(n, *(values[i][-1] for values in result.runs_expect)) for i in range(RECORDS)
        ]
        return np.real(result.measurement)[:, 0] * eta**0.5 * DURATION / steps, finals

    return solve


def dynamiqs_solver(sensor, method):
    import dynamiqs as dq
    import qutip

    dq.set_precision("double")
    n, eta = int(sensor.n_atoms), sensor.efficiency
    matrices = [j.full() for j in qutip.jmat(n / 2)]
    jx, jy, jz = (dq.asqarray(j, layout=dq.dia) for j in matrices)
    start = dq.asqarray(qutip.spin_coherent(n / 2, np.pi / 2, 0).proj().full())
    jumps = [sensor.measurement_strength**0.5 * jy, sensor.kappa_coll**0.5 * jz]

    def solve(steps, record):
        result = dq.dsmesolve(
            OMEGA * jz,
            jumps,
            np.array([eta, 0.0]),
            start,
            np.linspace(0, DURATION, steps + 1 if record else 2),
            jax.random.split(jax.random.key(1), RECORDS),
            exp_ops=[jx, jy, jy @ jy],
            method=getattr(dq.method, method)(dt=DURATION / steps),
            save_states=False,
        )
        finals = [final(n, *np.asarray(values)[:, -1]) for values in result.expects]
        return np.asarray(result.measurements)[:, 0] * eta**0.5 * DURATION / steps, finals

    return solve


def compare(n_atoms, kappa_loc, peer, methods):
    own, rows, records = experiment(n_atoms, kappa_loc), [], []
    loop = close_loop(resolve(own), None)
    for method in methods:
        solve = globals()[f"{peer.lower()}_solver"](own.sensor, method)
        for steps in 2 ** np.arange(5, 13):
            try:
                found, finals = solve(int(steps), True)
            except TypeError:  # how QuTiP fails when a trajectory blows up
                continue
            if (reached := error(loop, found, finals)) < TOLERANCE:
                seconds = (
                    timed(lambda solve=solve, steps=steps: solve(int(steps), False), 1)[0] / RECORDS
                )
                rows.append([n_atoms, f"{peer}, {method}", int(steps), 100 * reached, seconds])
                records = max(records, found, key=np.size)
                break
    for steps in 2 ** np.arange(0, 10):
        finals = [on_record(loop, record.reshape(2 * steps, -1).sum(axis=1)) for record in records]
        if (reached := error(loop, records, finals)) < TOLERANCE:
            break
    fixed = own.replace({"run.dt": min(DURATION / steps, jm.time_grid(own).dt)})
    seconds, taken = (
        timed(lambda: jm.simulate(fixed))[0] / 16,
        int(jm.time_grid(fixed).segments.steps.sum()),
    )
    rows.append([n_atoms, "jaxmag", taken, 100 * reached, seconds])
    return [(*row, row[-1] / seconds) for row in rows]


def large(n_atoms, kappa_loc):
    return once(
        lambda: jm.simulate(experiment(n_atoms, kappa_loc).replace({"run.trajectories": 4}))
    )[0]


def main():
    rows = []
    for case in (
        (30, 100.0, "QuTiP", ("platen",)),
        (100, 0.0, "dynamiqs", ("Rouchon1",)),
    ):
        rows += apart(f"from benchmarks.exact import compare\nanswer = compare{case}", cores=1)[0]
    table(
        "One trajectory, on one core.",
        ("N", "Solver", "Steps", "Error (%)", "Time (s)", "Over jaxmag"),
        rows,
    )
    rows = [
        (*case, *apart(f"from benchmarks.exact import large\nanswer = large{case}"))
        for case in ((100, 100), (500, 0))
    ]
    table(
        "Four trajectories, with compilation.", ("N", "κ_loc", "Time (s)", "Peak memory (GB)"), rows
    )
