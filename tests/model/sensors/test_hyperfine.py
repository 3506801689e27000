"""The whole ground state, held against a density matrix that shares nothing with it."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxmag as jm
from hyperfine import WHOLE_MATRIX_VARIANCES, Atom, AtomInField
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.diagnostics import explain_atoms
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.loop.timing.stages import FIRST_POINT, LONGEST_STAGE
from jaxmag.model.axes import as_turn
from jaxmag.model.model import resolve
from jaxmag.model.sensors.atoms import ground_state, hyperfine
from jaxmag.model.sensors.light import Clock, lit_interval

EARTH = jm.preset("earth")
SERF = jm.preset("serf").replace({"sensor.isotope": "Rb-87", "run.atoms": "hyperfine"})
RATES = {"exchange": "spin_exchange", "kappa": "kappa_loc", "pump": "pump_rate"}
RATES |= {"wall": "depolarisation"}


def in_field(isotope, tesla, p, **rates):
    """With a weak probe, so that only the atoms and the field decide the step."""
    experiment = EARTH.replace({"sensor.isotope": isotope})
    x, y, z = experiment["sensor.gyromagnetic_ratio"] * np.asarray(tesla)
    changes = {f"sensor.{name}": rates.get(key, 0.0) for key, name in RATES.items()}
    changes |= {"field.x.larmor": x, "field.z.larmor": z, "sensor.pump_polarisation": p}
    changes |= {"field.y": {"kind": "constant", "larmor": y}}
    changes |= {"sensor.measurement_strength": 1e-14, "readout.sample_period": 1e-4}
    return experiment.replace(changes)


@jax.jit
def run_atoms(loop, starts, spans):
    sensor = loop.sensor

    def stage(state, times):
        interval = lit_interval(sensor, 0.0, Clock(loop.filter.larmor(0)), *times, True)
        tones = loop.filter.tones
        drive = loop.cells[0].drive(
            loop.carrier(0), tones, dict.fromkeys(tones, times[0]), times[1]
        )
        state = loop.atoms[0].precessed_mean(sensor, state, as_turn(*drive), interval)
        return state, jnp.stack(loop.atoms[0].as_sensor_state(sensor, state)[3:])

    _, spins = jax.lax.scan(stage, loop.atoms[0].pumped_mean(sensor), (starts, spans))
    return spins / jnp.sqrt(sensor.n_atoms)


def mean_spin(experiment, steps=300):
    """The times and ⟨S⟩, in the stages that a run would take."""
    model = resolve(experiment)
    spans = loop_rates(model).dt * np.tile([LONGEST_STAGE, 2 * FIRST_POINT], steps)
    ends = np.cumsum(spans)
    return ends, np.asarray(run_atoms(close_loop(model, None), ends - spans, spans))


def assert_within_half_a_per_cent(ours, exact):
    error = np.linalg.norm(ours - exact, axis=1)
    assert np.all(error < 0.005 * np.maximum(np.linalg.norm(exact, axis=1), 0.01))


CASES = {
    "the Earth's field": ([3e-5, 1e-5, 4e-5], 0.9, {"exchange": 3e3, "kappa": 1e3, "wall": 500}),
    "exchange as fast as the turn": ([1e-7, -2e-7, 1e-6], 0.99, {"exchange": 1e5, "pump": 2e3}),
    "fast exchange": ([0, 1e-7, 3e-7], 0.6, {"exchange": 1e6, "kappa": 3e3, "pump": 1e3}),
    "slow exchange": ([2e-7, 0, 1e-6], 0.8, {"exchange": 1e4, "pump": 3e3, "wall": 300}),
}


@pytest.mark.parametrize("isotope", ["Rb-87", "Cs-133"])
@pytest.mark.parametrize("case", CASES)
def test_the_mean_spin_is_that_of_an_independent_density_matrix(isotope, case):
    tesla, p, rates = CASES[case]
    times, ours = mean_spin(in_field(isotope, tesla, p, **rates))
    exact = AtomInField(isotope, tesla).spin(p, times, lambda t: rates, 1e-6)
    assert_within_half_a_per_cent(ours, exact)


def test_pulses_and_a_modulation_across_the_field():
    tesla = [2e-7, 0, 2e-6]
    rates = {"exchange": 2e3, "kappa": 2e3, "wall": 100, "pump": 1500}
    experiment = in_field("Rb-87", tesla, 0.9, **rates)
    ratio = experiment["sensor.gyromagnetic_ratio"]
    tone = {"amplitude": 3e-7 * ratio, "frequency": 3e4}
    times, ours = mean_spin(experiment.replace({"sensor.pump_duty": 0.2, "modulation.y": tone}), 80)
    period = 2 * np.pi / (ratio * np.linalg.norm(tesla))

    def settings(t):
        is_lit = (t / period + 0.1) % 1 < 0.2
        return rates | {"pump": 7500 * is_lit, "more_tesla": [0, 3e-7 * np.cos(3e4 * t), 0]}

    exact = AtomInField("Rb-87", tesla).spin(0.9, times, settings, 1e-7, max_step=period / 20)
    assert_within_half_a_per_cent(ours, exact)


@pytest.mark.parametrize(
    ("isotope", "nanotesla"), [("K-39", 113.8), ("Rb-85", 19.25), ("Rb-87", 7.71), ("Cs-133", 6.68)]
)
def test_the_outermost_line_gives_the_largest_heading_error(isotope, nanotesla):
    atom = hyperfine.ISOTOPES[isotope]
    ratio = atom.gyromagnetic_ratio
    flow = ground_state.propagator(atom, ratio, (0.0, 0.0, jnp.array(5e-5 * ratio * 1e-7)), 1e-7)
    lines = -np.diff(np.angle(np.diag(flow)[: atom.k + 1])) / (1e-7 * ratio)
    assert 1e9 * (lines[0] - lines[-1]) / 2 == pytest.approx(nanotesla, rel=2e-3)


class Normals:
    def __init__(self, key):
        self.key = key

    def as_array(self, size):
        return jax.random.normal(self.key, (size,))


def as_vector(state):
    return jnp.concatenate([block.ravel() for block in state])


def as_state(vector):
    return vector[:25].reshape(5, 5), vector[25:].reshape(3, 3)


def one_stage(loop, vector, omega, span, key=None):
    interval = lit_interval(loop.sensor, 0.0, Clock(0.0), 0.0, span, True)
    draw = None if key is None else Normals(key)
    turn = ({"z": omega * span},)
    return as_vector(loop.atoms[0].precess(loop.sensor, as_state(vector), turn, interval, draw))


@jax.jit
def linearised_stage(loop, vector, span):
    """The settled state, the stage's slopes in it and in ω, and 20,000 of its kicks."""
    settled = jax.lax.fori_loop(0, 10_000, lambda _, x: one_stage(loop, x, 0.0, span), vector)
    slopes = jax.jacfwd(one_stage, (1, 2))(loop, settled, 0.0, span)
    keys = jax.random.split(jax.random.key(1), 20_000)
    kicked = jax.lax.map(lambda key: one_stage(loop, settled, 0.0, span, key), keys, batch_size=100)
    return settled, slopes, kicked - settled


