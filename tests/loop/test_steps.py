"""The step suits users' models, or the run says that it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmag as jm
from helpers import with_every_trajectory
from jaxmag.loop.timing import rates
from jaxmag.model.model import resolve
from models import Proportional, Pulse, Quartic, Resonance

OU = jm.preset("ou").replace({"run.duration": 1e-3, "run.trajectories": 128})
SLOW_FILTER = OU.replace({"filter.field.kind": "ou", "filter.field.q": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("width", [1e-6, 3e-8])
def test_a_short_pulse_is_not_jumped_over(width):
    result = jm.simulate(SLOW_FILTER.replace({"field": Pulse(width=width), "run.points": 7}))
    np.testing.assert_allclose(result.omega[:, -1], 100, rtol=2e-3)


class Rectangle(Pulse):
    def drift(self, state, t):
        return (jnp.where(abs(t - self.centre) < self.width / 2, self.area / self.width, 0.0),)


def test_a_pulse_that_no_affordable_step_resolves_gets_a_warning(monkeypatch):
    monkeypatch.setattr(rates, "_AFFORDABLE_STEPS", 2**10)
    with pytest.warns(jm.JaxmagWarning, match="does not resolve Rectangle"):
        jm.time_grid(SLOW_FILTER.replace({"field": Rectangle()}))


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "damping"), [(3e6, 1e5), (1e6, 4e6)])
def test_a_resonance_that_starts_at_rest_has_its_variance(frequency, damping):
    field = Resonance(frequency, damping)
    result = jm.simulate(with_every_trajectory(SLOW_FILTER.replace({"field": field})))
    each = (result.omega[:, 100:] ** 2).mean("time").values * 2 * damping / 1e8
    assert abs(each.mean() - 1) < 0.005 + 3 * each.std() / 128**0.5


@pytest.mark.slow
def test_a_nonlinear_field_has_its_stationary_variance():
    result = jm.simulate(with_every_trajectory(SLOW_FILTER.replace({"field": Quartic()})))
    exact = (2 * 1e9 / 1e3) ** 0.5 * special.gamma(0.75) / special.gamma(0.25)
    each = (result.omega[:, 100:] ** 2).mean("time").values / exact
    assert abs(each.mean() - 1) < 0.005 + 3 * each.std() / 128**0.5


@pytest.mark.slow
def test_own_controller_with_the_papers_law_is_the_lqr():
    quiet = OU.replace({"field.q": 100})
    own = quiet.replace({"control": Proportional()})
    result, expected = jm.simulate(own), jm.predict(quiet)
    assert float(expected.late_amse) ** 0.5 == pytest.approx(0.038, abs=5e-4)
    assert abs(result.late_amse - expected.late_amse) < 3.5 * result.late_amse_stderr
    first = jm.rollout(own, jax.random.fold_in(jax.random.key(0), 0))
    np.testing.assert_allclose(first.omega_estimate, result.omega_estimate[0], atol=1e-8)


class DeadBand(jm.Controller):
    """It has no gain near ⟨Y⟩ = 0, so that only a run shows its rate."""

    def law(self, x, y, omega, hold):
        return -omega - (y - jnp.clip(y, -3.0, 3.0))


def test_the_pilot_refines_what_the_rates_miss():
    experiment = OU.replace({"field.q": 100, "control": DeadBand(), "run.points": 10})
    result, expected = jm.simulate(experiment), jm.predict(OU.replace({"field.q": 100}))
    assert abs(result.late_amse - expected.late_amse) < 3.5 * result.late_amse_stderr
    assert result.dt < 0.6 * rates.loop_rates(resolve(experiment)).dt
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.simulate(experiment.replace({"run.dt": 1e-5}))
    assert "in a trial at a quarter" in str(caught[0].message)


@pytest.mark.slow
def test_track_resolves_a_believed_pulse_beyond_the_experiments_duration():
    changes = {"field": Pulse(), "readout.sample_period": 1e-5, "run.record": True}
    experiment = OU.replace(changes | {"sensor.n_atoms_std": 0})
    result = jm.simulate(experiment)
    record = result.photocurrent.rename(sample_time="time")
    early = experiment.replace({"run.duration": 1e-4, "readout": {"gain": 1, "offset": 0}})
    tracked = jm.track(record, early, control=result.recorded_control)
    assert tracked.omega_estimate[-1] == pytest.approx(100, rel=2e-3)


def test_a_variance_that_falls_by_many_decades_stays_right():
    experiment = OU.replace({"field.q": 0, "field.chi": 5e4, "run.points": 2})
    np.testing.assert_allclose(
        jm.simulate(experiment).filter_variance, jm.predict(experiment).filter_variance, rtol=0.01
    )
