"""One linear state-space block, which serves the detector and the coil, in truth and in belief.

Its output is its input through a first-order low-pass, plus independent poles that noise drives,
plus white noise. Over a span the input and each noise count as constant, and the poles' response to
them is exact, so no pole is too fast for a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.exponential import Complex, phi_functions
from jaxmag.core.numerics.fusion import fusion_barrier


class Pole(eqx.Module):
    """dx = (−rate + i·frequency) x dt + √density dW, with the spread `std` in each quadrature.

    The output is Re x. A real pole has no `frequency`. `source` names its noise.
    """

    rate: Scalar | None
    frequency: Scalar | None
    density: Scalar | None
    std: Scalar
    source: str = eqx.field(static=True)

    @property
    def size(self) -> int:
        return 1 if self.frequency is None else 2


class Response(NamedTuple):
    """A block's state after a span, and the mean of its output meanwhile, without white noise."""

    state: Vector
    mean: Scalar


def _relax(z: Complex, state: Complex, kick: Complex) -> tuple[Complex, Complex]:
    """The end and the mean of x in dx/du = zx + kick, from u = 0 to 1."""
    first, second = phi_functions(z)
    mean = fusion_barrier(first.times(state).plus(second.times(kick)))
    return state.plus(kick).plus(z.times(mean)), mean


def smooth(
    bandwidth: Scalar, state: Scalar, span: Scalar, integral: Scalar
) -> tuple[Scalar, Scalar]:
    """A low-pass's output after a span in which its input has this integral, and its mean."""
    end, mean = _relax(Complex(-bandwidth * span), Complex(state), Complex(bandwidth * integral))
    return end.re, mean.re


class StateSpace(eqx.Module):
    """What is None is absent. The state is the low-pass's, and then each pole's.

    `white` is the density of the output's noise, and `input_noise` that of the input's.
    """

    bandwidth: Scalar | None = None
    poles: tuple[Pole, ...] = ()
    white: Scalar | None = None
    input_noise: Scalar | None = None

    @property
    def lags(self) -> bool:
        return self.bandwidth is not None

    @property
    def size(self) -> int:
        return self.lags + sum(pole.size for pole in self.poles)

    def initial_spreads(self) -> Vector:
        """Each state's standard deviation at t = 0."""
        low_pass = (0.0,) if self.lags else ()
        return (*low_pass, *(pole.std for pole in self._pole_of_each_state()))

    def _pole_of_each_state(self) -> list[Pole]:
        return [pole for pole in self.poles for _ in range(pole.size)]

    def start(self, normals: Vector, normalise: Callable[[Vector], Vector]) -> Vector:
        """A state at t = 0. `normalise` gives a line its stated amplitude, at a random phase."""
        draws = iter(normals)
        state = [0 * next(draws)] if self.lags else []
        for pole in self.poles:
            own = tuple(next(draws) for _ in range(pole.size))
            if pole.frequency is not None:
                own = normalise(own)
            state += [pole.std * draw for draw in own]
        return tuple(state)

    def noise_sources(self) -> tuple[str, ...]:
        low_pass = ("shot",) if self.lags else ()
        return (*low_pass, *(pole.source for pole in self._pole_of_each_state()))

    def all_variances(self, share: Scalar, exposure: Scalar) -> Vector:
        """That of the white noise on its output's integral, and then the `noise_variances`."""
        white = 0.0 if self.white is None else self.white * share
        return (white, *self.noise_variances(share, exposure))

    def noise_variances(self, span: Scalar, lit: Scalar) -> Vector:
        """Those of each state's noise over a span, for `lit` seconds of which there is input.

        The low-pass's is the part of its response to white input that the input's integral does
        not explain.
        """
        ripple = ()
        if self.bandwidth is not None:
            ripple = (0.0,)
            if self.input_noise is not None:
                x = self.bandwidth * span
                phi = phi_functions(Complex(-x))[0].re
                share = jnp.maximum(phi * (1 - phi * (1 + x / 2)), 0.0)
                ripple = (self.input_noise * self.bandwidth**2 * lit * share,)
        densities = (pole.density for pole in self._pole_of_each_state())
        return (*ripple, *(0.0 if q is None else q * span for q in densities))

    def respond(
        self, state: Vector, span: Scalar, integral: Scalar, noise: Vector | None = None
    ) -> Response:
        """`integral` is that of the input over the span. `noise` has an entry for each state."""
        per_second = 1 / jnp.where(span > 0, span, 1.0)
        pairs = iter(zip(state, noise or (0.0,) * len(state), strict=True))
        new: list[Scalar] = []
        means: list[Scalar] = [integral * per_second]
        if self.bandwidth is not None:
            output, ripple = next(pairs)
            output, mean = smooth(self.bandwidth, output, span, integral)
            new.append(algebra.total((output, ripple)))
            means = [mean, algebra.times(ripple, -per_second / self.bandwidth)]
        for pole in self.poles:
            own, kick = zip(*(next(pairs) for _ in range(pole.size)), strict=True)
            z = Complex(
                0.0 if pole.rate is None else -pole.rate * span,
                0.0 if pole.frequency is None else pole.frequency * span,
            )
            end, mean = _relax(z, Complex(*own), Complex(*kick))
            new += end[: pole.size]
            means.append(mean.re)
        return Response(tuple(new), algebra.total(means))
