"""Fields and controllers as users might write them."""

import jax.numpy as jnp

import jaxmag as jm


class Pulse(jm.Field):
    """ω rises by `area` in a Gaussian pulse."""

    area: float = 100.0
    width: float = 1e-6
    centre: float = 0.503e-3

    def initial(self):
        return (0.0,), (0.0,)

    def drift(self, state, t):
        height = self.area / (self.width * (2 * jnp.pi) ** 0.5)
        return (height * jnp.exp(-(((t - self.centre) / self.width) ** 2) / 2),)

    def noise(self):
        return (0.0,)


class Resonance(jm.Field):
    """It starts at rest, so only noise shows how fast it is."""

    frequency: float = 3e6
    damping: float = 1e5
    diffusion: float = 1e8

    def initial(self):
        return (0.0, 0.0), (0.0, 0.0)

    def drift(self, state, t):
        a, b = state
        return self.frequency * b - self.damping * a, -self.frequency * a - self.damping * b

    def noise(self):
        return self.diffusion, self.diffusion


class Quartic(jm.Field):
    """dω = −stiffness·ω³ dt + noise, whose drift has no slope at its start."""

    stiffness: float = 1e3
    diffusion: float = 1e9

    def initial(self):
        return (0.0,), (0.0,)

    def drift(self, state, t):
        return (-self.stiffness * state[0] ** 3,)

    def noise(self):
        return (self.diffusion,)


class Proportional(jm.Controller):
    """The paper's law, with no regard for the hold."""

    gain: float = 1.0

    def law(self, x, y, omega, hold):
        return -omega - self.gain * y


class Saturating(jm.Controller):
    gain: float = 1.0
    limit: float = 100.0

    def law(self, x, y, omega, hold):
        return -omega - self.limit * jnp.tanh(self.gain * y / self.limit)
