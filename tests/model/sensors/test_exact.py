import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from qutip import piqs

import jaxmag as jm
from helpers import mean_ratio, with_every_trajectory
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.reference import exact_on_record
from jaxmag.model.model import resolve
from jaxmag.model.sensors.atoms.exact import husimi
from jaxmag.model.sensors.models import Interval

EXACT = jm.preset("ou-exact")


def six_moments(n, operators, state):
    x, y, z = (j / n**0.5 for j in operators)
    mx, my, mz, xx, yy, zz, xy = np.real(
        qutip.expect([x, y, z, x * x, y * y, z * z, (x * y + y * x) / 2], state)
    )
    return np.array([mx, my, xx - mx**2, yy - my**2, zz - mz**2, xy - mx * my])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "kappa_loc"), [(4, 0.4), (5, 0.4), (6, 0.2), (5, 0.0)])
def test_one_record_against_qutip_in_the_full_space(n, kappa_loc):
    strength, eta, kappa_coll, omega, duration, steps = 0.6, 0.7, 0.3, 1.7, 0.5, 2048
    sensor = {
        "n_atoms": n,
        "measurement_strength": strength,
        "efficiency": eta,
        "kappa_loc": kappa_loc,
        "kappa_coll": kappa_coll,
    }
    loop = close_loop(resolve(EXACT.replace({"sensor": sensor})), None)
    paulis = (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    each = [[qutip.expand_operator(s, [2] * n, i) for i in range(n)] for s in paulis]
    jx, jy, jz = (sum(operators) / 2 for operators in each)
    unseen = [(kappa_loc / 2) ** 0.5 * s for s in each[2]] + [
        kappa_coll**0.5 * jz,
        ((1 - eta) * strength) ** 0.5 * jy,
    ]
    solved = qutip.smesolve(
        omega * jz,
        qutip.tensor([(qutip.basis(2, 0) + qutip.basis(2, 1)).unit()] * n).proj(),
        np.linspace(0, duration, steps + 1),
        c_ops=unseen,
        sc_ops=[(eta * strength) ** 0.5 * jy],
        ntraj=1,
        seeds=n,
        options={
            "method": "platen",
            "dt": duration / steps,
            "store_measurement": "start",
            "progress_bar": False,
            "store_states": False,
            "store_final_state": True,
        },
    )
    expected = six_moments(n, (jx, jy, jz), solved.final_state)
    increments = eta**0.5 * np.real(solved.measurement[0][0]) * duration / steps
    errors = []
    for halves in (8, 2048):  # on a given path, a coarser record costs an error of order dt
        state = exact_on_record(loop, omega, duration, increments.reshape(halves, -1).sum(axis=1))
        errors.append(np.abs(np.array(loop.atoms[0].moments(state)) - expected).max())
        assert errors[-1] < 2 * duration / halves + duration / steps
    assert errors[1] < errors[0] / 5


@pytest.mark.slow
def test_mean_over_trajectories_is_qutips_permutation_invariant_solution():
    n, omega, size = 30, 3e3, 256
    sensor = {"efficiency": 0.6, "kappa_loc": 400, "kappa_coll": 150}
    field = {"larmor": omega, "q": 0, "initial_std": 0}
    run = {"duration": 3e-4, "points": 3, "trajectories": size}
    job = plan_job(
        resolve(
            EXACT.replace({"sensor": sensor, "field": field, "run": run, "control.kind": "none"})
        )
    )
    seen = jax.tree.map(
        lambda *x: np.concatenate(x), *(chunks.run_trajectories(job, i, 1)[0] for i in range(size))
    )
    jx, jy, jz = piqs.jspin(n)
    generator = piqs.Dicke(n, dephasing=2 * 400).lindbladian() + qutip.liouvillian(
        omega * jz, [150**0.5 * jz, 1e3**0.5 * jy]
    )
    means = qutip.mesolve(
        generator, piqs.css(n), [0, *job.grid.times], e_ops=[jx, jy, jy * jy / n**0.5]
    ).expect
    for found, expected in zip(
        (seen.spin_x, seen.spin_y, seen.spin_y_variance + seen.spin_y**2), means, strict=True
    ):
        assert np.all(
            abs(found.mean(0) - np.real(expected[1:]) / n**0.5) < 3.5 * found.std(0) / size**0.5
        )


@pytest.mark.slow
def test_state_keeps_trace_and_positivity_at_a_coarse_step():
    job = plan_job(
        resolve(
            EXACT.replace(
                {
                    "sensor.n_atoms": 11,
                    "sensor.efficiency": 0.5,
                    "run.dt": 1e-3,
                    "run.duration": 5e-3,
                    "run.points": 1,
                }
            )
        )
    )
    packed = np.asarray(chunks.run_trajectories(job, 0, 1)[1].atoms[0][0])
    blocks = (packed + packed.mT) / 2 + 1j * (packed - packed.mT) / 2
    assert np.trace(blocks, axis1=1, axis2=2).sum() == pytest.approx(1, abs=1e-12)
    assert np.linalg.eigvalsh(blocks).min() > -1e-12


@pytest.mark.slow
def test_preset_squeezes_and_locks():
    result = jm.simulate(with_every_trajectory(EXACT))
    assert result.squeezing.min() < 0.4
    assert result.squeezing.max() < 1
    assert result.failed_trajectories == 0
    ratio, error = mean_ratio(result, result.filter_variance)
    assert abs(ratio - 1) < 0.05 + 3 * error
    assert np.all(result.amse + 3 * result.amse_stderr > result.quantum_limit)


@pytest.mark.slow
def test_exact_loop_is_batched_and_differentiable():
    experiment = EXACT.replace({"sensor.n_atoms": 6, "run.duration": 1e-4, "run.points": 2})
    grid, keys = jm.time_grid(experiment), jax.random.split(jax.random.key(0), 2)

    @jax.jit
    def loss(x):
        changed = experiment.replace(
            {"sensor.measurement_strength": 1e3 * x[0], "sensor.kappa_loc": 100 * x[1]}
        )
        seen = jax.vmap(lambda key: jm.rollout(changed, key, grid))(keys)
        return jnp.sum(seen.omega_estimate / 500 + seen.squeezing)

    differences = [(loss(1 + step) - loss(1 - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(loss)(np.ones(2)), differences, rtol=1e-4)


def test_husimi_function_of_a_turned_coherent_state():
    loop = close_loop(resolve(EXACT.replace({"sensor.kappa_loc": 0})), None)
    state = loop.atoms[0].precess(
        loop.sensor, loop.atoms[0].pump(loop.sensor), ({"z": 0.8},), Interval(0.0, 0.0)
    )
    polar, azimuth = np.linspace(0, np.pi, 13), np.linspace(-np.pi, np.pi, 17)
    overlap = (1 + np.outer(np.sin(polar), np.cos(azimuth - 0.8))) / 2
    np.testing.assert_allclose(
        husimi(np.asarray(state), polar, azimuth), 31 / (4 * np.pi) * overlap**30, atol=1e-12
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_atoms": 1e13}, r'at most \d+ with local dephasing.*"gaussian"'),
        ({"n_atoms": 1e5, "kappa_loc": 0}, r'"gaussian"'),
        ({"n_atoms": 10.5}, "whole number"),
        ({"n_atoms_std": 1}, "must be 0.*sweep"),
    ],
)
def test_impossible_ensembles_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        EXACT.replace({"sensor": changes})


def test_state_is_drawn_for_exact_runs_alone():
    pumped, final = (ax.collections[0].get_array() for ax in jm.plot_state(EXACT).axes[:2])
    polar = np.linspace(0, np.pi, 121)[:, None]
    azimuth = np.linspace(-np.pi, np.pi, 241)
    n_atoms = EXACT["sensor.n_atoms"]
    overlap = (1 + np.sin(polar) * np.cos(azimuth)) / 2  # of one atom, with the state along x
    np.testing.assert_allclose(pumped, (n_atoms + 1) / (4 * np.pi) * overlap**n_atoms, atol=1e-9)
    total = np.trapezoid(np.trapezoid(final * np.sin(polar), azimuth), polar[:, 0])
    assert total == pytest.approx(1, abs=1e-3)
    assert not np.allclose(final, pumped, atol=1e-3)
    with pytest.raises(ValueError, match="exact"):
        jm.plot_state(jm.preset("ou"))