def linearised(changes):
    """In units of 1/√N."""
    model = resolve(SERF.replace({"sensor.depolarisation": 1e-9} | changes))
    loop = close_loop(model, None)
    span = loop_rates(model).dt / 2
    start = as_vector(loop.atoms[0].pumped_mean(loop.sensor))
    settled, (flow, response), kicks = linearised_stage(loop, start, span)
    root = float(loop.sensor.n_atoms) ** 0.5
    noise = np.cov(root * np.asarray(kicks).T)
    return loop, span, settled, np.asarray(flow), root * np.asarray(response), noise


@pytest.mark.parametrize(("changes", "variance"), WHOLE_MATRIX_VARIANCES)
def test_the_best_filter_on_these_atoms_has_the_whole_matrix_variance(changes, variance):
    loop, span, settled, flow, response, noise = linearised(changes)
    sensor = loop.sensor
    signal = jax.grad(lambda x: loop.atoms[0].as_sensor_state(sensor, as_state(x))[3])(settled)
    reading = np.append(signal, 0) * np.sqrt(4 * sensor.measurement_strength * span)
    motion = linalg.block_diag(flow, np.exp(-span))
    motion[:-1, -1] = response
    noises = linalg.block_diag(noise, 100 * span)
    found = linalg.solve_discrete_are(motion.T, reading[:, None], noises, np.eye(1))
    after_a_reading = found[-1, -1] - 100 * span
    assert after_a_reading == pytest.approx(variance, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.spin_exchange": 3e4, "sensor.pump_rate": 2e3},
        {"sensor.spin_exchange": 0, "sensor.depolarisation": 2e3, "sensor.pump_rate": 2e4},
    ],
)
def test_the_noise_keeps_every_operators_variance_at_that_of_independent_atoms(changes):
    _, _, settled, flow, _, noise = linearised(changes)
    rho = np.asarray(hyperfine._density_matrix(as_state(settled)))
    basis = np.array([hyperfine._density_matrix(as_state(unit)) for unit in np.eye(34)])
    means = np.einsum("aij,ji->a", basis, rho).real
    independent = np.einsum("aij,bjk,ki->ab", basis, basis, rho).real - np.outer(means, means)
    steady = linalg.solve_discrete_lyapunov(flow, noise)
    # A variance from 20,000 samples has a standard error of 1 to 1.3 %.
    assert np.abs(steady - independent).max() < 0.05 * independent.max()
    np.testing.assert_allclose(np.diag(steady), np.diag(independent), rtol=0.05, atol=2e-4)


