"""Resonance curves against closed forms, SciPy's Bloch equations and QuTiP."""

import jax
import numpy as np
import pytest
from scipy.special import j0, j1

import jaxmag as jm
from drawn import assert_drawn
from three_axes import HANLE, TRIAXIAL, W, periodic_bloch, static

ONE_TONE = HANLE.replace({"field.x.kind": "constant", "field.y.kind": "constant"})
AT_REST = ONE_TONE.replace({"modulation.z.amplitude": 0})


@pytest.mark.parametrize("seed", range(6))
def test_the_first_harmonic_has_the_cross_axis_term(seed):
    rng = np.random.default_rng(seed)
    bx, by, bz = rng.uniform(0.1, 1, 3) * rng.choice([-1, 1], 3)
    depth = rng.uniform(0.5, 1.8)
    cell = static(ONE_TONE, 1000 * np.array([bx, by, bz]))
    cell = cell.replace({"modulation.z.frequency": 4 * W, "modulation.z.amplitude": depth * 4 * W})
    kept = j0(depth) ** 2
    shape = (bz + kept * bx * by) / (1 + bz**2 + kept * (bx**2 + by**2))
    found = jm.steady_state(cell).quadrature.sel(channel="x", harmonic=1)
    assert float(found) == pytest.approx(-j0(depth) * j1(depth) * shape, rel=0.005)


def test_the_presets_slope_is_that_of_a_fast_modulation():
    found = jm.steady_state(HANLE.replace({"field.z.larmor": 300})).quadrature[0, 0]
    assert float(found) == pytest.approx(-j0(1.08) * j1(1.08) * 0.3 / 1.09, rel=0.001)


@pytest.mark.parametrize("seed", range(4))
def test_every_harmonic_is_the_periodic_solutions(seed):
    rng = np.random.default_rng(seed)
    base = 10 ** rng.uniform(2.5, 4.5)
    omega = rng.normal(size=3) * 10 ** rng.uniform(2, 4)
    shift, pump, wall = 10 ** rng.uniform(1, 3.5, 3)
    sizes = base * rng.uniform(0.5, 4, 2)
    phases = rng.uniform(0, 2 * np.pi, 2)
    changes = {"sensor.light_shift": shift, "sensor.pump_rate": pump, "sensor.probes": "zxy"}
    changes["sensor.depolarisation"] = wall
    for axis, multiple, size, phase in zip("yz", (3, 2), sizes, phases, strict=True):
        tone = {"amplitude": size, "frequency": multiple * base, "phase": phase}
        changes |= {f"modulation.{axis}.{name}": value for name, value in tone.items()}

    def omega_at(t):
        return omega + np.array([shift, *(sizes * np.cos(np.array([3, 2]) * base * t + phases))])

    found = jm.steady_state(static(TRIAXIAL, omega).replace(changes))
    parts = periodic_bloch(omega_at, 2 * np.pi / base, pump=pump, relaxation=pump + wall)
    expected = parts[[2, 0, 1]][:, found.harmonic]
    tolerance = {"rtol": 2e-4, "atol": 2e-8}
    np.testing.assert_allclose(found.polarisation, parts[:, 0].real, **tolerance)
    np.testing.assert_allclose(found.in_phase, expected.real, **tolerance)
    np.testing.assert_allclose(found.quadrature, -expected.imag, **tolerance)
    np.testing.assert_allclose(found.harmonic_frequency, found.harmonic * base / (2 * np.pi))


def test_magnetic_resonance_saturates():
    found = jm.steady_state(jm.preset("mx"))
    assert float(found.polarisation.sel(axis="x")) == pytest.approx(0.25, rel=0.001)
    amplitude = np.hypot(found.in_phase, found.quadrature).sel(channel="y", harmonic=1)
    assert float(amplitude) == pytest.approx(0.25, rel=0.01)  # but for the counter-rotating part


