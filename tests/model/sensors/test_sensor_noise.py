"""The sensors' means and noise, against master equations that do not share their derivation."""

import itertools

import jax
import numpy as np
import pytest
import qutip
from scipy.integrate import quad_vec
from scipy.linalg import expm

import jaxmag as jm
from hyperfine import Atom
from jaxmag.core.numerics.exponential import Complex, solve_linear
from jaxmag.model.sensors.alignment import Alignment
from jaxmag.model.sensors.alkali import Alkali
from jaxmag.model.sensors.atoms import moments
from jaxmag.model.sensors.atoms.diffusion import transition_of
from jaxmag.model.sensors.atoms.exact import build_exact_atoms
from jaxmag.model.sensors.hooks import polarised_state, running_sensor, sensor_warnings
from jaxmag.model.sensors.light import Clock, lit_interval
from jaxmag.model.sensors.orientation import Orientation

LIGHT = {"pump_rate": 0.7, "pump_polarisation": 0.8, "scattering": 0.2, "measurement_strength": 1.0}
OMEGA, END, STAGES = 5.0, 1.5, 600


def solve_atoms(count, pure, turn, jumps, operators, duty=None, harmonic=1):
    """Means and covariance of the collective operators over √N, for atoms under LIGHT."""
    size = pure.shape[0]
    one, mixed = qutip.qeye(size), qutip.maximally_mixed_dm(size)
    pumped = 0.8 * pure.proj() + 0.2 * mixed

    def each(operator):
        return [
            qutip.tensor([operator if i == j else one for j in range(count)]) for i in range(count)
        ]

    def resets(state, rate):
        pairs = itertools.product(zip(*state.eigenstates(), strict=True), range(size))
        return [
            c
            for (w, v), i in pairs
            for c in each((rate * w) ** 0.5 * v @ qutip.basis(size, i).dag())
        ]

    constant = qutip.liouvillian(sum(each(turn)), resets(mixed, 0.2) + jumps(each, resets, mixed))
    pump, period = qutip.liouvillian(None, resets(pumped, 0.7)), 2 * np.pi / (harmonic * OMEGA)
    edges = [n * period + side * (duty or 0) * period / 2 for n in range(5) for side in (-1, 1)]
    edges = np.unique(np.clip([0, END, *edges], 0, END))
    rho = qutip.tensor([pumped] * count)
    for start, end in itertools.pairwise(edges):
        lit = (
            1
            if duty is None
            else (abs(((start + end) / 2 / period + 0.5) % 1 - 0.5) < duty / 2) / duty
        )
        rho = qutip.mesolve(
            constant + lit * pump, rho, [start, end], options={"atol": 1e-11, "rtol": 1e-9}
        ).final_state
    collective = [sum(each(operator)) / count**0.5 for operator in operators]
    mean = np.array([qutip.expect(a, rho) for a in collective]).real
    second = np.array(
        [[qutip.expect(a @ b + b @ a, rho) / 2 for b in collective] for a in collective]
    )
    return mean, second.real - np.outer(mean, mean)


def run(sensor, stage, state, end=END, stages=STAGES, larmor=OMEGA):
    span = end / stages

    def advance(state, t):
        new = stage(state, lit_interval(sensor, larmor, Clock(larmor), t, span, True))
        return new, new

    return jax.lax.scan(advance, jax.tree.map(jax.numpy.asarray, state), np.arange(stages) * span)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "duty"), [(2, None), (3, 0.2), (4, 0.7)])
