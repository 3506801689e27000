"""The terms of a record's model, each with its derivatives in its own parameters."""

import abc
import dataclasses
import math
from collections.abc import Iterator
from typing import ClassVar, Self, TypeAlias

import numpy as np

from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.numerics.arrays import array_module

from . import splines

# By parameter: the first entry that matters at these samples, and a row for it and each later one.
Slopes: TypeAlias = dict[str, tuple[int, np.ndarray]]
Pair: TypeAlias = tuple[Batched, Batched]  # a complex number's real and imaginary parts

_LARGEST_GROWTH = 30  # as an exponent, so that a trial of a negative decay cannot overflow


def _default(*values: float) -> np.ndarray:
    return dataclasses.field(default_factory=lambda: np.array(values, float))


def _multiply(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _modulate(
    coefficients: np.ndarray, span: float, x: np.ndarray, carrier: Batched
) -> tuple[int, np.ndarray]:
    """The slopes of a spline times a carrier, in the spline's coefficients."""
    first, basis = splines.basis(len(coefficients), span, x)
    return first, basis * carrier


def _shot_and_age(starts: np.ndarray, k: Batched) -> tuple[Batched, Batched]:
    xp = array_module(k)
    if len(starts) == 1:
        shot = 0
    elif xp is np:
        shot = np.searchsorted(starts[1:], k, "right")
    else:
        shot = xp.sum(k >= starts[1:])
    return shot, xp.maximum(k - xp.asarray(starts)[shot], 0)


def _fade(rate: float, age: Batched) -> Batched:
    xp = array_module(age)
    return xp.exp(xp.minimum(-rate * age, _LARGEST_GROWTH))


@dataclasses.dataclass(frozen=True, eq=False)
class Term(abc.ABC):
    fitted: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def value(self, k: Batched) -> Batched: ...

    @abc.abstractmethod
    def differentiate(self, k: np.ndarray) -> Slopes: ...

    def pinned(self) -> dict[str, slice]:
        """The entries that a fit leaves alone, because others can do the same."""
        return {}

    def priors(self) -> dict[str, np.ndarray]:
        """Inverse covariances, about 0."""
        return {}

    def delay(self, samples: int) -> Self:
        """The same, so many samples later. It is for use, not for further fitting."""
        raise NotImplementedError

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True, eq=False)
class Line(Term):
    """shape·exp(−decay·age)·(sine·sin θ + cosine·cos θ), with θ = angle·age + wander.

    Each shot has its start, from which the age counts, and its own angle, sine and cosine. The
    splines `shape` and `wander` are over the age, and `q` is the strength of the frequency's walk.
    """

    fitted: ClassVar = ("sine", "cosine", "angle", "decay", "shape", "wander")

    starts: np.ndarray
    angle: np.ndarray
    sine: np.ndarray
    cosine: np.ndarray
    decay: np.ndarray = _default(0)
    shape: np.ndarray = _default(1)
    shape_span: float = 1.0
    wander: np.ndarray = _default(0)
    wander_span: float = 1.0
    q: float = 0.0

    @property
    def is_exponential(self) -> bool:
        return len(self.shape) == 1

    @property
    def is_train(self) -> bool:
        """Whether it has three shots or more, which neither noise nor a beat imitates."""
        return len(self.starts) > 2

    @property
    def time_constant(self) -> float:
        """Of the exponential factor. It is huge if that does not fall."""
        return 1 / max(self.decay[0], 1e-300)

    def locate(self, k: Batched) -> tuple[Batched, Batched]:
        """The shot and the age. Before the first shot the age stays 0."""
        return _shot_and_age(self.starts, k)

    def delay(self, samples: int) -> Self:
        return self.replace(starts=self.starts + samples)

    def fade(self, age: Batched) -> Batched:
        return _fade(self.decay[0], age)

    def envelope(self, age: Batched) -> Batched:
        return self.fade(age) * splines.evaluate(self.shape, self.shape_span, age)

    def _turn(self, k: Batched) -> tuple[Batched, Batched, Pair, Pair]:
        """The shot, the age, exp(iθ), and the phasor without its envelope."""
        xp = array_module(k)
        shot, age = self.locate(k)
        angle, sine, cosine = (xp.asarray(x)[shot] for x in (self.angle, self.sine, self.cosine))
        theta = angle * age + splines.evaluate(self.wander, self.wander_span, age)
        unit = xp.cos(theta), xp.sin(theta)
        return shot, age, unit, _multiply((sine, cosine), unit)

    def phasor_at(self, k: Batched) -> Pair:
        """Its imaginary part is the value, and its real part the value's change per radian."""
        _, age, _, (real, imaginary) = self._turn(k)
        envelope = self.envelope(age)
        return envelope * real, envelope * imaginary

    def value(self, k: Batched) -> Batched:
        return self.phasor_at(k)[1]

    def differentiate(self, k: np.ndarray) -> Slopes:
        shot, age, (cos, sin), (real, imaginary) = self._turn(k)
        envelope = self.envelope(age)
        first = int(np.min(shot))
        shots = np.arange(first, np.max(shot) + 1)
        own = (shot == shots[:, None]) * envelope  # a row for each shot, which is 0 outside it
        return {
            "sine": (first, own * sin),
            "cosine": (first, own * cos),
            "angle": (first, own * (age * real)),
            "decay": (0, (-age * envelope * imaginary)[None]),
            "shape": _modulate(self.shape, self.shape_span, age, self.fade(age) * imaginary),
            "wander": _modulate(self.wander, self.wander_span, age, envelope * real),
        }

    def pinned(self) -> dict[str, slice]:
        # The phase and the angle stand for two of the wander's coefficients.
        if self.is_exponential:
            return {"shape": slice(1), "wander": slice(2)}
        # The amplitude stands for the shape's largest coefficient, and the shape for the decay.
        knots = np.linspace(0, self.shape_span, len(self.shape) - 2)
        largest = 1 + int(np.argmax(np.abs(self.shape[1:-1]) * self.fade(knots)))
        return {"shape": slice(largest, largest + 1), "decay": slice(1), "wander": slice(2)}

    @property
    def knot_spacing(self) -> float:
        return self.wander_span / (len(self.wander) - 3)

    def priors(self) -> dict[str, np.ndarray]:
        if not self.q:
            return {}
        bend = splines.second_differences(len(self.wander))
        return {"wander": bend.T @ bend / (self.q * self.knot_spacing**3)}


