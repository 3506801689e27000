"""Users' parts with three axes, and parts that were written for one."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from models import Proportional
from released_parts import Doublet
from three_axes import HANLE, TWO_PROBES

RUN = {"run.duration": 3e-3, "run.points": 6, "run.trajectories": 1024}
CELL = TWO_PROBES.replace(RUN)


class BlochSpin(jm.VectorSensor):
    def pumped(self):
        return (self.n_atoms**0.5 / 2, 0.0, 0.0), (0.0, 0.25, 0.25)

    def drift(self, state, omega, t):
        (x, y, z), (wx, wy, wz) = state, omega
        return wy * z - wz * y, wz * x - wx * z, wx * y - wy * x

    def diffusion(self, state, t):
        return 0.0, 0.0, 0.0

    def uncorrelated(self, state):
        return jnp.eye(3) / 4 - jnp.outer(jnp.array(state), jnp.array(state)) / self.n_atoms

    def signal(self, state, t):
        return state


class TwoWalks(jm.VectorField):
    components = "yz"

    def initial(self):
        return (0.0, 0.0), (10.0, 10.0)

    def drift(self, state, t):
        return -state[0], -state[1]

    def noise(self):
        return 100.0, 100.0

    def omega_of(self, state):
        """Turned about the pump, which changes nothing for like components."""
        return 0.0, 0.6 * state[0] - 0.8 * state[1], 0.8 * state[0] + 0.6 * state[1]


class CancelEach(jm.VectorController):
    def law(self, x, y, omega, hold):
        return tuple(-w - 1e3 * off / x for w, off in zip(omega, y, strict=True))


class Observers(jm.VectorEstimator):
    """Under feedback the spin's angle is the error over Γ, and each estimate integrates that."""

    rate: float = 2e5

    def initial_state(self):
        return 0.0, 0.0

    def update(self, state, photocurrent, control, t, dt):
        step = self.rate * dt / (self.sensor.responsivity * self.sensor.n_atoms**0.5 / 4)
        return state[0] - step * photocurrent[2], state[1] + step * photocurrent[1]

    def estimate(self, state):
        return 0.0, state[0], state[1]


class CancelOnly(jm.VectorController):
    def law(self, x, y, omega, hold):
        return tuple(-w for w in omega)


@pytest.mark.slow
def test_own_atoms_field_and_controller_give_the_reference_variance():
    own = {"sensor": BlochSpin(), "field": TwoWalks(), "control": CancelEach()}
    result = jm.simulate(
        CELL.replace(own | {"sensor.measurement_strength": 1e-6}), backend="native"
    )
    at = result.sel(time=2e-3, method="nearest")
    np.testing.assert_allclose(at.filter_variance, [0.011885] * 2, rtol=0.005)
    assert np.all(abs(at.amse - 0.011885) < 3.5 * at.amse_stderr)


@pytest.mark.slow
def test_own_estimator_has_the_error_of_its_second_order_loop():
    own = {"filter": Observers(), "control": CancelOnly(), "run.duration": 0.06}
    result = jm.simulate(CELL.replace(own), backend="native")
    expected = (
        100 * (2e5 + 1000**2) / (2 * 2e5 * 1000)
    )  # q(ω_n² + Γ²)/2ω_n²Γ; the noise adds little
    assert np.all(
        abs(result.late_amse - expected) < 0.01 * expected + 3.5 * result.late_amse_stderr
    )


@pytest.mark.slow
def test_a_scalar_controller_runs_once_for_each_coil():
    result = jm.simulate(CELL.replace({"control": Proportional(0.1)}), backend="native")
    np.testing.assert_allclose(result.control[:, -1], -result.omega[:, -1], atol=5)
    assert np.all(abs(result.amse - result.filter_variance) < 4 * result.amse_stderr)


def test_scalar_atoms_take_a_modulation_along_z():
    tone = {"modulation.z.amplitude": 1e3, "modulation.z.frequency": 1e4}
    assert jm.preset("ou").replace(tone | {"sensor": Doublet()})["sensor.kind"] == "Doublet"


class OwnNames(Doublet):
    """It had settings of these names before the built-in atoms did."""

    depolarisation: float = 7.0
    light_shift: float = 11.0
    probes: float = 2.0


@pytest.mark.slow
def test_settings_that_share_a_later_name_remain_the_users(short):
    plain, named = (jm.simulate(short.replace({"sensor": kind()})) for kind in (Doublet, OwnNames))
    np.testing.assert_array_equal(named.amse, plain.amse)


def test_a_vector_experiment_survives_a_file(tmp_path):
    nested = HANLE.replace(
        {"field.y.kind": "sum", "field.y.drift.kind": "ou", "field.y.hum.kind": "oscillator"}
        | {"filter.field.y.hum.kind": "none", "field.y.larmor": 3.0, "coil.axes": "z"}
    )
    (tmp_path / "e.toml").write_text(nested.to_toml(), "utf-8")
    assert jm.load_experiment(tmp_path / "e.toml") == nested