def test_pumping_of_spin_half_is_qutips(count, duty):
    x, y, z = qutip.jmat(0.5)

    def dephasing(each, resets, mixed):
        return [*each((0.3 * 2) ** 0.5 * z), 0.4**0.5 * sum(each(z))]

    mean, v = solve_atoms(count, x.eigenstates()[1][1], OMEGA * z, dephasing, (x, y, z), duty)
    expected = [mean[0], mean[1], v[0, 0], v[1, 1], v[2, 2], v[0, 1]]
    sensor = running_sensor(
        Orientation(n_atoms=count, kappa_loc=0.3, kappa_coll=0.4, pump_duty=duty, **LIGHT)
    )
    gaussian = run(
        sensor,
        lambda m, i: moments.evolve(sensor, m, OMEGA * i.span, i),
        moments.coherent_state(sensor),
    )[0]
    np.testing.assert_allclose(gaussian, expected, atol=2e-5)
    atoms = build_exact_atoms(sensor)
    exact = run(
        sensor,
        lambda rho, i: atoms.precess(sensor, rho, ({"z": OMEGA * i.span},), i),
        atoms.pump(sensor),
    )[0]
    np.testing.assert_allclose(atoms.moments(exact), expected, atol=2e-5)
    assert np.einsum("jmm", exact).sum() == pytest.approx(1, abs=1e-12)


def propagate(sensor, omega, **options):
    """The mean and covariance that the loop's transitions give."""

    def stage(state, interval):
        mean, covariance = state

        def move(x):
            return transition_of(
                sensor, tuple(x), ({"z": jax.numpy.asarray(omega * interval.span)},), interval
            )

        jacobian = jax.jacfwd(lambda x: jax.numpy.array(move(x).mean))(mean)
        new, before, after = (jax.numpy.array(part) for part in move(mean))
        return new, jacobian @ (covariance + (before if before.size else 0)) @ jacobian.T + after

    return run(
        sensor, stage, tuple(np.array(part, float) for part in polarised_state(sensor)), **options
    )


@pytest.mark.parametrize(("count", "axis", "duty"), [(2, "beam", 0.3), (3, "polarisation", None)])
def test_alignment_is_qutips(count, axis, duty):
    x, y, z = qutip.jmat(1)
    operators = [
        x * x - y * y,
        x * y + y * x,
        (3 * z * z - 2) / 3**0.5,
        x * z + z * x,
        y * z + z * y,
    ]
    omega, turn = (OMEGA, OMEGA * z) if axis == "beam" else (2.0, OMEGA * x + 2 * z)
    sensor = running_sensor(
        Alignment(n_atoms=count, kappa_loc=0.3, bias_axis=axis, pump_duty=duty, **LIGHT)
    )
    mean, covariance = propagate(sensor, omega)[0]
    expected = solve_atoms(
        count,
        x.eigenstates()[1][1],
        turn,
        lambda each, resets, mixed: resets(mixed, 0.3),
        [o / 2 for o in operators[: len(mean)]],
        duty,
        2,
    )
    np.testing.assert_allclose(mean, expected[0], atol=2e-5)
    np.testing.assert_allclose(covariance, expected[1], atol=2e-5)


class PlainAlignment(jm.Sensor):
    """The same equations without their closed form, as a user's sensor has them."""

    harmonic = 2.0
    pumped, drift, diffusion, signal, uncorrelated = (
        getattr(Alignment, name)
        for name in ("pumped", "drift", "diffusion", "signal", "uncorrelated")
    )


def test_a_users_sensor_is_pumped_as_the_built_in_one_is():
    own, built_in = (
        propagate(running_sensor(kind(n_atoms=2, kappa_loc=0.3, pump_duty=0.3, **LIGHT)), OMEGA)[0]
        for kind in (PlainAlignment, Alignment)
    )
    np.testing.assert_allclose(own[0], built_in[0], atol=1e-5)
    np.testing.assert_allclose(own[1], built_in[1], atol=5e-4)


def alkali_decay(spin, p, omega, exchange, kappa, end, stages=400, **light):
    sensor = running_sensor(
        Alkali(
            n_atoms=1e12,
            nuclear_spin=spin,
            pump_polarisation=p,
            spin_exchange=exchange,
            kappa_loc=kappa,
            **light,
        )
    )
    path = run(
        sensor,
        lambda x, i: transition_of(sensor, x, ({"z": jax.numpy.asarray(omega * i.span)},), i).mean,
        tuple(map(float, polarised_state(sensor)[0])),
        end,
        stages,
        omega,
    )[1]
    return np.arange(1, stages + 1) * end / stages, np.array(path[2] + 1j * path[3]) / 1e6


