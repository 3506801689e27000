"""Time averages, summed step by step so that they do not depend on the saved times."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched, Index, Scalar
from jaxmag.core.numerics.fusion import fusion_barrier

Window: TypeAlias = tuple[float, float]
# What the averaged quantities are divided by, as a function of time.
Reference: TypeAlias = Callable[[np.ndarray], np.ndarray]

_GREGORY = (-1 / 8, 1 / 6, -1 / 24)  # added to the weights of the three values nearest an end
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)  # in each octave of time
_EARLIEST = 1e-12  # of a window's end; octaves cannot reach down to t = 0
_NEARLY_WHOLE = 1 - 1e-6  # a window that covers this share of a segment misses it by rounding


class Averages(NamedTuple):
    """Of (ω − ω̃)² and the filter's variance; for a tuning's costs, of ⟨Y⟩² and (u + ω̃)² too."""

    amse: Scalar
    filter_variance: Scalar | None
    spin_deviation: Scalar | None = None
    control_effort: Scalar | None = None


def accumulate(sums: Averages, values: Averages, share: Scalar, spread: Scalar = 0.0) -> Averages:
    """Add values at the weight `share`: the variance as it is, and the others squared."""
    squares = jax.tree.map(jnp.square, values)
    terms = squares._replace(
        amse=algebra.total((squares.amse, spread)), filter_variance=values.filter_variance
    )
    share = fusion_barrier(jnp.asarray(share, jnp.result_type(values.amse)))
    return jax.tree.map(lambda total, term: total + share * term, sums, terms)


class Weight(NamedTuple):
    """level + slope·t from `begin` to `end`, and 0 elsewhere; t counts from a segment's start.

    `whole` is 1 if that is all of the segment, and otherwise 0.
    """

    begin: Batched = 0.0
    end: Batched = 0.0
    level: Batched = 0.0
    slope: Batched = 0.0
    whole: Batched = 0.0

    def _overlap(self, start: Scalar, end: Scalar) -> Scalar:
        return jnp.clip(end, self.begin, self.end) - jnp.clip(start, self.begin, self.end)

    def of_sample(self, start: Scalar, period: Scalar) -> Scalar:
        """The share of the value at the end of a sample."""
        return self._overlap(start, start + period) * (self.level + self.slope * (start + period))

    def of_step_end(self, k: Index, steps: Index, dt: Scalar) -> Scalar:
        """The share of the value after `k` of the segment's steps, in Gregory's rule.

        That is the trapezoidal rule, with corrections at both ends that make it fourth order.
        """
        ends = sum(c * ((k == i) * 1.0 + (k == steps - i)) for i, c in enumerate(_GREGORY))
        trapezoid = self._overlap((k - 0.5) * dt, (k + 0.5) * dt)
        correction = self.whole * (steps > 1) * ends * dt
        return (trapezoid + correction) * (self.level + self.slope * k * dt)


def later_half(end: float) -> Window:
    return end / 2, end


def weigh_segments(
    starts: np.ndarray, ends: np.ndarray, window: Window, reference: Reference | None = None
) -> Weight:
    """The weights with which the segments sum to the mean over the window."""
    low, high = (np.clip(edge, starts, ends) for edge in window)
    level = np.full_like(starts, 1 / (window[1] - window[0]))
    slope = np.zeros_like(starts)
    if reference is not None:  # the line through the weight's values at the two Gauss points
        inside = high > low
        middle = ((low + high) / 2)[inside]
        half = ((high - low) / 12**0.5)[inside]
        early, late = (level[inside] / reference(t) for t in (middle - half, middle + half))
        slope[inside] = (late - early) / (2 * half)
        level[inside] = (early + late) / 2 - slope[inside] * (middle - starts[inside])
    whole = (high - low > _NEARLY_WHOLE * (ends - starts)).astype(float)
    return Weight(low - starts, high - starts, level, slope, whole)


def quadrature(window: Window) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Times and weights for the mean of a smooth curve, whose transient may be near t = 0."""
    start, end = window
    first = max(start, _EARLIEST * end)
    octaves = max(math.ceil(math.log2(end / first)), 2)
    edges = np.geomspace(first, end, octaves + 1)
    edges[0] = start
    half = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + half * (1 + _NODES)
    return times.ravel(), (half * _NODE_WEIGHTS).ravel() / (end - start)
