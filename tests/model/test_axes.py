"""What holds for any spin in three dimensions, and what is refused or warned of."""

import warnings

import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.core.numerics import algebra
from jaxmag.loop.linear.observability import explain_unseen, unseen_components
from jaxmag.model.model import resolve
from jaxmag.model.sensors.vector import has_three_axes
from released_parts import Doublet, FixedGains
from three_axes import HANLE, ONE_PROBE, TRIAXIAL, TWO_PROBES, W, bloch, static

RUN = {"run.points": 10, "run.trajectories": 2048}  # as the reference values', to share a kernel
ALL_THREE = {"field.x.kind": "ou", "field.x.q": 100, "field.y.kind": "ou", "field.y.q": 100}


@pytest.mark.slow
def test_the_step_is_of_fourth_order_under_rotations_that_do_not_commute():
    omega = np.array([0.5 * W, -0.2 * W, 0.1 * W])
    noiseless = {"sensor.n_atoms": 1e30, "sensor.measurement_strength": 1e-30}
    for axis in "xyz":
        noiseless |= {f"field.{axis}.q": 0, f"field.{axis}.initial_std": 0}
    cell = static(TRIAXIAL, omega).replace(noiseless | {"control.kind": "none"})
    cell = cell.replace({"run.duration": 3e-4, "run.points": 1})

    def omega_at(t):
        return omega + 0.8 * W * np.array([0, np.cos(1.5 * W * t), np.cos(W * t)])

    exact = bloch(omega_at, 3e-4, [1, 0, 0])[:, -1]
    steps = 3e-4 / np.array([32, 64, 128])
    errors = []
    for dt in steps:
        seen = jm.rollout(cell.replace({"run.dt": dt}), jax.random.key(0))
        spin = np.ravel([seen.spin_x, seen.spin_y, seen.spin_z]) / 0.5e15
        errors.append(np.linalg.norm(spin - exact))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(4, abs=0.15)


@pytest.mark.slow
def test_two_probes_never_beat_the_uncertainty_relation():
    known = {f"field.{axis}.{name}": 0 for axis in "yz" for name in ("q", "initial_std")}

    @jax.jit
    def products(rate, efficiency, wall):
        """Of the believed spreads of Y and Z, over the least that [Y, Z] = iX/√N allows."""
        atoms = {"sensor.measurement_strength": rate / 1e11, "sensor.efficiency": efficiency}
        cell = TWO_PROBES.replace(known | atoms | {"sensor.depolarisation": wall})

        def advance(state, _):
            state = jm.step(cell, state, 0.02 / (rate + 500 + wall))
            belief = state._trajectory.estimate
            spreads = algebra.unpack(belief.covariance)
            area = spreads[1][1] * spreads[2][2] - spreads[1][2] ** 2
            return state, area / (belief.mean[0] ** 2 / 4e11)

        return jax.lax.scan(advance, jm.init(cell, jax.random.key(0)), length=400)[1]

    rng = np.random.default_rng(0)
    for _ in range(20):
        drawn = products(10 ** rng.uniform(1, 7), rng.uniform(0.1, 1), 10 ** rng.uniform(-1, 4))
        assert drawn.min() > 1 - 1e-3
    np.testing.assert_allclose(products(1e7, 1.0, 1e-3), 1, atol=1e-3)  # pure atoms reach it
    assert products(1e7, 0.25, 1e-3)[-1] == pytest.approx(4, rel=0.01)


@pytest.mark.slow
def test_turning_the_experiment_about_the_pump_turns_the_variances():
    def variances(angle):
        """With one tone, at this angle from z."""
        tone = {"modulation.y.frequency": W, "modulation.y.amplitude": W * np.sin(angle)}
        tone["modulation.z.amplitude"] = W * np.cos(angle)
        quiet = {"field.x.q": 0, "field.x.initial_std": 0, "field.y.initial_std": 1}
        quiet["field.z.initial_std"] = 1
        with pytest.warns(jm.JaxmagWarning, match="cannot see the field along x|y and z apart"):
            result = jm.simulate(TRIAXIAL.replace(RUN | tone | quiet))
        return result.filter_variance.sel(component=["y", "z"]).values

    angles = np.array([0.1, 0.6, 1.2])
    found = np.array([variances(angle) for angle in angles])
    along = 0.017  # about that of `hanle`, which is far below the variance across the tone
    across = found.sum(axis=2)[0] - along
    np.testing.assert_allclose(found.sum(axis=2), [found.sum(axis=2)[0]] * 3, rtol=1e-3)
    expected = np.outer(np.sin(angles) ** 2, across) + np.cos(angles)[:, None] ** 2 * along
    np.testing.assert_allclose(found[:, :, 1], expected, atol=0.005)


