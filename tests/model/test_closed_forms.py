"""Users' own flows, transitions and rates."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.diagnostics import explain_instrument
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.model.fields.hooks import advance_field
from jaxmag.model.model import resolve
from jaxmag.model.parts.hooks import own_closed_forms
from jaxmag.model.sensors.atoms.diffusion import transition_of
from jaxmag.model.sensors.hooks import running_sensor
from jaxmag.model.sensors.models import Interval
from jaxmag.model.settings.identity import identify

RUN = {"run.duration": 1e-4, "run.points": 4, "run.trajectories": 128}
OU = jm.preset("ou").replace(RUN)


class Spin(jm.Sensor):
    def pumped(self):
        return (self.n_atoms**0.5 / 2, 0.0), (0.0, 0.25)

    def drift(self, state, omega, t):
        x, y = state
        return -omega * y - self.kappa_loc * x, omega * x - self.kappa_loc * y

    def diffusion(self, state, t):
        return (self.kappa_loc / 2,) * 2

    def signal(self, state, t):
        return state[1]


def turn_and_decay(state, angle, exponent):
    x, y = state
    cos, sin = jnp.exp(-exponent) * jnp.cos(angle), jnp.exp(-exponent) * jnp.sin(angle)
    return cos * x - sin * y, sin * x + cos * y


class Flowing(Spin):
    decay_error: float = 1.0
    turn_error: float = 1.0

    @jm.closed_form
    def flow(self, state, angle, t, span):
        exponent = self.decay_error * self.kappa_loc * span
        return turn_and_decay(state, self.turn_error * angle, exponent)


class Solved(Spin):
    noise_error: float = 1.0

    @jm.closed_form
    def transition(self, state, angle, interval):
        exponent = self.kappa_loc * interval.span
        variance = -self.noise_error * jnp.expm1(-2 * exponent) / 4
        return turn_and_decay(state, angle, exponent), (variance, variance)


class Unlit(Solved):
    def uncorrelated(self, state):
        return 0.25, 0.25

    transition = jm.closed_form(Solved.transition)


class Stiff(jm.Field):
    """A slow walk, and a component that dies at once."""

    fast: float = 1e11
    kick_error: float = 1.0

    def initial(self):
        return (0.0, 1.0), (10.0, 0.0)

    def drift(self, state, t):
        return 0.0, -self.fast * state[1]

    def noise(self):
        return 1e6, 0.0

    @jm.closed_form
    def transition(self, state, t, span, kick, tilt):
        mean = state[0] + self.kick_error * kick[0] / 2 - tilt[0] / 12**0.5
        return (state[0] + kick[0], state[1] * jnp.exp(-self.fast * span)), mean

    @jm.closed_form
    def rate(self, duration):
        return 0.0


class Buried(jm.Sensor):
    """The spin, and an unread mode that is ten million times as fast."""

    decay_error: float = 1.0
    noise_error: float = 1.0

    def pumped(self):
        return (self.n_atoms**0.5 / 2, 0.0, 0.0), (0.0, 0.25, 0.25)

    def drift(self, state, omega, t):
        return (*Spin.drift(self, state[:2], omega, t), -1e9 * state[2])

    def diffusion(self, state, t):
        return self.kappa_loc / 2, self.kappa_loc / 2, 1e9 / 2

    def signal(self, state, t):
        return state[1]

    @jm.closed_form
    def transition(self, state, angle, interval):
        slow = self.kappa_loc * interval.span
        fast = 1e9 * interval.span
        spin = turn_and_decay(state[:2], angle, self.decay_error * slow)
        variance = -self.noise_error * jnp.expm1(-2 * slow) / 4
        return (*spin, state[2] * jnp.exp(-fast)), (variance, variance, -jnp.expm1(-2 * fast) / 4)


class Warming(Spin):
    """Its decay grows with time, which its flow may forget."""

    remembered: float = 1.0

    def drift(self, state, omega, t):
        dx, dy = super().drift(state, omega, t)
        return dx - 4e6 * t * state[0], dy - 4e6 * t * state[1]

    @jm.closed_form
    def flow(self, state, angle, t, span):
        rate = self.kappa_loc + self.remembered * 4e6 * (t + span / 2)
        return turn_and_decay(state, angle, rate * span)


class Driven(Stiff):
    """A tone far faster than anything in the drift's slopes."""

    def drift(self, state, t):
        return 1e11 * jnp.cos(1e10 * t), 0.0

    @jm.closed_form
    def transition(self, state, t, span, kick, tilt):
        early = 1e10 * t
        half = 1e10 * span / 2
        change = 20 * jnp.cos(early + half) * jnp.sin(half)
        mean = 10 * (jnp.sin(early + half) * jnp.sin(half) / half - jnp.sin(early))
        noise = kick[0] / 2 - tilt[0] / 12**0.5
        return (state[0] + change + kick[0], state[1]), state[0] + mean + noise