def test_pumped_atoms_have_the_variances_of_a_spin_temperature():
    loop = close_loop(resolve(SERF.replace({"sensor.pump_polarisation": 0.6})), None)

    def pump(key):
        return loop.atoms[0].as_sensor_state(
            loop.sensor, loop.atoms[0].pump(loop.sensor, Normals(key))
        )

    spins = jax.jit(jax.vmap(pump))(jax.random.split(jax.random.key(0), 20_000))
    atom = Atom(1.5)
    rho = atom.at_temperature(0.6)
    for spin, operator in zip(spins, [*atom.f[:2], *map(atom.secular, atom.s[:2])], strict=True):
        mean = np.trace(rho @ operator).real
        assert np.mean(spin) == pytest.approx(1e11**0.5 * mean, abs=0.04)
        assert np.var(spin) == pytest.approx(
            np.trace(rho @ operator @ operator).real - mean**2, 0.04
        )


def initial_frequency(result, larmor):
    """Of the upper level's line, whose envelope is a polynomial, beside the lower level's."""
    t = result.sample_time.values - result.sample_period / 2
    scaled = t / t[-1]
    waves = [np.exp(1j * omega * t) for omega in (larmor, larmor + 2 * np.pi * 1393)]
    columns = [wave * scaled**power for wave, power in itertools.product(waves, range(5))]
    design = np.column_stack([*np.real(columns), *-np.imag(columns)])
    real, imaginary = np.linalg.lstsq(design, result.photocurrent.values[:, 0])[0].reshape(2, -1)
    envelope = real + 1j * imaginary
    return larmor + (envelope[1] / envelope[0]).imag / t[-1]


@pytest.mark.slow
def test_a_simulated_record_has_the_heading_error():
    for p, nanotesla in [(0.2, 1.498), (0.5, 3.435), (0.9, 5.155)]:
        experiment = in_field("Rb-87", [5e-5 / 2**0.5, 0, 5e-5 / 2**0.5], p)
        run = {"record": True, "trajectories": 1, "duration": 2e-3}
        probe = {"sensor.measurement_strength": 1e-7, "readout.sample_period": 5e-7}
        still = {"field.z.q": 0, "field.z.initial_std": 0, "sensor.n_atoms": 1e13}
        beliefs = {"filter.field.z": {"q": 100, "initial_std": 300}}
        result = jm.simulate(experiment.replace({"run": run} | probe | still | beliefs))
        ratio = experiment["sensor.gyromagnetic_ratio"]
        error = 5e-5 - initial_frequency(result, 5e-5 * ratio) / ratio
        assert 1e9 * error == pytest.approx(nanotesla, abs=0.05)


@pytest.mark.slow
def test_the_small_filter_in_the_loop_has_the_whole_matrix_error():
    run = {"trajectories": 512, "duration": 0.04, "points": 4}
    result = jm.simulate(SERF.replace({"sensor.spin_exchange": 3e3, "run": run}))
    assert result.backend == "native"
    assert result.late_amse_stderr < 0.005 * result.late_amse
    assert result.late_amse == pytest.approx(0.010045, rel=0.02)


def test_the_settled_atoms_are_exact_where_the_small_model_warns():
    tesla = [1e-7, 0, 3e-7]
    rates = {"exchange": 5e4, "kappa": 500, "pump": 4e3, "wall": 300}
    experiment = in_field("Rb-85", tesla, 1.0, **rates)
    exact = AtomInField("Rb-85", tesla).spin(1 - 1e-9, np.array([0.015]), lambda t: rates, 1e-6)
    assert jm.steady_state(experiment).polarisation.values == pytest.approx(2 * exact[0], abs=1e-4)


@pytest.mark.parametrize(
    ("start", "changes", "message"),
    [
        ("serf", {}, "needs sensor.isotope, one of K-39"),
        ("pumped", {}, 'for sensor.kind = "alkali" only'),
        ("earth", {"sensor.nuclear_spin": 2.5}, "is not that of sensor.isotope = 'Rb-87'"),
        ("earth", {"sensor.n_atoms": 1e5}, "too few"),
    ],
)
def test_atoms_that_have_no_such_ground_state_are_refused(start, changes, message):
    with pytest.raises(ValueError, match=message):
        jm.preset(start).replace({"run.atoms": "hyperfine"} | changes)


@pytest.mark.parametrize("job", [jm.predict, jm.spectrum])
def test_the_linear_jobs_say_that_they_need_the_small_model(job):
    with pytest.raises(ValueError, match="run.atoms"):
        job(SERF)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor.gyromagnetic_ratio": 4.398e10}, "differs from the isotope's .* by 0.00054"),
        ({"sensor.isotope": "K-39", "field.z.larmor": 2e7}, "mixes the hyperfine levels by 2.8 %"),
    ],
)
def test_a_field_beyond_the_model_is_warned_of(changes, message):
    experiment = EARTH.replace(changes)
    (note,) = explain_atoms(resolve(experiment), 1.0, [experiment["field.z.larmor"]])
    assert re.search(message, note)
