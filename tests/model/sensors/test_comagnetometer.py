"""The comagnetometer, and rotation for every kind."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from arrays import COMAGNETOMETER, comagnetometer_response
from jaxmag.loop.linear.observability import explain_rotation
from jaxmag.model.model import resolve

HERTZ = [0.1, 1.0, 3.0, 10.0, 100.0]
STILL = {"kind": "vector", "z.kind": "ou"}


def constant(name, value):
    return {f"field.{name}.kind": "constant", f"field.{name}.larmor": value}


def settled(experiment, changes):
    return jm.steady_state(experiment.replace(changes)).polarisation.values


def rotation_over_field(result):
    return (result.response / result.crosstalk.sel(other_component="z")).values.ravel()


@pytest.mark.slow
def test_the_table_of_responses_holds():
    found = rotation_over_field(jm.spectrum(COMAGNETOMETER, frequency=HERTZ))
    assert found == pytest.approx([228_000, 3759, 793.7, 96.42, 2.292], 0.002)


@pytest.mark.slow
@pytest.mark.parametrize(("static", "relaxation"), [(-4490.0, 3e-5), (-4400.0, 1.0)])
def test_other_settings_follow_the_linear_equations(static, relaxation):
    """The first takes nine hours to settle."""
    changes = {"field.x.larmor": static, "sensor.noble_relaxation": relaxation}
    result = jm.spectrum(COMAGNETOMETER.replace(changes), frequency=HERTZ)
    field, rotation, light = abs(comagnetometer_response(HERTZ, static, loss=relaxation))
    assert rotation_over_field(result) == pytest.approx(rotation / field, 0.003)
    length = 1e14**0.5
    shot = np.sqrt(2 / (4 * 1e-12 * 1e14)) / (length * rotation)
    assert result.budget.sel(source="shot").values.ravel() == pytest.approx(shot, 0.005, 0)
    backaction = np.sqrt(2 * 1e-12 / 16) * light / rotation  # which the noble gas does not feel
    found = result.budget.sel(source="backaction").values.ravel()
    assert found == pytest.approx(backaction, 0.01, 0)
    assert result.unit.item() == "rad/s/√Hz"


@pytest.mark.slow
def test_the_error_is_what_the_filter_claims():
    result = jm.simulate(COMAGNETOMETER.replace({"run.trajectories": 512}))
    assert abs(result.late_amse - result.late_filter_variance) < 4 * result.late_amse_stderr
    assert result.late_amse_stderr < 0.02 * result.late_amse


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"sensor.depolarisation": 20.0, "sensor.pump_rate": 400.0}]
)
def test_slow_fields_cancel_at_the_compensation_point(changes):
    experiment = COMAGNETOMETER.replace(changes | {"sensor.noble_relaxation": 1e-4})
    point = experiment.sensor.compensation_point
    tilted = {"field.z.larmor": 1.0, "field.rotation_z.larmor": 0.0}
    at, beside = (settled(experiment, tilted | {"field.x.larmor": point + x})[1] for x in (0, 1))
    assert abs(at) < 0.03 * abs(beside)


@pytest.mark.slow
def test_a_light_shift_leaves_the_compensation_point_where_it_is():
    experiment = COMAGNETOMETER.replace(
        {"sensor.light_shift": 90.0, "sensor.noble_relaxation": 0.0}
    )
    turned = settled(
        experiment.replace({"sensor.noble_relaxation": 1e-4}), {"field.z.larmor": 1e-2}
    )
    assert abs(turned[1]) < 1e-7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor.repump_period": 1.0}, "has a steady pump"),
        ({"sensor.isotope": "K-39", "run.atoms": "hyperfine"}, '"alkali" only'),
    ],
)
def test_what_a_comagnetometer_cannot_do_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        COMAGNETOMETER.replace(changes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pumped", "alignment"])
def test_a_rotation_turns_rigid_atoms_as_the_opposite_field(name):
    experiment = jm.preset(name).replace(
        {"field": STILL, "field.z.larmor": 0, "sensor.pump_duty": None}
    )
    rotating = settled(experiment, constant("rotation_z", 300.0) | constant("rotation_y", -200.0))
    opposite = settled(experiment, {"field.z.larmor": -300.0} | constant("y", 200.0))
    assert rotating == pytest.approx(opposite)
    assert abs(rotating[1]) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("atoms", ["gaussian", "hyperfine"])
def test_a_rotation_turns_the_nucleus_too(atoms):
    """In fast exchange it is the field −Ωq/k, and a field turns the spin by kω/Γ."""
    changes = {"field": STILL, "field.z.larmor": 0, "sensor.isotope": "Rb-87", "run.atoms": atoms}
    experiment = jm.preset("serf").replace(changes)
    x, y, _ = settled(experiment, constant("rotation_z", 1.0))
    q = (6 + 2 * x * x) / (1 + x * x)
    assert y / x == pytest.approx(-q / 1000, 0.005)


@pytest.mark.slow
def test_one_axis_of_alkali_atoms_feels_a_rotation_alike():
    field = {"kind": "vector", "z.kind": "constant", "rotation_z": {"kind": "ou", "q": 100}}
    result = jm.spectrum(jm.preset("serf").replace({"field": field}), frequency=[1.0])
    assert rotation_over_field(result) == pytest.approx([5.2 / 4], 0.005)


def test_atoms_that_do_not_turn_rigidly_are_warned_of():
    class Slow(jm.VectorSensor):
        slowing: float = 1.0

        def pumped(self):
            return (self.n_atoms**0.5 / 2, 0.0, 0.0), (0.0, 0.25, 0.25)

        def drift(self, state, omega, t):
            return tuple(jnp.cross(jnp.array(omega), jnp.array(state)) / self.slowing)

        def diffusion(self, state, t):
            return (1.0,) * 3

        def signal(self, state, t):
            return state

    rigid = jm.preset("ou").replace(
        {"sensor": Slow(), "field": STILL} | constant("rotation_z", 1.0)
    )
    assert not explain_rotation(resolve(rigid))
    (note,) = explain_rotation(resolve(rigid.replace({"sensor.slowing": 4.0})))
    assert "response to rotation is wrong" in note


def test_gases_that_drive_each_other_are_refused():
    with pytest.raises(ValueError, match="negative product"):
        COMAGNETOMETER.replace({"sensor.noble_ratio": -0.00168})