@pytest.mark.parametrize(
    "changes", [{"sensor": Buried()}, {"sensor": Warming()}, {"field": Driven()}]
)
def test_a_right_closed_form_is_accepted_however_stiff(changes):
    (section,) = changes
    assert own_closed_forms(getattr(OU.replace(changes), section))


def test_a_closed_form_may_divide_by_its_span():
    """A latency of 0 asks for the field's angle over no time."""
    state = (jnp.array(3.0), jnp.array(0.0))
    end, angle = advance_field(Driven(), state, jnp.array(1e-5), jnp.array(0.0))
    assert end == state
    assert angle == {"z": 0}


def test_a_users_sensor_is_planned_in_single_precision():
    model = resolve(OU.replace({"sensor": Spin(), "run.precision": "single"}))
    assert explain_instrument(model, close_loop(model, None), 1e-4) == []


def step_of(changes):
    return loop_rates(resolve(OU.replace(changes))).dt


@pytest.mark.parametrize("sensor", [Flowing(), Solved()], ids=lambda sensor: sensor.kind)
def test_a_closed_form_runs_in_place_of_the_numerics(sensor):
    """Runge–Kutta would be far off after ten radians in one step."""
    model = resolve(OU.replace({"sensor": sensor}))
    state = (jnp.array(3.0), jnp.array(0.0))
    moved = transition_of(
        running_sensor(model.truth.sensor), state, ({"z": 10.0},), Interval(0.0, 0.01)
    )
    np.testing.assert_allclose(moved.mean, 3 / np.e * np.array([np.cos(10), np.sin(10)]))


@pytest.mark.slow
def test_a_solved_sensor_gives_the_papers_error():
    own = jm.simulate(OU.replace({"sensor": Solved(), "run.trajectories": 1024}))
    expected = jm.predict(OU)
    np.testing.assert_allclose(own.filter_variance, expected.filter_variance, rtol=0.01)
    assert abs(own.late_amse - expected.late_amse) < 4 * own.late_amse_stderr


@pytest.mark.slow
def test_a_stiff_field_takes_the_steps_of_its_slow_part():
    assert step_of({"field": Stiff()}) > 1e-7
    own = jm.simulate(OU.replace({"field": Stiff(), "run.trajectories": 1024}))
    expected = jm.predict(OU.replace({"field.chi": 0.0}))
    assert own.dt > 1e-7  # the pilot agrees
    np.testing.assert_allclose(own.filter_variance, expected.filter_variance, rtol=0.01)
    assert abs(own.late_amse - expected.late_amse) < 4 * own.late_amse_stderr


@pytest.mark.parametrize(
    ("section", "base"),
    [
        ("sensor", Spin),
        ("sensor", type(OU.sensor)),
        ("field", type(OU.field)),
        ("filter", type(OU.filter)),
    ],
)
def test_a_stated_rate_sets_the_step(section, base):
    class Hurried(base):
        @jm.closed_form
        def rate(self, *duration):
            return 1e9

    assert step_of({section: Hurried()}) == pytest.approx(1.25e-9, rel=0.01)