@pytest.mark.parametrize(("spin", "omega"), [(1.5, 0.02), (1.5, 3.0), (3.5, 0.3)])
def test_alkali_at_low_polarisation_is_happer_and_tams(spin, omega):
    k = 2 * spin + 1
    a = (k * k + 2) / (3 * k * k)
    pole = -a + np.sqrt(a * a - omega**2 + 2j * omega / k)
    end = min(80 / abs(pole.real), 200 / abs(pole)) if omega < 1 else 50
    t, s = alkali_decay(spin, 1e-4, omega, 1.0, 0.0, end)
    assert np.log(s[-1] / s[-2]) / (t[1] - t[0]) == pytest.approx(pole, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "omega"), [(0.9, 0.1), (0.5, 0.5), (0.99, 2.5)])
def test_alkali_decays_as_the_whole_matrix_does(p, omega):
    t, model = alkali_decay(1.5, p, omega, 1.0, 0.01, 160, 1200)
    whole = Atom(1.5).decay(p, t, omega, 1.0, 0.01)
    ends = [np.argmax(abs(s) < p / 2 / np.e) for s in (model, whole)]
    assert ends[0] == pytest.approx(ends[1], rel=0.07)
    assert ends[1] > 20
    turned = [np.unwrap(np.angle(s))[ends[1]] for s in (model, whole)]
    assert turned[0] == pytest.approx(turned[1], rel=0.012)


def test_alkali_under_a_pulsed_pump_needs_no_short_stages():
    light = {"pump_rate": 0.02, "pump_duty": 0.05}
    coarse, fine = (
        alkali_decay(1.5, 0.9, 2.0, 0.5, 0.02, 200, n, **light)[1][-1] for n in (601, 40_000)
    )
    assert coarse == pytest.approx(fine, rel=0.01)


@pytest.mark.slow
def test_alkali_noise_is_the_integral_of_its_diffusion():
    sensor = running_sensor(
        Alkali(n_atoms=1e12, pump_polarisation=1e-3, spin_exchange=3.0, kappa_loc=0.2)
    )
    state = tuple(jax.numpy.asarray(x) for x in polarised_state(sensor)[0])
    a = np.array(
        jax.jacfwd(lambda x: jax.numpy.array(sensor.drift(tuple(x), 1.5, 0.0)))(np.array(state))
    )
    d = np.array(sensor.diffusion(state, 0.0), float)
    expected = quad_vec(lambda t: expm(a * t) @ d @ expm(a * t).T, 0, 0.3)[0]
    interval = lit_interval(sensor, 0.0, Clock(1.0), 0.0, 0.3, False)
    noise = transition_of(sensor, state, ({"z": jax.numpy.asarray(0.45)},), interval).after
    np.testing.assert_allclose(np.array(noise, float), expected, atol=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_exponential_is_scipys(seed):
    rng = np.random.default_rng(seed)
    z, source = (0.2 * rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((2, 2), (2,)))
    flow, added = solve_linear(
        [[Complex(x.real, x.imag) for x in row] for row in z],
        [Complex(x.real, x.imag) for x in source],
        (0.2, 0.1),
    )
    np.testing.assert_allclose(np.array(flow) @ [1, 1j], expm(z), atol=1e-6)
    expected = quad_vec(
        lambda u: (
            expm(z * (1 - u)) @ source * (1 + 0.6 * (2 * u - 1) + 0.5 * (6 * u * u - 6 * u + 1))
        ),
        0,
        1,
    )[0]
    np.testing.assert_allclose(np.array(added) @ [1, 1j], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("spin", "p", "warns"), [(1.5, 1.0, False), (3.5, 0.2, False), (3.5, 0.9, True)]
)
def test_alkali_warns_where_it_is_rough(spin, p, warns):
    sensor = Alkali(nuclear_spin=spin, pump_polarisation=p, spin_exchange=1e5)
    assert bool(sensor_warnings(sensor, 1e-2, 1e5)) == warns