def decay_rate(line: Line) -> float:
    """One over the age at which the envelope has fallen to 1/e, or else its mean rate so far."""
    if line.is_exponential:
        return float(line.decay[0])
    ages = np.linspace(0, line.shape_span, 4096)
    heights = line.envelope(ages) / line.envelope(ages[:1])
    below = np.flatnonzero(heights < 1 / math.e)
    if not below.size:
        return -math.log(heights[-1]) / ages[-1]
    pair = below[0] - np.arange(2)
    return 1 / float(np.interp(1 / math.e, heights[pair], ages[pair]))


@dataclasses.dataclass(frozen=True, eq=False)
class Comb(Term):
    """Harmonics of one phase, angle·(k − span/2) + drift, since the mains' frequency drifts too."""

    fitted: ClassVar = ("sine", "cosine", "angle", "drift")

    span: float
    harmonics: np.ndarray
    angle: np.ndarray
    sine: np.ndarray
    cosine: np.ndarray
    drift: np.ndarray = _default(0)
    start: float = 0.0

    def delay(self, samples: int) -> Self:
        return self.replace(start=self.start + samples)

    def waves(self, k: Batched) -> Iterator[Pair]:
        """Each harmonic's cosine and sine. A product with the last one's is cheaper than either."""
        xp = array_module(k)
        k = k - self.start
        theta = self.angle[0] * (k - self.span / 2) + splines.evaluate(self.drift, self.span, k)
        wave = (1.0, 0.0)
        turns = {}
        for gap in np.diff(self.harmonics, prepend=0):
            if gap not in turns:
                turns[gap] = xp.cos(gap * theta), xp.sin(gap * theta)
            wave = _multiply(wave, turns[gap])
            yield wave

    def value(self, k: Batched) -> Batched:
        waves = zip(self.sine, self.cosine, self.waves(k), strict=True)
        return sum(a * sin + b * cos for a, b, (cos, sin) in waves)

    def slope(self, k: np.ndarray) -> np.ndarray:
        """The value's change per radian of the fundamental."""
        h = self.harmonics
        return self.replace(sine=-h * self.cosine, cosine=h * self.sine).value(k)

    def differentiate(self, k: np.ndarray) -> Slopes:
        cos, sin = map(np.stack, zip(*self.waves(k), strict=True))
        slope = (self.harmonics * self.sine) @ cos - (self.harmonics * self.cosine) @ sin
        return {
            "sine": (0, sin),
            "cosine": (0, cos),
            "angle": (0, ((k - self.span / 2) * slope)[None]),
            "drift": _modulate(self.drift, self.span, k, slope),
        }

    def pinned(self) -> dict[str, slice]:
        middle = (len(self.drift) - 1) // 2
        return {"drift": slice(middle, middle + 2)}


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline(Term):
    """A spline from the first start, plus height·exp(−rate·age) after each if it relaxes."""

    fitted: ClassVar = ("level", "height", "rate")

    starts: np.ndarray
    span: float
    level: np.ndarray = _default(0)
    height: np.ndarray = _default()
    rate: np.ndarray = _default()

    def delay(self, samples: int) -> Self:
        return self.replace(starts=self.starts + samples)

    def _relaxation(self, k: Batched) -> tuple[Batched, Batched]:
        """The age, and exp(−rate·age)."""
        _, age = _shot_and_age(self.starts, k)
        return age, _fade(self.rate[0], age)

    def value(self, k: Batched) -> Batched:
        level = splines.evaluate(self.level, self.span, k - self.starts[0])
        return level + self.height[0] * self._relaxation(k)[1] if self.rate.size else level

    def differentiate(self, k: np.ndarray) -> Slopes:
        slopes = {"level": _modulate(self.level, self.span, k - self.starts[0], 1.0)}
        if self.rate.size:
            age, fade = self._relaxation(k)
            slopes["height"] = (0, fade[None])
            slopes["rate"] = (0, (-self.height[0] * age * fade)[None])
        return slopes


@dataclasses.dataclass(frozen=True, eq=False)
class Modulation(Term):
    """A spline in `x` times a carrier, both given at every sample: a trial of more freedom."""

    fitted: ClassVar = ("coefficients",)

    x: np.ndarray
    carrier: np.ndarray
    span: float
    coefficients: np.ndarray

    def value(self, k: Batched) -> Batched:
        return splines.evaluate(self.coefficients, self.span, self.x[k]) * self.carrier[k]

    def differentiate(self, k: np.ndarray) -> Slopes:
        return {"coefficients": _modulate(self.coefficients, self.span, self.x[k], self.carrier[k])}
