"""Where a trajectory's standard normal numbers come from."""

import abc
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched, Index, Vector
from jaxmag.core.numerics.random import Key, draw_normal_array, draw_normals

_WHITE = "white_"
_SURROUNDINGS = ("field", "atom_number", _WHITE)
_STREAMS_OF_A_CELL = 256


def white_source(port: str) -> str:
    """The name of the white noise of this component or coil."""
    return _WHITE + port


class Stream(enum.IntEnum):
    """Each has random numbers of its own, so that adding one leaves the others as they are."""

    STAGE = 0
    ATOM_NUMBER = 1
    FIELD_START = 2
    WHITE = 3
    PUMPING = 4
    SPIN = 5
    DETECTOR_START = 6
    DETECTOR = 7
    BACKACTION = 8

    def of_cell(self, number: int) -> int:
        return self + _STREAMS_OF_A_CELL * number


class Noise(eqx.Module):
    @abc.abstractmethod
    def draw(self, counter: Index, stream: int, sources: Sequence[str]) -> Vector:
        """One number for each of `sources`, which name them in a noise budget."""

    def draw_array(self, counter: Index, stream: int, source: str, size: int) -> Array:
        """Many numbers of one source."""
        return jnp.stack(self.draw(counter, stream, [source] * size))

    def normalise(self, pair: Vector) -> Vector:
        """Two numbers of the same covariance, but on a circle."""
        return pair

    def draw_scaled(
        self, counter: Index, stream: int, spreads: Vector, sources: Sequence[str]
    ) -> Vector:
        """Numbers of these spreads. None is drawn for a spread that is 0 by construction."""
        noisy = [i for i, spread in enumerate(spreads) if not algebra.is_zero(spread)]
        # The first, and then the rest backwards. The order decides which numbers a seed gives.
        order = [*noisy[:1], *reversed(noisy[1:])]
        normals = self.draw(counter, stream, [sources[i] for i in order])
        draws = dict(zip(order, normals, strict=True))
        return tuple(algebra.times(spread, draws.get(i, 0.0)) for i, spread in enumerate(spreads))


class NoiseScales(NamedTuple):
    """Factors on the noise that makes the field and the atom number, and on all the rest."""

    surroundings: Batched
    readout: Batched


class Hashed(Noise):
    """Random numbers from a key, times their `scales` if there are any."""

    key: Key
    dtype: np.dtype = eqx.field(static=True)
    scales: NoiseScales | None = None

    def draw(self, counter: Index, stream: int, sources: Sequence[str]) -> Vector:
        normals = draw_normals(self.key, counter, len(sources), self.dtype, stream)
        return tuple(map(self._scaled, sources, normals))

    def draw_array(self, counter: Index, stream: int, source: str, size: int) -> Array:
        return self._scaled(source, draw_normal_array(self.key, counter, size, self.dtype, stream))

    def _scaled(self, source: str, normal: Any) -> Any:
        if self.scales is None:
            return normal
        surroundings, readout = self.scales
        return (surroundings if source.startswith(_SURROUNDINGS) else readout) * normal

    def normalise(self, pair: Vector) -> Vector:
        square = algebra.dot(pair, pair) / 2
        scale = self.scales.readout if self.scales else 1.0
        size = jnp.sqrt(jnp.where(square > 0, square, 1))
        return tuple(algebra.times(scale, x / size) for x in pair)


class Silent(Noise):
    def draw(self, counter: Index, stream: int, sources: Sequence[str]) -> Vector:
        return (jnp.zeros(()),) * len(sources)


class SpinNoise(NamedTuple):
    """The atoms' own numbers in one move."""

    noise: Noise
    counter: Index
    stream: int

    def __call__(self, size: int) -> Vector:
        return self.noise.draw(self.counter, self.stream, ["spin"] * size)

    def as_array(self, size: int) -> Array:
        return self.noise.draw_array(self.counter, self.stream, "spin", size)
