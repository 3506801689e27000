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


class Chain(jm.Sensor):
    """`pairs` species that exchange their spins."""

    pairs: int = 6

    def pumped(self):
        return (jnp.sqrt(self.n_atoms) / 2 / self.pairs, 0.0) * self.pairs, (
            0.25 / self.pairs,
        ) * 2 * self.pairs

    def drift(self, state, omega, t):
        xs, ys, rates = state[::2], state[1::2], []
        for x, y in zip(xs, ys, strict=True):
            for own, turn, mean in ((x, -y, sum(xs)), (y, x, sum(ys))):
                rates.append(omega * turn - self.kappa_loc * own + 1e3 * (mean / self.pairs - own))
        return rates

    def diffusion(self, state, t):
        return (self.kappa_loc / 2 / self.pairs,) * 2 * self.pairs

    def signal(self, state, t):
        return sum(state[1::2])


class Correlated(Chain):
    """The same sum of spins, but with noise that all species share in part."""

    def diffusion(self, state, t):
        size = 2 * self.pairs
        own = self.kappa_loc / 4 / self.pairs
        shared = own / self.pairs
        return [
            [own * (i == j) + shared if (i - j) % 2 == 0 else 0.0 for j in range(size)]
            for i in range(size)
        ]


class Padded(jm.Field):
    """A field that wanders, and so many `idle` states that do not reach the atoms."""

    idle: int = 0

    def initial(self):
        return (0.0,) * (1 + self.idle), (10.0,) + (1.0,) * self.idle

    def drift(self, state, t):
        return (-100 * state[0], *(1e3 * (a - b) for a, b in zip(state, state[1:], strict=False)))

    def noise(self):
        return (1e4,) + (0.0,) * self.idle