@pytest.mark.slow
def test_a_quarter_turn_about_the_pump_swaps_y_and_z():
    unequal = TRIAXIAL.replace(RUN | {"field.y.q": 30, "field.z.q": 300})
    turned = {"field.y.q": 300, "field.z.q": 30}
    turned |= {"modulation.y.frequency": W, "modulation.y.phase": np.pi}
    turned["modulation.z.frequency"] = 1.5 * W
    first, second = (jm.simulate(each) for each in (unequal, unequal.replace(turned)))
    swapped = second.filter_variance.sel(component=["x", "z", "y"])
    np.testing.assert_allclose(first.filter_variance, swapped, rtol=1e-3)


@pytest.mark.parametrize(
    ("experiment", "unseen"),
    [
        (TRIAXIAL, ()),
        (jm.preset("mx"), ()),
        (TWO_PROBES, ()),
        (TWO_PROBES.replace(ALL_THREE), ("x",)),
        (HANLE.replace(ALL_THREE), ("x", "y")),
        (HANLE.replace({"modulation.z.amplitude": 0}), ("z",)),
        (TWO_PROBES.replace({"sensor.probes": "y"}), ("y",)),
        (HANLE.replace(ALL_THREE | {"sensor.kind": "alkali"}), ("x", "y")),
    ],
)
def test_the_components_that_no_probe_sees_are_found(experiment, unseen):
    assert unseen_components(resolve(experiment)) == unseen


@pytest.mark.parametrize(("phase", "is_blind"), [(0, True), (np.pi, True), (np.pi / 2, False)])
def test_two_tones_in_step_are_one_slanted_tone(phase, is_blind):
    in_step = TRIAXIAL.replace({"modulation.y.frequency": W, "modulation.y.phase": phase})
    assert ("along y and z apart" in "".join(explain_unseen(resolve(in_step)))) == is_blind


def test_one_probe_at_rest_cannot_tell_two_slow_fields_apart():
    mixed = TWO_PROBES.replace({"sensor.probes": "y", "sensor.light_shift": 1000})
    (note,) = explain_unseen(resolve(mixed))
    assert "y and z" in note


@pytest.mark.slow
def test_an_unseen_component_is_named_and_keeps_its_prior():
    with pytest.warns(jm.JaxmagWarning, match="cannot see the field along x,"):
        result = jm.simulate(TWO_PROBES.replace(RUN | ALL_THREE))
    unseen = result.sel(component="x")
    prior = 50 + 50 * np.exp(-2 * result.time)
    np.testing.assert_allclose(unseen.filter_variance, prior, rtol=0.02)
    assert np.all(abs(unseen.amse - prior) < 4 * unseen.amse_stderr)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sensor.probes": "yy"}, "sensor.probes"),
        ({"sensor.probes": ""}, "sensor.probes"),
        ({"coil.axes": "w"}, "coil.axes"),
        ({"field.w.kind": "ou"}, "not 'w'"),
        ({"field.larmor": 1.0}, "as field.z.larmor"),
        ({"field.z.kind": "vector"}, "field.z"),
        ({"filter.field.kind": "ou"}, "both be vectors"),
        ({"modulation.z.frequency": np.nan}, "modulation.z.frequency"),
        ({"sensor.depolarisation": -1}, "sensor.depolarisation"),
        ({"run.atoms": "exact", "sensor.n_atoms": 10}, "exact"),
        ({"sensor": Doublet(), "field.x.kind": "ou", "sensor.pump_rate": 0}, "VectorSensor"),
        ({"filter": FixedGains(), "field.y.kind": "ou"}, "VectorEstimator"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        HANLE.replace(changes)


def test_the_quantum_limit_says_that_it_is_scalar():
    with pytest.raises(ValueError, match="scalar"):
        jm.quantum_limit(ONE_PROBE, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("exchange", "polarisation"), [(1e3, 0.05), (1e5, 1.0)])
def test_steering_is_stable_although_the_hyperfine_levels_turn_apart(exchange, polarisation):
    atoms = {"kind": "alkali", "spin_exchange": exchange, "pump_polarisation": polarisation}
    atoms |= {"n_atoms": 1e14, "kappa_loc": 300, "depolarisation": 200, "light_shift": 500}
    run = {"duration": 0.03, "points": 10, "trajectories": 8, "dt": 2e-6}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmagWarning)  # of the model's own accuracy
        result = jm.simulate(TRIAXIAL.replace({"sensor": atoms, "run": run}))
    assert abs(result.control[:, -1]).max() < 200  # the field is about 10 rad/s


@pytest.mark.parametrize("experiment", [jm.preset("ou").replace({"sensor": Doublet()}), ONE_PROBE])
def test_tracing_a_whole_experiment_turns_no_axis_on(experiment):
    def check(traced):
        model = resolve(traced)
        assert not model.modulation.tones
        assert not has_three_axes(model.truth.sensor)

    jax.eval_shape(check, experiment)
    assert jax.grad(lambda x: 2 * x)(experiment["modulation.z.amplitude"]) == 2