def test_alignment_is_qutips():
    qutip = pytest.importorskip("qutip")
    omega = np.array([700.0, -1300.0, 400.0])
    spin = qutip.jmat(1)
    pumped = (spin[0] ** 2 / 2).full()  # m = ±1 along x
    turning = qutip.liouvillian(sum(w * f for w, f in zip(omega, spin, strict=True))).full()
    source = 500 * (pumped + np.eye(3) / 3).ravel("F")
    state = np.linalg.solve(1000 * np.eye(9) - turning, source).reshape(3, 3, order="F")
    read = [((spin[0] * f + f * spin[0]) / 2).full() for f in spin]
    read[0] = read[0] - 2 / 3 * np.eye(3)
    expected = np.array([np.trace(state @ f) for f in read]) / np.trace(pumped @ read[0])
    found = jm.steady_state(static(AT_REST, omega).replace({"sensor.kind": "alignment"}))
    np.testing.assert_allclose(found.polarisation, expected.real, rtol=2e-4)


@pytest.mark.parametrize(
    "atoms", [{}, {"sensor.kind": "alkali", "sensor.spin_exchange": 3e4, "sensor.kappa_loc": 200}]
)
def test_turning_the_field_about_the_pump_turns_the_spin(atoms):
    angle = 0.7
    turn = np.eye(3)
    turn[1:, 1:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    omega = np.array([900.0, 300.0, -1500.0])
    cell = AT_REST.replace(atoms)
    first, second = (jm.steady_state(static(cell, w)).polarisation for w in (omega, turn @ omega))
    assert abs(first).min() > 1e-3
    np.testing.assert_allclose(second, turn @ first.values, rtol=2e-4)


def test_a_scalar_field_has_the_hanle_curve():
    cell = jm.preset("pumped").replace({"field.larmor": 700, "sensor.depolarisation": 300})
    relaxation = cell.sensor.pump_rate + cell.sensor.kappa_loc + 300
    along = cell.sensor.pump_rate / (relaxation - 700j)
    found = jm.steady_state(cell).polarisation
    np.testing.assert_allclose(found, [along.real, along.imag, 0], rtol=2e-4, atol=1e-12)


@pytest.mark.slow
def test_its_gradients_match_finite_differences():
    def signal(values):
        field, frequency = values
        changed = HANLE.replace({"field.z.larmor": field, "modulation.z.frequency": frequency})
        return jm.steady_state(changed).quadrature[0, 0]

    at = np.array([300.0, 0.7 * W])
    moves = np.diag(1e-3 * at)
    points = np.array([at, *(at + moves), *(at - moves)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(signal)))(points)
    np.testing.assert_allclose(slopes[0], (values[1:3] - values[3:]) / (2e-3 * at), rtol=1e-4)


def test_a_sweep_gives_the_curve_and_draws_it():
    fields = np.linspace(-3000, 3000, 7)
    curve = jm.sweep(HANLE, {"field.z.larmor": fields}, method="steady_state")
    dispersion = curve.quadrature.sel(channel="x", harmonic=1)
    expected = -j0(1.08) * j1(1.08) * 1000 * fields / (1000**2 + fields**2)
    np.testing.assert_allclose(dispersion, expected, rtol=0.01, atol=1e-8)
    assert_drawn(jm.plot(curve), dispersion.values)


def test_the_command_saves_it(cli):
    code, printed, _ = cli("steady-state", "hanle", "--set", "field.z.larmor=300", "--out", "curve")
    assert code == 0
    assert "-0.0933" in printed.replace("−", "-")
    saved = jm.load_result("curve/result.nc")
    np.testing.assert_allclose(saved.quadrature[0, 0], -0.093319, rtol=2e-4)
    assert jm.load_experiment(saved)["field.z.larmor"] == 300


def test_tones_that_never_repeat_are_refused():
    with pytest.raises(ValueError, match="common period"):
        jm.steady_state(TRIAXIAL.replace({"modulation.y.frequency": W * np.e}))
