"""A program with parts of its own, as it was written against release 8819dfc.

The checkpoints in `formats/8819dfc` are its own. Their names hold what these parts compute, so the
equations here must stay as they are.
"""

import jax.numpy as jnp

import jaxmag as jm


class Doublet(jm.Sensor):
    ratio: float = jm.setting(0.667, "the second species' γ over the first's", minimum=0)

    def pumped(self):
        length = self.n_atoms**0.5 / 4
        return (length, 0.0, length, 0.0), (0.0, 1 / 8, 0.0, 1 / 8)

    def drift(self, state, omega, t):
        x1, y1, x2, y2 = state
        k = self.kappa_loc
        slower = self.ratio * omega
        return (
            -omega * y1 - k * x1,
            omega * x1 - k * y1,
            -slower * y2 - k * x2,
            slower * x2 - k * y2,
        )

    def diffusion(self, state, t):
        return (self.kappa_loc / 4,) * 4

    def signal(self, state, t):
        return state[1] + state[3]


class Swell(jm.Field):
    q: float = 1e6

    def initial(self):
        return (0.0, 0.0), (10.0, 1.0)

    def drift(self, state, t):
        return -state[0] + 1e3 * jnp.cos(1e4 * t), -2e4 * state[1]

    def noise(self):
        return self.q, 1e4

    def omega_of(self, state):
        return state[0] + state[1]


class FixedGains(jm.Estimator):
    bandwidth: float = 1e6

    def initial_state(self):
        return 0.0, 0.0

    def update(self, state, photocurrent, control, t, dt):
        y, omega = state
        x = self.sensor.n_atoms**0.5 / 2
        y = y + x * (omega + control) * dt
        miss = (photocurrent / self.sensor.responsivity - y) * self.bandwidth * dt
        return y + 2**0.5 * miss, omega + self.bandwidth * miss / x

    def estimate(self, state):
        return state[1]

    def estimate_signal(self, state):
        return state[0]


class Integrator(jm.Controller):
    kind = "integrator"
    integral: float = 1e5

    def initial_state(self):
        return (0.0,)

    def update(self, state, signals):
        control = -signals.omega - 0.5 * signals.y - self.integral * state[0]
        return (state[0] + signals.y * signals.hold,), control


class Soft(jm.Controller):
    def law(self, x, y, omega, hold):
        return -omega - 100 * jnp.tanh(0.005 * y)


def build_experiments():
    """Each experiment whose checkpoint is stored, by the name of its folder."""
    run = {"run.duration": 1e-4, "run.points": 4, "run.trajectories": 256, "run.examples": 1}
    base = jm.preset("ou").replace(run)

    class Short(type(base.sensor)):
        kappa_loc: float = 300.0

    class Quiet(type(base.field)):
        q: float = 1e4

    terms = {"field.kind": "sum", "field.slow.kind": "ou", "field.swell": Swell()}
    return {
        "built-in": jm.preset("lab").replace(run | {"run.duration": 2e-3}),
        "four-parts": base.replace(
            {"sensor": Doublet(), "field": Swell(), "filter": FixedGains(), "control": Integrator()}
        ),
        "term-and-law": base.replace(terms | {"control": Soft()}),
        "new-defaults": base.replace({"sensor": Short(), "field": Quiet()}),
    }
