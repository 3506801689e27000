"""A subclass of a built-in part runs its own equations, and not the closed forms it inherits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.model.controllers.hooks import controller_rate, drives_coil, update_control
from jaxmag.model.estimators.hooks import is_recursion
from jaxmag.model.fields.sum import Sum
from jaxmag.model.model import resolve
from jaxmag.model.parts.base import rewrites_built_in
from jaxmag.model.settings.identity import identify

RUN = {"run.duration": 1e-4, "run.points": 10, "run.trajectories": 128}
OU = jm.preset("ou").replace(RUN)


def built_in(section, kind):
    return type(getattr(OU.replace({f"{section}.kind": kind}), section))


class Twice(built_in("sensor", "orientation")):
    def drift(self, state, omega, t):
        return super().drift(state, 2 * omega, t)


class Faster:
    @property
    def decay_rate(self):
        return 2e4


class Decaying(Faster, built_in("sensor", "orientation")):
    pass


class Renamed(built_in("sensor", "orientation")):
    kappa_loc: float = 50.0

    def check_settings(self):
        assert self.kappa_loc > 0

    def _lifetime(self):
        return 1 / self.kappa_loc


@pytest.mark.slow
def test_a_changed_drift_runs():
    """Twice the angle is the same as a field of twice the size."""
    still = {"control.kind": "none", "field.larmor": 0.0, "field.initial_std": 0.1, "field.q": 1e2}
    own = jm.simulate(OU.replace(still | {"sensor": Twice()}))
    doubled = jm.predict(OU.replace(still | {"field.initial_std": 0.2, "field.q": 4e2}))
    np.testing.assert_allclose(4 * own.filter_variance, doubled.filter_variance, rtol=0.01)
    assert "quantum_limit" not in own


@pytest.mark.slow
def test_a_changed_helper_runs_even_from_a_mixin():
    seen = jm.rollout(OU.replace({"sensor": Decaying(n_atoms_std=0.0)}), jax.random.key(0))
    assert seen.spin_x[-1] == pytest.approx(1e13**0.5 / 2 * np.exp(-2), rel=1e-3)


def test_other_defaults_and_helpers_keep_the_closed_forms():
    own = OU.replace({"sensor": Renamed()})
    assert jm.quantum_limit(own, 1e-4) == jm.quantum_limit(
        OU.replace({"sensor.kappa_loc": 50}), 1e-4
    )
    assert not rewrites_built_in(Renamed())


@pytest.mark.parametrize("kind", ["ou", pytest.param("flicker", marks=pytest.mark.slow)])
def test_a_changed_field_runs(kind):
    class Pushed(built_in("field", kind)):
        def initial(self):
            zeros = (0.0,) * len(self.noise())
            return zeros, zeros

        def noise(self):
            return tuple(0 * q for q in super().noise())

        def drift(self, state, t):
            return (3e4, *(0.0,) * (len(state) - 1))

        def _flow(self):
            return "a helper of the user's"

    experiment = OU.replace({"field": Pushed(), "filter.field.kind": "ou"})
    assert jm.rollout(experiment, jax.random.key(0)).omega[-1] == pytest.approx(3.0)


class OwnLaw(built_in("control", "lqr")):
    def law(self, x, y, omega, hold):
        return 7.0


class OwnUpdate(built_in("control", "lqr")):
    def update(self, state, signals):
        return state, 7.0


class Awake(built_in("control", "none")):
    def law(self, x, y, omega, hold):
        return 7.0


@pytest.mark.parametrize("controller", [OwnLaw(), OwnUpdate(), Awake()], ids=lambda c: c.kind)
def test_a_changed_law_steers_even_a_slow_coil(controller):
    signals = jm.Signals(0.0, 1e-6, 1e6, 1.0, jnp.array(2.0), 0.0, lag=1e-5)
    assert update_control(controller, (), signals)[1] == 7
    assert drives_coil(controller)
    assert controller_rate(controller, 1e6) is None


def test_a_changed_estimator_runs_or_says_what_it_lacks():
    class Stuck(built_in("filter", "ekf")):
        def estimate(self, state):
            return 7.0

    class Whole(Stuck):
        def initial_state(self):
            return (0.0,)

        def update(self, state, photocurrent, control, t, dt):
            return state

    class Slower(built_in("filter", "lock_in")):
        bandwidth: float = 500.0

    with pytest.raises(ValueError, match="Stuck must define initial_state"):
        OU.replace({"filter": Stuck()})
    assert is_recursion(Whole())
    assert identify(OU.replace({"filter": Slower()}))
    assert not is_recursion(Slower())


def test_what_cannot_be_rewritten_is_refused():
    class Tilted(built_in("sensor", "alignment")):
        def signal(self, state, t):
            return state[0]

    with pytest.raises(ValueError, match="Tilted changes the equations.*bias"):
        jm.preset("radio").replace({"sensor": Tilted(bias_axis="polarisation")})
    with pytest.raises(TypeError, match="Total.omega_of would be ignored"):
        type("Total", (Sum,), {"omega_of": lambda self, state: 0.0})


@pytest.mark.parametrize("base", [jm.Sensor, jm.Field, jm.Estimator, jm.Controller])
def test_a_base_class_has_no_hidden_methods(base):
    hidden = [
        name
        for owner in base.__mro__
        if owner.__module__.startswith("jaxmag.")
        for name in vars(owner)
        if name.startswith("_") and not name.startswith(("__", "_abc_", "_jaxmag_"))
    ]
    assert hidden == []


def test_a_users_names_do_not_collide_with_the_hooks():
    def fail(self, *args):
        raise AssertionError("jaxmag called a helper of the user's")

    names = ["flow", "transition", "rate", "limit_dephasing", "known_scales", "_for_loop"]
    helpers = dict.fromkeys(names, fail)
    crowded = type("Crowded", (built_in("sensor", "orientation"),), helpers)
    experiment = OU.replace({"sensor": crowded()})
    assert jm.quantum_limit(experiment, 1e-4) == jm.quantum_limit(OU, 1e-4)
    assert loop_rates(resolve(experiment)).dt == loop_rates(resolve(OU)).dt


def test_alkali_atoms_with_other_defaults_need_no_new_method():
    class Caesium(built_in("sensor", "alkali")):
        spin_exchange: float = 1e3

    own = jm.preset("serf").replace({"sensor": Caesium()})
    same = jm.preset("serf").replace({"sensor.spin_exchange": 1e3})
    assert loop_rates(resolve(own)).dt == loop_rates(resolve(same)).dt