def test_a_law_that_states_its_rate_is_spared_the_trial_for_overshoot():
    class Held(jm.Controller):
        def law(self, x, y, omega, hold):
            return -omega - 100 * y

    class Stated(Held):
        @jm.closed_form
        def rate(self, response):
            return 100 * response

    assert step_of({"control": Stated()}) == step_of({"control.gain": 100})
    assert step_of({"control": Held()}) < step_of({"control": Stated()}) / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor": Flowing(decay_error=1.2)}, r"Flowing.flow\(\) does not solve"),
        ({"sensor": Flowing(turn_error=-1.0)}, r"Flowing.flow\(\) does not solve"),
        ({"sensor": Solved(noise_error=2.0)}, r"Solved.transition\(\).*diffusion"),
        ({"sensor": Unlit(), "sensor.pump_rate": 500}, "with the light of interval.dose"),
        ({"sensor": Buried(decay_error=1.1)}, r"Buried.transition\(\).*drift"),
        ({"sensor": Buried(noise_error=1.1)}, r"Buried.transition\(\).*diffusion"),
        ({"sensor": Warming(remembered=0.0)}, "Warming.flow.*from t = 3.7e-05 s"),
        ({"field": Stiff(kick_error=2.0)}, "its kick and tilt"),
    ],
)
def test_a_wrong_closed_form_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        OU.replace(changes)


def test_a_slip_in_a_closed_form_is_named():
    class Truncated(Spin):
        @jm.closed_form
        def flow(self, state, angle, t, span):
            return state[:1]

    class Backwards(Spin):
        @jm.closed_form
        def rate(self):
            return -1.0

    class Misplaced(Stiff):
        @jm.closed_form
        def flow(self, state, angle, t, span):
            return state

    with pytest.raises(ValueError, match="Truncated.flow.*each of the state's 2 components"):
        OU.replace({"sensor": Truncated()})
    with pytest.raises(ValueError, match=r"Backwards.rate\(\) = -1"):
        OU.replace({"sensor": Backwards()})
    with pytest.raises(ValueError, match="Misplaced.flow.*may have rate and transition"):
        OU.replace({"field": Misplaced()})
    with pytest.raises(ValueError, match="'drift' cannot be a closed form"):
        jm.closed_form(Spin.drift)


def test_other_equations_lose_an_inherited_closed_form():
    class Twice(Flowing):
        def drift(self, state, omega, t):
            return super().drift(state, 2 * omega, t)

    class Renamed(Flowing):
        kappa_loc: float = 50.0

    assert own_closed_forms(Twice()) == []
    assert own_closed_forms(Renamed()) == ["flow"]


def test_an_edited_closed_form_is_another_experiment():
    edit = {"late": 0.0, "rate": 1e3}

    class Edited(Spin):
        @jm.closed_form
        def flow(self, state, angle, t, span):
            return turn_and_decay(state, angle + edit["late"] * angle**5, self.kappa_loc * span)

        @jm.closed_form
        def rate(self):
            return edit["rate"]

    experiment = OU.replace({"sensor": Edited()})
    code = resolve(experiment).code
    names = {identify(experiment)}
    for name in edit:
        edit[name] += 1
        names.add(identify(experiment))
    assert len(names) == 3
    assert resolve(experiment).code != code


class Rippled(Stiff):
    """The fast component has noise of its own, and is part of ω."""

    fast: float = 1e8

    def noise(self):
        return 1e6, 2 * self.fast

    def omega_of(self, state):
        return state[0] + state[1]

    @jm.closed_form
    def transition(self, state, t, span, kick, tilt):
        """The ripple by Gauss collocation, which is stable at any span."""
        x = self.fast * span
        forced = state[1] + (1 / 2 + x / 12) * kick[1] - tilt[1] / 12**0.5
        ripple = forced / (1 + x / 2 + x * x / 12)
        walk = state[0] + kick[0] / 2 - tilt[0] / 12**0.5
        return (state[0] + kick[0], state[1] + kick[1] - x * ripple), walk + ripple

    @jm.closed_form
    def rate(self, duration):
        return 0.0


@pytest.mark.slow
def test_a_noisy_fast_mode_is_resolved_whatever_rate_is_stated():
    """The filter cannot follow the ripple, whose variance of 1 adds to that of the walk."""
    own = jm.simulate(OU.replace({"field": Rippled()}))
    walk = jm.predict(OU.replace({"field.chi": 0.0, "field.white_noise": 2e-8}))
    np.testing.assert_allclose(own.late_filter_variance, walk.late_filter_variance + 1, rtol=0.02)
