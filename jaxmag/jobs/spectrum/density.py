"""The density and the Allan deviation of one channel, and what may spoil them."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxmag.core.numerics.algebra import Batched

from . import gaps, noise

CONFIDENCE = 0.95
_STRONG_LEAK = 4  # in power: more than a random walk ever shows in the default segments
_ROUNDING = 1e-13  # of the largest sample: a density below this is the arithmetic's own
_MOSTLY_DRAWN = 0.5  # the share of the power at which the model of the gaps outweighs the data
_SMOOTHED_BINS = 9  # over which that share is averaged, since each bin scatters


def band_factors(freedom: Batched) -> tuple[Batched, Batched]:
    """The edges of the confidence band of a power, as multiples of its estimate."""
    tail = (1 - CONFIDENCE) / 2
    return freedom / special.chdtri(freedom, tail), freedom / special.chdtri(freedom, 1 - tail)


def _without_leak(
    density: noise.Density, period: float, largest: float
) -> tuple[np.ndarray, list[str]]:
    """The power, whose first bins are prewhitened if what is slower than a segment leaks in."""
    lower, _ = band_factors(density.freedom)
    first = density.power[0]
    within_band = density.prewhitened[0] >= lower * first
    is_rounding = first <= (_ROUNDING * largest) ** 2
    if within_band or is_rounding:
        return density.power, []
    leaking = np.logical_and.accumulate(density.prewhitened < density.power)
    power = np.where(leaking, density.prewhitened, density.power)
    # Few segments give a wide band, and a ratio that scatters as widely.
    if first < max(_STRONG_LEAK, lower**-3) * density.prewhitened[0]:
        return power, []
    return power, [
        "A curved drift, a step or steep red noise leaks into the lowest frequencies. Up to "
        f"{density.frequency[leaking][-1] / period:.3g} Hz the density comes from the record's "
        "second differences, which leak less, but it may still be too high there."
    ]


def _bridge_notes(
    bridges: list[gaps.Bridged],
    samples: np.ndarray,
    density: noise.Density,
    segments: noise.Segments,
    period: float,
) -> list[str]:
    """How much was drawn to fill the gaps, and where that outweighs the data."""
    from scipy import ndimage

    bridged = np.stack([bridge.series for bridge in bridges])
    count = int(np.isnan(samples).sum() - np.isnan(bridged).sum())
    if not count:
        return []
    notes = [
        f"{count} missing samples ({100 * count / samples.size:.2g} %) were bridged with random "
        "draws that have the spectrum of the rest. That is right if the gaps do not depend on the "
        "signal."
    ]
    if not all(bridge.settled for bridge in bridges):
        notes.append("The model that bridges the gaps did not settle, so the density may be wrong.")
    draws = noise.in_a_row(np.stack([bridge.noise for bridge in bridges]))
    drawn = noise.welch_density(draws, segments, "mean")
    share = drawn.power / (np.maximum(density.power, drawn.power) + np.finfo(float).tiny)
    mostly_drawn = ndimage.uniform_filter1d(share, _SMOOTHED_BINS) > _MOSTLY_DRAWN
    doubtful = density.frequency[mostly_drawn] / period
    if doubtful.size:
        notes.append(
            f"At {doubtful.size} frequencies between {doubtful[0]:.3g} and {doubtful[-1]:.3g} Hz, "
            "most of the power comes from those draws. The gaps hide the true density there, which "
            "may lie far outside the band."
        )
    return notes


def _range_notes(
    density: noise.Density, full: int, taus: np.ndarray, size: int, period: float
) -> list[str]:
    """What the gaps that were not bridged have cost."""
    notes = []
    if density.length < full:
        notes.append(
            "The gaps are too long or too many to bridge, so the segments lie between them. The "
            f"density begins at {density.frequency[0] / period:.3g} Hz instead of "
            f"{density.frequency[0] / period * density.length / full:.3g} Hz, and its resolution "
            f"is {full / density.length:.3g} times coarser."
        )
    if density.used < 0.5:
        notes.append(
            f"Only {100 * density.used:.2g} % of the samples lie in segments without a gap, and "
            "the density comes from those."
        )
    longest = taus.max(initial=0)
    if longest < size // 8:  # half of the range without gaps
        notes.append(
            f"Because of the gaps, the Allan deviation ends at {longest * period:.3g} s instead of "
            f"{size // 4 * period:.3g} s."
        )
    return notes


class Estimate(NamedTuple):
    """Of one channel, in its unit and in seconds, with the reasons to distrust it."""

    density: np.ndarray
    freedom: float
    taus: np.ndarray
    allan_deviation: np.ndarray
    allan_stderr: np.ndarray
    notes: list[str]


class Channel:
    """Its `samples` over (series, time), and those `bridged` across their short gaps, in a row."""

    def __init__(self, samples: np.ndarray, period: float) -> None:
        self.samples = samples
        self.period = period
        self._bridges = [gaps.bridge(series) for series in samples]
        self.bridged = noise.in_a_row(np.stack([bridge.series for bridge in self._bridges]))

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.bridged)

    @functools.cached_property
    def _allan_deviation(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return noise.allan_deviation(self.bridged.reshape(len(self.samples), -1)[:, :-1])

    def estimate(
        self, segments: noise.Segments, average: str, remove: noise.Remove | None, usual_length: int
    ) -> Estimate:
        """Segments that are shorter than the `usual_length` are so because of gaps."""
        samples = self.samples
        density = noise.welch_density(self.bridged, segments, average, remove)
        taus, deviation, stderr = self._allan_deviation
        # Draws tell nothing new, and they repeat the errors of their model: each costs a factor.
        measured_share = np.count_nonzero(~np.isnan(samples)) / np.count_nonzero(self.present)
        density = density._replace(freedom=density.freedom * measured_share**2)

        power, notes = _without_leak(density, self.period, np.nanmax(np.abs(samples)))
        notes += _bridge_notes(self._bridges, samples, density, segments, self.period)
        notes += _range_notes(density, usual_length, taus, samples.shape[1], self.period)
        return Estimate(
            density=np.sqrt(power * self.period),
            freedom=density.freedom,
            taus=taus * self.period,
            allan_deviation=deviation,
            allan_stderr=stderr / measured_share,
            notes=notes,
        )
