"""`rollout`, `predict` and `spectrum` under `grad`, for every sensor and all the electronics.

Compiling takes nearly all the time, so each case has one program, which gives its differences too.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from helpers import UNOPTIMISED

pytestmark = pytest.mark.slow
STEP = 4e-3  # so long that rounding does not show, in differences of fourth order
HERTZ = [3, 60, 700]
SHORT = {"run.duration": 4e-4, "run.points": 8, "field.initial_std": 0.1}
SENSOR = {"sensor.n_atoms": 1e11, "sensor.measurement_strength": 1e-7, "sensor.kappa_loc": 500.0}
SENSOR |= {"sensor.pump_rate": 400.0}
DETECTOR = {"readout.bandwidth": 1.2e5, "readout.noise": 0.25, "readout.flicker_corner": 600.0}
DETECTOR |= {"readout.hum": 30.0, "readout.hum_linewidth": 20.0, "readout.mains": 314.0}
COIL = {"coil.bandwidth": 3e4, "coil.scale": 1.1, "coil.noise": 1e-8, "coil.limit": 200.0}
DIGITAL = {"readout.sample_period": 2e-5, "readout.latency": 3e-5, "sensor.repump_period": 1e-4}
# The filter leaves the slow noises out, which would triple its states.
DIGITAL |= {"filter.readout.hum": 0, "filter.readout.flicker_corner": 0, "filter.coil.scale": 1}
DIGITAL |= {"readout.flicker_decades": 1, "readout.hum_harmonics": 1}
LOCK_IN = {"filter.kind": "lock_in", "filter.bandwidth": 3e3}  # it has no covariance to compile

# The preset, its fixed changes, and the settings that vary.
CASES = {
    "orientation": ("pumped", DIGITAL, DETECTOR | COIL | {"filter.field.q": 300.0}),
    "alignment": ("alignment", LOCK_IN, {"sensor.pump_duty": 0.2, "field.q": 100.0}),
    "alkali": ("serf", LOCK_IN, {"sensor.spin_exchange": 3e5}),
}


def sensitivity(experiment, grid):
    return jm.spectrum(experiment, frequency=HERTZ, grid=grid).sensitivity


def amse(experiment, grid):
    return jm.predict(experiment, grid).amse


def one_trajectory(experiment, grid):
    seen = jm.rollout(experiment, jax.random.key(0), grid)
    return ((seen.omega_estimate - seen.omega) ** 2).sum() * (seen.spin_y**2).sum()


@pytest.mark.parametrize("curve", [sensitivity, amse, one_trajectory])
@pytest.mark.parametrize("kind", CASES)
def test_gradients_match_finite_differences(kind, curve):
    preset, fixed, varied = CASES[kind]
    varied = SENSOR | varied
    base = jm.preset(preset).replace(SHORT | fixed | varied)
    grid = jm.time_grid(base.replace({"run.dt": 4e-6}))

    def loss(factors):
        changes = {name: value * factors[i] for i, (name, value) in enumerate(varied.items())}
        return jnp.log(curve(base.replace(changes), grid)).mean()

    ones = np.ones(len(varied))
    traced = jax.jit(jax.value_and_grad(loss)).trace(ones)
    compiled = traced.lower().compile(UNOPTIMISED)
    _, slopes = compiled(ones)
    near, far = (
        np.array([compiled(ones + d)[0] - compiled(ones - d)[0] for d in step * np.eye(len(ones))])
        for step in (STEP, 2 * STEP)
    )
    differences = (8 * near - far) / (12 * STEP)
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-8)

    if kind == "orientation":
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    if kind == "orientation" and curve is sensitivity:  # at a noise level of 0 it is one-sided
        is_noise = np.isin(list(varied), ["readout.noise", "coil.noise"])
        at_zero, above = (compiled(np.where(is_noise, level, 1.0))[1] for level in (0.0, 1e-8))
        np.testing.assert_allclose(at_zero[is_noise], above[is_noise], rtol=1e-4)
    if kind == "orientation" and curve is not one_trajectory:
        value, slopes = compiled(np.where(np.array(list(varied)) == "coil.scale", 100.0, 1.0))
        assert np.isnan([value, *slopes]).all()  # unstable
